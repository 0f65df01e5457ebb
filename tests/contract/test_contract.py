"""What every registered method must do. A new method joins by adding `tiny/<method>.yaml`."""

import csv
import dataclasses
import math
import os
import sys
import typing
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning_utilities.core.apply_func import apply_to_collection

from benchmarks.timing import Bench
from benchmarks.training import throughput
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.registry import BASELINES, METHODS
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import quiet_lightning
from lightning_fit.experiment.training import build, train
from tests.contract.pretend_device import DEVICE, PretendDevice
from tests.contract.two_processes import ODD_COUNT, QUIET, first_step
from tests.experiment.support import (
    COMMAND,
    PLUGIN,
    TOY,
    Job,
    assert_same_model,
    installed,
    logged,
    loopback,
    sigterm_during_step,
)

# The toy is an outside package's method, written to have an inner gradient and an unused parameter.
EXPERIMENTS = {name: Path(__file__).parent / "tiny" / f"{name}.yaml" for name in METHODS.built_in} | {"toy": TOY}
TRAINING = [*QUIET, "trainer.max_steps=3", "trainer.log_every_n_steps=1", "evaluate=false"]
SILENT = {"enable_progress_bar": False, "enable_checkpointing": False, "enable_model_summary": False}

every_method = pytest.mark.parametrize("name", EXPERIMENTS)
every_trainable = pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name not in BASELINES])


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contract")
    with installed(PLUGIN), pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder


@pytest.fixture
def model(name, folder):
    """What `eval` takes: a finished run, trained once for all tests, or a baseline's config."""
    if name in BASELINES:
        return EXPERIMENTS[name]
    run = folder / "runs" / name  # in the working directory itself, it would hide the shipped model of that name
    return run if run.exists() else train(EXPERIMENTS[name], [*TRAINING, f"out={run}"])


@pytest.fixture
def result(name, model, folder):
    """Its evaluation on the CPU, made once for all tests, with the predictions and inputs beside it."""
    path = folder / f"{name}.json"
    if not path.exists():
        settings = [*QUIET, ODD_COUNT, "out=results"]
        evaluate(model, settings, save_predictions=f"{name}.npz", export_inputs=f"{name}-inputs.npz").save(path)
    return Result.load(path)


def tensors(value):
    found = []
    apply_to_collection(value, torch.Tensor, lambda tensor: found.append(tensor) or tensor, allow_frozen=True)
    return found


@every_method
def test_has_a_tiny_experiment(name):
    assert load_config(EXPERIMENTS[name]).method.name == name
    assert METHODS[name].trainable == (name not in BASELINES)


@every_trainable
def test_trains(name, model):
    assert len(logged(model)) == 3 and all(math.isfinite(loss) for _, loss in logged(model))
    config = load_config(EXPERIMENTS[name])
    torch.manual_seed(config.seed)
    before, after = (list(method.parameters()) for method in (config.build_method(), load_model(model)))
    assert not all(map(torch.equal, before, after))


@every_trainable
def test_resumes_exactly(name, model):
    settings = [*TRAINING, f"out={name}-stopped", "resume=true", "trainer.limit_val_batches=0"]
    with sigterm_during_step(2):
        train(EXPERIMENTS[name], settings)
    resumed = train(EXPERIMENTS[name], settings)
    assert_same_model(resumed, model)
    assert training_rows(resumed) == training_rows(model)


def training_rows(run):
    with (run / "metrics.csv").open() as file:
        return [{key: text for key, text in row.items() if text} for row in csv.DictReader(file) if row["train/loss"]]


@every_trainable
def test_trains_in_mixed_precision_with_accumulation(name):
    accumulate = "trainer.accumulate_grad_batches=2"
    full, mixed = (first_step(EXPERIMENTS[name], [accumulate, f"trainer.precision={p}"]) for p in (32, "bf16-mixed"))
    exact, rounded = (torch.cat([g.flatten() for g in step["gradients"].values()]) for step in (full, mixed))
    assert mixed["loss"] == pytest.approx(full["loss"], rel=0.05)
    assert torch.cosine_similarity(exact, rounded, dim=0) > 0.9


@every_method
def test_evaluates_and_scores_its_saved_predictions(name, result):
    assert result.samples == 11 and result.previews and result.seconds_per_sample > 0
    assert result.metrics and all(map(math.isfinite, result.metrics.values()))
    assert {"task", "body", "data", "split", "generated", "fingerprint"} <= result.protocol.keys()
    scored = evaluate(f"{name}.npz", [*QUIET, "out=results"])
    headline = next(iter(result.metrics))
    assert scored.protocol == result.protocol and headline in scored.metrics
    assert scored.metrics == pytest.approx({key: result.metrics[key] for key in scored.metrics}, rel=1e-3, abs=1e-3)


