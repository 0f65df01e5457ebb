"""Follows the manual, with its listings as they stand."""

import json
import re
import tomllib
from pathlib import Path

import pytest

from lightning_fit.experiment.registry import METHODS
from lightning_fit.experiment.results import Result
from tests.experiment.support import installed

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


def test_the_manuals_outside_predictions_score_as_it_says(cli):
    manual = (Path(__file__).parents[2] / "docs" / "runs.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[-1], {})
    command = re.search(r"`lightning-fit (eval theirs\.npz [^`]*)`", manual)[1]
    result = json.loads(cli(*command.split(), "--json").stdout)
    assert result["model"] == "Too high" and result["metrics"]["mpjpe_mm"] == pytest.approx(10, rel=1e-3)
