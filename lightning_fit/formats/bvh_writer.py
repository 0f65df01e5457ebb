"""Writing a motion as BVH: metres, Y up, the body's own joint names, and its rest pose at zero rotation."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.formats.rig import TOLERANCE, Rig

_ORDERS = ("ZXY", "YXZ", "ZYX", "XYZ", "XZY", "YZX")
_SAFE_MIDDLE_ANGLE = 60.0  # degrees; gimbal lock is at 90
_ROWS_AT_ONCE = 1024


def write_bvh(motion: Motion, body: BodyModel, path: str | Path) -> None:
    """Each joint gets the rotation order that keeps it clear of gimbal lock, and angles that never wrap."""
    rig = Rig.of(motion, body)
    drift = max(rig.stretch(joint) for joint in range(1, body.num_joints))
    if drift > TOLERANCE:
        warnings.warn(
            f"{Path(path).name}: BVH has one skeleton, but the body's shape changes between frames, which stretches "
            f"bones by up to {1000 * drift:.0f} mm. The mean shape is used; .glb and .npz keep each frame's.",
            InputWarning,
            stacklevel=2,
        )
    orders, angles = zip(*(continuous_euler(track) for track in rig.poses.swapaxes(0, 1)), strict=True)
    depth_first: list[int] = []

    def describe(joint: int, indent: str) -> Iterator[str]:
        depth_first.append(joint)
        rotations = " ".join(f"{axis}rotation" for axis in orders[joint])
        yield f"{indent}{'JOINT' if joint else 'ROOT'} {body.joint_names[joint]}\n{indent}{{"
        # Readers differ on whether the root's offset adds to its position, so it is zero.
        yield f"{indent}\t{_offset(rig.bones[joint] if joint else np.zeros(3))}"
        yield f"{indent}\tCHANNELS {'3' if joint else '6 Xposition Yposition Zposition'} {rotations}"
        for child in rig.children(joint):
            yield from describe(child, indent + "\t")
        if not rig.children(joint):
            yield f"{indent}\tEnd Site\n{indent}\t{{\n{indent}\t\t{_offset(_tip(rig, joint))}\n{indent}\t}}"
        yield f"{indent}}}"

    header = ["HIERARCHY", *describe(0, ""), "MOTION", f"Frames: {len(motion)}", f"Frame Time: {1 / motion.fps:.10f}"]
    columns = [rig.bone_track(0), *(angles[joint] for joint in depth_first)]
    with atomic_path(path) as staged, staged.open("w", encoding="utf-8", newline="\n") as file:
        file.write("\n".join(header) + "\n")
        for start in range(0, len(motion), _ROWS_AT_ONCE):
            rows = np.hstack([column[start : start + _ROWS_AT_ONCE] for column in columns])
            np.savetxt(file, rows, ["%.6f"] * 3 + ["%.4f"] * (rows.shape[1] - 3))


def continuous_euler(rotvecs: Float[np.ndarray, "frames 3"]) -> tuple[str, Float[np.ndarray, "frames 3"]]:
    """An intrinsic rotation order, and angles in degrees that change as little as they can from frame to frame."""
    rotations, candidates = Rotation.from_rotvec(rotvecs.astype(np.float64)), []
    for order in _ORDERS:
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


def _tip(rig: Rig, joint: int) -> Float[np.ndarray, " 3"]:
    """Where a last bone ends: as far beyond the middle of its skin as the joint is before it."""
    weights = rig.body.data.weights[:, joint].clip(min=0)
    tip = 2 * weights @ (rig.vertices - rig.joints[joint]) / max(weights.sum(), 1e-9)
    return tip if np.linalg.norm(tip) > 0.005 else np.array([0, 0, 0.02])


def _offset(vector: Float[np.ndarray, " 3"]) -> str:
    return "OFFSET {:.6f} {:.6f} {:.6f}".format(*vector)
