"""The files in sweeps/ against wandb's own agent code and the config schema, and a sweep of real training runs."""

import json
import shutil
from pathlib import Path

import pytest
from wandb.sdk.launch.sweeps import utils as agent

from lightning_fit.common.assets import asset
from lightning_fit.common.text import read_yaml
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.jobs import workers
from lightning_fit.experiment.jobs.local import InProcess
from lightning_fit.experiment.sweep.file import read_sweep
from lightning_fit.experiment.sweep.runner import probe_values
from lightning_fit.experiment.sweep.state import SweepState
from lightning_fit.experiment.training import train
from tests.experiment.support import wandb_records

each_file = pytest.mark.parametrize("path", sorted(asset("sweeps").glob("*.yaml")), ids=lambda path: path.stem)


@each_file
def test_the_config_accepts_every_override(path):
    sweep = read_sweep(path.stem)
    configs = [load_config(sweep.experiment, sweep.overrides(values)) for values in probe_values(sweep)]
    assert len({repr(config) for config in configs}) > 1
    assert sweep.objective.name.startswith("val/")
    assert sweep.objective.name.removeprefix("val/") in {
        name.partition("/")[0] for name in configs[0].build_method().configure_metrics()
    }


@each_file
def test_wandb_agent_would_run_the_same_command(path):
    theirs, ours = agent.load_sweep_config(str(path)), read_sweep(path)
    assert theirs == read_yaml(path)  # wandb reads 1e-4 as text, so the files must not spell numbers that way
    assert not any("parameters" in parameter for parameter in theirs["parameters"].values())
    values = next(probe_values(ours))
    macros = agent.create_sweep_command_args({"args": {key: {"value": value} for key, value in values.items()}})
    macros |= {"env": [], "program": [theirs["program"]]}
    command = []
    for word in agent.create_sweep_command(theirs["command"]):
        command += macros[word[2:-1]] if word.startswith("${") else [word]
    assert command == ["lightning-fit", "train", ours.experiment, *ours.overrides(values)]


def test_a_misspelt_key_is_refused_before_anything_runs(cli):
    outcome = cli("sweep", "hmd", "optim.rl=1")
    assert outcome.exit_code == 2 and "optim.rl" in outcome.stderr
    assert not Path("runs").exists()


def test_a_trial_that_keeps_its_best_weights_is_scored_by_them(cli, sweep_file, toy, monkeypatch):
    monkeypatch.setattr(workers, "LocalWorkers", lambda _: InProcess(lambda words: train(words[1], words[2:])))
    path = sweep_file(
        command=["lightning-fit", "train", str(toy), "keep=best", "data.split=val", "${args_no_hyphens}"],
        metric={"name": "val/centre_mm"},
        parameters={"optim.lr": {"value": 3.0}},
    )
    assert cli("sweep", path, "trainer.val_check_interval=1", "optim.schedule=constant", "out=s").exit_code == 0
    (trial,) = SweepState.load(Path("s")).trials
    assert trial.score == min(trial.history) < trial.history[-1]


def test_real_trials_have_their_own_wandb_runs_and_the_best_config_trains(cli, sweep_file, toy):
    shutil.copy(toy, "toy.yaml")
    path = sweep_file(
        command=["lightning-fit", "train", "toy.yaml", "${args_no_hyphens}"],
        metric={"name": "val/centre_mm"},
        parameters={"optim.lr": {"values": [1e-9, 0.01]}},
    )
    outcome = cli("sweep", path, "--workers", 2, "wandb.mode=offline", "evaluate=false", "out=my sweep é")
    assert outcome.exit_code == 0, outcome.stderr
    folder = Path("my sweep é")
    assert [trial["status"] for trial in json.loads((folder / "sweep.json").read_text())["trials"]] == ["finished"] * 2

    files = sorted(folder.glob("trial-*/wandb/offline-run-*/*.wandb"))
    runs = [next(record.run for record in wandb_records(file) if record.HasField("run")) for file in files]
    assert len({run.run_id for run in runs}) == 2
    assert [(run.display_name, run.run_group) for run in runs] == [(f"search-00{n}", folder.name) for n in (0, 1)]
    assert load_config(folder / "best.yaml").optim.lr == 0.01
