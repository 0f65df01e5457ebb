"""Helpers for the tests of runs: the toy package, real processes on loopback, and reading what a run wrote."""

import csv
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from lightning_fit.methods.base import Method

PLUGIN = Path(__file__).parent / "plugin"
TOY = PLUGIN / "toy.yaml"
COMMAND = [sys.executable, "-m", "lightning_fit"]
PATIENCE = 900
"""Seconds after which a process counts as hung."""


@contextmanager
def installed(folder):
    """Put a folder with a `.dist-info` on the path, here and in child processes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield


@contextmanager
def sigterm_during_step(step):
    """Send this process a real SIGTERM in the middle of an optimiser step, counted from one."""

    def hook(self, batch, batch_idx):
        if self.global_step == step - 1:
            signal.raise_signal(signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(Method, "on_train_batch_start", hook)
        yield
    assert stop.value.code == 128 + signal.SIGTERM


def loopback():
    """The environment of a process group that talks over 127.0.0.1 only."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": interface}


ALONE = {"OMP_NUM_THREADS": "1", "WANDB_SERVICE": ""}
"""A job that joined this process's wandb service would leave its run open there when it is killed."""


class Job:
    """A command in a process group of its own, which is ended with the `with` block."""

    def __init__(self, command, folder, **environment):
        folder.mkdir(exist_ok=True)
        self.log = folder.with_suffix(".log")
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                cwd=folder,
                env={**os.environ, **ALONE, **environment},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.05)

    def finish(self, status=0):
        assert self.process.wait(PATIENCE) == status, self.log.read_text()
        return self.log.read_text()


def logged(run, column="train/loss"):
    """One column of a run's CSV log, by step."""
    if not (run / "metrics.csv").exists():
        return []
    with (run / "metrics.csv").open() as file:
        return [(int(row["step"]), float(row[column])) for row in csv.DictReader(file) if row.get(column)]


def assert_same_model(run, other, tolerance=0.0):
    weights, expected = (load_file(folder / "model.safetensors") for folder in (run, other))
    torch.testing.assert_close(weights, expected, rtol=tolerance, atol=tolerance)


def wandb_records(path):
    """The records of an offline run. The file is a LevelDB log: 32 KiB blocks of checksummed fragments."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, block, header = path.read_bytes(), 32768, 7
    assert content.startswith(b":W&B")
    records, position, pending = [], header, b""
    while position + header <= len(content):
        if block - position % block < header:
            position += block - position % block
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + header : position + header + length]
        position += header + length
        if kind in (1, 4):  # a whole record, or its last fragment
            records.append(Record.FromString(pending))
            pending = b""
    return records
