"""A finished run as one small file to share, with a card that says how it was made."""

import re
import shlex
import tempfile
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any

import torch

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.experiment.checkpoints import find_model, save_weights
from lightning_fit.experiment.config import Experiment
from lightning_fit.experiment.config_files import Tree
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.folders import RunFolder
from lightning_fit.experiment.results import Result
from lightning_fit.methods.base import MODEL_KEYS

_CARD_START = re.compile(rb"# .*\r?\n\r?\n- \*\*Method:\*\* `")


def pack(run: str | Path, path: str | Path, overrides: Iterable[str] = ()) -> Result:
    """Write ``NAME.safetensors`` and its card ``NAME.md``, and return the packed model's result.

    Parameters are stored in half precision, so the card's metrics come from evaluating the packed
    file. ``overrides`` change the stored config, and with it the model's standard protocol.
    """
    path = Path(path)
    if path.suffix != ".safetensors":
        raise InputError(f"{path}: a packed model is a .safetensors file. Use that suffix, or .onnx with 'pack'.")
    stored = find_model(run)
    if stored.run is None or stored.path != stored.run.weights:
        raise InputError(f"{run} is not the folder of a finished run. Give one, or finish it with resume=true.")
    _check_replaceable(path)
    config = stored.configure([*overrides, f"name={path.stem}"])
    method = stored.build(config)
    limit = torch.finfo(torch.float16).max
    halved = {
        name: parameter.half()
        for name, parameter in method.named_parameters(remove_duplicate=False)
        if parameter.is_floating_point() and bool((parameter.abs() < limit).all())
    }
    weights = {name: halved.get(name, tensor) for name, tensor in method.state_dict().items()}

    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder) / path.name
        save_weights(trial, weights, config.to_tree())
        result = evaluate(trial, [f"out={folder}", f"data={config.data.name}"])
    save_weights(path, weights, portable(config))
    parameters = sum(parameter.numel() for parameter in method.parameters())
    with atomic_path(path.with_suffix(".md")) as temporary:
        card = _card(path, stored.configure([]), stored.run.read_record(), parameters, result)
        temporary.write_text(card, encoding="utf-8")
    return result


def _check_replaceable(path: Path) -> None:
    """Only an earlier packed model and its card may be replaced."""
    folder, card = RunFolder(path.parent), path.with_suffix(".md")
    if path.name == folder.weights.name and folder.config.exists():
        raise InputError(f"{path} is a run's own model. Choose another name.")
    if path.exists():
        try:
            find_model(path)
        except InputError:
            raise InputError(f"{path} exists, and is not a model of ours. Choose another name, or delete it.") from None
    if card.exists() and not (card.is_file() and _CARD_START.match(card.read_bytes())):
        raise InputError(f"The card would replace {card}, which is not a model card. Choose another name.")


def portable(config: Experiment) -> Tree:
    """The config without anything of this machine: no data folder, and only the name of other files."""
    tree = {key: _without_folders(value) for key, value in config.to_tree().items() if key in MODEL_KEYS}
    tree["data"].update(root=None, num_workers=0)
    return tree


def _without_folders(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    return PurePath(value).name if isinstance(value, str) and PurePath(value).is_absolute() else value


def _portable_command(command: str) -> str:
    words = []
    for word in shlex.split(command):
        key, equals, value = word.partition("=")
        if key == "data.root":
            words.append("data.root=PATH")
        elif not key.startswith("wandb."):
            words.append(f"{key}={_without_folders(value)}" if equals else _without_folders(word))
    return shlex.join(words)


def _card(path: Path, config: Experiment, record: dict[str, Any], parameters: int, result: Result) -> str:
    """`config` is the run's own, which may name other data than the packed model is scored on."""
    generated = " (generated)" * (result.protocol["generated"] == "yes" and result.protocol["data"] == config.data.name)
    facts = {
        "Method": f"{_code(config.method.name)}, {parameters:,} parameters, stored in half precision",
        "Command": _code(_portable_command(record.get("command", ""))),
        "Data": f"{_code(config.data.name)}{generated}",
        "Body": result.protocol["body"],
        "Training": f"{record.get('steps', 0):,} steps in {record.get('seconds', 0) / 60:.1f} minutes",
        "Hardware": record.get("hardware", "unknown"),
        "Commit": record.get("git_commit") or "unknown",
    }
    protocol = ", ".join(f"{key} {_code(value)}" for key, value in result.protocol.items())
    lines = [f"# {_plain(path.stem)}", "", *(f"- **{key}:** {value}" for key, value in facts.items()), ""]
    command = _code(shlex.join(["lightning-fit", "eval", path.stem]))
    lines += ["## Results", "", f"{command} scores {result.samples:,} samples: {protocol}.", ""]
    lines += ["| Metric | Mean | 95% interval |", "|---|---:|---:|"]
    for name, value in result.metrics.items():
        interval = " to ".join(map(_figure, result.intervals.get(name, ())))
        lines.append(f"| `{name}` | {_figure(value)} | {interval} |")
    return "\n".join(lines) + "\n"


def _code(text: str) -> str:
    """One Markdown code span, whatever backticks and line breaks the text holds."""
    text = "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _plain(text: str) -> str:
    return text if re.fullmatch(r"[^\W_][\w.-]*", text) else _code(text)


def _figure(value: float) -> str:
    return f"{value:.2f}" if abs(value) >= 1 else f"{value:.3g}"
