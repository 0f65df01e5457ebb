"""The floor, and the feet on it.

Each foot has a heel and a ball. One that is slow, and that bears the body at some moment, is planted, and a robust
term then holds it still: where observations show it sliding, it slides. A planted point near the floor is also held
on it, and a higher one is on a step. On a treadmill, still means moving with the belt. Toes bend because nothing may
pass through the floor.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.ndimage import find_objects, gaussian_filter1d, label, median_filter
from torch import Tensor

from lightning_fit.bodies.floor import bearing_vertices, sole_vertices
from lightning_fit.bodies.model import BodyModel
from lightning_fit.problem.config import ContactConfig
from lightning_fit.problem.sites import Sites, bone_sites, per_body
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import PointResiduals, Posed
from lightning_fit.solvers.robust import Cauchy, Huber, RobustLoss
from lightning_fit.solvers.smoothing import VELOCITY, Coupled
from lightning_fit.solvers.terms import Ridge

GROUND = "ground"
"""The extra that tilts the floor about two axes, in radians, and raises it, in metres."""

_FLOOR_SIGMA, _NEAR_SIGMA = 0.003, 0.03
_GIVE, _WRIST_RADIUS = 0.02, 0.015
"""Metres that flesh yields under weight, and from a wrist to the floor that it rests on."""
_LIFTED = 0.025
"""Metres above where it rests at which a point has left the ground."""
_SMOOTHING_SECONDS, _LEAST_SECONDS, _LEAST_RAISED_SECONDS = 0.025, 0.05, 0.25
_TRAVEL_SHARE = 0.12
_BELT_SECONDS, _BELT_SPEED = 3.0, 0.4

Feet = Float[np.ndarray, "frames 4 3"]
"""The points of `CONTACT_NAMES`."""


class Ground(NamedTuple):
    """A plane in the observations' world."""

    up: Float[Tensor, " 3"]
    origin: Float[Tensor, " 3"]
    """A point of it, near the person."""

    def axes(self) -> Float[Tensor, "2 3"]:
        """Two directions that lie in it."""
        first = torch.linalg.cross(self.up, torch.eye(3).to(self.up)[self.up.abs().argmin()])
        first = first / first.norm()
        return torch.stack([first, torch.linalg.cross(self.up, first)])

    def moved(self, change: Float[Tensor, " 3"]) -> "Ground":
        up = self.up + change[:2] @ self.axes()
        return Ground(up / up.norm(), self.origin + change[2] * self.up)

    def heights(self, points: Float[Tensor, "*batch 3"]) -> Float[Tensor, " *batch"]:
        return ((points - self.origin) * self.up).sum(-1)


class Support(NamedTuple):
    """Points that can rest on the floor, and how high each then is."""

    sites: Sites
    clearance: Float[Tensor, " points"]


@per_body
def feet(body: BodyModel) -> Support:
    """The points of `CONTACT_NAMES`, on the soles."""
    skin, joints, ids = body.data.template, body.joint_template.numpy(force=True), []
    for side in ("left", "right"):
        ankle, ball = (joints[body.joint_names.index(f"{side}_{name}")] for name in ("ankle", "foot"))
        for x, z in ((ankle[0], ankle[2] - 0.02), (ball[0], ball[2])):
            ids.append(int(np.square((skin - (x, skin[:, 1].min(), z)) * (1, 4, 1)).sum(axis=1).argmin()))
    return Support(Sites(body, body.select(ids)), body.joint_template.new_tensor(skin[ids, 1] - skin[:, 1].min()))


@per_body
def _skin(body: BodyModel) -> Support:
    ids = np.union1d(sole_vertices(body), bearing_vertices(body))
    firm = [body.joint_names[joint].endswith(("ankle", "foot")) for joint in body.data.part_labels[ids]]
    return Support(Sites(body, body.select(ids)), body.joint_template.new_tensor(np.where(firm, 0, -_GIVE)))


def foot_points(body: BodyModel, state: BodyState) -> Feet:
    runs = (state.take(slice(start, start + 2048)) for start in range(0, state.frames, 2048))
    return torch.cat([feet(body).sites.positions(run.pose(body)) for run in runs]).numpy(force=True)


@dataclass(frozen=True, eq=False)
class Floor:
    """Nothing passes through the ground."""

    ground: Ground

    def __call__(self, posed: Posed) -> Iterator[PointResiduals]:
        if weight := posed.config.contact.floor:
            wrists = bone_sites(posed.body, ("left_wrist", "right_wrist"))
            for support in (_skin(posed.body), Support(wrists, self.ground.up.new_full((2,), _WRIST_RADIUS))):
                yield _heights(posed, self.ground, support, _FLOOR_SIGMA, None, weight, Huber(3.0))


class Contacts(NamedTuple):
    planted: Bool[np.ndarray, "frames 4"]
    grounded: Bool[np.ndarray, "frames 4"]
    """Planted on the floor itself."""
    belt: Float[np.ndarray, "frames 3"]
    """How far a treadmill has run, in metres."""


@dataclass(frozen=True, eq=False)
class FootContact:
    """Planted heels and toes stay still. `slack` widens the standard deviations, for contacts that are not yet sure."""

    contacts: Contacts
    ground: Ground
    slack: float = 1.0

    def __call__(self, posed: Posed) -> Iterator[PointResiduals | Coupled]:
        config, support, rows = posed.config.contact, feet(posed.body), posed.frames.numpy()
        points = posed.points(support.sites)
        planted, grounded, belt = (torch.from_numpy(values[rows]).to(points) for values in self.contacts)
        if config.floor and GROUND not in posed.state.extras:
            loss = Huber(2.0) if self.slack > 1 else Cauchy(3.0)
            yield _heights(posed, self.ground, support, self.slack * _FLOOR_SIGMA, grounded, config.floor, loss)
        if config.weight and posed.stage.sequential:
            sigma = self.slack * config.slip / posed.fps
            weights = config.weight / sigma**2 * planted[1:] * planted[:-1] * posed.linked(2)
            still = points - belt[:, None]
            yield Coupled(still, lambda: posed.jacobian(support.sites), VELOCITY, weights, Cauchy(2 * sigma))


