"""Suites that train, seeds, scorers and the dry run."""

import csv
import json
from pathlib import Path

import pytest

from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.leaderboard import dry_run
from lightning_fit.experiment.leaderboard.scorers import SCORERS
from lightning_fit.experiment.leaderboard.suite import read_suite
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train
from tests.experiment.support import assert_same_model, wandb_records


def suite(*models, **keys):
    Path("suite.yaml").write_text(json.dumps({"models": models, **keys}))
    return "leaderboard", "--suite", "suite.yaml", "--no-wandb"


def rows():
    return list(csv.DictReader(Path("runs/leaderboard.csv").read_text().splitlines()))


def lengths(options):
    check(options)
    return [Result(name, {"task": "words"}, 1, {"letters": len(name)}) for name in options["names"].split(",")]


def check(options):
    if "names" not in options:
        raise InputError("Give names.")


@pytest.fixture
def scorer(monkeypatch):
    monkeypatch.setitem(SCORERS.added, "lengths", lengths)


def test_each_seed_trains_as_it_would_alone_in_one_wandb_group(cli, toy, tmp_path):
    import wandb

    outcome = cli("train", toy, "seed=0,1", "wandb.mode=offline")
    assert outcome.exit_code == 0 and " ± " in outcome.stdout, outcome
    results = [Result.load(f"runs/toy/seed-{seed}/result.json") for seed in (0, 1)]
    assert [(result.model, result.seed) for result in results] == [("toy", 0), ("toy", 1)]
    assert_same_model(Path("runs/toy/seed-1"), train(toy, ["seed=1", "evaluate=false", "out=alone"]))
    wandb.teardown()
    files = Path("runs/toy").glob("seed-*/wandb/offline-run-*/*.wandb")
    runs = [next(record.run for record in wandb_records(file) if record.HasField("run")) for file in files]
    assert len({run.run_id for run in runs}) == 2 and {run.run_group for run in runs} == {"toy"}

    assert "already holds a run" in cli("train", toy, "seed=0,1", "out=runs/toy").stderr
    assert (
        "other values for optim.lr" in cli("train", toy, "seed=2,3", "optim.lr=1", "out=runs/toy", "resume=true").stderr
    )
    assert cli("train", toy, "seed=0,1,2", "resume=true").exit_code == 0
    assert cli("leaderboard", "--no-wandb").exit_code == 0
    assert [(row["model"], row["seeds"]) for row in rows()] == [("toy", "0 1 2")]
    assert Result.load("runs/toy/seed-0/result.json") == results[0]


@pytest.mark.parametrize(("seeds", "message"), [("0,0", "repeats a seed"), ("0,x", "whole numbers"), ("1,-2", "whole")])
def test_a_bad_list_of_seeds_is_refused(cli, toy, seeds, message):
    outcome = cli("train", toy, f"seed={seeds}")
    assert outcome.exit_code == 2 and message in outcome.stderr and not Path("runs").exists()


def test_a_suite_trains_scores_each_seed_again_and_prints_the_paper_beside_it(cli, toy):
    command = suite(
        {"train": "<experiment> 'name=The method'", "as": "full"},
        "run:full data.split=val 'name=The method'",
        {"train": "<experiment> method.broken=loss", "as": "broken"},
        "run:broken name=never",
        inputs={"experiment": "The toy's file"},
    )
    assert "Add experiment=PATH: The toy's file." in cli(*command).stderr
    Path("runs").mkdir()
    table = {"source": "A paper", "protocol": "Its own.", "beside": {"split": "test"}, "columns": ["centre_mm"]}
    Path("runs/references.yaml").write_text(json.dumps({"T": {**table, "rows": {"The method": [1.25], "Rival": [9]}}}))
    outcome = cli(*command, f"experiment={toy}", "seed=3,4")
    assert outcome.exit_code == 2 and "it needs broken seed=3, which failed" in outcome.stderr
    found = {(row["model"], row["seeds"], row["protocol.split"]) for row in rows()}
    assert found == {("The method", "3 4", "test"), ("The method", "3 4", "val")}
    assert outcome.stdout.count("centre_mm (paper)") == 1 and "Overview" in outcome.stdout
    assert [line.split()[-1] for line in outcome.stdout.splitlines() if line.startswith("Rival")] == ["9"]


def test_a_scorer_adds_rows_that_its_command_repeats(cli, scorer):
    assert cli(*suite({"score": "lengths names=three,a"})).exit_code == 0
    assert [(row["rank"], row["model"]) for row in rows()] == [("1", "a"), ("2", "three")]
    before = sorted(Path("runs").glob("result*"))
    assert cli(*rows()[0]["command"].split()[1:], "out=runs").exit_code == 0
    assert sorted(Path("runs").glob("result*")) == before


def test_a_dry_run_names_all_that_is_missing_and_writes_nothing(cli, toy, scorer):
    models = [{"train": f"'{toy}'"}, "hmd data=amass data.root=nowhere", "hmd body=<smplh>", {"score": "lengths"}]
    outcome = cli(*suite(*models, inputs={"smplh": "The body."}), "--dry-run")
    assert outcome.exit_code == 2 and all(part in outcome.stderr for part in ("nowhere", "smplh=PATH", "Give names"))
    assert outcome.stdout.count("blocked") == 3 and outcome.stdout.count(" ready ") == 2
    assert not Path("runs").exists()


def test_a_dry_run_scales_what_it_measures(cli, toy, toy_run, monkeypatch):
    def tick(self, *_):
        self.ends.append(0.5 * len(self.ends))

    monkeypatch.setattr(dry_run._StepClock, "on_train_batch_end", tick)
    suite({"train": f"'{toy}' trainer.max_steps=1000 seed=0,1,2", "as": "a"}, "run:a data.split=val")
    trained, scored = dry_run.dry_run("suite.yaml", "runs")
    assert (trained.training, trained.runs, scored.runs, scored.training) == (1500, 3, 3, 0) and scored.evaluating > 0
    checkpoints = sum((toy_run / name).stat().st_size for name in ("last.ckpt", "model.safetensors"))
    assert trained.disk_bytes == pytest.approx(3 * checkpoints, rel=0.3)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (["run:a"], "`as: a`"),
        ([{"train": "hmd"}, {"train": "hmd optim.lr=1"}], "two rows into hmd"),
        ([{"train": "hmd", "score": "files"}], "cannot be used"),
        ([{"trian": "hmd"}], "Did you mean 'train'"),
        ([{"score": "os:system"}], "no scorer"),
    ],
)
def test_mistakes_in_rows_are_named(cli, models, message):
    outcome = cli(*suite(*models))
    assert outcome.exit_code == 2 and message in outcome.stderr


def test_all_has_every_shipped_model():
    assert {row.subject for row in read_suite("all")} == {
        path.stem for path in asset("checkpoints").glob("*.safetensors")
    }
