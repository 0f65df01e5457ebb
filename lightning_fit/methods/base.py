"""The base of every method: a subclass names its losses and metrics, and this does the rest.

Because the steps live here, each method trains on several devices, counts every evaluation sample
once, reports per-iteration curves and is timed in the same way.
"""

import dataclasses
import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataModule
from lightning_fit.geometry.precision import exact_products
from lightning_fit.methods import lightning_internals as internals
from lightning_fit.methods.optim import OptimConfig, make_optimizer, make_schedule
from lightning_fit.metrics.base import SequenceMean, Summary

BatchT = TypeVar("BatchT")
PredictionT = TypeVar("PredictionT")

FORMAT_VERSION = 1
CHECKPOINT_KEY = "lightning_fit"
"""The entry of a ``.ckpt`` file that says how to build its model."""
MODEL_KEYS = ("method", "data", "optim", "body", "seed", "name")
"""What a trained model keeps of its config. Where and how it was run does not carry over."""
MONITOR = "val/objective"
"""For callbacks: the headline metric of the latest validation, with its sign such that lower is better."""

Colour = tuple[float, float, float]
FIT_COLOUR, TRUE_COLOUR = (0.93, 0.68, 0.25), (0.38, 0.56, 0.84)
"""In previews: yellow and blue."""
SavedRows = Callable[[str, Int[Tensor, "*batch"]], Tensor]
"""``saved(name, index)``: the rows of one saved array for the samples ``index``, in its shape."""


@dataclass
class MethodConfig:
    """The keys under ``method``. A method's own config extends this."""

    name: str = ""


@dataclass(frozen=True)
class Preview:
    """One fit to look at: coloured meshes and observed points, in metres with Y up."""

    caption: str
    meshes: Sequence[tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "faces 3"], Colour]]
    points: Float[np.ndarray, "points 3"] | None = None
    image: UInt8[np.ndarray, "height width 3"] | None = None
    """A finished picture, shown in place of a render of the meshes."""


@dataclass
class Evaluation:
    """One rank's share of an evaluation."""

    metrics: dict[str, SequenceMean]
    seconds: float = 0.0
    """Spent in `Method.predict`."""
    samples: int = 0


