"""Timing two pieces of work fairly: in one process, in turns, by medians."""

import ctypes
import gc
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

_MEGABYTE = 1e6
_LEAST_ROUNDS = 3
_MOST_CALLS_IN_TURN = 10


@dataclass(frozen=True)
class Bench:
    """Where and how to measure."""

    device: torch.device
    seconds: float = 6.0
    """About how long each measurement repeats for."""
    cpu_time: bool = False
    overrides: tuple[str, ...] = ()
    """For the experiments that read motion."""
    compile: bool = True
    """Whether the headset fitters are also timed through torch.compile."""

    def clock(self) -> float:
        torch.get_device_module(self.device).synchronize()
        return time.process_time() if self.cpu_time else time.perf_counter()

    def time(self, work: Callable[[], object]) -> float:
        start = self.clock()
        work()
        return self.clock() - start


class Contender(NamedTuple):
    name: str
    run: Callable[[], Any]
    error: Callable[[Any], float]
    """Of what `run` returns. It is not timed."""


@dataclass(frozen=True)
class Timing:
    name: str
    milliseconds: float
    calls: int
    peak_mb: float | None
    error: float
    p99_milliseconds: float | None = None


@dataclass(frozen=True)
class Comparison:
    work: str
    error_unit: str
    ours: Timing
    rival: Timing
    target: float
    accurate: bool
    """Whether our error is what the target asks for. If not, no ratio meets it."""
    also: tuple[Timing, ...] = ()
    """Other settings that ran in the same race."""

    @property
    def ratio(self) -> float:
        return self.rival.milliseconds / self.ours.milliseconds

    @property
    def met(self) -> bool:
        return self.accurate and self.ratio >= self.target


def race(bench: Bench, contenders: Sequence[Contender]) -> list[Timing]:
    """After an untimed call each, they take turns. A faster one makes more calls in its turn."""
    errors = [contender.error(contender.run()) for contender in contenders]
    peaks = [peak_megabytes(contender.run, bench.device) for contender in contenders]
    times: list[list[float]] = [[] for _ in contenders]
    calls, rounds, start = [1] * len(contenders), 0, bench.clock()
    while rounds < _LEAST_ROUNDS or bench.clock() - start < bench.seconds:
        for contender, count, taken in zip(contenders, calls, times, strict=True):
            taken += [bench.time(contender.run) for _ in range(count)]
        medians = [statistics.median(taken) for taken in times]
        calls = [min(round((max(medians) / median) ** 0.5), _MOST_CALLS_IN_TURN) for median in medians]
        rounds += 1
    return [
        Timing(contender.name, 1000 * statistics.median(taken), len(taken), peak, error)
        for contender, taken, peak, error in zip(contenders, times, peaks, errors, strict=True)
    ]


def peak_megabytes(work: Callable[[], object], device: torch.device) -> float | None:
    """The most memory that one call adds. On a CPU it is resident memory, whichever library allocates it."""
    gc.collect()
    if device.type in ("cuda", "xpu"):
        module = torch.get_device_module(device)
        module.reset_peak_memory_stats(device)
        before = module.memory_allocated(device)
        work()
        return (module.max_memory_allocated(device) - before) / _MEGABYTE
    if device.type != "cpu" or sys.platform != "linux":
        return None
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages that still count as resident
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (AttributeError, OSError):
        return None
    before = _high_water_bytes()
    work()
    return max(_high_water_bytes() - before, 0) / _MEGABYTE


def _high_water_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
