"""Fits the model behind the sampled source: `python -m lightning_fit.datasets.sampled_build CMU_FOLDER`."""

from pathlib import Path

import numpy as np
import typer
from jaxtyping import Float

from lightning_fit.bodies.floor import support_points
from lightning_fit.bodies.load import load_body
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.augment import Proportions
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.motion.features import encode
from lightning_fit.datasets.motion.mixture import WINDOW, MotionMixture
from lightning_fit.datasets.sampled import MODEL

_WINDOWS, _FEWEST_WINDOWS = 40_000, 256


def training_windows(
    data: MotionData, rng: np.random.Generator, count: int
) -> Float[np.ndarray, "count frames features"]:
    """Windows of the training split alone, without repeats, and with the short subjects favoured.

    Left out are windows that never touch the floor (ladders) and those in which a limb flips.
    """
    store, proportions = data.store, Proportions(data.body)
    windows, subjects, weights, members = [], [], [], store.members("train")
    for sequence, weight in zip(members, data.sequence_weights(members), strict=True):
        motion = store.motion(sequence)
        poses, translation, betas = motion.poses, motion.translation, motion.betas[None]
        if len(poses) < WINDOW or not weight:
            continue
        lowest = support_points(data.body, motion)[..., 1].min(axis=1)
        features = encode(poses, (translation + proportions.pelvis(betas)[0]) / proportions.height(betas)[0])
        steps = np.abs(np.diff(features, axis=0)).max(axis=1)
        for start in range(len(poses) - WINDOW + 1):
            if np.median(lowest[start : start + WINDOW]) < 0.06 and steps[start : start + WINDOW - 1].max() < 0.8:
                windows.append(features[start : start + WINDOW])
                subjects.append(store.subjects[sequence])
                weights.append(weight)
    if not windows:
        return np.zeros((0, WINDOW, 0))
    _, subject, sizes = np.unique(subjects, return_inverse=True, return_counts=True)
    chances = np.array(weights) * sizes[subject] ** -data.config.balance
    chosen = rng.choice(len(windows), min(count, len(windows)), replace=False, p=chances / chances.sum())
    return np.array([windows[index] for index in chosen])


def write_motion_model(data: MotionData, out: Path) -> str:
    """Fit the motion model to a training split at 30 frames a second, and say what was written."""
    rng = np.random.default_rng(0)
    windows = training_windows(data, rng, _WINDOWS)
    if len(windows) < _FEWEST_WINDOWS or not len((model := MotionMixture.fit(windows, rng)).weights):
        raise InputError(
            f"The training split has {len(windows):,} usable frames on the floor, too few for a motion model. "
            "Add more recordings: it takes about five minutes of them."
        )
    model.save(out)
    return f"{out}: {len(model.weights)} components from {len(windows):,} windows, {out.stat().st_size:,} bytes"


def build(root: Path, out: Path | None = None) -> None:
    """Fit the motion model to the CMU training subjects under ROOT."""
    data = CmuData(MotionConfig(name="cmu", root=str(root)), load_body())
    typer.echo(write_motion_model(data, out or asset(MODEL)))


if __name__ == "__main__":
    typer.run(build)
