"""What exports and previews draw on: meshes that are posed a few frames at a time, and what they were fitted to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry.cameras import Camera
from lightning_fit.synth.view import View

if TYPE_CHECKING:
    from lightning_fit.formats.video import Video

_FRAMES_AT_ONCE = 32
_SHOE_HEIGHT = 0.06


@dataclass(frozen=True, eq=False)
class Footage:
    """What one calibrated camera saw, for the body to be drawn over."""

    camera: Camera
    """In the motion's world, and covering the video's whole frame. One, or a batch with one for each frame."""
    video: "Video | None" = None
    numbers: Sequence[int] | None = None
    """The video's frame for each of the motion's, or -1 where it has none. By default they run together."""
    points: Float[np.ndarray, "frames points 2"] | None = None
    """Observed pixels of `camera`, NaN where unseen."""
    name: str = ""


@dataclass(frozen=True, eq=False)
class Observations:
    """The input of a fit, as previews show it."""

    points: Float[np.ndarray, "frames points 3"] | Float[np.ndarray, "frames points 2"]
    """In the world, or in the pixels of `views`. NaN where a point was not observed."""
    views: Sequence[View] = ()
    """The camera of a fit to pixels: one for all frames, or one for each."""
    backgrounds: Sequence[Path | None] = ()
    """The image behind each view, where there is one."""
    footage: Sequence[Footage] = ()
    """Where given, previews are these cameras' frames side by side, with the body drawn over them."""


@dataclass(frozen=True, eq=False)
class Performer:
    """One of several people who share a world and a clock."""

    motion: Motion
    first_frame: int = 0
    """The frame of the shared clock at which the motion starts."""
    name: str = ""
    observations: Observations | None = None
    """With a row for each frame of `motion`. Everyone's have the same cameras, in the same order."""
    present: Bool[np.ndarray, " frames"] | None = None
    """False where the person has left in the middle of the motion. By default, they never do."""


@dataclass(frozen=True, eq=False)
class Clip:
    """A motion on its body, or bare meshes, behind one interface."""

    source: Motion | MeshSequence
    body: BodyModel | None

    def __len__(self) -> int:
        return len(self.source)

    @property
    def faces(self) -> Int[np.ndarray, "faces 3"]:
        return self.source.faces if isinstance(self.source, MeshSequence) else self.rigged()[1].data.faces

    @property
    def unrelated_rows(self) -> bool:
        """Whether rows are different people, as in a fit to COCO annotations, rather than moments."""
        return not {"annotation_id", "row"}.isdisjoint(self.source.extras) or (
            isinstance(self.source, Motion) and self.source.betas.ndim == 2
        )

    def planted_vertices(self, frame: int) -> Bool[np.ndarray, " vertices"]:
        """Those of the heels and toes that are in contact. The motion must have `contacts`."""
        assert self.contacts is not None
        return np.append(self.contacts[frame], False)[self._contact_regions]

    @cached_property
    def _contact_regions(self) -> Int[np.ndarray, " vertices"]:
        """For each vertex, the column of `Motion.contacts` that it shows, or -1."""
        x, y, z = self.rigged()[1].data.template.T
        low = y < y.min() + _SHOE_HEIGHT
        return np.where(low, 2 * (x < 0) + (z > (z[low].min() + z[low].max()) / 2), -1)

    @property
    def contacts(self) -> Bool[np.ndarray, "frames 4"] | None:
        return self.source.contacts if isinstance(self.source, Motion) else None

    def rigged(self) -> tuple[Motion, BodyModel]:
        if not isinstance(self.source, Motion) or self.body is None:
            raise TypeError("this needs a Motion and its body")
        return self.source, self.body

    def vertices(self, frames: range) -> Iterator[Float[np.ndarray, "vertices 3"]]:
        """The given frames' meshes. Memory does not grow with their number."""
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            some = frames[start : start + _FRAMES_AT_ONCE]
            yield from self._pose(slice(some.start, some.stop, some.step))

    @torch.no_grad()
    def _pose(self, frames: slice) -> Float[np.ndarray, "frames vertices 3"]:
        if isinstance(self.source, MeshSequence):
            return self.source.vertices[frames]
        motion, body = self.rigged()
        return body.play(motion, frames).vertices().cpu().numpy()
