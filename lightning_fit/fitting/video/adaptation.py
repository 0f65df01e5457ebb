"""Each person's body in front of the camera, from the `mocap` network once it is tuned to them.

A video is taken a few seconds at a time. The network is tuned on some of those frames, and then answers for all.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call

from lightning_fit.common.progress import with_progress
from lightning_fit.datasets.video.base import BodyInCamera
from lightning_fit.datasets.video.crops import KEYPOINTS, Evidence, by_name, channels_first, cut, windows_around
from lightning_fit.datasets.video.masks_and_flow import Shot, as_evidence, cut_shots
from lightning_fit.fitting.keypoints.sides import unswap
from lightning_fit.fitting.video.inputs import read_sized
from lightning_fit.fitting.video.people import VideoPerson
from lightning_fit.formats.flow import read_flow
from lightning_fit.formats.masks import read_mask
from lightning_fit.formats.video import Frame, Video
from lightning_fit.geometry.rotations import from_6d, to_6d
from lightning_fit.methods.mocap.adaptation import DepthHint, adapt
from lightning_fit.methods.mocap.estimate import decode
from lightning_fit.methods.mocap.module import Mocap

_RATE, _FEWEST, _MOST = 15.0, 24, 60
"""The frames that the network is tuned on: how many a second, and how many at once where there are enough."""
_OVERLAP = 8
"""Frames over which one part fades into the next."""
_TRUST = 0.75
"""Multiplies a detector's confidence. The network takes a confidence of 1 for exact."""


@dataclass(frozen=True)
class AdaptationConfig:
    """Tuning the network to a video. The other settings are the model's own, under `method.adapt`."""

    steps: int = 60
    silhouette: float = 1.0
    motion: float = 2.0
    """The weights of the masks and of the flow, against 1 for the keypoints."""
    depth: float = 0.05
    """That of the detector's own estimate of each point's depth."""


