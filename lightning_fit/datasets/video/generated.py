"""Our generator's people: rendered stills and unrendered poses to pretrain on, and clips of others to adapt to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.mirror import mirror_poses
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.pose_augment import PoseAugmentConfig, augment_poses
from lightning_fit.common.errors import InputError
from lightning_fit.common.hashed_random import Draws
from lightning_fit.datasets.motion.augment import random_betas
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.datasets.rendered.store import Crops, SynthConfig, open_clips, open_stills
from lightning_fit.datasets.video.base import JOINTS, BodyInCamera, ClipConfig, ClipData, Truth, exact
from lightning_fit.datasets.video.masks_and_flow import Picture, Shot
from lightning_fit.geometry.rotations import about_y, from_rotvec, to_rotvec

_PITCH, _ROLL, _OFF_AXIS = (0.15, 0.22), 0.05, 0.08
"""Of the cameras that unrendered poses are seen by, in radians: a mean and a deviation, and two more deviations."""
_DISTANCE = (2.0, 8.0)
_CYCLES_SAMPLES = 4


@dataclass
class SynthClipConfig(ClipConfig, SynthConfig):
    """`assets`, `size` and `renderer` describe the stills of pretraining; the clips have their own."""

    rendered: float = 0.1
    """The share of a training batch that has an image. The rest are fresh poses, with keypoints alone."""
    augment: PoseAugmentConfig = field(default_factory=PoseAugmentConfig)
    """Of those fresh poses."""
    clips: int = 12
    """In the test split. The validation split has half as many."""
    stride: int = 2
    """A clip takes every this many frames of its motion."""
    clip_size: int = 192
    clip_renderer: str = "embree"
    clip_assets: str | None = None

    def source(self, split: str) -> RenderSource:
        return replace(super().source(split), samples=_CYCLES_SAMPLES)


class SynthClipData(ClipData):
    """No two splits share a person or a motion."""

    Config = SynthClipConfig
    config: SynthClipConfig
    generated = True
    fallback = ("data.motion=sampled", "data.clip_renderer=embree")

    def __init__(self, config: SynthClipConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if not 0 < config.rendered <= 1:
            raise InputError(f"data.rendered is {config.rendered}; give a share above 0 and up to 1.")
        self._opened: dict[str, Crops] = {}

    def train_samples(self) -> int:
        return round(len(self._stills) / self.config.rendered)

    def draw_stills(self, rng: np.random.Generator) -> tuple[Sequence[Picture], BodyInCamera, tuple[int, int]]:
        config, stills = self.config, self._stills
        count = math.ceil(config.rendered * config.batch_size)
        rows = rng.integers(len(stills), size=count)
        pictures, rendered = list(stills.images[rows]), self._capture(stills, rows)
        mirrored = rng.random(count) < 0.5
        pictures = [np.ascontiguousarray(p[:, ::-1]) if flip else p for p, flip in zip(pictures, mirrored, strict=True)]
        both = BodyInCamera.join([rendered, _mirrored(rendered)])
        captures = [both.rows(torch.from_numpy(np.arange(count) + count * mirrored))]
        if count < config.batch_size:
            captures.append(self._unrendered(rng, config.batch_size - count))
        return pictures, BodyInCamera.join(captures), (config.size, config.size)

    def clip_lengths(self, split: str) -> dict[str, int]:
        clips, frames = self._clips(split), self.config.frames
        return {f"{clips.fingerprint}/{number}": frames for number in range(len(clips) // frames)}

    def read_clip(self, split: str, number: int) -> tuple[Sequence[Shot], Truth]:
        clips, rows = self._clips(split), number * self.config.frames + np.arange(self.config.frames)
        posed, cameras = clips.posed(self.body, rows), clips.cameras(rows)
        keypoints = exact(cameras.project(posed.points(self._keypoints)).numpy())
        shots = list(map(Shot, clips.images[rows], keypoints, clips.masks[rows], clips.flow[rows].astype(np.float32)))
        joints, vertices = ((p - posed.joints[:, :1]) @ cameras.rotation.mT for p in (posed.joints, posed.vertices()))
        return shots, Truth(joints[:, :JOINTS], vertices=vertices, capture=self._capture(clips, rows))

    def protocol(self) -> dict[str, str]:
        return super().protocol() | {"motion": self.config.motion, "renderer": self.config.clip_renderer}

    def _clips(self, split: str) -> Crops:
        if split not in self._opened:
            config = replace(self.config, renderer=self.config.clip_renderer, assets=self.config.clip_assets)
            clips = math.ceil(config.clips / 2) if split == "val" else config.clips
            self._opened[split] = open_clips(
                config, self.body, split, clips, config.frames, config.clip_size, config.stride
            )
        return self._opened[split]

    @cached_property
    def _stills(self) -> Crops:
        return open_stills(self.config, self.body, "train").bodies

    @cached_property
    def _poses(self) -> tuple[Float[np.ndarray, "frames 22 3"], Float[np.ndarray, " frames"]]:
        """The training split's pose library, and its cumulative weights."""
        library = RenderSource(motion=self.config.motion, root=self.config.root).generator(self.body).poses
        totals = np.cumsum(library.weights)
        return np.concatenate([motion.poses[:, :JOINTS] for motion in library.motions]), totals / totals[-1]

    def _capture(self, crops: Crops, rows: Int[np.ndarray, " chosen"]) -> BodyInCamera:
        cameras, betas = crops.cameras(rows), torch.from_numpy(crops.betas[rows])
        rotations = from_rotvec(torch.from_numpy(crops.poses[rows, :JOINTS]))
        rotations[:, 0] = cameras.rotation @ rotations[:, 0]
        pelvis = self.body.rest_joints(betas)[:, :1] + torch.from_numpy(crops.translation[rows, None])
        return BodyInCamera(
            rotations, betas, cameras.to_camera(pelvis)[:, 0], cameras.focal[:, 0], cameras.rotation[..., 1]
        )

    def _unrendered(self, rng: np.random.Generator, count: int) -> BodyInCamera:
        """New poses and shapes, seen from any side."""
        library, totals = self._poses
        poses = library[np.searchsorted(totals, rng.random(count))]
        poses[::2] = mirror_poses(poses[::2], BODY_JOINTS)
        draws = Draws(torch.from_numpy(rng.integers(2**31, size=count)))
        rotations = augment_poses(from_rotvec(torch.from_numpy(poses)), draws, self.config.augment)

        pitch, roll = _PITCH[0] + _PITCH[1] * draws.normal(), _ROLL * draws.normal()
        tilt = from_rotvec(torch.stack([pitch, torch.zeros_like(pitch), roll], dim=-1))
        camera_from_world = _signs(1, -1, -1)[:, None] * tilt @ about_y(draws.between(0, 2 * math.pi))
        rotations[:, 0] = camera_from_world @ rotations[:, 0]
        distance = draws.between(math.log(_DISTANCE[0]), math.log(_DISTANCE[1])).exp()
        pelvis = distance[:, None] * torch.cat([_OFF_AXIS * draws.normal(2), torch.ones(count, 1)], dim=-1)
        betas = torch.from_numpy(random_betas(rng, count, self.body.num_betas))
        return BodyInCamera(rotations, betas, pelvis, 100 * distance, camera_from_world[..., 1])


def _mirrored(capture: BodyInCamera) -> BodyInCamera:
    """What the picture shows once it is flipped from left to right."""
    rotations = from_rotvec(torch.from_numpy(mirror_poses(to_rotvec(capture.rotations).numpy(), BODY_JOINTS)))
    flip = _signs(-1, 1, 1)
    return capture._replace(rotations=rotations, pelvis=flip * capture.pelvis, up=flip * capture.up)


def _signs(*signs: int) -> Float[Tensor, " 3"]:
    return torch.tensor(signs, dtype=torch.float32)
