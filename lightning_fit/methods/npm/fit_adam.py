"""Eq. 5 to 8 as the paper minimises them: Adam on the codes, a few frames and a fresh draw of points at a time."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial import KDTree
from torch import Tensor, nn

from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.rotations import from_6d, to_6d
from lightning_fit.methods.npm.codes import RowAdam
from lightning_fit.methods.npm.config import AdamConfig
from lightning_fit.methods.npm.latents import NpmFit
from lightning_fit.methods.npm.model import Encoding, NeuralParametricModel
from lightning_fit.methods.npm.parts import Rigid
from lightning_fit.methods.npm.surface import surface_points

_SCATTER = 0.015  # of the points around the first surface
_ON_SURFACE = 0.001


def fit_adam(model: NeuralParametricModel, frames: Sequence[DepthFrame], start: Encoding, config: AdamConfig) -> NpmFit:
    """`start` has one shape code. Of each frame's hypotheses, the one nearest to its depth points is used."""
    rng = np.random.default_rng(0)
    surface = surface_points(model.shape, start.shape_code[0], config.surface_points).points
    cloud = surface + torch.as_tensor(rng.normal(0, _SCATTER, surface.shape)).to(surface)
    shape = nn.Parameter(start.shape_code.clone())
    # A row is a frame's pose code, rotation and translation. Frames outside a step keep still.
    starts = torch.cat([start.pose_code, to_6d(start.placement.rotation), start.placement.translation], dim=-1)
    few = surface[: config.points]
    gaps = [
        torch.stack([icp_loss(frame, points) for points in _posed(model, shape, few, rows)])
        for frame, rows in zip(frames, starts, strict=True)
    ]
    poses = nn.Parameter(torch.stack([rows[int(gap.argmin())] for rows, gap in zip(starts, gaps, strict=True)]))

    optimizer = RowAdam([{"params": [shape]}, {"params": [poses], "rows": True}])
    for done in range(config.passes):
        for group, rate in zip(optimizer.param_groups, (config.shape_lr, config.pose_lr), strict=True):
            group["lr"] = rate / 2 ** (4 * done // config.passes)
        for first in rng.permutation(np.arange(0, len(frames), config.frames)).tolist():
            points = cloud[torch.as_tensor(rng.integers(len(cloud), size=config.points), device=cloud.device)]
            span = range(first, min(first + config.frames, len(frames)))
            with torch.enable_grad():
                terms = energy(model, frames, span, shape, poses, points, config, icp=2 * done < config.passes)
                shape.grad, poses.grad = torch.autograd.grad(sum(terms.values()), [shape, poses])  # type: ignore[arg-type]
            optimizer.step()
    code, turn, translation = poses.detach().tensor_split([-9, -3], dim=-1)
    return NpmFit(shape.detach()[0], code, from_6d(turn), translation)


def energy(
    model: NeuralParametricModel,
    frames: Sequence[DepthFrame],
    span: range,
    shape: Float[Tensor, "1 size"],
    poses: Float[Tensor, "frames size_and_nine"],
    points: Float[Tensor, "points 3"],
    config: AdamConfig,
    icp: bool,
) -> dict[str, Float[Tensor, ""]]:
    """The terms of the frames in `span`. Their two neighbours enter Eq. 8 as constants."""
    distance = model.shape(shape, points[None])[0]
    own = poses[span.start : span.stop]
    posed = _posed(model, shape, points, own)
    with torch.no_grad():
        ends = _posed(model, shape, points, poses[[max(span.start - 1, 0), min(span.stop, len(frames) - 1)]])
    moves = torch.cat([ends[:1], posed, ends[1:]]).diff(dim=0)
    pairs = list(zip((frames[number] for number in span), posed, strict=True))
    limit = model.config.shape.truncation
    terms = {
        "reconstruction": torch.stack([reconstruction_loss(*pair, distance, limit) for pair in pairs]).mean(),
        "codes": config.shape_prior * shape.square().mean() + config.pose_prior * own[:, :-9].square().mean(),
        "temporal": config.temporal * moves.square().mean((1, 2)).sum() / 2 / len(span),
    }
    if icp:
        away = distance.detach().abs()
        near = away <= away.min().clamp_min(_ON_SURFACE)
        terms["icp"] = config.icp * torch.stack([icp_loss(frame, each[near]) for frame, each in pairs]).mean()
    return terms


def reconstruction_loss(
    frame: DepthFrame, posed: Float[Tensor, "points 3"], distance: Float[Tensor, " points"], limit: float
) -> Float[Tensor, ""]:
    """Eq. 6. An observation further from the surface than the model says may belong to a surface out of sight, and
    counts half; a nearer one counts one and a half."""
    seen, slope, observed = (torch.as_tensor(v, device=posed.device) for v in frame.sample(posed.numpy(force=True)))
    seen = seen.to(posed) + (slope.to(posed) * (posed - posed.detach())).sum(-1)
    error = distance.clamp(-limit, limit) - seen.clamp(-limit, limit)
    weight = observed * (1 + 0.5 * distance.sign() * error.sign()).detach()
    return (weight * error.abs()).sum() / observed.sum().clamp_min(1)


def icp_loss(frame: DepthFrame, posed: Float[Tensor, "points 3"]) -> Float[Tensor, ""]:
    """The mean squared distance from each depth point to the nearest posed one."""
    nearest = torch.as_tensor(KDTree(posed.numpy(force=True)).query(frame.points)[1], device=posed.device)
    return (posed[nearest] - torch.as_tensor(frame.points, device=posed.device)).square().sum(-1).mean()


def _posed(model: NeuralParametricModel, shape: Tensor, points: Tensor, rows: Tensor) -> Float[Tensor, "rows points 3"]:
    code, turn, translation = rows.tensor_split([-9, -3], dim=-1)
    return Rigid(from_6d(turn), translation).apply(model.pose(model.bind(shape, points[None]), code))
