"""A folder of generated samples, and how to read it. Stills, clips and rigs are laid out alike.

synth.json                  the format's version, the settings, and the names of landmarks and parts
annotations.json            COCO keypoints, boxes and masks of every picture
contact_sheet.jpg
0000007/                    a sample: whole, or not there at all
    images/cam0/0000.png    masks/cam0/0000.png    labels/cam0/0000.npz    meshes/0000.ply
    cameras.toml            motion.npz             annotations.json
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.common.text import read_json
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.pictures import LabelledImage, read_picture
from lightning_fit.geometry.cameras import Camera
from lightning_fit.synth.animated_person import frames_of
from lightning_fit.synth.scene import Passes

FORMAT_VERSION = 1
MANIFEST = "synth.json"
LIMITS = {"count": (1, 10_000_000), "frames": (1, 10_000), "views": (1, 64), "size": (16, 4096)}
LANDMARK_FIELDS = ("landmarks_2d", "landmarks_3d", "visible")
IMAGE_FIELDS = ("alpha", "parts", "depth", "normals", "albedo", "uv", "flow")

_SUFFIXES = {"images": "png", "masks": "png", "labels": "npz"}


class Place(NamedTuple):
    """Which picture of a folder."""

    sample: int
    frame: int
    view: int

    def file(self, kind: str) -> str:
        """Within the sample's folder."""
        return f"{kind}/{camera_name(self.view)}/{self.frame:04d}.{_SUFFIXES[kind]}"


def sample_name(sample: int) -> str:
    return f"{sample:07d}"


def camera_name(view: int) -> str:
    return f"cam{view}"


def samples_in(folder: Path) -> list[int]:
    return sorted(int(path.name) for path in folder.iterdir() if re.fullmatch(r"[0-9]{7}", path.name))


class SynthFolder:
    """The pictures that `synthesize` has written so far, by sample, then frame, then view."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser()
        path = self.folder / MANIFEST
        if not path.is_file():
            raise InputError(f"{self.folder} has no {MANIFEST}. Name a folder that `lightning-fit synth` wrote.")
        manifest = read_json(path)
        check_version(manifest.get("format_version") if isinstance(manifest, dict) else None, FORMAT_VERSION, path)
        try:
            self.settings = dict(manifest["settings"])
            self.names: tuple[str, ...] = tuple(manifest["landmarks"])
            self.frames, self.views = int(self.settings["frames"]), int(self.settings["views"])
            if not (1 <= self.frames <= LIMITS["frames"][1] and 1 <= self.views <= LIMITS["views"][1]):
                raise ValueError(f"{self.frames} frames from {self.views} views")
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Copy it again, or write a new folder.") from None
        self.samples = samples_in(self.folder)

    def __len__(self) -> int:
        return len(self.samples) * self.frames * self.views

    def __getitem__(self, index: int) -> LabelledImage:
        made = self.passes(index, LANDMARK_FIELDS)
        assert made.rgb is not None and made.landmarks_2d is not None and made.landmarks_3d is not None
        return LabelledImage(made.rgb, made.mask, made.landmarks_2d, made.landmarks_3d, made.visible)

    @property
    def people(self) -> np.ndarray:
        """Who is in each picture."""
        return np.repeat(self.samples, self.frames * self.views)

    def place(self, index: int) -> Place:
        sample, within = divmod(range(len(self))[index], self.frames * self.views)
        return Place(self.samples[sample], *divmod(within, self.views))

    def passes(self, index: int, fields: tuple[str, ...] = LANDMARK_FIELDS + IMAGE_FIELDS) -> Passes:
        place, sample = self.place(index), self._sample(index)
        labels = load_npz(sample / place.file("labels"), {*fields, *LANDMARK_FIELDS})
        if any(np.shape(labels.get(field, ()))[:1] != (len(self.names),) for field in LANDMARK_FIELDS):
            raise InputError(f"{sample / place.file('labels')} lacks landmarks. Delete {sample}, and run synth again.")
        labels = {key: array.astype(np.float32) if array.dtype.kind == "f" else array for key, array in labels.items()}
        rgb, mask = read_picture(sample / place.file("images")), read_picture(sample / place.file("masks"), "L")
        return Passes(rgb=rgb, mask=mask > 0, **labels)

    def camera(self, index: int) -> Camera:
        return read_cameras(self._sample(index) / "cameras.toml").cameras[self.place(index).view]

    def motion(self, index: int) -> Motion:
        """The body's parameters in one picture. The sample's motion.npz has all its frames."""
        frame = self.place(index).frame
        return frames_of(read_motion(self._sample(index) / "motion.npz"), slice(frame, frame + 1))

    def _sample(self, index: int) -> Path:
        return self.folder / sample_name(self.place(index).sample)
