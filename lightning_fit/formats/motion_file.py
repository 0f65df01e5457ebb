"""Our motion npz: an AMASS SMPL+H file (Z up), with the joints, the body's name and a version beside it.

Where a file holds several people, the first has the plain keys, and the others have theirs after `person1/` and so on.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.joints import JOINT_NAMES, SMPLX_PARTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import CONTACT_NAMES, Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.formats.amass import Y_TO_Z_UP, checked_array, checked_rate, checked_text, turn_root

FORMAT_VERSION = 1

_SMPLH = JOINT_NAMES["smplh"]
_KEYS = frozenset(
    {"poses", "trans", "betas", "gender", "mocap_framerate", "joints", "joint_names", "body", "format_version"}
    | {"extra_poses", "face_identity", "expression"}
)
_OTHER_PERSON = re.compile(r"person[1-9][0-9]*/")
_CHUNK = 4096


def write_motion(motion: Motion, body: BodyModel, path: str | Path) -> None:
    """Write a motion so that AMASS tools can play it. Joints that SMPL+H lacks (eyes, jaw) go in `extra_poses`."""
    write_motions([motion], body, path)


def write_motions(motions: Sequence[Motion], body: BodyModel, path: str | Path, *, smpl_layout: bool = False) -> None:
    """Write several people's motions in one file. A reader that knows of only one finds the first.

    With `smpl_layout`, `poses` has the model's own joints, and the arguments of smplx's `forward` are added.
    """
    arrays = {
        _prefix(number) + key: np.asarray(values)
        for number, motion in enumerate(motions)
        for key, values in (_smpl_arrays if smpl_layout else _arrays)(motion, body).items()
    }
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _arrays(motion: Motion, body: BodyModel) -> dict[str, Any]:
    if clash := sorted(_KEYS & motion.extras.keys()):
        raise ValueError(f"The extras {clash} have the names of a motion file's own arrays.")
    chunks = [body.play(motion, slice(start, start + _CHUNK)).joints for start in range(0, len(motion), _CHUNK)]
    joints = np.concatenate([chunk.numpy(force=True) for chunk in chunks])
    pelvis = joints[:, 0] - motion.translation
    joints = joints @ Y_TO_Z_UP.T

    slots = _slots(body.joint_names)
    stored = np.zeros((len(motion), max(len(_SMPLH), max(slots) + 1), 3), dtype=np.float32)
    stored[:, slots[: motion.poses.shape[1]]] = turn_root(motion.poses, Y_TO_Z_UP)
    optional = {
        "extra_poses": stored[:, len(_SMPLH) :] if stored.shape[1] > len(_SMPLH) else None,
        "face_identity": motion.face_identity,
        "expression": motion.expression,
        "contacts": motion.contacts,
    }
    return {
        "format_version": FORMAT_VERSION,
        "poses": stored[:, : len(_SMPLH)].reshape(len(motion), -1),
        "trans": (joints[:, 0] - pelvis).astype(np.float32),
        "betas": motion.betas,
        "gender": body.data.gender,
        "mocap_framerate": float(motion.fps),
        "joints": joints,
        "joint_names": body.joint_names,
        "body": body.name,
        **{key: values for key, values in optional.items() if values is not None},
        **motion.extras,
    }


def _smpl_arrays(motion: Motion, body: BodyModel) -> dict[str, Any]:
    """The open body is written as the SMPL+H model that `write_smplh` makes of it."""
    arrays, frames = _arrays(motion, body), len(motion)
    family = "smplh" if body.data.family == "open" else body.data.family
    names = JOINT_NAMES[family]
    if body.joint_names[: len(names)] != names:
        raise InputError(f"{body.name} does not have the joints of a model that smplx knows. Leave --smpl-layout out.")
    poses = np.zeros((frames, body.num_joints, 3), np.float32)
    poses[:, : motion.poses.shape[1]] = turn_root(motion.poses, Y_TO_Z_UP)
    own = poses[:, : len(names)].reshape(frames, -1)
    parts = SMPLX_PARTS[family]
    arrays |= zip(parts, np.split(own, 3 * np.cumsum(list(parts.values()))[:-1], axis=1), strict=True)
    arrays |= {"poses": own, "extra_poses": poses[:, len(names) :], "transl": arrays["trans"], "model_type": family}
    arrays["betas"] = _coefficients(motion.betas, frames, body.num_betas)
    if family in ("smplx", "flame"):
        arrays["expression"] = _coefficients(motion.expression, frames, body.num_expression)
    return arrays


def _coefficients(values: np.ndarray | None, frames: int, most: int) -> Float[np.ndarray, "frames coefficients"]:
    """A row for each frame, of the ten that smplx takes by default, or of as many more as are in use."""
    rows = np.zeros((frames, most), np.float32)
    if values is not None:
        rows[:, : values.shape[-1]] = values
    return rows[:, : max(10, 1 + np.flatnonzero(rows.any(axis=0)).max(initial=0))]


def _from_smpl_layout(arrays: dict[str, np.ndarray], path: str | Path) -> dict[str, np.ndarray]:
    """The arrays as the plain layout has them."""
    poses, names = checked_array(arrays, "poses", (0, 0), path), _joint_names(arrays)
    if (extra := len(names) - poses.shape[1] // 3) > 0:
        poses = np.hstack(
            [poses, checked_array(arrays, "extra_poses", (len(poses), extra, 3), path).reshape(len(poses), -1)]
        )
    slots = _slots(names)
    stored = np.zeros((len(poses), max(len(_SMPLH), max(slots) + 1), 3), np.float32)
    stored[:, slots] = checked_array({"poses": poses}, "poses", (0, 3 * len(names)), path).reshape(len(poses), -1, 3)
    betas = checked_array(arrays, "betas", (len(poses), 0), path)
    added = {"model_type", "transl", *(key for parts in SMPLX_PARTS.values() for key in parts)}
    return {key: values for key, values in arrays.items() if key not in added} | {
        "poses": stored[:, : len(_SMPLH)].reshape(len(poses), -1),
        "extra_poses": stored[:, len(_SMPLH) :],
        "betas": betas if np.ptp(betas, axis=0).any() else betas[0],
    }


def is_motion_file(path: str | Path) -> bool:
    """Whether an npz is ours, as opposed to a plain AMASS file."""
    return {"format_version", "joint_names"} <= load_npz(path, ["format_version", "joint_names"]).keys()


def read_motion(path: str | Path) -> Motion:
    """The motion in a fit's .npz, in metres and radians with Y up. Of several people, this is the first.

    Args:
        path: A file that a `fit`, `convert` or `export` wrote.
    """
    return read_motions(path)[0]


def read_motions(path: str | Path) -> list[Motion]:
    """Everyone's motion in a file."""
    people: dict[str, dict[str, np.ndarray]] = {"": {}}
    for key, values in load_npz(path, mapped=True).items():  # a long fit's extras are most of its size
        prefix = match[0] if (match := _OTHER_PERSON.match(key)) else ""
        people.setdefault(prefix, {})[key.removeprefix(prefix)] = values
    return [_motion(arrays, path) for arrays in people.values()]


