import json
import math
import resource
import shutil
import signal

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch.nn.utils import parameters_to_vector

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import load_model, read_checkpoint
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train
from lightning_fit.methods.base import Method
from tests.experiment.support import assert_same_model, logged, sigterm_during_step


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_folder_describes_itself(toy_run):
    files = {"config.yaml", "run.json", "metrics.csv", "last.ckpt", "model.safetensors", "result.json"}
    assert {path.name for path in toy_run.iterdir()} == files
    record = json.loads((toy_run / "run.json").read_text())
    assert record["steps"] == 12 and record["command"].startswith("lightning-fit train ")
    assert [step for step, _ in logged(toy_run)] == list(range(12))
    result = Result.load(toy_run / "result.json")
    assert logged(toy_run, "test/centre_mm") == [(12, pytest.approx(result.metrics["centre_mm"]))]
    assert [step for step, _ in logged(toy_run, "val/centre_mm")] == [11]


def test_its_config_repeats_it_and_another_seed_does_not(toy_run):
    assert_same_model(train(toy_run / "config.yaml", ["evaluate=false"]), toy_run)
    with pytest.raises(AssertionError):
        assert_same_model(train(toy_run / "config.yaml", ["evaluate=false", "seed=1"]), toy_run)


def test_init_starts_from_a_trained_model(toy, toy_run):
    fresh, tuned = (train(toy, ["evaluate=false", "trainer.max_steps=1", *more]) for more in ([], [f"init={toy_run}"]))
    start, *ends = (parameters_to_vector(load_model(run).parameters()) for run in (toy_run, tuned, fresh))
    assert 0 < (ends[0] - start).norm() < 0.3 * (ends[1] - start).norm()


@pytest.mark.parametrize(
    ("experiment", "model", "cause"), [("hmd", "face", "do not fit"), ("acap", "acap", "Leave out init")]
)
def test_an_init_that_cannot_serve_is_refused(cli, tmp_path, experiment, model, cause):
    result = cli("train", experiment, f"init={model}")
    assert result.exit_code == 2 and cause in result.stderr
    assert not (tmp_path / "runs").exists()


def test_a_validation_interval_beyond_the_epoch_is_refused_and_leaves_no_run(cli, toy, tmp_path):
    result = cli("train", toy, "trainer.val_check_interval=7", "trainer.check_val_every_n_epoch=1", "out=run")
    assert result.exit_code == 2
    assert "is 7, but an epoch has 5 batches" in result.stderr
    assert not (tmp_path / "run").exists()


def test_training_learns_with_a_progress_bar(cli, toy):
    done = cli("train", toy, "trainer.max_steps=150", "--optim.lr=0.03", "trainer.enable_progress_bar=true")
    assert done.exit_code == 0 and "150/150" in done.stderr and "Run folder: runs/toy" in done.stdout
    first, *_, last = Result.load("runs/toy/result.json").curves["centre_mm"]
    noise_floor = 1000 * 0.1 / math.sqrt(6) * math.sqrt(8 / math.pi)
    assert last < first and last < 1.3 * noise_floor


def test_epochs_set_the_length_and_the_step_decay(toy):
    schedule = ["optim.schedule=step", "optim.decay_epochs=2", "optim.warmup_steps=0"]
    run = train(toy, ["trainer.max_epochs=3", "evaluate=false", *schedule])
    assert [rate for _, rate in logged(run, "lr")] == pytest.approx([0.01] * 10 + [0.001] * 5)
    assert [step for step, _ in logged(run, "val/centre_mm")] == [4, 9, 14]


def test_validation_runs_at_its_interval_and_at_the_end(toy):
    run = train(toy, ["trainer.val_check_interval=7", "evaluate=false"])
    assert [step for step, _ in logged(run, "val/centre_mm")] == [6, 11]


