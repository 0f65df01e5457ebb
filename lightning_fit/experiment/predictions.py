"""Files for outside methods: the inputs that they may see, our predictions to study, and theirs to be scored.

Each is an `.npz` with one row per sample in each array. The inputs of `hmd` and `mocap` hold whole sequences, with a
mask `scored`. Predictions have these entries:

- `format_version` is 1.
- `config` and `protocol` are JSON, copied from the inputs. The first picks the task and data, and `experiment` may name
  a shipped task in its place. The second is optional, and guards against scoring on other samples.
- `index` (N,) has sample numbers from the inputs, in any order. Every scored sample must be there.
- The task's arrays are those of `Method.export_prediction`. For `hmd` they are `poses` (N, joints, 3) in axis-angle,
  and `translation` (N, 3).
- Or `joints` (N, 22, 3) gives positions alone, for `hmd`, `keypoints`, `multiview` and `mocap`. Metrics of rotations
  and surfaces are then left out. 3DPW takes Human3.6M's 17 joints, and its challenge SMPL's 24.
- `model` and `seed` are optional: the name on the leaderboard, and the training seed.

Joints are in the world for `hmd` and `multiview`, and in the camera's axes otherwise: Y up and Z towards the camera for
`keypoints`, and OpenCV's for `mocap`.
"""

import json
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Int
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.experiment.catalogue import shipped_checkpoints
from lightning_fit.experiment.checkpoints import find_model
from lightning_fit.experiment.config_files import Tree, shipped_configs
from lightning_fit.experiment.registry import suggest
from lightning_fit.experiment.trainer import chunk_number, data_of
from lightning_fit.geometry.precision import exact_products

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SavedPredictions:
    """A predictions file in memory. Calling it looks up rows, as `Method.import_prediction` expects."""

    path: Path
    tree: Tree
    """The config of the task that it answers."""
    protocol: dict[str, str]
    index: Int[np.ndarray, " rows"]
    """In ascending order, as are the rows of ``arrays``."""
    arrays: dict[str, np.ndarray]
    seed: int | None = None
    """That the method was trained with."""

    @property
    def joints_alone(self) -> bool:
        return "joints" in self.arrays and "poses" not in self.arrays

    @property
    def scattered(self) -> bool:
        """Whether the samples are evenly spread single frames, and not whole clips."""
        gaps = np.diff(self.index)
        return len(gaps) == 0 or bool(gaps.max() > 1 and np.ptp(gaps) <= 1)

    @classmethod
    def load(cls, path: Path) -> "SavedPredictions":
        entries = load_npz(path)
        if "format_version" not in entries or "index" not in entries:
            raise InputError(
                f"{path} is not a predictions file: it needs 'format_version' and 'index'. See docs/runs.md."
            )
        check_version(entries.pop("format_version").tolist(), FORMAT_VERSION, path)
        texts = {key: str(value.astype(str)) for key, value in entries.items() if value.dtype.kind in "SU"}
        arrays = {key: value for key, value in entries.items() if key not in texts and value.ndim}
        if texts.get("content") == InputWriter.content:
            raise InputError(f"{path} holds inputs, not predictions. Write your method's answers to a new file.")
        index = arrays.pop("index", np.zeros(0))
        if index.ndim != 1 or index.dtype.kind not in "iu" or not 0 < len(index) == len(np.unique(index)):
            raise InputError(f"{path}: 'index' must list whole numbers, each sample once.")
        for key, array in arrays.items():
            if len(array) != len(index):
                raise InputError(
                    f"{path}: {key!r} has {len(array)} rows but 'index' has {len(index)}. Give one per sample."
                )
            if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
                raise InputError(
                    f"{path}: {key!r} holds values that are not finite numbers. Every sample needs an answer."
                )
        order = np.argsort(index)
        tree = {**_task(texts, path), "name": texts.get("model", path.stem)}
        protocol = _mapping(texts.get("protocol", "{}"), path)
        seed = entries.get("seed", np.array(""))
        trained_with = int(seed) if seed.ndim == 0 and seed.dtype.kind in "iu" else None
        return cls(path, tree, protocol, index[order], {key: rows[order] for key, rows in arrays.items()}, trained_with)

    def __call__(self, name: str, index: Int[Tensor, "*batch"]) -> Tensor:
        if name not in self.arrays:
            raise InputError(f"{self.path} has no array {name!r}, which this task needs. See docs/runs.md.")
        wanted = index.cpu().numpy()
        rows = np.searchsorted(self.index, wanted).clip(max=len(self.index) - 1)
        missing = wanted[self.index[rows] != wanted]
        if missing.size:
            raise InputError(
                f"{self.path} has no prediction for sample {missing.flat[0]}. "
                "Predict every sample, or give the data.split and data.max_samples that the file was made for."
            )
        values = torch.as_tensor(self.arrays[name][rows])
        return (values.float() if values.is_floating_point() else values).to(index.device)

    def check(self, protocol: dict[str, str], body: str) -> None:
        """Refuse to be scored under another protocol than the file states, which may name the ``body`` by its path."""
        changed = [key for key, value in self.protocol.items() if protocol.get(key) != value]
        if self.protocol.get("body") == body and "body" in changed:
            changed.remove("body")
        if changed == ["fingerprint"]:
            message = f"{self.path} was made for another selection of samples; they are matched by index."
            warnings.warn(message, InputWarning, stacklevel=2)
        elif changed:
            details = "; ".join(f"{key} is {self.protocol[key]!r}, not {protocol.get(key)!r}" for key in changed)
            raise InputError(
                f"{self.path} was made under another protocol ({details}). Evaluate it with those settings."
            )


