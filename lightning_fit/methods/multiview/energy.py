"""The energy of section 4 for frames on their own. `sequence` adds the temporal term.

Each term is a sum of squares in standard deviations, which is twice a negative log-likelihood. Frames repeat each
other's errors, so the priors on what they share count once in every frame.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints
from lightning_fit.bodies.model import PosedBody
from lightning_fit.bodies.priors import PRIOR_JOINTS, GmmPrior
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import skew, to_rotvec
from lightning_fit.methods.multiview.model import LandmarkModel
from lightning_fit.methods.multiview.patches import Jacobian, Patch
from lightning_fit.methods.multiview.unknowns import CAMERA_FREEDOMS, Freedoms, Landmarks, Parts, corrected, pose
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.linear import matvec
from lightning_fit.solvers.robust import Cauchy, Huber
from lightning_fit.solvers.state import Articulation, Solution
from lightning_fit.solvers.terms import Assembled, Block, Residuals, Ridge, Term

MIN_SEEN = 6
"""A frame with fewer landmarks than this, over all views, has no say in its own pose."""

_BLEND_SHAPE_SIGMA, _BEYOND_RANGE_SIGMA = 0.2, 0.02
_SMALL_JOINT_SIGMA = 0.15  # radians, for the eyes and the jaw
_LIMB_SIGMA, _EYE_SIGMA = 0.01, 0.001  # metres of intersection
_CAMERA_SIGMAS = (0.03, 0.03, 0.03, 0.05, 0.05, 0.05)  # radians, then metres


@dataclass(frozen=True, eq=False)
class Energy:
    """One stage of a fit."""

    model: LandmarkModel
    cameras: Camera
    """A batch of views, or of frames by views."""
    free: Freedoms
    coarse: bool = False
    """Read a few of the landmarks, and let the body intersect."""
    convex: bool = False
    """Let distant landmarks pull too, as a start that is far off needs."""

    def solve(
        self, state: Articulation, seen: Landmarks, iterations: int, *, together: bool = False
    ) -> Solution[Articulation]:
        """Each frame on its own, or `together` with one identity and one set of cameras."""
        return levenberg_marquardt(
            lambda state: self.terms(state, seen),
            state,
            parameters=len(self.free),
            retract=self.free.retract,
            iterations=iterations,
            damping=1e-3 if self.convex else 1e-5,
            tolerance=1e-2 if self.convex else 1e-3,
            shared=self.free.shared if together else 0,
        )

    def terms(self, state: Articulation, seen: Landmarks) -> list[Term]:
        model, posed, parts = self.model, pose(self.model.body, state), Parts.of(state, self.model.body)
        cameras = corrected(self.cameras, parts.cameras[0]) if self.free.views else self.cameras
        patches = [model.coarse] if self.coarse else model.patches
        terms: list[Term] = [self._landmarks(patch, posed, cameras, seen.select(patch.landmarks)) for patch in patches]
        # Across a gap the motion should be carried on, not pulled to the average pose.
        observed = (seen.seen.sum((1, 2)) >= MIN_SEEN).to(state.vector)[:, None]
        terms += [*self._pose_priors(state, observed), *self._coefficient_priors(posed, parts)]
        if model.config.intersection and not self.coarse:
            scale = model.config.intersection**-0.5
            terms.append(model.limbs.term(posed, self.free, scale * _LIMB_SIGMA))
            if model.eyes and self.free.expression:
                terms.append(model.eyes.term(posed, self.free, scale * _EYE_SIGMA))
        return terms

    def _landmarks(self, patch: Patch, posed: PosedBody, cameras: Camera, seen: Landmarks) -> Assembled:
        """The views are summed into a 3 x 3 matrix for each point first, so more of them cost almost nothing."""
        loss = Huber(2.0) if self.convex else Cauchy(self.model.config.outlier)
        points, precision = posed.points(patch.points)[:, None], seen.sigmas.pow(-2)
        errors = cameras.project(points) - seen.pixels
        squared = errors.square().sum(-1) * precision

        def blocks() -> Iterator[Block]:
            root = (precision * loss.weight(squared)).sqrt()[..., None, None]
            rates, values = root * cameras.jacobian(points), root * errors[..., None]
            stiffness, pull = _products(rates, rates).sum(1), _products(rates, values).sum(1)
            if self.free.views:
                by_camera = torch.cat([-rates @ skew(points - cameras.position[..., None, :]), rates], dim=-1)
                yield self._with_cameras(patch, posed, stiffness, pull, rates, by_camera, values)
            else:
                yield patch.block(posed, self.free, lambda frames, j: _normal(j, stiffness[frames], pull[frames]))

        return Assembled(loss(squared).sum((1, 2)), blocks)

    def _with_cameras(
        self,
        patch: Patch,
        posed: PosedBody,
        stiffness: Float[Tensor, "frames points 3 3"],
        pull: Float[Tensor, "frames points 3 1"],
        by_point: Float[Tensor, "frames views points 2 3"],
        by_camera: Float[Tensor, "frames views points 2 6"],
        values: Float[Tensor, "frames views points 2 1"],
    ) -> Block:
        """The body's block, bordered by the cameras' columns."""
        coupling = _products(by_point, by_camera).permute(0, 2, 3, 1, 4).flatten(-2).flatten(1, 2)
        rows = by_camera.flatten(2, 3)
        own = torch.stack([torch.block_diag(*views) for views in rows.mT @ rows])
        own_pull = matvec(rows.mT, values.flatten(2)).flatten(1)

        def bordered(frames: slice, jacobian: Jacobian) -> tuple[Tensor, Tensor]:
            hessian, gradient = _normal(jacobian, stiffness[frames], pull[frames])
            across = jacobian.flatten(1, 2).mT @ coupling[frames]
            halves = torch.cat([hessian, across], dim=2), torch.cat([across.mT, own[frames]], dim=2)
            return torch.cat(halves, dim=1), torch.cat([gradient, own_pull[frames]], dim=1)

        block = patch.block(posed, self.free, bordered)
        last = torch.arange(len(self.free) - own.shape[-1], len(self.free)).to(block.columns)
        return block._replace(columns=torch.cat([block.columns, last]))

    def _pose_priors(self, state: Articulation, observed: Float[Tensor, "frames 1"]) -> Iterator[Term]:
        model, config = self.model, self.model.config

        def mixture(prior: GmmPrior, first: int, weight: float) -> Residuals:
            values, jacobian = prior.least_squares(state.rotations[:, first : first + prior.means.shape[1] // 3])
            return Residuals(values[:, None], lambda: jacobian()[:, None], weight * observed, start=3 * first)

        yield mixture(model.body_prior, PRIOR_JOINTS.start, config.body_pose)
        others = range(PRIOR_JOINTS.stop, self.free.joints)
        if others and (fingers := finger_joints(model.body)):
            for prior, first in zip(
                model.hand_priors, (fingers.start, (fingers.start + fingers.stop) // 2), strict=True
            ):
                yield mixture(prior, first, config.hand_pose)
            others = range(others.start, fingers.start) or range(fingers.stop, others.stop)
        if others:
            turns = to_rotvec(state.rotations[:, others.start : others.stop]).flatten(1)
            yield Ridge(turns, _SMALL_JOINT_SIGMA**-2, 3 * others.start)

    def _coefficient_priors(self, posed: PosedBody, parts: Parts) -> Iterator[Term]:
        free, config = self.free, self.model.config
        for first, run in free.coefficients.items():
            values = posed.coefficients[:, run.start : run.stop]
            if run != free.expression:
                weight = config.body_identity if run == free.betas else config.face_identity
                yield Ridge(values, weight, first)
            elif self.model.body.data.expression_names:  # blend shapes, which run from 0 to 1
                beyond = values - values.clamp(0, 1)
                yield Ridge(values, config.expression / _BLEND_SHAPE_SIGMA**2, first)
                yield Ridge(beyond, (beyond != 0) / _BEYOND_RANGE_SIGMA**2, first)
            else:
                yield Ridge(values, config.expression, first)
        if free.views:
            weights = parts.cameras.new_tensor(_CAMERA_SIGMAS * free.views).pow(-2)
            yield Ridge(parts.cameras, weights, len(free) - CAMERA_FREEDOMS * free.views)

    def freeing(self, *, detail: bool, identity: bool, cameras: bool = False) -> "Energy":
        """The stage that fits the limbs to a few landmarks, or with `detail` everything to all of them."""
        views = self.cameras.focal.shape[-2] if cameras else 0
        return replace(self, free=self.model.freedoms(detail=detail, identity=identity, views=views), coarse=not detail)


def _products(left: Float[Tensor, "*batch 2 m"], right: Float[Tensor, "*batch 2 n"]) -> Float[Tensor, "*batch m n"]:
    """``left' @ right``, which is far quicker written out when the matrices are this small."""
    return torch.addcmul(left[..., 0, :, None] * right[..., 0, None, :], left[..., 1, :, None], right[..., 1, None, :])


def _normal(
    jacobian: Jacobian, stiffness: Float[Tensor, "batch points 3 3"], pull: Float[Tensor, "batch points 3 1"]
) -> tuple[Float[Tensor, "batch columns columns"], Float[Tensor, "batch columns"]]:
    weighted = stiffness[..., :1] * jacobian[:, :, :1]
    for axis in (1, 2):
        weighted.addcmul_(stiffness[..., axis, None], jacobian[:, :, axis, None])
    columns = jacobian.flatten(1, 2).mT
    return columns @ weighted.flatten(1, 2), matvec(columns, pull.flatten(1))
