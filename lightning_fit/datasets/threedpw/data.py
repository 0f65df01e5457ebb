"""3DPW as downloaded: OpenPose's detections of people outdoors, with their true bodies. For evaluation only."""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS, BODY_PARENTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.common.pickles import load_npy, load_pickle
from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, MissingDataError, fingerprint, spread
from lightning_fit.datasets.threedpw.protocols import PROTOCOLS, Scorer, ThreeDPWBatch
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_rotvec

_FOLDERS = {"train": "train", "val": "validation", "test": "test"}
_REGRESSOR = "J_regressor_h36m.npy"
_VIEW_FROM_CAMERA = np.diag(OPENCV_FLIP).astype(np.float32)
_NO_TRAINING = "3DPW is for evaluation only. Train on data=amass or data=cmu, then run `eval RUN data=3dpw`."


@dataclass
class ThreeDPWConfig(DataConfig):
    protocol: str = "lgd"
    """lgd, spin, vibe or challenge. The challenge's test set is all three folders."""
    smpl: str | None = None
    """A folder that holds, at any depth, the SMPL models and J_regressor_h36m.npy. Unset, it is `root`/smpl."""


class PersonTrack(NamedTuple):
    """One person in one sequence."""

    name: str
    gender: str
    betas: Float[np.ndarray, " 10"]
    poses: Float[np.ndarray, "frames 24 3"]
    joints: Float[np.ndarray, "frames 24 3"]
    detections: Float[np.ndarray, "frames 18 3"]
    camera_from_world: Float[np.ndarray, "frames 3 3"]
    valid: Bool[np.ndarray, " frames"]


class _Chunk(NamedTuple):
    track: int
    frames: Int[np.ndarray, " frames"]
    first: int
    """The index of the track's frame 0 within the split."""


