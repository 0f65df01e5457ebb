"""What the data sets of one-camera video share: stills to pretrain on, and clips whose truth is held apart."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, fingerprint, spread
from lightning_fit.datasets.video.augment import detect, jitter, recolour
from lightning_fit.datasets.video.crops import KEYPOINTS, Evidence, channels_first, cut, windows_around
from lightning_fit.datasets.video.masks_and_flow import Picture, Shot, as_evidence, cut_shots
from lightning_fit.geometry.cameras import project

JOINTS = len(BODY_JOINTS)


class BodyInCamera(NamedTuple):
    """A body and a pinhole camera in every frame, in the camera's axes."""

    rotations: Float[Tensor, "frames 22 3 3"]
    """Relative to the parent; the first turns the body into the camera's axes."""
    betas: Float[Tensor, "frames betas"]
    pelvis: Float[Tensor, "frames 3"]
    focal: Float[Tensor, " frames"]
    """In pixels of the whole image."""
    up: Float[Tensor, "frames 3"]
    """Against gravity."""

    def rows(self, chosen: Tensor | slice) -> "BodyInCamera":
        return BodyInCamera(*(part[chosen] for part in self))

    @staticmethod
    def join(captures: Iterable["BodyInCamera"]) -> "BodyInCamera":
        return BodyInCamera(*map(torch.cat, zip(*captures, strict=True)))

    def project(
        self, about_pelvis: Float[Tensor, "frames points 3"], principal_point: Float[Tensor, "frames 2"]
    ) -> Float[Tensor, "frames points 2"]:
        return project(about_pelvis + self.pelvis[:, None], self.focal[:, None], principal_point)


class StillBatch(NamedTuple):
    """Unrelated frames with their true parameters."""

    evidence: Evidence
    capture: BodyInCamera


class Truth(NamedTuple):
    """Points in the camera's axes, about the pelvis."""

    joints: Float[Tensor, "frames joints 3"]
    """The first is the pelvis."""
    keypoint_names: tuple[str, ...] = ()
    """The keypoints that `joints` are, unless they are the skeleton's own first 22."""
    vertices: Float[Tensor, "frames vertices 3"] | None = None
    capture: BodyInCamera | None = None


class ClipBatch(NamedTuple):
    """One clip. Methods adapt to all of its `evidence`, and the `scored` frames count."""

    evidence: Evidence
    truth: Truth
    scored: Bool[Tensor, " frames"]
    index: Int[Tensor, " frames"]  # type: ignore[assignment]
    sequence: Int[Tensor, " frames"]


@dataclass
class ClipConfig(DataConfig):
    """The keys under ``data`` that every data set of clips has."""

    crop: int = 64
    """The side of the images that are cut around the person."""
    frames: int = 16
    """In an evaluation clip."""
    flow: Literal["computed", "exact"] = "computed"
    """OpenCV's DIS on the frames, or the renderer's own."""
    keypoint_noise: float = 0.0
    """Evaluation: the deviation in each coordinate, as a share of the person's size."""
    faults: float = 0.6
    """The share of training samples whose keypoints are a detector's: noisy, and partly missing."""


