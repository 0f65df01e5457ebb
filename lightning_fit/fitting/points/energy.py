"""The least-squares energy of a body against 3D points.

A state's vector starts with the translation. While a recording is calibrated, the betas and then each marker's offset
follow it. Every term is in standard deviations, so the weights below are comparable.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.bodies.jacobians import pose_jacobian, rest_jacobian, shape_jacobian
from lightning_fit.bodies.markers import Markers
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.priors import PRIOR_JOINTS, GmmPrior
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.solvers.robust import Cauchy, RobustLoss
from lightning_fit.solvers.state import Articulation
from lightning_fit.solvers.terms import Residuals, Ridge, Term

Targets = Float[Tensor, "frames points 3"]
"""NaN where a point was not observed."""

MIN_OBSERVED = 4
"""A frame with fewer points than this has no say in its own pose."""

_FINGER_SPREAD = 0.5  # radians
_SHARED_PRIOR = 0.3  # Frames repeat each other's errors, so the subject's priors count a little in every one.


@dataclass(frozen=True, eq=False)
class PointEnergy:
    """One subject's points on a body, with all that is held fixed while poses are fitted."""

    body: BodyModel
    prior: GmmPrior
    points: PointSet
    rest: Float[Tensor, "joints 3 3"]
    """The pose of the joints that are not fitted, and the centre of the fingers' prior."""
    betas: Float[Tensor, " betas"]
    noise: Float[Tensor, " points"]
    """Each point's expected distance from its target, in metres."""
    prior_weight: float = 0.3
    loss: RobustLoss = Cauchy(4.0)  # noqa: RUF009

    def pose(self, state: Articulation) -> PosedBody:
        count, joints = state.rotations.shape[:2]
        rotations = torch.cat([state.rotations, self.rest[joints:].expand(count, -1, 3, 3)], dim=1)
        return self.body.pose(rotations, state.vector[:, :3], self.betas)

    def distances(self, state: Articulation, targets: Targets) -> Float[Tensor, "frames points"]:
        """NaN where a point was not observed."""
        return (self.pose(state).points(self.points) - targets).norm(dim=-1)

    def terms(self, state: Articulation, targets: Targets) -> list[Term]:
        """For a known subject."""
        posed = self.pose(state)
        return [self._data(posed, state, targets), *self._pose_priors(state, targets)]

    def calibration_terms(self, state: Articulation, targets: Targets, markers: Markers | None) -> list[Term]:
        """For a subject whose betas, and whose offsets if `markers` are given, are the end of the state's vector."""
        betas, offsets = state.vector[:, 3:].tensor_split([len(self.betas)], dim=-1)
        offsets = offsets.unflatten(-1, (-1, 3))
        subject = replace(self, betas=betas[0], points=markers.shifted(offsets[0]) if markers else self.points)
        posed = subject.pose(state)
        data = subject._data(posed, state, targets)

        def jacobian() -> Float[Tensor, "frames points 3 columns"]:
            blocks = [shape_jacobian(posed, subject.points, slice(len(self.betas)))]
            if markers:
                blocks.append(_block_diagonal(rest_jacobian(posed, subject.points)))
            return torch.cat([data.jacobian(), torch.cat(blocks, dim=-1) / self.noise[:, None, None]], dim=-1)

        first = 3 * state.rotations.shape[1] + 3
        terms: list[Term] = [replace(data, jacobian=jacobian), Ridge(betas, _SHARED_PRIOR, first)]
        if markers:
            strain, rates = markers.strain(offsets)
            by_offset = _block_diagonal(rates.expand(len(strain), -1, -1, -1))
            terms.append(Residuals(strain, lambda: by_offset, _SHARED_PRIOR, start=first + len(self.betas)))
        return [*terms, *self._pose_priors(state, targets)]

    def _data(self, posed: PosedBody, state: Articulation, targets: Targets) -> Residuals:
        def jacobian() -> Float[Tensor, "frames points 3 columns"]:
            return pose_jacobian(posed, self.points, state.rotations.shape[1]).div_(self.noise[:, None, None])

        errors = (posed.points(self.points) - targets).nan_to_num() / self.noise[:, None]
        return Residuals(errors, jacobian, targets[..., 0].isfinite().to(errors), self.loss)

    def _pose_priors(self, state: Articulation, targets: Targets) -> list[Term]:
        # Across a gap the motion should be carried on, not pulled to the average pose.
        weights = self.prior_weight * (targets[..., 0].isfinite().sum(-1, keepdim=True) >= MIN_OBSERVED)
        values, jacobian = self.prior.least_squares(state.rotations[:, PRIOR_JOINTS])
        terms: list[Term] = [Residuals(values[:, None], lambda: jacobian()[:, None], weights, start=3)]
        if (fingers := slice(PRIOR_JOINTS.stop, state.rotations.shape[1])).start < fingers.stop:
            bends = to_rotvec(self.rest[fingers].mT @ state.rotations[:, fingers]).flatten(1)
            terms.append(Ridge(bends, weights / _FINGER_SPREAD**2, 3 * fingers.start))
        return terms

    def centres(self, joints: int) -> Articulation:
        """The typical poses of the prior, at the origin."""
        rotations = self.rest[:joints].repeat(len(self.prior.means), 1, 1, 1)
        rotations[:, : PRIOR_JOINTS.stop] = from_rotvec(pad(self.prior.means, (3, 0)).unflatten(-1, (-1, 3)))
        return Articulation(rotations, rotations.new_zeros(len(rotations), 3))


def _block_diagonal(blocks: Float[Tensor, "frames points rows 3"]) -> Float[Tensor, "frames points rows columns"]:
    return (blocks[..., None, :] * torch.eye(blocks.shape[1]).to(blocks)[:, None, :, None]).flatten(-2)
