"""Stored models: finding, reading and writing them. Reading one runs no code from the file.

A ``.safetensors`` file holds the weights, with the config as JSON in its header. A ``.ckpt`` file
is Lightning's training state with the same two facts added, and is read with ``weights_only``.
"""

import io
import json
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import safetensors.torch
import torch
from lightning.pytorch.plugins.io import CheckpointIO
from safetensors import SafetensorError, safe_open
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.experiment.catalogue import shipped_baselines, shipped_checkpoints
from lightning_fit.experiment.config import Experiment, resolve
from lightning_fit.experiment.config_files import Tree, read_tree, shipped_configs
from lightning_fit.experiment.folders import RunFolder
from lightning_fit.experiment.registry import DATA_SETS, METHODS, suggest
from lightning_fit.methods.base import CHECKPOINT_KEY, FORMAT_VERSION, MODEL_KEYS, Method

MethodT = TypeVar("MethodT", bound=Method[Any, Any])


@dataclass(frozen=True)
class StoredModel:
    """A config and its weights, as found on disk. A baseline has no weights."""

    path: Path
    tree: Tree
    weights: dict[str, Tensor] | None = None
    run: RunFolder | None = None
    kind: type[Method[Any, Any]] | None = None
    """The method's class, where it is known by more than its name."""

    @classmethod
    def of(cls, method: Method[Any, Any]) -> "StoredModel":
        """A model in memory, as it would be stored."""
        tree = _completed(method.describe(), f"{type(method).__module__}:{type(method).__qualname__}")
        return cls(Path(tree["method"]["name"]), tree, method.state_dict(), kind=type(method))

    def configure(self, overrides: Iterable[str] = ()) -> Experiment:
        tree = {key: value for key, value in self.tree.items() if self.weights is None or key in MODEL_KEYS}
        config = resolve(tree, overrides, self.path, self.kind)
        config.name = config.name or tree.get("name") or self.path.stem
        return config

    def build(self, config: Experiment) -> Method[Any, Any]:
        """The method with its weights, in evaluation mode."""
        if self.weights is None and config.kind.trainable:
            raise InputError(
                f"{self.path} is an experiment, with no trained weights. "
                "Run 'lightning-fit train' on it, and use the run folder."
            )
        method = config.build_method()
        if self.weights is not None:
            try:
                method.load_state_dict(self.weights)
            except RuntimeError as error:
                raise InputError(self._misfit(config, method, str(error))) from None
        return method.eval()

    def _misfit(self, config: Experiment, method: Method[Any, Any], complaint: str) -> str:
        trained_on, body = self.tree.get("body", "open"), method.body
        if config.body != trained_on and config.method == self.configure().method:
            return (
                f"{self.path} was trained on the body {trained_on}, and its network does not fit {config.body} "
                f"({body.data.family}, {body.num_joints} joints, {body.num_betas} betas). Train a model with "
                "that body=, or fit with this model's own and move the result with `lightning-fit convert --body`."
            )
        return (
            f"{self.path}: the weights do not fit the configured method ({complaint.splitlines()[1].strip()[:200]}). "
            "Overrides cannot change a trained network's layout or its kind of body."
        )


def load_model(spec: str | Path, overrides: Iterable[str] = ()) -> Method[Any, Any]:
    """A trained model or a baseline, on the CPU and in evaluation mode.

    Args:
        spec: A shipped name, a run folder, a ``.safetensors`` file, or a ``.ckpt`` file of any ``Trainer``.
        overrides: ``key=value`` changes to its config, such as ``"body=SMPL_NEUTRAL.pkl"``.
    """
    return _load(find_model(spec), overrides)


def load_as(kind: type[MethodT], spec: str | Path, **options: Any) -> MethodT:
    """`Method.load_from_checkpoint`: the class that the file names, unless ``kind`` is not among its bases."""
    stored = find_model(spec)
    name = str(stored.tree.get("method", {}).get("name"))
    named = METHODS[name] if name in METHODS.names() or kind is Method else None
    if named is not None and not (issubclass(named, kind) or issubclass(kind, named)):
        raise InputError(f"{spec} holds a {named.__name__}, not a {kind.__name__}. Open it with load_model.")
    if named is None or not issubclass(named, kind):
        stored = replace(stored, kind=kind)
    ignored = ("weights_only", "strict", "hparams_file")  # Lightning's: a file is always read safely, and whole
    values = {key: value.name if isinstance(value, BodyModel) else value for key, value in options.items()}
    return cast(MethodT, _load(stored, [f"{key}={value}" for key, value in values.items() if key not in ignored]))


