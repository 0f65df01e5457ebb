"""Pictures and videos of a clip. The camera follows the subject, or is the one that the fit was made through."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngInfo
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.motion import Motion
from lightning_fit.common.progress import with_progress
from lightning_fit.exporting.cast import Cast, Figure
from lightning_fit.exporting.clip import Clip, Observations
from lightning_fit.exporting.outputs import PREVIEW_MARK
from lightning_fit.exporting.overlay import Overlay
from lightning_fit.formats.pictures import open_picture
from lightning_fit.formats.video import write_video
from lightning_fit.synth.preview import Picture, contact_sheet, floor_under, render_meshes
from lightning_fit.synth.preview_lighting import BACKDROP
from lightning_fit.synth.view import View

_SHEET_FRAMES, _SHEET_COLUMNS = 8, 4
_TILE_SIZE, _SINGLE_SIZE, _VIDEO_SIZE = (360, 450), (640, 800), (480, 480)
_VIDEO_FPS = 30
_ROWS_PER_SECOND = 2
_FRAMING_SAMPLES = 64
_FOLLOW_SECONDS = 0.5
_THREE_QUARTER_VIEW = 0.45  # radians from the subject's front


def write_sheet(cast: Cast, observations: Observations | None, path: Path) -> None:
    """One picture of up to eight evenly spread frames."""
    if observations and observations.footage:
        _save(Overlay(cast, observations.footage).sheet(_SHEET_FRAMES), path)
        return
    frames = np.unique(np.linspace(0, len(cast) - 1, _SHEET_FRAMES).round().astype(int)).tolist()
    camera = _Camera(cast, observations, _TILE_SIZE if len(frames) > 1 else _SINGLE_SIZE, steady=False)
    images = [camera.draw(frame, next(cast.figures(range(frame, frame + 1)))) for frame in frames]
    labels = [f"row {frame}" if cast.clips[0].unrelated_rows else f"{frame / cast.fps:.2f} s" for frame in frames]
    _save(contact_sheet(images, _SHEET_COLUMNS, labels if len(frames) > 1 else None), path)


def _save(picture: Picture, path: Path) -> None:
    mark = PngInfo()
    mark.add_text(*PREVIEW_MARK)
    Image.fromarray(picture).save(path, "PNG", pnginfo=mark)


def write_movie(cast: Cast, observations: Observations | None, path: Path) -> None:
    """The motion at its true speed, leaving out frames to come near 30 a second. Unrelated rows are a slide show."""
    slides = cast.clips[0].unrelated_rows
    frames = range(0, len(cast), 1 if slides else max(1, round(cast.fps / _VIDEO_FPS)))
    if observations and observations.footage:
        overlay = Overlay(cast, observations.footage)
        images, size = overlay.pictures(frames), overlay.size
    else:
        camera = _Camera(cast, observations, _VIDEO_SIZE, steady=not slides)
        images, size = map(camera.draw, frames, cast.figures(frames)), _VIDEO_SIZE
    fps = _ROWS_PER_SECOND if slides else cast.fps / frames.step
    write_video(with_progress(images, len(frames), "Drawing the video"), size, fps, path)


class _Camera:
    """Draws frames. A steady camera has a fixed zoom, and glides after one person; the other frames each anew."""

    def __init__(self, cast: Cast, observations: Observations | None, size: tuple[int, int], steady: bool) -> None:
        self._clip = clip = cast.clips[0]
        self._size, self._steady = size, steady
        self._seen = observations or Observations(np.zeros((len(cast), 0, 3), np.float32))
        self._floor = clip.body is None or clip.body.data.family not in ("mano", "flame")
        if self._seen.points.shape[-1] == 2:
            self._windows = _pixel_windows(self._seen, size, _FOLLOW_SECONDS * cast.fps if steady else 0)
            return
        self._route = np.zeros((len(cast), 3))
        if len(cast.clips) == 1:
            route = gaussian_filter1d(_route(clip), _FOLLOW_SECONDS * cast.fps, axis=0, mode="nearest")
            self._route = np.pad(route, ((len(cast) - len(clip), 0), (0, 0)), mode="edge")
        samples, followed = [], []
        for each in cast.clips:
            sampled = range(0, len(each), math.ceil(len(each) / _FRAMING_SAMPLES))
            samples.append(np.stack([v[:: max(1, len(v) // 2000)] for v in each.vertices(sampled)]))
            followed.append(samples[-1] - self._route[len(cast) - len(each) :][sampled, None])
        self._floor_height = None if clip.unrelated_rows else floor_under(np.concatenate(samples))
        self._azimuth = _heading(clip, slice(None)) + _THREE_QUARTER_VIEW
        self._view = View.framing(np.concatenate(followed).reshape(-1, 3), size, self._azimuth)

    def draw(self, frame: int, figures: Sequence[Figure]) -> Picture:
        points = self._seen.points[frame]
        if points.shape[-1] == 2:
            index = frame if len(self._seen.views) > 1 else 0
            box, whole = tuple(self._windows[frame].tolist()), self._seen.views[index]
            points = (points + 0.5 - box[:2]) * self._size[0] / (box[2] - box[0]) - 0.5
            image = self._seen.backgrounds[index] if self._seen.backgrounds else None
            background = None if image is None else _background(image, whole, box, self._size)
            return render_meshes(figures, points, view=whole.cropped(box, self._size), background=background)
        if self._steady or not figures:
            view = self._view.moved(self._route[frame])
        else:
            azimuth = self._azimuth
            if self._clip.unrelated_rows:
                azimuth = _heading(self._clip, slice(frame, frame + 1)) + _THREE_QUARTER_VIEW
            view = View.framing(np.concatenate([vertices for vertices, _, _ in figures]), self._size, azimuth)
        return render_meshes(figures, points, view=view, floor=self._floor, floor_height=self._floor_height)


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
    with open_picture(path) as file:
        image = ImageOps.exif_transpose(file).convert("RGB")
    extent = (np.array(box) * np.tile(np.divide(image.size, view.size), 2)).tolist()
    margin = tuple((255 * BACKDROP).astype(int).tolist())
    return np.array(image.transform(size, Image.Transform.EXTENT, extent, Image.Resampling.BICUBIC, fillcolor=margin))
