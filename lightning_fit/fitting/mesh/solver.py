"""The parameters of a body from its own vertices.

Each bone's orientation has a closed form (Procrustes on the vertices that it carries), which lands near the answer
for any pose. Levenberg-Marquardt then finishes on a sample of the vertices. They are drawn by leverage, so every
eyelid and finger is represented and the weighted sample has nearly the whole mesh's normal equations.
"""

from functools import partial

import roma
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.jacobians import pose_jacobian, shape_jacobian
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.state import Articulation
from lightning_fit.solvers.terms import Residuals, Ridge, Term

Meshes = Float[Tensor, "meshes vertices 3"]

_VERTICES_PER_PARAMETER = 2
_INDEPENDENT_VERTICES = 500  # A mesh's errors are correlated: against the priors it counts as this many points.
_EXPRESSION_SPREAD = 0.3
_MOST_ROUNDS = 8
_FIRST_NOISE, _LEAST_NOISE = 2e-3, 2e-6


class MeshSolver:
    """A state's vector is the translation, the expression, and then the identity: betas and face identity."""

    def __init__(self, body: BodyModel) -> None:
        self.body, self.identity = body, body.num_betas + body.num_face_identity
        self.vertex_ids, self.weights = _sample_vertices(body)
        self.points = body.select(self.vertex_ids)

    def split(self, state: Articulation) -> tuple[Tensor, ...]:
        """Translation, betas, face identity and expression."""
        sizes = [3, self.body.num_expression, self.body.num_betas, self.body.num_face_identity]
        translation, expression, betas, face = state.vector.split(sizes, dim=-1)
        return translation, betas, face, expression

    def pose(self, state: Articulation) -> PosedBody:
        return self.body.pose(state.rotations, *self.split(state))

    def start(self, meshes: Meshes, identity: Float[Tensor, " identity"] | None = None) -> Articulation:
        body = self.body
        identity = meshes.new_zeros(self.identity) if identity is None else identity
        rest = body.mesh.template + body.mesh.basis[..., : self.identity] @ identity
        weights = body.mesh.weights.T**4
        centres = weights @ rest / weights.sum(dim=1, keepdim=True).clamp_min(1e-12)
        levers = weights[..., None] * (rest - centres[:, None])
        centred = meshes - meshes.mean(dim=1, keepdim=True)
        rotations = roma.special_procrustes(torch.einsum("bvi,jvk->bjik", centred, levers))
        for joint in (weights.count_nonzero(dim=1) < 3).nonzero()[:, 0].tolist():
            rotations[:, joint] = rotations[:, max(body.parents[joint], 0)]

        vector = torch.nn.functional.pad(identity, (3 + body.num_expression, 0)).repeat(len(meshes), 1)
        state = Articulation(body.tree.relative(rotations), vector)
        misses = meshes[:, self.vertex_ids] - self.pose(state).points(self.points)
        vector[:, :3] = self.weights @ misses
        return state

    def refine(self, state: Articulation, meshes: Meshes, free: int = 0, shared: bool = False) -> Articulation:
        """Fit pose, expression and the first `free` coefficients of the identity, `shared` or each mesh's own.

        The priors weigh as much as the last round's error, so they steady a noisy fit and vanish from an exact one.
        """
        targets = meshes[:, self.vertex_ids]
        held = self.identity - free
        noise = torch.full((len(meshes), 1), _FIRST_NOISE)
        for _ in range(_MOST_ROUNDS):
            state = levenberg_marquardt(
                partial(self._terms, targets=targets, noise=noise, identity=free),
                state,
                parameters=state.freedoms - held,
                retract=lambda state, step: state.retract(torch.nn.functional.pad(step, (0, held))),
                shared=free if shared else 0,
                iterations=2,
                damping=1e-5,
                tolerance=1e-2,
            ).state
            previous, noise = noise, self.errors(state, meshes)[:, None].clamp_min(_LEAST_NOISE)
            if ((noise / previous - 1).abs() < 0.1).logical_or(noise <= _LEAST_NOISE).all():
                break
        return state

    def errors(self, state: Articulation, meshes: Meshes) -> Float[Tensor, " meshes"]:
        """The root mean square distance, as the sample estimates it."""
        misses = self.pose(state).points(self.points) - meshes[:, self.vertex_ids]
        return (misses.square().sum(-1) @ self.weights).sqrt()

    def _terms(
        self, state: Articulation, targets: Float[Tensor, "meshes sample 3"], noise: Tensor, identity: int
    ) -> list[Term]:
        posed, expressions = self.pose(state), self.body.num_expression

        def jacobian() -> Float[Tensor, "meshes sample 3 columns"]:
            columns = slice(self.identity, None), slice(identity)
            shapes = [shape_jacobian(posed, self.points, part) for part in columns]
            return torch.cat([pose_jacobian(posed, self.points), *shapes], dim=-1)

        strength, first = noise**2 / _INDEPENDENT_VERTICES, 3 * self.body.num_joints + 3
        expression, shape = state.vector[:, 3:].tensor_split([expressions], dim=-1)
        return [
            Residuals(posed.points(self.points) - targets, jacobian, self.weights),
            Ridge(to_rotvec(state.rotations[:, 1:]).flatten(1), strength, start=3),
            Ridge(expression, strength / _EXPRESSION_SPREAD**2, start=first),
            Ridge(shape[:, :identity], strength, start=first + expressions),
        ]


def _sample_vertices(body: BodyModel) -> tuple[Int[Tensor, " sample"], Float[Tensor, " sample"]]:
    """Vertices, in proportion to their leverage on the parameters, and the share of the mesh that each stands for."""
    posed = body.pose(torch.eye(3).expand(1, 1, 3, 3))

    def rows(ids: Tensor) -> Float[Tensor, "rows parameters"]:
        points = body.select(ids)
        return torch.cat([pose_jacobian(posed, points), shape_jacobian(posed, points)], dim=-1).flatten(0, 2)

    jacobian = torch.cat([rows(ids) for ids in torch.arange(body.num_vertices).split(2048)])
    jacobian /= jacobian.square().sum(dim=0).sqrt().clamp_min(1e-9)
    factor = torch.linalg.cholesky(jacobian.T @ jacobian + 1e-4 * torch.eye(jacobian.shape[1]))
    leverage = (jacobian @ factor.inverse().T).square().view(body.num_vertices, -1).sum(dim=1)
    chance = (_VERTICES_PER_PARAMETER * (leverage + leverage.mean() / 4)).clamp_max(1)

    order = torch.argsort(body.mesh.weights.argmax(dim=1), stable=True)
    ids = order[chance[order].double().cumsum(dim=0).floor().diff(prepend=torch.zeros(1)) > 0]
    return ids, torch.nn.functional.normalize(1 / chance[ids], p=1, dim=0)
