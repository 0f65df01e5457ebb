"""From bodies in front of a weak-perspective camera to an upright motion on a floor."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d, percentile_filter
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.floor import ground, sole_vertices
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.methods.fitter.keypoints.simulate import view_from_level
from lightning_fit.methods.fitter.keypoints.weak_perspective import JOINTS, Crop, Unknowns
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.synth.view import View

_DISTANCE = 4.0
"""Metres from the camera to a person at their usual size in a video. It turns changes of size into travel in depth."""
_DEPTH_SECONDS, _FLOOR_SECONDS = 0.5, 1.5
_FAR = 50.0
"""A pinhole this far away stands in for the weak-perspective camera in previews."""
_CHUNK = 512


class Cameras(NamedTuple):
    """Each row's camera: pixels = pelvis + scale * (the first two rows of camera_from_world) @ (point - its pelvis)."""

    camera_from_world: Float[np.ndarray, "rows 3 3"]
    scale: Float[np.ndarray, " rows"]
    pelvis: Float[np.ndarray, "rows 2"]

    @staticmethod
    def of(state: Parameters, crop: Crop) -> "Cameras":
        unknowns = Unknowns.of(state)
        rotation = view_from_level(unknowns.tilt) * unknowns.tilt.new_tensor([[1], [-1], [-1]])
        scale, pelvis = unknowns.log_scale.exp() * crop.unit[..., 0], crop.to_pixels(unknowns.shift[:, None])
        return Cameras(*(part.numpy(force=True) for part in (rotation, scale[:, 0], pelvis[:, 0])))

    def project(self, about_pelvis: Float[np.ndarray, "rows points 3"]) -> Float[np.ndarray, "rows points 2"]:
        return self.pelvis[:, None] + self.scale[:, None, None] * (about_pelvis @ self.camera_from_world[:, :2].mT)

    def view(self, row: int, pelvis_in_world: Float[np.ndarray, " 3"], size: tuple[int, int]) -> View:
        rigid, focal, (x, y) = np.eye(4), _FAR * self.scale[row], self.pelvis[row]
        rigid[:3, :3] = self.camera_from_world[row]
        rigid[:3, 3] = [0, 0, _FAR] - self.camera_from_world[row] @ pelvis_in_world
        return View(np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]]), rigid, size)


def upright_motion(state: Parameters, cameras: Cameras, body: BodyModel, fps: float, video: bool) -> Motion:
    """Undo the camera's tilt and stand the body on y = 0. Unrelated rows each stand at the origin."""
    unknowns, rotations = Unknowns.of(state), state.rotations.clone()
    rotations[:, 0] = view_from_level(unknowns.tilt).mT @ rotations[:, 0]
    poses, betas = with_relaxed_hands(rotations, body), unknowns.betas.numpy(force=True)

    translation = _travel(cameras, fps) if video else np.zeros((len(poses), 3), np.float32)
    motion = Motion(
        poses=poses,
        translation=translation,
        betas=betas[0] if video else betas,
        fps=fps,
        body=body.name,
        gender=body.data.gender,
    )
    return on_floor(motion, body, video)


def on_floor(motion: Motion, body: BodyModel, video: bool = True) -> Motion:
    """Raise or lower the body onto y = 0: smoothly in a video, or else row by row."""
    surface = body.select(np.union1d(np.arange(0, body.num_vertices, 16), sole_vertices(body)))
    lowest = in_chunks(motion, body, lambda posed: posed.points(surface)[..., 1].amin(dim=1))
    motion = replace(motion, translation=motion.translation.copy())
    if video and len(motion) > 1:
        # The camera's height and motion are unknown, so the floor is where the body mostly is. Jumps are too brief.
        width = max(round(_FLOOR_SECONDS * motion.fps), 1)
        motion.translation[:, 1] -= gaussian_filter1d(percentile_filter(lowest, 30, width), width / 6, mode="nearest")
        return ground(body, [motion])[0]
    motion.translation[:, 1] -= lowest
    return motion


def with_relaxed_hands(
    rotations: Float[Tensor, "frames 22 3 3"], body: BodyModel
) -> Float[np.ndarray, "frames joints 3"]:
    """The poses of all the body's joints."""
    poses = np.zeros((len(rotations), body.num_joints, 3), np.float32)
    poses[:, :JOINTS] = to_rotvec(rotations).numpy(force=True)
    if fingers := finger_joints(body):
        poses[:, fingers] = relaxed_hands()
    return poses


def in_chunks(motion: Motion, body: BodyModel, read: Callable[[PosedBody], Tensor]) -> np.ndarray:
    """Something read from the posed body in every row, in bounded memory."""
    starts = range(0, len(motion), _CHUNK)
    return torch.cat([read(body.play(motion, slice(start, start + _CHUNK))) for start in starts]).numpy(force=True)


def _travel(cameras: Cameras, fps: float) -> Float[np.ndarray, "frames 3"]:
    """The pelvis's path, as if a still pinhole camera looked at the middle of it."""
    scale = np.exp(gaussian_filter1d(np.log(cameras.scale), _DEPTH_SECONDS * fps, mode="nearest"))[:, None]
    across = (cameras.pelvis - np.median(cameras.pelvis, axis=0)) / scale
    in_camera = np.column_stack([across, _DISTANCE * (np.median(scale) / scale - 1)])
    return np.asarray(in_camera @ cameras.camera_from_world[0], dtype=np.float32)
