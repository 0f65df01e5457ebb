"""`fit depth`: a mesh sequence of constant connectivity from one depth camera.

fit_depth("frames", intrinsics=(525, 525, 319.5, 239.5), depth_unit=0.001).save("fit.glb")
"""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.settings import as_overrides
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.depth.inputs import DepthOptions, Numbers, read_sightings
from lightning_fit.fitting.inputs import Changes, DeviceSpec, load_method
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.methods.npm.module import Npm
from lightning_fit.methods.npm.task import DepthTask
from lightning_fit.metrics.surface import error_metrics, point_mesh_distances

_SHOWN_POINTS = 300
_POOR_FIT = 0.012
"""A frame's mean distance, in normalised units: 3 cm for a person."""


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
    config: Changes = None,
    device: DeviceSpec = None,
) -> FitResult:
    """Remove floor and background, and fit one shape and a pose a frame. The result is in metres, in the input's axes.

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
        config: The same, as a mapping or a list. The leading `method.` may be left out.
        device: Where to compute.
    """
    if not 0.1 <= fps <= 1000:
        raise InputError(f"The frame rate is {fps}; give one from 0.1 to 1000.")
    changes = [*overrides, *as_overrides(config)]
    method = load_method(model, DepthTask, "depth", overrides=changes, device=device)  # type: ignore[type-abstract]
    name, scale = method.config.name if model is method else str(model), method.units_per_metre
    options = DepthOptions(camera, intrinsics, depth_unit, mask, box, up, viewpoint)
    frames, to_upright, has_floor = read_sightings(source, options, scale)

    extras = {"to_upright": to_upright.astype(np.float32), "model": np.array(name)}
    if isinstance(method, Npm):
        fit = method.fit(frames)
        extras |= {key: values.numpy(force=True) for key, values in fit._asdict().items()}
        vertices, faces = method.meshes(fit)
    else:
        vertices, faces = method.reconstruct(frames)

    distances = {
        number: point_mesh_distances(torch.from_numpy(frame.points), vertices[number], faces)
        for number, frame in enumerate(frames)
        if len(frame.points)
    }
    if poor := [number for number, each in distances.items() if not each.mean() < _POOR_FIT]:
        message = (
            f"{source}: the fit is over {100 * _POOR_FIT / scale:.2g} cm from the points of {list_frames(poor)}. "
            "If they include other things than the subject, pass --mask."
        )
        warnings.warn(message, InputWarning, stacklevel=2)

    placed = vertices.numpy(force=True)
    to_output = np.eye(4) if upright else np.linalg.inv(to_upright)
    for mesh in placed:  # in place: a long sequence's meshes are most of its memory
        mesh[:] = mesh @ to_output[:3, :3].T / scale + to_output[:3, 3]
    if upright:
        del extras["to_upright"]
    return FitResult(
        MeshSequence(placed, faces.numpy(force=True), fps, extras),
        None,
        name,
        error_metrics("pmd_mm", torch.cat(list(distances.values())) / scale),
        protocol={"floor": "found" if has_floor else "not seen", "scored": "the subject's points"},
        observations=Observations(np.stack([_shown(frame.points) / scale for frame in frames])),
    )


def _shown(points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.full((_SHOWN_POINTS, 3), np.nan, np.float32)
    return points[np.random.default_rng(0).integers(len(points), size=_SHOWN_POINTS)]
