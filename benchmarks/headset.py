"""Fitting a body to a headset: against L-BFGS, live, and on long recordings."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device

from benchmarks.timing import Bench, Comparison, Contender, peak_megabytes, race
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.fitting.hmd.live import HeadsetTracker
from lightning_fit.formats.headset_poses import HeadsetFrame, to_devices
from lightning_fit.geometry.precision import has_bfloat16
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.methods.fitter.hmd.base import HmdPrediction
from lightning_fit.methods.fitter.hmd.module import CHUNK, frames_at

BASELINE = "hmd-lbfgs-gmm"
_FRAMES = 256
_WARM_UP_FRAMES, _LIVE_FRAMES = 50, 1000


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
    return Comparison(work, "MPJPE, mm", us, rival, 100, us.error <= rival.error, tuple(slower))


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
    method, clip = load_model("hmd-temporal"), _test_clip(bench, _WARM_UP_FRAMES + _LIVE_FRAMES)
    positions, orientations, visible = method.signals(clip).at(0)
    positions[:, 0] += rotate(orientations[:, 0], method.headset.offset(clip.betas))
    fields = positions[:, :3], orientations, visible[:, :3], positions[:, 3:].unflatten(1, (2, 5))
    poses, tips = to_devices(HeadsetFrame(*(field.numpy() for field in fields)), "openxr", "wrist")

    latencies, tracks, threads, fps = {}, [], torch.get_num_threads(), float(clip.fps)
    torch.set_num_threads(1)
    try:
        for name in ("eager", "compiled")[: 1 + bench.compile]:
            start = bench.clock()
            tracker = HeadsetTracker(compile=name == "compiled", runtime="torch")
            ticks, joints = [bench.clock()], []
            for n in range(len(poses)):
                joints.append(tracker.step(n / fps, *poses[n], tips[n]).joints)
                ticks.append(bench.clock())
            tracks.append(np.stack(joints))
            median, slowest = (1000 * np.percentile(np.diff(ticks)[_WARM_UP_FRAMES:], [50, 99])).tolist()
            difference = 1000 * float(np.linalg.norm(tracks[-1] - tracks[0], axis=-1).max())
            latencies[name] = Latency(median, slowest, _LIVE_FRAMES, ticks[0] - start, difference)
    finally:
        torch.set_num_threads(threads)
    return latencies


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
