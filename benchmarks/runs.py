"""Whole `lightning-fit train hmd` runs, each in a process of its own: on two devices, and on ten times the data."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

from benchmarks.timing import Bench
from lightning_fit.experiment.config import load_config

ALONE = "one process"
_QUIET = ("evaluate=false", "wandb.mode=disabled", "trainer.limit_val_batches=0", "trainer.enable_progress_bar=false")
_STEPS_PER_SECOND_ASKED = 20
_CLIPS = 256


def _train(bench: Bench, overrides: Iterable[str], devices: int = 1) -> tuple[float, float]:
    """Samples a second in the training loop, with Lightning's logging, and the process's peak in MB."""
    steps = max(round(_STEPS_PER_SECOND_ASKED * bench.seconds), 10)
    placement = f"trainer.accelerator={bench.device.type}", f"trainer.devices={devices}"
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        settings = [*overrides, *_QUIET, *placement, f"trainer.max_steps={steps}", f"out={run}"]
        command = [sys.executable, "-m", "lightning_fit", "train", "hmd", *settings]
        process = subprocess.Popen(command, env={**os.environ, "OMP_NUM_THREADS": "1"}, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
        seconds = json.loads((run / "run.json").read_text())["seconds"]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return steps * devices * load_config("hmd").data.batch_size / seconds, peak


def ddp(bench: Bench) -> dict[str, float]:
    """Samples a second. On a CPU, two runs side by side show what the machine allows with nothing to exchange."""
    rates = {ALONE: _train(bench, bench.overrides)[0], "two, DDP": _train(bench, bench.overrides, devices=2)[0]}
    if bench.device.type == "cpu":
        with ThreadPoolExecutor(2) as pool:
            rates["two separate runs"] = sum(pool.map(lambda _: _train(bench, bench.overrides)[0], range(2)))
    return rates


@dataclass(frozen=True)
class SizedRun:
    frames: int
    prepare_seconds: float
    samples_per_second: float
    peak_mb: float


def data_size(bench: Bench) -> list[SizedRun]:
    """Sampled motion at its usual size and at ten times that, each from an empty cache."""
    runs = []
    for clips in (_CLIPS, 10 * _CLIPS):
        overrides = [f"data.clips={clips}"]
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, LIGHTNING_FIT_CACHE=cache):
            data = load_config("hmd", overrides).build_data()
            seconds = bench.time(data.train_samples)
            runs.append(SizedRun(data.train_samples(), seconds, *_train(bench, overrides)))
    return runs
