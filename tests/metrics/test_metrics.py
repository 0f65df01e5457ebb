import math

import numpy as np
import pytest
import torch
from scipy.spatial import procrustes
from scipy.stats import bootstrap

from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, MPJRE, PAMPJPE, GroundPenetration, SensorError
from lightning_fit.metrics.temporal import MPJVE, Jitter


def value(metric, *inputs, **options):
    metric.update(*inputs, sequence=torch.arange(len(inputs[0])), **options)
    return float(metric.compute())


@pytest.mark.parametrize(("per_sequence", "expected"), [(False, 4.0), (True, 6.0)])
def test_frames_or_sequences_weigh_the_same(per_sequence, expected):
    metric = SequenceMean(per_sequence)
    scored = torch.tensor([[True, True], [True, False]])
    metric.update(torch.tensor([[1.0, 2.0], [10.0, math.nan]]), sequence=torch.tensor([7, 3]), scored=scored)
    metric.update(torch.tensor([3.0]), sequence=torch.tensor([7]))
    summary = metric.summary()
    assert (float(metric.compute()), summary.mean, summary.samples) == (expected, expected, 4)


def test_the_interval_resamples_sequences_as_scipy_does():
    rng = np.random.default_rng(0)
    counts = rng.integers(5, 200, size=40)
    sequence = np.repeat(np.arange(40), counts)
    values = rng.gamma(4, 10, size=40)[sequence] + rng.normal(size=len(sequence))
    metric = SequenceMean()
    for part in np.array_split(rng.permutation(len(values)), 7):
        metric.update(torch.tensor(values[part]), sequence=torch.tensor(sequence[part]))

    def mean(sums, counts, axis):
        return sums.sum(axis) / counts.sum(axis)

    reference = bootstrap((np.bincount(sequence, values), counts), mean, paired=True, method="percentile", rng=rng)
    assert metric.summary().interval == pytest.approx(reference.confidence_interval, abs=0.5)


def test_no_samples_have_no_mean_and_one_sequence_no_interval():
    metric = SequenceMean()
    assert metric.summary().samples == 0 and math.isnan(metric.summary().mean)
    metric.update(torch.ones(5), sequence=torch.zeros(5, dtype=torch.long))
    assert metric.summary() == (1.0, None, 5)


def test_point_errors_are_in_millimetres_under_autocast_too():
    true = torch.randn(4, 22, 3, generator=torch.Generator().manual_seed(0))
    with torch.autocast("cpu", torch.bfloat16):
        assert value(MPJPE(), true + torch.tensor([0.003, 0.004, 0]), true) == pytest.approx(5, rel=1e-4)
        assert value(PAMPJPE(), 2 * true.roll(1, dims=-1) + 1, true) < 0.01


def test_aligned_error_matches_scipy_and_shows_a_nan():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(14, 3))
    predicted = 0.5 * true[:, [1, 2, 0]] + 0.05 * rng.normal(size=(14, 3))
    unit_true, unit_fit, _ = procrustes(true, predicted)
    expected = 1000 * np.linalg.norm(true - true.mean(0)) * np.linalg.norm(unit_true - unit_fit, axis=1).mean()
    predicted, true = (torch.tensor(points[None], dtype=torch.float32) for points in (predicted, true))
    assert value(PAMPJPE(), predicted, true) == pytest.approx(expected, rel=1e-4)
    assert math.isnan(value(PAMPJPE(), predicted * math.nan, true))


def test_sensor_error_ignores_sensors_out_of_view():
    observed = torch.tensor([[[0.002, 0, 0], [0, 0.004, 0], [math.nan] * 3]])
    assert value(SensorError(), torch.zeros(1, 3, 3), observed, observed.isfinite().all(-1)) == pytest.approx(3)


def test_ground_penetration_averages_only_the_vertices_below():
    vertices = torch.zeros(2, 4, 3)
    vertices[..., 1] = torch.tensor([[-0.01, -0.03, 0.5, 1.0], [0.0, 0.1, 0.5, 1.0]])
    assert value(GroundPenetration(), vertices) == pytest.approx((20 + 0) / 2)


def test_rotation_error_wraps_each_component():
    predicted, true = torch.tensor([[[179.0, 10, 0]]]).deg2rad(), torch.tensor([[[-179.0, 6, 0]]]).deg2rad()
    assert value(MPJRE(), predicted, true) == pytest.approx((2 + 4 + 0) / 3, rel=1e-4)


def test_derivatives_match_polynomials_and_ignore_padding():
    fps = torch.tensor([10.0, 20.0])
    frames = torch.arange(8).minimum(torch.tensor([[7], [5]]))  # the second clip is padded
    scored = frames == torch.arange(8)
    time = (frames / fps[:, None])[..., None, None] * torch.tensor([1.0, 0, 0])
    assert value(Jitter(), 2 * time**3, fps, scored=scored) == pytest.approx(12, rel=1e-3)
    assert value(MPJVE(), 0.5 * time + time**2, time**2, fps, scored=scored) == pytest.approx(500, rel=1e-4)
    assert math.isnan(value(Jitter(), time[:, :2], fps, scored=scored[:, :2]))
