"""Read pickles and npz archives without running code from them.

Body models and several data sets are only distributed as Python 2 pickles, some holding objects
of `chumpy`, which no longer imports. The unpickler here knows a short list of globals, builds
inert stand-ins for NumPy, chumpy and SciPy objects, and turns those into plain arrays afterwards.
NumPy's own unpickling trusts a type's flags, with which raw bytes pass for object pointers.
"""

import copyreg
import math
import pickle
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lightning_fit.common.errors import InputError
from lightning_fit.common.limits import MAX_ARRAY_BYTES, check_bytes

_MAPPED_BYTES = 16 << 20
_LOCAL_HEADER = struct.Struct("<26xHH")
"""What comes before a zip member: the lengths of its name and of its extra field, which both follow."""
_DAMAGED = "The file is truncated or damaged: download or save it again."


def load_pickle(path: str | Path) -> Any:
    """The pickled value, with chumpy arrays and sparse matrices as dense NumPy arrays."""
    with _open(path) as stream:
        return _unpickle(stream, path)


def load_npz(path: str | Path, keys: Iterable[str] | None = None, *, mapped: bool = False) -> dict[str, np.ndarray]:
    """The arrays of an archive, or those of `keys` that it has. Pickled entries are left out.

    With `mapped`, large arrays stay on disk, and only the rows that are used are read.
    """
    wanted = None if keys is None else set(keys)
    arrays = {}
    with _archive(path) as archive:
        members = {
            key: member
            for member in archive.infolist()
            if (key := member.filename.removesuffix(".npy")) != member.filename and (wanted is None or key in wanted)
        }
        held = sum(member.file_size for member in members.values() if not mapped or member.file_size <= _MAPPED_BYTES)
        check_bytes(held, Path(path).stat().st_size, path)
        for key, member in members.items():
            with archive.open(member) as entry:
                if mapped and member.file_size > _MAPPED_BYTES:
                    if (array := _map(path, member, entry)) is not None:
                        arrays[key] = array
                elif not _holds_objects(entry, member.file_size):
                    entry.seek(0)
                    arrays[key] = npy.read_array(entry, allow_pickle=False)
    return arrays


def npz_keys(path: str | Path) -> set[str]:
    with _archive(path) as archive:
        return {name.removesuffix(".npy") for name in archive.namelist()}


def load_npy(path: str | Path) -> Any:
    """The array in a .npy file; a single pickled object, such as a dict, is returned as itself."""
    with _open(path) as stream:
        try:
            if _holds_objects(stream, Path(path).stat().st_size):
                value = _unpickle(stream, path)
                return value.item() if isinstance(value, np.ndarray) and not value.ndim else value
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)
        except (EOFError, ValueError) as error:
            raise InputError(f"{path} is not a readable .npy file ({error}). {_DAMAGED}") from error


def _open(path: str | Path) -> IO[bytes]:
    try:
        if Path(path).stat().st_size == 0:
            raise InputError(f"{path} is empty. Download or save it again.")
        return Path(path).open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


@contextmanager
def _archive(path: str | Path) -> Iterator[zipfile.ZipFile]:
    with _open(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} is not a readable .npz archive ({error}). {_DAMAGED}") from error


def _header(stream: IO[bytes], available: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read an array's header, refusing one that promises more than the file can hold."""
    old = npy.read_magic(stream) == (1, 0)
    shape, by_columns, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > available:
        raise ValueError(f"an array claims the shape {shape}")
    return shape, by_columns, dtype


def _holds_objects(stream: IO[bytes], available: int) -> bool:
    return _header(stream, min(available, MAX_ARRAY_BYTES))[2].hasobject


def _map(path: str | Path, member: zipfile.ZipInfo, entry: IO[bytes]) -> np.ndarray | None:
    """A plain member is mapped where it lies, and a compressed one from a temporary copy. Writes reach neither."""
    plain = member.compress_type == zipfile.ZIP_STORED
    if not plain and member.file_size > MAX_ARRAY_BYTES:
        raise ValueError(f"a compressed array has over {MAX_ARRAY_BYTES >> 30} GB")
    shape, by_columns, dtype = _header(entry, member.file_size)
    if dtype.hasobject:
        return None
    with Path(path).open("rb") if plain else tempfile.TemporaryFile() as file:
        if plain:
            file.seek(member.header_offset)
            start = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)), file.tell() + entry.tell())
        else:
            shutil.copyfileobj(entry, file)
            file.flush()
            start = 0
        return np.asarray(np.memmap(file, dtype, "c", start, shape, "F" if by_columns else "C"))


