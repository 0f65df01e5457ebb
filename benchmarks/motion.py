"""Retargeting, the motion loader and the sampled source, on real files: `python benchmarks/motion.py [DATA]`."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import torch

from lightning_fit.bodies.floor import support_points
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.mirror import mirror_poses
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.sampled import SampledConfig, SampledData
from lightning_fit.formats.asf_amc import read_amc
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.geometry.rotations import from_rotvec

ENDS = ("left_wrist", "right_wrist", "left_ankle", "right_ankle")


def jerk(joints: np.ndarray, fps: float) -> np.ndarray:
    return np.linalg.norm(np.diff(joints, 3, axis=0), axis=-1).mean(axis=1) * fps**3


def retargeting(path: Path, body: BodyModel) -> str:
    take = (read_bvh if path.suffix == ".bvh" else read_amc)(path)
    retargeter = Retargeter(body, [take])
    motion, found = retargeter.motions()[0], retargeter.conventions
    names = (*ENDS, "left_hip", "right_hip")
    source = found.world(take).positions[:, [retargeter.humanoid.joints[name] for name in names]]
    result = body.play(motion).joints[:, [BODY_JOINTS.index(name) for name in names]].numpy()
    apart = np.subtract(*(joints[:, :4] - joints[:, 4:].mean(axis=1, keepdims=True) for joints in (source, result)))
    wrists, ankles = 1000 * np.linalg.norm(apart, axis=-1).reshape(-1, 2, 2).mean(axis=(0, 2))
    lowest = 1000 * np.median(support_points(body, motion)[..., 1].min(axis=1))
    ratio = f"{np.median(jerk(result, 1)) / np.median(jerk(source, 1)):.2f}" if len(take) > 3 else ""
    limbs = np.degrees(retargeter.limb_error(take, motion))
    return (
        f"| {path.name} | {found.up}, {found.metres_per_unit:.3g}, {found.rest} "
        f"| {limbs:.3f} | {wrists:.0f} | {ankles:.0f} | {lowest:.0f} | {ratio} |"
    )


def shapeless_joints(body: BodyModel, poses: np.ndarray) -> torch.Tensor:
    """Joints of the mean shape, with the root at rest."""
    poses = np.concatenate([np.zeros_like(poses[:, :1]), poses[:, 1:]], axis=1)
    return torch.cat([body.pose(from_rotvec(part)).joints[:, :22] for part in torch.tensor(poses).split(4096)])


def motions(data: MotionData, split: str) -> list[Motion]:
    return [data.store.motion(sequence) for sequence in data.store.members(split)]


def realism(name: str, clips: list[Motion], body: BodyModel, training: torch.Tensor) -> str:
    sliding, jerks, heights = [], [], []
    for clip in clips:
        points = support_points(body, clip)
        frames, lowest = np.arange(len(clip) - 1), points[:-1, :, 1].argmin(axis=1)
        heights.append(points[frames, lowest, 1])
        speed = np.linalg.norm(np.diff(points, axis=0)[frames, lowest][:, ::2], axis=-1) * clip.fps
        sliding.append(speed[heights[-1] < 0.02])
        jerks.append(jerk(body.play(clip).joints[:, :22].numpy(), clip.fps))
    poses = np.concatenate([clip.poses for clip in clips])
    joints = shapeless_joints(body, poses[:: len(poses) // 300])
    nearest = training[torch.cdist(joints.flatten(1), training.flatten(1)).argmin(dim=1)]
    return (
        f"| {name} | {100 * np.median(np.concatenate(sliding)):.0f} | {np.concatenate(jerks).mean():.0f} "
        f"| {1000 * (joints - nearest).norm(dim=-1).mean(dim=1).median():.0f} "
        f"| {np.mean(np.concatenate(heights) > 0.15):.0%} |"
    )


def main() -> None:
    root = Path(sys.argv[1] if sys.argv[1:] else os.environ.get("LIGHTNING_FIT_TEST_DATA", "../shared/data"))
    if not root.is_dir():
        print(f"Skipped: there is no folder of real data at {root}.")
        return
    torch.set_num_threads(1)
    body = load_body()
    print("| File | Up, metres a unit, rest | Limbs, degrees | Wrists, mm | Ankles, mm | Lowest point, mm | Jerk |")
    for path in (*sorted(root.glob("bvh/*.bvh")), *sorted(root.glob("amc/*.amc"))):
        print(retargeting(path, body))

    cmu = CmuData(MotionConfig(name="cmu", root=str(root / "cmu")), body)
    sampled = SampledData(SampledConfig(name="sampled"), body)
    cmu.draw(0)
    start = time.process_time()
    for number in range(200):
        cmu.draw(number)
    print(f"\n{5 * (time.process_time() - start):.2f} ms of CPU for a training batch of 128 frames\n")

    poses = np.concatenate([motion.poses for motion in motions(cmu, "train")])
    training = shapeless_joints(body, np.concatenate([poses, mirror_poses(poses, BODY_JOINTS)]))
    print("| Frames | Foot sliding, cm/s | Jerk, m/s^3 | Nearest training pose, mm | Over 15 cm off the floor |")
    for data, split in ((cmu, "train"), (cmu, "val"), (cmu, "test"), (sampled, "test")):
        print(realism(f"{data.config.name} {split}", motions(data, split), body, training))


if __name__ == "__main__":
    main()
