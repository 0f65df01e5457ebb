import csv
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from lightning_fit.common.assets import asset
from lightning_fit.experiment.jobs.launch import checked_config
from lightning_fit.experiment.leaderboard.scorers import SCORERS
from lightning_fit.experiment.leaderboard.suite import read_suite

NAMES = ["=1+1", "@SUM(A1)", "-2", " +3", "<b>x</b>", "a|b", '"q", r', "[bold]x[/]", "`*_y_*`\\", "1. é :x: $z$"]


def published(suffix):
    return Path(f"runs/leaderboard.{suffix}").read_text(encoding="utf-8")


def test_every_format_has_the_ranks_intervals_times_and_commands(cli, results):
    results("slow", 70.04), results("good", 61.26)
    outcome = cli("leaderboard", "--no-wandb")
    assert outcome.exit_code == 0, outcome.stderr
    assert "1 good 61.3 [60.3, 63.3] 2.00 1.63" in " ".join(outcome.stdout.split())
    assert "| 1 | good | **61.3** [60.3, 63.3] | 2.00 | 1.63 |  | `lightning-fit eval good` |" in published("md")
    assert "<code>lightning-fit eval good</code>" in published("html")
    first = next(csv.DictReader(published("csv").splitlines()))
    assert [float(first[key]) for key in ("mpjpe_mm", "mpjpe_mm_low", "ms_per_sample")] == [61.26, 60.26, 2]
    assert (first["rank"], first["protocol.fingerprint"], first["file"]) == ("1", "aaaa", "2/result.json")


def test_the_wandb_table_is_in_the_offline_run(cli, results):
    results("a", 70), results("b", math.nan, {"split": "val"})
    assert cli("leaderboard", "runs", "--out", "site").exit_code == 0
    (file,) = Path("site").glob("wandb/offline-run-*/files/media/table/leaderboard*.json")
    table = json.loads(file.read_text())
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    assert [(row["model"], row["mpjpe_mm"], row["board"]) for row in rows] == [("a", 70, 1), ("b", None, 2)]


def test_names_stay_text(cli, results):
    for number, name in enumerate(NAMES, start=1):
        results(name, number)
    results("\x1b[2J\n\ud800", 99)
    stdout = cli("leaderboard", "--no-wandb").stdout
    assert all(name in stdout for name in NAMES) and "\x1b" not in stdout

    models = [row["model"] for row in csv.DictReader(published("csv").splitlines())]
    assert models == [f"'{name}" for name in NAMES[:4]] + NAMES[4:] + ["\\x1b[2J\\n\\ud800"]
    assert "<b>x</b>" not in published("html")

    tokens = MarkdownIt("commonmark").enable("table").parse(published("md"))
    cells = [[(part.type, part.content) for part in token.children] for token in tokens if token.type == "inline"]
    for name in NAMES:
        assert [("text", name.strip())] in cells
        assert [("code_inline", f"lightning-fit eval {name}")] in cells


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:50],
        lambda text: "",
        lambda text: "[]",
        lambda text: text.replace('"format_version": 1', '"format_version": 2'),
        lambda text: json.dumps({**json.loads(text), "metrics": {"mpjpe_mm": "low"}}),
        lambda text: json.dumps({**json.loads(text), "metrics": {}}),
    ],
)
def test_a_damaged_file_is_named_and_skipped(cli, results, damage):
    results("whole", 70)
    path = results("broken", 60)
    path.write_text(damage(path.read_text()))
    outcome = cli("leaderboard", "--no-wandb")
    assert outcome.exit_code == 0 and str(Path("runs/2/result.json")) in outcome.stderr
    assert "whole" in outcome.stdout and "broken" not in outcome.stdout
    assert "Skipped files" in published("html")


@pytest.mark.parametrize("curve", [[], [0.0, 0.0], [math.nan] * 2, [1e-300, 1e300], [1e-300, 1e-200], [-1.0, 1.0]])
def test_any_curve_can_be_drawn(cli, results, curve):
    results("a", 1, curves={"mpjpe_mm": curve}, intervals={"mpjpe_mm": (math.nan, 2.0)}), results("b", 1, curves={})
    assert cli("leaderboard", "--no-wandb").exit_code == 0
    assert "nan" not in published("html").replace("dominant", "")


def test_no_results_is_an_error_that_says_what_to_do(cli):
    assert "is not a folder" in cli("leaderboard", "absent").stderr
    outcome = cli("leaderboard", ".")
    assert outcome.exit_code == 2 and "lightning-fit eval" in outcome.stderr
    assert not list(Path().glob("leaderboard*"))


def test_published_figures_stand_apart_and_are_cited(cli, results):
    results("a", 70, {"generated": "yes"})
    (results.folder / "references.yaml").write_text(
        "Ours: {source: A report, protocol: Its own., columns: [mpjpe_mm], rows: {Older: [1.5]}}"
    )
    cli("leaderboard", "--no-wandb")
    ranked, quoted = published("md").split("## Published figures")
    assert "(generated data)" in ranked and "18.1" not in ranked and "18.1" not in published("csv")
    assert "Learning to Fit Morphable Models" in quoted and "| 18.1 |" in quoted and "| Older | 1.5 |" in quoted
    assert "3DPW" not in quoted  # No result is for that task.


def test_a_thousand_results_are_ranked_without_importing_torch(results):
    for number in range(1000):
        results(f"model-{number}", 1000 - number, {"fingerprint": str(number % 10)})
    code = (
        "import sys; from lightning_fit.cli.app import app; "
        "app(['leaderboard', '--no-wandb'], standalone_mode=False); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=results.folder.parent, check=True, capture_output=True)
    rows = list(csv.DictReader((results.folder / "leaderboard.csv").read_text().splitlines()))
    assert [int(row["rank"]) for row in rows] == list(range(1, 101)) * 10


def test_a_suite_evaluates_every_model_that_it_can(cli, toy_run):
    models = [f"'{toy_run}' name=first", "absent", f"'{toy_run}' 'name=the second' data.max_samples=9"]
    Path("suite.yaml").write_text(json.dumps({"overrides": ["data.split=val"], "models": models}))
    outcome = cli("leaderboard", "--suite", "suite.yaml", "--no-wandb", "data.max_samples=7")
    assert outcome.exit_code == 2 and "lacks absent" in outcome.stderr
    rows = list(csv.DictReader(published("csv").splitlines()))
    assert [(row["model"], row["protocol.split"], row["samples"]) for row in rows] == [
        ("first", "val", "7"),
        ("the second", "val", "7"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [("model: [a]", "Did you mean 'models'"), ("models: []", "no models"), ("models: [a b]", "key=value")],
)
def test_mistakes_in_a_suite_are_named(cli, text, message):
    Path("suite.yaml").write_text(text)
    outcome = cli("leaderboard", "--suite", "suite.yaml")
    assert outcome.exit_code == 2 and "suite.yaml" in outcome.stderr and message in outcome.stderr


@pytest.mark.parametrize("path", sorted(asset("configs/suites").glob("*.yaml")), ids=lambda path: path.stem)
def test_shipped_suites_name_real_models_and_keys(path):
    from lightning_fit.experiment.checkpoints import find_model

    for row in read_suite(path.stem):
        if row.command == "score":
            assert callable(SCORERS[row.subject])
        elif row.command == "train":
            assert checked_config(row.subject, [*row.overrides, *row.sample.overrides]).data.split == "test"
        elif not row.needs:
            assert find_model(row.subject).configure(row.overrides).data.split == "test"
