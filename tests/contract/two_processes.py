"""What each rank of the contract test runs: `python -m tests.contract.two_processes EXPERIMENT...`.

Starting a process costs more than any tiny experiment, so one pair of processes goes through them all.
"""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.trainer import make_trainer, quiet_lightning
from lightning_fit.experiment.training import build, train

QUIET = ["wandb.mode=disabled", "trainer.enable_progress_bar=false", "trainer.accelerator=cpu"]
ODD_COUNT = "data.max_samples=11"
TWO_NODES = ["trainer.num_nodes=2", "trainer.devices=1"]


class FirstStep(Callback):
    """Keeps this process's first loss, and the gradients of the first optimiser step."""

    loss = gradients = None

    def on_before_backward(self, trainer, method, loss):
        self.loss = self.loss or loss.item()

    def on_before_optimizer_step(self, trainer, method, optimizer):
        found = {name: p.grad.clone() for name, p in method.named_parameters() if p.grad is not None}
        self.gradients = self.gradients or found


def first_step(experiment, overrides):
    config = load_config(experiment, [*QUIET, "trainer.max_steps=1", "trainer.limit_val_batches=0", *overrides])
    torch.manual_seed(config.seed)
    step = FirstStep()
    with quiet_lightning():
        make_trainer(config.trainer, [step]).fit(config.build_method(), datamodule=config.build_data())
    return {"loss": step.loss, "gradients": step.gradients}


def observe(experiment, shared):
    """Train and evaluate on two nodes. Outputs are named relative to each rank's own working directory."""
    name, seen, model = experiment.stem, {}, experiment
    if load_config(experiment).build_method().trainable:
        seen = first_step(experiment, TWO_NODES)
        train(experiment, [*QUIET, *TWO_NODES, "trainer.max_steps=3", "evaluate=false", f"out=runs/{name}"])
        model = shared / "runs" / name
    result = evaluate(model, [*QUIET, *TWO_NODES, ODD_COUNT, f"out=runs/{name}"], save_predictions=f"{name}.npz")
    return {**seen, "metrics": result.metrics, "intervals": result.intervals}


def observe_toy(experiment):
    """What does not depend on the method: a plain Trainer's ranks, and a refusal that only rank 0 can see."""
    (method, data), seen = build(experiment), {}
    with quiet_lightning():
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(max_epochs=2, accelerator="cpu", devices=1, num_nodes=2, strategy="ddp", **quiet)
        trainer.fit(method, datamodule=data)
        trainer.test(method, datamodule=data, verbose=False)
    seen["steps"], seen["samples"] = trainer.global_step, method.summaries["centre_mm"].samples
    try:
        train(experiment, [*QUIET, *TWO_NODES, "out=runs/toy"])
    except InputError as error:
        seen["refusal"] = str(error)
    return seen


if __name__ == "__main__":
    for experiment in map(Path, sys.argv[1:]):
        seen = observe(experiment, shared=Path.cwd().with_name("node0"))
        seen |= observe_toy(experiment) if experiment.stem == "toy" else {}
        torch.save(seen, f"{Path.cwd()}-{experiment.stem}.pt")
