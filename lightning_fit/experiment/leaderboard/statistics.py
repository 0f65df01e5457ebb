"""Pools the seeds of one method, and tests the difference between two methods.

Frames of one sequence are nearly copies of each other, so the unit of every test is the sequence.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lightning_fit.experiment.results import Result

LEVEL = 0.05


class Difference(NamedTuple):
    """A row's metric less the baseline's. Without errors for each sequence there is no interval and no test."""

    mean: float
    interval: tuple[float, float] | None = None
    p_uncorrected: float | None = None
    p_value: float | None = None
    """Corrected for the number of rows that were tested."""


class Errors(NamedTuple):
    """One metric of one method, by seed and sequence."""

    means: Float[np.ndarray, "seeds sequences"]
    weights: Float[np.ndarray, " sequences"]
    names: list[str]


def errors_of(runs: Sequence[Result], metric: str) -> Errors | None:
    """None unless every run has finite errors for the same two or more sequences."""
    names = sorted(runs[0].sequences.get(metric, ()))
    if len(names) < 2 or any(sorted(run.sequences.get(metric, ())) != names for run in runs):
        return None
    table = np.array([[run.sequences[metric][name] for name in names] for run in runs])
    if not (np.abs(table) < 1e100).all() or (table[..., 1] <= 0).any():
        return None
    return Errors(table[..., 0], table[..., 1].mean(axis=0), names)


def paired_test(row: Errors, baseline: Errors) -> Difference:
    """A two-sided t-test of the weighted mean difference, paired by sequence.

    With equal weights and one seed each, this is `scipy.stats.ttest_rel`. The variance between a method's seeds is
    added to that between sequences, as in Welch's test: a lucky seed is better on every sequence at once, which
    pairing alone would take for a better method.
    """
    shares = (row.weights + baseline.weights) / (row.weights + baseline.weights).sum()
    differences = row.means.mean(axis=0) - baseline.means.mean(axis=0)
    parts = [_variance_of_mean(differences, shares)]
    parts += [_variance_of_seeds(side.means @ shares) for side in (row, baseline) if len(side.means) > 1]
    mean, (error, freedom) = float(differences @ shares), _combined(parts)
    if error == 0:
        return Difference(mean, (mean, mean), float(mean == 0))
    from scipy import special

    return Difference(mean, _interval(mean, error, freedom), float(2 * special.stdtr(freedom, -abs(mean) / error)))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction: the chance of any false finding among all the tests stays within the level."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return corrected.clip(max=1).tolist()


def pool(runs: Sequence[Result]) -> tuple[Result, dict[str, float]]:
    """The mean of several seeds' results, and each metric's standard deviation between them.

    The mean's interval covers both the choice of sequences and the seed.
    """
    if len(runs) == 1:
        return runs[0], {}
    metrics, spreads, intervals = {}, {}, {}
    for name in dict.fromkeys(name for run in runs for name in run.metrics):
        values = np.array([run.metrics.get(name, math.nan) for run in runs])
        if not (np.abs(values) < 1e100).all():
            metrics[name] = math.nan  # leaving out a seed that diverged would flatter the method
            continue
        metrics[name], spreads[name] = float(values.mean()), float(values.std(ddof=1))
        if (errors := errors_of(runs, name)) is not None:
            shares = errors.weights / errors.weights.sum()
            error, freedom = _combined(
                [_variance_of_mean(errors.means.mean(axis=0), shares), _variance_of_seeds(values)]
            )
            intervals[name] = _interval(metrics[name], error, freedom)
    curves = {
        name: np.mean([run.curves[name] for run in runs], axis=0).tolist()
        for name, curve in runs[0].curves.items()
        if all(len(run.curves.get(name, ())) == len(curve) and name in run.curves for run in runs)
    }
    # Times from different hardware cannot be averaged.
    times = [run.seconds_per_sample for run in runs if run.hardware == runs[0].hardware and run.seconds_per_sample]
    pooled = dataclasses.replace(
        runs[0],
        metrics=metrics,
        intervals=intervals,
        curves=curves,
        seconds_per_sample=float(np.mean(times)) if times else None,
        created=max(run.created for run in runs),
        seed=None,
        sequences={},
    )
    return pooled, spreads


def _variance_of_mean(
    values: Float[np.ndarray, " sequences"], shares: Float[np.ndarray, " sequences"]
) -> tuple[float, float]:
    """The variance of a weighted mean, and its degrees of freedom.

    Residuals are scaled up by their leverage, and the degrees of freedom are Satterthwaite's (the correction of Bell
    and McCaffrey). Without both, a few long sequences would make the test reject too often.
    """
    squares = shares @ shares
    scales = shares**2 / np.maximum(1 - 2 * shares + squares, 1e-12)
    variance = scales @ (values - shares @ values) ** 2
    # The residuals' covariance is I + u 1' + 1 u'. These are the sums over its scaled entries, squared.
    u = squares / 2 - shares
    second_moment = scales**2 @ (1 + 4 * u) + 2 * scales.sum() * (scales @ u**2) + 2 * (scales @ u) ** 2
    freedom = squares**2 / second_moment if second_moment > 0 else 1
    return float(variance), float(np.clip(freedom, 1, len(values) - 1))


def _variance_of_seeds(means: Float[np.ndarray, " seeds"]) -> tuple[float, float]:
    return float(means.var(ddof=1)) / len(means), len(means) - 1


def _combined(parts: list[tuple[float, float]]) -> tuple[float, float]:
    """The standard error of a sum of independent terms, with Welch and Satterthwaite's degrees of freedom."""
    total = sum(variance for variance, _ in parts)
    if total == 0:
        return 0.0, 1.0
    return math.sqrt(total), 1 / sum((variance / total) ** 2 / freedom for variance, freedom in parts)


def _interval(mean: float, error: float, freedom: float) -> tuple[float, float]:
    from scipy import special

    half = float(special.stdtrit(freedom, 1 - LEVEL / 2)) * error
    return mean - half, mean + half
