"""What every registered method must do. A new method joins by adding `tiny/<method>.yaml`."""

import math
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning_utilities.core.apply_func import apply_to_collection

from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.registry import BASELINES, METHODS
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import quiet_lightning
from lightning_fit.experiment.training import train
from tests.contract.pretend_device import DEVICE, PretendDevice
from tests.contract.two_processes import ODD_COUNT, QUIET, first_step
from tests.experiment.support import (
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
    assert_same_model(train(EXPERIMENTS[name], settings), model)


@every_trainable
def test_trains_in_mixed_precision_with_accumulation(name):
    accumulate = "trainer.accumulate_grad_batches=2"
    full, mixed = (first_step(EXPERIMENTS[name], [accumulate, f"trainer.precision={p}"]) for p in (32, "bf16-mixed"))
    exact, rounded = (torch.cat([g.flatten() for g in step["gradients"].values()]) for step in (full, mixed))
    assert mixed["loss"] == pytest.approx(full["loss"], rel=0.05)
    assert torch.cosine_similarity(exact, rounded, dim=0) > 0.9


@every_method
def test_evaluates_and_scores_its_saved_predictions(name, model):
    result = evaluate(model, [*QUIET, ODD_COUNT, "out=results"], save_predictions=f"{name}.npz")
    assert result.samples == 11 and result.previews and result.seconds_per_sample > 0
    assert result.metrics and all(map(math.isfinite, result.metrics.values()))
    assert {"task", "body", "data", "split", "generated", "fingerprint"} <= result.protocol.keys()
    scored = evaluate(f"{name}.npz", [*QUIET, "out=results"])
    headline = next(iter(result.metrics))
    assert scored.protocol == result.protocol and headline in scored.metrics
    assert scored.metrics == pytest.approx({key: result.metrics[key] for key in scored.metrics}, rel=1e-3, abs=1e-3)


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
        direct = load_model(model).predict(next(iter(data.test_dataloader())))
    torch.testing.assert_close(tensors(predictions[0]), tensors(direct))


@every_method
def test_tensors_follow_the_module_and_the_batch(name, model):
    method, data = load_model(model), load_config(EXPERIMENTS[name], [ODD_COUNT]).build_data()
    batch, metrics = next(iter(data.test_dataloader())), method.configure_metrics()
    training_batch = data.draw(0) if method.trainable else None
    method.to(DEVICE)
    with PretendDevice([*method.parameters(), *method.buffers(), *tensors([batch, training_batch])]):
        with torch.no_grad():
            prediction = method.predict(batch)
            method.update_metrics(metrics, batch, prediction)
            previews = method.previews(batch, prediction)
        assert all(tensor.device == DEVICE for tensor in tensors(prediction)) and previews
        if method.trainable:
            assert all(loss.device == DEVICE for loss in method.train().losses(training_batch).values())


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


def test_only_rank_zero_writes_and_a_cache_is_built_once(nodes, folder):
    assert list((folder / "node0").iterdir()) and not list((folder / "node1").iterdir())
    assert len((folder / "cache" / "builds.log").read_text().split()) == 1
