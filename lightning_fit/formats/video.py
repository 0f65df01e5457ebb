"""Reading a video or a folder of frames, and writing MP4. Both hold one frame at a time."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.container import InputContainer
from jaxtyping import Float, Int, UInt8
from PIL import Image, ImageOps

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path, natural_key
from lightning_fit.common.limits import check_frames, check_pixels
from lightning_fit.formats.pictures import open_picture

VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".wmv", ".gif")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
DEFAULT_FPS = 30.0

Pixels = UInt8[np.ndarray, "height width 3"]


class Frame(NamedTuple):
    number: int
    time: float
    """Seconds from the first frame."""
    image: Pixels
    """RGB, upright as a player shows it."""


@dataclass(frozen=True, eq=False)
class Video:
    """What `open_video` returns. It holds no pixels and no open file: each iteration decodes afresh."""

    path: Path
    size: tuple[int, int]
    """Width and height, once upright."""
    fps: float
    """The usual rate. Where frames are unevenly spaced, `times` has the truth."""
    times: Float[np.ndarray, " frames"]
    files: tuple[Path, ...] = ()
    """The pictures, unless `path` is a video file."""

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Frame]:
        return self.frames()

    @property
    def variable_rate(self) -> bool:
        """Whether any frame is more than half a period away from where `fps` would put it."""
        return bool(np.abs(self.times * self.fps - np.arange(len(self))).max() > 0.5)

    def nearest(self, times: Float[np.ndarray, " wanted"]) -> list[int]:
        """The number of the frame nearest to each time."""
        return nearest_frames(self.times, times).tolist()

    def steady(self) -> list[int]:
        """The frame numbers that play the video at a constant `fps`, with repeats where it dropped frames."""
        if not self.variable_rate:
            return list(range(len(self)))
        return self.nearest(np.arange(round(self.times[-1] * self.fps) + 1) / self.fps)

    def frames(self, numbers: Iterable[int] | None = None, size: tuple[int, int] | None = None) -> Iterator[Frame]:
        """The frames with these `numbers`, which may skip and repeat but not go back, resampled to `size` if given."""
        wanted = range(len(self)) if numbers is None else numbers
        images = self._from_files(wanted, size) if self.files else self._decoded(wanted, size)
        return (Frame(number, float(self.times[number]), image) for number, image in images)

    def _from_files(self, numbers: Iterable[int], size: tuple[int, int] | None) -> Iterator[tuple[int, Pixels]]:
        for number in numbers:
            picture = _read_picture(self.files[number])
            if picture.size != self.size:
                raise InputError(
                    f"{self.files[number]} is {picture.width} x {picture.height}, but the first frame is "
                    f"{self.size[0]} x {self.size[1]}. Keep only the frames of one video in the folder."
                )
            yield number, np.array(picture.resize(size, Image.Resampling.BILINEAR) if size else picture)

    def _decoded(self, numbers: Iterable[int], size: tuple[int, int] | None) -> Iterator[tuple[int, Pixels]]:
        with _container(self.path) as container:
            decoded = container.decode(video=0)
            frame, position, lost = _first_frame(decoded, self.path), 0, 0
            for number in numbers:
                if not position <= number < len(self):
                    raise IndexError(f"Frame {number} is out of order, or past the last of {len(self)}.")
                for _ in range(number - position):
                    following = next(decoded, None)
                    frame, lost = (frame, lost + 1) if following is None else (following, lost)
                position = number
                yield number, _upright(frame, size or self.size)
            if lost:
                message = f"{lost} frames of {self.path} cannot be decoded, so its last frame was repeated."
                warnings.warn(message, InputWarning, stacklevel=2)


def open_video(path: str | Path, fps: float | None = None) -> Video:
    """A video file, a folder of pictures in natural order, or one picture.

    `fps` replaces the file's own times, as slow motion needs. Pictures have none, and default to 30 a second.
    """
    path = Path(path)
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"A frame rate of {fps} is not possible. Give a positive number of frames a second.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir() or path.suffix.lower() in IMAGE_SUFFIXES:
        files = picture_files(path) if path.is_dir() else (path,)
        if not files:
            raise InputError(f"{path} holds no pictures ({', '.join(IMAGE_SUFFIXES)}). Give a video, or its frames.")
        rate = fps or DEFAULT_FPS
        return Video(path, _read_picture(files[0]).size, rate, np.arange(len(files)) / rate, files)

    with _container(path) as container:
        first = _first_frame(container.decode(video=0), path)
        size = (first.height, first.width) if _orientation(first)[0] else (first.width, first.height)
    with _container(path) as container:
        times, rate = _timing(container, path)
    check_frames(len(times), path)
    return Video(path, size, fps or rate, np.arange(len(times)) / fps if fps else times)


def nearest_frames(
    times: Float[np.ndarray, " frames"], wanted: Float[np.ndarray, " wanted"]
) -> Int[np.ndarray, " wanted"]:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def picture_files(folder: Path) -> tuple[Path, ...]:
    """The pictures in a folder, in natural order, without hidden files."""
    files = (file for file in folder.iterdir() if file.suffix.lower() in IMAGE_SUFFIXES and file.name[0] != ".")
    return tuple(sorted(files, key=natural_key))


def _read_picture(path: Path) -> Image.Image:
    with open_picture(path) as picture:
        upright = ImageOps.exif_transpose(picture)
        if upright.mode.startswith("I;16"):
            upright = Image.fromarray((np.asarray(upright) >> 8).astype(np.uint8))
        return upright.convert("RGB")


@contextmanager
def _container(path: Path) -> Iterator[InputContainer]:
    try:
        # A playlist could otherwise make FFmpeg fetch addresses.
        with av.open(str(path.absolute()), options={"protocol_whitelist": "file"}, metadata_errors="ignore") as opened:
            if not opened.streams.video:
                raise InputError(f"{path} has no video track. Give a video, or a folder of frames.")
            check_pixels((opened.streams.video[0].width, opened.streams.video[0].height), path)
            yield opened
    except av.FFmpegError as error:
        raise InputError(
            f"{path} cannot be read as a video ({error.strerror}). If it was cut short, copy it again; "
            "otherwise convert it to MP4."
        ) from None


def _first_frame(frames: Iterator[av.VideoFrame], path: Path) -> av.VideoFrame:
    if (frame := next(frames, None)) is None:
        raise InputError(f"{path} holds no frames. Export or copy it again.")
    return frame


def _timing(container: InputContainer, path: Path) -> tuple[Float[np.ndarray, " frames"], float]:
    """Times and the usual rate, from the packets that are really there. Nothing is decoded."""
    stream = container.streams.video[0]
    stamps = [packet.pts for packet in container.demux(stream) if packet.size and not packet.is_discard]
    stated = float(stream.guessed_rate or stream.average_rate or DEFAULT_FPS)
    known = np.unique([stamp for stamp in stamps if stamp is not None])
    if len(known) < max(len(stamps), 2) or not stream.time_base:
        return np.arange(max(len(stamps), 1)) / stated, stated
    times = (known - known[0]) * float(stream.time_base)
    steps = np.diff(times)
    typical = np.sort(steps)[len(steps) // 2]
    if times[-1] > 100 * typical * len(times):
        warnings.warn(f"The times in {path} are broken, so its frames were spaced evenly.", InputWarning, stacklevel=3)
        return np.arange(len(times)) * typical, float(1 / typical)
    # Containers round their times, often to milliseconds, so one step alone gives a poor rate.
    rate = float(1 / steps[np.abs(steps / typical - 1) < 0.3].mean())
    return times, stated if abs(stated - rate) * times[-1] < 0.25 else rate


def _orientation(frame: av.VideoFrame) -> tuple[bool, int, int]:
    """From the display matrix: whether to swap rows with columns, and then the direction of each."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, 1, 1
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    swap = abs(b) > abs(a)
    down, across = (b, c) if swap else (d, a)
    return swap, -1 if down < 0 else 1, -1 if across < 0 else 1


def _upright(frame: av.VideoFrame, size: tuple[int, int]) -> Pixels:
    swap, down, across = _orientation(frame)
    width, height = size[::-1] if swap else size
    image = frame.to_ndarray(format="rgb24", width=width, height=height)
    return np.ascontiguousarray((image.swapaxes(0, 1) if swap else image)[::down, ::across])


def write_video(frames: Iterable[Pixels], size: tuple[int, int], fps: float, path: str | Path) -> None:
    """H.264 in the pixel format that browsers and phones play. Width and height must be even."""
    with atomic_path(path) as staged, av.open(str(staged.absolute()), "w", "mp4", {"movflags": "faststart"}) as video:
        rate = Fraction(fps).limit_denominator(1001)
        stream = video.add_stream("libx264", rate, {"crf": "20", "preset": "veryfast"})
        stream.width, stream.height = size
        stream.pix_fmt = "yuv420p"
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        video.mux(stream.encode())