def test_a_new_run_never_overwrites_an_old_one(toy):
    quick = ["trainer.max_steps=1", "evaluate=false"]
    assert [str(train(toy, quick)) for _ in range(2)] == ["runs/toy", "runs/toy-2"]
    with pytest.raises(InputError, match=r"already holds a run.*resume=true"):
        train(toy, [*quick, "out=runs/toy"])
    with pytest.raises(InputError, match=r"other values for optim\.lr"):
        train(toy, [*quick, "out=runs/toy", "resume=true", "optim.lr=1"])
    assert str(train(toy, [*quick, "resume=true"])) == "runs/toy-2"
    assert str(train(toy, [*quick, "resume=true", "optim.lr=1"])) == "runs/toy-3"


@pytest.mark.parametrize(
    ("settings", "stops"),
    [
        ([], [3, 5, 11]),  # an epoch has 5 steps
        (["trainer.max_epochs=3"], [3, 5, 14]),
        (["trainer.max_epochs=3"], [5, 10, 15]),
        (["trainer.accumulate_grad_batches=2", "trainer.val_check_interval=4"], [2, 3, 6, 12]),
        (["data.num_workers=1"], [7]),
        (["trainer.val_check_interval=3", "trainer.log_every_n_steps=2"], [3, 4, 12]),
    ],
)
def test_resuming_after_sigterm_is_exact(toy, settings, stops):
    settings = [*settings, "evaluate=false", "resume=true"]
    for step in stops:
        with sigterm_during_step(step):
            train(toy, [*settings, "out=stopped"])
    run, whole = train(toy, [*settings, "out=stopped"]), train(toy, [*settings, "out=whole"])
    assert_same_model(run, whole)
    assert (run / "metrics.csv").read_text() == (whole / "metrics.csv").read_text()


@pytest.mark.parametrize("step", [6, 12])
def test_a_crash_in_a_validation_does_not_lose_it(toy, step):
    class Crash(Callback):
        def on_validation_start(self, trainer, method):
            if trainer.global_step == step:
                raise MemoryError

    settings = ["trainer.val_check_interval=6", "checkpoint_every=2", "evaluate=false", "resume=true"]
    with pytest.raises(MemoryError):
        train(toy, settings, callbacks=Crash())
    assert [step for step, _ in logged(train(toy, settings), "val/centre_mm")] == [5, 11]


