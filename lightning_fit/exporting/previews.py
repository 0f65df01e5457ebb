"""Pictures and videos of a clip. The camera follows the subject, or is the one that the fit was made through."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float
from PIL import Image, ImageOps
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.progress import with_progress
from lightning_fit.exporting.clip import Clip, Observations
from lightning_fit.exporting.overlay import Overlay
from lightning_fit.formats.video import write_video
from lightning_fit.synth.preview import BLUE, Picture, contact_sheet, floor_under, render_meshes
from lightning_fit.synth.preview_lighting import BACKDROP
from lightning_fit.synth.view import View

_SHEET_FRAMES, _SHEET_COLUMNS = 8, 4
_TILE_SIZE, _SINGLE_SIZE, _VIDEO_SIZE = (360, 450), (640, 800), (480, 480)
_VIDEO_FPS = 30
_ROWS_PER_SECOND = 2
_FRAMING_SAMPLES = 64
_FOLLOW_SECONDS = 0.5
_THREE_QUARTER_VIEW = 0.45  # radians from the subject's front


def write_sheet(clip: Clip, observations: Observations | None, path: Path) -> None:
    """One picture of up to eight evenly spread frames."""
    if observations and observations.footage:
        Image.fromarray(Overlay(clip, observations.footage).sheet(_SHEET_FRAMES)).save(path, "PNG")
        return
    frames = np.unique(np.linspace(0, len(clip) - 1, _SHEET_FRAMES).round().astype(int)).tolist()
    camera = _Camera(clip, observations, _TILE_SIZE if len(frames) > 1 else _SINGLE_SIZE, steady=False)
    images = [camera.draw(frame, next(clip.vertices(range(frame, frame + 1)))) for frame in frames]
    labels = [f"row {frame}" if clip.unrelated_rows else f"{frame / clip.source.fps:.2f} s" for frame in frames]
    Image.fromarray(contact_sheet(images, _SHEET_COLUMNS, labels if len(frames) > 1 else None)).save(path, "PNG")


def write_movie(clip: Clip, observations: Observations | None, path: Path) -> None:
    """The clip at its true speed, leaving out frames to come near 30 a second. Unrelated rows are a slide show."""
    step = 1 if clip.unrelated_rows else max(1, round(clip.source.fps / _VIDEO_FPS))
    frames = range(0, len(clip), step)
    if observations and observations.footage:
        overlay = Overlay(clip, observations.footage)
        images, size = overlay.pictures(frames), overlay.size
    else:
        camera = _Camera(clip, observations, _VIDEO_SIZE, steady=not clip.unrelated_rows)
        images, size = map(camera.draw, frames, clip.vertices(frames)), _VIDEO_SIZE
    fps = _ROWS_PER_SECOND if clip.unrelated_rows else clip.source.fps / step
    write_video(with_progress(images, len(frames), "Drawing the video"), size, fps, path)


class _Camera:
    """Draws frames of one clip. A steady camera glides at a fixed zoom; the other kind frames each picture anew."""

    def __init__(self, clip: Clip, observations: Observations | None, size: tuple[int, int], steady: bool) -> None:
        self._clip, self._size, self._steady = clip, size, steady
        self._seen = observations or Observations(np.zeros((len(clip), 0, 3), np.float32))
        self._floor = clip.body is None or clip.body.data.family not in ("mano", "flame")
        if self._seen.points.shape[-1] == 2:
            self._windows = _pixel_windows(self._seen, size, _FOLLOW_SECONDS * clip.source.fps if steady else 0)
            return
        sampled = range(0, len(clip), math.ceil(len(clip) / _FRAMING_SAMPLES))
        samples = np.stack([vertices[:: max(1, len(vertices) // 2000)] for vertices in clip.vertices(sampled)])
        self._floor_height = None if clip.unrelated_rows else floor_under(samples)
        self._route = gaussian_filter1d(_route(clip), _FOLLOW_SECONDS * clip.source.fps, axis=0, mode="nearest")
        self._azimuth = _heading(clip, slice(None)) + _THREE_QUARTER_VIEW
        self._view = View.framing((samples - self._route[sampled, None]).reshape(-1, 3), size, self._azimuth)

    def draw(self, frame: int, vertices: Float[np.ndarray, "vertices 3"]) -> Picture:
        meshes, points = [(vertices, self._clip.faces, BLUE)], self._seen.points[frame]
        if points.shape[-1] == 2:
            index = frame if len(self._seen.views) > 1 else 0
            box, whole = tuple(self._windows[frame].tolist()), self._seen.views[index]
            points = (points + 0.5 - box[:2]) * self._size[0] / (box[2] - box[0]) - 0.5
            image = self._seen.backgrounds[index] if self._seen.backgrounds else None
            background = None if image is None else _background(image, whole, box, self._size)
            return render_meshes(meshes, points, view=whole.cropped(box, self._size), background=background)
        if self._steady:
            view = self._view.moved(self._route[frame])
        else:
            azimuth = _heading(self._clip, slice(frame, frame + 1)) + _THREE_QUARTER_VIEW
            view = View.framing(vertices, self._size, azimuth if self._clip.unrelated_rows else self._azimuth)
        return render_meshes(meshes, points, view=view, floor=self._floor, floor_height=self._floor_height)


def _route(clip: Clip) -> Float[np.ndarray, "frames 3"]:
    source = clip.source
    return source.translation if isinstance(source, Motion) else source.vertices.mean(axis=1)


def _heading(clip: Clip, frames: slice) -> float:
    """The direction that the body mostly faces, about Y from +Z."""
    if not isinstance(clip.source, Motion):
        return 0.0
    x, _, z = Rotation.from_rotvec(clip.source.poses[frames, 0].astype(np.float64)).as_matrix()[:, :, 0].mean(axis=0)
    return math.atan2(-z, x)


def _pixel_windows(seen: Observations, size: tuple[int, int], smoothing: float) -> Float[np.ndarray, "frames 4"]:
    """The part of the image around the observed points, in the preview's proportions."""
    points = seen.points
    lower, upper = np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1)
    known = np.flatnonzero((upper > lower).any(axis=-1))
    if not len(known):
        lower, upper, known = np.zeros((1, 2)), np.array([seen.views[0].size]), np.zeros(1, int)
    boxes = np.column_stack([(lower + upper)[known] / 2, ((upper - lower)[known] / size).max(axis=-1)])
    boxes = np.column_stack([np.interp(np.arange(len(points)), known, column) for column in boxes.T])
    if smoothing:
        boxes = gaussian_filter1d(boxes, smoothing, axis=0, mode="nearest")
        boxes[:, 2] = np.percentile(boxes[:, 2], 95)
    reach = 0.75 * boxes[:, 2:] * size
    return np.hstack([boxes[:, :2] - reach, boxes[:, :2] + reach])


def _background(path: Path, view: View, box: tuple[float, float, float, float], size: tuple[int, int]) -> Picture:
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file).convert("RGB")
    except (OSError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image ({error}). Save it as PNG or JPEG.") from None
    extent = (np.array(box) * np.tile(np.divide(image.size, view.size), 2)).tolist()
    margin = tuple((255 * BACKDROP).astype(int).tolist())
    return np.array(image.transform(size, Image.Transform.EXTENT, extent, Image.Resampling.BICUBIC, fillcolor=margin))
