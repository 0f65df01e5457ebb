"""The modules and data in a user's own Lightning code."""

import multiprocessing
import os
import pickle
import signal

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import load_model, read_checkpoint
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.trainer import quiet_lightning
from lightning_fit.experiment.training import build, train
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.base import Method
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.hmd.module import HmdConfig, HmdFitter
from lightning_fit.metrics.body import MPJPE
from tests.experiment.support import assert_same_model, logged


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain_trainer(**settings):
    return Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, enable_model_summary=False, **settings)


class Batches(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, method, batch, batch_idx):
        self.seen.append(float(batch.points.sum()))


def test_every_epoch_has_new_batches_however_the_loader_is_used(toy):
    stream = [float(build(toy)[1].draw(number).points.sum()) for number in range(15)]
    loader = build(toy)[1].train_dataloader()
    assert [float(batch.points.sum()) for _ in range(2) for batch in loader] == stream[:10]
    for attached in (False, True):
        (method, data), batches = build(toy), Batches()
        source = {"datamodule": data} if attached else {"train_dataloaders": data.train_dataloader()}
        with quiet_lightning():
            plain_trainer(max_epochs=2, callbacks=batches).fit(method, **source)
        assert batches.seen + [float(batch.points.sum()) for batch in data.train_dataloader()] == stream


def test_a_plain_checkpoint_and_a_module_evaluate_alike(toy):
    method, data = build(toy)
    with quiet_lightning():
        trainer = plain_trainer(max_epochs=1, callbacks=ModelCheckpoint(".", "plain", monitor="val/objective"))
        trainer.fit(method, datamodule=data)
    from_file, random_state = evaluate("plain.ckpt"), torch.manual_seed(1).get_state()
    in_memory = evaluate(method)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert (from_file.metrics, from_file.protocol) == (in_memory.metrics, in_memory.protocol)
    assert method.training and method.trainer is trainer
    assert evaluate(method, ["method.visible=half"]).protocol["visible"] == "half" and method.config.visible == "all"
    assert type(Method.load_from_checkpoint("plain.ckpt")) is type(method)
    with pytest.raises(InputError, match="holds a Toy, not a HmdFitter"):
        HmdFitter.load_from_checkpoint("plain.ckpt")


def test_a_module_constructed_by_hand_can_be_loaded_by_name_or_class():
    class Mine(HmdFitter):
        pass

    assert Mine.has_unused_parameters and not HmdFitter.has_unused_parameters
    config = HmdConfig(fitter=FitterConfig(iterations=0, initial_widths=[4]), metric_vertices=8)
    for kind in (HmdFitter, Mine):
        method, trainer = kind(config, load_body("open-reduced")), plain_trainer()
        trainer.strategy.connect(method)
        trainer.save_checkpoint("plain.ckpt")
        loaded = load_model("plain.ckpt") if kind is HmdFitter else Mine.load_from_checkpoint("plain.ckpt")
        assert type(loaded) is kind and loaded.config.fitter == config.fitter and loaded.body.name == "open-reduced"
    assert Mine.load_from_checkpoint("plain.ckpt", config=config, body=method.body).config is config


def test_train_takes_callbacks_and_a_logger(toy, toy_run, tmp_path):
    batches, saver, logger = Batches(), ModelCheckpoint(every_n_train_steps=5, save_top_k=-1), CSVLogger("mine")
    run = train(toy, callbacks=[batches, saver], logger=logger)
    assert_same_model(run, toy_run)
    assert "name: toy" in (tmp_path / logger.log_dir / "hparams.yaml").read_text().splitlines()
    assert len(batches.seen) == 12 and logged(tmp_path / logger.log_dir) == logged(run)
    assert sorted(read_checkpoint(path)["global_step"] for path in (run / "checkpoints").iterdir()) == [5, 10]


def test_a_metric_is_called_like_any_other():
    metric, true = MPJPE(), torch.zeros(4, 22, 3)
    assert [float(metric(true + torch.tensor([0, 0, z]), true)) for z in (0.01, 0.03)] == pytest.approx([10, 30])
    assert float(metric.compute()) == pytest.approx(20)


def test_loader_workers_can_be_spawned_and_outlive_a_signal_to_their_group(toy, toy_run):
    class Signal(Callback):
        def on_train_batch_end(self, trainer, *_):
            assert pickle.loads(pickle.dumps(trainer.train_dataloader.dataset))[0].points.shape == (8, 6, 3)
            if trainer.global_step == 2:
                for worker in trainer.train_dataloader._iterator._workers:
                    os.kill(worker.pid, signal.SIGTERM)
                    os.kill(worker.pid, signal.SIGUSR1)

    assert_same_model(train(toy, ["data.num_workers=1", "evaluate=false"], callbacks=Signal()), toy_run)


@pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="prefetching needs fork")
@pytest.mark.parametrize("spare_cores", [0, 1])
def test_prefetching_takes_a_spare_core_and_changes_nothing(toy, toy_run, monkeypatch, spare_cores):
    class Workers(Callback):
        def on_train_start(self, trainer, method):
            assert trainer.train_dataloader.num_workers == spare_cores

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(torch.get_num_threads() + spare_cores))
    settings = ["data.prefetch=true", "trainer.accelerator=cpu", "evaluate=false"]
    assert_same_model(train(toy, settings, callbacks=Workers()), toy_run)


@pytest.mark.parametrize("by_backend", [False, True])
def test_tf32_is_off_in_geometry_and_restored(by_backend):
    matmul = torch.backends.cuda.matmul
    if by_backend and not hasattr(matmul, "fp32_precision"):
        pytest.skip("this torch has no settings by backend")
    try:
        if by_backend:
            matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("high")
        with full_precision(torch.zeros(1)):
            assert torch.get_float32_matmul_precision() == "highest" and not matmul.allow_tf32
        assert matmul.fp32_precision == "tf32" if by_backend else torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
