"""The glTF 2.0 container: a JSON document, and the arrays that its accessors point to."""

import base64
import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.common.text import read_json

VERTEX_DATA, INDEX_DATA = 34962, 34963

_COMPONENT_TYPES = {"i1": 5120, "u1": 5121, "<i2": 5122, "<u2": 5123, "<u4": 5125, "<f4": 5126}
_ELEMENT_TYPES = {(): "SCALAR", (2,): "VEC2", (3,): "VEC3", (4,): "VEC4", (4, 4): "MAT4"}
_IMAGE_TYPES = {b"\x89PNG": "image/png", b"RIFF": "image/webp", b"\xabKTX": "image/ktx2"}
_MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")


@dataclass(frozen=True, eq=False)
class GltfFile:
    """A .glb, .vrm or .gltf file, with its buffers and textures gathered into one, so that it can be saved whole."""

    source: str
    document: dict[str, Any]
    data: bytes

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        with cls(str(path), {}, b"").parsing():
            if content[:4] == b"glTF":
                version, length, text_length = struct.unpack_from("<III", content, 4)
                if version != 2 or length > len(content):
                    raise ValueError("it is truncated" if version == 2 else f"it is version {version}, and not 2")
                document, embedded = json.loads(content[20 : 20 + text_length]), content[28 + text_length : length]
            elif path.suffix.lower() == ".gltf":
                document, embedded = read_json(path), b""
            else:
                raise ValueError("it does not start as one")
            if not str(document["asset"]["version"]).startswith("2."):
                raise ValueError("it is not version 2")
            return cls(str(path), document, _gathered(document, embedded, path))

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Any part of the document may be missing or of the wrong type. That is reported once, here."""
        try:
            yield
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
            RecursionError,
            struct.error,
        ) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(f"{self.source} is not a sound glTF file: {cause}. Export it again.") from None

    def is_compressed(self, accessor: int) -> bool:
        """Whether `array` cannot read this accessor."""
        properties = self.document["accessors"][accessor]
        if "sparse" in properties or "bufferView" not in properties:
            return True
        return any(
            name in self.document["bufferViews"][properties["bufferView"]].get("extensions", {}) for name in _MESHOPT
        )

    def array(self, accessor: int) -> Float[np.ndarray, "count width"]:
        if self.is_compressed(accessor):
            raise InputError(f"{self.source} has a compressed animation. Export it again without compression.")
        properties = self.document["accessors"][accessor]
        view = self.document["bufferViews"][properties["bufferView"]]
        dtype = np.dtype({code: name for name, code in _COMPONENT_TYPES.items()}[properties["componentType"]])
        width = int(np.prod({kind: shape for shape, kind in _ELEMENT_TYPES.items()}[properties["type"]]))
        start = view.get("byteOffset", 0) + properties.get("byteOffset", 0)
        strides = max(view.get("byteStride", 0), width * dtype.itemsize), dtype.itemsize
        values = np.ndarray((properties["count"], width), dtype, self.data, start, strides).astype(np.float64)
        return np.maximum(values / np.iinfo(dtype).max, -1) if properties.get("normalized") else values


def _gathered(document: dict[str, Any], embedded: bytes, path: Path) -> bytes:
    """All buffers and images as one buffer, to which the document is changed to point."""
    data, starts, unfilled = bytearray(), {}, []

    def append(part: bytes) -> int:
        start = len(data)
        data.extend(part + bytes(-len(part) % 4))
        return start

    for index, buffer in enumerate(document.get("buffers", [])):
        if "uri" in buffer or (embedded and not index):
            part = _resource(buffer["uri"], path) if "uri" in buffer else embedded
            if len(part) < buffer["byteLength"]:
                raise ValueError("a buffer is truncated")
            starts[index] = 0, append(part)
        else:  # the room into which a compressed view is unpacked
            unfilled.append(buffer)
            starts[index] = len(unfilled), 0
    views = document.setdefault("bufferViews", [])
    for view in views:
        for part in (view, *(view["extensions"][name] for name in _MESHOPT if name in view.get("extensions", {}))):
            part["buffer"], start = starts[part["buffer"]]
            part["byteOffset"] = part.get("byteOffset", 0) + start
    for image in document.get("images", []):
        if "uri" in image:
            picture = _resource(image.pop("uri"), path)
            image |= {"bufferView": len(views), "mimeType": _IMAGE_TYPES.get(picture[:4], "image/jpeg")}
            views.append({"buffer": 0, "byteOffset": append(picture), "byteLength": len(picture)})
    document["buffers"] = [{"byteLength": len(data)}, *unfilled]
    return bytes(data)


def _resource(uri: str, path: Path) -> bytes:
    """Only files in the document's own folder are read, since they end up in the output. Nothing is fetched."""
    if uri.startswith("data:"):
        return base64.b64decode(uri.partition(",")[2])
    folder = path.absolute().parent.resolve()
    file = (folder / unquote(uri)).resolve()
    if not (file.is_relative_to(folder) and file.is_file()):
        raise InputError(f"{path} needs '{uri}', which is not in its folder. Put it there, or export one .glb file.")
    return file.read_bytes()


class GlbBuilder:
    """Collects a file. Arrays are written out one by one, so they are never all copied into one buffer."""

    def __init__(self, document: dict[str, Any] | None = None, data: bytes = b"") -> None:
        """A new file, or more of a `GltfFile`."""
        self.document = document or {"asset": {"version": "2.0", "generator": "lightning_fit"}}
        self._arrays: list[np.ndarray] = [np.frombuffer(data, np.uint8)]
        self._length = len(data)

    def add(self, kind: str, **properties: Any) -> int:
        """Append to one of the document's lists, such as `nodes`, and give the index. Empty lists are invalid glTF."""
        items = self.document.setdefault(kind, [])
        items.append({key: value for key, value in properties.items() if value not in (None, [], {})})
        return len(items) - 1

    def accessor(self, values: np.ndarray, target: int | None = None, dtype: str = "<f4", bounds: bool = False) -> int:
        """Store one element a row. Positions and key times must state their `bounds`."""
        values = np.ascontiguousarray(values, dtype)
        view = self.add("bufferViews", buffer=0, byteOffset=self._length, byteLength=values.nbytes, target=target)
        self._arrays.append(values)
        self._length += values.nbytes + -values.nbytes % 4
        rows = values.reshape(len(values), -1)
        return self.add(
            "accessors",
            bufferView=view,
            componentType=_COMPONENT_TYPES[dtype],
            count=len(values),
            type=_ELEMENT_TYPES[values.shape[1:]],
            min=rows.min(axis=0).tolist() if bounds else None,
            max=rows.max(axis=0).tolist() if bounds else None,
        )

    def save(self, path: str | Path) -> None:
        document = {**self.document, "buffers": [{"byteLength": self._length}, *self.document.get("buffers", [])[1:]]}
        text = json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
        text += b" " * (-len(text) % 4)
        with atomic_path(path) as staged, staged.open("wb") as file:
            file.write(struct.pack("<4sII", b"glTF", 2, 28 + len(text) + self._length))
            file.write(struct.pack("<I4s", len(text), b"JSON") + text)
            file.write(struct.pack("<I4s", self._length, b"BIN\0"))
            for values in self._arrays:
                file.write(values.data)
                file.write(bytes(-values.nbytes % 4))
