"""Named points in one camera's pictures, and how any number of cameras start a fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.priors import PRIOR_JOINTS
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.procrustes import best_rotation, nearest_rotation
from lightning_fit.geometry.rotations import about_y, from_rotvec, rotate, skew
from lightning_fit.geometry.triangulation import nearest_to_rays, triangulate
from lightning_fit.problem.observations.base import Array, Observation, SoughtPerson, missing_as_nan, rows_of
from lightning_fit.problem.priors import pose_mixture
from lightning_fit.problem.sites import Sites, coarse_places, named_sites
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import PointResiduals, Posed
from lightning_fit.solvers.terms import Ridge, Term

_PRIOR_SIGMAS = {"pose": (0.03, 0.03, 0.03, 0.05, 0.05, 0.05), "focal": (0.5,)}
"""In each frame: radians and then metres, and the logarithm of a focal length's factor."""
_YAWS = 12
_RIGID_PARTS = ("pelvis", "hip", "knee", "ankle", "spine3", "head", "shoulder", "elbow", "wrist")
_DENSE_ENOUGH = 300


@dataclass(frozen=True, eq=False)
class Keypoints2D(Observation):
    """What a detector found in one camera. Give one of these for each camera.

    Args:
        pixels: (frames, points, 2). NaN marks a point that was not seen.
        names: Of the body's keypoints or dense landmarks, such as `LAYOUTS["coco17"]`.
        camera: In the fit's world: one camera, or one for each frame.
        sigma: The standard deviation in pixels: one number, or (frames, points) with infinity for an unseen point.
        confidence: (frames, points), which divides `sigma`. Zero marks an unseen point.
        refine: What to solve for in the camera, starting from the given one: its `pose`, its `focal` length, or both.
    """

    pixels: Array
    names: Sequence[str]
    camera: Camera
    sigma: Array = 3.0
    confidence: Array | None = None
    refine: Sequence[Literal["pose", "focal"]] = ()

    enough: ClassVar[int] = 6

    def __post_init__(self) -> None:
        shape, count, batch = tuple(self.pixels.shape), len(self.names), tuple(self.camera.fisheye.shape)
        self.require(shape[1:] == (count, 2), f"the pixels have the shape {shape}, not (frames, {count}, 2)")
        self.require(batch in ((), shape[:1]), f"give one camera, or one for each of its {shape[0]} frames")
        self.require(set(self.refine) <= set(_PRIOR_SIGMAS), "only a camera's pose and focal can be refined")
        for name, values in (("sigma", self.sigma), ("confidence", self.confidence)):
            found = tuple(getattr(values, "shape", ()))
            self.require(found in ((), shape[:2]), f"{name} has the shape {found}, not {shape[:2]}")

    def __len__(self) -> int:
        return int(self.pixels.shape[0])

    def read(self, frames: Frames) -> Float[Tensor, "frames points 3"]:
        """Pixels, then the standard deviation."""
        pixels = rows_of(self.pixels, frames)
        sigma = rows_of(self.sigma, frames) if getattr(self.sigma, "shape", ()) else torch.tensor(float(self.sigma))
        sigma = sigma.to(pixels).expand(pixels.shape[:-1])
        if self.confidence is not None:
            sigma = sigma / rows_of(self.confidence, frames).to(pixels).clamp_min(0)
        return missing_as_nan(torch.cat([pixels, sigma[..., None]], dim=-1))

    def sites(self, body: BodyModel) -> Sites:
        return named_sites(body, tuple(self.names))

    def cameras(self, frames: Frames, fps: float, device: torch.device) -> Camera:
        """The one camera, or that of each of these frames of the fit."""
        if not self.camera.fisheye.ndim:
            return self.camera.to(device)
        own = self._own_times(frames, fps, 0.0).round().long().clamp(0, len(self) - 1)
        return self.camera[own.to(self.camera.focal.device)].to(device)

    def unknowns(self) -> dict[str, int]:
        return {self.key(name): len(_PRIOR_SIGMAS[name]) for name in self.refine}

    def calibrated(self, extras: Mapping[str, Float[Tensor, " size"]]) -> Self:
        return replace(super().calibrated(extras), camera=self._corrected(self.camera, extras))

    def residuals(self, posed: Posed) -> PointResiduals:
        names, (seen, rates) = tuple(self.names), self.targets(posed)
        kept = coarse_places(names) if posed.stage.coarse else None
        places = slice(None) if kept is None or len(kept) == len(names) else kept
        sites = named_sites(posed.body, names if kept is None else tuple(names[place] for place in kept))
        points, seen = posed.points(sites), seen[:, places]
        camera = self.cameras(posed.frames, posed.fps, points.device)
        camera = self._corrected(camera, {key: values[0] for key, values in posed.state.extras.items()})
        sigma = self.noise * seen[..., 2:].nan_to_num(1.0)
        if posed.stage.least_sigma:
            distance = (posed.skeleton.joints[:, 0] - camera.position).norm(dim=-1).clamp_min(0.5)
            sigma = sigma.maximum((posed.stage.least_sigma * camera.focal.mean(-1) / distance)[:, None, None])
        pixels = camera.project(points)

        def slopes() -> Float[Tensor, "frames points 2 3"]:
            return camera.jacobian(points) / sigma[..., None]

        def by_pose() -> Float[Tensor, "frames points 2 6"]:
            return torch.cat([-slopes() @ skew(points - camera.position[..., None, :]), slopes()], dim=-1)

        extras = {
            self.key("pose"): by_pose,
            self.key("focal"): lambda: ((pixels - camera.centre[..., None, :]) / sigma)[..., None],
            self.key("clock"): lambda: -(rates()[:, places, :2] / sigma)[..., None],
        }
        weights = self.share(posed) * seen[..., 0].isfinite().to(points)
        values = (pixels - seen[..., :2]).nan_to_num() / sigma
        return PointResiduals(sites, values, slopes, weights, posed.loss, extras=extras)

    def __call__(self, posed: Posed) -> Iterator[PointResiduals | Term]:
        yield from super().__call__(posed)
        for name, sigmas in _PRIOR_SIGMAS.items():
            if columns := posed.free.columns(self.key(name)):
                values = posed.state.extras[self.key(name)]
                yield Ridge(values, values.new_tensor(sigmas) ** -2, columns.start)

    def _corrected(self, camera: Camera, extras: Mapping[str, Float[Tensor, " size"]]) -> Camera:
        """The camera that sees the world as if it were turned about the camera's centre, and then shifted."""
        if (zoom := extras.get(self.key("focal"))) is not None:
            camera = replace(camera, focal=camera.focal * zoom.exp().to(camera.focal))
        if (correction := extras.get(self.key("pose"))) is not None:
            turn, shift = correction.to(camera.focal).chunk(2)
            rotation = camera.rotation @ from_rotvec(turn)
            translation = rotate(camera.rotation, shift) - rotate(rotation, camera.position)
            camera = replace(camera, rotation=rotation, translation=translation)
        return camera

    @classmethod
    def guesses(cls, group: Sequence[Self], subject: SoughtPerson) -> Iterator[BodyState]:
        """A guess is only a set of rotations. Its place in the world then follows from the rays in closed form."""
        views = _Views.of(group, subject)
        few = views.coarse()
        for rotations in (_typical_pose(few, subject), _part_by_part(views, subject)):
            if rotations is not None:
                yield _onto_rays(few, subject.body, subject.posed_as(rotations))

    @classmethod
    def place(cls, group: Sequence[Self], subject: SoughtPerson, state: BodyState) -> BodyState:
        """A state of the subject's frames, moved to where its points lie nearest to these cameras' rays."""
        return _onto_rays(_Views.of(group, subject).coarse(), subject.body, state)


