"""The schema of an experiment, and checking a config against it.

>>> config = load_config("hmd", ["data=cmu", "optim.lr=3e-4", "trainer.devices=2"])
>>> config.data.name, config.optim.lr
('cmu', 0.0003)
"""

import dataclasses
import inspect
import json
import types
import typing
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import Trainer
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataConfig, DataModule
from lightning_fit.experiment.config_files import SECTIONS, Text, Tree, find_config, merge, parse_overrides, read_tree
from lightning_fit.experiment.registry import DATA_SETS, METHODS, suggest
from lightning_fit.methods.base import MODEL_KEYS, Method, MethodConfig
from lightning_fit.methods.optim import OptimConfig

_POSITIVE = ("accumulate_grad_batches", "val_check_interval", "check_val_every_n_epoch")
_PRECISIONS = ("32", "32-true", "16", "-mixed", "auto")


@dataclass
class WandbConfig:
    """Unset keys are left to wandb's own settings and ``WANDB_*`` variables."""

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    """``auto`` is offline unless the user is logged in or has set ``WANDB_MODE``."""
    project: str | None = None
    entity: str | None = None
    group: str | None = None


@dataclass
class Experiment:
    """Everything that decides a run."""

    method: MethodConfig = field(default_factory=MethodConfig)
    data: DataConfig = field(default_factory=DataConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    trainer: dict[str, Any] = field(default_factory=dict)
    """Arguments of ``lightning.Trainer``."""
    wandb: WandbConfig = field(default_factory=WandbConfig)
    body: str = "open"
    seed: int = 0
    name: str | None = None
    """What results call the model. Unset, it is the name of its run folder or file."""
    out: str | None = None
    """The run folder for ``train``; the folder of the result file for ``eval``."""
    init: str | None = None
    """A trained model whose weights training starts from: a shipped name, a run folder or a checkpoint."""
    resume: bool = False
    checkpoint_every: int = 500
    """Optimiser steps between checkpoints."""
    evaluate: bool = True
    """Whether training ends with an evaluation."""
    keep: Literal["last", "best"] = "last"
    """Which weights become the run's model: those of the last step, or of the best validation."""
    early_stopping: int | None = None
    """Stop after this many validations in a row that do not improve on the best."""

    @cached_property
    def kind(self) -> type[Method[Any, Any]]:
        """The method's class."""
        return METHODS[self.method.name]

    def to_tree(self) -> Tree:
        """Plain values, without the keys that belong to one invocation and not to the experiment."""
        tree = json.loads(json.dumps(dataclasses.asdict(self), default=str))
        return {key: value for key, value in tree.items() if key not in ("out", "resume")}

    def build_method(self, body: BodyModel | None = None) -> Method[Any, Any]:
        """The method, untrained."""
        method = self.kind(self.method, load_body(self.body) if body is None else body)
        method.optim = self.optim
        method.save_hyperparameters({key: value for key, value in self.to_tree().items() if key in MODEL_KEYS})
        return method

    def build_data(self, body: BodyModel | None = None) -> DataModule[Any]:
        """The data set. Its body is its own, and so stays on the CPU when the method moves."""
        data = DATA_SETS[self.data.name](self.data, load_body(self.body) if body is None else body, self.seed)
        data.whole_clips = self.kind.scores_motion
        return data


def load_config(experiment: str | Path, overrides: Iterable[str] = ()) -> Experiment:
    """The checked config of an experiment. Its `build_data()` gives the data module.

    Args:
        experiment: A shipped name, or a YAML file.
        overrides: Words such as ``data.batch_size=64``.
    """
    path = find_config(experiment)
    return resolve(read_tree(path), overrides, source=experiment)


def resolve(
    tree: Tree,
    overrides: Iterable[str] = (),
    source: str | Path = "the config",
    kind: type[Method[Any, Any]] | None = None,
) -> Experiment:
    """Apply the overrides, check every key and value, and fill in the defaults.

    Args:
        tree: The config as plain values.
        overrides: ``key=value`` changes.
        source: What messages call the config.
        kind: The method's class, where the caller has it. It need not be registered.
    """
    tree = merge(merge({}, tree), parse_overrides(overrides))
    try:
        schemas = {key: kind.Config if kind and key == "method" else _section_schema(tree, key) for key in SECTIONS}
        values = _checked(tree, {**_hints(Experiment), **schemas, "trainer": _hints(Trainer.__init__)}, "")
        _check_trainer(values.get("trainer", {}))
        sections = {key: _fill(schema, values.pop(key), f"{key}.") for key, schema in schemas.items()}
        config = dataclasses.replace(_fill(Experiment, values, ""), **sections)
        if not 0 <= config.seed < 2**63 or config.checkpoint_every < 1:
            raise InputError("seed must be from 0 to 2^63, and checkpoint_every 1 or more.")
        if config.early_stopping is not None and config.early_stopping < 1:
            raise InputError(f"early_stopping is {config.early_stopping}; give a number of validations, such as 3.")
        if config.out == "":
            raise InputError("out is empty. Give a folder, or leave it out.")
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if kind is not None:
        config.kind = kind
    return config


def _section_schema(tree: Tree, key: str) -> type:
    name = tree.get(key, {}).get("name")
    if name is None:
        for other in (each for each in (*tree, *tree.get(key, ())) if str(each).lower() != each):
            raise InputError(f"unknown key '{other}'. Keys are in lower case.")
        raise InputError(f"{key}.name is not set. {suggest('', SECTIONS[key].names())}")
    return SECTIONS[key][str(name)].Config


def _hints(schema: Any) -> dict[str, Any]:
    """The keys of a dataclass or function, with their types."""
    hints = typing.get_type_hints(inspect.unwrap(schema))
    return {key: hints[key] for key in inspect.signature(schema).parameters if key in hints}


def _checked(tree: Any, hints: dict[str, Any], prefix: str) -> Tree:
    """Refuse unknown keys, and read command-line text as the type that its key has."""
    if not isinstance(tree, dict):
        raise InputError(f"{prefix[:-1]} is a section: set its keys, such as {prefix}{next(iter(hints))}=...")
    values = {}
    for key, value in tree.items():
        if key not in hints:
            raise InputError(f"unknown key '{prefix}{key}'. {_nearest_key(str(key), hints, prefix)}")
        inner = _section_hints(hints[key])
        if inner is None or (value in (None, "null", "None") and type(None) in _choices(hints[key])):
            values[key] = _value(value, hints[key], f"{prefix}{key}")
        else:
            values[key] = _checked({} if value is None else value, inner, f"{prefix}{key}.")
    return values


def _section_hints(hint: Any) -> dict[str, Any] | None:
    if isinstance(hint, dict):
        return hint
    return next((_hints(kind) for kind in _choices(hint) if dataclasses.is_dataclass(kind)), None)


def _nearest_key(key: str, hints: dict[str, Any], prefix: str) -> str:
    for section, hint in hints.items():
        if key in (_section_hints(hint) or ()):
            return f"Did you mean '{prefix}{section}.{key}'?"
    return suggest(key, hints).replace("mean '", f"mean '{prefix}")


def _choices(hint: Any) -> list[Any]:
    """The members of a union, with a ``Literal`` counted as the type of its values."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return [kind for member in typing.get_args(hint) for kind in _choices(member)]
    if typing.get_origin(hint) is Literal:
        return [type(value) for value in typing.get_args(hint)]
    return [typing.get_origin(hint) or hint]


def _value(value: Any, hint: Any, key: str) -> Any:
    kinds = _choices(hint)
    if isinstance(value, Text):
        only_text = set(kinds) <= {str, type(None)} and value not in ("null", "None")
        value = str(value) if only_text else value.parse()
    elif isinstance(value, dict):
        value = {name: _value(item, Any, key) for name, item in value.items()}
    if "${" in str(value):  # OmegaConf would run a resolver, which can read the environment
        raise InputError(f"{key} holds '${{...}}', but interpolation is not supported. Write the value out.")
    if type(value) is float and value.is_integer() and int in kinds and float not in kinds:
        return int(value)  # 1e4, or a sweep's quantised 256.0
    if type(value) is int and float in kinds and int not in kinds:
        return float(value)
    return value


def _check_trainer(arguments: Tree) -> None:
    hints = _hints(Trainer.__init__)
    for key, value in arguments.items():
        if type(value) not in _choices(hints[key]) or key in ("callbacks", "plugins"):
            raise InputError(f"trainer.{key} cannot be {value!r}. See the arguments of lightning.Trainer.")
        if key in _POSITIVE and isinstance(value, int | float) and value <= 0:
            raise InputError(f"trainer.{key} is {value}; it must be positive.")
    if arguments.get("precision") is not None and not str(arguments["precision"]).endswith(_PRECISIONS):
        raise InputError("Geometry needs float32 weights: set trainer.precision to 32, bf16-mixed, 16-mixed or auto.")
    if arguments.get("overfit_batches"):
        raise InputError("trainer.overfit_batches is not supported: every training batch is drawn afresh.")


def _fill(schema: type, values: Tree, prefix: str) -> Any:
    """An instance of the dataclass, with OmegaConf checking and converting one key at a time."""
    config = OmegaConf.structured(schema)
    for key, value in values.items():
        try:
            config.merge_with({key: value})
        except OmegaConfBaseException as error:
            raise InputError(f"{prefix}{error.full_key or key}: {str(error).splitlines()[0]}.") from None
    return OmegaConf.to_object(config)
