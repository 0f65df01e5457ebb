"""The largest inputs that are read. Each is checked before the memory is asked for, so a refusal comes at once.

| What | At most |
|---|---|
| a take | 1 million frames, and a clock of 6 hours |
| gaps | past 1,000 frames, a take may be 20 times as long as what was recorded |
| a picture or video frame | 70 million pixels; a depth frame 25 million |
| the arrays in an `.npz`, `.npy` or pickle | 4 GB, or 256 MB in an `.npz` under a tenth of their size |
| a text file | 1 GB; YAML and TOML 16 MB |
| JSON and YAML | 100 deep, and 1 million values once aliases are expanded |
| a table | 10,000 columns and 100 million cells, with its header in the first 100 lines |
| a skeleton | 2,000 joints |
| a calibration | 512 cameras, 100,000 pixels on a side |
| an environment map | 16,384 pixels wide |
| a sweep's grid | 100,000 values of one parameter |

`view` and `data check` take a longer mesh sequence if it is not compressed.
"""

from lightning_fit.common.errors import InputError

MAX_FRAMES = 1_000_000
"""In one take: over two hours at 120 frames a second."""
MAX_ARRAY_BYTES = 4 << 30
"""Of the arrays that are read from one file into memory. SMPL-X's largest has 0.12 GB."""
MAX_INFLATED_BYTES = 256 << 20
"""The same, for a file that is under a tenth of their size. Measured numbers do not compress so well."""
MAX_PIXELS = 70_000_000
"""In one picture or video frame. 8K video has 33 million, and most cameras' photographs at most 64 million."""
MAX_SECONDS = 6 * 3600
"""From the first time of a take to its last."""
MAX_FRAMES_PER_SAMPLE = 20
"""How far a long take may outgrow what was recorded, once its gaps are filled."""

_SHORT_TAKE = 1000


def check_frames(frames: float, source: object, *, recorded: int | None = None) -> None:
    """Refuse a take of too many `frames`, or one that would be nearly all gaps between its `recorded` samples."""
    if recorded is not None and frames > max(_SHORT_TAKE, MAX_FRAMES_PER_SAMPLE * recorded):
        raise InputError(
            f"{source} spans {frames:,.0f} frames, but only {recorded:,} of them hold anything. "
            "Look for a jump in its times or frame numbers, or fit each part on its own."
        )
    if not frames <= MAX_FRAMES:
        raise InputError(
            f"{source} has {frames:,.0f} frames, which is over the limit of {MAX_FRAMES:,}. Fit it in shorter parts."
        )


def check_pixels(size: tuple[int, int], source: object) -> None:
    """Refuse a picture by the width and height in its header."""
    if size[0] * size[1] > MAX_PIXELS:
        raise InputError(
            f"{source} has {size[0]:,} x {size[1]:,} pixels, which is over the limit of {MAX_PIXELS // 10**6} million. "
            "Scale it down."
        )


def check_span(seconds: float, source: object) -> None:
    """Refuse a clock that runs for too long."""
    if not seconds <= MAX_SECONDS:
        raise InputError(
            f"{source} spans {seconds:,.0f} s, which is over the limit of {MAX_SECONDS // 3600} hours. "
            "Check the unit of its times, or fit it in shorter parts."
        )


def check_bytes(size: int, packed: int, source: object) -> None:
    """Refuse arrays by the `size` that their headers state, in a file of `packed` bytes."""
    limit = min(MAX_ARRAY_BYTES, max(MAX_INFLATED_BYTES, 10 * packed))
    if size > limit:
        raise InputError(
            f"{source} unpacks to {size >> 20:,} MB of arrays, which is over the limit of {limit >> 20:,} MB for a "
            "file of its size. Save it in shorter parts."
        )
