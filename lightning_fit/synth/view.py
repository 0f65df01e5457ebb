"""A pinhole as the renderers take it: NumPy matrices, made from a `Camera` or placed to show some points."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float, Real

if TYPE_CHECKING:
    from lightning_fit.geometry.cameras import Camera

_FOCAL = 1.8  # in image heights: a portrait lens, which distorts a body little
_FILL = 0.86  # the share of the image that framed points may take


@dataclass(frozen=True)
class View:
    """A pinhole camera in OpenCV's axes, with pixel centres at whole numbers."""

    intrinsics: Float[np.ndarray, "3 3"]
    camera_from_world: Float[np.ndarray, "4 4"]
    size: tuple[int, int]
    """Width and height in pixels."""

    @classmethod
    def of(cls, camera: "Camera") -> Self:
        """One camera, without its lens distortion."""
        rigid = np.eye(4)
        rigid[:3, :3], rigid[:3, 3] = camera.rotation.numpy(force=True), camera.translation.numpy(force=True)
        width, height = camera.size.tolist()
        return cls(camera.matrix.numpy(force=True).astype(float), rigid, (width, height))

    @classmethod
    def framing(
        cls,
        points: Float[np.ndarray, "points 3"],
        size: tuple[int, int],
        azimuth: float = 0.35,
        elevation: float = 0.17,
    ) -> Self:
        """The nearest upright camera that sees all `points`. Azimuth 0 looks at a body's front."""
        ahead = -np.array([np.sin(azimuth), np.tan(elevation), np.cos(azimuth)]) * np.cos(elevation)
        right = np.array([np.cos(azimuth), 0, -np.sin(azimuth)])
        rotation = np.stack([right, np.cross(ahead, right), ahead])
        seen = points @ rotation.T
        centre = (seen.min(axis=0) + seen.max(axis=0)) / 2
        seen = seen - centre
        focal, half = _FOCAL * size[1], np.array(size) / 2
        distance = (np.abs(seen[:, :2]) * focal / (_FILL * half) - seen[:, 2:]).max()
        camera_from_world = np.eye(4)
        camera_from_world[:3, :3] = rotation
        camera_from_world[:3, 3] = [0, 0, max(distance, 1e-3)] - centre
        intrinsics = np.array([[focal, 0, half[0] - 0.5], [0, focal, half[1] - 0.5], [0, 0, 1]])
        return cls(intrinsics, camera_from_world, size)

    @property
    def position(self) -> Float[np.ndarray, " 3"]:
        return -self.camera_from_world[:3, 3] @ self.camera_from_world[:3, :3]

    def moved(self, offset: Float[np.ndarray, " 3"]) -> Self:
        """The same camera, carried along by a world-space offset."""
        camera_from_world = np.array(self.camera_from_world, dtype=float)
        camera_from_world[:3, 3] -= camera_from_world[:3, :3] @ offset
        return replace(self, camera_from_world=camera_from_world)

    def cropped(self, box: tuple[float, float, float, float], size: tuple[int, int]) -> Self:
        """The camera that sees the pixels (left, top, right, bottom) of this one at `size`."""
        left, top, right, bottom = box
        x, y = size[0] / (right - left), size[1] / (bottom - top)
        zoom = np.array([[x, 0, (0.5 - left) * x - 0.5], [0, y, (0.5 - top) * y - 0.5], [0, 0, 1]])
        return replace(self, intrinsics=zoom @ self.intrinsics, size=size)

    def project(self, points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "points 3"]:
        """Column, row and z-depth. Points behind the camera have NaN for a pixel."""
        rigid = self.camera_from_world
        image = (points @ rigid[:3, :3].T + rigid[:3, 3]) @ self.intrinsics.T
        image[:, :2] /= np.where(image[:, 2:] > 1e-6, image[:, 2:], np.nan)
        return image

    def pixels(self) -> Float[np.ndarray, "height width 2"]:
        """The column and row of every pixel."""
        return np.stack(np.meshgrid(*(np.arange(count, dtype=np.float32) for count in self.size)), axis=-1)

    def rays(self, pixels: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 3"]:
        """The world directions through some pixels, scaled to advance z-depth by 1."""
        return np.stack(list(self.ray_planes(pixels[..., 0], pixels[..., 1])), axis=-1)

    def ray_planes(
        self, columns: Real[np.ndarray, "*#batch"], rows: Real[np.ndarray, "*#batch"]
    ) -> Float[np.ndarray, "3 *batch"]:
        """The same with the axis first, which for a row of columns and a column of rows costs one addition a value."""
        world_from_pixel = self.camera_from_world[:3, :3].T @ np.linalg.inv(self.intrinsics)
        columns, rows = columns.astype(np.float32), rows.astype(np.float32)
        return np.stack([a * columns + (b * rows + c) for a, b, c in world_from_pixel.tolist()])
