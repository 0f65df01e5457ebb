"""Unlabelled points on a person's surface, as a depth camera gives them. Each is matched anew in every iteration."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.bodies.jacobians import rest_jacobian
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.parts import body_template
from lightning_fit.geometry.mesh import vertex_normals
from lightning_fit.geometry.rotations import about_y, rotate
from lightning_fit.problem.observations.base import Array, Observation, Subject, missing_as_nan, rows_of
from lightning_fit.problem.priors import pose_mixture, typical_poses
from lightning_fit.problem.sites import Sites, per_body
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import PointResiduals, Posed

_BODY_POINTS = 600
_ALONG_SURFACE = 0.03
"""The standard deviation of a match along the surface, in metres: about the spacing of the body's points."""
_YAWS = 4


class Surface(NamedTuple):
    """Points spread evenly over the skin, with their normals in the rest pose."""

    sites: Sites
    normals: Float[Tensor, "points 3"]

    def posed_normals(self, posed: Posed) -> Float[Tensor, "frames points 3"]:
        return normalize(rotate(rest_jacobian(posed.skeleton, self.sites.patches[0].points), self.normals), dim=-1)


@per_body
def body_surface(body: BodyModel) -> Surface:
    """By farthest-point sampling."""
    template = body_template(body)
    allowed = np.flatnonzero(template.exposed)
    points, gaps, chosen = template.vertices[allowed].T.copy(), np.full(len(allowed), np.inf), []
    for _ in range(min(_BODY_POINTS, len(allowed))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, ((points - points[:, chosen[-1], None]) ** 2).sum(axis=0))
    normals = vertex_normals(template.vertices, template.faces)[allowed[chosen]]
    return Surface(Sites(body, body.select(allowed[chosen])), body.joint_template.new_tensor(normals))


@dataclass(frozen=True, eq=False)
class DepthPoints(Observation):
    """A person's points from one depth camera, with the background taken out.

    Args:
        points: (frames, points, 3) in metres, in the fit's world. A few hundred are enough. NaN pads a frame.
        viewpoint: The camera's position. Only the side of the body that faces it is matched.
        sigma: The standard deviation across the surface in metres, clothing included.
        up: The world's vertical, for a fit that has no other observation to start from.
    """

    points: Array
    viewpoint: Array = (0.0, 0.0, 0.0)
    sigma: float = 0.015
    up: Array = (0.0, 1.0, 0.0)
    noise_limits: tuple[float, float] = field(default=(1.0, 1.0), kw_only=True)

    enough: ClassVar[int] = 50
    labelled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        shape = tuple(self.points.shape)
        self.require(len(shape) == 3 and shape[2] == 3, f"the points have the shape {shape}, not (frames, points, 3)")

    def __len__(self) -> int:
        return int(self.points.shape[0])

    def read(self, frames: Frames) -> Float[Tensor, "frames points 3"]:
        return missing_as_nan(rows_of(self.points, frames))

    def _interpolate(self, times: Float[Tensor, " frames"]) -> Float[Tensor, "frames points 3"]:
        """The points of two frames do not correspond, so the nearer frame is taken."""
        return self.read(times.round().long().clamp(0, len(self) - 1))

    def sites(self, body: BodyModel) -> Sites:
        return body_surface(body).sites

    def residuals(self, posed: Posed) -> PointResiduals:
        surface = body_surface(posed.body)
        points, normals = posed.points(surface.sites), surface.posed_normals(posed)
        seen = self.sample(posed.frames, posed.fps).to(points)
        present, middle = seen[..., 0].isfinite(), points.mean(1, keepdim=True)
        facing = (normalize(torch.as_tensor(self.viewpoint).to(points) - points, dim=-1) * normals).sum(-1) > -0.2
        runs = zip((seen - middle).nan_to_num().split(32), (points - middle).split(32), facing.split(32), strict=True)
        nearest = torch.cat([(torch.cdist(cloud, own) + ~front[:, None]).argmin(dim=-1) for cloud, own, front in runs])
        matched, planes = (values.take_along_dim(nearest[..., None], dim=1) for values in (points, normals))
        across = max(self.noise * self.sigma, posed.stage.least_sigma)
        along = math.hypot(across, _ALONG_SURFACE)
        metric = torch.eye(3).to(points) / along + (1 / across - 1 / along) * planes[..., None] * planes[..., None, :]
        values = rotate(metric, (matched - seen).nan_to_num())
        weights = self.share(posed) * present.to(points)
        return PointResiduals(surface.sites, values, lambda: metric, weights, posed.loss, nearest)

    @classmethod
    def guesses(cls, group: Sequence[Self], subject: Subject) -> Iterator[BodyState]:
        """The commonest pose, upright in the middle of the points and turned to each side."""
        body, blur, like = subject.body, subject.config.prior.pose_blur, subject.state.translation
        middle = group[0].sample(subject.frames, subject.fps).to(like).nanmean(dim=1).nan_to_num()
        rotations = typical_poses(body, blur)[pose_mixture(body, blur).weights.argmax()].repeat(len(middle), 1, 1, 1)
        up = normalize(torch.as_tensor(group[0].up).to(like), dim=0)
        upright = roma.special_procrustes(torch.outer(up, like.new_tensor([0, 1, 0])) + 1e-3 * torch.eye(3).to(like))
        for turn in about_y(torch.arange(_YAWS).to(like) * 2 * math.pi / _YAWS):
            rotations[:, 0] = upright @ turn
            state = subject.posed_as(rotations)
            centre = group[0].sites(body).positions(state.pose(body)).mean(dim=1)
            yield state.updated(translation=state.translation + middle - centre)
