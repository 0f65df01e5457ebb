"""Microsoft's SynthBody, as its download script leaves it: one flat folder, numbered by identity and frame.

    img_0000123_004.jpg   metadata_0000123_004.json   segm_parts_0000123_004.png   segm_hair_0000123_004.png ...

Landmarks are SMPL+H's 52 joints. Points, poses and cameras stay in the files' own world.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.text import MAX_MAGNITUDE, read_json
from lightning_fit.formats.pictures import LabelledImage, read_picture
from lightning_fit.geometry.cameras import Camera

PART_NAMES = (
    "face",
    *(f"{side}_{half}_torso" for side in ("left", "right") for half in ("upper", "lower")),
    *(f"{side}_{part}" for side in ("left", "right") for part in ("upper_leg", "lower_leg", "foot")),
    *(f"{side}_{part}" for side in ("left", "right") for part in ("upper_arm", "lower_arm", "hand")),
)
"""A pixel's label is 1 + its part's index here, and 0 is the background."""

_IMAGE = re.compile(r"img_(\d{7}_\d{3})\.jpg")
_WORN = ("hair", "beard", "headwear", "facewear", "glasses")
"""Layers with grey masks of their own, which reach beyond the body's parts."""


class SynthBody:
    """The pictures of a download, in order of identity and frame. Each is read when it is asked for."""

    names = JOINT_NAMES["smplh"]

    def __init__(self, folder: str | Path) -> None:
        self.folder = _inner(Path(folder).expanduser())
        files = {path.name for path in self.folder.glob("*")}
        pictured = sorted(match[1] for name in files if (match := _IMAGE.fullmatch(name)))
        self._keys = [key for key in pictured if f"metadata_{key}.json" in files]
        if not self._keys:
            raise InputError(
                f"{folder} holds no pairs such as img_0000000_000.jpg and metadata_0000000_000.json. "
                "Name the synth_body folder that SynthMoCap's download_data.py made."
            )
        if lacking := len(pictured) - len(self._keys):
            message = f"{lacking:,} pictures in {self.folder} have no metadata, and are left out."
            warnings.warn(message, InputWarning, stacklevel=2)
        self.people = np.array([int(key[:7]) for key in self._keys])
        """Who is in each picture."""

    @staticmethod
    def holds(folder: Path) -> bool:
        return any(_IMAGE.fullmatch(path.name) for path in _inner(folder).glob("img_*.jpg"))

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: int) -> LabelledImage:
        key, metadata = self._keys[index], self._metadata(index)
        image, parts = read_picture(self.folder / f"img_{key}.jpg"), self.parts(index)
        width, height = metadata.array("camera.resolution", 2)
        if image.shape[:2] != (height, width):
            raise InputError(
                f"{metadata.path} describes a picture of {width:g} x {height:g}, but img_{key}.jpg is "
                f"{image.shape[1]} x {image.shape[0]}. Use the pictures at their original size."
            )
        layers = [] if parts is None else [parts > 0]
        worn = (self.folder / f"segm_{layer}_{key}.png" for layer in _WORN)
        layers += [read_picture(path, "L") > 127 for path in worn if layers and path.exists()]
        if any(layer.shape != image.shape[:2] for layer in layers):
            raise InputError(f"The masks of {self.folder / f'img_{key}.jpg'} are not of its size. Download it again.")
        landmarks = metadata.array("landmarks.2D", len(self.names), 2)
        points = metadata.array("landmarks.3D_world", len(self.names), 3)
        return LabelledImage(image, np.any(layers, axis=0) if layers else None, landmarks, points, None)

    def parts(self, index: int) -> UInt8[np.ndarray, "height width"] | None:
        path = self.folder / f"segm_parts_{self._keys[index]}.png"
        return read_picture(path, "L") if path.exists() else None

    def camera(self, index: int) -> Camera:
        metadata = self._metadata(index)
        matrix, rigid = metadata.array("camera.camera_to_image", 3, 3), metadata.array("camera.world_to_camera", 4, 4)
        size = metadata.array("camera.resolution", 2)
        return Camera.create(size, matrix[[0, 1], [0, 1]], matrix[:2, 2], rigid[:3, :3], rigid[:3, 3])

    def motion(self, index: int, body: str = "smplh") -> Motion:
        """One frame of the neutral SMPL+H model, whose file `body` may name."""
        metadata = self._metadata(index)
        try:
            poses = metadata.array("pose", len(self.names), 3)
        except InputError as error:
            raise InputError(f"{error} Some poses come from AMASS and MANO, and that script adds them last.") from None
        translation, betas = metadata.array("translation", 3), metadata.array("body_identity", -1)
        return Motion(poses=poses[None], translation=translation[None], betas=betas, fps=30.0, body=body)

    def _metadata(self, index: int) -> "_Metadata":
        return _Metadata(self.folder / f"metadata_{self._keys[index]}.json")


class _Metadata:
    def __init__(self, path: Path) -> None:
        self.path, self._document = path, read_json(path)

    def array(self, key: str, *shape: int) -> Float[np.ndarray, "*shape"]:
        try:
            value: Any = self._document
            for step in key.split("."):
                value = {name.strip().lower(): entry for name, entry in value.items()}[step.lower()]
            numbers = np.array(value, np.float64).reshape(shape)
            if (np.abs(numbers) < MAX_MAGNITUDE).all():
                return numbers.astype(np.float32)
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
            pass
        wanted = "a list of" if shape == (-1,) else " x ".join(map(str, shape))
        raise InputError(
            f"{self.path}: {key} is not {wanted} finite numbers, as in SynthBody (SynthFace and SynthHand differ). "
            "Let SynthMoCap's download_data.py run to its end."
        )


def _inner(folder: Path) -> Path:
    return folder / "synth_body" if (folder / "synth_body").is_dir() else folder
