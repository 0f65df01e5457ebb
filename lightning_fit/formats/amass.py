"""Reading AMASS motions, from the SMPL+H release and from the SMPL-X one."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.pickles import load_npz
from lightning_fit.common.text import MAX_MAGNITUDE
from lightning_fit.geometry.conventions import Y_TO_Z_UP as Y_TO_Z_UP
from lightning_fit.geometry.conventions import y_up_from

_FAMILIES = {3 * len(JOINT_NAMES[family]): family for family in ("smpl", "smplh", "smplx")}
_RATE_KEYS = ("mocap_framerate", "mocap_frame_rate")


class NotMotionError(InputError):
    """A sound file of another kind, such as the `shape.npz` in each AMASS subject's folder."""


@dataclass(frozen=True)
class AmassClip:
    """A motion as it is stored, for a gendered model of the SMPL family."""

    poses: Float[np.ndarray, "frames joints 3"]
    trans: Float[np.ndarray, "frames 3"]
    betas: Float[np.ndarray, " betas"]
    gender: str
    family: str
    fps: float
    up: str = "z"

    def shapes(self, body: BodyModel) -> bool:
        """Whether the clip's betas mean the same on this body. SMPL and SMPL+H share their shapes."""
        families = {self.family, body.data.family}
        return self.gender == body.data.gender and (len(families) == 1 or families == {"smpl", "smplh"})

    def on(self, body: BodyModel, betas: Float[np.ndarray, " betas"], pelvis: Float[np.ndarray, " 3"]) -> Motion:
        """The poses on a body with these betas, Y up. `pelvis` is where the recorded model's lies at rest."""
        poses = poses_by_name(self.poses, JOINT_NAMES[self.family], body.joint_names)
        turn = y_up_from(self.up).astype(np.float32)
        return Motion(
            poses=turn_root(poses, turn),
            translation=((self.trans + pelvis) @ turn.T - rest_pelvis(body, betas)).astype(np.float32),
            betas=betas,
            fps=self.fps,
            body=body.name,
            gender=body.data.gender,
        )


def read_amass(path: str | Path, fps: float | None = None) -> AmassClip:
    """A `*_poses.npz` or `*_stageii.npz`. `fps` replaces the rate that the file gives."""
    arrays = load_npz(path, ["poses", "trans", "betas", "gender", *_RATE_KEYS])
    if "poses" not in arrays:
        raise NotMotionError(f"{path} holds no 'poses', so it is not a motion. Give a *_poses.npz or *_stageii.npz.")
    poses = checked_array(arrays, "poses", (0, 0), path)
    if poses.shape[1] not in _FAMILIES:
        raise InputError(
            f"{path} has {poses.shape[1]} pose values a frame. Give a SMPL (72), SMPL+H (156) or SMPL-X (165) motion."
        )
    return AmassClip(
        poses=poses.reshape(len(poses), -1, 3),
        trans=checked_array(arrays, "trans", (len(poses), 3), path),
        betas=checked_array(arrays, "betas", (0,), path),
        gender=checked_text(arrays, "gender", path).lower(),
        family=_FAMILIES[poses.shape[1]],
        fps=fps or checked_rate(arrays, path),
    )


def rest_pelvis(body: BodyModel, betas: Float[np.ndarray, " betas"]) -> Float[np.ndarray, " 3"]:
    """The point that the shaped body's root turns about."""
    return body.joint_template[0].numpy(force=True) + body.joint_basis[0, :, : len(betas)].numpy(force=True) @ betas


def poses_by_name(
    poses: Float[np.ndarray, "frames source 3"], source: tuple[str, ...], target: tuple[str, ...]
) -> Float[np.ndarray, "frames target 3"]:
    """Poses for another model of the SMPL family. Joints that the source lacks are at rest."""
    padded = np.pad(poses, ((0, 0), (0, 1), (0, 0)))
    return padded[:, [source.index(name) if name in source else -1 for name in target]]


def turn_root(
    poses: Float[np.ndarray, "frames joints 3"], rotation: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "frames joints 3"]:
    """The same poses in a turned world."""
    turned = poses.astype(np.float32)
    turned[:, 0] = (Rotation.from_matrix(rotation) * Rotation.from_rotvec(turned[:, 0])).as_rotvec()
    return turned


def checked_array(
    arrays: Mapping[str, np.ndarray], key: str, shape: tuple[int, ...], path: str | Path, empty: bool = False
) -> np.ndarray:
    """An entry of an npz as finite float32 of this shape, where 0 stands for any length."""
    values = arrays.get(key)
    if values is None or values.dtype.kind not in "fiu":
        raise InputError(f"{path} has no numbers under '{key}'. It is incomplete: download or export it again.")
    if not (values.size or empty):
        raise InputError(f"{path} is empty: '{key}' has no values. Download it again, or remove it.")
    if values.ndim != len(shape) or any(
        size not in (0, found) for size, found in zip(shape, values.shape, strict=True)
    ):
        wanted = ", ".join(str(size or "any") for size in shape)
        raise InputError(f"{path}: '{key}' has shape {values.shape}, not ({wanted}). Download or export it again.")
    if (bad := ~(np.abs(values.astype(np.float64)) < MAX_MAGNITUDE)).any():
        where = f", first in frame {np.argwhere(bad)[0, 0]}" if values.ndim > 1 else ""
        raise InputError(f"{path}: '{key}' is not finite{where}. Download it again, or remove it.")
    return values.astype(np.float32)


def checked_text(arrays: Mapping[str, np.ndarray], key: str, path: str | Path) -> str:
    """An entry that holds one string, stored as text or as bytes."""
    values = arrays.get(key)
    if values is None or values.size != 1 or values.dtype.kind not in "SU":
        raise InputError(f"{path} has no text under '{key}'. It is incomplete: download or export it again.")
    text = values.item()
    return text.decode(errors="replace") if isinstance(text, bytes) else text


def checked_rate(arrays: Mapping[str, np.ndarray], path: str | Path) -> float:
    """Frames a second, under either release's key."""
    key = next((key for key in _RATE_KEYS if key in arrays), _RATE_KEYS[0])
    rate = arrays.get(key, np.array(np.nan))
    if rate.size != 1 or rate.dtype.kind not in "fiu" or not 0 < rate.item() < 1e4:
        raise InputError(f"{path} has no usable '{key}'. Give its frame rate (--fps, or data.rates for a data set).")
    return float(rate.item())
