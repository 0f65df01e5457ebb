"""Writing MP4 video, one frame at a time."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from jaxtyping import UInt8

from lightning_fit.common.files import atomic_path


def write_video(
    frames: Iterable[UInt8[np.ndarray, "height width 3"]], size: tuple[int, int], fps: float, path: str | Path
) -> None:
    """H.264 in the pixel format that browsers and phones play. Width and height must be even."""
    with atomic_path(path) as staged, av.open(str(staged.absolute()), "w", "mp4", {"movflags": "faststart"}) as video:
        rate = Fraction(fps).limit_denominator(1001)
        stream = video.add_stream("libx264", rate, {"crf": "20", "preset": "veryfast"})
        stream.width, stream.height = size
        stream.pix_fmt = "yuv420p"
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        video.mux(stream.encode())
