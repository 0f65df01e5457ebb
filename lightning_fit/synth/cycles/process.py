"""A running Blender, which takes arrays and gives arrays back."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from lightning_fit.common.errors import InputError
from lightning_fit.synth.cycles.install import REMEDY

_WORKER = Path(__file__).with_name("worker.py")
_READY = b"lightning_fit: ready"
_DEBIAN_LIBRARIES = "libgl1 libsm6 libxfixes3 libxi6 libxkbcommon0 libxrender1 libxt6"
_SECONDS_TO_LEAVE = 10


class BlenderProcess:
    """Runs a worker script. Arrays cross in a scratch folder, and a line on a pipe says when they are there.

    Blender leaves when its input closes, so it does not outlive this process, even one that is killed.
    """

    def __init__(self, program: Path, worker: Path = _WORKER, task: str = "rendering") -> None:
        self.program, self._owner, self._task = program, os.getpid(), task
        self._folder = Path(tempfile.mkdtemp(prefix="lightning_fit-blender-"))
        self._held: dict[str, np.ndarray] = {}
        is_python = program.name.lower().startswith("python")
        options = ["-I"] if is_python else ["--background", "--factory-startup", "--python-exit-code", "1", "--python"]
        try:
            with (self._folder / "log").open("ab") as log:
                self._child = subprocess.Popen(
                    [program, *options, worker, "--", self._folder],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=os.environ | {"TMPDIR": str(self._folder)},
                )
        except OSError as error:
            shutil.rmtree(self._folder)
            raise InputError(f"Blender ({program}) cannot be run: {error.strerror}. {REMEDY}") from error
        self.close = weakref.finalize(self, _stop, self._child, self._folder, self._owner)
        self._wait("did not start", REMEDY)

    @property
    def running(self) -> bool:
        """For this process: a forked copy must not speak on its parent's pipes."""
        return self.close.alive and self._owner == os.getpid()

    def call(self, request: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The worker's answer. It keeps what it was sent, so only what has changed is sent again."""
        assert self._child.stdin is not None
        changed: dict[str, Any] = {
            key: np.array(value)
            for key, value in request.items()
            if key not in self._held or not np.array_equal(value, self._held[key])
        }
        np.savez(self._folder / "request.npz", **changed)
        self._held |= changed
        os.truncate(self._folder / "log", 0)
        with suppress(OSError):  # If Blender has gone, waiting for it finds out why.
            os.write(self._child.stdin.fileno(), b"\n")
        remedy = f"Run the command again. If Blender keeps stopping, replace it. {REMEDY}"
        self._wait(f"stopped while {self._task}", remedy)
        with np.load(self._folder / "answer.npz") as answer:
            return dict(answer)

    def _wait(self, failure: str, remedy: str) -> None:
        assert self._child.stdout is not None
        try:
            if not any(line.rstrip().endswith(_READY) for line in self._child.stdout):
                self._explain(failure, remedy)
        except BaseException:  # After an interrupt too: the answer that is on its way belongs to no later request.
            self._child.kill()
            self.close()
            raise

    def _explain(self, failure: str, remedy: str) -> NoReturn:
        status = self._child.wait()
        lines = (self._folder / "log").read_text(errors="replace").strip().splitlines()
        cause = lines[-1].strip().rstrip(".") if lines else "it printed nothing"
        if status < 0:
            cause = f"it ended on the signal {signal.Signals(-status).name}"
            cause += ", which often means that memory ran out" * (signal.Signals(-status).name == "SIGKILL")
        elif library := re.search(r"(\S+): cannot open shared object file", "\n".join(lines)):
            cause = f"the system library {library[1]} is missing"
            remedy = f"On Debian or Ubuntu, run: apt-get install {_DEBIAN_LIBRARIES}"
        raise InputError(f"Blender ({self.program}) {failure}: {cause}. {remedy}")


def _stop(child: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    if os.getpid() != owner:  # a forked copy
        return
    try:
        child.communicate(b"stop\n", timeout=_SECONDS_TO_LEAVE)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()
    shutil.rmtree(folder, ignore_errors=True)