def _load(stored: StoredModel, overrides: Iterable[str]) -> Method[Any, Any]:
    data = stored.tree.get("data")
    if stored.weights is not None and isinstance(data, dict) and data.get("name") not in DATA_SETS.names():
        stored = replace(stored, tree=_completed({**stored.tree, "data": None}))  # using a model needs no data set
    return stored.build(stored.configure(overrides))


def _completed(tree: Tree, class_path: str = "") -> Tree:
    """A module that was constructed by hand has no names for itself or its data."""
    method = tree.get("method")
    if not isinstance(method, dict):
        return tree
    known = {entry.value: name for name, entry in METHODS.built_in.items()}
    name = method.get("name") or known.get(class_path) or class_path.rpartition(":")[2]
    usual = shipped_configs().get(str(name))
    data = tree.get("data") or (read_tree(usual)["data"] if usual else {"name": "sampled"})
    return {**tree, "method": {**method, "name": name}, "data": data}


def find_model(spec: str | Path) -> StoredModel:
    """Read what ``spec`` names. A file or run folder goes before a shipped name."""
    path = Path(spec).expanduser()
    if RunFolder(path).config.is_file():
        return _read_run(RunFolder(path))
    if path.is_file():
        return _read_file(path)
    for shipped in (shipped_checkpoints(), shipped_configs()):
        if str(spec) in shipped:
            return _read_file(shipped[str(spec)])
    if path.is_dir():
        raise InputError(f"{spec} is not a run folder: it has no config.yaml. Give the folder that 'train' printed.")
    names = [*shipped_checkpoints(), *shipped_baselines()]
    raise InputError(f"There is no run folder, checkpoint or shipped model {str(spec)!r}. {suggest(str(spec), names)}")


def save_weights(path: Path, weights: dict[str, Tensor], tree: Tree) -> None:
    """Write a ``.safetensors`` model."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in weights.items()}
    header = {"format_version": str(FORMAT_VERSION), "config": json.dumps(tree)}
    _write(path, safetensors.torch.save(tensors, header))


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The training state in a ``.ckpt`` file."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is not a checkpoint of plain tensors, and loading it could run code. "
            "Use one that lightning-fit wrote."
        ) from None
    except Exception as error:  # torch raises all kinds for a file that is not its own
        raise InputError(f"{path} is truncated or not a checkpoint. Copy it again.") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(CHECKPOINT_KEY), dict):
        raise InputError(f"{path} was not written by lightning-fit, so its method is unknown. Use a run's last.ckpt.")
    check_version(checkpoint[CHECKPOINT_KEY].get("format_version"), FORMAT_VERSION, path)
    parts = checkpoint[CHECKPOINT_KEY].get("config"), checkpoint.get("state_dict")
    if not all(isinstance(part, dict) for part in parts):
        raise InputError(f"{path} lacks its config or its weights. Copy it again.")
    return checkpoint


class AtomicCheckpoints(CheckpointIO):
    """Lightning's checkpoint files, replaced only by a complete successor."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        _write(Path(path), buffer.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _write(path: Path, content: bytes | memoryview) -> None:
    try:
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Any earlier version is intact. "
            "Free some space, and add resume=true to continue a run."
        ) from None


def _read_run(run: RunFolder) -> StoredModel:
    path = next((path for path in (run.weights, run.checkpoint) if path.exists()), None)
    if path is None:
        raise InputError(f"{run.path} has no checkpoint yet. Continue its training with resume=true.")
    return StoredModel(path, read_tree(run.config), _read_file(path).weights, run)


def _read_file(path: Path) -> StoredModel:
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml"):
        return StoredModel(path, read_tree(path))
    if suffix == ".safetensors":
        return _read_safetensors(path)
    if suffix == ".ckpt":
        checkpoint = read_checkpoint(path)
        ours = checkpoint[CHECKPOINT_KEY]
        return StoredModel(path, _completed(ours["config"], str(ours.get("class", ""))), checkpoint["state_dict"])
    raise InputError(f"{path} is not a model. Give a run folder, or a .safetensors, .ckpt or .yaml file.")


def _read_safetensors(path: Path) -> StoredModel:
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
        weights = safetensors.torch.load_file(path)
    except SafetensorError as error:
        raise InputError(f"{path} is truncated or not a safetensors file ({error}). Copy it again.") from None
    try:
        check_version(header["format_version"], FORMAT_VERSION, path)
        tree = dict(json.loads(header["config"]))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} has no lightning-fit config. Use a file that 'train' or 'pack' wrote.") from None
    return StoredModel(path, tree, weights)
