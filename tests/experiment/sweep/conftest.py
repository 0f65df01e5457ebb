import json
import sys
from pathlib import Path

import pytest
import yaml

from lightning_fit.experiment.jobs import scheduler
from lightning_fit.experiment.sweep import runner


@pytest.fixture
def sweep_file(tmp_path):
    """Write a sweep file. Keywords replace its top-level keys, and None removes one."""

    def write(**keys):
        content = {
            "program": "lightning-fit",
            "command": ["${env}", "${program}", "train", "toy", "${args_no_hyphens}"],
            "method": "grid",
            "metric": {"name": "val/error"},
            "parameters": {"x": {"values": [0.9, 0.3, 0.5]}},
            **keys,
        }
        path = tmp_path / "search.yaml"
        path.write_text(yaml.safe_dump({k: v for k, v in content.items() if v is not None}, sort_keys=False))
        return path

    return write


@pytest.fixture
def fake_trials(monkeypatch):
    """Trials are real processes of a script that starts in milliseconds. Gives a reader of a sweep's trials."""
    train = (sys.executable, "-S", str(Path(__file__).with_name("fake_train.py")))
    monkeypatch.setattr(scheduler, "PROGRAM", train)
    monkeypatch.setattr(runner, "check_overrides", lambda *_: None)
    monkeypatch.setattr(scheduler, "POLL_SECONDS", 0.02)
    return lambda folder: json.loads(Path(folder, "sweep.json").read_text())["trials"]
