"""Trackers that report a position and an orientation: a headset, hands, or pucks on the waist and the feet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.rotations import about_y, from_6d, heading, to_6d, to_rotvec
from lightning_fit.problem.observations.base import Array, Observation, SoughtPerson, missing_as_nan, rows_of
from lightning_fit.problem.sites import Sites, bone_sites
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import PointResiduals, Posed
from lightning_fit.solvers.terms import Residuals, Term

_LEVER = 0.3
"""Metres that a radian counts for, where a stage widens the standard deviations."""


@dataclass(frozen=True, eq=False)
class HeadsetPoses(Observation):
    """Poses of some joints, in a world with Y up.

    Args:
        positions: (frames, trackers, 3) in metres. NaN marks a tracker that was lost.
        orientations: (frames, trackers, 3, 3). At the identity a joint is as in the rest pose, which faces +Z.
        joints: The joint that carries each tracker.
        offsets: (trackers, 3): where each tracker is in its joint's frame. By default it is at the joint.
        sigma: The standard deviation of a position in metres: one, or one for each tracker.
        angle_sigma: That of an orientation, in radians.
    """

    positions: Array
    orientations: Array
    joints: Sequence[str] = ("head", "left_wrist", "right_wrist")
    offsets: Array | None = None
    sigma: Array = 0.002
    angle_sigma: Array = 0.02
    noise_limits: tuple[float, float] = field(default=(1.0, 1.0), kw_only=True)

    def __post_init__(self) -> None:
        shapes, count = (tuple(self.positions.shape), tuple(self.orientations.shape)), len(self.joints)
        wanted = (shapes[0][0], count, 3), (shapes[0][0], count, 3, 3)
        self.require(shapes == wanted, f"positions and orientations have the shapes {shapes}, not {wanted}")

    def __len__(self) -> int:
        return int(self.positions.shape[0])

    def read(self, frames: Frames) -> Float[Tensor, "frames trackers 9"]:
        """The position, then the orientation in its 6D form."""
        positions = rows_of(self.positions, frames)
        return missing_as_nan(torch.cat([positions, to_6d(rows_of(self.orientations, frames)).to(positions)], dim=-1))

    def sites(self, body: BodyModel) -> Sites:
        unknown = [name for name in self.joints if name not in body.joint_names]
        self.require(not unknown, f"the body has no joint {', '.join(unknown)}")
        sites = bone_sites(body, tuple(self.joints))
        return sites if self.offsets is None else sites.shifted(torch.as_tensor(self.offsets).to(body.joint_template))

    def residuals(self, posed: Posed) -> PointResiduals:
        sites, (seen, rates) = self.sites(posed.body), self.targets(posed)
        sigma = (self.noise * torch.as_tensor(self.sigma).to(seen)).clamp_min(posed.stage.least_sigma)[..., None]
        return PointResiduals(
            sites,
            (posed.points(sites) - seen[..., :3]).nan_to_num() / sigma,
            lambda: torch.eye(3).to(seen) / sigma[..., None],
            self.share(posed) * seen[..., 0].isfinite().to(seen),
            posed.loss,
            extras={self.key("clock"): lambda: -(rates()[..., :3] / sigma)[..., None]},
        )

    def __call__(self, posed: Posed) -> Iterator[PointResiduals | Term]:
        yield from super().__call__(posed)
        body, free, seen = posed.body, posed.free, self.targets(posed)[0]
        ids, tracked = [body.joint_names.index(name) for name in self.joints], seen[..., 0].isfinite()
        own = posed.skeleton.orientations
        goals = from_6d(seen[..., 3:].nan_to_num()).where(tracked[..., None, None], own[:, ids])
        sigma = self.noise * torch.as_tensor(self.angle_sigma).to(seen)
        sigma = sigma.clamp_min(posed.stage.least_sigma / _LEVER)[..., None]

        def jacobian() -> Float[Tensor, "frames trackers 3 columns"]:
            """A joint's turn spins all that is below it about its own axes."""
            above = body.tree.ancestors[ids][:, free.joints] / sigma
            return (own[:, None, free.joints] * above[..., None, None]).transpose(2, 3).flatten(3)

        errors, weights = to_rotvec(own[:, ids] @ goals.mT) / sigma, self.share(posed) * tracked.to(seen)
        yield Residuals(errors, jacobian, weights, posed.loss, free.columns("rotations").start)

    @classmethod
    def guesses(cls, group: Sequence[Self], subject: SoughtPerson) -> Iterator[BodyState]:
        """Upright, and facing the way that the first tracker does."""
        seen = group[0].sample(subject.frames, subject.fps).to(subject.state.translation)
        roots = about_y(heading(from_6d(seen[:, 0, 3:].nan_to_num())))
        yield subject.laid_on(group[0].sites(subject.body), seen[..., :3], roots)
