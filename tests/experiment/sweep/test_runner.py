"""Whole sweeps through the command line, with a stand-in for training."""

import csv
import json
import signal
import sys
import threading
from pathlib import Path

import filelock
import pytest

from lightning_fit.experiment.jobs import local
from lightning_fit.experiment.sweep import trials
from lightning_fit.experiment.sweep.file import read_sweep

HYPERBAND = {"type": "hyperband", "min_iter": 2}


def starts(trial):
    return [json.loads(line) for line in Path(trial, "starts.jsonl").read_text().splitlines()]


def test_a_grid_ends_with_a_table_plots_and_the_best_config(cli, sweep_file, fake_trials, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "outer")
    outcome = cli("sweep", sweep_file(project="lab"), "seed=4")
    folder = Path("runs/search-sweep")
    assert outcome.exit_code == 0, outcome.stderr
    assert "lightning-fit train toy x=0.3 seed=4" in outcome.stdout
    assert (folder / "best.yaml").read_text() == "x: 0.3\ndata: made-up\n"
    rows = list(csv.DictReader((folder / "trials.csv").read_text().splitlines()))
    assert [(row["x"], float(row["val/error"])) for row in rows] == [
        ("0.3", 0.25),
        ("0.5", pytest.approx(0.29)),
        ("0.9", pytest.approx(0.61)),
    ]
    assert (folder / "report.html").read_text().count("<svg") == 3

    started = [start for trial in sorted(folder.glob("trial-???")) for start in starts(trial)]
    assert len({start["pid"] for start in started}) == 3
    assert {(s["seed"], s["WANDB_RUN_GROUP"], s["WANDB_PROJECT"], s["WANDB_RUN_ID"]) for s in started} == {
        ("4", "search-sweep", "lab", None)
    }


def test_the_report_names_the_data_and_its_command_repeats_no_key(cli, sweep_file, fake_trials):
    command = ["lightning-fit", "train", "toy", "x=7", "steps=5", "data.name=a", "${args_no_hyphens}"]
    stdout = cli("sweep", sweep_file(command=command), "steps=9", "data=b", "out=s").stdout
    for text in (stdout, Path("s/report.html").read_text()):
        assert "lightning-fit train toy x=0.3 steps=9 data=b" in text and "Data: made-up" in text


def test_a_file_exported_for_wandb_holds_the_overrides(cli):
    assert cli("sweep", "hmd", "data=cmu", "optim.lr=0.001", "trainer.max_steps=9", "--export", "a.yaml").exit_code == 0
    shipped, exported = read_sweep("hmd"), read_sweep("a.yaml")
    assert exported.overrides({}) == ["trainer.max_steps=9", "data.split=val", "data=cmu", "optim.lr=0.001"]
    assert exported.parameters.keys() == shipped.parameters.keys() - {"optim.lr"}
    assert "exists" in cli("sweep", "hmd", "--export", "a.yaml").stderr


