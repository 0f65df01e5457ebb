"""One Gauss-Newton step of articulated ICP between a skinned body and depth frames, in metres.

Observed points pull on the body's camera-facing surface, and body points in space that the camera
saw to be empty are pushed back. Matches are found on the CPU, so other devices pay for a copy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.jacobians import pose_jacobian, rest_jacobian, shape_jacobian
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.parts import body_template
from lightning_fit.bodies.priors import PRIOR_JOINTS, load_gmm
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import spread
from lightning_fit.geometry.mesh import vertex_normals
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.solvers.icp import TANGENTIAL
from lightning_fit.solvers.linear import shared_step
from lightning_fit.solvers.robust import Cauchy
from lightning_fit.solvers.state import Articulation
from lightning_fit.solvers.terms import Residuals, Ridge, Term, linearise, total_energy

JOINTS = len(BODY_JOINTS)
BETAS = 10

Shape = Literal["fixed", "own", "shared"]

_POSE_COLUMNS = 3 * JOINTS + 3
_BODY_POINTS, _OBSERVED_POINTS = 600, 400
_COARSE_TANGENTIAL = 0.3
_NORMAL_LENGTH = 0.06
"""Metres that a unit of difference between normals counts for when points are matched."""


@dataclass
class IcpWeights:
    """Against the mean squared distance of the observed points, in square metres."""

    free_space: float = 0.25
    pose: float = 5e-7
    shape: float = 2.5e-7
    smooth: float = 1e-4
    blur: float = 0.1
    """Radians by which the pose prior is widened."""


class BodyIcp(nn.Module):
    """A state's vector is the translation and then the betas."""

    normals: Float[Tensor, "points 3"]
    other_joints: Float[Tensor, "others 3 3"]

    def __init__(self, body: BodyModel, weights: IcpWeights) -> None:
        super().__init__()
        if body.num_betas < BETAS:
            raise InputError(f"{body.name} has {body.num_betas} betas, and the skinned fit needs {BETAS}.")
        self.body, self.weights = body, weights
        self.prior = load_gmm(blur=weights.blur)
        template = body_template(body)
        chosen = _evenly(template.vertices, np.flatnonzero(template.exposed), _BODY_POINTS)
        self.points = body.select(chosen)
        others = np.zeros((body.num_joints, 3), np.float32)
        if fingers := finger_joints(body):
            others[fingers] = relaxed_hands()
        normals = torch.tensor(vertex_normals(template.vertices, template.faces)[chosen]).float()
        self.register_buffer("normals", normals, persistent=False)
        self.register_buffer("other_joints", from_rotvec(torch.tensor(others[JOINTS:])), persistent=False)

    def pose(self, state: Articulation) -> PosedBody:
        rotations = torch.cat([state.rotations, self.other_joints.expand(len(state.vector), -1, 3, 3)], dim=1)
        return self.body.pose(rotations, state.vector[:, :3], state.vector[:, 3:])

    def energy(self, state: Articulation, frames: Sequence[DepthFrame], reach: float) -> Float[Tensor, " batch"]:
        return total_energy(self._terms(state, frames, reach, "own", False))

    def step(
        self,
        state: Articulation,
        frames: Sequence[DepthFrame],
        reach: float,
        shape: Shape = "fixed",
        expected: Articulation | None = None,
        coarse: bool = False,
    ) -> Articulation:
        """Match afresh and move. A `coarse` step has fewer points, less sliding and a stronger prior."""
        terms = self._terms(state, frames, reach, shape, coarse)
        if expected is not None:
            terms.append(Ridge(expected.step_to(state)[:, : 3 * JOINTS], self.weights.smooth))
        model = linearise(terms, _POSE_COLUMNS + BETAS * (shape != "fixed"))
        damping = 0.02 * model.curvature() + 1e-6
        if shape == "shared":
            return state.retract(shared_step(model.hessian() + torch.diag_embed(damping), model.gradient(), BETAS))
        return state.retract(nn.functional.pad(model.step(damping), (0, BETAS * (shape == "fixed"))))

    def _terms(
        self, state: Articulation, frames: Sequence[DepthFrame], reach: float, shape: Shape, coarse: bool
    ) -> list[Term]:
        posed, weights, loss = self.pose(state), self.weights, Cauchy(reach)
        points = posed.points(self.points)
        normals = nn.functional.normalize(rotate(rest_jacobian(posed, self.points), self.normals), dim=-1)
        rates = pose_jacobian(posed, self.points, JOINTS)
        if shape != "fixed":
            rates = torch.cat([rates, shape_jacobian(posed, self.points, slice(BETAS))], dim=-1)

        count = _OBSERVED_POINTS // (2 if coarse else 1)
        rows = [np.resize(spread(len(frame.points), count), count) for frame in frames]
        seen = points.new_tensor(
            np.stack([np.c_[f.points[r], f.normals[r]] for f, r in zip(frames, rows, strict=True)])
        )
        cameras = points.new_tensor(np.stack([frame.camera for frame in frames]))
        facing = (nn.functional.normalize(cameras[:, None] - points, dim=-1) * normals).sum(-1) > -0.2
        lengths = points.new_tensor([1.0] * 3 + [_NORMAL_LENGTH] * 3)
        own, middle = (
            torch.cat([points, normals], dim=-1),
            nn.functional.pad(seen[..., :3].mean(1, keepdim=True), (0, 3)),
        )
        nearest = (torch.cdist((seen - middle) * lengths, (own - middle) * lengths) + ~facing[:, None]).argmin(dim=-1)
        batch = torch.arange(len(points), device=points.device)[:, None]

        # With the mean of both normals, a gap along a curved surface costs nothing, however sparse the body's points.
        planes = nn.functional.normalize(normals[batch, nearest] + seen[..., 3:], dim=-1)
        gaps = points[batch, nearest] - seen[..., :3]
        slide = (_COARSE_TANGENTIAL if coarse else TANGENTIAL) + (gaps.norm(dim=-1) / 0.15).clamp(max=1) ** 4 / 2
        slide = slide.sqrt()[..., None, None]
        metric = slide * torch.eye(3).to(points) + (1 - slide) * planes[..., None] * planes[..., None, :]

        fields = [frame.sample(each, 0.0) for frame, each in zip(frames, points.numpy(force=True), strict=True)]
        distance, gradient = (points.new_tensor(np.stack([field[n] for field in fields])) for n in (0, 1))
        pushes = weights.free_space * (distance > 0) / len(self.points)
        prior, prior_rates = self.prior.least_squares(state.rotations[:, PRIOR_JOINTS])
        terms: list[Term] = [
            Residuals(rotate(metric, gaps), lambda: metric @ rates[batch, nearest], 1 / count, loss),
            Residuals(distance[..., None], lambda: gradient[:, :, None] @ rates, pushes, loss),
            Residuals(prior[:, None], lambda: prior_rates()[:, None], weights.pose * (10 if coarse else 1), start=3),
        ]
        if shape != "fixed":
            terms.append(Ridge(state.vector[:, 3:], weights.shape * (10 if coarse else 1), _POSE_COLUMNS))
        return terms


def _evenly(vertices: Float[np.ndarray, "vertices 3"], allowed: np.ndarray, count: int) -> np.ndarray:
    """Farthest-point sampling."""
    points, gaps, chosen = vertices[allowed].T.copy(), np.full(len(allowed), np.inf), []
    for _ in range(min(count, len(allowed))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, ((points - points[:, chosen[-1], None]) ** 2).sum(axis=0))
    return allowed[chosen]
