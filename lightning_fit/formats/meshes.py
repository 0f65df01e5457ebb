"""OBJ and PLY meshes and point clouds. Vertices keep the file's order, and are never merged."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version, natural_key
from lightning_fit.common.pickles import load_npz
from lightning_fit.common.text import read_text

FORMAT_VERSION = 1
MESH_SUFFIXES = (".obj", ".ply")


class Mesh(NamedTuple):
    """In the file's own units and axes. A point cloud has no faces."""

    vertices: Float[np.ndarray, "vertices 3"]
    faces: Int[np.ndarray, "faces 3"]


@dataclass(frozen=True, eq=False)
class MeshSequence:
    """Frames of one topology with no skeleton. `extras` go into an exported .npz."""

    vertices: Float[np.ndarray, "frames vertices 3"]
    faces: Int[np.ndarray, "faces 3"]
    fps: float = 30.0
    extras: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.vertices)

    def upright(self) -> "MeshSequence":
        """With Y up. Meshes in a camera's coordinates give the way there as the 4 x 4 extra `to_upright`."""
        extras = dict(self.extras)
        matrix = extras.pop("to_upright", np.zeros(0))
        if matrix.shape != (4, 4) or matrix.dtype.kind != "f":
            return self
        return replace(self, vertices=self.vertices @ matrix[:3, :3].T + matrix[:3, 3], extras=extras)


def read_mesh(path: str | Path) -> Mesh:
    """Read an OBJ or PLY file, cutting polygons into triangles."""
    path = Path(path)
    if path.suffix.lower() not in MESH_SUFFIXES:
        raise InputError(f"{path} is not an .obj or .ply file. Export the mesh as one of those.")
    vertices, faces = _read_obj(path) if path.suffix.lower() == ".obj" else _read_ply(path)
    _check_indices(len(vertices), faces, path)
    return Mesh(vertices.astype(np.float32), faces.astype(np.int64).reshape(-1, 3))


def mesh_paths(path: str | Path) -> list[Path]:
    """The file itself, or a folder's meshes in natural order (2 before 10)."""
    path = Path(path)
    if not path.is_dir():
        return [path]
    found = [p for p in path.iterdir() if p.suffix.lower() in MESH_SUFFIXES and not p.name.startswith(".")]
    if not found:
        raise InputError(f"{path} holds no .obj or .ply files. Give the folder that has the frames.")
    if len({p.suffix.lower() for p in found}) > 1:
        raise InputError(f"{path} holds both .obj and .ply files. Keep one sequence in a folder.")
    return sorted(found, key=lambda p: natural_key(p.name))


def read_mesh_sequence(path: str | Path, fps: float = 30.0, *, mapped: bool = False) -> MeshSequence:
    """Read one mesh, or a folder of meshes with the same vertices, as frames; or what `write_mesh_npz` wrote.

    With `mapped`, the frames of a long .npz stay on disk until they are used.
    """
    if Path(path).suffix.lower() == ".npz":
        return _read_npz(Path(path), mapped)
    first, *others = mesh_paths(path)
    start, faces = read_mesh(first)
    frames = [start]
    for other in others:
        frames.append(read_mesh(other).vertices)
        if len(frames[-1]) != len(start):
            raise InputError(
                f"{other} has {len(frames[-1])} vertices, but {first.name} has {len(start)}. "
                "The frames of a sequence must share one topology."
            )
    return MeshSequence(np.stack(frames), faces, fps)


