"""Motions as parameters of a SMPL-family model, under the names that the usual tools give them.

Rotations may be vectors or matrices, and an extra first axis counts people. The keys are these:

- The whole pose: `poses`, `pose`, `pose_world`, `smpl_poses`, `fullpose`, `full_pose` or `thetas`.
- Or its parts: `global_orient` or `root_orient`; `body_pose` or `pose_body`; `pose_hand`, or `left_hand_pose` and
  `right_hand_pose`; `jaw_pose`.
- The position: `trans`, `transl`, `trans_world`, `translation`, `root_trans`, or `smpl_trans` with `smpl_scaling`.
- The shape: `betas`, `shape` or `shapes`.
- The rate: `mocap_framerate`, `mocap_frame_rate`, `fps` or `frame_rate`.
"""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS, JOINT_NAMES
from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.limits import check_frames
from lightning_fit.common.pickles import load_npy, load_npz, load_pickle
from lightning_fit.formats.amass import AmassClip, NotMotionError, checked_array, checked_text
from lightning_fit.geometry.conventions import AXES, axis_name

PARAMETER_SUFFIXES = (".npz", ".pkl", ".npy", ".pt")
POSE_KEYS = ("poses", "pose_world", "pose", "smpl_poses", "fullpose", "full_pose", "thetas")
BODY_KEYS = ("pose_body", "body_pose")

_ROOT_KEYS = ("root_orient", "global_orient")
_TRANSLATION_KEYS = ("trans_world", "trans", "transl", "translation", "smpl_trans", "root_trans")
_SHAPE_KEYS = ("betas", "shape", "shapes", "smpl_betas")
_RATE_KEYS = ("mocap_framerate", "mocap_frame_rate", "fps", "frame_rate", "framerate")
_NESTS = ("smpl_params_global", "smpl_params", "smplx_params", "smpl", "smplx")
_FAMILIES = {len(JOINT_NAMES[family]): family for family in ("smpl", "smplh", "smplx")}
_MOST_PEOPLE = 64

Arrays = dict[str, np.ndarray]
Rotations = Float[np.ndarray, "people frames joints 3"]


def read_smpl_parameters(path: str | Path, fps: float | None = None, up: str | None = None) -> list[AmassClip]:
    """A clip for each person in a file. Rotations may be vectors or matrices, flat or by joint.

    Args:
        path: An .npz, or a dictionary in a .pkl, .npy or .pt file. No code in it is run.
        fps: Replaces the file's frame rate.
        up: The vertical axis. By default it is z in AMASS's own files, and otherwise the way the body mostly points.
    """
    arrays = _arrays(Path(path))
    poses = _poses(arrays, path)
    people, frames = poses.shape[:2]
    check_frames(frames, path)
    if not 0 < people <= _MOST_PEOPLE:
        raise InputError(
            f"{path} seems to hold {people:,} people of {frames} frames. Put the frames on the first axis."
        )
    translation, betas = _translation(arrays, people, frames, path), _betas(arrays, people, path)
    gender = checked_text(arrays, "gender", path).lower() if "gender" in arrays else "neutral"
    up = axis_name(up) if up else _up_axis(arrays, poses, path)
    rate, family = fps or _rate(arrays, path), _FAMILIES[poses.shape[2]]
    return [AmassClip(*each, gender, family, rate, up) for each in zip(poses, translation, betas, strict=True)]


def _arrays(path: Path) -> Arrays:
    content: Any
    match path.suffix.lower():
        case ".npz":
            parts = ("gender", "smpl_scaling", "Rh", "pose_hand", "left_hand_pose", "right_hand_pose", "jaw_pose")
            keys = (*POSE_KEYS, *BODY_KEYS, *_ROOT_KEYS, *_TRANSLATION_KEYS, *_SHAPE_KEYS, *_RATE_KEYS, *parts)
            return load_npz(path, (*keys, "dmpls", "surface_model_type"))
        case ".pt":
            try:
                content = torch.load(path, map_location="cpu", weights_only=True)
            except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, ValueError):
                raise InputError(f"{path} is damaged, or holds more than plain tensors. Save it as .npz.") from None
        case suffix:
            content = (load_npy if suffix == ".npy" else load_pickle)(path)
    if not isinstance(content, Mapping):
        raise NotMotionError(f"{path} holds no named arrays, so it is not a motion. For joints, use `fit points`.")
    nested: Mapping[str, Any] = next((content[key] for key in _NESTS if isinstance(content.get(key), Mapping)), {})
    arrays = {}
    for key, value in {**content, **nested}.items():
        try:
            arrays[key] = value.float().numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
        except ValueError:  # a ragged list
            continue
    return arrays


def _first(arrays: Arrays, keys: tuple[str, ...]) -> str | None:
    return next((key for key in keys if key in arrays), None)


def _numbers(arrays: Arrays, key: str, path: object) -> np.ndarray:
    return checked_array(arrays, key, (0,) * arrays[key].ndim, str(path))


