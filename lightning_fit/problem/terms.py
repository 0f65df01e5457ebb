"""How a term of the energy is written.

A term is a function from a `Posed` body to some residuals, in standard deviations::

    def hand_on_rail(posed):
        yield posed.residuals(["left_wrist"], lambda wrist: (wrist[..., 1:] - rail) / 0.01)

Most residuals depend on points of the body. Those on the same `Sites` are summed into a 3 x 3 matrix for each point
before they meet the body's Jacobian, so one more camera or term costs almost nothing.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.sites import Jacobian, Patch, Sites, named_sites
from lightning_fit.problem.state import BodyState, Frames, Freedoms
from lightning_fit.solvers.linear import matvec
from lightning_fit.solvers.robust import Cauchy, Huber, RobustLoss
from lightning_fit.solvers.smoothing import Coupled
from lightning_fit.solvers.terms import Assembled, Block, Term


@dataclass(frozen=True, eq=False)
class FitStage:
    """What one solve moves, and how far it trusts the observations."""

    free: Freedoms
    coarse: bool = False
    """Read a few of many landmarks, and let the body intersect."""
    convex: bool = False
    """Let distant observations pull too, as a start that is far off needs."""
    least_sigma: float = 0.0
    """Metres. No observation is trusted more than this."""
    sequential: bool = False
    """The rows are frames in order, and terms may tie them together."""


@dataclass(frozen=True, eq=False)
class PointResiduals:
    """The energy ``sum(weights * loss(|values|^2))``, where each row depends on one point of the body."""

    sites: Sites
    values: Float[Tensor, "frames rows size"]
    slopes: Callable[[], Float[Tensor, "#frames #rows size 3"]]
    """The derivative of each row in its point's position."""
    weights: Float[Tensor, "#frames #rows"] | float = 1.0
    """Zero marks a missing observation, whose value must still be finite."""
    loss: RobustLoss | None = None
    places: Int[Tensor, "frames rows"] | None = None
    """Each row's point. Unset, the rows are the points."""
    extras: Mapping[str, Callable[[], Float[Tensor, "frames rows size columns"]]] = field(default_factory=dict)
    """Derivatives in extras of the state. Those that the stage holds are never asked for."""

    def energy(self) -> Float[Tensor, " frames"]:
        squared = self.values.square().sum(-1)
        return (self.weights * (squared if self.loss is None else self.loss(squared))).sum(-1)


BodyTerm = Callable[["Posed"], Iterable[PointResiduals | Term | Coupled]]