def _unpickle(stream: IO[bytes], path: str | Path) -> Any:
    try:
        return _resolve(_Unpickler(stream, encoding="latin1").load())
    except _ForbiddenGlobalError as error:
        raise InputError(
            f"{path} names the Python object {error}, and loading that could run code. "
            "Use the file as it was distributed, or save its arrays as .npz."
        ) from None
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise InputError(f"{path} is not a readable pickle ({error}). {_DAMAGED}") from error


class _ForbiddenGlobalError(Exception):
    """A pickle asked for something outside the list."""


class _StandIn:
    """Keeps the pickled state of an object whose class is never imported."""

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def array(self) -> np.ndarray:
        raise NotImplementedError


class _Dtype:
    """Only a type's code and byte order are believed."""

    def __init__(self, code: str, *_: Any) -> None:
        self.dtype = np.dtype(str(code))
        if self.dtype.kind not in "biufcSUO":
            raise ValueError(f"an array has the type {code}")

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array(_StandIn):
    def __init__(self, *_: Any) -> None:
        """NumPy pickles an empty array, and then its state."""

    def array(self) -> np.ndarray:
        shape, kind, by_columns, values = self.state[-4:]
        if kind.dtype.hasobject and isinstance(values, list):
            return np.fromiter(map(_resolve, values), object).reshape(shape)
        return _from_bytes(values, kind, shape, "F" if by_columns else "C")


def _from_bytes(values: Any, kind: _Dtype, shape: tuple[int, ...], order: Any = "C", axes: Any = None) -> np.ndarray:
    """`np.frombuffer` refuses object types. Python 2's bytes arrive as text."""
    flat = np.frombuffer(values.encode("latin1") if isinstance(values, str) else values, kind.dtype)
    array = flat.astype(flat.dtype.newbyteorder("="))
    return array.reshape(shape, order=order) if axes is None else array.reshape(shape).transpose(axes)


def _scalar(kind: _Dtype, value: Any) -> Any:
    return _from_bytes(value, kind, ())[()] if len(value) else kind.dtype.type()


class _Chumpy(_StandIn):
    def array(self) -> np.ndarray:
        return np.asarray(_resolve(self.state["x"]))


class _ChumpySelection(_StandIn):
    def array(self) -> np.ndarray:
        picked = np.ravel(_resolve(self.state["a"]))[_resolve(self.state["idxs"])]
        shape = self.state.get("preferred_shape")
        return picked if shape is None else picked.reshape(shape)


class _SparseColumns(_StandIn):
    def array(self) -> np.ndarray:
        shape = self.state.get("_shape") or self.state["shape"]
        values, rows, starts = (_resolve(self.state[key]) for key in ("data", "indices", "indptr"))
        _check_size(shape, values.dtype)
        if len(starts) != shape[1] + 1 or starts[-1] != len(values):
            raise ValueError("a sparse matrix is inconsistent")
        dense = np.zeros(shape, values.dtype)
        np.add.at(dense, (rows, np.repeat(np.arange(shape[1]), np.diff(starts))), values)
        return dense


def _resolve(value: Any) -> Any:
    if isinstance(value, _StandIn):
        return value.array()
    if isinstance(value, _Dtype):
        return value.dtype
    if isinstance(value, dict):
        return {key: _resolve(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_resolve(item) for item in value)
    return value


def _check_size(shape: Iterable[int], dtype: Any) -> None:
    if math.prod(shape) * np.dtype(dtype).itemsize > MAX_ARRAY_BYTES:
        raise ValueError(f"an array claims the shape {shape}")


def _latin1(text: str, encoding: str) -> bytes:
    if encoding != "latin1":
        raise _ForbiddenGlobalError(f"_codecs.encode with the codec {encoding!r}")
    return text.encode("latin1")


_ALIASES = {
    "__builtin__": "builtins",
    "copy_reg": "copyreg",
    "numpy.core.multiarray": "numpy._core.multiarray",
    "numpy.core.numeric": "numpy._core.numeric",
    "scipy.sparse.csc": "scipy.sparse._csc",
}
_GLOBALS = {
    "_codecs.encode": _latin1,
    "builtins.bytes": lambda: b"",  # How protocol 2 spells the data of an empty array.
    "builtins.object": object,
    "builtins.set": set,
    "chumpy.ch.Ch": _Chumpy,
    "chumpy.reordering.Select": _ChumpySelection,
    "copyreg._reconstructor": copyreg._reconstructor,  # type: ignore[attr-defined]
    "numpy._core.multiarray._reconstruct": _Array,
    "numpy._core.multiarray.scalar": _scalar,
    "numpy._core.numeric._frombuffer": _from_bytes,
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "scipy.sparse._csc.csc_matrix": _SparseColumns,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return _GLOBALS[f"{_ALIASES.get(module, module)}.{name}"]
        except KeyError:
            raise _ForbiddenGlobalError(f"{module}.{name}") from None
