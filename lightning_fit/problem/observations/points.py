"""Points whose places in the world were measured: joints, keypoints, vertices and markers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.jacobians import rest_jacobian
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.problem.observations.base import Array, Observation, SoughtPerson, missing_as_nan, rows_of
from lightning_fit.problem.priors import block_diagonal
from lightning_fit.problem.sites import Sites, named_sites
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import PointResiduals, Posed
from lightning_fit.solvers.terms import Residuals, Term

if TYPE_CHECKING:
    from lightning_fit.bodies.markers import Markers


@dataclass(frozen=True, eq=False)
class Points3D(Observation):
    """Points in the world.

    Args:
        positions: (frames, points, 3) in metres. NaN marks a point that was not seen.
        points: The names of keypoints or joints, vertex numbers, or a `PointSet` of the body.
        sigma: The standard deviation along each axis in metres: one, or one for each point.
    """

    positions: Array
    points: Sequence[str] | Sequence[int] | PointSet
    sigma: Array = 0.01
    _sites: dict[BodyModel, Sites] = field(default_factory=dict, init=False, repr=False)

    enough: ClassVar[int] = 4

    def __post_init__(self) -> None:
        shape, count = tuple(self.positions.shape), len(self.points)
        self.require(shape[1:] == (count, 3), f"the positions have the shape {shape}, not (frames, {count}, 3)")

    def __len__(self) -> int:
        return int(self.positions.shape[0])

    def read(self, frames: Frames) -> Float[Tensor, "frames points 3"]:
        return missing_as_nan(rows_of(self.positions, frames))

    def sites(self, body: BodyModel) -> Sites:
        if body not in self._sites:
            if isinstance(self.points, PointSet):
                self._sites[body] = Sites(body, self.points)
            elif isinstance(self.points[0], str):
                self._sites[body] = named_sites(body, tuple(map(str, self.points)))
            else:
                self._sites[body] = Sites(body, body.select(list(map(int, self.points))))
        return self._sites[body]

    def residuals(self, posed: Posed) -> PointResiduals:
        return self._residuals(posed, self.sites(posed.body))

    def _residuals(self, posed: Posed, sites: Sites) -> PointResiduals:
        targets, rates = self.targets(posed)
        sigma = (self.noise * torch.as_tensor(self.sigma).to(targets)).clamp_min(posed.stage.least_sigma)[..., None]
        return PointResiduals(
            sites,
            (posed.points(sites) - targets).nan_to_num() / sigma,
            lambda: torch.eye(3).to(targets) / sigma[..., None],
            self.share(posed) * targets[..., 0].isfinite().to(targets),
            posed.loss,
            extras={self.key("clock"): lambda: -(rates() / sigma)[..., None]},
        )

    @classmethod
    def guesses(cls, group: Sequence[Self], subject: SoughtPerson) -> Iterator[BodyState]:
        for each in group:
            targets = each.sample(subject.frames, subject.fps).to(subject.state.translation)
            yield subject.laid_on(each.sites(subject.body), targets)


@dataclass(frozen=True, eq=False, kw_only=True)
class SkinMarkers(Points3D):
    """Markers on the skin, whose places on it are solved for. `points` is where they start, often `markers.points`.

    Args:
        markers: Where each one belongs, and how far it may be from there.
        prior: The weight of that, in each frame of the calibration.
    """

    markers: "Markers"
    prior: float = 0.3

    def unknowns(self) -> dict[str, int]:
        return {self.key("offsets"): 3 * len(self.points)}

    def calibrated(self, extras: Mapping[str, Float[Tensor, " size"]]) -> Self:
        if (moves := extras.get(self.key("offsets"))) is None:
            return super().calibrated(extras)
        return replace(super().calibrated(extras), points=self.markers.shifted(self.offsets + moves.view(-1, 3)))

    @property
    def offsets(self) -> Float[Tensor, "markers 3"]:
        """From `markers.points`, in the rest pose."""
        assert isinstance(self.points, PointSet)
        return self.points.template - self.markers.points.template

    def residuals(self, posed: Posed) -> PointResiduals:
        key = self.key("offsets")
        if key not in posed.state.extras:
            return super().residuals(posed)
        sites = self.sites(posed.body).shifted(posed.state.extras[key][0].view(-1, 3))
        found = self._residuals(posed, sites)

        def by_offset() -> Float[Tensor, "frames markers 3 columns"]:
            return block_diagonal(found.slopes() @ rest_jacobian(posed.skeleton, sites.patches[0].points))

        return replace(found, extras={**found.extras, key: by_offset})

    def __call__(self, posed: Posed) -> Iterator[PointResiduals | Term]:
        yield from super().__call__(posed)
        if columns := posed.free.columns(self.key("offsets")):
            offsets = self.offsets + posed.state.extras[self.key("offsets")].unflatten(1, (-1, 3))
            strain, rates = self.markers.strain(offsets)
            by_offset = block_diagonal(rates[None]).expand(len(strain), -1, -1, -1)
            yield Residuals(strain, lambda: by_offset, self.prior, start=columns.start)
