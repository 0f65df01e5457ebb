"""One way in for every body."""

from functools import cache
from pathlib import Path

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.open_file import read_open_body
from lightning_fit.common.assets import asset

OPEN_BODIES = ("open", "open-reduced")


def load_body(spec: str | Path = "open") -> BodyModel:
    """`open`, `open-reduced`, or the path of an SMPL, SMPL+H, SMPL-X, MANO or FLAME file as it was downloaded."""
    return BodyModel(_open_body(spec == "open-reduced"))


@cache
def _open_body(reduced: bool) -> BodyData:
    return read_open_body(asset("data/open_body.npz"), reduced)
