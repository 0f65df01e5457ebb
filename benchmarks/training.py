"""What a training step costs for each shipped experiment, and how well it uses the machine."""

import json
import statistics
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.profilers import PassThroughProfiler
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.timing import Bench
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.experiment.training import train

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
_TRAINING_ALONE = (
    "evaluate=false",
    "wandb.mode=disabled",
    "trainer.limit_val_batches=0",
    "trainer.enable_checkpointing=false",
)
_COUNTED_EVERY = 4
_PRODUCT_SIZE = {"cpu": 1024}
_WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "equal",
    "_linalg_check_errors",
    "_linalg_svd",
}
"""Operations whose result, or its shape or error status, is needed on the host."""
_NO_KERNEL = {"_unsafe_view", "empty", "empty_like", "new_empty"}
_STAGES = {"SdfBatch": "sdf", "FlowBatch": "flow", "ViewBatch": "view"}
"""`npm` has a row for each kind of batch."""


@dataclass(frozen=True)
class Throughput:
    batch: int
    samples_per_second: float
    data_share: float
    """Of the time, with the shipped settings. Where they prefetch, that takes a second core."""
    peak_share: float
    """The step's matrix products and convolutions per second, as a share of what one large product reaches."""
    gradient_mb: float
    operations: int
    """In the forward and backward pass, views aside. A GPU launches about one kernel for each."""
    synchronisations: int
    """The reads for which the host must wait, in the whole step with its optimiser, logging and callbacks."""
    host_copies: int
    """Small tensors that the whole step makes from Python numbers. Copying one to a GPU waits for it too."""


@dataclass
class _Steps:
    waits: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    flops: list[int] = field(default_factory=list)
    gradient_bytes: int = 0
    counts: tuple[int, int, int] = (0, 0, 0)


class Operations(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = self.synchronisations = self.host_copies = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        masked = any(index is not None and index.dtype == torch.bool for index in indices)
        self.host_copies += name == "lift_fresh"
        self.operations += not function.is_view and name not in _NO_KERNEL
        self.synchronisations += masked or name in _WAITING
        return function(*args, **kwargs or {})


class _Reads(TorchFunctionMode):
    """Counts the reads that are no operation of torch's dispatcher."""

    def __init__(self, counted: Operations) -> None:
        super().__init__()
        self.counted = counted

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counted.synchronisations += function in (torch.Tensor.tolist, torch.Tensor.numpy)
        return function(*args, **kwargs or {})


class _Waiting(PassThroughProfiler):
    """How long the training loop last waited for a batch."""

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self.bench, self.seconds = bench, 0.0

    def start(self, action_name: str) -> None:
        if action_name.endswith("train_dataloader_next"):
            self._start = self.bench.clock()

    def stop(self, action_name: str) -> None:
        if action_name.endswith("train_dataloader_next"):
            self.seconds = self.bench.clock() - self._start


class _Meter(Callback):
    """Counts the operations of every fourth step, the first included, and times the others with their waits."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.kinds, self.waiting = bench, defaultdict(_Steps), _Waiting(bench)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A step begins before every other callback, and ends after those of `train`."""
        trainer.callbacks = [LambdaCallback(on_train_batch_start=self._begin), *trainer.callbacks]
        trainer.profiler, self.precision = self.waiting, trainer.precision

    def _begin(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._steps = steps = self.kinds[_STAGES.get(type(batch).__name__)]
        self._modes, self._counted = ExitStack(), None
        if (len(steps.flops) + len(steps.seconds)) % _COUNTED_EVERY == 0:
            self._flops = self._modes.enter_context(FlopCounterMode(display=False))
            self._counted = self._modes.enter_context(Operations())
            self._modes.enter_context(_Reads(self._counted))
        self._start = self.bench.clock()

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        if self._counted is not None:
            self._operations = self._counted.operations
            self._steps.gradient_bytes = sum(p.grad.nbytes for p in pl_module.parameters() if p.grad is not None)

    def on_train_batch_end(self, *_: Any) -> None:
        self._modes.close()
        if (counted := self._counted) is None:
            self._steps.waits.append(self.waiting.seconds)
            self._steps.seconds.append(self.waiting.seconds + self.bench.clock() - self._start)
        else:
            self._steps.counts = self._operations, counted.synchronisations, counted.host_copies
            self._steps.flops.append(self._flops.get_total_flops())


def training(bench: Bench) -> dict[str, Throughput]:
    rows = {}
    for name, keys in (dict.fromkeys(ON_MOTION, bench.overrides) | OTHERS).items():
        for stage, row in throughput(bench, load_config(name, [_STEPS, *keys])).items():
            rows[f"{name}, {stage}" if stage else name] = row
    return rows


def throughput(bench: Bench, config: Experiment) -> dict[str | None, Throughput]:
    """Of a real `train`, without its validations and its closing evaluation."""
    meter, device = _Meter(bench), bench.device
    placement = f"trainer.accelerator={device.type}", f"trainer.devices={1 if device.index is None else [device.index]}"
    with TemporaryDirectory() as folder:
        (file := Path(folder, "experiment.yaml")).write_text(json.dumps(config.to_tree()))
        train(file, [*placement, *_TRAINING_ALONE, f"out={Path(folder, 'run')}"], callbacks=meter)

    rows, peak = {}, _peak_flops(bench, torch.bfloat16 if "bf16" in meter.precision else torch.float32)
    for stage, steps in meter.kinds.items():
        size, seconds = getattr(config.data, f"{stage}_batch", config.data.batch_size), statistics.median(steps.seconds)
        shares = statistics.median(steps.waits) / seconds, statistics.median(steps.flops) / seconds / peak
        rows[stage] = Throughput(size, size / seconds, *shares, steps.gradient_bytes / 1e6, *steps.counts)
    return rows


def _peak_flops(bench: Bench, dtype: torch.dtype) -> float:
    size = _PRODUCT_SIZE.get(bench.device.type, 8192)
    matrix = torch.randn(size, size, device=bench.device, dtype=dtype)
    return 2 * size**3 / min(bench.time(lambda: matrix @ matrix) for _ in range(10))