class Method(LightningModule, Generic[BatchT, PredictionT]):
    """Base of all methods and baselines.

    Everything needed to predict must be a parameter or a persistent buffer. Statistics of the
    training data can be filled in from ``self.trainer.datamodule`` in ``setup("fit")``.

    Args:
        config: An instance of the class's `Config`, a dataclass whose fields are the keys under `method`.
        body: The body that the experiment names.
    """

    Config: ClassVar[type[MethodConfig]] = MethodConfig
    trainable: ClassVar[bool] = True
    """False for a baseline, which has no losses and is evaluated straight from its config."""
    tunable: ClassVar[bool] = True
    """False where training begins by deriving weights from the data, so that it cannot start from ``init``."""
    scores_motion: ClassVar[bool] = False
    """True if some metric needs consecutive frames. A capped evaluation then keeps whole clips."""
    scoring_keys: ClassVar[tuple[str, ...]] = ()
    """The keys of `protocol` settings that change only how errors are measured. Training obeys all the others."""
    has_unused_parameters: bool = True
    """Whether a training step may leave a parameter without a gradient. False spares DDP a search at each step."""

    def __init_subclass__(cls, **options: Any) -> None:
        """What a shipped method says of its parameters need not hold for someone's variant of it."""
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("lightning_fit.") and "has_unused_parameters" not in vars(cls):
            cls.has_unused_parameters = True

    def __init__(self, config: MethodConfig, body: BodyModel) -> None:
        super().__init__()
        self.config = config
        self.body = body
        self.optim = OptimConfig()
        self.summaries: dict[str, Summary] = {}
        """The metrics of the latest evaluation, over all ranks."""
        self.seconds_per_sample = math.nan
        """What `predict` cost one process in the latest evaluation."""
        self.saved_rows: SavedRows | None = None
        """When set, evaluation scores these predictions in place of the method's own."""
        self.saved_joints = False
        """Whether those are joint positions alone."""
        self.evaluation = Evaluation({})
        """The evaluation under way, or the latest."""
        self.save_hyperparameters(_plain({"method": dataclasses.asdict(config), "body": getattr(body, "name", None)}))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, **options: Any
    ) -> Self:
        """The model in a checkpoint of any ``Trainer``, in evaluation mode. No code from the file is run.

        Args:
            checkpoint_path: A ``.ckpt`` file, or anything else that `load_model` takes.
            map_location: The device to put it on. Unset, it is the CPU.
            options: Top-level config keys to change, such as ``body="SMPL_NEUTRAL.pkl"``. With ``config=`` and a
                `BodyModel` as ``body=``, Lightning's own loader builds the class from those.
        """
        if "config" in options:
            return super().load_from_checkpoint(checkpoint_path, map_location, **options)
        from lightning_fit.experiment.checkpoints import load_as  # only the registry knows which class a file names

        method = load_as(cls, checkpoint_path, **options)
        return method.to(map_location) if isinstance(map_location, str | torch.device) else method

    def forward(self, batch: BatchT) -> PredictionT:
        """The same as `predict`."""
        return self.predict(batch)

    def losses(self, batch: BatchT) -> dict[str, Float[Tensor, ""]]:
        """Weighted terms, each a mean over the batch. Their sum is minimised."""
        raise NotImplementedError

    def predict(self, batch: BatchT) -> PredictionT:
        """The method's answer. Gradients are off: take inner ones under ``torch.enable_grad()``."""
        raise NotImplementedError

    def configure_metrics(self) -> dict[str, SequenceMean]:
        """Fresh metrics, the headline one first. Names carry their unit.

        ``"mpjpe_mm/2"`` is iteration 2 of the curve ``mpjpe_mm``; list a curve's points in order, and the
        last is also reported under the plain name. A metric that is never updated is left out.
        """
        raise NotImplementedError

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: BatchT, prediction: PredictionT) -> None:
        """Score one batch. This runs in float32 and is not timed."""
        raise NotImplementedError

    def protocol(self) -> dict[str, str]:
        """The task settings that two results must share to be comparable."""
        return {}

    def previews(self, batch: BatchT, prediction: PredictionT) -> list[Preview]:
        """A few fits from this batch, for wandb, reports and leaderboards."""
        return []

    def export_prediction(self, batch: BatchT, prediction: PredictionT) -> dict[str, Tensor]:
        """The final answer as arrays with one row per sample; ``"index"`` identifies the rows."""
        raise InputError(f"The method {self.config.name!r} cannot save its predictions.")

    def import_prediction(self, batch: BatchT, saved: SavedRows) -> PredictionT:
        """The inverse of `export_prediction`, through which an outside method is scored."""
        raise InputError(f"The method {self.config.name!r} cannot score saved predictions.")

    def export_inputs(self, batch: BatchT) -> dict[str, Tensor]:
        """All that `predict` may see and nothing of the truth, as arrays with one row per ``"index"``."""
        raise InputError(f"The method {self.config.name!r} cannot export its inputs.")

    def update_joint_metrics(self, metrics: dict[str, SequenceMean], batch: BatchT, saved: SavedRows) -> None:
        """Score the saved array ``joints``, by those metrics that need no rotations and no surface."""
        raise InputError(
            f"The task of {self.config.name!r} cannot be scored from joint positions alone. "
            "Give the arrays that 'eval --save-predictions' writes."
        )

    def predicted_samples(self, batch: Any) -> int:
        """How many samples `predict` works on, which its time is divided by."""
        scored = getattr(batch, "scored", None)
        return len(batch.sequence) if scored is None else int(scored.sum())

    def full_protocol(self, data: DataModule[Any]) -> dict[str, str]:
        """Everything that decides what an evaluation on ``data`` can be compared with."""
        settings = {**self.protocol(), "body": self.body.data.identity, **data.protocol()}
        return {key: str(value) for key, value in settings.items()}

    def describe(self) -> dict[str, Any]:
        """The config from which this model can be built again, as plain values."""
        kept = {key: value for key, value in self.hparams.items() if key in MODEL_KEYS}
        return _plain({**kept, "method": dataclasses.asdict(self.config), "optim": dataclasses.asdict(self.optim)})

    @property
    def fitting(self) -> bool:
        """Whether ``Trainer.fit`` is running, be it in a training step or in a validation."""
        trainer = internals.attached_trainer(self)
        return trainer is not None and trainer.state.fn == "fit" and trainer.state.stage is not None

    @property
    def progress(self) -> float:
        """The share of the run that lies before this step: 0 without a trainer, and in a run without an end."""
        if not self.fitting:
            return 0.0
        steps = self.global_step if self.trainer.max_steps >= 0 else self._steps_by_epochs(finished=False)
        return steps / max(self.trainer.estimated_stepping_batches, 1)

    def configure_callbacks(self) -> list[Callback]:
        present = self.trainer.callbacks  # type: ignore[attr-defined]
        return [] if any(isinstance(callback, _Setup) for callback in present) else [_Setup()]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kind = f"{type(self).__module__}:{type(self).__qualname__}"
        ours = {"format_version": FORMAT_VERSION, "config": self.describe(), "class": kind}
        checkpoint[CHECKPOINT_KEY] = ours | checkpoint.get(CHECKPOINT_KEY, {})

    def make_optimizer(self, fused: bool) -> torch.optim.Optimizer:
        """The optimiser that the schedule drives."""
        return make_optimizer(self.parameters(), self.optim, fused)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The optimiser and schedule that the keys under `optim` describe. Override it to use others."""
        trainer = self.trainer
        # A fused optimiser unscales fp16 gradients itself, too late for them to be clipped.
        precision = trainer.precision_plugin
        clips_scaled = isinstance(precision, MixedPrecision) and bool(trainer.gradient_clip_val)
        fused = self.device.type in _FUSED_DEVICES and not clips_scaled
        optimizer = self.make_optimizer(fused)
        epoch_steps = internals.batches_per_epoch(trainer) / trainer.accumulate_grad_batches
        in_epochs = math.isfinite(epoch_steps) and (self.optim.schedule == "step" or trainer.max_steps < 0)
        position = self._steps_by_epochs if in_epochs else None
        schedule = make_schedule(optimizer, self.optim, trainer.estimated_stepping_batches, epoch_steps, position)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _steps_by_epochs(self, finished: bool = True) -> float:
        """The steps so far, had the whole run been on this many devices. A resume on others keeps its epoch."""
        trainer = self.trainer
        if not math.isfinite(trainer.num_training_batches):
            return self.global_step
        begun = internals.batches_into_epoch(trainer)
        group = trainer.accumulate_grad_batches
        steps = begun / group if finished else max(begun - 1, 0) // group
        return trainer.current_epoch * trainer.num_training_batches / group + steps

    def training_step(self, batch: BatchT) -> Float[Tensor, ""]:
        terms = self.losses(batch)
        loss = torch.stack([term.float() for term in terms.values()]).sum()
        self.log_dict({f"train/{name}": term.detach() for name, term in terms.items()})
        self.log("train/loss", loss.detach(), prog_bar=True)
        return loss

    def predict_step(self, batch: BatchT | None) -> PredictionT | None:
        if batch is None:  # this rank has run out of batches before the others
            return None
        with _evaluating(batch) as batch:
            return self.predict(batch)

    def test_step(self, batch: BatchT | None) -> dict[str, PredictionT] | None:
        if batch is None:
            return None
        evaluation, saved = self.evaluation, self.saved_rows
        with _evaluating(batch) as batch:
            if saved is not None and self.saved_joints:
                with torch.autocast(self.device.type, enabled=False):
                    self.update_joint_metrics(evaluation.metrics, batch, saved)
                return None
            start = self._clock()
            prediction = self.predict(batch) if saved is None else self.import_prediction(batch, saved)
            evaluation.seconds += self._clock() - start
            evaluation.samples += self.predicted_samples(batch)
            with torch.autocast(self.device.type, enabled=False):
                self.update_metrics(evaluation.metrics, batch, prediction)
        return {"prediction": prediction}

    def validation_step(self, batch: BatchT | None) -> dict[str, PredictionT] | None:
        return self.test_step(batch)

    def on_test_epoch_start(self) -> None:
        metrics = self.configure_metrics()
        self.evaluation = Evaluation({name: metric.to(self.device) for name, metric in metrics.items()})
        if self.trainer.world_size > 1:
            _patient_group(torch.distributed.group.WORLD)  # made now, while the ranks are together

    def on_validation_epoch_start(self) -> None:
        self.on_test_epoch_start()

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def on_validation_epoch_end(self) -> None:
        self._summarise("val")

    def _summarise(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            _wait_for_all_ranks()
        metrics = self.evaluation.metrics
        found = {name: metric.summary() for name, metric in metrics.items()}
        found = {name: summary for name, summary in found.items() if summary.samples}
        self.summaries = {}
        for key, summary in found.items():
            name = key.partition("/")[0]
            self.summaries[name] = found.get(name, summary)
            self.summaries[key] = summary
        work = torch.tensor([self.evaluation.seconds, self.evaluation.samples], device=self.device)
        seconds, samples = self.trainer.strategy.reduce(work, reduce_op="sum").tolist()
        self.seconds_per_sample = seconds / max(samples, 1)
        for place, (key, summary) in enumerate(self.summaries.items()):
            if "/" not in key:
                self.log(f"{stage}/{key}", summary.mean, prog_bar=place == 0, sync_dist=True)
        if found and stage == "val":
            sign = -1 if metrics[next(iter(found))].higher_is_better else 1
            self.log(MONITOR, sign * next(iter(self.summaries.values())).mean, logger=False, sync_dist=True)

    def _clock(self) -> float:
        torch.get_device_module(self.device).synchronize()
        return time.perf_counter()


_FUSED_DEVICES = ("cpu", "cuda", "mps", "xpu")
_PATIENCE = timedelta(days=20)


class _Setup(Callback):
    """What a method needs of any trainer. As a callback, it survives a subclass's own hooks."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        if not pl_module.training:  # Lightning would train a loaded model with its statistics frozen
            pl_module.train()
        data = trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, DataModule) and data.config.name:
            pl_module.hparams.update(_plain({"data": dataclasses.asdict(data.config), "seed": data.seed}))
        saved = pl_module.state_dict().keys()
        constants = [name for name, _ in pl_module.named_buffers() if name not in saved]  # such as the body model
        internals.configure_ddp(trainer, pl_module, find_unused=pl_module.has_unused_parameters, constants=constants)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        internals.forget_logged_steps(trainer)


def _plain(tree: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(tree, default=str))


@cache
def _patient_group(world: object) -> Any:
    """All the ranks of ``world`` again, without the half-hour limit that detects a hung training step."""
    return torch.distributed.new_group(timeout=_PATIENCE)


def _wait_for_all_ranks() -> None:
    """One rank's share of an evaluation can take hours longer than another's. Polling lets signals through."""
    barrier = torch.distributed.barrier(_patient_group(torch.distributed.group.WORLD), async_op=True)
    while not barrier.is_completed():
        time.sleep(0.005)
    barrier.wait()


@contextmanager
def _evaluating(batch: BatchT) -> Iterator[BatchT]:
    """Switch TF32 off, and leave Lightning's inference mode, in which ``enable_grad`` would silently do nothing."""
    was_inference = torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.no_grad(), exact_products():
        if was_inference:
            batch = apply_to_collection(batch, Tensor, Tensor.clone, allow_frozen=True)
        yield batch
