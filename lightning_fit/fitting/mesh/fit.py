"""`fit mesh`: pose, shape and expression from vertices in a body's own topology."""

import warnings
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.load import OPEN_BODIES, load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.mesh.frames import MeshFrames, upright_reader
from lightning_fit.fitting.mesh.solver import Meshes, MeshSolver
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.resampling import check_fps
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.solvers.state import Articulation

_CHUNK = 8
_POOR_FIT = 0.03
_SHOWN_VERTICES = 150


@records_warnings
def fit_mesh(
    source: str | Path,
    *,
    body: str | Path | None = None,
    shared_shape: bool | None = None,
    up: str = "y",
    fps: float | None = None,
) -> FitResult:
    """Recover a body's parameters from a mesh, a folder of meshes, or an .npy array of vertices.

    Args:
        source: The meshes. Their unit is recognised from their size.
        body: What `load_body` takes. By default, the open body that has as many vertices as the meshes.
        shared_shape: Whether the meshes are one person. By default they are, if one shape fits about as well as many.
            Different people each get their own betas, but no face identity, of which a motion holds only one.
        up: The meshes' vertical axis, `y` or `z`.
        fps: The frame rate to record. By default that of an .npz file, else 30.
    """
    check_fps(fps)
    frames = MeshFrames(source)
    model = load_body(body) if body else _open_body(frames.size())
    keys = np.unique(np.linspace(0, len(frames) - 1, _CHUNK).astype(int)).tolist()
    read = upright_reader(frames, model.data, up)
    solver = MeshSolver(model)
    identity = None
    if shared_shape is not False or len(frames) == 1:
        identity = _common_identity(solver, read(keys), insist=bool(shared_shape))
    states, errors, shown = [], [], []
    for start in range(0, len(frames), _CHUNK):
        meshes = read(range(len(frames))[start : start + _CHUNK])
        state = solver.refine(solver.start(meshes, identity), meshes, model.num_betas if identity is None else 0)
        distances = (solver.pose(state).vertices() - meshes).norm(dim=-1)
        states.append(state)
        errors.append(torch.stack([distances.mean(dim=1), distances.amax(dim=1)]))
        shown.append(meshes[:, :: max(model.num_vertices // _SHOWN_VERTICES, 1)].clone())

    means, worst = torch.cat(errors, dim=1).numpy()
    if (poor := np.flatnonzero(means > _POOR_FIT)).size:
        message = f"{source}: the fit is over {100 * _POOR_FIT:g} cm from the mesh, on average, in {list_frames(poor)}."
        warnings.warn(f"{message} Check the vertex order, and that nothing is mirrored.", InputWarning, stacklevel=2)
    state = Articulation.join(states)
    translation, betas, face, expression = (values.numpy() for values in solver.split(state))
    motion = Motion(
        poses=to_rotvec(state.rotations).numpy(),
        translation=translation,
        betas=betas if identity is None else betas[0],
        fps=fps or frames.fps,
        body=model.name,
        gender=model.data.gender,
        face_identity=face[0] if face.any() else None,
        expression=expression if expression.size else None,
    )
    metrics = {"v2v_mm": 1000 * float(means.mean()), "max_vertex_mm": 1000 * float(worst.max())}
    protocol = {"shape": "separate" if identity is None else "shared"}
    return FitResult(motion, model, "mesh", metrics, protocol, Observations(torch.cat(shown).numpy()))


def _open_body(vertices: int) -> BodyModel:
    return min(map(load_body, OPEN_BODIES), key=lambda body: abs(np.log(max(vertices, 1) / body.num_vertices)))


def _common_identity(solver: MeshSolver, meshes: Meshes, insist: bool) -> Float[Tensor, " identity"] | None:
    """The one shape of these meshes, or None if each fits much better with its own."""
    separate = solver.refine(solver.start(meshes), meshes, solver.identity)
    average = separate.vector[:, -solver.identity :].mean(dim=0)
    shared = solver.refine(solver.start(meshes, average), meshes, solver.identity, shared=True)
    alone, together = (solver.errors(state, meshes).mean() for state in (separate, shared))
    return shared.vector[0, -solver.identity :] if insist or together < 1.5 * alone + 5e-4 else None
