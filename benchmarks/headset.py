"""Fitting a body to a headset: against L-BFGS, live, and on long recordings."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device

from benchmarks.timing import Bench, Comparison, Contender, Timing, peak_megabytes, race
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.fitting.hmd.live import HeadsetTracker
from lightning_fit.formats.headset import HeadsetRecording, write_headset
from lightning_fit.formats.headset_poses import HeadsetFrame, from_devices, to_devices
from lightning_fit.geometry.precision import has_bfloat16
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.methods.fitter.hmd.base import HmdPrediction
from lightning_fit.methods.fitter.hmd.module import CHUNK, frames_at

BASELINE = "hmd-lbfgs-gmm"
_FRAMES = 256
_WARM_UP_FRAMES, _LIVE_FRAMES = 50, 1000
_COMMAND = """
import atexit, pathlib, runpy
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: status.exists() and print(status.read_text()))
runpy.run_module("lightning_fit", run_name="__main__")
"""
"""`python -m lightning_fit`, which then prints its memory. A child's `ru_maxrss` would include this process's."""

DeviceFrame = tuple[float, np.ndarray, np.ndarray]


def hmd_vs_lbfgs(bench: Bench) -> Comparison:
    batch = move_data_to_device(_test_frames(bench, _FRAMES), bench.device)
    eager, baseline = (load_model(name).to(bench.device) for name in ("hmd", BASELINE))
    body, fits = eager.body, {"hmd": eager.predict}
    if bench.compile:
        predict = load_model("hmd", ["method.compile=true"]).to(bench.device).predict
        fits["hmd, compiled"] = predict
        if has_bfloat16(bench.device):
            fits["hmd, compiled, bf16-mixed"] = torch.autocast(bench.device.type, torch.bfloat16)(predict)
    fits[BASELINE] = baseline.predict
    truth = body.pose(from_rotvec(batch.poses[:, 0]), batch.translation[:, 0], batch.betas).joints

    def error(fit: HmdPrediction) -> float:
        joints = body.pose(fit.rotations[-1], fit.translation[-1], batch.betas).joints
        return 1000 * float((joints - truth)[:, : len(BODY_JOINTS)].norm(dim=-1).mean())

    with torch.no_grad():
        *ours, rival = race(bench, [Contender(name, partial(fit, batch), error) for name, fit in fits.items()])
    us, *slower = sorted(ours, key=lambda timing: timing.milliseconds)
    work = f"headset fit of {len(truth)} test frames"
    return Comparison(
        work, "MPJPE, mm", us, rival, 200 if "bf16" in us.name else 120, us.error <= rival.error, tuple(slower)
    )


@dataclass(frozen=True)
class Latency:
    median_ms: float
    p99_ms: float
    frames: int
    start_seconds: float
    difference_mm: float
    """The furthest that any joint is from where the eager tracker puts it."""


def streaming(bench: Bench) -> dict[str, Latency]:
    """`HeadsetTracker.step` on one thread of the CPU, whatever the device, with both hands and all fingertips."""
    frames, latencies, tracks = _device_frames(bench, _WARM_UP_FRAMES + _LIVE_FRAMES), {}, []
    options: dict[str, dict[str, Any]] = {"eager": {"runtime": "torch"}}
    options |= {"onnx": {"runtime": "onnx"}} if find_spec("onnxruntime") else {}
    options |= {"compiled": {"compile": True}} if bench.compile else {}
    with _one_thread():
        for name, chosen in options.items():
            start = bench.clock()
            tracker = HeadsetTracker(**chosen)
            started = bench.clock() - start
            joints, seconds = _track(bench, tracker, frames)
            tracks.append(joints)
            median, slowest = (1000 * np.percentile(seconds[_WARM_UP_FRAMES:], [50, 99])).tolist()
            latencies[name] = Latency(median, slowest, _LIVE_FRAMES, started, _furthest_mm(joints, tracks[0]))
    return latencies


def stream_vs_eager(bench: Bench) -> Comparison:
    """The default `HeadsetTracker`, which is in ONNX Runtime, against the same step in PyTorch. They take turns."""
    frames = _device_frames(bench, _WARM_UP_FRAMES + _LIVE_FRAMES)
    trackers = HeadsetTracker(runtime="onnx"), HeadsetTracker(runtime="torch")
    with _one_thread():
        turns = [frames[start : start + _WARM_UP_FRAMES] for start in range(0, len(frames), _WARM_UP_FRAMES)]
        runs = zip(*([_track(bench, tracker, turn) for tracker in trackers] for turn in turns), strict=True)
        (ours, our_times), (eager, eager_times) = (map(np.concatenate, zip(*run, strict=True)) for run in runs)

    def timing(name: str, seconds: np.ndarray, error: float) -> Timing:
        median, slowest = 1000 * np.percentile(seconds[_WARM_UP_FRAMES:], [50, 99])
        return Timing(name, float(median), len(seconds) - _WARM_UP_FRAMES, None, error, float(slowest))

    apart = _furthest_mm(ours, eager)
    sides = timing("ONNX Runtime", our_times, apart), timing("eager", eager_times, 0.0)
    return Comparison("one frame of the live tracker", "furthest joint from eager, mm", *sides, 5, apart < 0.5)


@dataclass(frozen=True)
class Startup:
    seconds: float
    import_torch_seconds: float
    peak_mb: float | None

    @property
    def ratio(self) -> float:
        """Unlike the others, lower is better."""
        return self.seconds / self.import_torch_seconds


def startup(bench: Bench) -> Startup:
    """A whole `fit hmd` of two seconds, against importing torch. Each is a new process, and they take turns."""
    frames = _device_frames(bench, 61)
    times, poses, tips = map(np.array, zip(*frames, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "take.csv"
        write_headset(HeadsetRecording(times, *from_devices(poses, tips, "openxr", "wrist")), source)
        fit = [sys.executable, "-c", _COMMAND, "fit", "hmd", str(source), "-o", str(source.with_suffix(".npz"))]
        rounds = [(_run(bench, fit), _run(bench, [sys.executable, "-c", "import torch"])) for _ in range(3)]
    ours, torch_alone = (statistics.median(seconds for seconds, _ in side) for side in zip(*rounds, strict=True))
    peak = re.search(r"VmHWM:\s*(\d+)", rounds[0][0][1])
    return Startup(ours, torch_alone, int(peak[1]) * 1024 / 1e6 if peak else None)


def _run(bench: Bench, command: list[str]) -> tuple[float, str]:
    clock = (lambda: sum(os.times()[2:4])) if bench.cpu_time else time.perf_counter
    start = clock()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return clock() - start, output


def _device_frames(bench: Bench, count: int) -> list[DeviceFrame]:
    method, clip = load_model("hmd-temporal"), _test_clip(bench, count)
    positions, orientations, visible = method.signals(clip).at(0)
    positions[:, 0] += rotate(orientations[:, 0], method.headset.offset(clip.betas))
    fields = positions[:, :3], orientations, visible[:, :3], positions[:, 3:].unflatten(1, (2, 5))
    poses, tips = to_devices(HeadsetFrame(*(field.numpy() for field in fields)), "openxr", "wrist")
    return list(zip(np.arange(count) / float(clip.fps), poses, tips, strict=True))


def _track(bench: Bench, tracker: HeadsetTracker, frames: list[DeviceFrame]) -> tuple[np.ndarray, np.ndarray]:
    """The joints, and the seconds that each frame took."""
    ticks, joints = [bench.clock()], []
    for seconds, poses, tips in frames:
        joints.append(tracker.step(seconds, *poses, tips).joints)
        ticks.append(bench.clock())
    return np.stack(joints), np.diff(ticks)


def _furthest_mm(first: np.ndarray, second: np.ndarray) -> float:
    return 1000 * float(np.linalg.norm(first - second, axis=-1).max())


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@dataclass(frozen=True)
class Cost:
    frames: int
    seconds: float
    peak_mb: float | None


def scaling(bench: Bench) -> list[Cost]:
    """`hmd-temporal` on a recording, and on one ten times as long. The memory includes the answer."""
    method, costs = load_model("hmd-temporal").to(bench.device), []
    for frames in (2 * CHUNK, 20 * CHUNK):
        work = torch.no_grad()(partial(method.predict, move_data_to_device(_test_clip(bench, frames), bench.device)))
        peak = peak_megabytes(work, bench.device)
        costs.append(Cost(frames, bench.time(work), peak))
    return costs


def _test_frames(bench: Bench, count: int) -> MotionBatch:
    """Frames spread evenly over the test split, each a clip of its own."""
    samples = load_config("hmd", bench.overrides).build_data().eval_set("test", count)
    pieces = []
    for batch in map(samples.load, samples.chunks):
        places = batch.scored.nonzero()
        pieces.append(frames_at(batch, places[:, 0], places[:, 1:]))
    return MotionBatch(*map(torch.cat, zip(*pieces, strict=True)))


def _test_clip(bench: Bench, frames: int) -> MotionBatch:
    """The longest test sequence, played forwards and backwards to fill `frames`."""
    samples = load_config("hmd", bench.overrides).build_data().eval_set("test", None)
    batch = samples.load(samples.chunks[0])
    last = batch.scored.shape[1] - 1
    places = last - (torch.arange(frames) % (2 * last) - last).abs()
    return frames_at(batch, torch.tensor([0]), places[None])