@dataclass(eq=False)
class Adapter:
    """Tunes a network to the people of one video. Every part starts from the model's own weights, so none drift."""

    method: Mocap
    config: AdaptationConfig
    video: Video
    focal: float
    masks: Sequence[Path] = ()
    flows: Sequence[Path] = ()
    weights: dict[str, Tensor] = field(default_factory=dict)
    """The mean, over the parts so far, of the weights that were tuned."""
    parts: int = 0

    def capture(self, people: Sequence[VideoPerson]) -> list[BodyInCamera]:
        """For people on the ticks of `video.steady()`, a row for each of their frames. Unseen rows mean nothing."""
        numbers = self.video.steady()
        found: dict[VideoPerson, BodyInCamera] = {}
        for queue in _queues(people):
            wanted = [numbers[tick] for person in queue for tick in person.frames]
            frames = with_progress(self.video.frames(wanted), len(wanted), "Adapting")
            found |= {person: self._capture(person, frames) for person in queue}
        return [found[person] for person in people]

    def _capture(self, person: VideoPerson, frames: Iterator[Frame]) -> BodyInCamera:
        keypoints = network_keypoints(person, self.video.fps)
        depths = torch.full(keypoints.shape[:2], torch.nan)
        if person.points_3d is not None:
            depths = torch.from_numpy(by_name(person.points_3d, person.names)[..., 2])
        stride = 1 if self.flows else max(min(round(self.video.fps / _RATE), int(person.seen.sum()) // _FEWEST), 1)
        edges = np.linspace(0, len(person), math.ceil(len(person) / (stride * _MOST)) + 1).astype(int).tolist()

        sums, shares = torch.zeros(len(person), 22 * 6 + 6), torch.full((len(person), 1), 1e-9)
        earlier, crops = None, list[np.ndarray]()
        for start, end in pairwise(edges):
            del crops[:-_OVERLAP]
            rows = range(start, end)
            tuned_on = [row for row in rows if person.seen[row]][::stride]
            shots = self._shots(person, keypoints, rows, tuned_on, frames, crops)
            masks, flows = (bool(self.config.steps and w) for w in (self.config.silhouette, self.config.motion))
            cuts = list(cut_shots(shots, self.method.config.network.side, masks=masks, flows=flows))
            if cuts:
                shown = slice(end - len(crops), end)
                capture = self._answer(
                    as_evidence(cuts), depths[tuned_on], self._plain(crops, keypoints[shown]), earlier
                )
                earlier, steps = earlier or capture, torch.arange(len(crops))[:, None]
                fade = 1 + torch.minimum(steps, steps.flip(0))
                values = torch.cat([to_6d(capture.rotations).flatten(1), capture.pelvis, capture.up], dim=-1)
                sums[shown] += fade * values.cpu()
                shares[shown] += fade
        assert earlier is not None
        turns, pelvis, up = (sums / shares).to(earlier.pelvis).split([22 * 6, 3, 3], dim=-1)
        shared = earlier.rows(torch.zeros(len(person), dtype=torch.long))
        return shared._replace(rotations=from_6d(turns.unflatten(1, (22, 6))), pelvis=pelvis, up=up)

    def _answer(
        self, tuning: Evidence, depths: Float[Tensor, "frames keypoints"], every: Evidence, earlier: BodyInCamera | None
    ) -> BodyInCamera:
        """The first part that shows someone settles their shape."""
        network, device = self.method.network, self.method.device
        tuning, every = (Evidence._make(None if x is None else x.to(device) for x in e) for e in (tuning, every))
        own = self.config
        config = replace(self.method.config.adapt, steps=own.steps, silhouette=own.silhouette, motion=own.motion)
        weak = DepthHint(depths.to(device), own.depth) if own.depth and depths.isfinite().any() else None
        capture, weights = adapt(network, self.method.figure, tuning, config, earlier, self.focal, weak)
        self.parts += 1
        self.weights = {name: self.weights.get(name, new).lerp(new, 1 / self.parts) for name, new in weights.items()}
        runs = torch.arange(len(every.keypoints), device=device).split(_MOST)  # slow motion has many frames in a part
        features = torch.cat(
            [network.features(Evidence._make(x if x is None else x[run] for x in every)) for run in runs]
        )
        tuned = functional_call(network, weights, (every, None if config.layers == "all" else features))
        # No loss constrains the direction of gravity, so the pretrained network's is kept.
        return decode(tuned, every, capture)._replace(up=decode(network(every, features), every, capture).up)

    def _shots(
        self,
        person: VideoPerson,
        keypoints: Float[np.ndarray, "frames keypoints 3"],
        rows: range,
        tuned_on: Sequence[int],
        frames: Iterator[Frame],
        crops: list[np.ndarray],
    ) -> Iterator[Shot]:
        """The frames to tune on, with their cues. On the way, the window of every frame goes into `crops`."""
        following = dict(pairwise(chain(tuned_on, [-1])))
        windows = windows_around(keypoints[rows])
        for row, window, (number, _, image) in zip(rows, windows, islice(frames, len(rows)), strict=True):
            crops.append(cut(image, window, self.method.config.network.side))
            if row in following:
                mask = flow = None
                if self.masks:
                    mask = read_sized(read_mask, self.masks[number], self.video) * np.uint8(255)
                elif self.config.silhouette and person.masks and (packed := person.masks[row]):
                    mask = packed.unpacked().in_image(self.video.size)
                if number < len(self.flows):
                    flow = read_sized(read_flow, self.flows[number], self.video)
                    # A file's flow leads to the next frame, and is of no use across a gap.
                    flow = flow if following[row] == row + 1 else np.full_like(flow, np.nan)
                yield Shot(image, keypoints[row], mask, flow)

    def _plain(self, crops: Sequence[np.ndarray], keypoints: Float[np.ndarray, "frames keypoints 3"]) -> Evidence:
        size = torch.tensor(self.video.size).float().expand(len(crops), 2)
        points, windows = torch.from_numpy(keypoints), torch.from_numpy(windows_around(keypoints))
        return Evidence(channels_first(crops), points, windows, size)


def network_keypoints(person: VideoPerson, fps: float) -> Float[np.ndarray, "frames keypoints 3"]:
    """A person's points as the network takes them: in its layout, and with swaps of left and right undone."""
    points = by_name(np.dstack([person.pixels, person.confidence]), person.names)
    pixels, confidence, _ = unswap(points[..., :2], points[..., 2], KEYPOINTS, fps)
    return np.dstack([pixels, _TRUST * confidence])


def _queues(people: Sequence[VideoPerson]) -> list[list[VideoPerson]]:
    """People who are never there at the same time, so that one pass through the video serves each queue."""
    queues: list[list[VideoPerson]] = []
    for person in sorted(people, key=lambda person: person.start):
        free = next((queue for queue in queues if queue[-1].frames.stop <= person.start), None)
        queues.append([person]) if free is None else free.append(person)
    return queues
