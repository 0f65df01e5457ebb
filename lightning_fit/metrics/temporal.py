"""Errors of motion over time.

Differences look backwards, so a frame's value needs the frames before it and never the padding
after the end of its clip. The first frames of a clip have no value and are not counted.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.procrustes import align
from lightning_fit.metrics import feet
from lightning_fit.metrics.base import SequenceMean

Tracks = Float[Tensor, "clips frames joints 3"]


class MPJVE(SequenceMean):
    """Mean per-joint velocity error, in mm/s."""

    scale = 1000.0
    warm_up = 1

    def measure(self, predicted: Tracks, true: Tracks, fps: Float[Tensor, " clips"]) -> Float[Tensor, "clips steps"]:
        return _mean_derivative(predicted.float() - true, fps, order=self.warm_up)


class Jitter(SequenceMean):
    """Mean magnitude of the joints' jerk (third derivative), in m/s³. It needs no ground truth."""

    warm_up = 3

    def measure(self, joints: Tracks, fps: Float[Tensor, " clips"]) -> Float[Tensor, "clips steps"]:
        return _mean_derivative(joints.float(), fps, order=self.warm_up)


class _StretchMetric(SequenceMean):
    """Measured at 30 Hz on each unbroken stretch of scored frames that lasts half a second.

    `update` takes tracks with the axes (clips, frames, ...), in metres with the floor at y = 0, and then each
    clip's frame rate.
    """

    scale = 1000.0

    def measure_stretch(self, *tracks: Tensor) -> Float[Tensor, " values"]:
        raise NotImplementedError

    def update(
        self,
        *inputs: Any,
        sequence: Int[Tensor, " clips"] | None = None,
        scored: Bool[Tensor, "clips frames"] | None = None,
        **_: Any,
    ) -> None:
        *tracks, fps = inputs
        marked = torch.ones_like(tracks[0].flatten(2)[..., 0]) if scored is None else scored
        edges = torch.nn.functional.pad(marked.int(), (1, 1)).diff().nonzero().tolist()
        rates = torch.as_tensor(fps).expand(len(marked)).tolist()
        values, clips = [tracks[0].new_zeros(0).float()], list[int]()
        for (clip, first), (_, last) in zip(edges[::2], edges[1::2], strict=True):
            if last - first >= rates[clip] / 2:
                stretch = [feet.at_standard_rate(track[clip, first:last].float(), rates[clip]) for track in tracks]
                with full_precision(stretch[0]):
                    values.append(self.measure_stretch(*stretch))
                clips += [clip] * len(values[-1])
        super().update(torch.cat(values), sequence=None if sequence is None else sequence[clips])


class Skate(_StretchMetric):
    """`(joints, true, fps)`: the horizontal speed of ankles and balls where the true ones are planted, in mm/s."""

    def measure_stretch(self, *tracks: Tensor) -> Float[Tensor, " values"]:
        return feet.skating_speeds(*tracks)


class Slide(_StretchMetric):
    """`(soles, fps)`: the median speed of the standing foot's slowest point, in mm/s. It needs no ground truth."""

    def measure_stretch(self, *tracks: Tensor) -> Float[Tensor, " values"]:
        return _median_for_each(feet.sliding_speeds(*tracks))


class Hover(_StretchMetric):
    """`(soles, fps)`: the median height of the lowest sole point, in mm. It is negative below the floor."""

    higher_is_better = None  # type: ignore[assignment]

    def measure_stretch(self, *tracks: Tensor) -> Float[Tensor, " values"]:
        return _median_for_each(feet.lowest_heights(*tracks))


class WAMPJPE(_StretchMetric):
    """`(joints, true, fps)`: the joint error after one similarity alignment of at most 8 s, in mm. It judges travel."""

    def measure_stretch(self, *tracks: Tensor) -> Float[Tensor, " values"]:
        parts, errors = math.ceil(len(tracks[0]) / (8 * feet.RATE)), []
        for fitted, true in zip(*(track.tensor_split(parts) for track in tracks), strict=True):
            if fitted.isfinite().all():
                fitted = align(fitted.flatten(0, 1), true.flatten(0, 1)).view_as(true)
            errors.append((fitted - true).norm(dim=-1).mean(dim=-1))
        return torch.cat(errors)


def motion_metrics(per_sequence: bool = False) -> dict[str, SequenceMean]:
    """The measures of travel and of the feet, by their usual names. Report them beside MPJPE and jitter."""
    kinds = {"wa_mpjpe_mm": WAMPJPE, "skate_mm_s": Skate, "slide_mm_s": Slide, "hover_mm": Hover}
    return {name: kind(per_sequence=per_sequence) for name, kind in kinds.items()}


def update_motion_metrics(
    metrics: Mapping[str, SequenceMean],
    joints: Tracks,
    true: Tracks,
    soles: Float[Tensor, "clips frames 2 points 3"] | None,
    fps: Float[Tensor, " clips"],
    **which: Tensor | None,
) -> None:
    """Update all of `motion_metrics`. `feet.SolePoints` gives the soles, and `which` is `sequence` and `scored`."""
    for name in ("wa_mpjpe_mm", "skate_mm_s"):
        metrics[name].update(joints, true, fps, **which)
    for name in () if soles is None else ("slide_mm_s", "hover_mm"):
        metrics[name].update(soles, fps, **which)


def _median_for_each(values: Float[Tensor, " values"]) -> Float[Tensor, " values"]:
    """A stretch's median, once for each value, so that the metric weighs stretches by their length."""
    return values.median().expand_as(values)


def _mean_derivative(tracks: Tracks, fps: Float[Tensor, " clips"], order: int) -> Float[Tensor, "clips steps"]:
    """One clip may come without its axis, and with its rate as a number."""
    rates = torch.as_tensor(fps, device=tracks.device)[..., None]
    return tracks.diff(n=order, dim=-3).norm(dim=-1).mean(dim=-1) * rates**order