class ClipData(DataModule[StillBatch | ClipBatch]):
    """Base of the data sets of clips. A subclass writes `clip_lengths` and `read_clip`, and `draw_stills` to train."""

    Config: ClassVar[type[ClipConfig]] = ClipConfig
    config: ClipConfig

    def __init__(self, config: ClipConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        require_whole_body(body)
        for key, low, high in (("crop", 8, 1024), ("frames", 1, 1000), ("keypoint_noise", 0, 1), ("faults", 0, 1)):
            if not low <= getattr(config, key) <= high:
                raise InputError(f"data.{key} is {getattr(config, key)}; it must lie between {low} and {high:,}.")

    def clip_lengths(self, split: str) -> dict[str, int]:
        """The frames in each of the split's clips, by a name that changes whenever the clip does."""
        raise NotImplementedError

    def read_clip(self, split: str, number: int) -> tuple[Sequence[Shot], Truth]:
        raise NotImplementedError

    def draw_stills(self, rng: np.random.Generator) -> tuple[Sequence[Picture], BodyInCamera, tuple[int, int]]:
        """A batch of bodies, whole pictures of the first of them, and the pictures' width and height."""
        raise NotImplementedError

    def keypoints_of(
        self, capture: BodyInCamera, size: tuple[int, int], faces: Float[Tensor, "frames face_identity"] | None = None
    ) -> Float[np.ndarray, "frames keypoints 3"]:
        """The exact keypoints of bodies in pictures of this size."""
        posed = self.body.pose(capture.rotations, None, capture.betas, faces)
        points = posed.points(self._keypoints) - posed.joints[:, :1]
        return exact(capture.project(points, (torch.tensor([size]) - 1) / 2).numpy())

    def train_batch(self, rng: np.random.Generator) -> StillBatch:
        pictures, capture, size = self.draw_stills(rng)
        # With one face for all, its keypoints would give away the size of the body.
        faces = torch.from_numpy(rng.standard_normal((len(capture.betas), self.body.num_face_identity), np.float32))
        keypoints = detect(self.keypoints_of(capture, size, faces), rng, self.config.faults)
        windows = windows_around(keypoints)
        crops = [cut(picture, window, self.config.crop) for picture, window in zip(pictures, windows, strict=False)]
        sizes = torch.tensor([size], dtype=torch.float32).repeat(len(windows), 1)
        images = channels_first([recolour(crop, rng) for crop in crops])
        return StillBatch(Evidence(images, torch.from_numpy(keypoints), torch.from_numpy(windows), sizes), capture)

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[StillBatch | ClipBatch]:
        """Thinning keeps whole clips, since a method pays for all the frames of any clip that it sees."""
        parts = ("train", "val", "test") if split == "all" else (split,)
        clips = [(part, *clip) for part in parts for clip in enumerate(self.clip_lengths(part).items())]
        lengths = np.array([length for *_, (_, length) in clips])
        firsts, kept = np.cumsum(lengths) - lengths, np.arange(len(clips))
        if max_samples is not None:
            choices = (spread(len(clips), count) for count in range(1, len(clips)))
            kept = next((choice for choice in choices if lengths[choice].sum() >= max_samples), kept)
        frames = np.concatenate([firsts[clip] + np.arange(lengths[clip]) for clip in kept])
        samples = frames[spread(len(frames), max_samples)]
        chunks = [(*clips[clip][:2], int(clip), int(firsts[clip])) for clip in kept]
        identity = fingerprint([clips[clip] for clip in kept], len(samples))
        return EvalSet(chunks, partial(self._clip_batch, samples), len(samples), identity)

    def protocol(self) -> dict[str, str]:
        noise = self.config.keypoint_noise
        return super().protocol() | {"keypoints": f"noise {noise:g}" if noise else "exact", "flow": self.config.flow}

    def _clip_batch(self, samples: Int[np.ndarray, " samples"], chunk: tuple[str, int, int, int]) -> ClipBatch:
        split, number, sequence, first = chunk
        shots, truth = self.read_clip(split, number)
        keypoints = np.stack([shot.keypoints for shot in shots])
        keypoints = jitter(keypoints, np.random.default_rng(number), self.config.keypoint_noise)
        given = self.config.flow == "exact"
        shots = [s._replace(keypoints=k, flow=s.flow if given else None) for s, k in zip(shots, keypoints, strict=True)]
        index = first + torch.arange(len(shots))
        scored = torch.isin(index, torch.from_numpy(samples))
        evidence = as_evidence(cut_shots(shots, self.config.crop))
        return ClipBatch(evidence, truth, scored, index, torch.full_like(index, sequence))

    @cached_property
    def _keypoints(self) -> PointSet:
        return keypoint_set(self.body, KEYPOINTS)


def exact(pixels: Float[np.ndarray, "*points 2"]) -> Float[np.ndarray, "*points 3"]:
    """Keypoints with full confidence."""
    return np.concatenate([pixels, np.ones_like(pixels[..., :1])], axis=-1, dtype=np.float32)


def level(like: Float[Tensor, "frames 3"]) -> Float[Tensor, "frames 3"]:
    """`BodyInCamera.up` for a camera that is neither tilted nor rolled."""
    return torch.tensor([0.0, -1.0, 0.0]).to(like).expand_as(like)
