"""Motion between formats and bodies."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.floor import ground as put_on_floor
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.transfer import Retargeter, require_whole_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.result import FitResult, records_warnings
from lightning_fit.formats.amass import read_amass, rest_pelvis
from lightning_fit.formats.asf_amc import read_amc, read_asf
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.cmu import trial_fps
from lightning_fit.formats.motion_file import is_motion_file, read_joints, read_motion
from lightning_fit.tools.convert_bodies import by_bones, by_surface


@records_warnings
def convert(
    source: str | Path,
    *,
    body: str | Path | None = None,
    from_body: str | Path | None = None,
    fps: float | None = None,
    skeleton: str | Path | None = None,
    up: str | None = None,
    unit: str | float | None = None,
    rest: str | None = None,
    joints: Mapping[str, str] | None = None,
    ground: bool = True,
) -> FitResult:
    """A BVH, AMC, AMASS or motion file on a body: `convert("walk.bvh").save("walk.glb")`.

    `body` defaults to a motion file's own, and otherwise to the open body. `from_body` is the model that an `.npz` was
    made on, through which its shape is carried over. `fps` is the input's true rate; nothing is resampled. `skeleton`
    is an AMC file's ASF. The others are those of `RetargetOptions`.
    """
    path, suffix = Path(source), Path(source).suffix.lower()
    options = RetargetOptions(up=up, unit=unit, rest=rest, names=joints or {}, ground=ground)
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}. Give one motion file.")
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"The frame rate is {fps:g}; it must be above zero.")
    if skeleton is not None and suffix != ".amc":
        raise InputError(f"{path} is not an .amc file, so it takes no skeleton. Leave --skeleton out.")
    if from_body is not None and suffix != ".npz":
        raise InputError(f"{path} is not an .npz file, so it was made on no body model. Leave --from-body out.")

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
    return (_from_motion_file if is_motion_file(path) else _from_amass)(path, body, from_body, fps, ground)


def _retarget(animation: Animation, spec: str | Path | None, options: RetargetOptions) -> FitResult:
    retargeter = Retargeter(load_body(spec or "open"), [animation], options)
    motion, found = retargeter.motions()[0], retargeter.conventions
    metrics = {"limb_error_deg": math.degrees(retargeter.limb_error(animation, motion))}
    protocol = {"up": found.up, "metres_per_unit": f"{found.metres_per_unit:.6g}", "rest": found.rest}
    return FitResult(motion, retargeter.body, "retargeting", metrics, protocol)


def _from_amass(
    path: Path, spec: str | Path | None, origin: str | Path | None, fps: float | None, ground: bool
) -> FitResult:
    """On the model that it was fitted with, the file plays as it is. Without that model, the shape is the mean."""
    clip, body = read_amass(path, fps), load_body(spec or "open")
    require_whole_body(body)
    source = None if origin is None else load_body(origin)
    if source is not None and not clip.shapes(source):
        raise InputError(
            f"{path} was fitted with the {clip.gender} {clip.family} model, and {origin} is the "
            f"{source.data.gender} {source.data.family} one. Give the right file to --from-body."
        )
    if source is not None and source.name != body.name:
        betas = clip.betas[: source.num_betas]
        return _mapped(clip.on(source, betas, rest_pelvis(source, betas)), source, body)
    if clip.shapes(body):
        betas = clip.betas[: body.num_betas]
        return FitResult(clip.on(body, betas, rest_pelvis(body, betas)), body, "its own poses", {}, {"shape": "own"})
    betas = np.zeros(body.num_betas, dtype=np.float32)
    motion = clip.on(body, betas, rest_pelvis(body, betas))
    return FitResult(
        put_on_floor(body, [motion])[0] if ground else motion, body, "its own poses", {}, {"shape": "mean"}
    )


def _from_motion_file(
    path: Path, spec: str | Path | None, origin: str | Path | None, fps: float | None, ground: bool
) -> FitResult:
    """If the file's own body is not on this machine, the stored joints stand in for it."""
    motion, joints = read_motion(path), read_joints(path)
    motion = replace(motion, fps=fps or motion.fps)
    try:
        body = load_body(spec or origin or motion.body)
    except InputError as error:
        if spec or origin:
            raise
        raise InputError(f"{path} is for another body, so give one with --body. {error}") from None
    if origin is not None and not _plays_on(load_body(origin), motion, joints):
        raise InputError(f"{path} was not made on {origin}, but on {motion.body}. Give that model to --from-body.")
    if _plays_on(body, motion, joints):
        return FitResult(replace(motion, body=body.name), body, "its own poses", {}, {"shape": "own"})

    require_whole_body(body)
    if not set(BODY_JOINTS) <= joints.keys():
        raise InputError(f"{path} is the motion of a head or a hand, which only its own model plays. Leave --body out.")
    if any(values is not None and values.any() for values in (motion.face_identity, motion.expression)):
        warnings.warn(f"The face shape and expressions of {path} do not carry over to {body.name}.", InputWarning, 2)
    if (source := _own_body(origin or motion.body, motion, joints)) is not None:
        return _mapped(motion, source, body)
    moved = by_bones(motion, joints, body)
    # A fit to pictures is in a camera's frame, where there is no floor.
    on_floor = ground and "keypoints" not in motion.extras
    return FitResult(
        put_on_floor(body, [moved])[0] if on_floor else moved, body, "its own poses", {}, {"shape": "fitted"}
    )


def _mapped(motion: Motion, source: BodyModel, body: BodyModel) -> FitResult:
    moved, distance = by_surface(motion, source, body)
    return FitResult(moved, body, "its own poses", {"v2v_mm": 1000 * distance}, {"shape": "mapped"})


def _own_body(spec: str | Path, motion: Motion, joints: Mapping[str, np.ndarray]) -> BodyModel | None:
    """The model that a motion was made on, unless its file has gone or changed."""
    try:
        body = load_body(spec)
    except InputError:
        return None
    return body if _plays_on(body, motion, joints) else None


def _plays_on(body: BodyModel, motion: Motion, joints: Mapping[str, np.ndarray]) -> bool:
    room = (
        (motion.betas, body.num_betas),
        (motion.face_identity, body.num_face_identity),
        (motion.expression, body.num_expression),
    )
    if tuple(joints) != body.joint_names or any(v is not None and v.shape[-1] > size for v, size in room):
        return False
    played = body.play(motion, slice(1)).joints[0].numpy(force=True)
    return np.allclose(played, [positions[0] for positions in joints.values()], atol=1e-3)