@dataclass(frozen=True, eq=False)
class NearFloor:
    """The lower foot is seldom far above the ground, unless it is above the hips too. That levels a floor."""

    ground: Ground

    def __call__(self, posed: Posed) -> Iterator[PointResiduals | Ridge]:
        if columns := posed.free.columns(GROUND):
            change = posed.state.extras[GROUND]
            yield Ridge(change, change.new_tensor([posed.config.contact.tilt] * 2 + [1.0]) ** -2, columns.start)
        support = feet(posed.body)
        heights = self.ground.heights(posed.points(support.sites))
        pelvis = self.ground.heights(posed.skeleton.joints[:, :1])
        lowest = ((heights == heights.amin(dim=1, keepdim=True)) & (heights < pelvis)).to(heights)
        yield _heights(posed, self.ground, support, _NEAR_SIGMA, lowest, 1.0, Cauchy(2.0))


def _heights(
    posed: Posed,
    ground: Ground,
    support: Support,
    sigma: float,
    held: Float[Tensor, "frames points"] | None,
    weight: float,
    loss: RobustLoss,
) -> PointResiduals:
    """Heights above the ground: of the points that are `held`, or else of those that are below it."""
    points = posed.points(support.sites)
    plane = ground.moved(posed.state.extras[GROUND][0]) if GROUND in posed.state.extras else ground
    heights = (plane.heights(points) - support.clearance) / sigma

    def by_ground() -> Float[Tensor, "frames points 1 3"]:
        tilts = (points - plane.origin) @ ground.axes().T
        return torch.nn.functional.pad(tilts, (0, 1), value=-1.0)[:, :, None] / sigma

    weights = weight * ((heights < 0).to(heights) if held is None else held)
    return PointResiduals(
        support.sites, heights[..., None], lambda: plane.up[None] / sigma, weights, loss, extras={GROUND: by_ground}
    )


def find_contacts(
    points: Feet,
    heights: Float[np.ndarray, "frames 4"],
    up: Float[np.ndarray, " 3"],
    fps: float,
    config: ContactConfig,
    *,
    search: float = 1.0,
    given: Bool[np.ndarray, "frames 4"] | None = None,
) -> Contacts:
    """Which heels and toes are planted.

    Args:
        points: Where they are, in metres.
        heights: Their heights above the floor.
        up: The floor's normal.
        fps: Frames a second.
        config: The thresholds.
        search: Multiplies the speed under which a point may be planted.
        given: Contacts that are known already, such as a network's.
    """
    smooth = gaussian_filter1d(points, _SMOOTHING_SECONDS * fps, axis=0, mode="nearest")
    velocity = np.gradient(smooth, axis=0) * fps if len(points) > 1 else np.zeros_like(points)
    belt = _belt_velocity(smooth, velocity, heights, up, fps)
    velocity = velocity - belt[:, None]
    # A runner's steps are brief, and smoothing blurs them.
    travel = np.linalg.norm(gaussian_filter1d(velocity.mean(axis=1), fps / 4, axis=0, mode="nearest"), axis=-1)
    slow = np.linalg.norm(velocity, axis=-1) < search * (config.speed + _TRAVEL_SHARE * travel[:, None])
    bearing = heights < heights.min(axis=1, keepdims=True) + _LIFTED
    planted, grounded = np.zeros((2, *heights.shape), bool)
    for point in range(heights.shape[1]):
        for (run,) in find_objects(label((slow if given is None else given)[:, point])[0]):
            own, seconds = heights[run, point], (run.stop - run.start) / fps
            resting = bearing[run, point]
            level = float(np.median(own[resting] if resting.any() else own))
            on_floor = level < config.reach
            if given is not None:
                planted[run, point] = True
            elif resting.any() and seconds >= (_LEAST_SECONDS if on_floor else _LEAST_RAISED_SECONDS):
                planted[run, point] = (resting & (own < level + config.reach)) | (own < level + _LIFTED)
            grounded[run, point] = planted[run, point] & on_floor
    return Contacts(planted, grounded, np.cumsum(belt, axis=0) / fps)


def _belt_velocity(
    points: Feet, velocity: Feet, heights: Float[np.ndarray, "frames 4"], up: Float[np.ndarray, " 3"], fps: float
) -> Float[np.ndarray, "frames 3"]:
    """A treadmill carries the lowest point steadily one way, while the feet as a whole go nowhere."""
    frames, width = np.arange(len(points)), min(round(_BELT_SECONDS * fps), len(points))
    if width < fps:
        return np.zeros((len(points), 3), np.float32)
    carried = velocity[frames, heights.argmin(axis=1)]
    carried -= np.outer(carried @ up, up)
    belt = np.stack([median_filter(axis, width, mode="reflect") for axis in carried.T], axis=1)
    first, middle = (frames - width // 2).clip(0, len(points) - width), points.mean(axis=1)
    travel = (middle[first + width - 1] - middle[first]) * fps / width
    speed = np.linalg.norm(belt, axis=1)
    running = (speed > _BELT_SPEED) & (np.linalg.norm(travel, axis=1) < 0.3 * speed)
    return gaussian_filter1d(belt * running[:, None], width / 12, axis=0, mode="nearest")
