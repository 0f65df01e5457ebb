import json
import subprocess
import sys

from lightning_fit.common.assets import asset


def test_help_and_list_import_nothing_slow():
    script = """
import sys
from lightning_fit.cli.app import app
import lightning_fit.experiment.results
for arguments in (["--help"], ["train", "--help"], ["fit", "--help"], ["list"]):
    app(arguments, standalone_mode=False)
sys.exit(", ".join({"torch", "lightning", "wandb", "optuna", "scipy", "matplotlib"} & sys.modules.keys()) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("leaderboard", "KEY=VALUE", "Experiments"))


def test_list_names_what_ships(cli):
    names = json.loads(cli("list", "--json").stdout)
    assert "hmd" in names["experiments"] and "hmd-lbfgs-gmm" in names["baselines"] and "cmu" in names["data_sets"]
    assert set(names["checkpoints"]) == {path.stem for path in asset("checkpoints").glob("*.safetensors")}


def test_bad_input_is_one_line_and_status_two(cli):
    done = cli("train", "hmd", "data.batchsize=3")
    assert (done.exit_code, done.stdout) == (2, "")
    assert done.stderr == "error: hmd: unknown key 'data.batchsize'. Did you mean 'data.batch_size'?\n"


def test_an_unusable_output_folder_is_bad_input(cli, tmp_path):
    (tmp_path / "file").touch()
    done = cli("train", "hmd", "out=file/run")
    assert done.exit_code == 2 and "file/run: Not a directory" in done.stderr
