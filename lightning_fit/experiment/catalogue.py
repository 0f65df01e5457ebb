"""What ships with the package, found without importing torch."""

from pathlib import Path

from lightning_fit.common.assets import asset
from lightning_fit.common.text import read_text, read_yaml
from lightning_fit.experiment.config_files import shipped_configs
from lightning_fit.experiment.registry import BASELINES, DATA_SETS, METHODS


def shipped_checkpoints() -> dict[str, Path]:
    return {path.stem: path for path in sorted(asset("checkpoints").glob("*.safetensors"), key=lambda p: p.stem)}


def shipped_baselines() -> dict[str, Path]:
    """The configs whose method needs no training."""
    configs = shipped_configs()
    return {name: path for name, path in configs.items() if _method_name(path, configs) in BASELINES}


def catalogue() -> dict[str, dict[str, str]]:
    """Every name that a command accepts, by kind, each with a line about it where there is one."""
    baselines = {name: _headline(path) for name, path in shipped_baselines().items()}
    experiments = {name: _headline(path) for name, path in shipped_configs().items() if name not in baselines}
    return {
        "experiments": experiments,
        "checkpoints": {name: f"{path.stat().st_size / 1e6:.1f} MB" for name, path in shipped_checkpoints().items()},
        "baselines": baselines,
        "data_sets": dict.fromkeys(DATA_SETS.names(), ""),
        "methods": dict.fromkeys(METHODS.names(), ""),
    }


def _method_name(path: Path, configs: dict[str, Path]) -> str:
    tree = read_yaml(path)
    method = tree.get("method") or {}
    name = method if isinstance(method, str) else method.get("name")
    return name or _method_name(configs[tree["base"]], configs)


def _headline(path: Path) -> str:
    """The first sentence of the comment that opens a config."""
    comment = []
    for line in read_text(path).splitlines():
        if not line.startswith("#"):
            break
        comment.append(line.lstrip("# "))
    return " ".join(comment).split(". ")[0].rstrip(".")
