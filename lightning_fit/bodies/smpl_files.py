"""The model files of SMPL, SMPL+H, SMPL-X, MANO and FLAME, read as they are downloaded."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.common.pickles import load_npy, load_npz, load_pickle

_REQUIRED = ("v_template", "f", "shapedirs", "posedirs", "J_regressor", "weights", "kintree_table")
_HANDS = tuple(f"hands_{part}{side}" for part in ("mean", "components") for side in ("l", "r", ""))
_FACE = ("lmk_faces_idx", "lmk_bary_coords", "dynamic_lmk_faces_idx", "dynamic_lmk_bary_coords")
_FAMILIES = {len(names): family for family, names in JOINT_NAMES.items() if family != "open"}
_SHAPE_COLUMNS = 300
_REMEDY = "Give the model file of SMPL, SMPL+H, SMPL-X, MANO or FLAME, as it was downloaded."


def read_model_file(path: Path) -> BodyData:
    """The model in a `.pkl` or `.npz`, with the face landmarks that it or the files beside it define."""
    stored = load_npz(path, _REQUIRED + _HANDS + _FACE) if path.suffix.lower() == ".npz" else load_pickle(path)
    missing = [key for key in _REQUIRED if not isinstance(stored, dict) or key not in stored]
    if missing:
        raise InputError(f"{path} is not a body model: it has no {', '.join(missing)}. {_REMEDY}")

    def array(key: str, *shape: int | None) -> np.ndarray:
        return _checked(stored[key], shape, f"{key} in {path}")

    weights = array("weights", None, None)
    vertices, joints = weights.shape
    if joints not in _FAMILIES:
        raise InputError(f"{path} has {joints} joints, and no model that is supported has. {_REMEDY}")
    family = _FAMILIES[joints]
    parents = (-1, *array("kintree_table", 2, joints)[0, 1:].astype(int).tolist())
    faces = array("f", None, 3).astype(np.int64)
    if any(not 0 <= p < j for j, p in enumerate(parents) if j) or faces.min() < 0 or faces.max() >= vertices:
        raise InputError(f"{path} is damaged: its triangles or its joint tree point nowhere. {_REMEDY}")

    shapes = array("shapedirs", vertices, 3, None)
    betas = shapes.shape[-1]
    if family in ("smplx", "flame"):  # Expressions follow the betas; early releases had ten of each.
        betas = 10 if betas == 20 else min(betas, _SHAPE_COLUMNS)
    hands = [side for side in ("l", "r", "") if {f"hands_mean{side}", f"hands_components{side}"} <= set(stored)]
    data = BodyData(
        name=str(path.absolute()),
        family=family,
        gender=_gender(path),
        joint_names=JOINT_NAMES[family],
        parents=parents,
        template=array("v_template", vertices, 3),
        faces=faces,
        weights=weights,
        joint_regressor=array("J_regressor", joints, vertices),
        shape_basis=shapes[..., :betas],
        expression_basis=shapes[..., betas:] if betas < shapes.shape[-1] else None,
        pose_basis=array("posedirs", vertices, 3, 9 * (joints - 1)),
        hand_mean=np.stack([array(f"hands_mean{side}", 45) for side in hands]) if hands else None,
        hand_components=np.stack([array(f"hands_components{side}", None, 45) for side in hands]) if hands else None,
    )
    return replace(data, keypoints=_face_landmarks(stored, faces, path, family))


def write_smplh(body: BodyData, path: str | Path) -> None:
    """Save the open body as an SMPL+H `.npz` for other programs. The eyes follow the head; the face is fixed.

    Args:
        body: The open body's `data`.
        path: The `.npz` file to write.
    """
    names = JOINT_NAMES["smplh"]
    if body.joint_names[: len(names)] != names or body.pose_basis is None:
        raise InputError(f"{body.name} does not have the joints of SMPL+H, so it cannot be saved as {path}.")
    if Path(path).suffix != ".npz":
        raise InputError(f"{path} would hold an SMPL+H model as a NumPy archive. End its name with .npz.")
    weights = body.weights[:, : len(names)].copy()
    weights[:, names.index("head")] += body.weights[:, len(names) :].sum(axis=1)
    # smplx reads only ten betas from a file that has fewer than 300 columns.
    padding = ((0, 0), (0, 0), (0, _SHAPE_COLUMNS - body.shape_basis.shape[-1]))
    arrays = {
        "v_template": body.template,
        "f": body.faces.astype(np.uint32),
        "shapedirs": np.pad(body.shape_basis, padding),
        "posedirs": body.pose_basis[..., : 9 * (len(names) - 1)],
        "J_regressor": body.joint_regressor[: len(names)],
        "weights": weights,
        "kintree_table": np.array([body.parents[: len(names)], range(len(names))]).astype(np.uint32),
        **{f"hands_components{side}": np.eye(45) for side in "lr"},
        **{f"hands_mean{side}": np.zeros(45) for side in "lr"},
    }
    with atomic_path(path) as staged:
        np.savez_compressed(staged, allow_pickle=False, **arrays)


def _checked(value: Any, shape: tuple[int | None, ...], what: str) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not an array of numbers. {_REMEDY}") from None
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or not array.size or any(wanted not in (None, size) for size, wanted in sizes):
        expected = ", ".join(str(size or "any") for size in shape)
        raise InputError(f"{what} has the shape {array.shape}, not ({expected}). {_REMEDY}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity. Download the file again.")
    return array


def _gender(path: Path) -> str:
    """From the file's name, or its folder's where the file is just `model.npz`."""
    words = re.split(r"[^a-z]+", (path.absolute().parent.name if path.stem == "model" else path.stem).lower())
    return "female" if {"female", "f"} & set(words) else "male" if {"male", "m"} & set(words) else "neutral"


def _face_landmarks(stored: dict[str, Any], faces: np.ndarray, path: Path, family: str) -> dict[str, dict[int, float]]:
    """iBUG's 51 inner points, and the 17 on the jaw line as they are seen from the front."""
    inner, contour = (
        (path, stored.get(triangles), stored.get(weights)) for triangles, weights in (_FACE[:2], _FACE[2:])
    )
    if family == "flame":
        inner = _flame_embedding(path.with_name("flame_static_embedding.pkl"))
        contour = _flame_embedding(path.with_name("flame_dynamic_embedding.npy"))
    landmarks = {}
    for (source, triangles, weights), first, views, count in ((inner, 17, (), 51), (contour, 0, (None,), 17)):
        if triangles is None:
            continue
        triangles = _checked(triangles, (*views, count), f"The landmark table in {source}").reshape(-1)[:count]
        weights = _checked(weights, (*views, count, 3), f"The landmark table in {source}").reshape(-1, 3)[:count]
        if triangles.min() < 0 or triangles.max() >= len(faces):
            raise InputError(f"The landmarks in {source} belong to another mesh than {path}. Use matching downloads.")
        for point, (corners, shares) in enumerate(zip(faces[triangles.astype(int)], weights, strict=True), first):
            landmarks[f"face_{point}"] = dict(zip(corners.tolist(), shares.tolist(), strict=True))
    return landmarks


def _flame_embedding(path: Path) -> tuple[Path, Any, Any]:
    if not path.is_file():
        return path, None, None
    table = load_npy(path) if path.suffix == ".npy" else load_pickle(path)
    if not isinstance(table, dict) or not {"lmk_face_idx", "lmk_b_coords"} <= set(table):
        raise InputError(f"{path} is not one of FLAME's landmark embeddings. Download it again, or move it away.")
    return path, table["lmk_face_idx"], table["lmk_b_coords"]
