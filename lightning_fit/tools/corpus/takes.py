"""The takes under a folder, on one body and at one rate, whatever their formats."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch

from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.datasets.motion.augment import blend_poses
from lightning_fit.datasets.motion.cmu import split_of
from lightning_fit.formats.cmu import read_packed
from lightning_fit.tools.convert import convert

SUFFIXES = (".amc", ".bvh", ".c3d", ".npz", ".trc")

_NOT_MOTION = re.compile(r"shape\.npz|.*_stagei\.npz", re.IGNORECASE)
_PACKED = re.compile(r"subject_\w+\.npz", re.IGNORECASE)
_CMU = re.compile(r"(?:subject_(\d{3})\.npz|(\d{2,3})_\d{2}\.amc)", re.IGNORECASE)
_FASTEST = 25.0
"""Metres a second, which no joint of a person reaches."""
_TWISTED = math.radians(45)


class MotionFile(NamedTuple):
    path: Path
    name: str
    """Its path under the root, without the suffix. A packed file's takes lie under it as if it were a folder."""

    @property
    def packed(self) -> bool:
        return bool(_PACKED.fullmatch(self.path.name))

    @property
    def subject(self) -> str:
        """A packed file holds one subject, and otherwise a folder does."""
        return self.name if self.packed else str(PurePosixPath(self.name).parent)

    @property
    def usual_split(self) -> str | None:
        """CMU's subjects keep their splits, so that no model is trained on what the shipped ones are tested on."""
        match = _CMU.fullmatch(self.path.name)
        return split_of(int(match[1] or match[2])) if match else None


def find_files(root: Path) -> list[MotionFile]:
    """Files that differ only in their suffix keep it in their names."""
    paths = [path for path in sorted(root.rglob("*"), key=natural_key) if path.suffix.lower() in SUFFIXES]
    paths = [path for path in paths if path.is_file() and path.name[0] != "." and not _NOT_MOTION.fullmatch(path.name)]
    files: dict[str, MotionFile] = {}
    for path in paths:
        name = path.relative_to(root).with_suffix("").as_posix()
        name += path.suffix * (name in files)
        files[name] = MotionFile(path, name)
    return list(files.values())


def read_takes(
    file: MotionFile, body: BodyModel, fps: float, skip: Callable[[str, str], None]
) -> Iterator[tuple[str, Motion]]:
    """A file's sound takes by name. `skip` is given the name of each broken one, and what is wrong with it."""
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            motions = _on_body(file, body)
    except InputError as error:
        skip(file.name, str(error))
        return
    for name, motion in motions.items():
        motion = _at_rate(motion, fps)
        if fault := _fault(motion, body):
            skip(name, fault)
        else:
            yield name, motion


def _on_body(file: MotionFile, body: BodyModel) -> dict[str, Motion]:
    if file.packed:
        trials = read_packed(file.path)
        motions = Retargeter(body, list(trials.values()), RetargetOptions(up="y", unit="m", rest="zero")).motions()
        return {f"{file.name}/{trial}": motion for trial, motion in zip(trials, motions, strict=True)}
    if file.path.suffix.lower() in (".c3d", ".trc"):
        from lightning_fit.fitting.points.fit import fit_points  # loads the solvers

        motion = fit_points(file.path, body=body).motion
    else:
        motion = convert(file.path, body=body).motion
    if not isinstance(motion, Motion) or motion.betas.ndim > 1:
        raise InputError("Its rows are unrelated poses, and not one person's motion.")
    return {file.name: motion}


def _at_rate(motion: Motion, fps: float) -> Motion:
    times = np.arange(math.floor((len(motion) - 1) * fps / motion.fps + 1e-6) + 1) * motion.fps / fps
    before = times.astype(int)
    after, share = np.minimum(before + 1, len(motion) - 1), (times - before).astype(np.float32)
    poses = blend_poses(motion.poses[None, before], motion.poses[None, after], share[None])[0]
    translation = motion.translation[before] + share[:, None] * (motion.translation[after] - motion.translation[before])
    return replace(motion, poses=poses, translation=translation, fps=fps, expression=None, contacts=None, extras={})


def _fault(motion: Motion, body: BodyModel) -> str | None:
    if len(motion) < 2:
        return "It is a single pose."
    runs = (slice(start, start + 4096) for start in range(0, len(motion), 4096))
    joints = torch.cat([body.play(motion, run).joints[:, : len(BODY_JOINTS)] for run in runs])
    # Many BVH files open with a T-pose, which is one frame of many and does no harm.
    speeds = joints[1:].diff(dim=0).norm(dim=-1).amax(dim=1) * motion.fps
    if not joints.isfinite().all():
        return "It holds numbers that are not finite."
    if (speeds > _FASTEST).any():
        return (
            f"A joint jumps by {speeds.max() / motion.fps:.2f} m after {(int(speeds.argmax()) + 1) / motion.fps:.1f} s."
        )
    return None


def twisted_joint(motion: Motion) -> str | None:
    """Why a take should not be learnt from, although it can be played."""
    limbs = torch.from_numpy(motion.poses[:, 1 : len(BODY_JOINTS)])
    twisted = (beyond_limits(limbs).abs().amax(dim=2) > _TWISTED).float().mean(dim=0)
    if twisted.max() > 0.5:
        return f"Its {BODY_JOINTS[1 + int(twisted.argmax())]} is twisted far past its limits in most frames."
    return None
