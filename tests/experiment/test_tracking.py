"""A real offline wandb run, read back from its files."""

import json
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import trimesh
from PIL import Image

from lightning_fit.experiment.results import Result
from lightning_fit.experiment.tracking import wandb_mode
from tests.experiment.support import COMMAND, Job, logged, wandb_records


@pytest.fixture
def logged_out(monkeypatch, tmp_path):
    for name in ("MODE", "ERROR_REPORTING", "API_KEY", "IDENTITY_TOKEN_FILE", "BASE_URL", "SERVICE"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))


def test_the_mode_is_offline_unless_logged_in_or_asked(logged_out, monkeypatch, tmp_path):
    assert (wandb_mode(), wandb_mode("online")) == ("offline", "online")
    (tmp_path / "netrc").write_text("machine example.org login user password made-up\n")
    assert wandb_mode() == "offline"
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password made-up\n")
    assert (wandb_mode(), wandb_mode("offline")) == ("online", "offline")
    monkeypatch.setenv("WANDB_MODE", "disabled")
    assert wandb_mode() == "disabled"


def test_a_login_to_a_private_server_counts(logged_out, monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    (tmp_path / "netrc").write_text("machine 127.0.0.1:8080 login user password made-up\n")
    assert wandb_mode() == "offline"
    (tmp_path / "settings").write_text("[default]\nbase_url = http://127.0.0.1:8080\n")
    assert wandb_mode() == "online"


def values(items):
    return {".".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


def test_a_run_logs_everything_and_sends_nothing(toy, logged_out, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        routes = dict.fromkeys(["WANDB_BASE_URL", "HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"], address)
        sweep = {"WANDB_RUN_ID": "chosen", "WANDB_RUN_GROUP": "trials", "NO_PROXY": "", "no_proxy": ""}
        with Job([*COMMAND, "train", toy, "wandb.mode=auto"], tmp_path / "job", **routes, **sweep) as job:
            job.finish()
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()

    run = tmp_path / "job/runs/toy"
    (folder,) = run.glob("wandb/offline-run-*-chosen")
    records = wandb_records(folder / "run-chosen.wandb")
    start = next(record.run for record in records if record.HasField("run"))
    config = values(start.config.update)
    assert (start.project, start.run_group, start.display_name) == ("lightning-fit", "trials", "toy")
    assert config["optim"]["lr"] == 0.01 and config["method"]["name"] == "toy"
    checkout = Path(__file__).parents[2]
    if shutil.which("git") and (checkout / ".git").exists():
        head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=checkout, capture_output=True, text=True)
        assert (config["git_commit"] or "").removesuffix("-dirty") == head.stdout.strip()

    rows = [values(record.history.item) for record in records if record.HasField("history")]
    losses = [(row["trainer/global_step"], row["train/loss"]) for row in rows if "train/loss" in row]
    assert losses == logged(run)
    last = {key: value for row in rows for key, value in row.items()}
    result = Result.load(run / "result.json")
    assert last["test/centre_mm"] == pytest.approx(result.metrics["centre_mm"]) and "val/centre_mm" in last

    files = folder / "files"
    for key, count in (("val/fits", 2), ("test/fits", 4)):
        images = [Image.open(files / name) for name in last[f"{key}.filenames"]]
        assert len(images) == count and all(len(image.getcolors(2**24)) > 10 for image in images)
    scene = trimesh.load_scene(files / last["test/objects.objects"][0]["path"])
    assert sorted(len(geometry.vertices) for geometry in scene.geometry.values()) == [4, 6]
    table = json.loads((files / last["test/result.path"]).read_text())
    assert table["data"] == [["centre_mm", result.metrics["centre_mm"], *result.intervals["centre_mm"]]]
    assert len(json.loads((files / last["test/curves.path"]).read_text())["data"]) == 3

    (model,) = [record.artifact for record in records if record.artifact.type == "model"]
    sizes = {entry.path: entry.size for entry in model.manifest.contents}
    assert sizes == {name: (run / name).stat().st_size for name in ("model.safetensors", "config.yaml")}
