"""One way in for every body."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from lightning_fit.bodies.body_file import is_body_file, read_body_file
from lightning_fit.bodies.data import OPEN_BODIES, BodyData
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.open_file import read_open_body
from lightning_fit.bodies.smpl_files import read_model_file
from lightning_fit.bodies.smpl_labels import is_left_hand, label_model
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError

_SUFFIXES = (".npz", ".pkl")


def load_body(spec: str | Path = "open", *, fix_left_mano: bool = False) -> BodyModel:
    """A skinned model, in metres with Y up.

    Args:
        spec: `open`, `open-reduced`, a file that `lightning-fit body` made, or an SMPL, SMPL+H, SMPL-X, MANO or FLAME
            file as it was downloaded.
        fix_left_mano: Mend the wrong sign on the x of the left MANO file's shape basis. Some data sets were fitted with
            that mended, and others without.
    """
    if spec in OPEN_BODIES:
        return BodyModel(_open_body(reduced=spec == "open-reduced"))
    path = _model_file(Path(spec).expanduser())
    if is_body_file(path):
        return BodyModel(read_body_file(path))
    data = read_model_file(path)
    if fix_left_mano and data.family == "mano" and is_left_hand(data):
        data = replace(data, shape_basis=data.shape_basis * np.array([[-1], [1], [1]], np.float32))
    return BodyModel(label_model(data, _open_body(reduced=False)))


@cache
def _open_body(reduced: bool) -> BodyData:
    return read_open_body(asset("data/open_body.npz"), reduced)


def _model_file(path: Path) -> Path:
    if path.is_dir():
        files = (file for pattern in ("*", "*/*", "*/*/*") for file in sorted(path.glob(pattern)))
        found = [str(file) for file in files if file.suffix.lower() in _SUFFIXES][:6]
        choice = f"such as one of {', '.join(found)}" if found else "of which it holds none"
        raise InputError(f"{path} is a folder. Name the body model's own .pkl or .npz file, {choice}.")
    if not path.exists() or path.suffix.lower() not in _SUFFIXES:
        cause = "is not a .pkl or .npz file" if path.exists() else "does not exist"
        raise InputError(
            f"The body {path} {cause}. Use {' or '.join(OPEN_BODIES)}, or the path of an SMPL, SMPL+H, SMPL-X, MANO "
            "or FLAME model file from an unpacked download (docs/bodies.md says where to get them)."
        )
    return path