def _rotations(arrays: Arrays, key: str, counts: tuple[int, ...], path: object) -> Rotations:
    values = _numbers(arrays, key, path)
    if values.shape[-2:] == (3, 3) and np.allclose(values @ values.mT, np.eye(3), atol=0.02):
        if (np.linalg.det(values) < 0).any():
            raise InputError(f"{path}: '{key}' holds reflections, not rotations. Export it with right-handed axes.")
        vectors = Rotation.from_matrix(values.reshape(-1, 3, 3)).as_rotvec()
        values = vectors.reshape(values.shape[:-1]).astype(np.float32)
    if values.ndim > 1 and values.shape[-1] == 3 and values.shape[-2] in counts:
        values = values.reshape(*values.shape[:-2], -1)
    if not 0 < values.ndim < 4 or values.shape[-1] / 3 not in counts:
        raise InputError(
            f"{path}: '{key}' has shape {arrays[key].shape}. Give rotation vectors or matrices for "
            f"{' or '.join(map(str, counts))} joints a frame, as SMPL, SMPL+H and SMPL-X have them."
        )
    return values.reshape(*(1, 1, *values.shape[:-1])[-2:], -1, 3)


def _poses(arrays: Arrays, path: object) -> Rotations:
    """For all the joints of one of `_FAMILIES`."""
    if "Rh" in arrays:
        raise InputError(
            f"{path} has EasyMocap's 'Rh', which is not SMPL's root. Give its keypoints3d to `fit points`."
        )
    whole, root, body = (_first(arrays, keys) for keys in (POSE_KEYS, _ROOT_KEYS, BODY_KEYS))
    if whole is not None:
        parts = [_rotations(arrays, whole, (len(BODY_JOINTS), *_FAMILIES), path)]
    elif root is not None and body is not None:
        parts = [_rotations(arrays, root, (1,), path), _rotations(arrays, body, (21, 23), path)]
    else:
        raise NotMotionError(
            f"{path} holds no 'poses', nor 'global_orient' with 'body_pose', so it is not a motion. "
            "For joints or markers, use `fit points`."
        )
    if sum(part.shape[2] for part in parts) == len(BODY_JOINTS):
        still = np.zeros((*parts[0].shape[:2], 30, 3), np.float32)
        if "jaw_pose" in arrays:
            parts += [_rotations(arrays, "jaw_pose", (1,), path), still[:, :, :2]]
        hands = ["pose_hand"] if "pose_hand" in arrays else ["left_hand_pose", "right_hand_pose"]
        # Fewer values are principal components, which only the model itself can read.
        if all(key in arrays for key in hands) and sum(arrays[key].size for key in hands) / still.size in (1, 3):
            parts += [_rotations(arrays, key, (30 // len(hands),), path) for key in hands]
        else:
            parts.append(still)
    if len({part.shape[:2] for part in parts}) > 1:
        raise InputError(f"{path}: the parts of its pose have different numbers of frames. Export it again.")
    return np.concatenate(parts, axis=2)


def _translation(arrays: Arrays, people: int, frames: int, path: object) -> Float[np.ndarray, "people frames 3"]:
    if (key := _first(arrays, _TRANSLATION_KEYS)) is None:
        if frames > 1:
            warn(f"{path} has no 'trans' or 'transl', so the body stays in one place.", stacklevel=3)
        return np.zeros((people, frames, 3), np.float32)
    values = _numbers(arrays, key, path)
    if values.size != people * frames * 3 or values.shape[-1:] != (3,):
        raise InputError(f"{path}: '{key}' has shape {values.shape}, not ({frames}, 3). Export it again.")
    scale = abs(_numbers(arrays, "smpl_scaling", path).flat[0]) if "smpl_scaling" in arrays else 1.0  # AIST++
    return values.reshape(people, frames, 3) / (scale or 1.0)


def _betas(arrays: Arrays, people: int, path: object) -> Float[np.ndarray, "people betas"]:
    """A regressor gives a shape for every frame, and their mean is the person's."""
    if (key := _first(arrays, _SHAPE_KEYS)) is None:
        return np.zeros((people, 10), np.float32)
    values = np.atleast_2d(_numbers(arrays, key, path))
    rows = values.reshape(people if len(values) == people else 1, -1, values.shape[-1])
    return np.repeat(rows.mean(axis=1), people // len(rows), axis=0)


def _rate(arrays: Arrays, path: object) -> float:
    if (key := _first(arrays, _RATE_KEYS)) is None:
        usual = 60.0 if "smpl_scaling" in arrays else 30.0
        warn(f"{path} gives no frame rate, so {usual:g} was assumed. Set it with --fps.", stacklevel=3)
        return usual
    rate = arrays[key]
    if rate.size != 1 or rate.dtype.kind not in "fiu" or not 0 < rate.item() < 1e4:
        raise InputError(f"{path} has no usable '{key}'. Give its frame rate with --fps.")
    return float(rate.item())


def _up_axis(arrays: Arrays, poses: Rotations, path: object) -> str:
    if "dmpls" in arrays or "surface_model_type" in arrays:
        return "z"
    upright = Rotation.from_rotvec(poses[:, :, 0].reshape(-1, 3)).apply([0, 1, 0]).mean(axis=0)
    best = max(("z", "y", "-y"), key=lambda name: upright @ AXES[name])  # -y is a camera's frame
    like_amass = _first(arrays, _RATE_KEYS[:2]) is not None
    if upright @ AXES[best] < 0.6:
        if like_amass:
            return "z"
        warn(f"{path}: its up axis is not clear, and {best} was used. Set it with --up.", stacklevel=3)
    elif like_amass and best != "z":
        warn(
            f"{path} has AMASS's keys, but was read with {best} up, as its body stands. If it lies, give --up z.",
            stacklevel=3,
        )
    return best
