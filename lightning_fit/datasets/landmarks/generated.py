"""`data=landmarks`: generated people for the landmark networks, rendered into the cache on first use."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.model import BodyModel
from lightning_fit.datasets.landmarks.base import CropConfig, CropData, Rows
from lightning_fit.datasets.landmarks.framing import Example
from lightning_fit.datasets.landmarks.parts import PARTS, Part
from lightning_fit.datasets.rendered.store import Crops, Stills, SynthConfig, open_stills
from lightning_fit.synth.scenery import Scenery

_POSED_AT_ONCE = 256


@dataclass
class LandmarkDataConfig(CropConfig, SynthConfig):
    pass


class LandmarkData(CropData):
    """No two splits share a person or a source of motion. Hands and faces are close-ups with their own cameras."""

    Config = LandmarkDataConfig
    config: LandmarkDataConfig
    fallback = ("data.motion=sampled",)

    def open(self, split: str) -> "StoredStills":
        return StoredStills(open_stills(self.config, self.body, split), self.body)

    def scenery(self) -> Scenery:
        return Scenery(self.config.assets)

    def protocol(self) -> dict[str, str]:
        return {**super().protocol(), "motion": self.config.motion, "renderer": self.config.renderer}


class StoredStills:
    """The store keeps body parameters, from which every picture's landmarks are worked out once."""

    def __init__(self, stills: Stills, body: BodyModel) -> None:
        self.tables = dict(zip(PARTS, stills, strict=True))
        self.points = {name: _project(table, PARTS[name], body) for name, table in self.tables.items()}

    def people(self, part: Part) -> Rows:
        return self.tables[part.name].person

    def examples(self, part: Part, rows: Rows) -> list[Example]:
        table, points = self.tables[part.name], self.points[part.name]
        return [Example(table.images[row], table.masks[row], points[row], points[row]) for row in rows]

    def identify(self) -> object:
        return self.tables["body"].fingerprint


def _project(table: Crops, part: Part, body: BodyModel) -> Float[np.ndarray, "rows points 2"]:
    landmarks, pixels = part.landmarks.points(body), np.empty((len(table), len(part.landmarks), 2), np.float32)
    for start in range(0, len(table), _POSED_AT_ONCE):
        rows = slice(start, start + _POSED_AT_ONCE)
        pixels[rows] = table.project(table.posed(body, rows).points(landmarks), rows).numpy()
    return pixels
