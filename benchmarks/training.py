"""What a training step costs for each shipped experiment, and how well it uses the machine."""

import statistics
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.timing import Bench
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.methods.acap.module import Acap
from lightning_fit.methods.base import Method
from lightning_fit.methods.optim import make_optimizer

ON_MOTION = ("hmd", "hmd-temporal", "keypoints")
OTHERS = {"face": (), "acap": ("data.identities=32", "data.poses=128", "method.pca_samples=288")}
"""ACAP's features are prepared for a few meshes only, which leaves the cost of a step as it is."""
_LEAST_STEPS = 5
_PRODUCT_SIZE = {"cpu": 1024}


class Stepper:
    """The work of one step of `train`, without Lightning's logging."""

    def __init__(self, config: Experiment, method: Method[Any, Any], device: torch.device) -> None:
        self.method, self.clip = method.to(device).train(), config.trainer.get("gradient_clip_val")
        self.optimizer = make_optimizer(method.parameters(), config.optim, fused=True)

    def __call__(self, batch: Any) -> Tensor:
        loss = torch.stack(list(self.method.losses(batch).values())).sum()
        self.optimizer.zero_grad()
        loss.backward()
        if self.clip:
            torch.nn.utils.clip_grad_norm_(self.method.parameters(), self.clip)
        self.optimizer.step()
        return loss.detach()


@dataclass(frozen=True)
class Throughput:
    batch: int
    samples_per_second: float
    data_share: float
    """Of the time, with batches made in the training process itself."""
    peak_share: float
    """The step's matrix products per second, as a share of what one large product reaches."""
    gradient_mb: float


def training(bench: Bench) -> dict[str, Throughput]:
    peak = _peak_flops(bench)
    overrides = dict.fromkeys(ON_MOTION, bench.overrides) | OTHERS
    return {name: _throughput(bench, load_config(name, keys), peak) for name, keys in overrides.items()}


def _throughput(bench: Bench, config: Experiment, peak: float) -> Throughput:
    torch.manual_seed(0)
    method, data = config.build_method(), config.build_data()
    if isinstance(method, Acap):
        method.prepare(data)
    step = Stepper(config, method, bench.device)
    batch = move_data_to_device(data.draw(0), bench.device)
    with FlopCounterMode(display=False) as counter:
        step(batch)

    waits, steps = [], []
    while len(steps) < _LEAST_STEPS or sum(steps) < bench.seconds / 3:
        start = bench.clock()
        batch = move_data_to_device(data.draw(len(steps) + 1), bench.device)
        drawn = bench.clock()
        step(batch)
        waits.append(drawn - start)
        steps.append(bench.clock() - start)
    size, seconds = config.data.batch_size, statistics.median(steps)
    gradients = sum(parameter.grad.nbytes for parameter in method.parameters() if parameter.grad is not None)
    share = counter.get_total_flops() / seconds / peak
    return Throughput(size, size / seconds, statistics.median(waits) / seconds, share, gradients / 1e6)


def _peak_flops(bench: Bench) -> float:
    size = _PRODUCT_SIZE.get(bench.device.type, 8192)
    matrix = torch.randn(size, size, device=bench.device)
    return 2 * size**3 / min(bench.time(lambda: matrix @ matrix) for _ in range(10))