class ThreeDPWData(DataModule[ThreeDPWBatch]):
    """The folder that holds `sequenceFiles`. The images are not read."""

    Config = ThreeDPWConfig
    config: ThreeDPWConfig

    def __init__(self, config: ThreeDPWConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if config.protocol not in PROTOCOLS:
            raise InputError(f"data.protocol is {config.protocol!r}; use one of {', '.join(PROTOCOLS)}.")
        self.root = Path(config.root).expanduser() if config.root else cache_dir() / "downloads" / "3dpw"
        self._models: dict[str, BodyModel] = {}

    def train_samples(self) -> int:
        raise InputError(_NO_TRAINING)

    def train_batch(self, rng: np.random.Generator) -> ThreeDPWBatch:
        raise InputError(_NO_TRAINING)

    def protocol(self) -> dict[str, str]:
        name = self.config.protocol
        return super().protocol() | {"3dpw": name, "joints": PROTOCOLS[name].joints, "keypoints": "coco18 detected"}

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[ThreeDPWBatch]:
        name, rules = self.config.protocol, PROTOCOLS[self.config.protocol]
        splits = _FOLDERS if split == "all" or (name == "challenge" and split == "test") else [split]
        tracks = [track for part in splits for path in self._files(_FOLDERS[part]) for track in read_sequence(path)]
        kept = np.flatnonzero(np.concatenate([rules.keeps(track.valid, track.detections[..., 2]) for track in tracks]))
        if not len(kept):
            raise InputError(f"No frame of the {split} split in {self.root} counts in the {name} protocol.")
        samples = kept[spread(len(kept), max_samples)]

        chunks, first, size = [], 0, self.config.batch_size
        for number, track in enumerate(tracks):
            frames = samples[(samples >= first) & (samples < first + len(track.valid))] - first
            chunks += [_Chunk(number, frames[start : start + size], first) for start in range(0, len(frames), size)]
            first += len(track.valid)
        if rules.true_model is not None:
            for track in tracks:  # so that a missing file is reported before any work
                self._true_model(track)
        identity = fingerprint(name, [track.name for track in tracks], samples)
        return EvalSet(chunks, partial(self._batch, tracks, self._scorer()), len(samples), identity, fps=30.0)

    def _batch(self, tracks: list[PersonTrack], scorer: Scorer, chunk: _Chunk) -> ThreeDPWBatch:
        track, frames = tracks[chunk.track], chunk.frames
        view_from_world = torch.from_numpy(_VIEW_FROM_CAMERA @ track.camera_from_world[frames])
        rotations = from_rotvec(torch.from_numpy(track.poses[frames]))
        rotations[:, 0] = view_from_world @ rotations[:, 0]
        joints = torch.from_numpy(track.joints[frames] - track.joints[frames, :1]) @ view_from_world.mT
        count = len(BODY_JOINTS)
        orientations, _ = KinematicTree(BODY_PARENTS)(rotations[:, :count], joints[:, :count])

        regressed: Tensor = joints[:, :0]
        if PROTOCOLS[self.config.protocol].true_model is not None:
            model = self._true_model(track)
            regressed = model.pose(rotations, betas=torch.from_numpy(track.betas)).points(
                model.regress(self._regressor)
            )
        keypoints, confidence = torch.from_numpy(track.detections[frames]).split([2, 1], dim=-1)
        index, sequence = torch.from_numpy(chunk.first + frames), torch.full((len(frames),), chunk.track)
        return ThreeDPWBatch(keypoints, confidence[..., 0], joints, orientations, regressed, index, sequence, scorer)

    def _scorer(self) -> Scorer:
        gender = PROTOCOLS[self.config.protocol].fitted_model
        if gender is None:
            return Scorer(self.config.protocol, None, None)
        own_mesh = self.body.data.family in ("smpl", "smplh")
        return Scorer(self.config.protocol, self.body if own_mesh else self._model(gender), self._regressor)

    def _files(self, folder: str) -> list[Path]:
        # The archive unpacks with or without a folder of its own name around `sequenceFiles`.
        places = [self.root / "sequenceFiles" / "sequenceFiles", self.root / "sequenceFiles", self.root]
        for place in places:
            if files := [path for path in (place / folder).glob("*.pkl") if not path.name.startswith(".")]:
                return sorted(files, key=natural_key)
        raise MissingDataError(
            f"{self.root} has no sequenceFiles/{folder}/*.pkl. "
            "Download 3DPW's sequenceFiles.zip, unpack it, and set data.root to the folder that holds it."
        )

    def _true_model(self, track: PersonTrack) -> BodyModel:
        kind = PROTOCOLS[self.config.protocol].true_model
        return self._model(track.gender if kind == "gendered" else str(kind))

    def _model(self, gender: str) -> BodyModel:
        if gender not in self._models:
            self._models[gender] = load_body(self._find(smpl_file_pattern(gender), f"SMPL_{gender.upper()}.pkl"))
        return self._models[gender]

    @cached_property
    def _regressor(self) -> Float[np.ndarray, "17 vertices"]:
        path = self._find(re.escape(_REGRESSOR), _REGRESSOR)
        regressor = load_npy(path)
        if regressor.ndim != 2 or len(regressor) != 17:
            raise InputError(f"{path} has the shape {regressor.shape}, not (17, vertices). Download it again.")
        return np.asarray(regressor, dtype=np.float32)

    def _find(self, pattern: str, usual_name: str) -> Path:
        folder = Path(self.config.smpl).expanduser() if self.config.smpl else self.root / "smpl"
        for path in sorted(folder.rglob("*")):
            if re.fullmatch(pattern, path.name, re.IGNORECASE):
                return path
        raise InputError(
            f"The {self.config.protocol} protocol needs {usual_name}, which is not in {folder}. "
            "Put it there, set data.smpl, or use data.protocol=challenge, which needs no SMPL files."
        )


def smpl_file_pattern(gender: str) -> str:
    """Matches, ignoring case, the names that an SMPL model is downloaded under or usually given."""
    return rf"(smpl_{gender}|basicmodel_({gender}|{gender[0]})_lbs.*)\.(pkl|npz)"


def read_sequence(path: Path) -> list[PersonTrack]:
    """Every person in one of the files under `sequenceFiles`."""
    content = load_pickle(path)
    try:
        return [_track(content, person, f"{path.stem}/{person}") for person in range(len(content["poses"]))]
    except KeyError as error:
        cause = f"it has no {error}"
    except (IndexError, TypeError, ValueError) as error:
        cause = str(error)
    raise InputError(f"{path} is not a whole 3DPW sequence ({cause}). Download it again.")


def _track(content: dict[str, Any], person: int, name: str) -> PersonTrack:
    frames = len(content["poses"][person])

    def floats(key: str, *shape: int) -> np.ndarray:
        values = np.array(content[key] if key == "cam_poses" else content[key][person], dtype=np.float32)
        if values.shape != (frames, *shape):
            raise ValueError(f"{key} has the shape {values.shape}, not {(frames, *shape)}")
        return values

    gender = content["genders"][person]
    gender = gender.decode() if isinstance(gender, bytes) else str(gender)
    if gender not in ("m", "f"):
        raise ValueError(f"a gender is {gender!r}")
    return PersonTrack(
        name=name,
        gender="male" if gender == "m" else "female",
        betas=np.array(content["betas"][person], dtype=np.float32)[:10],
        poses=floats("poses", 72).reshape(frames, 24, 3),
        joints=floats("jointPositions", 72).reshape(frames, 24, 3),
        detections=np.nan_to_num(floats("poses2d", 3, 18).transpose(0, 2, 1)),
        camera_from_world=floats("cam_poses", 4, 4)[:, :3, :3],
        valid=floats("campose_valid") > 0,
    )
