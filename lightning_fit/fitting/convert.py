"""Motion between formats and bodies."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.floor import ground as put_on_floor
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.shape import fit_betas, measure, rest_joints
from lightning_fit.bodies.retarget.transfer import Retargeter, require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.fitting.result import FitResult, records_warnings
from lightning_fit.formats.amass import poses_by_name, read_amass, rest_pelvis
from lightning_fit.formats.asf_amc import read_amc, read_asf
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.cmu import trial_fps
from lightning_fit.formats.motion_file import is_motion_file, read_joints, read_motion


@records_warnings
def convert(
    source: str | Path,
    *,
    body: str | Path | None = None,
    fps: float | None = None,
    skeleton: str | Path | None = None,
    up: str | None = None,
    unit: str | float | None = None,
    rest: str | None = None,
    joints: Mapping[str, str] | None = None,
    ground: bool = True,
) -> FitResult:
    """A BVH, AMC, AMASS or motion file on a body: `convert("walk.bvh").save("walk.glb")`.

    `body` defaults to a motion file's own, and otherwise to the open body. `fps` is the input's true rate; nothing is
    resampled. `skeleton` is an AMC file's ASF. The others are those of `RetargetOptions`.
    """
    path, suffix = Path(source), Path(source).suffix.lower()
    options = RetargetOptions(up=up, unit=unit, rest=rest, names=joints or {}, ground=ground)
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}. Give one motion file.")
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"The frame rate is {fps:g}; it must be above zero.")
    if skeleton is not None and suffix != ".amc":
        raise InputError(f"{path} is not an .amc file, so it takes no skeleton. Leave --skeleton out.")

    if suffix == ".bvh":
        animation = read_bvh(path)
        return _retarget(replace(animation, fps=fps or animation.fps), body, options)
    if suffix == ".amc":
        return _retarget(
            read_amc(path, read_asf(skeleton) if skeleton else None, fps or trial_fps(path)), body, options
        )
    if suffix != ".npz":
        remedy = "Give one of its .amc motions." if suffix == ".asf" else "Give a .bvh, .amc or .npz file."
        raise InputError(f"{path} is not a motion that can be converted. {remedy}")
    if options != RetargetOptions(ground=ground):
        raise InputError(f"{path} has fixed axes, units and joints. Leave out --up, --unit, --rest and --joint.")
    return _from_motion_file(path, body, fps, ground) if is_motion_file(path) else _from_amass(path, body, fps, ground)


def _retarget(animation: Animation, spec: str | Path | None, options: RetargetOptions) -> FitResult:
    retargeter = Retargeter(load_body(spec or "open"), [animation], options)
    motion, found = retargeter.motions()[0], retargeter.conventions
    metrics = {"limb_error_deg": math.degrees(retargeter.limb_error(animation, motion))}
    protocol = {"up": found.up, "metres_per_unit": f"{found.metres_per_unit:.6g}", "rest": found.rest}
    return FitResult(motion, retargeter.body, "retargeting", metrics, protocol)


def _from_amass(path: Path, spec: str | Path | None, fps: float | None, ground: bool) -> FitResult:
    """On the model that it was fitted with, the file plays as it is. Any other body gets its mean shape."""
    clip, body = read_amass(path, fps), load_body(spec or "open")
    require_whole_body(body)
    if clip.shapes(body):
        betas = clip.betas[: body.num_betas]
        return FitResult(clip.on(body, betas, rest_pelvis(body, betas)), body, "its own poses", {}, {"shape": "own"})
    betas = np.zeros(body.num_betas, dtype=np.float32)
    motion = clip.on(body, betas, rest_pelvis(body, betas))
    return FitResult(
        put_on_floor(body, [motion])[0] if ground else motion, body, "its own poses", {}, {"shape": "mean"}
    )


def _from_motion_file(path: Path, spec: str | Path | None, fps: float | None, ground: bool) -> FitResult:
    """The stored joints stand in for the file's own body, which need not be on this machine."""
    motion, joints = read_motion(path), read_joints(path)
    motion = replace(motion, fps=fps or motion.fps)
    try:
        body = load_body(spec or motion.body)
    except InputError as error:
        raise error if spec else InputError(f"{path} is for another body, so give one with --body. {error}") from None
    if _plays_on(body, motion, joints):
        return FitResult(replace(motion, body=body.name), body, "its own poses", {}, {"shape": "own"})

    require_whole_body(body)
    if not set(BODY_JOINTS) <= joints.keys():
        raise InputError(f"{path} is the motion of a head or a hand, which only its own model plays. Leave --body out.")
    lengths = measure(joints)
    betas = fit_betas(body, lengths)
    rest = rest_joints(body, betas)
    hips, rest_hips = (joints["left_hip"] + joints["right_hip"]) / 2, (rest["left_hip"] + rest["right_hip"]) / 2
    to_hips = Rotation.from_rotvec(motion.poses[:, 0]).apply(rest_hips - rest["pelvis"])
    translation = (hips * measure(rest)["leg"] / lengths["leg"] - to_hips - rest["pelvis"]).astype(np.float32)
    poses = poses_by_name(motion.poses, tuple(joints), body.joint_names)
    moved = Motion(poses=poses, translation=translation, betas=betas, fps=motion.fps, body=body.name)
    # A fit to pictures is in a camera's frame, where there is no floor.
    on_floor = ground and "keypoints" not in motion.extras
    return FitResult(
        put_on_floor(body, [moved])[0] if on_floor else moved, body, "its own poses", {}, {"shape": "fitted"}
    )


def _plays_on(body: BodyModel, motion: Motion, joints: Mapping[str, np.ndarray]) -> bool:
    if tuple(joints) != body.joint_names or motion.betas.shape[-1] > body.num_betas:
        return False
    played = body.play(motion, slice(1)).joints[0].numpy(force=True)
    return np.allclose(played, [positions[0] for positions in joints.values()], atol=1e-3)
