"""What a training step costs for each shipped experiment, and how well it uses the machine."""

import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.timing import Bench
from lightning_fit.datasets.base import DataModule
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.experiment.trainer import make_trainer, quiet_lightning

ON_MOTION = ("hmd", "hmd-temporal", "keypoints")
OTHERS = {
    "face": (),
    "acap": ("data.identities=32", "data.poses=128", "method.pca_samples=288"),
    "landmarks": ("data.people=4", "method.pretrained=false"),
    "npm": ("data.identities=16", "data.poses=512", "trainer.max_steps=60"),
    "mocap": ("data.people=4",),
}
"""Few samples are prepared, which leaves the cost of a step as it is."""
_STEPS = "trainer.max_steps=24"
_COUNTED_EVERY = 4
_PRODUCT_SIZE = {"cpu": 1024}
_STAGES = {"SdfBatch": "sdf", "FlowBatch": "flow", "ViewBatch": "view"}
"""`npm` has a row for each kind of batch."""


@dataclass(frozen=True)
class Throughput:
    batch: int
    samples_per_second: float
    data_share: float
    """Of the time, with batches made in the training process itself."""
    peak_share: float
    """The step's matrix products and convolutions per second, as a share of what one large product reaches."""
    gradient_mb: float


@dataclass
class _Steps:
    waits: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    flops: list[int] = field(default_factory=list)
    gradient_bytes: int = 0


class _Meter(Callback):
    """Counts the operations of every fourth step, the first included, and times the others with their draws."""

    def __init__(self, bench: Bench, data: DataModule[Any]) -> None:
        self.bench, self.kinds = bench, defaultdict(_Steps)
        self._draw, data.draw = data.draw, self._timed_draw

    def _timed_draw(self, number: int) -> Any:
        start = self.bench.clock()
        batch = self._draw(number)
        self._wait = self.bench.clock() - start
        return batch

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._steps = steps = self.kinds[_STAGES.get(type(batch).__name__)]
        counted = (len(steps.flops) + len(steps.seconds)) % _COUNTED_EVERY == 0
        self._counter = FlopCounterMode(display=False).__enter__() if counted else None
        self._start = self.bench.clock()

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        if self._counter is not None:
            self._steps.gradient_bytes = sum(p.grad.nbytes for p in pl_module.parameters() if p.grad is not None)

    def on_train_batch_end(self, *_: Any) -> None:
        if self._counter is None:
            self._steps.waits.append(self._wait)
            self._steps.seconds.append(self._wait + self.bench.clock() - self._start)
        else:
            self._counter.__exit__(None, None, None)
            self._steps.flops.append(self._counter.get_total_flops())


def training(bench: Bench) -> dict[str, Throughput]:
    rows = {}
    for name, keys in (dict.fromkeys(ON_MOTION, bench.overrides) | OTHERS).items():
        for stage, row in throughput(bench, load_config(name, [_STEPS, *keys])).items():
            rows[f"{name}, {stage}" if stage else name] = row
    return rows


def throughput(bench: Bench, config: Experiment) -> dict[str | None, Throughput]:
    torch.manual_seed(0)
    method, data = config.build_method(), config.build_data()
    meter, device = _Meter(bench, data), bench.device
    placement = {"accelerator": device.type, "devices": 1 if device.index is None else [device.index]}
    with quiet_lightning():
        trainer = make_trainer(
            config.trainer | placement | {"limit_val_batches": 0, "enable_progress_bar": False}, [meter]
        )
        trainer.fit(method, datamodule=data)

    rows, peak = {}, _peak_flops(bench, torch.bfloat16 if "bf16" in trainer.precision else torch.float32)
    for stage, steps in meter.kinds.items():
        size, seconds = getattr(config.data, f"{stage}_batch", config.data.batch_size), statistics.median(steps.seconds)
        shares = statistics.median(steps.waits) / seconds, statistics.median(steps.flops) / seconds / peak
        rows[stage] = Throughput(size, size / seconds, *shares, steps.gradient_bytes / 1e6)
    return rows


def _peak_flops(bench: Bench, dtype: torch.dtype) -> float:
    size = _PRODUCT_SIZE.get(bench.device.type, 8192)
    matrix = torch.randn(size, size, device=bench.device, dtype=dtype)
    return 2 * size**3 / min(bench.time(lambda: matrix @ matrix) for _ in range(10))
