"""The sensor's errors against their closed forms, on walls and a board."""

import numpy as np
import pytest

from lightning_fit.synth.depth_sensor import measure_depth

FOCAL = 525


def measured(depth):
    return measure_depth(depth, FOCAL, np.random.default_rng(0))


@pytest.mark.parametrize(("distance", "deviation", "step"), [(2, 0.0061, 0.0115), (4, 0.0258, 0.046)])
def test_noise_and_steps_grow_with_range(distance, deviation, step):
    depth = measured(np.full((200, 200), distance))
    assert np.nanmean(depth) == pytest.approx(distance, abs=0.1 * deviation)
    assert np.nanstd(depth) == pytest.approx(np.hypot(deviation, step / 12**0.5), rel=0.05)
    assert np.median(np.diff(np.unique(depth[np.isfinite(depth)]))) == pytest.approx(step, rel=0.05)
    assert np.isnan(depth).mean() == pytest.approx(0.03, abs=0.015)


def test_a_board_casts_a_shadow_on_one_side_and_has_flying_edges():
    scene = np.full((200, 200), 3.0)
    scene[:, 50:150] = 1.5
    depth = measured(scene)
    shadow = (np.isnan(depth[:, 130:170]).sum() - np.isnan(depth[:, 30:70]).sum()) / len(depth)
    assert shadow == pytest.approx(0.075 * FOCAL * (1 / 1.5 - 1 / 3) - 1, abs=1.5)  # any edge loses a pixel
    _, columns = np.nonzero((depth > 1.6) & (depth < 2.9))
    assert len(columns) > 100 and np.abs(np.abs(columns - 99.5) - 50).max() < 5