@every_method
def test_a_result_keeps_its_seed_and_every_sequence(name, result):
    assert result.seed == (None if name in BASELINES else 0) and result.sequences.keys() == result.metrics.keys()
    for metric, sequences in result.sequences.items():
        means, weights = zip(*sequences.values(), strict=True)
        assert np.average(means, weights=weights) == pytest.approx(result.metrics[metric])


@every_method
def test_exports_an_input_for_every_scored_sample(name, result):
    inputs, predictions = np.load(f"{name}-inputs.npz"), np.load(f"{name}.npz")
    assert set(predictions["index"]) <= set(inputs["index"]) and not {"poses", "translation"} & set(inputs)


@every_trainable
def test_protocol_keys_reach_training(name, model):
    """Any setting that changes the protocol must change the losses, unless it is only about scoring."""
    method, batch = (
        load_model(model).train(),
        load_config(EXPERIMENTS[name], ["data.batch_size=8"]).build_data().draw(0),
    )

    def loss():
        torch.manual_seed(0)
        return float(sum(method.losses(batch).values()).detach())

    protocol, usual = method.protocol(), loss()
    for section, key, other in other_settings(method.config):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(section, key, other)
            if method.protocol() != protocol and key not in method.scoring_keys:
                assert loss() != usual, f"{key}={other} changes the protocol, and training ignores it"


def other_settings(section):
    """Another value for each key of a config."""
    for key, hint in typing.get_type_hints(type(section)).items():
        value = getattr(section, key)
        if dataclasses.is_dataclass(value):
            yield from other_settings(value)
        elif typing.get_origin(hint) is typing.Literal:
            yield from ((section, key, other) for other in typing.get_args(hint) if other != value)
        elif isinstance(value, bool | int | float):
            yield section, key, not value if isinstance(value, bool) else type(value)(value / 2 or 0.5)


@pytest.mark.parametrize("name", ["hmd-temporal", "keypoints"])
def test_a_fitters_step_adds_no_wait_to_the_loops_own(name):
    """The loop reads the loss twice: for its check on NaN, and for the progress bar."""
    config = load_config(EXPERIMENTS[name], ["trainer.max_steps=2"])
    (row,) = throughput(Bench(torch.device("cpu")), config).values()
    assert row.operations > 100 and row.synchronisations == 2


@every_trainable
def test_a_plain_trainers_checkpoint_opens_everywhere(name, folder):
    method, data = build(EXPERIMENTS[name])
    with quiet_lightning():
        trainer = Trainer(max_steps=3, limit_val_batches=0, accelerator="cpu", logger=False, **SILENT)
        trainer.fit(method, datamodule=data)
        trainer.save_checkpoint(path := folder / f"{name}-plain.ckpt")
    loaded = type(method).load_from_checkpoint(path)
    torch.testing.assert_close(loaded.state_dict(), method.state_dict(), rtol=0, atol=0)
    assert loaded.hparams.method == method.hparams.method and loaded.hparams.data["name"] == data.config.name
    if not method.has_unused_parameters:
        sum(method.losses(data.draw(0)).values()).backward()
        assert all(parameter.grad is not None for parameter in method.parameters() if parameter.requires_grad)


@every_method
def test_reloads_and_runs_under_a_plain_trainer(name, model):
    """Lightning's default is inference mode, in which inner gradients would fail."""
    method, data = load_model(model), load_config(EXPERIMENTS[name], [ODD_COUNT]).build_data()
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        (metrics,) = trainer.test(method, datamodule=data, verbose=False)
        predictions = trainer.predict(method, datamodule=data)
    assert metrics and all(map(math.isfinite, metrics.values()))
    with torch.no_grad():
        direct = load_model(model)(next(iter(data.test_dataloader())))
    torch.testing.assert_close(tensors(predictions[0]), tensors(direct))


class Placement(Callback):
    """Notes where the module and its batches were."""

    def __init__(self):
        self.devices = set()

    def on_train_batch_end(self, trainer, method, outputs, batch, batch_idx):
        self.devices |= {tensor.device for tensor in [*method.parameters(), *tensors([outputs, batch])]}


@every_trainable
def test_trains_on_an_accelerator(name, model, accelerator):
    """Set-up, batch transfer, later batches, the optimiser and the checkpoint, all through the real `train`."""
    placement, out = Placement(), f"out={name}-{accelerator.device.type}"
    with accelerator.active():
        settings = [*TRAINING, *accelerator.overrides, "trainer.limit_val_batches=0", out]
        run = train(EXPERIMENTS[name], settings, callbacks=placement)
    assert placement.devices == {accelerator.device}
    found, expected = ([loss for _, loss in logged(folder)] for folder in (run, model))
    # A GPU draws other random numbers for dropout and augmentation.
    assert found == pytest.approx(expected, rel=1e-4 if accelerator.device == DEVICE else 0.5)


