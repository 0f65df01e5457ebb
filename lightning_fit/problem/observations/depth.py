"""Unlabelled points on a person's surface, as a depth camera gives them. Each is matched anew in every iteration."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.bodies.jacobians import rest_jacobian
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.parts import body_template
from lightning_fit.geometry.mesh import vertex_normals
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.rotations import about_y, rotate
from lightning_fit.problem.observations.base import Array, Observation, SoughtPerson, missing_as_nan, rows_of
from lightning_fit.problem.placement import Placement
from lightning_fit.problem.priors import pose_mixture, typical_poses
from lightning_fit.problem.sites import Sites, per_body
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import PointResiduals, Posed

_BODY_POINTS = 600
_ALONG_SURFACE, _SLIDING_REACH = 0.02, 0.15
"""A gap along the surface has this share of the weight of one across it. By this many metres, it has half."""
_NORMAL_LENGTH = 0.06
"""The metres that a unit of difference between normals counts for in matching."""
_BEHIND = 0.07
"""Metres from the points that a camera sees to the middle of the body."""
_YAWS = 4


class SkinSamples(NamedTuple):
    """Points spread evenly over the skin, with their normals in the rest pose."""

    sites: Sites
    normals: Float[Tensor, "points 3"]

    def posed_normals(self, posed: Posed) -> Float[Tensor, "frames points 3"]:
        return normalize(rotate(rest_jacobian(posed.skeleton, self.sites.patches[0].points), self.normals), dim=-1)


@per_body
def body_surface(body: BodyModel) -> SkinSamples:
    """By farthest-point sampling."""
    template = body_template(body)
    allowed = np.flatnonzero(template.exposed)
    points, gaps, chosen = template.vertices[allowed].T.copy(), np.full(len(allowed), np.inf), []
    for _ in range(min(_BODY_POINTS, len(allowed))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, ((points - points[:, chosen[-1], None]) ** 2).sum(axis=0))
    normals = vertex_normals(template.vertices, template.faces)[allowed[chosen]]
    return SkinSamples(Sites(body, body.select(allowed[chosen])), body.joint_template.new_tensor(normals))


@dataclass(frozen=True, eq=False)
class DepthPoints(Observation):
    """A person's points from one depth camera, with the background taken out.

    Args:
        points: (frames, points, 3) in metres, in the fit's world. A few hundred are enough. NaN pads a frame.
        viewpoint: The camera's position. Only the side of the body that faces it is matched.
        sigma: The standard deviation across the surface in metres, clothing included.
        up: The world's vertical, for a fit that has no other observation to start from.
        normals: (frames, points, 3), facing the camera. They keep a point from matching the wrong side of a limb.
    """

    points: Array
    viewpoint: Array = (0.0, 0.0, 0.0)
    sigma: float = 0.015
    up: Array = (0.0, 1.0, 0.0)
    normals: Array | None = None
    noise_limits: tuple[float, float] = field(default=(1.0, 1.0), kw_only=True)

    enough: ClassVar[int] = 50
    labelled: ClassVar[bool] = False

    def __post_init__(self) -> None:
        shape = tuple(self.points.shape)
        self.require(len(shape) == 3 and shape[2] == 3, f"the points have the shape {shape}, not (frames, points, 3)")

        self.require(self.normals is None or tuple(self.normals.shape) == shape, "there is not a normal for each point")

    @classmethod
    def of_frames(cls, frames: Sequence[DepthFrame], count: int, sigma: float) -> Self:
        """`count` points of each frame, which are in metres and from one still camera."""
        both = np.full((len(frames), count, 6), np.nan, np.float32)
        for row, frame in zip(both, frames, strict=True):
            if len(frame.points):
                row[:] = np.c_[frame.points, frame.normals][np.linspace(0, len(frame.points) - 1, count).astype(int)]
        return cls(both[..., :3], frames[0].camera, sigma, normals=both[..., 3:])

    def __len__(self) -> int:
        return int(self.points.shape[0])

    def read(self, frames: Frames) -> Float[Tensor, "frames points channels"]:
        """Positions, and then any normals."""
        parts = (rows_of(values, frames) for values in (self.points, self.normals) if values is not None)
        return missing_as_nan(torch.cat(list(parts), dim=-1))

    def _interpolate(self, times: Float[Tensor, " frames"]) -> Float[Tensor, "frames points channels"]:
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
        seen, their_normals = (seen[..., :3] - middle).nan_to_num(), seen[..., 3:].nan_to_num()
        theirs = torch.cat([seen, _NORMAL_LENGTH * their_normals], dim=-1)
        ours = torch.cat([points - middle, _NORMAL_LENGTH * normals], dim=-1)[..., : theirs.shape[-1]]
        runs = zip(theirs.split(32), ours.split(32), facing.split(32), strict=True)
        nearest = torch.cat([(torch.cdist(cloud, own) + ~front[:, None]).min(dim=-1)[1] for cloud, own, front in runs])
        matched, planes = (values.take_along_dim(nearest[..., None], dim=1) for values in (points - middle, normals))
        if self.normals is not None:
            # With the mean of both normals, a gap along a curved surface is free, however sparse the body's points.
            planes = normalize(planes + their_normals, dim=-1)
        gaps, sigma = matched - seen, max(self.noise * self.sigma, posed.stage.least_sigma)
        along = (_ALONG_SURFACE + (gaps.norm(dim=-1) / _SLIDING_REACH).clamp(max=1) ** 4 / 2).sqrt()[..., None, None]
        metric = (along * torch.eye(3).to(points) + (1 - along) * planes[..., None] * planes[..., None, :]) / sigma
        weights = self.share(posed) * present.to(points)
        return PointResiduals(surface.sites, rotate(metric, gaps), lambda: metric, weights, posed.loss, nearest)

    def centred(self, body: BodyModel, state: BodyState, frames: Frames, fps: float) -> BodyState:
        """The same poses, each moved to just behind its frame's points."""
        middle = self.sample(frames, fps)[..., :3].to(state.translation).nanmean(dim=1).nan_to_num()
        middle = middle + _BEHIND * normalize(middle - torch.as_tensor(self.viewpoint).to(middle), dim=-1)
        centre = self.sites(body).positions(state.pose(body)).mean(dim=1)
        return state.updated(translation=state.translation + middle - centre)

    @classmethod
    def guesses(cls, group: Sequence[Self], subject: SoughtPerson) -> Iterator[BodyState]:
        """The commonest pose, upright in the middle of the points and turned to each side."""
        body, blur, like = subject.body, subject.config.prior.pose_blur, subject.state.translation
        rotations = typical_poses(body, blur)[pose_mixture(body, blur).weights.argmax()].repeat(
            len(subject.frames), 1, 1, 1
        )
        upright = like.new_tensor(Placement.upright(group[0].up).rotation.T)
        for turn in about_y(torch.arange(_YAWS).to(like) * 2 * math.pi / _YAWS):
            rotations[:, 0] = upright @ turn
            yield group[0].centred(body, subject.posed_as(rotations), subject.frames, subject.fps)


@dataclass(frozen=True, eq=False)
class FreeSpace:
    """The body stays out of space that a depth camera saw to be empty. Distances are found on the CPU.

    Args:
        frames: One for each frame of the fit, in metres.
        sigma: The standard deviation of a distance, in metres.
        weight: How many observed points the whole skin counts for.
    """

    frames: Sequence[DepthFrame]
    sigma: float
    weight: float

    def __call__(self, posed: Posed) -> Iterator[PointResiduals]:
        sites, sigma = body_surface(posed.body).sites, max(self.sigma, posed.stage.least_sigma)
        points = posed.points(sites)
        distance, gradient = np.zeros((*points.shape[:2], 1), np.float32), np.zeros(points.shape, np.float32)
        for row, (number, skin) in enumerate(zip(posed.frames.tolist(), points.numpy(force=True), strict=True)):
            free = self.frames[number].is_free(skin)
            distance[row, free, 0], gradient[row, free], _ = self.frames[number].sample(skin[free], 0.0)
        values, slopes = points.new_tensor(distance / sigma), points.new_tensor(gradient[:, :, None] / sigma)
        yield PointResiduals(sites, values, lambda: slopes, self.weight / len(sites), posed.loss)
