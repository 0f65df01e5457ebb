"""Errors of single poses. Inputs are in metres and radians; results in millimetres and degrees."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.geometry.procrustes import align
from lightning_fit.metrics.base import SequenceMean

Points = Float[Tensor, "*batch points 3"]


class PointError(SequenceMean):
    """Mean distance between corresponding points."""

    scale = 1000.0

    def measure(self, predicted: Points, true: Points) -> Float[Tensor, "*batch"]:
        if predicted.shape[-2:] != true.shape[-2:]:  # broadcasting would hide the mistake
            raise ValueError(f"cannot compare points of shape {tuple(predicted.shape)} with {tuple(true.shape)}")
        return (predicted.float() - true).norm(dim=-1).mean(dim=-1)


class AlignedPointError(PointError):
    """The same, after the rotation, scale and translation that fit each sample best."""

    def measure(self, predicted: Points, true: Points) -> Float[Tensor, "*batch"]:
        finite = predicted.isfinite().all(dim=(-2, -1))  # the alignment would raise on the others
        aligned = align(predicted.float().where(finite[..., None, None], true), true)
        return super().measure(aligned, true).where(finite, math.nan)


class ShiftedPointError(PointError):
    """The same, after the translation that makes it least: the offsets' geometric median, by Weiszfeld's iteration."""

    def measure(self, predicted: Points, true: Points) -> Float[Tensor, "*batch"]:
        offsets = predicted.float() - true
        shift = offsets.mean(dim=-2, keepdim=True)
        for _ in range(50):
            weights = (offsets - shift).norm(dim=-1, keepdim=True).clamp_min(1e-6).reciprocal()
            shift = (weights * offsets).sum(dim=-2, keepdim=True) / weights.sum(dim=-2, keepdim=True)
        return super().measure(predicted - shift, true)


class V2V(PointError):
    """Vertex-to-vertex error."""


class MPJPE(PointError):
    """Mean per-joint position error, in whatever frame the joints are given."""


class PAMPJPE(AlignedPointError):
    """Procrustes-aligned mean per-joint position error."""


class SensorError(SequenceMean):
    """Mean distance from the body's tracked points to the sensors that are in view."""

    scale = 1000.0

    def measure(
        self,
        predicted: Points,
        observed: Points,
        visible: Bool[Tensor, "*batch points"] | None = None,
    ) -> Float[Tensor, "*batch"]:
        distance = (predicted.float() - observed).norm(dim=-1)
        return distance.mean(dim=-1) if visible is None else _mean_where(distance, visible.bool())


class GroundPenetration(SequenceMean):
    """GrPe: the mean depth of the vertices below the floor; zero for a body that has none."""

    scale = 1000.0

    def measure(self, vertices: Points) -> Float[Tensor, "*batch"]:
        depth = -vertices[..., 1].float()
        return _mean_where(depth, ~(depth <= 0))  # this form propagates a NaN


class MPJRE(SequenceMean):
    """Mean per-joint rotation error as the AMASS head-and-hands protocols define it.

    That is the wrapped difference of axis-angle components, not the geodesic angle.
    """

    scale = 180 / math.pi

    def measure(
        self, predicted: Float[Tensor, "*batch joints 3"], true: Float[Tensor, "*batch joints 3"]
    ) -> Float[Tensor, "*batch"]:
        wrapped = torch.remainder(predicted.float() - true + math.pi, 2 * math.pi) - math.pi
        return wrapped.abs().mean(dim=(-2, -1))


def _mean_where(values: Float[Tensor, "*batch points"], keep: Bool[Tensor, "*batch points"]) -> Float[Tensor, "*batch"]:
    return values.where(keep, 0.0).sum(dim=-1) / keep.sum(dim=-1).clamp(min=1)