def test_each_worker_gets_its_own_gpus(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    assert [local.share_of_machine(slot, 2)["CUDA_VISIBLE_DEVICES"] for slot in (0, 1)] == ["0,1", "2,3"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    assert [local.share_of_machine(slot, 3)["CUDA_VISIBLE_DEVICES"] for slot in (0, 1, 2)] == ["5", "7", "5"]


def test_failed_trials_are_recorded_and_the_sweep_goes_on(cli, sweep_file, fake_trials):
    assert cli("sweep", sweep_file(parameters={"x": {"values": ["crash", "killed", "nan", 1]}}), "out=s").exit_code == 0
    assert [(trial["status"], trial["error"]) for trial in fake_trials("s")] == [
        ("failed", "error: it broke"),
        ("failed", "killed by signal 9"),
        ("failed", "it ended without a finite val/error"),
        ("finished", ""),
    ]


def test_a_sweep_of_nothing_but_failures_is_an_error(cli, sweep_file, fake_trials):
    outcome = cli("sweep", sweep_file(parameters={"x": {"value": "crash"}}))
    assert outcome.exit_code == 2
    assert "trial-000.log" in outcome.stderr and "it broke" in outcome.stderr


def test_a_misspelt_metric_ends_the_sweep_after_one_trial(cli, sweep_file, fake_trials):
    outcome = cli("sweep", sweep_file(metric={"name": "val_error"}), "out=s")
    assert (outcome.exit_code, len(fake_trials("s"))) == (2, 1)
    assert "val/error" in outcome.stderr


def test_workers_run_at_the_same_time(cli, sweep_file, fake_trials):
    parameters = {"x": {"value": 1}, "meet": {"values": ["trial-001", "trial-000"]}}
    cli("sweep", sweep_file(parameters=parameters), "--workers", 2, "out=s")
    assert [trial["status"] for trial in fake_trials("s")] == ["finished", "finished"]


def test_hyperband_stops_a_weak_trial_and_lets_it_save(cli, sweep_file, fake_trials):
    path = sweep_file(parameters={"x": {"values": [0.5, 0.9, 0.3]}}, early_terminate=HYPERBAND)
    cli("sweep", path, "pause=0.9", "out=s")
    outcomes = [(trial["status"], len(trial["history"])) for trial in fake_trials("s")]
    assert outcomes == [("finished", 4), ("stopped", 2), ("finished", 4)]
    assert Path("s/trial-001/saved").exists()


def test_a_trial_that_will_not_stop_is_killed(cli, sweep_file, fake_trials, monkeypatch):
    monkeypatch.setattr(local, "GRACE_SECONDS", 0.05)
    path = sweep_file(parameters={"x": {"values": [0.5, 0.9]}}, early_terminate=HYPERBAND)
    cli("sweep", path, "pause=0.9", "deaf=1", "out=s")
    assert fake_trials("s")[1]["status"] == "stopped"
    assert len(trials.read_metrics(Path("s/trial-001/metrics.csv"))["val/error"]) == 2


@pytest.mark.parametrize(
    ("keys", "arguments", "count"),
    [
        ({"metric": {"name": "val/error", "target": 0.26}}, [], 2),
        ({"run_cap": 1}, [], 1),
        ({"run_cap": 1}, ["--trials", 9], 3),
        ({}, ["x=0.1"], 1),
    ],
)
def test_how_many_trials_run(cli, sweep_file, fake_trials, keys, arguments, count):
    assert cli("sweep", sweep_file(**keys), *arguments, "out=s").exit_code == 0
    assert len(fake_trials("s")) == count


def test_a_resumed_search_tries_what_an_unbroken_one_would(cli, sweep_file, fake_trials):
    path = sweep_file(method="bayes", parameters={"x": {"min": 0.0, "max": 1.0}})
    cli("sweep", path, "--trials", 8, "out=whole")
    cli("sweep", path, "--trials", 3)
    cli("sweep", path, "--trials", 8, "resume=true")
    whole, resumed = ([trial["values"] for trial in fake_trials(name)] for name in ("whole", "runs/search-sweep"))
    assert len(whole) == 8 and whole == resumed


def test_sigterm_saves_the_running_trial_and_resume_continues_it(cli, sweep_file, fake_trials, monkeypatch):
    def signal_at_the_pause(self, trial):
        if trial.number == 1 and len(trial.history) == 2:
            signal.raise_signal(signal.SIGTERM)

    command = ("sweep", sweep_file(), "pause=0.3", "out=s")
    with monkeypatch.context() as patch:
        patch.setattr(trials.Trials, "_is_weak", signal_at_the_pause)
        outcome = cli(*command)
    assert outcome.exit_code == 130 and "resume=true" in outcome.stdout
    assert [trial["status"] for trial in fake_trials("s")] == ["finished", "running"]
    assert Path("s/trial-001/saved").exists()

    assert cli(*command, "resume=true").exit_code == 0
    assert [trial["status"] for trial in fake_trials("s")] == ["finished"] * 3
    assert [[start.get("resume") for start in starts(f"s/trial-00{n}")] for n in (0, 1)] == [["true"], ["true"] * 2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs inherited file locks")
def test_a_trial_that_outlived_its_sweep_is_waited_for(tmp_path, monkeypatch):
    go, folder = tmp_path / "go", tmp_path / "trial-000"
    command = [
        sys.executable,
        Path(__file__).with_name("fake_train.py"),
        "train",
        "toy",
        "x=1",
        "pause=1",
        f"out={folder}",
    ]
    orphan = local.LocalProcess(command, {}, tmp_path / "log")
    monkeypatch.setattr(local.warnings, "warn", lambda *_, **__: threading.Thread(target=go.touch).start())
    second = local.LocalProcess([sys.executable, "-S", "-c", ""], {}, tmp_path / "log")
    reports = len(trials.read_metrics(folder / "metrics.csv").get("val/error", []))
    orphan.kill(), second.kill()
    assert reports == 4


def test_a_sweep_is_never_overwritten_or_mixed_with_another(cli, sweep_file, fake_trials):
    path = sweep_file(run_cap=1)
    cli("sweep", path), cli("sweep", path)
    out, before = "out=runs/search-sweep-2", fake_trials("runs/search-sweep-2")
    assert "already holds a sweep" in cli("sweep", path, out).stderr
    assert "other overrides" in cli("sweep", path, out, "resume=true", "seed=2").stderr
    with filelock.FileLock("runs/search-sweep-2/.lock"):
        assert "already running" in cli("sweep", path, out, "resume=true").stderr
    assert "another file" in cli("sweep", sweep_file(method="random"), out, "resume=true").stderr
    assert fake_trials("runs/search-sweep-2") == before
