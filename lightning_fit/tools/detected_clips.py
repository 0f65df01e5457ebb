"""`data=detected-clips`: generated clips as `fit video` would see them, through a real detector's keypoints and masks.

Exact keypoints leave masks and optical flow little to add. A detector's errors are what those two are there to correct.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.common.progress import with_progress
from lightning_fit.datasets.base import fingerprint
from lightning_fit.datasets.rendered.row_store import Rows, ensure_rows, map_rows
from lightning_fit.datasets.video.base import Truth
from lightning_fit.datasets.video.crops import KEYPOINTS
from lightning_fit.datasets.video.generated import SynthClipConfig, SynthClipData
from lightning_fit.datasets.video.masks_and_flow import Shot
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.fitting.detectors.load import DEFAULT_DETECTOR, DETECTORS
from lightning_fit.fitting.video.adaptation import network_keypoints
from lightning_fit.fitting.video.people import Census

_VERSION = 1


@dataclass
class DetectedClipConfig(SynthClipConfig):
    clips: int = 44
    frames: int = 12
    clip_size: int = 320
    detector: str = DEFAULT_DETECTOR
    """Or a plug-in's name. Where it gives no masks, they are computed."""


class DetectedClipData(SynthClipData):
    """A clip is left out unless the detector sees its person in every frame. Pretraining is that of `data=clips`."""

    Config = DetectedClipConfig
    config: DetectedClipConfig

    def __init__(self, config: DetectedClipConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        self._detected: dict[str, Rows] = {}

    def clip_lengths(self, split: str) -> dict[str, int]:
        every = list(super().clip_lengths(split).items())
        if not len(kept := self._kept(split)):
            raise InputError(f"{self.config.detector} follows nobody through a {split} clip. Raise data.clip_size.")
        return dict(every[number] for number in kept)

    def read_clip(self, split: str, number: int) -> tuple[Sequence[Shot], Truth]:
        number, found = int(self._kept(split)[number]), self._detections(split)
        shots, truth = super().read_clip(split, number)
        return [
            shot._replace(keypoints=keypoints, mask=mask if mask.any() else None)
            for shot, keypoints, mask in zip(shots, found["keypoints"][number], found["masks"][number], strict=True)
        ], truth

    def protocol(self) -> dict[str, str]:
        protocol, detector = super().protocol(), self.config.detector
        return protocol | {"keypoints": f"{detector}, {protocol['keypoints']}".removesuffix(", exact")}

    def _kept(self, split: str) -> np.ndarray:
        return np.flatnonzero(self._detections(split)["keypoints"].any(axis=(1, 2, 3)))

    def _detections(self, split: str) -> Rows:
        """A row for each clip, all zero for one that is left out. The detector runs once, into the cache."""
        if split not in self._detected:
            clips, frames = self._clips(split), self.config.frames
            key = fingerprint(_VERSION, self.config.detector, clips.fingerprint, clips.images[0].tobytes())
            folder, count = cache_dir() / "synth" / f"detections-{split}-{key}", len(clips) // frames

            def work(missing: range) -> Iterator[Rows]:
                for number in with_progress(missing, len(missing), f"Detecting in {split} clips, once"):
                    rows = slice(number * frames, (number + 1) * frames)
                    yield self._detect(clips.images[rows], float(clips.fps[rows.start]))

            ensure_rows(folder, count, work)
            self._detected[split] = map_rows(folder, count)
        return self._detected[split]

    def _detect(self, images: np.ndarray, fps: float) -> Rows:
        keypoints = np.zeros((len(images), len(KEYPOINTS), 3), np.float32)
        masks, census = np.zeros(images.shape[:3], np.uint8), Census(fps)
        for image, people in zip(images, self._detector.track_people(images, 1, fps=fps), strict=True):
            census.add(image, people)
        for person in census.people():
            if person.seen.sum() == len(images):
                keypoints = network_keypoints(person, fps)
                for row, packed in enumerate(person.masks):
                    masks[row] = packed.unpacked().in_image(images.shape[2:0:-1]) if packed else 0
        return {"keypoints": keypoints[None].astype(np.float32), "masks": masks[None]}

    @cached_property
    def _detector(self) -> Detector:
        return DETECTORS[self.config.detector]()
