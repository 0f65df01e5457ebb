"""The body drawn over the frames that it was fitted to, for one camera or for several side by side."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from jaxtyping import Float
from PIL import Image

from lightning_fit.exporting.cast import Cast, Figure
from lightning_fit.exporting.clip import Footage
from lightning_fit.geometry.cameras import Camera
from lightning_fit.synth.preview import Picture, contact_sheet, render_meshes
from lightning_fit.synth.view import View

_SCREEN = (1440, 900)
_OPACITY = 0.8
_NO_VIDEO = (58, 62, 70)
_NEAR = 0.05
_MOST_POINTS = 150


class Overlay:
    """Draws people through their cameras, lens distortion included. It holds one frame of each video at a time."""

    def __init__(self, cast: Cast, footage: Sequence[Footage]) -> None:
        self._cast, self._footage = cast, footage

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of `pictures`. Both are even."""
        columns, tiles = self._layout(len(self._footage))
        width, height = np.max(tiles, axis=0).tolist()
        return columns * width, math.ceil(len(tiles) / columns) * height

    def pictures(self, frames: range) -> Iterator[Picture]:
        """One picture of all cameras for each of these frames."""
        columns, sizes = self._layout(len(self._footage))
        names = [footage.name for footage in self._footage]
        return (contact_sheet(tiles, columns, names) for tiles in self._tiles(frames, sizes))

    def sheet(self, tiles: int) -> Picture:
        """Evenly spread frames in one picture, with about this many tiles."""
        step = math.ceil(len(self._cast) / max(tiles // len(self._footage), 1))
        frames = range((len(self._cast) - 1) % step // 2, len(self._cast), step)
        columns, sizes = self._layout(len(frames) * len(self._footage))
        fps = self._cast.fps
        labels = [f"{footage.name}, {frame / fps:.2f} s".lstrip(", ") for frame in frames for footage in self._footage]
        return contact_sheet([tile for row in self._tiles(frames, sizes) for tile in row], columns, labels)

    def _layout(self, count: int) -> tuple[int, list[tuple[int, int]]]:
        """The number of columns that makes `count` tiles largest on a screen, and each camera's size of tile."""
        sizes = np.array([footage.camera.size.reshape(-1, 2)[0].tolist() for footage in self._footage])
        aspects = sizes[:, 0] / sizes[:, 1]

        def height(columns: int) -> float:
            return min(_SCREEN[0] / columns / aspects.max(), _SCREEN[1] / math.ceil(count / columns))

        columns = max(range(1, count + 1), key=height)
        tall = min(height(columns), max(sizes[:, 1].max(), 256))
        return columns, [(2 * max(round(tall * aspect / 2), 1), 2 * max(round(tall / 2), 1)) for aspect in aspects]

    def _tiles(self, frames: range, sizes: Sequence[tuple[int, int]]) -> Iterator[list[Picture]]:
        streams = [_backgrounds(footage, frames, size) for footage, size in zip(self._footage, sizes, strict=True)]
        for frame, figures, *images in zip(frames, self._cast.figures(frames), *streams, strict=True):
            yield [self._draw(view, frame, figures, image) for view, image in zip(self._footage, images, strict=True)]

    def _draw(self, footage: Footage, frame: int, figures: Sequence[Figure], image: Picture) -> Picture:
        whole = (footage.camera[frame] if footage.camera.fisheye.ndim else footage.camera).map(torch.Tensor.cpu)
        size = image.shape[1], image.shape[0]
        camera, points = whole.resized(size), None
        if footage.points is not None:
            # Layouts alternate left and right, so thinning by a stride would show one side alone.
            points = np.random.default_rng(0).permutation(footage.points[frame])
            points = points[np.isfinite(points).all(axis=-1)][:_MOST_POINTS]
            points = (points + 0.5) * (camera.size / whole.size).numpy() - 0.5
        meshes = [(_through_lens(vertices, camera), faces, colours) for vertices, faces, colours in figures]
        view = View(camera.matrix.numpy(force=True), np.eye(4), size)
        drawn = render_meshes(meshes, points, view=view, background=image)
        return np.array(Image.blend(Image.fromarray(image), Image.fromarray(drawn), _OPACITY))


def _through_lens(vertices: Float[np.ndarray, "vertices 3"], camera: Camera) -> Float[np.ndarray, "vertices 3"]:
    """In the camera's frame, bent so that a pinhole sees them where the lens does. NaN behind the camera."""
    local = camera.to_camera(torch.tensor(vertices, dtype=torch.float32))
    depth = local[:, 2:].where(local[:, 2:] > _NEAR, torch.nan)
    return torch.cat([camera.lens.distort(local[:, :2] / depth) * depth, depth], dim=-1).numpy(force=True)


def _backgrounds(footage: Footage, frames: range, size: tuple[int, int]) -> Iterator[Picture]:
    blank, video = np.full((size[1], size[0], 3), _NO_VIDEO, np.uint8), footage.video
    if video is None:
        yield from (blank for _ in frames)
        return
    numbers = frames if footage.numbers is None else [footage.numbers[frame] for frame in frames]
    decoded = video.frames((number for number in numbers if 0 <= number < len(video)), size)
    for number in numbers:
        yield next(decoded).image if 0 <= number < len(video) else blank
