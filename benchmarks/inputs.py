"""The body and the poses that we and the rivals are given."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import Tensor

from benchmarks.timing import Bench
from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.smpl_files import write_smplh
from lightning_fit.experiment.config import load_config

BATCH = 128


class Poses(NamedTuple):
    poses: Float[Tensor, "batch joints 3"]
    translation: Float[Tensor, "batch 3"]
    betas: Float[Tensor, "batch betas"]


def draw_poses(bench: Bench, body: BodyData) -> Poses:
    """One training batch of `hmd`."""
    batch = load_config("hmd", [*bench.overrides, f"data.batch_size={BATCH}"]).build_data().draw(0)
    fields = batch.poses[:, 0, : len(body.parents)], batch.translation[:, 0], batch.betas
    return Poses(*(field.contiguous().to(bench.device) for field in fields))


@cache
def smplh_folder() -> TemporaryDirectory[str]:
    """The open body as an SMPL+H download, which lasts as long as the process."""
    folder = TemporaryDirectory()
    body = load_body("open").data
    (Path(folder.name) / "neutral").mkdir()
    write_smplh(body, Path(folder.name) / "neutral" / "model.npz")
    np.save(Path(folder.name) / "kid_template.npy", np.zeros_like(body.template))  # smplfitter's mark for none
    return folder


@cache
def smplh_body() -> BodyData:
    """That file as we read it, less the empty shape columns that pad it."""
    body = load_body(Path(smplh_folder().name) / "neutral" / "model.npz").data
    return replace(body, shape_basis=np.ascontiguousarray(body.shape_basis[..., : load_body("open").num_betas]))


def with_dense_correctives(body: BodyData) -> BodyData:
    """Every entry of every rotation moves every vertex, as in SMPL, so that there are no zeros to skip."""
    shape = (*body.template.shape, 9 * (len(body.parents) - 1))
    return replace(body, pose_basis=body.pose_basis + 1e-4 * np.random.default_rng(0).standard_normal(shape, "float32"))
