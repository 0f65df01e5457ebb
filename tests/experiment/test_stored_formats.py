"""Files that version 1 wrote must stay readable. `tests/frozen/run` is a finished run of the toy."""

import json
import math
import re
import shutil
from pathlib import Path

import pytest
import torch

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train

FROZEN = Path(__file__).parents[1] / "frozen" / "run"


@pytest.fixture
def run(toy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(FROZEN, tmp_path / "run")


@pytest.mark.parametrize("part", ["", "model.safetensors", "last.ckpt", "predictions.npz"])
def test_a_frozen_run_gives_its_frozen_result(run, part):
    frozen, result = Result.load(FROZEN / "result.json"), evaluate(run / part)
    assert result.protocol == frozen.protocol and result.metrics == pytest.approx(frozen.metrics, rel=1e-5)


def test_a_frozen_run_resumes(run):
    train(run / "config.yaml", ["out=run", "resume=true", "trainer.max_steps=14", "evaluate=false"])
    before, after = (json.loads((folder / "run.json").read_text()) for folder in (FROZEN, run))
    assert (before["steps"], after["steps"], after["wandb_id"]) == (12, 14, before["wandb_id"])
    assert not (run / "result.json").exists()


@pytest.mark.parametrize("part", ["last.ckpt", "run.json", "config.yaml"])
def test_a_run_with_a_newer_part_is_not_resumed(run, part):
    path = run / part
    if part == "last.ckpt":
        checkpoint = torch.load(path, weights_only=True)
        checkpoint["lightning_fit"]["format_version"] = 2
        torch.save(checkpoint, path)
    else:
        path.write_text(re.sub(r'(format_version"?: )1', r"\g<1>2", path.read_text()))
    before = {file.name: file.read_bytes() for file in run.iterdir()}
    with pytest.raises(InputError, match=f"{part} has format version 2.*Upgrade"):
        train(FROZEN / "config.yaml", ["out=run", "resume=true", "trainer.max_steps=14"])
    assert {file.name: file.read_bytes() for file in run.iterdir()} == before


def test_a_result_round_trips_as_strict_json(tmp_path):
    frozen = Result.load(FROZEN / "result.json")
    assert frozen.previews and frozen.intervals and frozen.curves
    frozen.save(tmp_path / "result.json")
    assert (tmp_path / "result.json").read_text() == (FROZEN / "result.json").read_text()
    Result("broken", {}, 1, {"mpjpe_mm": math.inf}).save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["metrics"] == {"mpjpe_mm": None}
    assert math.isnan(Result.load(tmp_path / "result.json").metrics["mpjpe_mm"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"model": None}, "'model' is missing or damaged"),
        ({"samples": "23"}, "'samples'"),
        ({"metrics": {"mpjpe_mm": "low"}}, "'metrics'"),
        ({"intervals": {"mpjpe_mm": [1]}}, "'intervals'"),
        ({"previews": {"fit": "PHN2Zy8+"}}, "'previews'"),
    ],
)
def test_a_damaged_result_is_named(tmp_path, changes, message):
    (tmp_path / "result.json").write_text(json.dumps(json.loads((FROZEN / "result.json").read_text()) | changes))
    with pytest.raises(InputError, match=f"result.json.*{message}"):
        Result.load(tmp_path / "result.json")
