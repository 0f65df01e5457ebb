"""How ranks leave together, with stand-ins for the second process."""

import os
import signal
from types import SimpleNamespace

import pytest
import torch
from lightning.fabric.strategies.launchers.subprocess_script import _ChildProcessObserver
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher

from lightning_fit.experiment.checkpointing import Safeguard, Stopped


@pytest.mark.parametrize(("exception", "killed"), [(Stopped(143), False), (RuntimeError(), True)])
def test_rank_zero_is_not_killed_for_being_the_last_to_stop(monkeypatch, exception, killed):
    kills, launcher = [], _SubprocessScriptLauncher(None, num_processes=2, num_nodes=1)
    monkeypatch.setattr(_ChildProcessObserver, "_terminate_all", lambda self: kills.append(self))
    launcher.procs.append(SimpleNamespace(pid=0, returncode=143, poll=lambda: 143))
    observer = _ChildProcessObserver(os.getpid(), launcher.procs, sleep_period=0)
    Safeguard(every=1).on_exception(SimpleNamespace(strategy=SimpleNamespace(launcher=launcher)), None, exception)
    observer.run()
    assert bool(kills) == killed


def test_a_signal_that_another_rank_got_after_the_last_step_stops_this_one():
    strategy = SimpleNamespace(root_device="cpu", reduce=lambda note, reduce_op: note.maximum(torch.tensor(15)))
    with pytest.raises(Stopped) as stop:
        Safeguard(every=1).teardown(SimpleNamespace(strategy=strategy), None, "fit")
    assert stop.value.code == 128 + signal.SIGTERM
