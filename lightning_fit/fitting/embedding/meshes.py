"""The body embedding on meshes of its own connectivity: fitting, pose transfer, interpolation and sampling.

    transfer_pose("anna.obj", "jump.obj").save("anna_jumps.obj")

Each result is a `MeshSequence` whose extras hold `shape_code` and `pose_code`, and the `rotation` and
`translation` that place the decoded meshes.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.common.settings import as_overrides
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.inputs import Changes, DeviceSpec, as_device, check_options
from lightning_fit.fitting.mesh.frames import MeshFrames, upright_reader
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry.mesh import nearest_vertices
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.acap.embedding import Meshes
from lightning_fit.methods.acap.fit_mesh import fit_mesh, place_like
from lightning_fit.methods.acap.module import Acap
from lightning_fit.methods.acap.optimise import MeshPlacement
from lightning_fit.metrics.surface import error_metrics

ModelSpec = str | Path | Acap

MAX_MESHES = 10_000
"""The most that one call generates."""

_SHOWN_POINTS = 300


def load_embedding(model: ModelSpec, device: DeviceSpec = None, config: Changes = None) -> Acap:
    """The model on `device`, with the changes in `config` made to its `method` settings."""
    if isinstance(model, Acap):
        if config:
            raise InputError("Settings cannot be changed on a model that is already built. Give its name or its path.")
        return model if device is None else model.to(as_device(device))
    method = load_model(model, as_overrides(config))
    if not isinstance(method, Acap):
        raise InputError(f"{model} is a model for {method.config.name}, not a body embedding. Try --model acap.")
    return method.requires_grad_(False).to(as_device(device))


@records_warnings
@torch.no_grad()
def fit_mesh_embedding(
    source: str | Path,
    *,
    model: ModelSpec = "acap",
    shared_shape: bool = False,
    up: str = "y",
    fps: float | None = None,
    device: DeviceSpec = None,
    config: Changes = None,
) -> FitResult:
    """The codes of meshes in the model's connectivity, by Eq. 15.

    Args:
        source: A mesh, a folder of meshes, or an .npy of vertices. The unit is recognised from their size.
        model: The embedding: a shipped name, a run folder or a checkpoint.
        shared_shape: Whether all meshes are of one person.
        up: The meshes' vertical axis.
        fps: The frame rate to record, in Hz.
        device: Where to compute, such as "cuda". By default, the CPU.
        config: Changes to the settings, by dotted key.
    """
    check_options(fps=fps)
    method = load_embedding(model, device, config)
    meshes, own_fps = read_meshes(source, method, up)
    placement = fit_mesh(method.embedding, meshes, shared_shape=shared_shape)
    result = embedding_result(model, method, placement, fps=fps or own_fps)
    distances = (torch.as_tensor(result.motion.vertices) - meshes.cpu()).norm(dim=-1)  # type: ignore[union-attr]
    return replace(
        result,
        metrics=error_metrics("med_mm", distances.flatten()),
        protocol={"shape": "shared" if shared_shape else "separate"},
        observations=Observations(meshes[:, :: max(meshes.shape[1] // _SHOWN_POINTS, 1)].cpu().numpy()),
    )


@records_warnings
@torch.no_grad()
def transfer_pose(shape: str | Path, pose: str | Path, *, model: ModelSpec = "acap") -> FitResult:
    """One person in other poses, standing where those meshes stand.

    The shape code is the encoder's, which holds less of the pose, and the pose codes are the closer ones of Eq. 15.

    Args:
        shape: The mesh that gives the person.
        pose: The mesh, or the folder of meshes, that gives the poses.
        model: The embedding: a shipped name, a run folder or a checkpoint.
    """
    method = load_embedding(model)
    embedding = method.embedding
    (person, _), (poses, fps) = read_meshes(shape, method), read_meshes(pose, method)
    codes = embedding.transfer(embedding.encode(person).mean(dim=0), fit_mesh(embedding, poses).codes)
    placement = place_like(embedding, codes, poses)
    return embedding_result(model, method, _grounded(method, placement, poses[..., 1].amin(dim=1)), fps=fps)


@records_warnings
@torch.no_grad()
def interpolate_meshes(
    first: str | Path,
    second: str | Path,
    *,
    steps: int = 8,
    bilinear: bool = False,
    overshoot: float = 0.0,
    model: ModelSpec = "acap",
) -> FitResult:
    """Meshes between two.

    Args:
        first: The mesh to start from.
        second: The mesh to end at.
        steps: How many meshes to make.
        bilinear: Make steps x steps of them, row by row: each row is one person and each column one pose.
        overshoot: How far to go beyond each end, as a share of their distance.
        model: The embedding: a shipped name, a run folder or a checkpoint.
    """
    if not (steps >= 2 and steps ** (1 + bilinear) <= MAX_MESHES and 0 <= overshoot <= 2):
        raise InputError(f"Give at least 2 steps, at most {MAX_MESHES:,} meshes, and an overshoot from 0 to 2.")
    method = load_embedding(model)
    embedding, ends = method.embedding, [read_meshes(path, method)[0] for path in (first, second)]
    for path, meshes in zip((first, second), ends, strict=True):
        if len(meshes) > 1:
            raise InputError(f"{path} holds {len(meshes):,} meshes. Interpolation runs between two single ones.")
    codes, rotation, translation = fit_mesh(embedding, torch.cat(ends))

    shares = torch.linspace(-overshoot, 1 + overshoot, steps).to(codes)[:, None]
    blended = torch.lerp(codes[0], codes[1], shares)
    if bilinear:
        blended, shares = embedding.transfer(blended[:, None], blended[None]).flatten(0, 1), shares.repeat(steps, 1)
    turned = rotation[0] @ from_rotvec(shares * to_rotvec(rotation[0].T @ rotation[1]))
    placement = MeshPlacement(blended, turned, torch.lerp(translation[0], translation[1], shares))
    floors = torch.lerp(ends[0][..., 1].min(), ends[1][..., 1].min(), shares[:, 0])
    return embedding_result(model, method, _grounded(method, placement, floors), unrelated=bilinear)


@records_warnings
@torch.no_grad()
def sample_bodies(count: int = 8, *, seed: int = 0, neutral: bool = False, model: ModelSpec = "acap") -> FitResult:
    """Random people standing on the floor, as bare meshes in metres.

    Args:
        count: How many.
        seed: The same seed gives the same people.
        neutral: Put them in the neutral pose, and not in random ones.
        model: The embedding: a shipped name, a run folder or a checkpoint.
    """
    if not (1 <= count <= MAX_MESHES and 0 <= seed < 2**63):
        raise InputError(f"The count must lie between 1 and {MAX_MESHES:,}, and the seed cannot be negative.")
    method = load_embedding(model)
    embedding = method.embedding
    codes = embedding.sample(count, seed)
    standing = codes.new_tensor(embedding.template.vertices).expand(count, -1, -1)
    placement = place_like(embedding, embedding.neutral(codes) if neutral else codes, standing)
    result = embedding_result(model, method, _grounded(method, placement, codes.new_zeros(count)), unrelated=True)
    return replace(result, protocol={"generated": "yes", "seed": str(seed)})


def read_meshes(source: str | Path, method: Acap, up: str = "y") -> tuple[Meshes, float]:
    """Meshes in the model's vertex order, in metres, and their frame rate.

    A model of the reduced open body also takes the full one, whose vertices include its own.
    """
    frames, template, data = MeshFrames(source), method.embedding.template, method.body.data
    kept: np.ndarray | slice = slice(None)
    if not np.array_equal(template.faces, data.faces):
        data = replace(data, name="that the model was trained on", template=template.vertices, faces=template.faces)
    elif data.name == "open-reduced" and frames.size() >= (full := load_body("open")).num_vertices:
        data, kept = full.data, nearest_vertices(template.vertices, full.data.template)
    read = upright_reader(frames, data, up)
    return torch.cat([read([frame])[:, kept] for frame in range(len(frames))]).to(method.device), frames.fps


def embedding_result(
    spec: ModelSpec,
    method: Acap,
    placement: MeshPlacement,
    *,
    fps: float = 30.0,
    vertices: Meshes | None = None,
    unrelated: bool = False,
) -> FitResult:
    """A result with no metrics yet. `unrelated` meshes are rows, not moments."""
    embedding, codes = method.embedding, placement.codes.cpu().numpy()
    extras = {
        "shape_code": codes[:, : embedding.shape_size],
        "pose_code": codes[:, embedding.shape_size :],
        "rotation": placement.rotation.cpu().numpy(),
        "translation": placement.translation.cpu().numpy(),
    }
    if unrelated:
        extras["row"] = np.arange(len(codes))
    vertices = placement.vertices(embedding) if vertices is None else vertices
    meshes = MeshSequence(vertices.cpu().numpy(), embedding.template.faces, fps, extras)
    return FitResult(meshes, None, "acap" if isinstance(spec, Acap) else str(spec), {})


def _grounded(method: Acap, placement: MeshPlacement, floors: Float[Tensor, " frames"]) -> MeshPlacement:
    lifts = floors - placement.vertices(method.embedding)[..., 1].amin(dim=1)
    return placement._replace(translation=placement.translation + lifts[:, None] * lifts.new_tensor([0, 1, 0]))
