"""Motion between formats and bodies."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from lightning_fit.bodies.floor import ground as put_on_floor
from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.names import SIDES
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.transfer import Retargeter, require_whole_body
from lightning_fit.bodies.stature import standing_height
from lightning_fit.common.errors import InputError, InputWarning, warn
from lightning_fit.exporting.cast import read_people
from lightning_fit.exporting.characters import ANIMATION_SUFFIXES, read_animation
from lightning_fit.exporting.clip import Performer
from lightning_fit.fitting.inputs import BodySpec, Changes, DeviceSpec, as_body, as_device
from lightning_fit.fitting.result import Diagnostics, FitResult, records_warnings
from lightning_fit.formats.amass import AmassClip, rest_pelvis
from lightning_fit.formats.asf_amc import read_amc, read_asf
from lightning_fit.formats.cmu import trial_fps
from lightning_fit.formats.motion_file import is_motion_file, read_joints
from lightning_fit.formats.smpl_parameters import PARAMETER_SUFFIXES, read_smpl_parameters
from lightning_fit.tools.convert_bodies import by_bones, by_surface

_COMPARED_FRAMES = 2000


@records_warnings
def convert(
    source: str | Path,
    *,
    body: BodySpec = None,
    from_body: str | Path | None = None,
    fps: float | None = None,
    skeleton: str | Path | None = None,
    up: str | None = None,
    unit: str | float | None = None,
    rest: str | None = None,
    joints: Mapping[str, str] | None = None,
    ground: bool = True,
    clean: bool = False,
    device: DeviceSpec = None,
    config: Changes = None,
) -> FitResult:
    """A motion file on a body: `convert("walk.bvh").save("walk.glb")`.

    Args:
        source: A BVH, AMC, glTF or FBX file, a motion .npz, or SMPL parameters such as AMASS's.
        body: By default a motion file's own, and otherwise the open body.
        from_body: The model that parameters were made on, through which their shape is carried over.
        fps: The input's true frame rate. Nothing is resampled.
        skeleton: An AMC file's ASF, if it is not beside it.
        up: The input's vertical axis, such as "z". This and the next three are worked out by default.
        unit: A skeleton's unit of length: a name, or metres.
        rest: Where its figure stands straight: "zero", "first" or "mean".
        joints: Its name for any of the body's joints, such as {"left_elbow": "Bone.012"}.
        ground: Move the body up or down onto the floor.
        clean: Hold planted feet still, and keep the body out of the floor.
        device: Where to clean.
        config: Changes to the weights of cleaning, such as {"contact.speed": 0.5}.
    """
    options = RetargetOptions(up=up, unit=unit, rest=rest, names=joints or {}, ground=ground)
    as_device(device)
    if config and not clean:
        raise InputError("--config sets the weights of --clean, and nothing else in a conversion. Add --clean.")
    result = _converted(Path(source), body, from_body, fps, skeleton, options)
    if not clean:
        return result
    people = [_cleaned(one, source, device, config) for one in result.people or [result]]
    return FitResult.together(people) if result.people else people[0]


def _cleaned(result: FitResult, source: str | Path, device: DeviceSpec, config: Changes) -> FitResult:
    from lightning_fit.problem.cleanup import clean  # loads the solvers

    motion, body = result.motion, as_body(result.body, device)
    assert isinstance(motion, Motion)
    try:
        cleaned = clean(motion, body, config)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    frames = slice(None, None, max(len(motion) // _COMPARED_FRAMES, 1))
    before, after = (body.play(each, frames).joints[:, : len(BODY_JOINTS)] for each in (motion, cleaned))
    return replace(
        result,
        motion=cleaned,
        metrics=result.metrics | {"moved_mm": 1000 * float((after - before).norm(dim=-1).mean())},
        protocol=result.protocol | {"clean": "yes"},
        diagnostics=replace(result.diagnostics, space="floor", facing_known=True),
    )


def _converted(
    path: Path,
    body: BodySpec,
    from_body: str | Path | None,
    fps: float | None,
    skeleton: str | Path | None,
    options: RetargetOptions,
) -> FitResult:
    suffix, up, ground = path.suffix.lower(), options.up, options.ground
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}. Give one motion file.")
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"The frame rate is {fps:g}; it must be above zero.")
    if skeleton is not None and suffix != ".amc":
        raise InputError(f"{path} is not an .amc file, so it takes no skeleton. Leave --skeleton out.")
    if from_body is not None and suffix not in PARAMETER_SUFFIXES:
        raise InputError(f"{path} is not an .npz file, so it was made on no body model. Leave --from-body out.")

    if suffix in ANIMATION_SUFFIXES:
        animation = read_animation(path)
        return _retarget(replace(animation, fps=fps or animation.fps), as_body(body), options)
    if suffix == ".amc":
        animation = read_amc(path, read_asf(skeleton) if skeleton else None, fps or trial_fps(path))
        return _retarget(animation, as_body(body), options)
    if suffix not in PARAMETER_SUFFIXES:
        remedy = "Give one of its .amc motions." if suffix == ".asf" else "Give a .bvh, .amc, .glb, .fbx or .npz file."
        raise InputError(f"{path} is not a motion that can be converted. {remedy}")
    ours = suffix == ".npz" and is_motion_file(path)
    if options != RetargetOptions(up=None if ours else up, ground=ground):
        flags = "--up, " * ours + "--unit, --rest and --joint"
        raise InputError(f"{path} has fixed {'axes, ' * ours}units and joints. Leave out {flags}.")
    if ours:
        people = [
            _from_motion_file(path, place, one, body, from_body, fps, ground)
            for place, one in enumerate(read_people(path))
        ]
    else:
        clips = read_smpl_parameters(path, fps, up)
        people = [_from_parameters(path, clip, as_body(body), from_body, ground) for clip in clips]
    return FitResult.together(people) if len(people) > 1 or people[0].first_frame else people[0]


def _retarget(animation: Animation, body: BodyModel, options: RetargetOptions) -> FitResult:
    retargeter = Retargeter(body, [animation], options)
    motion = retargeter.motions()[0]
    if (twisted := _twisted_share(motion)) > 0.5:
        parts = ("collar", "shoulder", "elbow", "wrist", "hip", "knee", "ankle", "foot")
        found = retargeter.humanoid.joints
        names = {
            f"{side}_{part}": animation.names[found[f"{other}_{part}"]]
            for side, other in (SIDES, SIDES[::-1])
            for part in parts
            if f"{other}_{part}" in found
        }
        exchanged = Retargeter(body, [animation], replace(options, names={**options.names, **names}))
        if _twisted_share(other_motion := exchanged.motions()[0]) < twisted / 4:
            retargeter, motion = exchanged, other_motion
            warn(
                f"{animation.source}: its joints' names have left and right exchanged, or its axes are mirrored. "
                "They were exchanged back; if the axes are at fault, the motion is now a mirror image.",
                stacklevel=3,
            )
    conventions = retargeter.conventions
    metrics = {"limb_error_deg": math.degrees(retargeter.limb_error(animation, motion))}
    protocol = {"up": conventions.up, "metres_per_unit": f"{conventions.metres_per_unit:.6g}", "rest": conventions.rest}
    stated = None if options.unit is None else standing_height(body, body.joint_template.new_tensor(motion.betas))
    known = Diagnostics(space="floor" if options.ground else "upright", facing_known=True, height=stated)
    return FitResult(motion, body, "retargeting", metrics, protocol, diagnostics=known)


def _twisted_share(motion: Motion) -> float:
    """The share of the frames in which a joint is far past its limits."""
    excess = beyond_limits(torch.from_numpy(motion.poses[:, 1 : len(BODY_JOINTS)]))
    return float((excess.abs().amax(dim=(1, 2)) > math.radians(45)).float().mean())


def _from_parameters(
    path: Path, clip: AmassClip, body: BodyModel, origin: str | Path | None, ground: bool
) -> FitResult:
    result = _on_body(path, clip, body, origin, ground)
    known = Diagnostics(
        space="floor" if ground and result.protocol["shape"] == "mean" else "upright", facing_known=True
    )
    return replace(result, protocol={"up": clip.up} | result.protocol, diagnostics=known)


def _on_body(path: Path, clip: AmassClip, body: BodyModel, origin: str | Path | None, ground: bool) -> FitResult:
    """On the model that it was fitted with, the file plays as it is. Without that model, the shape is the mean."""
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
    path: Path, place: int, one: Performer, spec: BodySpec, origin: str | Path | None, fps: float | None, ground: bool
) -> FitResult:
    """Its world is not judged again: only the fit that made it knew which way is up."""
    motion, number = replace(one.motion, fps=fps or one.motion.fps), one.name.removeprefix("person")
    return replace(
        _restored(path, motion, read_joints(path, place), spec, origin, ground),
        diagnostics=Diagnostics(space="free", facing_known=True),
        person=int(number) if number.isdecimal() else None,
        first_frame=one.first_frame,
        present=one.present,
    )


def _restored(
    path: Path,
    motion: Motion,
    joints: Mapping[str, np.ndarray],
    spec: BodySpec,
    origin: str | Path | None,
    ground: bool,
) -> FitResult:
    """If the file's own body is not on this machine, the stored joints stand in for it."""
    try:
        body = as_body(spec or origin or motion.body)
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