def _motion(arrays: dict[str, np.ndarray], path: str | Path) -> Motion:
    if "format_version" not in arrays:
        remedy = "Turn this AMASS file into one" if "poses" in arrays else "Make one from BVH, AMC or AMASS"
        raise InputError(f"{path} is not a lightning_fit motion file. {remedy} with `lightning-fit convert`.")
    check_version(arrays["format_version"], FORMAT_VERSION, path)
    if {"model_type", "global_orient", "transl"} <= arrays.keys():
        arrays = _from_smpl_layout(arrays, path)

    stored = checked_array(arrays, "poses", (0, 3 * len(_SMPLH)), path)
    frames, names = len(stored), _joint_names(arrays)
    stored, slots = stored.reshape(frames, -1, 3), _slots(names)
    pelvis = checked_array(arrays, "joints", (frames, len(names), 3), path)[:, 0]
    if (extra := max(slots) + 1 - len(_SMPLH)) > 0:
        stored = np.concatenate([stored, checked_array(arrays, "extra_poses", (frames, extra, 3), path)], axis=1)

    def shape(key: str) -> np.ndarray:
        """One row for all frames, or one for each."""
        return checked_array(arrays, key, (frames, 0) if np.ndim(arrays.get(key, 0)) == 2 else (0,), path, empty=True)

    extras = {key: values for key, values in arrays.items() if key not in _KEYS}
    # An array of that name and another form is one of the user's own extras.
    ours = "contacts" in extras and extras["contacts"].dtype == bool
    ours = ours and extras["contacts"].shape == (frames, len(CONTACT_NAMES))
    motion = Motion(
        poses=turn_root(stored[:, slots], Y_TO_Z_UP.T),
        translation=pelvis @ Y_TO_Z_UP - pelvis + checked_array(arrays, "trans", (frames, 3), path),
        betas=shape("betas"),
        fps=checked_rate(arrays, path),
        body=checked_text(arrays, "body", path),
        gender=checked_text(arrays, "gender", path),
        contacts=np.array(extras.pop("contacts")) if ours else None,
        extras=extras,
    )
    face, expression = (shape(key) if key in arrays else None for key in ("face_identity", "expression"))
    return replace(motion, face_identity=face, expression=expression)


def read_joints(path: str | Path, place: int = 0) -> dict[str, Float[np.ndarray, "frames 3"]]:
    """A motion file's joint positions by name, Y up. They need no body. `place` chooses among several people."""
    prefix = _prefix(place)
    stored = load_npz(path, [f"{prefix}joints", f"{prefix}joint_names"])
    arrays = {key.removeprefix(prefix): values for key, values in stored.items()}
    names = _joint_names(arrays)
    joints = checked_array(arrays, "joints", (0, len(names), 3), path) @ Y_TO_Z_UP
    return dict(zip(names, joints.swapaxes(0, 1), strict=True))


def _prefix(place: int) -> str:
    return f"person{place}/" if place else ""


def _joint_names(arrays: dict[str, np.ndarray]) -> tuple[str, ...]:
    return tuple(map(str, np.ravel(arrays.get("joint_names", [""]))))


def _slots(names: tuple[str, ...]) -> list[int]:
    """Where each joint is stored: the root first, SMPL+H's joints in their places, and any others after them."""
    order = [*_SMPLH, *(name for name in names[1:] if name not in _SMPLH)]
    return [0, *map(order.index, names[1:])]
