import json
import math
import shlex
import shutil
import signal

import numpy as np
import pytest
import torch
from markdown_it import MarkdownIt
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import DataModule
from lightning_fit.experiment import evaluation_progress
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.registry import METHODS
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


def test_packing_replaces_only_its_own_files(cli, toy, tmp_path):
    run = train(toy, ["name=a`b\nc", "trainer.max_steps=1", "evaluate=false", "out=run"])
    for name in ("README.md", "notes.safetensors"):
        (tmp_path / name).write_text("# Mine\n")
    for target in ("README.safetensors", "notes.safetensors", "run/model.safetensors", "toy.onnx"):
        assert cli("pack", run, target).exit_code == 2
    assert (tmp_path / "README.md").read_text() == (tmp_path / "notes.safetensors").read_text() == "# Mine\n"
    assert [cli("pack", run, "small.safetensors").exit_code for _ in range(2)] == [0, 0]
    tokens = MarkdownIt().parse((tmp_path / "small.md").read_text())
    spans = [child.content for token in tokens for child in token.children or () if child.type == "code_inline"]
    assert any(span.startswith("lightning-fit train") and "'name=a`b\\nc'" in span for span in spans)


@pytest.mark.parametrize(("given", "name"), [("null", "toy"), ("{a}", "{a}"), ("{a: 1}", "{a: 1}")])
def test_a_name_is_text(toy_run, given, name):
    assert evaluate(toy_run, [f"name={given}", "out=results", "data.max_samples=1"]).model == name


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGUSR1, "crash"])
def test_a_stopped_evaluation_carries_on(toy_run, tmp_path, monkeypatch, stop):
    whole = evaluate(toy_run, ["out=whole"], save_predictions="whole.npz")
    kind, seen = METHODS["toy"], []
    predict = kind.predict

    def interrupted(self, batch):
        seen.append(int(batch.index[0]))
        if len(seen) == 3:
            signal.raise_signal(stop) if stop != "crash" else 1 / 0
        return predict(self, batch)

    monkeypatch.setattr(kind, "predict", interrupted)
    monkeypatch.setattr(evaluation_progress, "SAVE_SECONDS", 0 if stop == "crash" else math.inf)
    with pytest.raises(ZeroDivisionError if stop == "crash" else SystemExit) as stopped:
        evaluate(toy_run, ["out=parts"], save_predictions="parts.npz")
    assert stop == "crash" or stopped.value.code == 128 + stop
    result = evaluate(toy_run, ["out=parts"], save_predictions="parts.npz")
    assert seen == [0, 5, 10, 10, 15, 20]
    assert (result.metrics, result.intervals, result.sequences) == (whole.metrics, whole.intervals, whole.sequences)
    assert np.array_equal(np.load("parts.npz")["centre"], np.load("whole.npz")["centre"]) and result.previews
    assert [path.suffix for path in (tmp_path / "parts").iterdir()] == [".json"]


def test_per_sequence_errors_and_the_training_seed_are_kept(toy, baseline, truth):
    errors = 1000 * (truth.points.mean(dim=1) - truth.centre[:, 0]).norm(dim=-1)
    expected = {str(n): pytest.approx((float(part.mean()), len(part))) for n, part in enumerate(errors.split(4))}
    assert evaluate(baseline).sequences == {"centre_mm": expected}
    run = train(toy, ["seed=7", "trainer.max_steps=1"])
    assert Result.load(run / "result.json").seed == evaluate(run, ["seed=1"], "ours.npz").seed == 7
    assert evaluate("ours.npz").seed == 7


def test_inputs_and_predictions_replace_no_other_file(cli, toy_run):
    np.savez("mine.npz", poses=np.zeros(3))
    assert cli("eval", toy_run, "method.visible=half", "out=x", "--export-inputs", "inputs.npz").exit_code == 0
    assert np.load("inputs.npz")["points"].shape == (23, 3, 3) and "centre" not in np.load("inputs.npz")
    for arguments in (["inputs.npz"], *([toy_run, "--save-predictions", name] for name in ("mine.npz", "inputs.npz"))):
        assert cli("eval", *arguments, "out=x").exit_code == 2
    assert list(np.load("mine.npz")) == ["poses"]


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
