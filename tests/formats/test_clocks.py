import warnings

import numpy as np
import pytest

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.resampling import frame_rate, read_clock
from lightning_fit.formats.tables import read_table

TIMES = np.arange(108) / 72


@pytest.fixture
def clock(tmp_path):
    def read(cells, heading="time", fps=None):
        (tmp_path / "a.csv").write_text("\n".join([f"{heading},x,y,z", *(f"{cell},0,1,2" for cell in cells)]))
        return read_clock(read_table(tmp_path / "a.csv", "xyz".__contains__, "x, y and z"), fps)

    return read


def changed(rows, by):
    times = TIMES.copy()
    times[rows] += by
    return times


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("time", TIMES + 1.7e9),
        ("time", TIMES.round(3)),
        ("time", [f"2026-03-01T10:00:{t:09.6f}" for t in TIMES]),
        ("DateTime", [f"2026-03-01 10:00:{t:010.7f}Z" for t in TIMES]),
        ("time", [f"0 days 00:01:{t:09.6f}" for t in TIMES]),
        ("delta_time_ms", 1000 * TIMES),
        ("deltaTime", np.full(108, 1 / 72)),
        ("dt_ms", [0, *np.full(107, 1000 / 72)]),
    ],
)
def test_sound_clocks_are_read_in_silence(clock, heading, cells):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(clock(cells, heading).times, TIMES, atol=2e-6)


@pytest.mark.parametrize(
    ("cells", "message", "cuts"),
    [
        (TIMES.round(2), "rounded to 0.01 s.*72 frames", []),
        (1e7 * TIMES, "100 ns", []),
        (changed(40, 3600), "out of line in line 42", []),
        (changed(40, -TIMES[40]), "out of line in line 42", []),
        (changed(107, np.nan), "missing.*line 109", []),
        (changed(slice(54, None), 20), "pauses for 20.0 s, before line 56", [54]),
        (changed(0, -1.7e9), "pauses", [1]),
        (changed(slice(54, None), -TIMES[54]), "restarts, before line 56", [54]),
    ],
)
def test_faults_are_mended_with_a_warning(clock, cells, message, cuts):
    with pytest.warns(InputWarning, match=message):
        found = clock(cells)
    np.testing.assert_allclose(found.times, TIMES, atol=1e-5)
    assert found.cuts.tolist() == cuts


@pytest.mark.parametrize(("rate", "dropped"), [(120, []), (90, []), (60, [20, 21, 22]), (30, [7])])
def test_rounding_is_undone_at_any_rate(clock, rate, dropped):
    times = np.delete(np.arange(200) / rate, dropped)
    with warnings.catch_warnings(action="ignore"):
        found = clock(times.round(2)).times
    np.testing.assert_allclose(found, times, atol=1e-9)
    assert frame_rate(found) == rate


def test_short_gaps_uneven_steps_and_shared_times_are_kept(clock):
    uneven = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, 100)).round(3)
    for times in (
        np.delete(np.arange(200) / 50, range(50, 100)),
        uneven,
        np.delete(np.arange(99) / 100, 50),
        np.repeat(TIMES, 22),
    ):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_allclose(clock(times).times, times - times[0], atol=1e-9)


@pytest.mark.parametrize(
    ("heading", "cells", "fps", "message"),
    [
        ("time_ms", TIMES, None, "72,000 frames a second"),
        ("time_s", 1000 * TIMES, None, "true unit"),
        ("time", [*TIMES[:11], 3600], None, "only 12 of them"),
        ("frame", [0, 1, 2, 10**9], 30, "only 4 of them"),
        ("time", TIMES[::-1], None, "goes backwards"),
        ("time", TIMES[[*range(50), 51, 50, *range(52, 108)]], None, "line 53: 'time' goes backwards"),
        ("time", ["1 March"] * 3, None, "not a time.*--fps"),
        ("time", np.arange(50_000) / 2, None, "limit of 6 hours"),
    ],
)
def test_what_cannot_be_mended_is_refused(clock, heading, cells, fps, message):
    with pytest.raises(InputError, match=message):
        clock(cells, heading, fps)
