"""`fit scan`: the body embedding on scans, point clouds and depth sequences.

fit_scan("scan.ply", "landmarks.json", free_vertices=True).save("registered.obj")
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lightning_fit.common.errors import InputError, warn
from lightning_fit.fitting.embedding.meshes import ModelSpec, embedding_result, load_embedding
from lightning_fit.fitting.inputs import Changes, DeviceSpec, as_device, configured
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.fitting.scan.inputs import read_depth_scans, read_scans
from lightning_fit.geometry.conventions import UNIT_NAMES, UNITS, nearest_unit
from lightning_fit.methods.acap.fit_points import SMOOTHNESS
from lightning_fit.methods.acap.fit_scan import fit_scans
from lightning_fit.methods.acap.landmarks import landmark_regressor
from lightning_fit.methods.acap.terms import CodePrior
from lightning_fit.metrics.surface import error_metrics, point_mesh_distances

_SCORED_POINTS = 10_000
_SHOWN_POINTS = 600
_POOR_FIT = 0.02


@dataclass(frozen=True)
class ScanConfig:
    """What `--config` can change."""

    smoothness: float = SMOOTHNESS
    """The weight on the change of the code between the frames of a depth sequence, at 30 frames a second."""
    background: float = 0.05
    """Metres from the fitted body, beyond which a depth pixel is not scored."""


@records_warnings
@torch.no_grad()
def fit_scan(
    source: str | Path,
    landmarks: str | Path | None = None,
    *,
    model: ModelSpec = "acap",
    camera: str | Path | None = None,
    free_vertices: bool = False,
    shared_shape: bool = False,
    fps: float = 30.0,
    config: Changes = None,
    device: DeviceSpec = None,
) -> FitResult:
    """Fit the embedding by point-to-plane ICP. The result is in metres, in the scan's own axes.

    Args:
        source: An .obj or .ply mesh or cloud, or a folder of them; with a `camera`, depth PNGs.
        landmarks: A few named points. By default they are in a .json file beside each scan.
        model: A shipped name, a run folder or a checkpoint.
        camera: The intrinsics and unit of a depth sequence, whose frames share a shape and move smoothly.
        free_vertices: Let the vertices leave the model's space, with the model as their prior.
        shared_shape: The scans are of one person.
        fps: The frame rate of a sequence.
        config: Changes to `ScanConfig`.
        device: Where to compute.
    """
    if not 0.1 <= fps <= 1000:
        raise InputError(f"The frame rate is {fps}; give one from 0.1 to 1000.")
    settings = configured(ScanConfig(), config)
    depth = camera is not None
    if not depth and Path(source).suffix.lower() == ".png":
        raise InputError(f"{source} is an image. For depth, give its intrinsics and unit with --camera.")
    observed = read_scans(source, landmarks) if camera is None else read_depth_scans(source, landmarks, camera)
    method = load_embedding(model).to(as_device(device))
    embedding = method.embedding
    regressor = landmark_regressor(embedding.template, method.body, observed.names)
    ratio = observed.spread_ratio(regressor.numpy() @ embedding.template.vertices)
    unit = nearest_unit(ratio)
    if unit != "m":
        if depth:
            raise InputError(f"{source}: the person would be {1 / ratio:.2g} times life size. Check depth_unit_m.")
        warn(f"{source}: by its landmarks the scan is in {UNIT_NAMES[unit]}, and was read so. The result is in metres.")
        observed = observed.scaled(UNITS[unit])

    regressor = regressor.to(method.device)
    placement, vertices = fit_scans(
        embedding,
        CodePrior.learned(embedding),
        observed.scans,
        regressor,
        regressor.new_tensor(observed.landmarks),
        free_vertices=free_vertices,
        shared_shape=shared_shape or depth,
        smoothness=depth * settings.smoothness * (fps / 30) ** 2,
    )
    distances = [
        point_mesh_distances(torch.tensor(scan.points[:_SCORED_POINTS]), mesh, method.template_faces)
        for scan, mesh in zip(observed.scans, vertices, strict=True)
    ]
    if depth:
        distances = [each[each < settings.background] for each in distances]
    # A depth frame with no point near the body is as far from it as can be measured.
    errors = np.array([float(each.mean()) if len(each) else settings.background for each in distances])
    known = Diagnostics(
        errors=errors, tolerance=_POOR_FIT, advice="Check left and right, or add landmarks.", continuous=False
    )
    return replace(
        embedding_result(model, method, placement, fps=fps, vertices=vertices),
        metrics=error_metrics("pmd_mm", torch.cat(distances)),
        protocol={
            "vertices": "free" if free_vertices else "model",
            "shape": "shared" if shared_shape or depth else "separate",
            "scored": f"points within {100 * settings.background:g} cm" if depth else "all points",
        },
        diagnostics=known,
        observations=Observations(np.stack([np.resize(scan.points, (_SHOWN_POINTS, 3)) for scan in observed.scans])),
    )