@every_method
def test_evaluates_on_an_accelerator(name, model, result, accelerator):
    with accelerator.active():
        found = evaluate(model, [*QUIET, *accelerator.overrides, ODD_COUNT, "out=accelerated"])
    assert found.previews and found.protocol == result.protocol
    assert found.metrics == pytest.approx(result.metrics, rel=accelerator.tolerance, abs=accelerator.tolerance)


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="this machine has fewer than two GPUs")
@every_trainable
def test_trains_and_evaluates_on_two_gpus(name, folder):
    settings = [*TRAINING, ODD_COUNT, "evaluate=true", "trainer.accelerator=cuda", "trainer.devices=2", "out=run"]
    with Job([*COMMAND, "train", EXPERIMENTS[name], *settings], folder / f"{name}-gpus", **loopback()) as job:
        job.finish()
    run = folder / f"{name}-gpus" / "run"
    on_cpu = evaluate(run, [*QUIET, "out=results"])
    assert Result.load(run / "result.json").metrics == pytest.approx(on_cpu.metrics, rel=2e-2, abs=2e-2)


def test_the_pretend_device_catches_what_a_gpu_would():
    there = torch.ones(3)
    with PretendDevice([there]):
        for mistake in (lambda x: x + torch.ones(3), lambda x: x * torch.from_numpy(np.ones(3)), lambda x: x.numpy()):
            with pytest.raises(AssertionError):
                mistake(2 * there)
        right = there[torch.arange(3)] + torch.ones(3).to(there) + torch.ones(3, device=there.device) + torch.tensor(1)
        assert right.device == DEVICE and right.cpu().numpy().tolist() == [4, 4, 4]


@pytest.fixture(scope="module")
def nodes(folder):
    """Runs every method on two real gloo processes, as two one-process nodes with an empty cache."""
    experiments = EXPERIMENTS.values()
    command = [sys.executable, "-m", "tests.contract.two_processes", *experiments]
    environment = {
        **loopback(),
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), os.environ["PYTHONPATH"]]),
        "LIGHTNING_FIT_CACHE": str(folder / "cache"),
    }
    with ExitStack() as stack:
        jobs = [stack.enter_context(Job(command, folder / f"node{n}", NODE_RANK=str(n), **environment)) for n in (0, 1)]
        for job in jobs:
            job.finish()
    return lambda name: [torch.load(folder / f"node{n}-{name}.pt", weights_only=True) for n in (0, 1)]


@every_trainable
def test_two_processes_give_the_gradients_of_one(name, nodes):
    """Each of the two batches keeps its own dropout and statistics, wherever it is computed."""
    alone = first_step(EXPERIMENTS[name], ["trainer.accumulate_grad_batches=2"])["gradients"]
    first, second = nodes(name)
    assert first["loss"] != second["loss"], "the ranks drew the same batch"
    size = max(float(gradient.abs().max()) for gradient in alone.values())
    assert size > 0
    for rank in (first, second):
        torch.testing.assert_close(rank["gradients"], alone, rtol=1e-4, atol=1e-5 * size)


def test_two_processes_update_the_code_rows_of_both(nodes, folder):
    """Across three stages, tables that each rank reads only in part end as they do in one process."""
    alone = train(EXPERIMENTS["npm"], [*TRAINING, "trainer.accumulate_grad_batches=2", "out=npm-alone"])
    found, expected = (load_model(run).model.pose_codes.weight for run in (folder / "node0" / "runs" / "npm", alone))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)  # a step moves a code by 5e-3


@every_method
def test_two_processes_count_each_sample_once(name, nodes, folder):
    ranks = nodes(name)
    model = EXPERIMENTS[name] if name in BASELINES else folder / "node0" / "runs" / name
    alone = evaluate(model, [*QUIET, ODD_COUNT, "out=alone"], save_predictions="alone.npz")
    for rank in ranks:
        assert rank["metrics"] == pytest.approx(alone.metrics, rel=1e-4)
        np.testing.assert_allclose(list(rank["intervals"].values()), list(alone.intervals.values()), rtol=1e-4)
    (written,) = (folder / "node0" / "runs" / name).glob("result*.json")
    assert (Result.load(written).protocol, Result.load(written).samples) == (alone.protocol, 11)
    assert np.array_equal(np.load(folder / "node0" / f"{name}.npz")["index"], np.load("alone.npz")["index"])


def test_a_plain_trainer_shares_the_data_once_and_a_refusal_reaches_every_rank(nodes):
    for rank in nodes("toy"):
        assert (rank["steps"], rank["samples"]) == (6, 23) and "already holds a run" in rank["refusal"]


def test_only_rank_zero_writes_and_a_cache_is_built_once(nodes, folder):
    assert list((folder / "node0").iterdir()) and not list((folder / "node1").iterdir())
    assert len((folder / "cache" / "builds.log").read_text().split()) == 1
