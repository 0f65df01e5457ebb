"""SURREAL as downloaded: rendered clips of SMPL bodies, with their parameters, masks and flow.

Its camera matrix has a determinant of -1, so its pictures show each body mirrored. They are flipped on reading, which
makes the camera a true rotation and leaves the parameters, and the names of left and right, as the files have them.
"""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.spatial.transform import Rotation
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.threedpw.data import smpl_file_pattern
from lightning_fit.datasets.video.base import JOINTS, BodyInCamera, ClipConfig, ClipData, Truth, exact, level
from lightning_fit.datasets.video.crops import by_name
from lightning_fit.datasets.video.masks_and_flow import Picture, Shot
from lightning_fit.formats.video import open_video
from lightning_fit.geometry.cameras import project
from lightning_fit.geometry.rotations import from_rotvec

SIZE, FOCAL = (320, 240), 600.0

_CAMERA_FROM_WORLD = np.array([[0, 0, 1], [0, 1, 0], [-1, 0, 0]], np.float32)
"""The data set's matrix with its first row negated, for the flipped pictures."""
_USUAL_FRAMES, _STILLS_PER_CLIP = 100, 4


@dataclass
class SurrealConfig(ClipConfig):
    frames: int = _USUAL_FRAMES
    smpl: str | None = None
    """A folder that holds, at any depth, the male and the female SMPL model. Unset, it is `root`/smpl."""


class Info(NamedTuple):
    """One clip's `_info.mat`, in the camera's axes."""

    gender: str
    betas: Float[Tensor, "frames 10"]
    rotations: Float[Tensor, "frames 24 3 3"]
    joints: Float[Tensor, "frames 24 3"]


