"""An outside package with the cheapest possible task: find the centre of a noisy cloud of points.

The method does what makes distributed training awkward. It takes an inner gradient, draws random numbers and leaves
a parameter unused.
"""

import os
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, MissingDataError, cached, fingerprint, spread
from lightning_fit.methods.base import Method, MethodConfig, Preview
from lightning_fit.metrics.body import PointError

SAMPLES = 23
POINTS = 6


class Batch(NamedTuple):
    points: Tensor
    centre: Tensor
    index: Tensor
    sequence: Tensor


@dataclass
class CloudConfig(DataConfig):
    noise: float = 0.1
    epoch_samples: int | None = 40


class Clouds(DataModule[Batch]):
    Config = CloudConfig
    generated = True

    @cached_property
    def table(self):
        def build(path):
            with (path.parents[1] / "builds.log").open("a") as log:
                print(os.getpid(), file=log)
            time.sleep(0.2)  # long enough for a second process to ask
            np.save(path, np.random.default_rng(0).normal(size=(SAMPLES, 1 + POINTS, 3)))

        return np.load(cached("clouds.npy", build))

    def train_samples(self):
        return len(self.table)

    def train_batch(self, rng):
        size = self.config.batch_size
        return self.batch(rng.normal(size=(size, 1 + POINTS, 3)), np.arange(size))

    def eval_set(self, split, max_samples):
        kept = spread(len(self.table), max_samples)
        return EvalSet(np.split(kept, range(5, len(kept), 5)), self.load, len(kept), fingerprint(split, kept), fps=30)

    def load(self, index):
        return self.batch(self.table[index], index)

    def batch(self, rows, index):
        centre, offsets = torch.tensor(rows, dtype=torch.float32).split([1, POINTS], dim=1)
        return Batch(centre + self.config.noise * offsets, centre, torch.tensor(index), torch.tensor(index // 4))


@dataclass
class RecordedConfig(DataConfig):
    take: int = 1
    noise: float = 0.2
    """Not the key of the same name in `CloudConfig`: the two have no common parent that declares it."""


class RecordedClouds(Clouds):
    """Stands for a data set that has to be downloaded."""

    Config = RecordedConfig
    generated = False
    fallback = ("data=clouds",)

    @cached_property
    def table(self):
        folder = Path(self.config.root or "downloads")
        if not folder.is_dir():
            raise MissingDataError(f"There are no clouds in {folder}.")
        return np.random.default_rng(1).normal(size=(SAMPLES, 1 + POINTS, 3))


@dataclass
class MeanConfig(MethodConfig):
    visible: Literal["all", "half"] = "all"


class ToyMean(Method[Batch, Tensor]):
    Config = MeanConfig
    trainable = False

    def seen(self, batch):
        return batch.points[:, : POINTS if self.config.visible == "all" else POINTS // 2]

    def predict(self, batch):
        return self.seen(batch).mean(dim=1, keepdim=True)[None]

    def configure_metrics(self):
        return {f"centre_mm/{iteration}": PointError() for iteration in range(3)}

    def update_metrics(self, metrics, batch, prediction):
        for iteration, centre in enumerate(prediction):
            metrics[f"centre_mm/{iteration}"].update(centre, batch.centre, sequence=batch.sequence)

    def protocol(self):
        return {"task": "centre", "visible": self.config.visible}

    def previews(self, batch, prediction):
        corners = prediction[-1, 0].numpy(force=True) + 0.2 * np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]])
        faces = np.array([[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]])
        return [Preview("centre", [(corners, faces, (0.5, 0.7, 0.9))], batch.points[0].numpy(force=True))]

    def export_prediction(self, batch, prediction):
        return {"index": batch.index, "centre": prediction[-1, :, 0]}

    def export_inputs(self, batch):
        return {"index": batch.index, "points": self.seen(batch)}

    def import_prediction(self, batch, saved):
        return saved("centre", batch.index)[None, :, None]


@dataclass
class ToyConfig(MeanConfig):
    width: int = 8
    dropout: float = 0.2
    step_seconds: float = 0.0
    """For tests that interrupt training: after 30 steps, it sleeps this long at a time while a file `hold` exists."""
    broken: Literal["none", "loss", "gradient"] = "none"
    """What turns into NaN at step 5."""


class Toy(ToyMean):
    Config = ToyConfig
    trainable = True

    def __init__(self, config, body):
        super().__init__(config, body)
        width = config.width
        self.guess = nn.Sequential(nn.Linear(3, width), nn.Dropout(config.dropout), nn.Linear(width, 3))
        self.rate = nn.Parameter(torch.tensor(0.1))
        self.unused = nn.Parameter(torch.zeros(2))
        self.register_buffer("scale", torch.tensor(1 + 2**-20))

    def predict(self, batch):
        points = self.seen(batch)
        centres = [self.guess(points[:, :1]).float() * self.scale]
        for _ in range(2):
            with torch.enable_grad():
                centre = centres[-1] if self.training else centres[-1].detach().requires_grad_()
                energy = (points - centre).square().mean(dim=1).sum() / 2
                (gradient,) = torch.autograd.grad(energy, centre, create_graph=self.training)
            centres.append(centres[-1] - self.rate * gradient)
        return torch.stack(centres)

    def losses(self, batch):
        while self.config.step_seconds and self.global_step >= 30 and Path("hold").exists():
            time.sleep(self.config.step_seconds)
        terms = {"centre": (self.predict(batch) - batch.centre).square().mean(), "rate": 1e-3 * self.rate.square()}
        if self.config.broken != "none" and self.global_step == 4:
            terms["rate"] = (self.rate * 0).sqrt() if self.config.broken == "gradient" else self.rate * torch.nan
        return terms