class _Views(NamedTuple):
    """The cameras that see the same points as the first."""

    names: tuple[str, ...]
    cameras: Camera
    """Frames by views."""
    pixels: Float[Tensor, "frames views points 2"]
    precision: Float[Tensor, "frames views points"]
    """The reciprocal of the standard deviation, or zero."""

    @staticmethod
    def of(group: Sequence[Keypoints2D], subject: SoughtPerson) -> "_Views":
        like, names = subject.state.translation, tuple(group[0].names)
        group = [view for view in group if tuple(view.names) == names]
        seen = torch.stack([view.sample(subject.frames, subject.fps).to(like) for view in group], dim=1)
        cameras = [view.cameras(subject.frames, subject.fps, like.device) for view in group]
        each = [one if one.fisheye.ndim else one.map(lambda x: x.expand(len(seen), *x.shape)) for one in cameras]
        stacked = Camera.stack(each).map(lambda values: values.transpose(0, 1))
        return _Views(names, stacked, seen[..., :2].nan_to_num(), seen[..., 2].reciprocal().nan_to_num())

    def coarse(self) -> "_Views":
        places = coarse_places(self.names)
        names = tuple(self.names[place] for place in places)
        return _Views(names, self.cameras, self.pixels[:, :, places], self.precision[:, :, places])

    def shifts(
        self, points: Float[Tensor, "frames guesses points 3"]
    ) -> tuple[Float[Tensor, "frames guesses 3"], Float[Tensor, "frames guesses"]]:
        """What brings each guess nearest to the rays, and the angle by which it then misses them."""
        rays, weights = self.cameras.rays(self.pixels)[:, None], self.precision[:, None]
        origins = self.cameras.position[..., None, :, None, :] - points[:, :, None]
        shift, _ = nearest_to_rays(origins.flatten(2, 3), rays.flatten(2, 3), weights.flatten(2), -1)
        misses = (normalize(shift[:, :, None, None] - origins, dim=-1) - rays).norm(dim=-1)
        return shift, (weights * misses).sum((2, 3))


