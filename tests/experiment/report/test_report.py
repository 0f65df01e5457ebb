import io

import pytest
from rich.console import Console

from lightning_fit.experiment.report.charts import BOTTOM, LEFT, RIGHT, TOP, Chart, Series
from lightning_fit.experiment.report.tables import Table, format_number


@pytest.mark.parametrize(
    ("value", "text"), [(68.04, "68.0"), (1.846, "1.85"), (1234.5, "1234"), (0.0123, "0.0123"), (2.2e-5, "2.20e-05")]
)
def test_numbers_keep_three_digits(value, text):
    assert format_number(value) == text


def test_a_wide_table_is_split_and_never_cut():
    stream = io.StringIO()
    Table(["name", "first", "second"], [["模型", 1, 22]]).print(Console(file=stream, width=14))
    assert stream.getvalue() == "name  first\n模型      1\n\nname  second\n模型      22\n\n"


def test_a_linear_axis_has_round_ticks_around_the_data():
    x, y = Chart("", "", [Series("", [0, 1, 2, 3], [91.0, 72.0, 69.0, 68.2])]).axes()
    assert [label for _, label in x.ticks] == ["0", "1", "2", "3"]
    assert [label for _, label in y.ticks] == ["65", "70", "75", "80", "85", "90", "95"]
    assert (x(0), x(3), y(65), y(80), y(95)) == (LEFT, RIGHT, BOTTOM, (BOTTOM + TOP) / 2, TOP)


def test_values_that_span_decades_get_a_logarithmic_axis():
    _, y = Chart("", "", [Series("", [0, 1], [100.0, 1.0])]).axes()
    assert y(10) == (BOTTOM + TOP) / 2
    assert [label for _, label in y.ticks] == ["1", "3", "10", "30", "100"]
