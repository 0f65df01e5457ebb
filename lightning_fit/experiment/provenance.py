"""Where a number came from: the command, the code and the machine."""

import os
import platform
import shlex
import subprocess
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

import torch
from lightning.pytorch import Trainer


def command(verb: str, target: str | Path, overrides: Iterable[str]) -> str:
    """The shell command for a job, without the keys that only say where its files go."""
    words = [override.removeprefix("--") for override in overrides]
    kept = [word for word in words if not word.startswith(("out=", "resume="))]
    return shlex.join(["lightning-fit", verb, str(target), *kept])


def git_commit() -> str | None:
    """The commit of this source checkout, or else of the working directory; ``-dirty`` if edited."""
    source = Path(__file__).parents[2]
    try:
        return subprocess.run(
            ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"],
            cwd=source if (source / ".git").exists() else None,
            env={**os.environ, "GIT_OPTIONAL_LOCKS": "0"},
            capture_output=True,
            text=True,
            check=True,
        ).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def hardware(trainer: Trainer) -> str:
    """Such as ``AMD EPYC 9B14, 2 threads`` or ``4 x NVIDIA A100``."""
    device = trainer.strategy.root_device
    module = torch.get_device_module(device)
    if hasattr(module, "get_device_name"):
        name = module.get_device_name(device)
    elif module is torch.cpu:
        threads = torch.get_num_threads()
        name = f"{_processor()}, {threads} thread{'s' * (threads > 1)}"
    else:
        name = f"{_processor()} ({device.type})"
    return name if trainer.world_size == 1 else f"{trainer.world_size} x {name}"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