def _onto_rays(views: _Views, body: BodyModel, state: BodyState) -> BodyState:
    points = named_sites(body, views.names).positions(state.pose(body))
    return state.updated(translation=state.translation + views.shifts(points[:, None])[0][:, 0])


def _typical_pose(views: _Views, subject: SoughtPerson) -> Float[Tensor, "frames joints 3 3"]:
    """The best of the prior's centres, laid on the triangulated points, or else upright in a camera and turned."""
    centres, shapes, weights = subject.typical(named_sites(subject.body, views.names))
    found, valid = triangulate(views.cameras, views.pixels, views.precision.square(), rounds=3)
    sources, goals = torch.broadcast_tensors(shapes, found[:, None])
    weights = ((valid[:, None] + 1e-6) * weights).expand(goals.shape[:-1])
    roots, seen = best_rotation(sources, goals, weights)[:, None], views.precision > 0
    if (valid.sum(-1) < 0.3 * seen.any(1).sum(-1)).any():
        clearest = seen.sum(-1).argmax(-1)[:, None, None, None]
        camera_from_world = views.cameras.rotation.take_along_dim(clearest, dim=1)
        yaws = about_y(torch.arange(_YAWS).to(found) * 2 * math.pi / _YAWS)
        upright = camera_from_world.mT * found.new_tensor(OPENCV_FLIP) @ yaws
        roots = torch.cat([roots, upright[:, :, None].expand(-1, -1, centres.frames, 3, 3)], dim=1)
    best = torch.cat([views.shifts(shapes @ turned.mT)[1] for turned in roots.unbind(1)], dim=1).argmin(dim=1)
    root = roots.flatten(1, 2).take_along_dim(best[:, None, None, None], dim=1)
    return torch.cat([root, centres.rotations[best % centres.frames, PRIOR_JOINTS]], dim=1)


def _part_by_part(views: _Views, subject: SoughtPerson) -> Float[Tensor, "frames joints 3 3"] | None:
    """Dense landmarks show each bone's orientation outright, even in one view.

    A view maps a rigid part's rest positions to ray directions almost linearly, and that map is the part's rotation
    with the direction of view projected out. The rotation nearest to the sum of those maps is the answer.
    """
    body = subject.body
    dense = [patch for patch in named_sites(body, views.names).patches if patch.points.regressor is None]
    if sum(len(patch.points) for patch in dense) < _DENSE_ENOUGH:
        return None
    places = torch.cat([patch.places for patch in dense])
    rest, skinning = (torch.cat([getattr(patch.points, name) for patch in dense]) for name in ("template", "weights"))
    rays, precision = views.cameras.rays(views.pixels[:, :, places]), views.precision[:, :, places]
    usual = from_rotvec(torch.nn.functional.pad(pose_mixture(body, subject.config.prior.pose_blur).mean, (0, 0, 1, 0)))
    orientations, rotations = list[Tensor](), list[Tensor]()
    for joint, name in enumerate(body.joint_names[: PRIOR_JOINTS.stop]):
        parent = orientations[body.parents[joint]] if joint else torch.eye(3).to(rest).expand(len(rays), 3, 3)
        orientation = parent @ usual[joint]
        if name.split("_")[-1] in _RIGID_PARTS:
            members = (skinning[:, joint] > 0.3).nonzero()[:, 0]
            weights = (precision[..., members] * skinning[members, joint] ** 2)[..., None]
            weights = weights / weights.sum(2, keepdim=True).clamp_min(1e-12)
            centred = rest[members] - (weights * rest[members]).sum(2, keepdim=True)
            spread = (weights * centred).mT @ centred + 0.005**2 * torch.eye(3).to(rest)
            maps = torch.linalg.solve(spread, (weights * centred).mT @ rays[:, :, members]).mT.sum(1)
            maps = maps / torch.linalg.matrix_norm(maps, keepdim=True).clamp(min=1e-3)
            orientation = nearest_rotation(maps + 0.02 * orientation)
        orientations.append(orientation)
        rotations.append(parent.mT @ orientation)
    return torch.stack(rotations, dim=1)
