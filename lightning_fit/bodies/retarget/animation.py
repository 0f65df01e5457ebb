"""Motion on somebody else's skeleton, as a file describes it: any joint names, rest pose, axes and unit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

MAX_JOINTS = 2000


def usual_rate(fps: float) -> float:
    """Times are stored to a few digits: a step of 0.016667 s stands for 60 frames a second."""
    return float(round(fps) if abs(fps - round(fps)) < 5e-4 * fps else fps)


class WorldPose(NamedTuple):
    """Where every joint is and how it is turned."""

    positions: Float[np.ndarray, "frames joints 3"]
    orientations: Float[np.ndarray, "frames joints 3 3"]


@dataclass(frozen=True)
class Animation:
    """A skeleton and its frames. Parents precede their children, and an end site is a joint with no name."""

    source: str
    """The file it came from, for messages."""
    names: tuple[str, ...]
    parents: tuple[int, ...]
    translations: Float[np.ndarray, "frames joints 3"]
    """Each joint's position in its parent's frame; the root's is in the world."""
    rotations: Float[np.ndarray, "frames joints 3"]
    """Axis-angle, relative to the parent."""
    fps: float
    roles: tuple[str, ...] = ()
    """A standard name for each joint, where the file has those beside its own."""
    up: str | None = None
    unit: float | None = None
    """The up axis, and the metres in a unit, where the format fixes them."""

    @classmethod
    def rigid(
        cls,
        source: str,
        names: tuple[str, ...],
        parents: tuple[int, ...],
        offsets: Float[np.ndarray, "joints 3"],
        root: Float[np.ndarray, "frames 3"],
        rotations: Float[np.ndarray, "frames joints 3"],
        fps: float,
    ) -> "Animation":
        """An animation whose bones keep their lengths."""
        translations = np.tile(offsets.astype(np.float32), (len(root), 1, 1))
        translations[:, 0] = root
        return cls(source, names, parents, translations, rotations.astype(np.float32), fps)

    def __len__(self) -> int:
        return len(self.rotations)

    def __getitem__(self, frames: slice | np.ndarray) -> "Animation":
        return replace(self, translations=self.translations[frames], rotations=self.rotations[frames])

    def local_matrices(self) -> Float[np.ndarray, "frames joints 3 3"]:
        """The rotations as matrices."""
        return Rotation.from_rotvec(self.rotations.reshape(-1, 3)).as_matrix().reshape(*self.rotations.shape, 3)

    def world(self) -> WorldPose:
        """Forward kinematics."""
        orientations, positions = self.local_matrices(), self.translations.astype(np.float64)
        for joint, parent in enumerate(self.parents[1:], start=1):
            positions[:, joint] = positions[:, parent] + np.matvec(orientations[:, parent], positions[:, joint])
            orientations[:, joint] = orientations[:, parent] @ orientations[:, joint]
        return WorldPose(positions, orientations)

    def ancestry(self, joint: int) -> list[int]:
        """The joints from the root down to this one."""
        line = [joint]
        while self.parents[line[-1]] >= 0:
            line.append(self.parents[line[-1]])
        return line[::-1]

    def children(self, joint: int) -> list[int]:
        """The joints and end sites attached to this one."""
        return [child for child, parent in enumerate(self.parents) if parent == joint]
