"""`fit mesh`: pose, shape and expression from vertices in a body's own topology."""

import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import OPEN_BODIES, load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.settings import parse_changes
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.inputs import BodySpec, Changes, DeviceSpec, as_body, as_device, check_options, configured
from lightning_fit.fitting.mesh.frames import MeshFrames, MeshSource, upright_reader
from lightning_fit.fitting.mesh.solver import MeshConfig, Meshes, MeshSolver, MeshState
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.problem import FitConfig, Points3D, fit_sequence
from lightning_fit.problem.cleanup import motion_contacts
from lightning_fit.problem.priors import is_whole

_CHUNK, _KEY_FRAMES, _LEAST_MOTION = 64, 8, 10
_POOR_FIT = 0.03
_SHAPE_SPREAD = 0.003  # metres by which the shapes of one person's inexact meshes may differ
_SHOWN_VERTICES, _VERTEX_SIGMA = 150, 0.005


@records_warnings
def fit_mesh(
    source: MeshSource,
    *,
    body: BodySpec = None,
    shared_shape: bool | None = None,
    up: str = "y",
    fps: float | None = None,
    device: DeviceSpec = None,
    config: Changes | MeshConfig = None,
    smoothing: float = 0.0,
    height: float | None = None,
) -> FitResult:
    """Recover a body's parameters from a mesh, a folder of meshes, or an array of vertices.

    Args:
        source: A path, or an array of shape (V, 3) or (frames, V, 3). The unit is recognised from the size.
        body: A `BodyModel`, or what `load_body` takes. By default, the open body with as many vertices.
        shared_shape: Whether the meshes are one person. By default they are, if one shape fits about as well as many.
            Different people each get their own betas, but no face identity, of which a motion holds only one.
        up: The meshes' vertical axis, such as `y` or `z`.
        fps: The frame rate to record. By default that of an .npz file, else 30.
        device: Where to compute.
        config: Changes to `MeshConfig`, such as ``{"vertices": 10000}``, and to the shared problem's weights.
        smoothing: Above zero, the meshes are one person's noisy motion, which is smoothed and gets planted feet.
        height: Their stature in metres, which the shape is then held to.
    """
    check_options(fps=fps, smoothing=smoothing, height=height)
    settings, shared = _settings(config, smoothing, height)
    frames, as_one = MeshFrames(source), bool(shared.smoothing or height)
    if as_one and shared_shape is False:
        raise InputError("--smoothing and --height are for one person's meshes. Leave out --separate-shapes.")
    data = (as_body(body, device) if body else _open_body(frames.size())).data
    read = upright_reader(frames, data, up)
    on = body.joint_template.device if isinstance(body, BodyModel) and device is None else as_device(device)
    solver = _solver(data, on, settings)
    model, identity = solver.body, None
    if shared_shape is not False or len(frames) == 1:
        keys = np.unique(np.linspace(0, len(frames) - 1, _KEY_FRAMES).astype(int)).tolist()
        identity = _common_identity(solver, read(keys).to(on), insist=bool(shared_shape) or as_one)
    states, errors, shown, stride = [], [], [], max(model.num_vertices // _SHOWN_VERTICES, 1)
    for start in range(0, len(frames), _CHUNK):
        meshes = read(range(len(frames))[start : start + _CHUNK]).to(on)
        state, _ = solver.refine(solver.start(meshes, identity), meshes, model.num_betas if identity is None else 0)
        distances = solver.pose(state).vertices().sub_(meshes).norm(dim=-1)
        states.append(state)
        errors.append(torch.stack([distances.mean(dim=1), distances.amax(dim=1)]))
        shown.append(meshes[:, ::stride].to("cpu", copy=True))

    means, worst = torch.cat(errors, dim=1).cpu().numpy()
    if (poor := np.flatnonzero(means > _POOR_FIT)).size:
        message = (
            f"{frames.path}: the fit is over {100 * _POOR_FIT:g} cm from the mesh, on average, in {list_frames(poor)}."
        )
        warnings.warn(f"{message} Check the vertex order, and that nothing is mirrored.", InputWarning, stacklevel=2)
    state = MeshState(*(torch.cat(parts).cpu() for parts in zip(*states, strict=True)))
    betas, face, expression = np.split(state.coefficients.numpy(), [model.num_betas, solver.identity], axis=1)
    motion = Motion(
        poses=to_rotvec(state.rotations).numpy(),
        translation=state.translation.numpy(),
        betas=betas if identity is None else betas[0],
        fps=fps or frames.fps,
        body=model.name,
        gender=model.data.gender,
        face_identity=face[0] if face.any() else None,
        expression=expression if expression.size else None,
    )
    metrics = {"v2v_mm": 1000 * float(means.mean()), "max_vertex_mm": 1000 * float(worst.max())}
    protocol = {"shape": "separate" if identity is None else "shared"}
    # A few meshes, or those of several people, need not be a motion or stand up.
    is_motion = identity is not None and len(frames) >= _LEAST_MOTION and is_whole(model)
    points = torch.cat(shown)
    if as_one:
        seen = Points3D(points, range(0, model.num_vertices, stride), _VERTEX_SIGMA)
        joints = BODY_JOINTS if is_whole(model) else None
        fit = fit_sequence(model, [seen], fps=motion.fps, start=motion, config=shared, height=height, joints=joints)
        motion = replace(fit.state.motion(model, motion.fps), contacts=fit.contacts)
        distances = np.linalg.norm(fit.points() - points.numpy(), axis=-1)
        metrics = {"v2v_mm": 1000 * float(distances.mean()), "max_vertex_mm": 1000 * float(distances.max())}
    elif is_motion:
        motion = replace(motion, contacts=motion_contacts(motion, model))
    diagnostics = Diagnostics(space="upright" if is_motion else "free", continuous=False, whole_body=is_whole(model))
    observed = Observations(points.numpy())
    return FitResult(motion, model, "mesh", metrics, protocol, observed, diagnostics=diagnostics)


def _settings(config: Changes | MeshConfig, smoothing: float, height: float | None) -> tuple[MeshConfig, FitConfig]:
    """Of the fit to each mesh, and of the shared problem, which moves only the trunk and the limbs of its result."""
    shared = FitConfig(smoothing=smoothing, betas=16 if height else 0, face_identity=0, expressions=0)
    if isinstance(config, MeshConfig):
        return config, shared
    own = parse_changes(config)
    weights = {key: own.pop(key) for key in list(own) if hasattr(shared, key.partition(".")[0]) and key != "iterations"}
    return configured(MeshConfig(), own), configured(shared, weights)


@lru_cache(maxsize=2)
def _solver(data: BodyData, device: torch.device, config: MeshConfig) -> MeshSolver:
    """Setting one up costs as much as fitting fifty meshes, so a program that fits many files does it once."""
    return MeshSolver(BodyModel(data).to(device), config)


def _open_body(vertices: int) -> BodyModel:
    return min(map(load_body, OPEN_BODIES), key=lambda body: abs(np.log(max(vertices, 1) / body.num_vertices)))


def _common_identity(solver: MeshSolver, meshes: Meshes, insist: bool) -> Float[Tensor, " identity"] | None:
    """The one shape of these meshes, or None if each fits much better with its own."""
    separate, alone = solver.refine(solver.start(meshes), meshes, solver.identity)
    identity = separate.coefficients[:, : solver.identity].mean(dim=0)
    if insist or len(meshes) == 1:
        return identity
    _, together = solver.refine(solver.start(meshes, identity), meshes)
    allowed = 5e-4 + min(float(alone.mean().sqrt()), _SHAPE_SPREAD)
    return identity if together.mean() - alone.mean() < allowed**2 else None
