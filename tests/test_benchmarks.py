import json
from functools import partial

import pytest
import torch

from benchmarks import report
from benchmarks.posing import step_vs_smplx
from benchmarks.timing import Bench, Comparison, Contender, Timing, race
from benchmarks.training import throughput
from lightning_fit.experiment.config import load_config

CPU = torch.device("cpu")


def test_contenders_take_turns_and_the_median_counts(monkeypatch):
    now, order = [0.0], []
    monkeypatch.setattr(Bench, "clock", lambda self: now[0])

    def work(name, seconds):
        order.append(name)
        now[0] += 100 * seconds if len(order) == 5 else seconds
        return seconds

    timings = race(Bench(CPU, seconds=0), [Contender(n, partial(work, n, s), abs) for n, s in (("a", 1), ("b", 4))])
    assert [(timing.milliseconds, timing.error) for timing in timings] == [(1000, 1), (4000, 4)]
    assert "".join(order).count("ab") >= 4


@pytest.mark.parametrize(("rival_ms", "accurate", "met"), [(30, True, True), (30, False, False), (10, True, False)])
def test_a_target_needs_both_speed_and_accuracy(rival_ms, accurate, met):
    sides = Timing("us", 10, 3, None, 1.0), Timing("them", rival_ms, 3, 5.0, 2.0)
    results = {"key": Comparison("work", "mm", *sides, target=2, accurate=accurate)}
    printed = json.loads(report.as_json(results, "here"))
    assert (printed["key"], printed["details"]["key"]["met"]) == (rival_ms / 10, met)
    assert ("| yes" in report.as_markdown(results, "here")) == met


def test_the_step_through_smplx_has_the_same_loss():
    comparison = step_vs_smplx(Bench(CPU, seconds=0, overrides=("data.batch_size=2", "data.clips=2")))
    assert comparison.ours.error == pytest.approx(comparison.rival.error, rel=1e-4)


def test_a_training_run_is_metered_with_its_operations_and_the_size_of_its_gradients():
    config = load_config("hmd", ["data.batch_size=2", "data.clips=2", "trainer.max_steps=6"])
    (row,) = throughput(Bench(CPU), config).values()
    assert row.batch == 2 and 0 < row.data_share < 1 and row.peak_share > 0
    assert (row.synchronisations, row.host_copies) == (2, 0) and row.operations < 1400
    assert row.gradient_mb == pytest.approx(sum(p.nbytes for p in config.build_method().parameters()) / 1e6)
