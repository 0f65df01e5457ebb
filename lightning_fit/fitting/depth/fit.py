"""`fit depth`: a mesh sequence of constant connectivity, or a rigged motion, from one depth camera.

fit_depth("frames", intrinsics=(525, 525, 319.5, 239.5), depth_unit=0.001).save("fit.glb")
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float, Int

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.settings import as_overrides, parse_changes
from lightning_fit.exporting.clip import Clip
from lightning_fit.exporting.observed import Y_FROM_Z_UP, transformed
from lightning_fit.fitting.depth.inputs import DepthOptions, Numbers, read_depth_sequence
from lightning_fit.fitting.inputs import BodySpec, Changes, DeviceSpec, check_height, load_method
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.methods.baselines.depth_skinned import SkinnedDepthFit
from lightning_fit.methods.npm.module import Npm
from lightning_fit.methods.npm.task import DepthTask
from lightning_fit.metrics.surface import error_metrics, point_mesh_distances
from lightning_fit.problem.config import FitConfig

_SHOWN_POINTS = 300
_POOR_FIT = 0.016
"""A frame's root mean square distance, in normalised units: 4 cm for a person."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SkinnedMotion(Motion):
    """A rigged motion that also has the `vertices` and `faces` of every other depth fit."""

    model: BodyModel
    to_meshes: Float[np.ndarray, "4 4"]
    """From the motion's world to that of `vertices`."""

    @property
    def faces(self) -> Int[np.ndarray, "faces 3"]:
        return self.model.data.faces

    @cached_property
    def vertices(self) -> Float[np.ndarray, "frames vertices 3"]:
        return transformed(np.stack(list(Clip(self, self.model).vertices(range(len(self))))), self.to_meshes)


