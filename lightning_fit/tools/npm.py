"""New meshes from the codes that `fit depth` saved: shape and pose transfer, and interpolation.

    transfer_npm("anna.npz", "dance.npz").save("anna_dances.glb")

Results are in metres, in the axes of the fit that gives the poses, or of the first of two.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.result import FitResult, records_warnings
from lightning_fit.formats.meshes import MeshSequence, read_mesh_sequence
from lightning_fit.geometry.mesh import closest_points
from lightning_fit.methods.npm.latents import NpmFit, morph
from lightning_fit.methods.npm.module import Npm
from lightning_fit.methods.npm.task import Meshes

ModelSpec = str | Path | Npm

_MAX_STEPS = 1000
_VARIED = ("shape", "pose", "both")
_SAME_SURFACE = 0.003  # from a stored mesh to its codes' mesh, which may be of another resolution; normalised units


class _Saved(NamedTuple):
    fit: NpmFit
    floors: Float[Tensor, " frames"]
    """The height of each frame's lowest point, in the model's units."""
    to_upright: Float[np.ndarray, "4 4"] | None
    fps: float


@records_warnings
def transfer_npm(shape: str | Path, pose: str | Path, *, model: ModelSpec = "npm") -> FitResult:
    """One fit's person in every frame of another fit, with their lowest point as high as that one's.

    Args:
        shape: The .npz of `fit_depth` that gives the person.
        pose: The one that gives the poses.
        model: The model that made both fits.
    """
    method = _load(model)
    identity, poses = _read(shape, method), _read(pose, method)
    fit = poses.fit.with_shape_of(identity.fit)
    meshes = method.meshes(fit)
    fit = fit._replace(translation=fit.translation + _ground(meshes, poses.floors))
    return _result(model, method, meshes, poses, {key: v.numpy(force=True) for key, v in fit._asdict().items()})


@records_warnings
def interpolate_npm(
    first: str | Path,
    second: str | Path,
    *,
    frames: tuple[int, int] = (0, -1),
    steps: int = 8,
    vary: str = "both",
    model: ModelSpec = "npm",
) -> FitResult:
    """Meshes of one connectivity, from a frame of one fit to a frame of another, standing where the first does.

    Args:
        first: An .npz of `fit_depth`.
        second: Another.
        frames: The frame of each. Negative ones count from the end.
        steps: How many meshes to make.
        vary: "shape", "pose" or "both". What does not vary stays the first's.
        model: The model that made both fits.
    """
    if not 2 <= steps <= _MAX_STEPS or vary not in _VARIED:
        raise InputError(f"Give 2 to {_MAX_STEPS:,} steps, and vary one of {', '.join(_VARIED)}.")
    method = _load(model)
    saved = [_read(path, method) for path in (first, second)]
    for path, each, frame in zip((first, second), saved, frames, strict=True):
        if not -len(each.floors) <= frame < len(each.floors):
            raise InputError(f"{path} has no frame {frame}. Choose one from 0 to {len(each.floors) - 1}.")
    start, end = (each.fit.frames([frame]) for each, frame in zip(saved, frames, strict=True))
    shares = torch.linspace(0, 1, steps, device=method.device)
    fit = start.towards(end._replace(translation=start.translation), shares * (vary != "shape"))
    shape_codes = start.shape_code.lerp(end.shape_code, shares[:, None] * (vary != "pose"))
    meshes = morph(method.model, fit, shape_codes, method.config.fit.resolution)
    _ground(meshes, saved[0].floors[frames[0]])
    codes = {"shape_codes": shape_codes.numpy(force=True), "pose_codes": fit.pose_codes.numpy(force=True)}
    return _result(model, method, meshes, saved[0], codes)


def _load(model: ModelSpec) -> Npm:
    method = model if isinstance(model, Npm) else load_model(model)
    if not isinstance(method, Npm):
        raise InputError(f"{model} is a model for {method.config.name}, which has no such codes. Try --model npm.")
    return method


def _read(path: str | Path, method: Npm) -> _Saved:
    """A fit is refused unless its codes give its own first mesh, as they do only in the model that found them."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path} is not an .npz file. Give one that 'lightning-fit fit depth' wrote.")
    meshes = read_mesh_sequence(path)
    arrays, count = meshes.extras, len(meshes)
    if not count or not meshes.vertices.size or any(key not in arrays for key in NpmFit._fields):
        raise InputError(f"{path} holds no shape and pose codes. Give a file that 'lightning-fit fit depth' wrote.")
    shapes = (method.config.shape.size,), (count, method.model.pose.size), (count, 3, 3), (count, 3)
    expected = dict(zip(NpmFit._fields, shapes, strict=True)) | {"to_upright": (4, 4)}
    other_model = InputError(
        f"The codes in {path} are damaged, or not this model's. Pass the --model that fitted them."
    )
    for key in expected.keys() & arrays.keys():
        if arrays[key].shape != expected[key] or arrays[key].dtype.kind != "f" or not np.isfinite(arrays[key]).all():
            raise other_model
    fit = NpmFit(*(torch.as_tensor(arrays[key]).to(method.scale) for key in NpmFit._fields))
    matrix = method.units_per_metre * arrays.get("to_upright", np.eye(4))
    upright = torch.as_tensor(meshes.vertices).to(method.scale) @ method.scale.new_tensor(matrix[:3, :3].T)
    upright += method.scale.new_tensor(matrix[:3, 3])
    vertices, faces = (values.numpy(force=True) for values in method.meshes(fit.frames([0])))
    probes = upright[0, :: max(upright.shape[1] // 500, 1)].numpy(force=True)
    if not closest_points(probes, vertices[0], faces).distances.mean() < _SAME_SURFACE:
        raise other_model
    return _Saved(fit, upright[..., 1].amin(dim=1), arrays.get("to_upright"), meshes.fps)


def _ground(meshes: Meshes, floors: Float[Tensor, " #frames"]) -> Float[Tensor, "frames 3"]:
    """Lift each mesh, in place, until its lowest point is at that height, and return the shifts."""
    shifts = (floors - meshes.vertices[..., 1].amin(dim=1))[:, None] * meshes.vertices.new_tensor([0, 1, 0])
    meshes.vertices.add_(shifts[:, None])
    return shifts


def _result(model: ModelSpec, method: Npm, meshes: Meshes, like: _Saved, extras: dict[str, np.ndarray]) -> FitResult:
    name = method.config.name if model is method else str(model)
    vertices = meshes.vertices.numpy(force=True) / method.units_per_metre
    if like.to_upright is not None:
        vertices = (vertices - like.to_upright[:3, 3]) @ like.to_upright[:3, :3]
        extras["to_upright"] = like.to_upright
    sequence = MeshSequence(vertices, meshes.faces.numpy(force=True), like.fps, extras | {"model": np.array(name)})
    return FitResult(sequence, None, name, {})
