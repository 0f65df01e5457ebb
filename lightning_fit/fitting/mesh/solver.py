"""The parameters of a body from its own vertices, by Gauss-Newton steps whose Hessian is inverted once.

As in `MeshEstimator`, every bone has its own six freedoms and each vertex is seen from the bone that carries it, so the
Hessian is the same in every pose. What depends on the pose is only that bones must meet at their joints. Those
constraints enter by Lagrange multipliers: one small system for each mesh, whatever the number of vertices.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.fitting.mesh_estimate import MeshEstimator
from lightning_fit.geometry.batch_last import batch_last, product
from lightning_fit.geometry.rotations import from_rotvec, rotate, skew

Meshes = Float[Tensor, "meshes vertices 3"]

_LEAST_PER_BONE = 40
_LEAST_DAMPING = 2.0**-13  # as metres of noise
_EXACT = 5e-7  # metres: the rounding error of single precision


@dataclass(frozen=True)
class MeshConfig:
    """The settings of `fit_mesh`."""

    vertices: int = 3000
    """About how many are read. More average more noise away."""
    iterations: int = 30
    """The most steps."""
    tolerance: float = 0.1
    """A mesh is finished by a step that is expected to remove less than this share of its squared error."""
    expression_sigma: float = 0.3

    def __post_init__(self) -> None:
        if min(self.vertices, self.iterations, self.expression_sigma) <= 0:
            raise ValueError("it must be positive.")


class MeshState(NamedTuple):
    rotations: Float[Tensor, "meshes joints 3 3"]
    translation: Float[Tensor, "meshes 3"]
    coefficients: Float[Tensor, "meshes coefficients"]
    """Betas, face identity and expression."""


class _Inverse(NamedTuple):
    """The damped Hessian's inverse, and its products with the joints' motion on their own and their parents' bones."""

    prior: Float[Tensor, " coefficients"]
    whole: Float[Tensor, "columns columns"]
    own: Float[Tensor, "constraints columns"]
    carried: Float[Tensor, "constraints columns"]
    own_own: Float[Tensor, "constraints constraints"]
    own_carried: Float[Tensor, "constraints constraints"]
    carried_carried: Float[Tensor, "constraints constraints"]


