"""`python -m lightning_fit.bodies.open_body data/open_body.npz` rebuilds the shipped body."""

from pathlib import Path

import numpy as np
import typer

from lightning_fit.bodies.open_body.build import build_open_body
from lightning_fit.common.files import atomic_path


def main(out: Path) -> None:
    """Bake the open body from Anny into the npz file OUT."""
    arrays = build_open_body()
    with atomic_path(out) as staged, staged.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


if __name__ == "__main__":
    typer.run(main)
