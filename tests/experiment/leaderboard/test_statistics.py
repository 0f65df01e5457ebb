import csv
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from lightning_fit.experiment.leaderboard.statistics import Errors, holm, paired_test
from tests.experiment.leaderboard.test_publish import NAMES, published


def errors(means, weights=None):
    means = np.atleast_2d(means)
    return Errors(means, np.ones(means.shape[1]) if weights is None else weights, [])


@pytest.fixture
def seeded(results):
    """Write a result whose score is the mean of these errors for each sequence."""

    def add(model, seed, values, **fields):
        sequences = {"mpjpe_mm": {f"take {number}": (float(value), 30.0) for number, value in enumerate(values)}}
        return results(model, float(np.mean(values)), seed=seed, sequences=sequences, **fields)

    return add


@pytest.mark.parametrize("count", [2, 3, 40])
def test_with_one_seed_and_equal_weights_it_is_scipys_paired_test(count):
    first, second = np.random.default_rng(count).gamma(3, 20, (2, count))
    ours, theirs = paired_test(errors(first), errors(second)), stats.ttest_rel(first, second)
    assert ours.p_uncorrected == pytest.approx(theirs.pvalue)
    assert ours.interval == pytest.approx(tuple(theirs.confidence_interval()))


def test_where_only_seeds_differ_it_is_welchs_test():
    difficulty, first, second = np.arange(9.0), np.array([1.0, 2.5, 2.0]), np.array([4.0, 3.0, 7.0, 5.0])
    ours = paired_test(errors(first[:, None] + difficulty), errors(second[:, None] + difficulty))
    assert ours.p_uncorrected == pytest.approx(stats.ttest_ind(first, second, equal_var=False).pvalue)


def test_holms_correction():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])


def simulated(rng, seeds, weights, luck, shift=0.0):
    """A method's errors, apart from the sequences' own difficulty, which pairing removes."""
    fit = rng.normal(0, 3, len(weights))  # how the method happens to suit each sequence
    return errors(shift + fit + rng.normal(0, luck, (seeds, 1)) + rng.normal(0, 1, (seeds, len(weights))), weights)


@pytest.mark.parametrize(("seeds", "luck", "unevenness"), [(1, 0, 0), (1, 0, 1.2), (3, 0, 1.2), (3, 1, 0), (3, 5, 0.5)])
def test_equally_good_methods_differ_in_at_most_one_test_in_twenty(seeds, luck, unevenness):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, unevenness, 20)
    tests = [paired_test(*(simulated(rng, seeds, weights, luck) for _ in range(2))) for _ in range(2000)]
    assert 0.02 < np.mean([test.p_uncorrected < 0.05 for test in tests]) < 0.06


def test_the_correction_holds_for_a_board_and_leaves_the_power_to_find_a_better_method():
    rng, weights, false, found = np.random.default_rng(0), np.ones(20), [], []
    for _ in range(600):
        baseline, *rows = (simulated(rng, 3, weights, 0.5, shift) for shift in (0, 0, 0, 0, 0, 0, -5))
        *equal, better = holm([paired_test(row, baseline).p_uncorrected for row in rows])
        false.append(min(equal) < 0.05), found.append(better < 0.05)
    assert np.mean(false) < 0.06 and np.mean(found) > 0.85


def rows():
    return {row["model"]: row for row in csv.DictReader(published("csv").splitlines())}


def test_seeds_make_one_row_that_is_tested_against_the_baseline(cli, seeded, results):
    rng = np.random.default_rng(1)
    base = rng.gamma(9, 8, 12)
    ours, alike = base - 9 + rng.normal(0, 1, (3, 12)), base + rng.normal(0, 3, 12)
    for seed, values in enumerate(ours):
        seeded("ours", seed, values)
    seeded("rival", None, base), seeded("alike", 0, alike), results("released", 500)
    outcome = cli("leaderboard", "--baseline", "rival", "--no-wandb")
    assert outcome.exit_code == 0 and "released cannot be tested" in outcome.stderr
    assert "Against rival, at p < 0.05: ours is better; alike is not shown to differ." in outcome.stdout

    table, spread = rows(), ours.mean(axis=1).std(ddof=1)
    assert len(table) == 4 and (table["ours"]["seeds"], table["ours"]["rank"]) == ("0 1 2", "1")
    figures = [float(table["ours"][key]) for key in ("mpjpe_mm", "mpjpe_mm_std", "difference")]
    assert figures == pytest.approx([ours.mean(), spread, ours.mean() - base.mean()])
    assert float(table["ours"]["p_value"]) == pytest.approx(2 * float(table["ours"]["p_uncorrected"]))
    assert float(table["alike"]["p_value"]) == pytest.approx(stats.ttest_rel(alike, base).pvalue)
    assert table["rival"]["p_value"] == table["released"]["p_value"] == ""
    assert float(table["released"]["difference"]) == pytest.approx(500 - base.mean())
    assert f"**{ours.mean():.1f}** ± {spread:.3f}" in published("md")
    assert "Did you mean 'rival'" in cli("leaderboard", "--baseline", "rivel").stderr


def test_a_seed_that_diverged_is_not_dropped_and_one_run_twice_is_not_two_seeds(cli, seeded):
    seeded("unstable", 0, [1, 2]), seeded("unstable", 1, [1, np.nan])
    seeded("twice", 0, [5, 6], created="2026-01"), seeded("twice", 0, [7, 8], created="2026-02")
    assert cli("leaderboard", "--no-wandb", "--baseline", "twice").exit_code == 0
    table = [(row["model"], row["rank"], row["seeds"]) for row in csv.DictReader(published("csv").splitlines())]
    assert table == [("twice", "1", "0"), ("twice", "2", "0"), ("unstable", "", "0 1")]


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_the_latex_compiles_with_its_plots_and_keeps_names_as_text(cli, seeded):
    for number, name in enumerate([*NAMES, "[x] 50% & {more} #1 ^~", r"\input{absent}", "Božič 模型", "base"]):
        for seed in range(2):
            seeded(name, seed, np.array([30.0, 45.5, 60.0]) ** (1.1 - number / 50) + seed, protocol={"body": "a_b"})
    assert cli("leaderboard", "--baseline", "base", "--no-wandb").exit_code == 0
    plots = sorted(Path("runs/leaderboard-plots").iterdir())
    assert [plot.name for plot in plots] == ["board-1-iterations.pdf", "board-1-ranking.pdf"]
    assert not any(b"/Subtype /Image" in plot.read_bytes() for plot in plots)

    figures = "".join(rf"\includegraphics{{{plot}}}\par" for plot in plots)
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}"
    Path("paper.tex").write_text(rf"{preamble}\begin{{document}}\input{{runs/leaderboard}}{figures}\end{{document}}")
    latex = subprocess.run(
        ["pdflatex", "-no-shell-escape", "-halt-on-error", "paper.tex"], capture_output=True, input=b""
    )
    assert latex.returncode == 0 and b"Overfull" not in latex.stdout, latex.stdout.decode(errors="replace")
    text = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], capture_output=True, text=True).stdout
    assert all(part in text for part in ("[x] 50% & {more} #1", r"\input{absent}", "<b>x</b>", "± 0.707"))
