"""Generated scenes for evaluation: a random person in a given pose, a ring of cameras, and noisy landmarks.

Nothing is rendered. A scene depends on its sample's number alone, and its person not on the number of views.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.expressions import blend_shapes
from lightning_fit.bodies.joints import EYE_JOINTS
from lightning_fit.bodies.landmark_sets import DENSE, SPARSE
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.problem import BodyState, Keypoints2D
from lightning_fit.problem.sites import named_sites

FRAMED_METRES = 2.2
"""What an image spans at the person's distance."""

_DISTANCES, _ELEVATIONS, _STRAY = (3.0, 4.5), (-0.1, 0.5), 0.25
_LENS = (-0.1, 0.02, 0.0, 0.0)
_GAZE = (0.1, 0.2, 0.0)
_LEAST_SIGMA = 0.1


@dataclass
class SceneConfig:
    views: int = 4
    landmarks: Literal["dense", "sparse"] = "dense"
    noise_px: float = 2.0
    """The deviation of the Gaussian noise on each coordinate."""
    size: int = 512
    """The side of each square image."""
    hidden: bool = True
    """Whether a camera gives the dense landmarks that the body hides from it, as a network does."""

    @property
    def names(self) -> tuple[str, ...]:
        return (DENSE if self.landmarks == "dense" else SPARSE).names

    def check(self) -> None:
        if not (1 <= self.views <= 64 and 0 <= self.noise_px <= 1000 and 16 <= self.size <= 16384):
            raise InputError("method.scene needs 1 to 64 views, noise_px of 0 to 1,000, and a size of 16 to 16,384.")
        if not self.hidden and self.landmarks != "dense":
            raise InputError("method.scene.hidden=false needs dense landmarks, since joints are always under the skin.")


class Scenes(NamedTuple):
    truth: BodyState
    names: tuple[str, ...]
    cameras: Camera
    """A batch of samples by views."""
    pixels: Float[Tensor, "samples views points 2"]
    """NaN where a point is not seen."""
    sigma: float

    def views(self) -> list[Keypoints2D]:
        count = self.pixels.shape[1]
        return [Keypoints2D(self.pixels[:, n], self.names, self.cameras[:, n], self.sigma) for n in range(count)]


def generate_scenes(
    body: BodyModel,
    config: SceneConfig,
    poses: Float[Tensor, "samples joints 3"],
    translation: Float[Tensor, "samples 3"],
    index: Int[Tensor, " samples"],
) -> Scenes:
    views, names = config.views, config.names
    draws = [_draw(np.random.default_rng(number), body, views, len(names)) for number in index.tolist()]
    coefficients, gaze, offsets, noise = (torch.tensor(np.stack(part)).to(poses) for part in zip(*draws, strict=True))
    poses = poses.clone()
    for eye in set(EYE_JOINTS) & set(body.joint_names):
        poses[:, body.joint_names.index(eye)] = gaze
    sizes = [body.num_betas, body.num_face_identity, body.num_expression]
    truth = BodyState.of(body, from_rotvec(poses), translation, *coefficients.split(sizes, dim=1))

    posed = truth.pose(body)
    middle = (posed.joints.amin(1, keepdim=True) + posed.joints.amax(1, keepdim=True)) / 2
    focal = config.size / FRAMED_METRES * offsets.norm(dim=-1, keepdim=True)
    ideal = Camera.looking_at(middle + offsets, middle, (config.size,) * 2, focal)
    cameras = Camera.create(ideal.size, focal, None, ideal.rotation, ideal.translation, _LENS)

    points = named_sites(body, names).positions(posed)
    pixels = cameras.project(points[:, None]) + config.noise_px * noise
    seen = ((pixels - cameras.centre[..., None, :]).abs() < config.size / 2).all(dim=-1)
    if not config.hidden:
        arrays = (values.numpy(force=True) for values in (posed.vertices(), points, cameras.position))
        seen &= torch.tensor(np.stack([_visible(body, *sample) for sample in zip(*arrays, strict=True)])).to(seen)
    return Scenes(truth, names, cameras, pixels.where(seen[..., None], torch.nan), max(config.noise_px, _LEAST_SIGMA))


def _draw(rng: np.random.Generator, body: BodyModel, views: int, points: int) -> tuple[np.ndarray, ...]:
    """The body's coefficients, the gaze, each camera's offset from the person, and unit noise."""
    identity = rng.standard_normal(body.num_betas + body.num_face_identity).clip(-2.5, 2.5)
    names = body.data.expression_names
    expression = blend_shapes(rng, 1, names)[0] if names else rng.standard_normal(body.num_expression)
    gaze = rng.standard_normal(3) * _GAZE
    # Two cameras stand a third of the way round, since opposite ones share their blind direction.
    azimuth = 2 * math.pi * (rng.random() + (np.arange(views) + rng.uniform(-_STRAY, _STRAY, views)) / max(views, 3))
    elevation, distance = rng.uniform(*_ELEVATIONS, views), rng.uniform(*_DISTANCES, (views, 1))
    directions = np.column_stack([np.sin(azimuth), np.tan(elevation), np.cos(azimuth)]) * np.cos(elevation)[:, None]
    return np.concatenate([identity, expression]), gaze, distance * directions, rng.standard_normal((views, points, 2))


def _visible(body: BodyModel, vertices: np.ndarray, points: np.ndarray, eyes: np.ndarray) -> np.ndarray:
    towards = eyes[:, None] - points
    return ~RayCaster(vertices, body.data.faces).occluded(points + 1e-3 * towards, towards)
