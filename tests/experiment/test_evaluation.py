import json
import shlex
import shutil

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import DataModule
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.results import RESULT_PATTERN, Result
from lightning_fit.experiment.training import train


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def baseline(toy, tmp_path):
    path = tmp_path / "mean.yaml"
    path.write_text(f"base: {toy}\nmethod: toy-mean\n")
    return path


@pytest.fixture
def truth(toy):
    """The whole test split, as an outside method would read it."""
    return load_config(toy).build_data().load(np.arange(23))


def test_json_is_alone_on_standard_output_and_right(cli, baseline, truth, tmp_path):
    done = cli("eval", baseline, "--json", "out=results", "trainer.enable_progress_bar=true")
    printed = json.loads(done.stdout)
    expected = 1000 * (truth.points.mean(dim=1, keepdim=True) - truth.centre).norm(dim=-1).mean()
    assert printed["metrics"] == {"centre_mm": pytest.approx(float(expected), rel=1e-5)}
    assert (printed["format_version"], printed["model"], printed["samples"]) == (1, "mean", 23)
    assert printed["protocol"].keys() == {"task", "visible", "body", "data", "split", "generated", "fps", "fingerprint"}
    (path,) = (tmp_path / "results").glob(RESULT_PATTERN)
    result = Result.load(path)
    low, high = result.intervals["centre_mm"]
    assert low < result.metrics["centre_mm"] < high and result.seconds_per_sample > 0 and len(result.previews) == 4


def test_a_results_command_reproduces_it(cli, toy_run):
    result = evaluate(toy_run, ["method.visible=half", "data.max_samples=9", "out=results"])
    assert (result.protocol["visible"], result.samples, result.model) == ("half", 9, "toy")
    assert json.loads(cli(*shlex.split(result.command)[1:], "--json", "out=x").stdout)["metrics"] == result.metrics


def test_a_setting_stays_in_the_name_when_the_datas_protocol_has_the_same_key(toy_run, monkeypatch):
    protocol = DataModule.protocol
    monkeypatch.setattr(DataModule, "protocol", lambda data: protocol(data) | {"dropout": "none"})
    assert evaluate(toy_run, ["method.dropout=0.5", "out=results"]).model == "toy method.dropout=0.5"


@pytest.mark.parametrize("part", ["", "model.safetensors", "last.ckpt"])
def test_a_moved_run_evaluates_as_before(toy_run, tmp_path, part):
    moved = shutil.copytree(toy_run, tmp_path / "möved run")
    result, original = evaluate(moved / part), Result.load(toy_run / "result.json")
    assert (result.metrics, result.curves, result.protocol) == (original.metrics, original.curves, original.protocol)
    assert not load_model(moved / part).training


def test_different_evaluations_never_share_a_file_or_a_fingerprint(baseline, tmp_path):
    cases = [[], [], ["data.split=val"], ["data.max_samples=10"], ["trainer.limit_test_batches=2"]]
    results = [evaluate(baseline, case) for case in cases]
    assert [result.samples for result in results] == [23, 23, 23, 10, 10]
    assert len({result.protocol["fingerprint"] for result in results}) == 4
    assert len(list(tmp_path.rglob(RESULT_PATTERN))) == 4


def test_a_missing_download_falls_back_only_when_it_was_not_asked_for(cli, baseline, tmp_path):
    baseline.write_text(baseline.read_text() + "data: recorded-clouds\n")
    done = cli("eval", baseline, "--json", "data.max_samples=5")
    result = json.loads(done.stdout)
    assert (result["protocol"]["data"], result["protocol"]["generated"], result["samples"]) == ("clouds", "yes", 5)
    (notice,) = done.stderr.splitlines()
    assert notice.startswith("warning: There are no clouds") and "data=clouds" in result["command"]
    assert cli("eval", baseline, "data.root=elsewhere").exit_code == 2
    assert cli("eval", baseline, "data=recorded-clouds").exit_code == 2
    (tmp_path / "downloads").mkdir()
    assert evaluate(baseline).protocol["generated"] == "no"