class SurrealData(ClipData):
    """The folder that holds `cmu`. Training and the surface error need a body with SMPL's mesh; joints do not."""

    Config = SurrealConfig
    config: SurrealConfig
    generated = True

    def __init__(self, config: SurrealConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        self.root = Path(config.root).expanduser() if config.root else cache_dir() / "downloads" / "surreal"
        self.has_mesh = body.data.family in ("smpl", "smplh")
        self._found: dict[str, list[Path]] = {}

    def protocol(self) -> dict[str, str]:
        return super().protocol() | ({"flow's x": "as stored"} if self.config.flow == "exact" else {})

    def train_samples(self) -> int:
        return _USUAL_FRAMES * len(self._videos("train"))

    def draw_stills(self, rng: np.random.Generator) -> tuple[Sequence[Picture], BodyInCamera, tuple[int, int]]:
        if not self.has_mesh:
            raise InputError(f"SURREAL's shapes are SMPL's, and the body is {self.body.name}. Set body=SMPL_FILE.")
        videos, pictures, captures = self._videos("train"), [], []
        for done in range(0, self.config.batch_size, _STILLS_PER_CLIP):
            video = videos[rng.integers(len(videos))]
            info = read_info(video)
            frames = np.sort(rng.integers(len(info.joints), size=min(_STILLS_PER_CLIP, self.config.batch_size - done)))
            pictures += _pictures(video, frames.tolist())
            captures.append(self._capture(info).rows(torch.from_numpy(frames)))
        return pictures, BodyInCamera.join(captures), SIZE

    def clip_lengths(self, split: str) -> dict[str, int]:
        lengths = {f"{v.parts[-3]}/{v.stem}": len(read_info(v).joints) for v in self._videos(split)}
        return {name: min(length, self.config.frames) for name, length in lengths.items()}

    def read_clip(self, split: str, number: int) -> tuple[Sequence[Shot], Truth]:
        video = self._videos(split)[number]
        gender, *arrays = read_info(video)
        info = Info(str(gender), *(torch.as_tensor(array)[: self.config.frames] for array in arrays))
        frames, truth = range(len(info.joints)), Truth((info.joints - info.joints[:, :1])[:, :JOINTS])
        if self.has_mesh:
            capture, posed = self._capture(info), self._models[info.gender].pose(info.rotations, betas=info.betas)
            truth = truth._replace(vertices=posed.vertices() - posed.joints[:, :1], capture=capture)
            keypoints = self.keypoints_of(capture, SIZE)
        else:
            pixels = project(info.joints[:, :JOINTS], torch.tensor([FOCAL]), (torch.tensor(SIZE) - 1) / 2)
            keypoints = by_name(exact(pixels.numpy()), BODY_JOINTS)

        masks = [(labels > 0) * np.uint8(255) for labels in read_per_frame(video, "segm", frames)]
        flows: Sequence[Any] = [None] * len(frames)
        if self.config.flow == "exact":
            # The stored x has the wrong sign for the stored picture, and so the right one for its mirror image.
            flows = [flow.astype(np.float32) for flow in read_per_frame(video, "gtflow", frames)]
        return list(map(Shot, _pictures(video, frames), keypoints, masks, flows)), truth

    def _capture(self, info: Info) -> BodyInCamera:
        """With the shape of the run's body that is nearest to the gendered one."""
        model, mesh = self._models[info.gender].mesh, self.body.mesh
        offsets = model.template + model.basis[..., : info.betas.shape[1]] @ info.betas[0] - mesh.template
        betas = (self._shape_from_offsets @ offsets.flatten()).expand(len(info.betas), -1)
        pelvis = info.joints[:, 0]
        return BodyInCamera(
            info.rotations[:, :JOINTS], betas, pelvis, torch.full_like(pelvis[:, 0], FOCAL), level(pelvis)
        )

    @cached_property
    def _shape_from_offsets(self) -> Float[Tensor, "betas coordinates"]:
        basis = self.body.mesh.basis[..., : min(self.body.num_betas, 10)]
        return torch.linalg.pinv((basis - basis.mean(dim=0)).flatten(0, 1))

    @cached_property
    def _models(self) -> dict[str, BodyModel]:
        folder = Path(self.config.smpl).expanduser() if self.config.smpl else self.root / "smpl"
        files, models = sorted(folder.rglob("*")), {}
        for gender in ("female", "male"):
            path = next((f for f in files if re.fullmatch(smpl_file_pattern(gender), f.name, re.IGNORECASE)), None)
            if path is None:
                raise InputError(
                    f"SURREAL needs SMPL_{gender.upper()}.pkl, which is not in {folder}. Add it, or set data.smpl."
                )
            models[gender] = load_body(path)
        return models

    def _videos(self, split: str) -> list[Path]:
        if split not in self._found:
            places = (self.root / "cmu", self.root / "data" / "cmu", self.root)
            found = (sorted(place.glob(f"{split}/run*/*/[!.]*.mp4"), key=natural_key) for place in places)
            if not (videos := next(filter(None, found), [])):
                raise MissingDataError(
                    f"{self.root} has no cmu/{split}/run0/NAME/NAME_c0001.mp4 or the like. "
                    "Download SURREAL, and set data.root to the folder that holds cmu."
                )
            self._found[split] = videos
        return self._found[split]


def read_info(video: Path) -> Info:
    """The parameters that lie beside a clip's video."""
    path = video.with_name(f"{video.stem}_info.mat")
    stored = _load(path, ["pose", "shape", "joints3D", "gender", "zrot", "camLoc"])
    try:
        poses = stored["pose"].reshape(24, 3, -1).transpose(2, 0, 1)
        joints, betas = stored["joints3D"].reshape(3, 24, len(poses)).T, stored["shape"].reshape(10, len(poses)).T
        world_from_body = Rotation.from_euler("XZ", [np.pi / 2, stored["zrot"].flat[0]]).as_matrix()
        joints = (joints - stored["camLoc"].reshape(3)) @ _CAMERA_FROM_WORLD.T
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} does not have SURREAL's arrays ({error}). Download it again.") from None
    rotations = from_rotvec(torch.tensor(poses.astype(np.float32)))
    rotations[:, 0] = torch.tensor(_CAMERA_FROM_WORLD @ world_from_body).float() @ rotations[:, 0]
    gender = "male" if stored["gender"].flat[0] else "female"
    return Info(gender, torch.tensor(betas).float(), rotations, torch.tensor(joints).float())


def _pictures(path: Path, frames: Sequence[int]) -> list[Picture]:
    video = open_video(path)
    if video.size != SIZE or len(video) <= frames[-1]:
        found = "{} frames of {} x {}".format(len(video), *video.size)
        raise InputError(f"{path} has {found}, which does not match its _info.mat. Download it again.")
    return [np.ascontiguousarray(frame.image[:, ::-1]) for frame in video.frames(frames)]


def read_per_frame(video: Path, kind: str, frames: Sequence[int]) -> list[np.ndarray]:
    keys = [f"{kind}_{frame + 1}" for frame in frames]
    stored = _load(video.with_name(f"{video.stem}_{kind}.mat"), keys)
    return [np.ascontiguousarray(stored[key][:, ::-1]) for key in keys]


def _load(path: Path, keys: list[str]) -> dict[str, np.ndarray]:
    try:
        stored = loadmat(str(path), variable_names=keys)
    except (OSError, ValueError, TypeError, IndexError, MatReadError, zlib.error) as error:
        raise InputError(f"{path} is missing or cannot be read ({error}). Download it again.") from None
    if missing := [key for key in keys if key not in stored]:
        raise InputError(f"{path} has no {missing[0]}. Download it again.")
    return stored
