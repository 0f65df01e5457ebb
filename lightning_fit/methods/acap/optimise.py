"""The one optimiser behind every fit of a mesh generator: codes and a rigid motion for each frame.

It is `solvers.lbfgs` after a change of variables that whitens one Gauss-Newton Hessian, taken at the
mean of the starting codes. The codes' effects on a mesh differ by orders of magnitude, which plain
L-BFGS and the paper's Adam spend hundreds of steps finding out.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from lightning_fit.geometry.mesh_template import Template
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.solvers.lbfgs import lbfgs

Meshes = Float[Tensor, "frames vertices 3"]
Codes = Float[Tensor, "frames codes"]
Rows = Int[Tensor, " frames"]
Tangents = Float[Tensor, "parameters vertices 3"]
"""How the vertices move with each code, then with a small turn and a shift in the body's own frame."""

_VERTICES_AT_ONCE = 80_000
_PROBE = 0.02
_DAMPING = 1e-2  # of the mean curvature; without it, codes that do little at the start are sent far out of range


class MeshDecoder(Protocol):
    """Codes in, meshes out. The first `shape_size` codes can be shared between frames."""

    @property
    def template(self) -> Template: ...

    @property
    def size(self) -> int: ...

    @property
    def shape_size(self) -> int: ...

    def decode(self, codes: Codes) -> Meshes: ...


class Term(Protocol):
    """A part of the energy of some frames."""

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Float[Tensor, " frames"]: ...

    def curvature(self, tangents: Tangents) -> Float[Tensor, "parameters parameters"]:
        """Roughly half the Hessian of a typical frame. Only the speed of the fit depends on it."""


class MeshPlacement(NamedTuple):
    """Codes, and where the meshes that they decode to stand in the world."""

    codes: Codes
    rotation: Float[Tensor, "frames 3 3"]
    translation: Float[Tensor, "frames 3"]

    def rows(self, rows: Rows | slice) -> "MeshPlacement":
        return MeshPlacement(*(values[rows] for values in self))

    def vertices(self, model: MeshDecoder) -> Meshes:
        with full_precision(self.codes):
            return decode(model, self.codes) @ self.rotation.mT + self.translation[:, None]

    def moved(self, step: Float[Tensor, "frames parameters"]) -> "MeshPlacement":
        codes, turn, shift = step.split([self.codes.shape[1], 3, 3], dim=1)
        return MeshPlacement(
            self.codes + codes, self.rotation @ from_rotvec(turn), self.translation + rotate(self.rotation, shift)
        )


def decode(model: MeshDecoder, codes: Codes) -> Meshes:
    """Any number of frames, in blocks of bounded memory."""
    return torch.cat([model.decode(block) for block in codes.split(_block_size(model))])


@torch.no_grad()
def optimise(
    model: MeshDecoder,
    terms: Sequence[Term],
    start: MeshPlacement,
    iterations: int,
    *,
    shared_shape: bool = False,
    smoothness: float = 0.0,
) -> MeshPlacement:
    """Minimise the sum of `terms`. `smoothness` weighs the squared change of pose code between frames."""
    frames, shared = len(start.codes), model.shape_size if shared_shape else 0
    start = start._replace(
        codes=torch.cat([start.codes[:, :shared].mean(0).expand(frames, -1), start.codes[:, shared:]], 1)
    )
    blocks = torch.arange(frames, device=start.codes.device).split(_block_size(model))

    def frame_energies(step: Float[Tensor, "frames parameters"], rows: Rows) -> Float[Tensor, " frames"]:
        moved = start.rows(rows).moved(step)
        vertices = moved.vertices(model)
        return torch.stack([term(vertices, moved.codes, rows) for term in terms]).sum(dim=0)

    with full_precision(start.codes):
        factor = _whitening(model, terms, start.codes.mean(dim=0), smoothness)

        def solve_apart(block: Rows) -> Float[Tensor, "frames parameters"]:
            def energy(white: Tensor, rows: Rows) -> Float[Tensor, " frames"]:
                return frame_energies(white @ factor.T, block[rows])

            return lbfgs(energy, factor.new_zeros(len(block), len(factor)), iterations=iterations, tolerance=1e-5).state

        def joint_steps(flat: Float[Tensor, "1 unknowns"]) -> Float[Tensor, "frames parameters"]:
            common = (flat[:, :shared] / frames**0.5).expand(frames, -1)
            return torch.cat([common, flat[:, shared:].reshape(frames, -1)], dim=1) @ factor.T

        def joint_energy(flat: Float[Tensor, "1 unknowns"], _: Rows) -> Float[Tensor, " 1"]:
            steps = joint_steps(flat)
            poses = start.moved(steps).codes[:, model.shape_size :]
            # All blocks but one are recomputed in the backward pass, so memory does not grow with the sequence.
            energies = [checkpoint(frame_energies, steps[rows], rows, use_reentrant=False) for rows in blocks[1:]]
            energies.append(frame_energies(steps[blocks[0]], blocks[0]))
            return (torch.cat(energies).sum() + smoothness * poses.diff(dim=0).square().sum())[None]

        if frames == 1 or not (shared or smoothness):
            return start.moved(torch.cat([solve_apart(block) for block in blocks]) @ factor.T)
        flat = factor.new_zeros(1, shared + frames * (len(factor) - shared))
        return start.moved(joint_steps(lbfgs(joint_energy, flat, iterations=iterations, tolerance=1e-6).state))


def _whitening(
    model: MeshDecoder, terms: Sequence[Term], codes: Float[Tensor, " codes"], smoothness: float
) -> Float[Tensor, "parameters parameters"]:
    """The lower Cholesky factor of the inverse Hessian: the shape codes depend on the first variables alone."""
    probes = torch.cat([codes[None], codes + _PROBE * torch.eye(len(codes), device=codes.device)])
    meshes, axes = decode(model, probes), torch.eye(3, device=codes.device)[:, None]
    turns = torch.linalg.cross(axes, meshes[:1])
    tangents = torch.cat([(meshes[1:] - meshes[0]) / _PROBE, turns, axes.expand_as(turns)])
    hessian = torch.stack([term.curvature(tangents) for term in terms]).sum(dim=0).cpu().double()
    diagonal = hessian.diagonal()
    diagonal[model.shape_size : model.size] += smoothness
    diagonal[: model.size] += _DAMPING * diagonal[: model.size].mean()
    diagonal.mul_(1 + 1e-4).add_(1e-6)
    return torch.linalg.cholesky(torch.linalg.inv(2 * hessian)).to(codes)


def _block_size(model: MeshDecoder) -> int:
    return max(_VERTICES_AT_ONCE // len(model.template.vertices), 1)