@pytest.mark.parametrize("schedule", ["step", "cosine"])
def test_the_schedule_keeps_to_epochs_when_the_global_batch_changes(toy, schedule):
    """Accumulation enters as the number of devices does. Epochs have 8 steps, and after the change 4."""
    settings = [f"optim.schedule={schedule}", "optim.decay_epochs=4", "optim.warmup_steps=0", "data.epoch_samples=64"]
    settings += ["trainer.max_epochs=5", "trainer.limit_val_batches=0", "evaluate=false", "resume=true"]
    with sigterm_during_step(20):
        train(toy, settings)
    run = train(toy, [*settings, "trainer.accumulate_grad_batches=2"])
    epochs = np.r_[np.arange(20) / 8, 2.5 + np.arange(10) / 4]
    factors = 0.1 ** (epochs // 4) if schedule == "step" else 0.01 + 0.99 * (1 + np.cos(np.pi * epochs / 5)) / 2
    assert [rate for _, rate in logged(run, "lr")] == pytest.approx(0.01 * factors)


def test_resuming_never_replaces_a_finished_model(cli, toy, toy_run, tmp_path):
    run = shutil.copytree(toy_run, tmp_path / "run")

    def resume(*more):
        before = {path.name: path.read_bytes() for path in run.iterdir() if path.name != "run.json"}
        done = cli("train", toy, "out=run", "resume=true", "name=toy", *more)
        assert {path.name: path.read_bytes() for path in run.iterdir() if path.name != "run.json"} == before
        return done.exit_code, done.stderr

    assert resume() == (0, "")
    status, message = resume("trainer.max_steps=2")
    assert status == 2 and "has trained for 12 steps" in message
    for name, cause in [("last.ckpt", "finished run, but no last.ckpt"), ("config.yaml", "config.yaml is missing")]:
        (run / name).unlink()
        status, message = resume()
        assert status == 2 and cause in message


def test_a_live_run_cannot_be_joined(toy, toy_run):
    class Intruder(Callback):
        def on_validation_end(self, trainer, method):
            with pytest.raises(InputError, match="still going"):
                train(toy, ["resume=true"])

    run = train(toy, callbacks=Intruder())
    assert (run / "metrics.csv").read_text() == (toy_run / "metrics.csv").read_text()


class Spoil(Callback):
    """Makes the model worse from step 5 on."""

    def on_train_batch_start(self, trainer, method, batch, batch_idx):
        if trainer.global_step >= 4:
            method.rate.data -= 0.2


def test_the_best_model_is_kept_and_an_early_stop_holds_across_resumes_and_moves(toy, tmp_path):
    settings = ["keep=best", "early_stopping=2", "trainer.val_check_interval=2", "resume=true"]
    with sigterm_during_step(7):
        train(toy, [*settings, "out=first"], callbacks=Spoil())
    shutil.move("first", "moved")
    for _ in range(2):
        run = train(toy, [*settings, "out=moved"], callbacks=Spoil())
        steps, errors = zip(*logged(run, "val/centre_mm"), strict=True)
        record = json.loads((run / "run.json").read_text())
        assert (steps, record["kept_step"], record["steps"]) == ((1, 3, 5, 7), 4, 8)
    assert evaluate(run, ["data.split=val"]).metrics["centre_mm"] == pytest.approx(min(errors))
    assert Result.load(run / "result.json").metrics["centre_mm"] == pytest.approx(min(errors))  # the toy has one split


@pytest.mark.parametrize("steps", [5, 7])
def test_a_finished_run_can_be_made_longer(toy, steps):
    settings = ["optim.schedule=constant", "evaluate=false", "resume=true"]
    train(toy, [*settings, "out=longer", f"trainer.max_steps={steps}"])
    assert_same_model(train(toy, [*settings, "out=longer"]), train(toy, [*settings, "out=whole"]))


@pytest.mark.parametrize(
    ("broken", "message"),
    [("loss", r"loss is not finite at step 5 \(train/rate"), ("gradient", "weights are not finite at step 5")],
)
def test_a_nan_stops_the_run_and_spares_the_checkpoint(cli, toy, tmp_path, broken, message):
    with pytest.raises(InputError, match=message):
        train(toy, [f"method.broken={broken}", "checkpoint_every=1"])
    assert read_checkpoint(tmp_path / "runs/toy/last.ckpt")["global_step"] == 4
    assert all(torch.isfinite(parameter).all() for parameter in load_model("runs/toy").parameters())


def test_a_failed_write_spares_the_checkpoint(toy, toy_run, tmp_path, monkeypatch):
    """The kernel refuses the write part-way, as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(self, checkpoint):
        if self.global_step == 8:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))

    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=r"last\.ckpt cannot be written"):
            patch.setattr(Method, "on_save_checkpoint", fill_disk)
            train(toy, ["checkpoint_every=4"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert read_checkpoint(tmp_path / "runs/toy/last.ckpt")["global_step"] == 4
    run = train(toy, ["resume=true"])
    assert_same_model(run, toy_run)
    assert logged(run) == logged(toy_run)


def test_a_damaged_checkpoint_is_named_and_kept(cli, toy, toy_run, tmp_path):
    checkpoint = shutil.copytree(toy_run, tmp_path / "copy") / "last.ckpt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    done = cli("train", toy, "out=copy", "resume=true")
    assert done.exit_code == 2 and "last.ckpt is truncated" in done.stderr and checkpoint.stat().st_size == 500


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data=recorded-clouds", "no clouds in downloads"),
        ("method=toy-mean", "is a baseline"),
        ("trainer.accelerator=abacus", "Lightning refuses"),
        ("trainer.max_steps=-1", "needs to know when the run ends"),
        ("data.split=tset", "data.split"),
        ("data.batch_size=0", "at least 1"),
        ("early_stopping=0", "a number of validations"),
    ],
)
def test_bad_input_leaves_nothing_behind(cli, toy, tmp_path, override, message):
    done = cli("train", toy, override, "out=run", "trainer.max_time=00:01:00:00")
    assert (done.exit_code, done.stdout) == (2, "") and message in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())