def test_packing_halves_the_weights_and_drops_local_paths(cli, toy, tmp_path):
    (tmp_path / "private").mkdir()
    run = train(toy, ["data=recorded-clouds", f"data.root={tmp_path / 'private'}", "evaluate=false"])
    assert cli("pack", run, "shipped/small.safetensors").exit_code == 0
    packed, card = tmp_path / "shipped/small.safetensors", (tmp_path / "shipped/small.md").read_text()
    weights, full = load_file(packed), load_file(run / "model.safetensors")
    assert torch.equal(weights["rate"], full["rate"].half()) and torch.equal(weights["scale"], full["scale"])
    with safe_open(packed, "pt") as file:
        header = json.dumps(file.metadata())
    assert "private" not in header + card and str(toy.parent) not in header + card
    result = evaluate(packed, ["data.root=private"])
    assert result.model == "small" and f"{result.metrics['centre_mm']:.2f}" in card
    assert "lightning-fit train toy.yaml data=recorded-clouds data.root=PATH" in card and "12 steps" in card


class Payload:
    def __reduce__(self):
        return open, ("touched", "w")


def test_files_that_are_not_our_models_are_refused(toy, toy_run, tmp_path):
    torch.save({"lightning_fit": {}, "state_dict": Payload()}, "code.ckpt")
    torch.save({"state_dict": {}}, "other.ckpt")
    torch.save({"lightning_fit": {"format_version": 1}, "state_dict": {}}, "bare.ckpt")
    save_file({"a": torch.zeros(1)}, "other.safetensors")
    save_file({"a": torch.zeros(1)}, "newer.safetensors", {"format_version": "2", "config": "{}"})
    (tmp_path / "cut.safetensors").write_bytes((toy_run / "model.safetensors").read_bytes()[:-9])
    for spec, message in [
        ("code.ckpt", "could run code"),
        ("other.ckpt", "not written by lightning-fit"),
        ("bare.ckpt", "lacks its config"),
        ("other.safetensors", "no lightning-fit config"),
        ("newer.safetensors", "Upgrade"),
        ("cut.safetensors", "truncated"),
        (tmp_path, "not a run folder"),
        (toy, "no trained weights"),
        ("absent", "no run folder, checkpoint or shipped model"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(spec)
    assert not (tmp_path / "touched").exists()
    with pytest.raises(InputError, match="weights do not fit"):
        load_model(toy_run, ["method.width=9"])


@pytest.fixture
def outside(toy, truth):
    """Writes the predictions of a method that is always 3 mm off, in no particular order."""

    def write(**changes):
        order = np.random.default_rng(0).permutation(23)
        entries = {
            "format_version": 1,
            "config": json.dumps(load_config(toy).to_tree()),
            "index": order,
            "centre": truth.centre[order, 0].double().numpy() + np.array([0.003, 0, 0]),
            **changes,
        }
        np.savez("theirs.npz", **{key: value for key, value in entries.items() if value is not None})
        return "theirs.npz"

    return write


def test_outside_predictions_are_scored_under_the_same_protocol(outside, toy_run):
    result = evaluate(outside(model="Their method"))
    assert result.metrics == {"centre_mm": pytest.approx(3.0, rel=1e-4)}
    assert (result.model, result.seconds_per_sample) == ("Their method", None)
    assert result.protocol == Result.load(toy_run / "result.json").protocol


def test_our_saved_predictions_keep_their_protocol(cli, toy_run):
    done = cli("eval", toy_run, "method.visible=half", "out=x", "--save-predictions", "ours.npz", "--json")
    assert evaluate("ours.npz").metrics == json.loads(done.stdout)["metrics"]
    with pytest.raises(InputError, match="visible is 'half', not 'all'"):
        evaluate("ours.npz", ["method.visible=all"])
    with pytest.warns(InputWarning, match="matched by index"):
        assert evaluate("ours.npz", ["data.max_samples=4"]).samples == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"index": None}, "not a predictions file"),
        ({"index": np.zeros(23, int)}, "each sample once"),
        ({"index": np.arange(1, 24)}, "no prediction for sample 0"),
        ({"centre": None}, "no array 'centre'"),
        ({"centre": np.zeros((22, 3))}, "22 rows"),
        ({"centre": np.zeros((23, 2))}, r"centre \(23, 2\)"),
        ({"centre": np.zeros((23, 1))}, r"centre \(23, 1\)"),
        ({"centre": np.full((23, 3), np.nan)}, "not finite"),
        ({"config": None, "experiment": "../toy.yaml"}, "'experiment' must name"),
        ({"config": "[1]"}, "JSON objects"),
    ],
)
def test_bad_predictions_are_named(outside, tmp_path, changes, message):
    with pytest.raises(InputError, match=f"theirs.npz.*{message}"):
        evaluate(outside(**changes))
    assert not list(tmp_path.rglob(RESULT_PATTERN))
