"""Human3.6M as downloaded: real video, with joints from markers. For evaluation only, as in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError, require
from lightning_fit.common.files import natural_key
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.video.base import ClipConfig, ClipData, Truth, exact
from lightning_fit.datasets.video.crops import by_name
from lightning_fit.datasets.video.masks_and_flow import Shot
from lightning_fit.formats.video import open_video

SUBJECTS = {"train": ("S1", "S5", "S6", "S7"), "val": ("S8",), "test": ("S9", "S11")}

_LIMBS = {
    **{"right_hip": 1, "right_knee": 2, "right_ankle": 3, "left_hip": 6, "left_knee": 7, "left_ankle": 8},
    **{"left_shoulder": 17, "left_elbow": 18, "left_wrist": 19},
    **{"right_shoulder": 25, "right_elbow": 26, "right_wrist": 27},
}
_JOINTS = {"mid_hip": 0, **_LIMBS, "neck": 13, "head_top": 15}
"""Of the 32 that are stored: the pelvis, and the 14 that papers usually score."""
_CORRUPT = ("S11", "Directions")
_RATE = 50


@dataclass
class H36mConfig(ClipConfig):
    frames: int = 100
    stride: int = 2
    """Every this many of the 50 frames a second."""


class H36mData(ClipData):
    """The folder that holds `S9` and `S11`. One clip is taken from the middle of each video, and its masks computed."""

    Config = H36mConfig
    config: H36mConfig

    def __init__(self, config: H36mConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if config.stride < 1 or config.flow == "exact":
            raise InputError("Human3.6M needs a data.stride of 1 or more, and has no exact flow.")
        self.root = Path(config.root).expanduser() if config.root else cache_dir() / "downloads" / "h36m"

    def train_samples(self) -> int:
        raise InputError("Human3.6M is for evaluation only. Train on data=clips, then run `eval RUN data=h36m`.")

    def protocol(self) -> dict[str, str]:
        return super().protocol() | {"fps": f"{_RATE / self.config.stride:g}", "joints": "14 and the pelvis"}

    def clip_lengths(self, split: str) -> dict[str, int]:
        return {
            f"{path.parts[-4]}/{path.stem}": len(self._frames(read_positions(path, 3))) for path in self._takes(split)
        }

    def read_clip(self, split: str, number: int) -> tuple[Sequence[Shot], Truth]:
        path = self._takes(split)[number]
        joints, pixels = read_positions(path, 3), read_positions(path.parents[1] / "D2_Positions" / path.name, 2)
        video, frames = open_video(path.parents[2] / "Videos" / f"{path.stem}.mp4"), self._frames(joints)
        if min(len(video), len(pixels)) <= frames[-1]:
            raise InputError(f"{video.path} or its D2_Positions are shorter than {path}. Download them again.")
        keypoints = by_name(exact(pixels[frames][:, list(_LIMBS.values())]), list(_LIMBS))
        metres = torch.from_numpy(joints[frames][:, list(_JOINTS.values())]) / 1000
        shots = [Shot(frame.image, points) for frame, points in zip(video.frames(frames), keypoints, strict=True)]
        return shots, Truth(metres - metres[:, :1], tuple(_JOINTS))

    def _frames(self, joints: np.ndarray) -> list[int]:
        thinned = range(0, len(joints), self.config.stride)
        first = max(len(thinned) - self.config.frames, 0) // 2
        return list(thinned[first : first + self.config.frames])

    def _takes(self, split: str) -> list[Path]:
        takes = [
            path
            for subject in SUBJECTS[split]
            for path in sorted(
                self.root.glob(f"{subject}/MyPoseFeatures/D3_Positions_mono/[!._]*.cdf"), key=natural_key
            )
            if (subject, path.name.partition(".")[0]) != _CORRUPT
        ]
        if not takes:
            raise MissingDataError(
                f"{self.root} has no {SUBJECTS[split][0]}/MyPoseFeatures/D3_Positions_mono/*.cdf. Download Human3.6M's "
                "Videos, D2_Positions and D3_Positions_mono, and set data.root to the folder that holds the subjects."
            )
        return takes


def read_positions(path: Path, axes: int) -> Float[np.ndarray, "frames 32 axes"]:
    cdflib = require("cdflib", "h36m")
    try:
        values = np.asarray(cdflib.CDF(path).varget("Pose"), np.float32)
        return values.reshape(values.shape[-2], 32, axes)
    except Exception as error:  # cdflib raises all kinds for a damaged file
        raise InputError(f"{path} is missing, or holds no Pose of 32 joints ({error}). Download it again.") from None
