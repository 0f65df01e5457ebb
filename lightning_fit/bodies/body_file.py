"""A body that was made here, by a graft or a transfer, as an `.npz` with everything that labels it."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.pickles import load_npz

FORMAT_VERSION = 1

# Each array's type, as NumPy's kind, and its axes.
_REQUIRED = {
    "family": "U",
    "gender": "U",
    "joint_names": "U joints",
    "parents": "i joints",
    "template": "f vertices 3",
    "faces": "i faces 3",
    "weights": "f vertices joints",
    "joint_regressor": "f joints vertices",
    "shape_basis": "f vertices 3 betas",
    "rest_joints": "f joints 3",
    "joint_basis": "f joints 3 coefficients",
    "keypoint_names": "U entries",
    "keypoint_columns": "i entries",
    "keypoint_weights": "f entries",
}
_OPTIONAL = {
    "face_basis": "f vertices 3 identities",
    "expression_basis": "f vertices 3 expressions",
    "expression_names": "U expressions",
    "pose_basis": "f vertices 3 features",
    "hand_mean": "f hands 45",
    "hand_components": "f hands components 45",
}
_GROUP = "group_"


def write_body_file(body: BodyData, path: str | Path) -> None:
    entries = [(name, *entry) for name, row in body.keypoints.items() for entry in row.items()]
    names, columns, weights = zip(*entries, strict=True)
    arrays: dict[str, Any] = {key: getattr(body, key, None) for key in _REQUIRED | _OPTIONAL}
    arrays |= {"keypoint_names": names, "keypoint_columns": columns, "keypoint_weights": np.array(weights, float)}
    arrays |= {_GROUP + name: members for name, members in body.groups.items()}
    arrays = {key: values for key, values in arrays.items() if values is not None and len(values)}
    with atomic_path(path) as staged, staged.open("wb") as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


def is_body_file(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and len(load_npz(path, ["format_version", "family"])) == 2


def read_body_file(path: Path) -> BodyData:
    stored = load_npz(path)
    check_version(stored.get("format_version"), FORMAT_VERSION, path)
    if fault := _fault(stored):
        raise InputError(f"{path} is damaged: {fault}. Make it again with `lightning-fit body`.")
    keypoints: dict[str, dict[int, float]] = {}
    entries = (stored.pop(f"keypoint_{key}").tolist() for key in ("names", "columns", "weights"))
    for name, column, weight in zip(*entries, strict=True):
        keypoints.setdefault(name, {})[column] = weight
    fields: dict[str, Any] = {key: stored[key] for key in _REQUIRED | _OPTIONAL if key in stored}
    fields |= {key: fields[key].item() for key in ("family", "gender")}
    fields |= {
        key: tuple(fields[key].tolist()) for key in fields.keys() & {"joint_names", "parents", "expression_names"}
    }
    groups = {key.removeprefix(_GROUP): members for key, members in stored.items() if key.startswith(_GROUP)}
    return BodyData(name=str(path.absolute()), groups=groups, keypoints=keypoints, **fields)


def _fault(stored: dict[str, np.ndarray]) -> str | None:
    if missing := [key for key in _REQUIRED if key not in stored]:
        return f"it has no {', '.join(missing)}"
    sizes, groups = {"3": 3, "45": 45}, {key: f"i {key}" for key in stored if key.startswith(_GROUP)}
    for key, layout in (_REQUIRED | _OPTIONAL | groups).items():
        if (array := stored.get(key)) is not None:
            kind, *axes = layout.split()
            shape = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=False))
            if array.dtype.kind != kind or array.ndim != len(axes) or array.shape != shape or not array.size:
                return f"its {key} has the wrong type or size"
            if kind == "f" and not np.isfinite(array).all():
                return f"its {key} holds NaN or infinity"
    vertices, joints = sizes["vertices"], sizes["joints"]
    for key, limit in (dict.fromkeys(["faces", *groups], vertices) | {"keypoint_columns": vertices + joints}).items():
        if not 0 <= stored[key].min() <= stored[key].max() < limit:
            return f"its {key} point nowhere"
    if stored["family"].item() not in JOINT_NAMES:
        return "its family is unknown"
    if stored["parents"][0] != -1 or any(not 0 <= p < j for j, p in enumerate(stored["parents"]) if j):
        return "its joints are not a tree"
    coefficients = sum(sizes.get(axis, 0) for axis in ("betas", "identities", "expressions"))
    if sizes["coefficients"] != coefficients or sizes.get("features", 9 * (joints - 1)) != 9 * (joints - 1):
        return "its bases do not fit its joints"
    return None
