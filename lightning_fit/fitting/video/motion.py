"""From bodies in front of a camera, part by part, to one steady motion on a floor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation, Slerp

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.datasets.video.base import JOINTS, Capture
from lightning_fit.fitting.keypoints.world import on_floor, with_relaxed_hands
from lightning_fit.formats.video import Video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_6d, to_6d

_POSE_SECONDS, _DEPTH_SECONDS = 0.025, 0.2
"""The deviations of the Gaussian filters. One view says little about distance, which is therefore smoothed far more."""
_LEVEL_FROM_CAMERA = np.diag([1.0, -1.0, -1.0])


class Part(NamedTuple):
    """Consecutive frames of the video, which may overlap the part before."""

    first: int
    capture: Capture


def steady_capture(parts: Sequence[Part], seen: Bool[np.ndarray, " frames"], video: Video, smoothing: float) -> Capture:
    """One capture at the video's constant rate: overlaps are cross-faded, and frames that show nobody are bridged."""
    sums, weights = torch.zeros(len(video), 6 * JOINTS + 3), torch.zeros(len(video), 1)
    for first, capture in parts:
        rows, steps = slice(first, first + len(capture.focal)), torch.arange(len(capture.focal))[:, None]
        fade = 1 + torch.minimum(steps, steps.flip(0))
        direction, depth = capture.pelvis.split([2, 1], dim=-1)
        sums[rows] += fade * torch.cat([to_6d(capture.rotations).flatten(1), direction / depth, depth.log()], dim=-1)
        weights[rows] += fade
    known = (sums / weights)[torch.from_numpy(seen)]

    times = np.arange(len(video.steady())) / video.fps if video.variable_rate else video.times
    turns, place = _resampled(known, video.times[seen], times)
    if smoothing:
        frames = smoothing * video.fps
        turns = gaussian_filter1d(turns, _POSE_SECONDS * frames, axis=0, mode="nearest")
        for axis, seconds in enumerate((_POSE_SECONDS, _POSE_SECONDS, _DEPTH_SECONDS)):
            place[:, axis] = gaussian_filter1d(place[:, axis], seconds * frames, mode="nearest")
    pelvis = np.column_stack([place[:, :2], np.ones(len(place))]) * np.exp(place[:, 2:])

    shared = parts[0].capture.rows(torch.zeros(len(times), dtype=torch.long))
    up = torch.cat([part.capture.up for part in parts]).median(dim=0).values.expand(len(times), 3)
    rotations = from_6d(torch.from_numpy(turns).float())
    return shared._replace(rotations=rotations, pelvis=torch.from_numpy(pelvis).float(), up=up)


def _resampled(
    known: Float[torch.Tensor, "known values"], known_times: Float[np.ndarray, " known"], times: np.ndarray
) -> tuple[Float[np.ndarray, "frames 22 6"], Float[np.ndarray, "frames 3"]]:
    """Evenly from each known frame to the next, holding the first and the last."""
    rotations = from_6d(known[:, :-3].unflatten(1, (JOINTS, 6))).numpy()
    place = np.column_stack([np.interp(times, known_times, column) for column in known[:, -3:].T.numpy()])
    if len(known) == 1:
        rotations = rotations.repeat(len(times), axis=0)
    else:
        within = times.clip(known_times[0], known_times[-1])
        paths = (Slerp(known_times, Rotation.from_matrix(joint))(within) for joint in rotations.swapaxes(0, 1))
        rotations = np.stack([path.as_matrix() for path in paths], axis=1)
    return to_6d(torch.from_numpy(rotations)).numpy(), place


def in_world(capture: Capture, body: BodyModel, video: Video) -> tuple[Motion, Camera]:
    """An upright motion that starts over the origin, and in each frame the camera that shows it where it was seen."""
    tilt, _ = Rotation.align_vectors([0, 1, 0], _LEVEL_FROM_CAMERA @ capture.up[0].numpy())[:2]
    world_from_camera = torch.from_numpy(tilt.as_matrix() @ _LEVEL_FROM_CAMERA).float()
    rotations, rest_pelvis = capture.rotations.clone(), body.rest_joints(capture.betas[0])[0]
    rotations[:, 0] = world_from_camera @ rotations[:, 0]
    path = (capture.pelvis - capture.pelvis[0]) @ world_from_camera.T - rest_pelvis
    motion = Motion(
        poses=with_relaxed_hands(rotations, body),
        translation=path.numpy(),
        betas=capture.betas[0].numpy(),
        fps=video.fps,
        body=body.name,
        gender=body.data.gender,
    )
    motion = on_floor(motion, body)
    shift = capture.pelvis - (torch.from_numpy(motion.translation).float() + rest_pelvis) @ world_from_camera
    return motion, Camera.create(video.size, float(capture.focal[0]), rotation=world_from_camera.T, translation=shift)
