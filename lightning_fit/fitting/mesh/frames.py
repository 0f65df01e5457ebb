"""Meshes in a body's topology, read a few at a time: ten minutes of them would not fit in memory."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.data import BodyData
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.limits import check_frames
from lightning_fit.formats.meshes import mesh_paths, read_mesh, read_mesh_sequence
from lightning_fit.geometry.conventions import UNIT_NAMES, UNITS, nearest_unit, y_up_from
from lightning_fit.geometry.mesh import in_template_order

MeshSource = str | Path | Float[np.ndarray, "*frames vertices 3"] | Float[Tensor, "*frames vertices 3"]

_KNOWN_SIZES = {6890: "an SMPL or SMPL+H", 10475: "an SMPL-X", 5023: "a FLAME", 778: "a MANO"}


class MeshFrames:
    """An OBJ or PLY file, a folder of them, or an array of vertices: in memory, or in an .npy or .npz file."""

    def __init__(self, source: MeshSource) -> None:
        self.fps = 30.0
        self._files: list[Path] = []
        self._array = np.zeros((0, 0, 3))
        if not isinstance(source, str | Path):
            self.path, self._mapped = Path("The array"), False
            array = source.detach().cpu().numpy() if isinstance(source, Tensor) else np.asarray(source)
            self._array = _as_frames(array, self.path)
            return
        self.path = Path(source)
        self._mapped = self.path.suffix.lower() == ".npy"
        if not self.path.exists():
            raise InputError(f"{source} does not exist. Give a mesh, a folder of meshes, or an .npy array.")
        if self._mapped:
            self._array = _map_array(self.path)
        elif self.path.suffix.lower() == ".npz":
            sequence = read_mesh_sequence(self.path)
            self._array, self.fps = sequence.vertices, sequence.fps
        else:
            self._files = mesh_paths(self.path)
        check_frames(len(self), source)

    def __len__(self) -> int:
        return len(self._files) or len(self._array)

    def size(self) -> int:
        """The number of vertices of the first mesh, as it is stored."""
        return len(read_mesh(self._files[0]).vertices) if self._files else self._array.shape[1]

    def read(self, frames: Sequence[int], body: BodyData) -> Float[np.ndarray, "frames vertices 3"]:
        """These frames, with vertices numbered as the body numbers them."""
        # A fresh map lets go of the pages that have been read.
        array = _map_array(self.path) if self._mapped else self._array
        return np.stack([self._read_one(array, frame, body) for frame in frames], dtype=np.float32)

    def _read_one(self, array: np.ndarray, frame: int, body: BodyData) -> Float[np.ndarray, "vertices 3"]:
        path, count = self._files[frame] if self._files else self.path, len(body.template)
        stored, faces = read_mesh(path) if self._files else (array[frame], np.zeros((0, 3), int))
        vertices = in_template_order(stored, faces, body.faces, count) if len(faces) else stored
        if vertices is None or len(vertices) != count:
            remedy = "For a mesh of any other kind, use `fit scan`."
            if len(stored) != count and len(stored) in _KNOWN_SIZES:
                remedy = f"It looks like {_KNOWN_SIZES[len(stored)]} mesh: give that model's file with --body."
            raise InputError(
                f"{path} has {len(stored):,} vertices and is not in the topology of the body {body.name}, which has "
                f"{count:,}. {remedy}"
            )
        if not -1e9 < vertices.min() <= vertices.max() < 1e9:
            raise InputError(f"{path} has NaN or infinite vertices in frame {frame}. Remove or repair that frame.")
        return vertices


def upright_reader(
    frames: MeshFrames, body: BodyData, up: str
) -> Callable[[Sequence[int]], Float[Tensor, "frames vertices 3"]]:
    """A function that reads frames in metres with Y up. The unit is recognised from the first mesh's size."""
    turn = torch.from_numpy(y_up_from(up) * _unit(frames.read([0], body)[0], body, frames.path)).float()

    def read(rows: Sequence[int]) -> Float[Tensor, "frames vertices 3"]:
        meshes = torch.from_numpy(frames.read(rows, body))
        return meshes if turn.equal(torch.eye(3)) else meshes @ turn.T

    return read


def _unit(vertices: Float[np.ndarray, "vertices 3"], body: BodyData, source: Path) -> float:
    """Metres to the mesh's unit, from the lengths of its longest edges, which pose and noise hardly change."""
    ends = body.faces[:: len(body.faces) // 4000 + 1, :2]
    ours, theirs = (np.linalg.norm(v[ends[:, 0]] - v[ends[:, 1]], axis=1) for v in (body.template, vertices))
    longest = ours >= np.quantile(ours, 0.9)
    ours, theirs = ours[longest].sum(), theirs[longest].sum()
    if not theirs > 0:
        raise InputError(f"{source}: the first mesh has no area. Check that it is the right file.")
    if (unit := nearest_unit(ours / theirs)) != "m":
        message = f"{source}: by its size the mesh is in {UNIT_NAMES[unit]}, and was read so."
        warnings.warn(message, InputWarning, stacklevel=2)
    return UNITS[unit]


def _map_array(path: Path) -> Float[np.ndarray, "frames vertices 3"]:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, OverflowError) as error:
        raise InputError(f"{path} is not a whole .npy array of numbers ({error}). Save it with numpy.save.") from None
    return _as_frames(array, path)


def _as_frames(array: np.ndarray, path: Path) -> Float[np.ndarray, "frames vertices 3"]:
    if array.ndim not in (2, 3) or array.shape[-1] != 3 or array.dtype.kind not in "fiu" or not array.size:
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}. Save (V, 3) or (frames, V, 3) numbers.")
    return array.reshape(-1, *array.shape[-2:])
