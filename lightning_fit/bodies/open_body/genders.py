"""Gaussians over the open body's betas and face identity, for men and for women.

python -m lightning_fit.bodies.open_body.genders data/identities.npz
"""

from pathlib import Path

import numpy as np
import torch
import typer

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.open_body.rig import OpenRig
from lightning_fit.bodies.open_body.source import AnnySource
from lightning_fit.common.files import atomic_path

FORMAT_VERSION = 1

_GENDERS = {"male": (0.0, 0.2), "female": (0.8, 1.0)}
_CHUNKS, _CHUNK = 8, 50


def main(out: Path) -> None:
    """Sample adults of each gender from Anny, express them in the open body's bases, and store their moments."""
    torch.manual_seed(0)
    source, body = AnnySource(), load_body()
    rig = OpenRig(source)
    project = body.mesh.basis[..., : body.num_betas + body.num_face_identity].flatten(0, 1).pinverse()
    arrays = {}
    for gender, span in _GENDERS.items():
        chunks = (source.sample_adults(_CHUNK, span) for _ in range(_CHUNKS))
        vertices = torch.cat([rig.pose(chunk, rig.t_pose(chunk))[0] for chunk in chunks])
        coefficients = project @ (vertices - body.mesh.template).flatten(1).T
        arrays[f"{gender}_mean"] = coefficients.mean(dim=1).numpy()
        arrays[f"{gender}_root"] = torch.linalg.cholesky(coefficients.double().cov()).T.half().numpy()
    with atomic_path(out) as staged, staged.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


if __name__ == "__main__":
    typer.run(main)
