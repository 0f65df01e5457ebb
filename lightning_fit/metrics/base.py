"""A mean that remembers which sequence each value came from.

Neighbouring frames are nearly copies of each other, so the uncertainty of a mean is set by the
number of sequences, not of frames. Keeping a sum and a count per sequence is enough to resample
them, to weigh them equally, and to merge ranks that saw different amounts of data.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_fit.geometry.precision import full_precision

RESAMPLES = 2000


class Summary(NamedTuple):
    """A metric over all ranks. The interval is ``None`` with fewer than two sequences."""

    mean: float
    interval: tuple[float, float] | None
    samples: int


class SequenceMean(Metric):
    """The mean of per-sample values, with a 95% bootstrap interval over sequences.

    Used as it is, it averages the values given to `update`. A subclass overrides `measure` to
    compute them.

    Args:
        per_sequence: Weigh every sequence the same, whatever its length.
        kwargs: Those of `torchmetrics.Metric`.

    >>> metric = SequenceMean()
    >>> metric.update(torch.tensor([1.0, 2.0, 6.0]), sequence=torch.tensor([0, 0, 1]))
    >>> float(metric.compute())
    3.0
    >>> float(SequenceMean()(torch.tensor([1.0, 2.0])))
    1.5
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    scale: ClassVar[float] = 1.0
    """From the library's units to the metric's, such as 1000 for millimetres."""
    warm_up: ClassVar[int] = 0
    """Frames at the start of a clip for which `measure` gives no value."""

    rows: list[Tensor]

    def __init__(self, per_sequence: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.per_sequence = per_sequence
        # Flat (sequence, sum, count) triples: a rank with no data then gathers like any other.
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    @property
    def needs_time(self) -> bool:
        """Whether it has no value on single frames. A result that lacks such a metric comes with a warning."""
        return self.warm_up > 0

    def measure(self, *inputs: Any, **options: Any) -> Float[Tensor, "*batch"]:
        """One value per sample."""
        (values,) = inputs
        return values

    def update(
        self,
        *inputs: Any,
        sequence: Int[Tensor, "*leading"] | None = None,
        scored: Bool[Tensor, "*batch"] | None = None,
        **options: Any,
    ) -> None:
        """Add a batch.

        Args:
            inputs: What `measure` takes, in metres and radians.
            sequence: The number of each sample's sequence. It covers the leading axes, so one number per clip
                serves all its frames. Unset, all samples count as one sequence, and there is no interval.
            scored: The samples that count. Unset, all do.
            options: Passed on to `measure`.
        """
        with full_precision(inputs[0] if sequence is None else sequence):
            values = self.measure(*inputs, **options).to(self.dtype) * self.scale
        if sequence is None:
            sequence = values.new_zeros((), dtype=torch.long)
        sequence = sequence.reshape(sequence.shape + (1,) * (values.ndim - sequence.ndim))
        sequence = sequence.expand_as(values)
        if scored is not None:
            scored = scored[..., self.warm_up :]
            values, sequence = values[scored], sequence[scored]
        names, slots, counts = sequence.flatten().unique(return_inverse=True, return_counts=True)
        sums = values.new_zeros(len(names)).index_add(0, slots, values.flatten())
        self.rows.append(torch.stack([names.to(sums), sums, counts.to(sums)], dim=1).flatten())

    def compute(self) -> Float[Tensor, ""]:
        _, sums, weights, _ = self._totals()
        mean = sums.sum() / weights.sum() if len(sums) else math.nan
        return torch.tensor(mean, dtype=self.dtype, device=self.device)

    def summary(self) -> Summary:
        """The mean with its interval. Like `compute`, every rank must call it."""
        with self.sync_context():
            _, sums, weights, samples = self._totals()
        if samples == 0:
            return Summary(math.nan, None, 0)
        return Summary(float(sums.sum() / weights.sum()), _bootstrap(sums, weights), samples)

    def by_sequence(self) -> dict[int, tuple[float, float]]:
        """Each sequence's mean and its weight in the metric, by number. Every rank must call it."""
        with self.sync_context():
            numbers, sums, weights, _ = self._totals()
        return dict(zip(numbers, zip((sums / weights).tolist(), weights.tolist(), strict=True), strict=True))

    def _totals(self) -> tuple[list[int], Float[np.ndarray, " seqs"], Float[np.ndarray, " seqs"], int]:
        """Each sequence's number, weighted sum and weight, in order of number, and the sample count."""
        flat = dim_zero_cat(self.rows).cpu().double().numpy() if len(self.rows) else np.zeros(0)
        names, sums, counts = flat.reshape(-1, 3).T
        numbers, slots = np.unique(names.astype(np.int64), return_inverse=True)
        sums, counts = np.bincount(slots, sums), np.bincount(slots, counts)
        if self.per_sequence:
            return numbers.tolist(), sums / counts, np.ones_like(counts), int(counts.sum())
        return numbers.tolist(), sums, counts, int(counts.sum())


def _bootstrap(sums: Float[np.ndarray, " seqs"], weights: Float[np.ndarray, " seqs"]) -> tuple[float, float] | None:
    """The percentile interval of the mean, with a fixed seed so that results repeat."""
    if len(sums) < 2 or not np.isfinite(sums).all():
        return None
    rng = np.random.default_rng(0)
    means = []
    for _ in range(RESAMPLES // 100):  # in blocks, to bound the memory
        chosen = rng.integers(len(sums), size=(100, len(sums)))
        means.append(sums[chosen].sum(axis=1) / weights[chosen].sum(axis=1))
    low, high = np.percentile(means, [2.5, 97.5])
    return float(low), float(high)