class RowWriter(Callback):
    """Gathers arrays from every rank's batches during a test, and has rank 0 write them as one ``.npz``."""

    content: ClassVar[str]

    def __init__(self, path: Path, tree: Tree, seed: int | None = None) -> None:
        if path.suffix.lower() != ".npz":
            raise InputError(f"{path}: {self.content} are saved as .npz. Use that suffix.")
        if path.exists() and _content_of(path) != self.content:
            raise InputError(f"{path} exists, and is not a file of {self.content}. Choose another name, or delete it.")
        self.path = path
        self.tree = tree
        self.seed = seed
        self.parts: dict[int, dict[str, Tensor]] = {}
        """By the number of the batch."""

    def rows(self, method: Any, batch: Any, outputs: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def labels(self) -> dict[str, Any]:
        """The entries that say whose rows these are."""
        raise NotImplementedError

    def on_test_batch_end(
        self, trainer: Trainer, method: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch is not None:
            rows = self.rows(method, batch, outputs).items()
            self.parts[chunk_number(trainer, batch_idx)] = {
                key: (row.float() if row.is_floating_point() else row).detach().cpu() for key, row in rows
            }

    def on_test_end(self, trainer: Trainer, method: Any) -> None:
        own = [{key: rows.numpy() for key, rows in part.items()} for part in self.parts.values()]
        shares: list[Any] = [own] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, own)
        if not trainer.is_global_zero:
            return
        parts = [part for share in shares for part in share]
        arrays = {key: _joined([part[key] for part in parts]) for key in parts[0]}
        rows = np.unique(arrays["index"], return_index=True)[1]  # sorts, and drops a clip's padding
        entries: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            **self.labels(),
            "config": json.dumps(self.tree),
            "protocol": json.dumps(method.full_protocol(data_of(trainer))),
            **{key: array[rows] for key, array in arrays.items()},
        }
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **entries)


class PredictionWriter(RowWriter):
    content = "predictions"

    def rows(self, method: Any, batch: Any, outputs: Any) -> dict[str, Tensor]:
        if outputs is None:
            raise InputError("Joint positions alone are not a whole prediction. Leave out --save-predictions.")
        return method.export_prediction(batch, outputs["prediction"])

    def labels(self) -> dict[str, Any]:
        return {"model": self.tree["name"]} | ({} if self.seed is None else {"seed": self.seed})


class InputWriter(RowWriter):
    content = "inputs"

    def rows(self, method: Any, batch: Any, outputs: Any) -> dict[str, Tensor]:
        with torch.autocast(method.device.type, enabled=False), exact_products():
            return method.export_inputs(batch)

    def labels(self) -> dict[str, Any]:
        return {"content": self.content}


def _content_of(path: Path) -> str | None:
    """Whether a file holds predictions or inputs. Only the names of its entries are read."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
    except (OSError, zipfile.BadZipFile):
        return None
    if not {"format_version", "index", "config"} <= names:
        return None
    return "inputs" if "content" in names else "predictions"


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """All the rows, padded with zeros to the largest: meshes differ in size."""
    shape = np.max([part.shape for part in parts], axis=0)[1:]
    return np.concatenate([np.pad(part, [(0, 0), *((0, gap) for gap in shape - part.shape[1:])]) for part in parts])


def _task(texts: dict[str, str], path: Path) -> Tree:
    if "config" in texts:
        return _mapping(texts["config"], path)
    shipped = {**shipped_configs(), **shipped_checkpoints()}
    name = texts.get("experiment", "")
    if name not in shipped:
        raise InputError(f"{path}: 'experiment' must name the task that it answers. {suggest(name, shipped)}")
    return find_model(shipped[name]).tree


def _mapping(text: str, path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError, RecursionError):
        raise InputError(f"{path}: 'config' and 'protocol' must be JSON objects. Save the file again.") from None