@records_warnings
@torch.no_grad()
def fit_depth(
    source: str | Path,
    *,
    camera: str | Path | None = None,
    intrinsics: Numbers | None = None,
    depth_unit: float | None = None,
    mask: str | Path | None = None,
    box: Numbers | None = None,
    up: Numbers | None = None,
    viewpoint: Numbers | None = None,
    upright: bool = False,
    fps: float = 30.0,
    model: str | Path | DepthTask = "npm",
    overrides: Iterable[str] = (),
    body: BodySpec = None,
    height: float | None = None,
    config: Changes = None,
    device: DeviceSpec = None,
) -> FitResult:
    """Remove floor and background, and fit one shape and a pose a frame.

    An NPM gives meshes in metres, in the input's axes. `depth-skinned` gives a motion, Y up and on the floor.

    Args:
        source: 16-bit PNG or .npy depth frames, or .ply, .obj or .npy point clouds: one file, or a folder.
        camera: A JSON file with fx, fy, cx, cy and depth_unit_m.
        intrinsics: fx, fy, cx and cy in pixels, in place of `camera`.
        depth_unit: The metres in one unit of the files. Depth frames need it; clouds are otherwise in metres.
        mask: A picture of where the subject is, or a folder with one for each frame.
        box: The left, top, right and bottom of the pixels within which the subject stays.
        up: Roughly where the sky is in the input's axes, such as "-y" or a vector. The floor refines it.
        viewpoint: Where the sensor stands in a cloud's coordinates, if not at their origin.
        upright: Give the result with Y up and the floor at y = 0.
        fps: The frame rate, which the result carries.
        model: A shipped name, a run folder, a checkpoint, or the baseline depth-skinned.
        overrides: Changes to the model's config, such as "method.fit.resolution=192".
        body: The body that depth-skinned fits.
        height: The person's stature in metres, for depth-skinned.
        config: As `overrides`, with or without `method.`. For depth-skinned, the keys of `FitConfig` too.
        device: Where to compute.
    """
    if not 0.1 <= fps <= 1000:
        raise InputError(f"The frame rate is {fps}; give one from 0.1 to 1000.")
    check_height(height)
    changes = parse_changes(config)
    weights = {key: changes.pop(key) for key in list(changes) if hasattr(FitConfig(), key.partition(".")[0])}
    overrides = [*overrides, *as_overrides(changes)]
    method = load_method(model, DepthTask, "depth", body=body, overrides=overrides, device=device)  # type: ignore[type-abstract]
    name, scale = method.config.name if model is method else str(model), method.units_per_metre
    if not isinstance(method, SkinnedDepthFit) and (weights or height is not None or body is not None):
        given = next(iter(weights), "--body" if height is None else "--height")
        raise InputError(f"{name} fits bare meshes, to which {given} does not apply. Add --model depth-skinned.")
    if isinstance(method, Npm) and model is not method and not any(".restarts=" in each for each in overrides):
        method.config.fit.newton.restarts = True
    options = DepthOptions(camera, intrinsics, depth_unit, mask, box, up, viewpoint)
    sequence = read_depth_sequence(source, options, scale)

    motion: Motion | MeshSequence
    if isinstance(method, SkinnedDepthFit):
        frames = [frame.scaled(1 / scale) for frame in sequence.frames]
        fit = method.fit(frames, fps=fps, floor=0.0 if sequence.has_floor else None, height=height, config=weights)
        to_input = np.linalg.inv(sequence.to_upright)
        rigged = replace(fit.motion, extras={"input_from_joints": (to_input @ Y_FROM_Z_UP)[:3].astype(np.float32)})
        motion = SkinnedMotion(**vars(rigged), model=method.body, to_meshes=np.eye(4) if upright else to_input)
        fitted_body = method.body
    else:
        motion, fitted_body = _meshes(method, sequence.frames, name, fps), None

    clip, distances = Clip(motion, fitted_body), []
    faces = torch.as_tensor(clip.faces)
    for frame, vertices in zip(sequence.frames, clip.vertices(range(len(clip))), strict=True):
        points = torch.from_numpy(frame.points / scale)
        distances.append(
            point_mesh_distances(points, torch.from_numpy(vertices), faces) if len(points) else points[:, 0]
        )
    if isinstance(motion, MeshSequence) and not upright:
        motion = _in_input_axes(motion, sequence.to_upright)
    other_model = "" if fitted_body else " For an unusual pose, try --model depth-skinned."
    return FitResult(
        motion,
        fitted_body,
        name,
        error_metrics("pmd_mm", torch.cat(distances)),
        protocol={"floor": "found" if sequence.has_floor else "not seen", "scored": "the subject's points"},
        observations=Observations(np.stack([_shown(frame.points) / scale for frame in sequence.frames])),
        diagnostics=Diagnostics(
            # The root mean square, in which one lost limb shows.
            errors=np.array([float(each.square().mean().sqrt()) for each in distances]),
            tolerance=_POOR_FIT / scale,
            advice=f"A limb may be lost. If the points include other things, pass --mask.{other_model}",
            space="floor" if sequence.has_floor else "upright",
            height=height,
        ),
    )


def _meshes(method: DepthTask, frames: Sequence[DepthFrame], name: str, fps: float) -> MeshSequence:
    """In metres, upright."""
    extras = {"model": np.array(name)}
    if isinstance(method, Npm):
        fit = method.fit(frames)
        extras |= {key: values.numpy(force=True) for key, values in fit._asdict().items()}
        vertices, faces = method.meshes(fit)
    else:
        vertices, faces = method.reconstruct(frames)
    vertices /= method.units_per_metre
    return MeshSequence(vertices.numpy(force=True), faces.numpy(force=True), fps, extras)


def _in_input_axes(meshes: MeshSequence, to_upright: Float[np.ndarray, "4 4"]) -> MeshSequence:
    to_input = np.linalg.inv(to_upright)
    for mesh in meshes.vertices:  # in place: a long sequence's meshes are most of its memory
        mesh[:] = mesh @ to_input[:3, :3].T + to_input[:3, 3]
    return replace(meshes, extras=meshes.extras | {"to_upright": to_upright.astype(np.float32)})


def _shown(points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.full((_SHOWN_POINTS, 3), np.nan, np.float32)
    return points[np.random.default_rng(0).integers(len(points), size=_SHOWN_POINTS)]
