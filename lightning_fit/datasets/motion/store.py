"""Motion for training, prepared once and memory-mapped: every sequence's frames end to end, and an index."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from lightning_fit.bodies.hands import finger_joints
from lightning_fit.bodies.joints import BODY_JOINTS, HAND_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import check_version
from lightning_fit.common.text import read_json
from lightning_fit.datasets.base import cached, fingerprint

FORMAT_VERSION = 1

# Body poses keep full precision: the rounding of half precision would show as jitter.
_ARRAYS = {
    "poses": (np.float32, (len(BODY_JOINTS), 3)),
    "translation": (np.float32, (3,)),
    "hands": (np.float16, (len(HAND_JOINTS), 3)),
}


class Take(NamedTuple):
    """One sequence on its way into a store."""

    name: str
    subject: str
    split: str
    motion: Motion


class MotionStore:
    """A prepared data set. Processes that open the same one share its memory."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            index = read_json(folder / "index.json")
            check_version(index["format_version"], FORMAT_VERSION, folder)
            takes = index["takes"]
            self.names: list[str] = [take["name"] for take in takes]
            self.subjects = np.array([take["subject"] for take in takes])
            self.splits = np.array([take["split"] for take in takes])
            self.lengths = np.array([take["frames"] for take in takes])
            self.fps = np.array([take["fps"] for take in takes], dtype=np.float32)
            self.betas = np.array([take["betas"] for take in takes], dtype=np.float32)
            self.poses, self.translation = self._map("poses"), self._map("translation")
            self.hands = self._map("hands") if index["hands"] else None
        except (InputError, KeyError, TypeError, ValueError, OSError) as error:
            raise InputError(f"The cache {folder} is damaged ({error}). Delete it, and it is built again.") from None
        self.starts: Int[np.ndarray, " sequences"] = np.cumsum(self.lengths) - self.lengths

    @classmethod
    def open(
        cls, name: str, body: BodyModel, key: Sequence[Any], takes: Callable[[], Iterable[Take]], hands: bool = False
    ) -> "MotionStore":
        """The store for this body and `key`, which `takes` fills if it does not exist yet."""
        entry = f"motion/{name}-{fingerprint(FORMAT_VERSION, body_stamp(body), hands, *key)}"
        return cls(cached(entry, lambda folder: _write(folder, body, takes(), hands)))

    def members(self, split: str) -> Int[np.ndarray, " members"]:
        """The sequences of a split."""
        return np.flatnonzero((self.splits == split) | (split == "all"))

    def motion(self, sequence: int) -> Motion:
        """One sequence, with poses for the 22 joints of the trunk and limbs."""
        rows = slice(self.starts[sequence], self.starts[sequence] + self.lengths[sequence])
        betas, fps = self.betas[sequence], float(self.fps[sequence])
        return Motion(poses=self.poses[rows], translation=self.translation[rows], betas=betas, fps=fps)

    def _map(self, name: str) -> Float[np.ndarray, "frames ..."]:
        dtype, shape = _ARRAYS[name]
        return np.asarray(np.memmap(self.folder / f"{name}.bin", dtype, "r", shape=(self.lengths.sum(), *shape)))

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        # A loader's worker maps the files again, and is not sent a copy of them.
        return type(self), (self.folder,)


def file_stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """What changes when any of these files does."""
    try:
        return [(str(path.resolve()), (stat := path.stat()).st_size, stat.st_mtime_ns) for path in paths]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Copy it again, or remove it.") from None


def body_stamp(body: BodyModel) -> str:
    """What changes when a body's skeleton or surface does."""
    arrays = (body.joint_template, body.joint_basis, body.mesh.template)
    digest = hashlib.sha256(b"".join(array.numpy(force=True).tobytes() for array in arrays)).hexdigest()
    return f"{body.data.family} {body.data.gender} {digest}"


def _write(folder: Path, body: BodyModel, takes: Iterable[Take], hands: bool) -> None:
    """Append one take at a time, so that a data set far larger than memory can be prepared."""
    folder.mkdir()
    fingers = finger_joints(body) if hands else None
    entries = []
    for name, subject, split, motion in tqdm(takes, "Preparing motion, once", unit=" takes", leave=False, disable=None):
        arrays = {"poses": motion.poses[:, : len(BODY_JOINTS)], "translation": motion.translation}
        for key, values in (arrays | {"hands": motion.poses[:, fingers]} if fingers else arrays).items():
            with (folder / f"{key}.bin").open("ab") as file:
                file.write(values.astype(_ARRAYS[key][0]).tobytes())
        betas = np.pad(motion.betas, (0, body.num_betas - len(motion.betas))).tolist()
        entries.append(
            {"name": name, "subject": subject, "split": split, "frames": len(motion), "fps": motion.fps, "betas": betas}
        )
    index = {"format_version": FORMAT_VERSION, "hands": fingers is not None, "takes": entries}
    (folder / "index.json").write_text(json.dumps(index))
