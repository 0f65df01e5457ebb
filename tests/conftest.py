import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Keep wandb offline, downloads off, and every cache out of the user's home."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("LIGHTNING_FIT_OFFLINE", "1")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        for name in ("LIGHTNING_FIT_CACHE", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home / name.lower()))
        yield


@pytest.fixture(scope="module", autouse=True)
def seeded():
    """No file's random numbers depend on the file that ran before it."""
    if torch := sys.modules.get("torch"):
        torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LIGHTNING_FIT_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set LIGHTNING_FIT_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def blazepose():
    if "LIGHTNING_FIT_BLAZEPOSE" not in os.environ:
        pytest.skip("no BlazePose models; run data download blazepose --root DIR and set LIGHTNING_FIT_BLAZEPOSE")
    return Path(os.environ["LIGHTNING_FIT_BLAZEPOSE"])


@pytest.fixture(scope="session")
def body():
    from lightning_fit.bodies.load import load_body

    return load_body()


@dataclass
class Outcome:
    exit_code: int
    stdout: str
    stderr: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run `lightning-fit ARGS` in this process, from an empty folder."""
    from lightning_fit.cli.app import main

    monkeypatch.chdir(tmp_path)

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["lightning-fit", *map(str, args)])
        capsys.readouterr()
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        return Outcome(code, *capsys.readouterr())

    return run
