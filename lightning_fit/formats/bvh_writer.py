"""Writing BVH. A body is in metres, Y up, with its own joint names and its rest pose at zero rotation."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.common.errors import InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.formats.bvh import BvhFile, BvhJoint
from lightning_fit.formats.rig import TOLERANCE, RiggedMotion

_ORDERS = ("ZXY", "YXZ", "ZYX", "XYZ", "XZY", "YZX")
_SAFE_MIDDLE_ANGLE = 60.0  # degrees; gimbal lock is at 90
_ROWS_AT_ONCE = 1024


def write_bvh(motion: Motion, body: BodyModel, path: str | Path) -> None:
    """Each joint gets the rotation order that keeps it clear of gimbal lock, and angles that never wrap."""
    rig = RiggedMotion.of(motion, body)
    drift = max(rig.stretch(joint) for joint in range(1, body.num_joints))
    if drift > TOLERANCE:
        warnings.warn(
            f"{Path(path).name}: BVH has one skeleton, but the body's shape changes between frames, which stretches "
            f"bones by up to {1000 * drift:.0f} mm. The mean shape is used; .glb and .npz keep each frame's.",
            InputWarning,
            stacklevel=2,
        )
    leaves = [joint for joint in range(body.num_joints) if not rig.children(joint)]
    names, parents = (*body.joint_names, *[""] * len(leaves)), (*body.parents, *leaves)
    offsets = np.vstack([rig.bones, *(_tip(rig, joint) for joint in leaves)])
    rotations = np.pad(rig.poses, ((0, 0), (0, len(leaves)), (0, 0)))
    write_animation_bvh(Animation.rigid("", names, parents, offsets, rig.bone_track(0), rotations, motion.fps), path)


def write_animation_bvh(animation: Animation, path: str | Path, like: BvhFile | None = None) -> None:
    """Any skeleton. With `like`, the file that it came from, offsets and channels are kept as they were there."""
    columns: list[Float[np.ndarray, " frames"]] = []
    formats: list[str] = []

    def describe(index: int, indent: str) -> Iterator[str]:
        # Readers differ on whether the root's offset adds to its position, so ours is zero.
        offset = animation.translations[0, index] if index else np.zeros(3)
        joint = like.joints[index] if like else BvhJoint(re.sub(r"[\s{}]", "_", animation.names[index]), -1, offset)
        is_site = not joint.name and not animation.children(index)
        yield f"{indent}{'End Site' if is_site else ('JOINT ' if index else 'ROOT ') + joint.name}\n{indent}{{"
        assert joint.offset is not None
        yield f"{indent}\tOFFSET " + " ".join(np.format_float_positional(x, 8, min_digits=6) for x in joint.offset)
        if not is_site:
            values = _channels(animation, index, joint, bool(like and like.adds_offsets))
            columns.extend(values.values())
            formats.extend("%.4f" if "rotation" in channel else "%.6f" for channel in values)
            yield f"{indent}\tCHANNELS {len(values)} {' '.join(map(str.capitalize, values))}".rstrip()
        for child in animation.children(index):
            yield from describe(child, indent + "\t")
        yield f"{indent}}}"

    clock = [f"Frames: {len(animation)}", f"Frame Time: {1 / animation.fps:.10f}"]
    with atomic_path(path) as staged, staged.open("w", encoding="utf-8", newline="\n") as file:
        file.write("\n".join(["HIERARCHY", *describe(0, ""), "MOTION", *clock]) + "\n")
        for start in range(0, len(animation), _ROWS_AT_ONCE):
            np.savetxt(file, np.column_stack([column[start : start + _ROWS_AT_ONCE] for column in columns]), formats)


def _channels(
    animation: Animation, index: int, joint: BvhJoint, adds_offsets: bool
) -> dict[str, Float[np.ndarray, " frames"]]:
    """A joint's values by channel: those that it declares, in their order, and any more that its motion needs."""
    declared, translation = list(joint.channels), animation.translations[:, index]
    positions = [f"{axis}position" for axis in "xyz"]
    if not set(positions) <= set(declared) and (
        not index or (translation != np.asarray(joint.offset, translation.dtype)).any()
    ):
        declared = [*positions, *(channel for channel in declared if channel not in positions)]
    order = "".join(channel[0] for channel in declared if "rotation" in channel).upper()
    order, angles = continuous_euler(animation.rotations[:, index], [order] if order in _ORDERS else _ORDERS)
    rotations = [f"{axis}rotation" for axis in order.lower()]
    if not set(rotations) <= set(declared) and (angles.any() or not joint.channels):
        declared = [*(channel for channel in declared if channel not in rotations), *rotations]
    moves = translation - joint.offset if adds_offsets else translation
    values = dict(zip([*positions, *rotations], [*moves.T, *angles.T], strict=True))
    return {channel: values.get(channel, np.ones(len(animation))) for channel in declared}


def continuous_euler(
    rotvecs: Float[np.ndarray, "frames 3"], orders: Sequence[str] = _ORDERS
) -> tuple[str, Float[np.ndarray, "frames 3"]]:
    """One of these intrinsic orders, and angles in degrees that change as little as they can from frame to frame."""
    rotations, candidates = Rotation.from_rotvec(rotvecs.astype(np.float64)), []
    for order in orders:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gimbal lock")
            angles = rotations.as_euler(order, degrees=True)
        candidates.append((np.abs(angles[:, 1]).max(), order, angles))
        if candidates[-1][0] < _SAFE_MIDDLE_ANGLE:
            break
    _, order, angles = min(candidates, key=lambda candidate: candidate[0])

    # Every rotation has a second set of angles. Change sets whenever the other one is the nearer to the last frame.
    twins = angles * [1, -1, 1] + 180
    stay, change = (np.abs((later[1:] - angles[:-1] + 180) % 360 - 180).sum(axis=-1) for later in (angles, twins))
    use_twin = np.cumsum(np.concatenate([[False], change < stay])) % 2 == 1
    return order, np.unwrap(np.where(use_twin[:, None], twins, angles), period=360, axis=0)


def _tip(rig: RiggedMotion, joint: int) -> Float[np.ndarray, " 3"]:
    """Where a last bone ends: as far beyond the middle of its skin as the joint is before it."""
    weights = rig.body.data.weights[:, joint].clip(min=0)
    tip = 2 * weights @ (rig.vertices - rig.joints[joint]) / max(weights.sum(), 1e-9)
    return tip if np.linalg.norm(tip) > 0.005 else np.array([0, 0, 0.02])
