"""The binary glTF 2.0 container: a JSON document, and the arrays that its accessors point to."""

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np

from lightning_fit.common.files import atomic_path

VERTEX_DATA, INDEX_DATA = 34962, 34963

_COMPONENT_TYPES = {"<u2": 5123, "<u4": 5125, "<f4": 5126}
_ELEMENT_TYPES = {(): "SCALAR", (3,): "VEC3", (4,): "VEC4", (4, 4): "MAT4"}


class GlbBuilder:
    """Collects a file. Arrays are written out one by one, so they are never all copied into one buffer."""

    def __init__(self) -> None:
        self.document: dict[str, Any] = {"asset": {"version": "2.0", "generator": "lightning_fit"}}
        self._arrays: list[np.ndarray] = []
        self._length = 0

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
        document = {**self.document, "buffers": [{"byteLength": self._length}]}
        text = json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
        text += b" " * (-len(text) % 4)
        with atomic_path(path) as staged, staged.open("wb") as file:
            file.write(struct.pack("<4sII", b"glTF", 2, 28 + len(text) + self._length))
            file.write(struct.pack("<I4s", len(text), b"JSON") + text)
            file.write(struct.pack("<I4s", self._length, b"BIN\0"))
            for values in self._arrays:
                file.write(values.data)
                file.write(bytes(-values.nbytes % 4))
