"""Fits the model behind the sampled source: `python -m lightning_fit.datasets.sampled_build CMU_FOLDER`."""

from pathlib import Path

import numpy as np
import typer
from jaxtyping import Float

from lightning_fit.bodies.floor import support_points
from lightning_fit.bodies.load import load_body
from lightning_fit.common.assets import asset
from lightning_fit.datasets.motion.augment import Proportions
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.motion.features import encode
from lightning_fit.datasets.motion.mixture import WINDOW, MotionMixture
from lightning_fit.datasets.sampled import MODEL

_WINDOWS = 40_000


def training_windows(
    data: MotionData, rng: np.random.Generator, count: int
) -> Float[np.ndarray, "count frames features"]:
    """Windows of the training split alone, without repeats, and with the short subjects favoured.

    Left out are windows that never touch the floor (ladders) and those in which a limb flips.
    """
    store, proportions = data.store, Proportions(data.body)
    windows, subjects = [], []
    for sequence in store.members("train"):
        motion = store.motion(sequence)
        poses, translation, betas = motion.poses, motion.translation, motion.betas[None]
        if len(poses) < WINDOW:
            continue
        lowest = support_points(data.body, motion)[..., 1].min(axis=1)
        features = encode(poses, (translation + proportions.pelvis(betas)[0]) / proportions.height(betas)[0])
        steps = np.abs(np.diff(features, axis=0)).max(axis=1)
        for start in range(len(poses) - WINDOW + 1):
            if np.median(lowest[start : start + WINDOW]) < 0.06 and steps[start : start + WINDOW - 1].max() < 0.8:
                windows.append(features[start : start + WINDOW])
                subjects.append(store.subjects[sequence])
    _, subject, sizes = np.unique(subjects, return_inverse=True, return_counts=True)
    chances = sizes[subject] ** -data.config.balance
    chosen = rng.choice(len(windows), min(count, len(windows)), replace=False, p=chances / chances.sum())
    return np.array([windows[index] for index in chosen])


def build(root: Path, out: Path | None = None) -> None:
    """Fit the motion model to the CMU training subjects under ROOT."""
    rng, out = np.random.default_rng(0), out or asset(MODEL)
    windows = training_windows(CmuData(MotionConfig(name="cmu", root=str(root)), load_body()), rng, _WINDOWS)
    model = MotionMixture.fit(windows, rng)
    model.save(out)
    typer.echo(f"{out}: {len(model.weights)} components from {len(windows):,} windows, {out.stat().st_size:,} bytes")


if __name__ == "__main__":
    typer.run(build)