def write_mesh(vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"], path: str | Path) -> None:
    """Write OBJ (to the micrometre) or binary PLY, by suffix."""
    path = Path(path)
    if path.suffix.lower() not in MESH_SUFFIXES:
        raise InputError(f"{path} cannot hold a mesh. End its name with .obj or .ply.")
    with atomic_path(path) as staged:
        staged.write_bytes(MeshEncoder(faces, path.suffix)(vertices))


def write_mesh_npz(sequence: MeshSequence, path: str | Path) -> None:
    """All frames in one file: `vertices` (Y up), `faces`, `fps`, `format_version` and the sequence's extras."""
    arrays: dict[str, Any] = {
        **sequence.extras,
        "vertices": np.asarray(sequence.vertices, np.float32),
        "faces": sequence.faces.astype(np.int32),
        "fps": sequence.fps,
        "format_version": FORMAT_VERSION,
    }
    with atomic_path(path) as staged, staged.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


class MeshEncoder:
    """Turns vertices into a file's bytes. The faces are encoded once for a whole sequence."""

    def __init__(self, faces: Int[np.ndarray, "faces 3"], suffix: str) -> None:
        self._is_obj, self._face_count = suffix.lower() == ".obj", len(faces)
        if self._is_obj:
            self._faces = _lines("f %d %d %d\n", faces + 1)
        else:
            records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
            records["count"], records["corners"] = 3, faces
            self._faces = records.tobytes()

    def __call__(self, vertices: Float[np.ndarray, "vertices 3"]) -> bytes:
        if self._is_obj:
            return _lines("v %.6f %.6f %.6f\n", vertices) + self._faces
        header = (
            f"ply\nformat binary_little_endian 1.0\nelement vertex {len(vertices)}\n"
            "property float x\nproperty float y\nproperty float z\n"
            f"element face {self._face_count}\nproperty list uchar int vertex_indices\nend_header\n"
        )
        return header.encode() + vertices.astype("<f4").tobytes() + self._faces


def _lines(pattern: str, rows: np.ndarray) -> bytes:
    return (pattern * len(rows) % tuple(rows.ravel().tolist())).encode()


def _check_indices(count: int, faces: np.ndarray, path: Path) -> None:
    if not count:
        raise InputError(f"{path} holds no vertices. Check that it is the right file.")
    if faces.size and not 0 <= faces.min() <= faces.max() < count:
        raise InputError(f"{path} has a face that uses a vertex beyond its {count}. Export it again.")


def _read_npz(path: Path, mapped: bool) -> MeshSequence:
    arrays = load_npz(path, mapped=mapped)
    check_version(arrays.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    try:
        vertices, faces = arrays.pop("vertices"), arrays.pop("faces").astype(np.int64)
        vertices = vertices if mapped and vertices.dtype.kind == "f" else vertices.astype(np.float32)
        vertices = vertices.reshape(len(vertices) if vertices.ndim == 3 else 1, vertices.shape[-2], 3)
        sequence = MeshSequence(vertices, faces.reshape(len(faces), 3), float(arrays.pop("fps", 30)), arrays)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{path} is not a mesh sequence. It needs `vertices` (T, V, 3) and `faces` (F, 3).") from None
    _check_indices(vertices.shape[1], faces, path)
    return sequence


def _read_obj(path: Path) -> Mesh:
    """Mesh libraries split vertices along texture seams and by material, which loses their order."""
    vertices: list[tuple[float, float, float]] = []
    faces: list[tuple[int, int, int]] = []
    for number, line in enumerate(read_text(path).replace("\\\n", " ").split("\n"), start=1):
        keyword, *words = line.partition("#")[0].split() or [""]
        try:
            if keyword in ("v", "V"):
                x, y, z = (float(word.replace(",", ".")) for word in words[:3])
                vertices.append((x, y, z))
            elif keyword in ("f", "F"):
                indices = [int(word.partition("/")[0]) for word in words]
                faces.extend(_fan([i - 1 if i >= 0 else len(vertices) + i for i in indices]))
        except ValueError:
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not a whole vertex or face. "
                "Correct the line or export the mesh again."
            ) from None
    return Mesh(np.array(vertices), np.array(faces, dtype=float))


def _fan(polygon: list[int]) -> Iterator[tuple[int, int, int]]:
    first, second, third, *rest = polygon
    for corner in (third, *rest):
        yield first, second, corner
        second = corner


def _read_ply(path: Path) -> Mesh:
    from trimesh.exchange.ply import load_ply  # slow to import, and OBJ does not need it

    data = path.read_bytes() if path.is_file() else b""
    if not re.match(rb"ply\s+(comment.*\s+)*format binary", data):
        lines = [line for line in read_text(path).split("\n") if line.strip()]
        counts = re.findall(r"^\s*element\s+\S+\s+(\d{1,18})\s*$", "\n".join(lines[:1000]), re.MULTILINE)
        ends = [row for row, line in enumerate(lines[:1000], start=1) if line.strip() == "end_header"]
        if ends and len(lines) - ends[0] < sum(map(int, counts)):
            raise InputError(f"{path} has fewer rows than its header claims. Export or copy it again.")
        data = "\n".join(lines).encode()
    try:
        loaded = load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
        polygons = loaded.get("faces")
        if polygons is not None and np.shape(polygons)[1:] != (3,):
            polygons = [triangle for polygon in polygons for triangle in _fan(list(polygon))]
        vertices = np.array(loaded.get("vertices", []), dtype=float).reshape(-1, 3)
        return Mesh(vertices, np.array([] if polygons is None else polygons, dtype=float))
    except (ValueError, LookupError, TypeError, UnboundLocalError):
        raise InputError(
            f"{path} is not a readable PLY file. It may be truncated, have a damaged header, or be binary with "
            "polygons of mixed sizes: export it again, with triangles."
        ) from None
