"""`data=landmark-folder`: the landmark networks' crops from a folder that `synth` wrote, or from SynthBody."""

from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_fit.bodies.landmark_sets import ALL
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.landmarks.base import CropConfig, CropData, Rows
from lightning_fit.datasets.landmarks.framing import Example, Points
from lightning_fit.datasets.landmarks.parts import FACE, HAND, Part
from lightning_fit.datasets.rendered.folders import open_labelled
from lightning_fit.formats.synthbody import SynthBody
from lightning_fit.synth.folder import SynthFolder

_LAST_DIGITS = {"train": range(2, 10), "val": [1], "test": [0], "all": range(10)}
_NOT_KEYPOINTS = ("left_hip", "right_hip", "neck")
"""SynthBody's joints of these names lie elsewhere than the keypoints do."""


class LandmarkFolderData(CropData):
    """People are split by the last digit of their number: 0 tests, 1 validates, and the others train."""

    Config = CropConfig

    def open(self, split: str) -> "FolderSplit":
        if self.config.root is None:
            raise MissingDataError("Set data.root to a folder that `lightning-fit synth` wrote, or to SynthBody's.")
        pictures = open_labelled(Path(self.config.root))
        rows = np.flatnonzero(np.isin(pictures.people % 10, _LAST_DIGITS[split]))
        if not len(rows):
            raise InputError(
                f"{self.config.root} has nobody in its {split} split, which goes by the last digit of a person's "
                "number. Give it three people or more, or score with data.split=all."
            )
        return FolderSplit(pictures, rows, self.body)


class FolderSplit:
    """Hands and faces are cut from the whole pictures. Every other row gives its right hand, mirrored.

    SynthBody labels only joints. Where `body` is the SMPL+H model that it was made with, posing that gives the rest.
    """

    def __init__(self, pictures: SynthFolder | SynthBody, rows: Rows, body: BodyModel) -> None:
        self.pictures, self.rows, self.body = pictures, rows, body
        self._people = pictures.people[rows]
        joints = isinstance(pictures, SynthBody)
        self._posed = joints and body.data.family == "smplh"
        self._joints_only = joints and not self._posed
        labelled = {name: place for place, name in enumerate(pictures.names) if name in ALL}
        self._labelled = {name: place for name, place in labelled.items() if not (joints and name in _NOT_KEYPOINTS)}

    def people(self, part: Part) -> Rows:
        return self._people[:0] if part is FACE and self._joints_only else self._people

    def examples(self, part: Part, rows: Rows) -> list[Example]:
        return [self._example(part, int(row)) for row in self.rows[rows]]

    def identify(self) -> object:
        return type(self.pictures).__name__, getattr(self.pictures, "settings", None), self._people.tolist()

    def _example(self, part: Part, row: int) -> Example:
        picture = self.pictures[row]
        image, points = picture.image, self._all_points(row, picture.landmarks)
        mask = None if picture.mask is None else picture.mask.astype(np.uint8) * np.uint8(255)
        if part is HAND and row % 2:
            image, mask = image[:, ::-1].copy(), None if mask is None else mask[:, ::-1].copy()
            points = (points[ALL.mirror] * (-1, 1) + (image.shape[1] - 1, 0)).astype(np.float32)
        outline = points = points[part.rows]
        if self._joints_only and part is not HAND:  # they stop at the shoulders and the ankles
            outline = picture.landmarks if mask is None or not mask.any() else np.argwhere(mask)[:, ::-1]
        return Example(image, mask, points, outline)

    def _all_points(self, row: int, labels: Points) -> Points:
        if self._posed:
            posed = self.body.play(self.pictures.motion(row)).points(self._landmarks)[0]
            return self.pictures.camera(row).project(posed).numpy()
        points = np.full((len(ALL), 2), np.nan, np.float32)
        points[ALL.index(self._labelled)] = labels[list(self._labelled.values())]
        return points

    @cached_property
    def _landmarks(self) -> PointSet:
        return ALL.points(self.body)