class MeshSolver:
    """A step's columns are each bone's shift and each bone's turn, in its own axes, and then the coefficients."""

    def __init__(self, body: BodyModel, config: MeshConfig) -> None:
        self.body, self.config, self.estimator = body, config, MeshEstimator(body, per_joint=12, noise=5e-3)
        self._inverses: dict[tuple[float, int], _Inverse] = {}
        self.identity = body.num_betas + body.num_face_identity
        self.vertex_ids = _sample_vertices(body, config.vertices)
        self.points = body.select(self.vertex_ids)
        self.owners = self.points.weights.argmax(dim=1)

        eye, weights = torch.eye(3).to(body.joint_template), self.points.weights[..., None, None]
        turns = weights * skew(body.joint_template - self.points.template[:, None])
        shapes = self.points.basis - torch.tensordot(self.points.weights, body.joint_basis, dims=1)
        jacobian = torch.cat([(weights * eye).transpose(1, 2).flatten(2), turns.transpose(1, 2).flatten(2), shapes], -1)
        self.jacobian = jacobian.transpose(0, 1).flatten(0, 1)
        self.hessian = self.jacobian.T @ self.jacobian

        # How each joint but the root moves with its parent's bone, in that bone's axes.
        parents = nn.functional.one_hot(self.owners.new_tensor(body.parents[1:]), body.num_joints).to(eye)
        bones = body.tree.bones(body.joint_template)[1:]
        carried = [parents[:, None, :, None] * block[..., None, :] for block in (eye, skew(-bones))]
        stretches = body.tree.bones(body.joint_basis.flatten(1))[1:].unflatten(1, (3, -1))
        self.by_parent = torch.cat([*(block.flatten(2) for block in carried), stretches], dim=-1).flatten(0, 1)

    def pose(self, state: MeshState) -> PosedBody:
        sizes = self.body.num_betas, self.body.num_face_identity, self.body.num_expression
        return self.body.pose(state.rotations, state.translation, *state.coefficients.split(sizes, dim=-1))

    def start(self, meshes: Meshes, identity: Float[Tensor, " identity"] | None = None) -> MeshState:
        rotations, translation, betas = self.estimator(meshes, iterations=1)
        known = betas if identity is None else identity.expand(len(meshes), -1)
        return MeshState(
            rotations, translation, nn.functional.pad(known, (0, self.points.basis.shape[-1] - known.shape[1]))
        )

    def refine(self, state: MeshState, meshes: Meshes, free: int = 0) -> tuple[MeshState, Float[Tensor, " meshes"]]:
        """Fit pose, expression and the first `free` coefficients of the identity. Also gives the squared errors.

        The priors weigh as much as the error that is left, so they steady a noisy fit and vanish from an exact one.
        """
        targets, best = meshes[:, self.vertex_ids], MeshState(*(values.clone() for values in state))
        rows, errors = torch.arange(len(meshes), device=meshes.device), meshes.new_full((len(meshes),), math.inf)
        for _ in range(self.config.iterations):
            posed = self.pose(state)
            misses = batch_last((targets[rows] - posed.points(self.points))[..., None])
            error = misses.square().sum(dim=(0, 1)).mean(dim=0)
            better = error < errors[rows]
            for kept, values in zip((*best, errors), (*state, error), strict=True):
                kept[rows[better]] = values[better]
            if not (going := better & (error > _EXACT**2)).any():
                break
            noise = 2.0 ** round(math.log2(float(error[going].median()) / 3) / 2)
            state, gain = self._step(state, posed, misses, self._inverse(noise, free))
            finished = going & (gain < self.config.tolerance * error)
            for kept, values in zip((*best, errors), (*state, error - gain), strict=True):
                kept[rows[finished]] = values[finished]
            if not (going := going & ~finished).any():
                break
            state, rows = MeshState(*(values[going] for values in state)), rows[going]
        return best, errors

    def _step(
        self, state: MeshState, posed: PosedBody, misses: Float[Tensor, "3 1 sample meshes"], inverse: _Inverse
    ) -> tuple[MeshState, Float[Tensor, " meshes"]]:
        """The next state, and by how much it should lower the mean squared error."""
        bones, turns = self.body.num_joints, state.rotations[:, 1:]
        pull = product(batch_last(posed.orientations.mT).index_select(2, self.owners), misses).flatten(0, 2).T
        pull = pull @ self.jacobian
        pull[:, 6 * bones :] -= inverse.prior * state.coefficients
        step = pull @ inverse.whole

        def in_parents_axes(rows: Float[Tensor, "*meshes constraints n"]) -> Float[Tensor, "meshes constraints n"]:
            return (turns @ rows.unflatten(-2, (-1, 3))).flatten(1, 2)

        # Lagrange multipliers keep the bones joined, where the unconstrained step would pull them apart.
        gaps = in_parents_axes(step[:, 3 : 3 * bones, None]) - (step @ self.by_parent.T)[..., None]
        crossed = in_parents_axes(inverse.own_carried)
        system = in_parents_axes(in_parents_axes(inverse.own_own).mT).sub_(crossed).sub_(crossed.mT)
        system.add_(inverse.carried_carried).diagonal(dim1=1, dim2=2).mul_(1 + 1e-5)
        forces = torch.cholesky_solve(gaps, torch.linalg.cholesky_ex(system).L)[..., 0]
        step += forces @ inverse.carried - rotate(turns.mT, forces.unflatten(1, (-1, 3))).flatten(1) @ inverse.own
        step = step.where(step.isfinite().all(dim=1, keepdim=True), 0)

        spins, coefficients = from_rotvec(step[:, 3 * bones : 6 * bones].unflatten(1, (-1, 3))), step[:, 6 * bones :]
        shift = rotate(posed.orientations[:, 0], step[:, :3]) - coefficients @ self.body.joint_basis[0].T
        rotations = self.body.tree.of_parents(spins).mT @ state.rotations @ spins
        moved = MeshState(rotations, state.translation + shift, state.coefficients + coefficients)
        return moved, (step * pull).sum(dim=1) / len(self.vertex_ids)

    def _inverse(self, noise: float, free: int) -> _Inverse:
        if (noise, free) not in self._inverses:
            bones = self.body.num_joints
            precision = torch.ones_like(self.hessian[0])
            precision[6 * bones + self.identity :] = self.config.expression_sigma**-2
            moving = torch.ones_like(precision, dtype=torch.bool)
            moving[6 * bones + free : 6 * bones + self.identity] = False
            damped = (self.hessian + torch.diag(max(noise, _LEAST_DAMPING) ** 2 * precision))[moving][:, moving]
            whole = torch.zeros_like(self.hessian)
            whole[moving[:, None] & moving] = damped.cpu().double().inverse().to(whole).flatten()
            own, carried = whole[3 : 3 * bones], self.by_parent @ whole
            products = own[:, 3 : 3 * bones], own @ self.by_parent.T, carried @ self.by_parent.T
            self._inverses[noise, free] = _Inverse(noise**2 * precision[6 * bones :], whole, own, carried, *products)
        return self._inverses[noise, free]


def _sample_vertices(body: BodyModel, count: int) -> Int[Tensor, " sample"]:
    """An even share of every bone's vertices, and more of a bone that has few."""
    owners = body.mesh.weights.argmax(dim=1)
    order = owners.argsort(stable=True)
    chance = (_LEAST_PER_BONE / owners.bincount()[owners[order]]).clamp(min(count / body.num_vertices, 1), 1)
    return order[chance.cumsum(dim=0).floor().diff(prepend=chance.new_zeros(1)) > 0]
