"""Follows the manual, with its listings as they stand."""

import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.registry import METHODS
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import quiet_lightning
from lightning_fit.geometry.rotations import from_rotvec
from tests.experiment.support import installed, logged

GUIDE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")


def listing(language):
    return re.search(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL)[1]


def test_an_outside_task_learns_and_reaches_the_leaderboard(cli, tmp_path):
    package = tmp_path / "site"
    metadata = package / "joint_fit-1.dist-info"
    metadata.mkdir(parents=True)
    (package / "joint_fit.py").write_text(listing("python"))
    (metadata / "METADATA").write_text("Name: joint-fit\nVersion: 1\n")
    ((group, entries),) = tomllib.loads(listing("toml"))["project"]["entry-points"].items()
    (metadata / "entry_points.txt").write_text("\n".join([f"[{group}]", *map(" = ".join, entries.items())]))
    (tmp_path / "joints.yaml").write_text(listing("yaml"))
    assert len(listing("python").splitlines()) < 100 and "joints" not in METHODS.names()

    small = ["data.max_samples=64", "trainer.limit_val_batches=0", "wandb.mode=disabled"]
    with installed(package):
        assert "joints" in cli("list").stdout
        for steps in (1, 40):
            done = cli("train", "joints.yaml", f"trainer.max_steps={steps}", f"name=after-{steps}", *small)
            assert done.exit_code == 0, done.stderr
    before, after = (Result.load(f"runs/after-{steps}/result.json").metrics["mpjpe_mm"] for steps in (1, 40))
    assert after < 0.6 * before
    board = cli("leaderboard", "runs").stdout
    assert board.index("after-40") < board.index("after-1")


def test_a_shipped_method_is_changed_by_a_plugin_file(cli, tmp_path, monkeypatch):
    (tmp_path / "my_hmd.py").write_text(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1])
    monkeypatch.setattr(METHODS, "added", {})
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("LIGHTNING_FIT_PLUGINS", "my_hmd.py")
    command = re.search(r"lightning-fit (train hmd method=my-hmd .*)", GUIDE)[1].split()
    small = ["data=sampled", "data.clips=8", "data.batch_size=4", "trainer.max_steps=1", "trainer.limit_val_batches=0"]
    done = cli(*command, *small, "evaluate=false", "wandb.mode=disabled")
    assert done.exit_code == 0, done.stderr
    method, shipped = load_model("runs/my-hmd"), load_config("hmd").method
    assert method.fitter.initial_features[0].out_features == 128 and method.config.loss == shipped.loss
    assert logged(tmp_path / "runs/my-hmd", "train/sparsity")[0][1] > 0
    monkeypatch.setenv("LIGHTNING_FIT_PLUGINS", "absent.py")
    assert "absent.py" in cli("eval", "runs/my-hmd").stderr


def test_the_tutorial_of_a_plain_trainer_runs(cli, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "tutorials" / "own-trainer.md").read_text(encoding="utf-8")
    code, names = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {}
    with quiet_lightning():
        exec(code.replace("steps = 200", "steps = 10"), names)
    assert names["result"].samples == 60 and 0 < names["error_mm"] < 1000 and (names["folder"] / "best.ckpt").exists()
    done = cli("eval", names["best"].best_model_path, "data.max_samples=60", "--json")
    assert json.loads(done.stdout)["metrics"] == pytest.approx(names["result"].metrics)


def test_joint_positions_alone_are_scored_from_exported_inputs(cli):
    """The outside method answers with the true joints, 2 cm too high. The cap keeps whole clips."""
    settings = ["data=sampled", "data.clips=8", "data.max_samples=40", "method.visibility=half"]
    ours = json.loads(cli("eval", "hmd", *settings, "--export-inputs", "inputs.npz", "--json").stdout)
    inputs, data = np.load("inputs.npz"), load_config("hmd", settings).build_data()
    assert inputs["scored"].sum() == 40 and not inputs["positions"][~inputs["visible"]].any()
    rows = {"index": [], "joints": []}
    for batch in data.test_dataloader():
        joints = data.body.pose(from_rotvec(batch.poses), batch.translation, batch.betas[:, None]).joints
        rows["index"].append(batch.index[batch.scored])
        rows["joints"].append(joints[batch.scored][:, :22].numpy() + np.array([0, 0.02, 0]))
    copied = {key: inputs[key] for key in ("format_version", "config", "protocol")}
    np.savez("theirs.npz", **copied, **{key: np.concatenate(parts) for key, parts in rows.items()})
    theirs = json.loads(cli("eval", "theirs.npz", "--json").stdout)
    metrics = theirs["metrics"]
    assert theirs["protocol"] == ours["protocol"] and "v2v_mm" not in metrics and "seed" not in theirs
    assert (metrics["mpjpe_mm"], metrics["pa_mpjpe_mm"]) == pytest.approx((20, 0), abs=0.01)
    assert metrics["jitter_m_s3"] == pytest.approx(ours["metrics"]["true_jitter_m_s3"], rel=1e-2)
    assert "jitter_m_s3" in cli("eval", "theirs.npz", "data.max_samples=2").stderr


def test_the_manuals_outside_predictions_score_as_it_says(cli):
    manual = (Path(__file__).parents[2] / "docs" / "runs.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[-1], {})
    command = re.search(r"`lightning-fit (eval theirs\.npz [^`]*)`", manual)[1]
    result = json.loads(cli(*command.split(), "--json").stdout)
    assert result["model"] == "Too high" and result["metrics"]["mpjpe_mm"] == pytest.approx(10, rel=1e-3)
