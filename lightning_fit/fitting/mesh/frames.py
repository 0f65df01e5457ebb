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
from lightning_fit.formats.meshes import mesh_paths, read_mesh, read_mesh_sequence
from lightning_fit.geometry.mesh import area_normals, in_template_order

_UNITS = {"metres": 1.0, "inches": 0.0254, "decimetres": 0.1, "centimetres": 0.01, "millimetres": 0.001}
_KNOWN_SIZES = {6890: "an SMPL or SMPL+H", 10475: "an SMPL-X", 5023: "a FLAME", 778: "a MANO"}


class MeshFrames:
    """An OBJ or PLY file, a folder of them, or an .npy or .npz array of vertices."""

    def __init__(self, path: str | Path) -> None:
        self.path, self.fps = Path(path), 30.0
        self._files: list[Path] = []
        self._array = np.zeros((0, 0, 3))
        if not self.path.exists():
            raise InputError(f"{path} does not exist. Give a mesh, a folder of meshes, or an .npy array.")
        if self.path.suffix.lower() == ".npy":
            self._array = _map_array(self.path)
        elif self.path.suffix.lower() == ".npz":
            sequence = read_mesh_sequence(self.path)
            self._array, self.fps = sequence.vertices, sequence.fps
        else:
            self._files = mesh_paths(self.path)

    def __len__(self) -> int:
        return len(self._files) or len(self._array)

    def size(self) -> int:
        """The number of vertices of the first mesh, as it is stored."""
        return len(read_mesh(self._files[0]).vertices) if self._files else self._array.shape[1]

    def read(self, frames: Sequence[int], body: BodyData) -> Float[np.ndarray, "frames vertices 3"]:
        """These frames, with vertices numbered as the body numbers them."""
        return np.stack([self._read_one(frame, body) for frame in frames])

    def _read_one(self, frame: int, body: BodyData) -> Float[np.ndarray, "vertices 3"]:
        path, count = self._files[frame] if self._files else self.path, len(body.template)
        # A fresh map for each frame lets go of the pages that have been read.
        array = _map_array(path) if isinstance(self._array, np.memmap) else self._array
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
        if not (np.abs(vertices) < 1e9).all():
            raise InputError(f"{path} has NaN or infinite vertices in frame {frame}. Remove or repair that frame.")
        return vertices.astype(np.float32)


def upright_reader(
    frames: MeshFrames, body: BodyData, up: str
) -> Callable[[Sequence[int]], Float[Tensor, "frames vertices 3"]]:
    """A function that reads frames in metres with Y up. The unit is recognised from the first mesh's size."""
    if up not in ("y", "z"):
        raise InputError(f"The up axis of a mesh is y or z, not {up!r}.")
    scale = _unit(frames.read([0], body)[0], body, frames.path)

    def read(rows: Sequence[int]) -> Float[Tensor, "frames vertices 3"]:
        meshes = scale * torch.from_numpy(frames.read(rows, body))
        return meshes if up == "y" else meshes[..., [0, 2, 1]] * torch.tensor([1, 1, -1])

    return read


def _unit(vertices: Float[np.ndarray, "vertices 3"], body: BodyData, source: Path) -> float:
    """Metres to the mesh's unit, from the area of its surface, which hardly depends on the pose."""
    ours, theirs = (np.linalg.norm(area_normals(v, body.faces), axis=1).sum() for v in (body.template, vertices))
    if not theirs > 0:
        raise InputError(f"{source}: the first mesh has no area. Check that it is the right file.")
    name = min(_UNITS, key=lambda name: abs(np.log(_UNITS[name] ** 2 * theirs / ours)))
    if name != "metres":
        warnings.warn(f"{source}: by its size the mesh is in {name}, and was read so.", InputWarning, stacklevel=2)
    return _UNITS[name]


def _map_array(path: Path) -> Float[np.ndarray, "frames vertices 3"]:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, OverflowError) as error:
        raise InputError(f"{path} is not a whole .npy array of numbers ({error}). Save it with numpy.save.") from None
    if array.ndim not in (2, 3) or array.shape[-1] != 3 or array.dtype.kind not in "fiu" or not array.size:
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}. Save (V, 3) or (frames, V, 3) numbers.")
    return array.reshape(-1, *array.shape[-2:])