class Posed:
    """A body in some frames of a recording, as every term sees it in one iteration."""

    def __init__(
        self,
        body: BodyModel,
        state: BodyState,
        frames: Frames,
        stage: FitStage,
        config: FitConfig,
        fps: float,
        observed: Bool[Tensor, " frames"],
    ) -> None:
        self.body, self.state, self.stage, self.config, self.fps = body, state, stage, config, fps
        self.frames = frames
        """Which frames of the recording the rows are, on the CPU."""
        self.observed = observed
        """Whether each frame has enough observations to have a say in its own pose."""
        self.free, self.skeleton = stage.free, state.pose(body)
        self._positions: dict[Sites, Tensor] = {}

    @property
    def loss(self) -> RobustLoss:
        """For observations, in standard deviations."""
        return Huber(2.0) if self.stage.convex else Cauchy(self.config.outlier)

    def points(self, sites: Sites) -> Float[Tensor, "frames points 3"]:
        if sites not in self._positions:
            self._positions[sites] = sites.positions(self.skeleton)
        return self._positions[sites]

    def jacobian(self, sites: Sites) -> tuple[Int[Tensor, " columns"], Jacobian]:
        """The only columns that move some sites of one patch, and the derivatives in them."""
        (patch,) = sites.patches
        jacobian = torch.cat([part for _, part in patch.jacobians(self.skeleton, self.free)])
        return self.indices(patch.columns(self.free)), jacobian

    def indices(self, columns: Iterable[int]) -> Int[Tensor, " columns"]:
        return torch.tensor(list(columns), dtype=torch.long, device=self.state.translation.device)

    def linked(self, span: int) -> Float[Tensor, "spans 1"]:
        """1 for each run of `span` rows that are consecutive frames, and 0 across a break."""
        spans = max(len(self.frames) - span + 1, 0)
        return (self.frames[span - 1 :] - self.frames[:spans] == span - 1).to(self.state.translation)[:, None]

    def residuals(
        self,
        names: Sequence[str] | Sites,
        function: Callable[[Float[Tensor, "frames points 3"]], Float[Tensor, "frames points size"]],
        weights: Float[Tensor, "#frames #points"] | float = 1.0,
        loss: RobustLoss | None = None,
    ) -> PointResiduals:
        """A term from any differentiable function of some points' positions. Autograd supplies its Jacobian.

        Args:
            names: Keypoints or joints of the body.
            function: From positions in metres to residuals in standard deviations. Each point's residuals may depend
                on that point alone.
            weights: Multiply each point's squared residuals. Zero leaves it out.
            loss: A robust loss, in standard deviations.
        """
        sites = names if isinstance(names, Sites) else named_sites(self.body, tuple(names))
        points = self.points(sites)

        def slopes() -> Float[Tensor, "frames points size 3"]:
            return torch.func.jacrev(lambda points: function(points).sum((0, 1)))(points).permute(1, 2, 0, 3)

        return PointResiduals(sites, function(points), slopes, weights, loss)

    def evaluate(self, terms: Iterable[BodyTerm]) -> list[Term | Coupled]:
        """What the terms give, in the form that the solvers take."""
        on_points: dict[Sites, list[PointResiduals]] = {}
        others: list[Term | Coupled] = []
        for piece in (piece for term in terms for piece in term(self)):
            if isinstance(piece, PointResiduals):
                on_points.setdefault(piece.sites, []).append(piece)
            else:
                others.append(piece)
        totals = (torch.stack([each.energy() for each in group]).sum(0) for group in on_points.values())
        return [*map(Assembled, totals, (partial(self._blocks, group) for group in on_points.values())), *others]

    def _blocks(self, group: Sequence[PointResiduals]) -> Iterator[Block]:
        """The normal equations of residuals on the same sites, bordered by the columns of their extras."""
        sites, loads, extras = group[0].sites, [], list[int]()
        for term in group:
            squared = term.values.square().sum(-1)
            weights = term.weights * (torch.ones_like(squared) if term.loss is None else term.loss.weight(squared))
            root = weights.sqrt()[..., None, None]
            slopes, values = root * term.slopes(), root * term.values[..., None]
            right = [slopes, values]
            if names := [name for name in term.extras if self.free.columns(name)]:
                right.append(torch.cat([root * term.extras[name]() for name in names], dim=-1))
                rows, columns = right[-1].flatten(1, 2), [i for name in names for i in self.free.columns(name)]
                yield Block(self.indices(columns), rows.mT @ rows, matvec(rows.mT, values.flatten(1)))
                extras += columns
            load = _products(slopes, torch.cat(right, dim=-1))
            if term.places is not None:
                places = term.places[..., None, None].expand_as(load)
                load = load.new_zeros(len(load), len(sites), *load.shape[2:]).scatter_add_(1, places, load)
            loads.append(load)
        # For each point: its 3 x 3 stiffness, its pull, and then its coupling to the extras.
        load = torch.cat([torch.stack([each[..., :4] for each in loads]).sum(0), *(x[..., 4:] for x in loads)], dim=-1)
        for patch in sites.patches:
            yield from self._block(patch, load if len(sites.patches) == 1 else load[:, patch.places], extras)

    def _block(self, patch: Patch, load: Float[Tensor, "frames points 3 width"], extras: list[int]) -> Iterator[Block]:
        rows = None
        if patch.points.regressor is None:
            # Most points of a one-sided term, such as the floor, carry no load.
            loaded = load[..., :3].ne(0).any(dim=0).flatten(1).any(dim=1).nonzero()[:, 0]
            if not len(loaded):
                return
            if len(loaded) < load.shape[1]:
                rows, load = loaded, load[:, loaded]
        pieces = []
        for frames, jacobian in patch.jacobians(self.skeleton, self.free, rows):
            part, transposed = load[frames], jacobian.flatten(1, 2).mT
            weighted = _products(part[..., :3], jacobian).flatten(1, 2)
            pieces.append((transposed @ weighted, transposed @ part[..., 3:].flatten(1, 2)))
        hessian, rest = map(torch.cat, zip(*pieces, strict=True))
        gradient, across = rest[..., 0], rest[..., 1:]
        if extras:
            below = torch.nn.functional.pad(across.mT, (0, len(extras)))
            hessian = torch.cat([torch.cat([hessian, across], dim=2), below], dim=1)
            gradient = torch.nn.functional.pad(gradient, (0, len(extras)))
        yield Block(self.indices([*patch.columns(self.free), *extras]), hessian, gradient)


def _products(
    left: Float[Tensor, "*batch size m"], right: Float[Tensor, "*batch size n"]
) -> Float[Tensor, "*batch m n"]:
    """``left' @ right``, which is far quicker written out when the matrices are this small."""
    total = left[..., 0, :, None] * right[..., 0, None, :]
    for row in range(1, left.shape[-2]):
        total.addcmul_(left[..., row, :, None], right[..., row, None, :])
    return total
