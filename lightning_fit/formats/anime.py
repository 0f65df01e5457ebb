"""DeformingThings4D's .anime files: a first mesh, and every later frame's offsets from it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_fit.common.errors import InputError
from lightning_fit.formats.meshes import Mesh

_ROW_BYTES = 12


class Anime(NamedTuple):
    """A file's header. Frames are read one at a time, in the file's own axes."""

    path: Path
    frames: int
    vertices: int
    triangles: int

    @classmethod
    def open(cls, path: Path) -> "Anime":
        size = path.stat().st_size
        frames, vertices, triangles = np.fromfile(path, "<i4", 3).tolist() if size >= _ROW_BYTES else (0, 0, 0)
        if min(frames, vertices, triangles) < 1 or size != _ROW_BYTES * (1 + frames * vertices + triangles):
            raise InputError(
                f"{path} has {size:,} bytes, which does not suit the {frames:,} frames of {vertices:,} vertices that "
                "it claims. Download it again, or remove it."
            )
        return cls(path, frames, vertices, triangles)

    def read(self, frame: int) -> Mesh:
        vertices = self._rows("<f4", 1, self.vertices)
        if frame:
            vertices += self._rows("<f4", 1 + self.triangles + frame * self.vertices, self.vertices)
        return Mesh(vertices, self._rows("<i4", 1 + self.vertices, self.triangles).astype(np.int64))

    def _rows(self, dtype: str, first: int, count: int) -> np.ndarray:
        return np.fromfile(self.path, dtype, 3 * count, offset=first * _ROW_BYTES).reshape(count, 3)
