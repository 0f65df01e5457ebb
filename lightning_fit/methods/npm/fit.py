"""Fitting a model to a depth sequence (section 3.4): a start from the encoders, then one of two solvers."""

from collections.abc import Sequence

import numpy as np
import torch

from lightning_fit.common.errors import InputError
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import about_y
from lightning_fit.methods.npm.config import FitConfig
from lightning_fit.methods.npm.fit_adam import fit_adam
from lightning_fit.methods.npm.fit_newton import fit_newton
from lightning_fit.methods.npm.latents import NpmFit, bridge
from lightning_fit.methods.npm.model import Encoding, NeuralParametricModel
from lightning_fit.methods.npm.parts import Rigid

_VOXELS = 2**22  # encoded at once
_HEADINGS = 4  # tried without the pose encoder


@torch.no_grad()
def fit_sequence(model: NeuralParametricModel, frames: Sequence[DepthFrame], config: FitConfig) -> NpmFit:
    """Frames without points take no part, and are interpolated afterwards."""
    numbers = [number for number, frame in enumerate(frames) if len(frame.points)]
    if not numbers:
        raise InputError("No depth frame shows the subject. Check the depth scale, and the mask or box.")
    seen = [frames[number] for number in numbers]
    with full_precision(model.placements):
        start = starting_point(model, seen, config)
        if config.solver == "newton":
            fit = fit_newton(model, seen, start, config.newton)
        else:
            fit = fit_adam(model, seen, start, config.adam)
        return bridge(fit, torch.tensor(numbers, device=model.placements.device), len(frames))


def starting_point(model: NeuralParametricModel, frames: Sequence[DepthFrame], config: FitConfig) -> Encoding:
    """One shape code, the mean over the frames, and each frame's hypotheses in its own coordinates."""
    sizes, device = model.config.encoders, model.placements.device
    chosen = [frame.points[np.linspace(0, len(frame.points) - 1, sizes.points).astype(int)] for frame in frames]
    points = torch.as_tensor(np.stack(chosen), device=device)
    towards = torch.as_tensor(np.stack([frame.camera for frame in frames]), device=device) - points.mean(1)
    # The encoders know only cameras on the +Z side.
    view = Rigid(about_y(torch.atan2(towards[:, 0], towards[:, 2])), points.mean(1))
    found = [model.encode(chunk) for chunk in view.undo(points).split(max(_VOXELS // sizes.resolution**3, 1))]
    shape, pose, rotation, shift = map(torch.cat, zip(*((s, p, *rigid) for s, p, rigid in found), strict=True))
    if not config.pose_encoder:
        pose = model.pose_codes.mean.expand(len(frames), _HEADINGS, -1)
        rotation = about_y(torch.arange(_HEADINGS, device=device) * (2 * torch.pi / _HEADINGS))
        shift = -(rotation @ model.shape.box.centre).expand(len(frames), -1, -1)
    shape_code = shape.mean(0) if config.shape_encoder else model.shape_codes.mean
    return Encoding(shape_code[None], pose, Rigid(view.rotation[:, None] @ rotation, view.apply(shift)))
