"""CPU time and peak memory of exporting a generated ten-minute motion: `python benchmarks/export.py`."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.motion import Motion
from lightning_fit.exporting.write import export

FPS = 60
FRAMES = dict.fromkeys((".npz", ".bvh", ".glb", ".usdc", ".trc", ".mot", ".png"), 36_000)
FRAMES |= dict.fromkeys((".ply", ".obj", ".mp4"), 120)


def swinging(frames: int, joints: int) -> Motion:
    rng, seconds = np.random.default_rng(0), np.arange(frames, dtype=np.float32) / FPS
    poses = 0.4 * np.sin(seconds[:, None, None] * rng.uniform(1, 4, (joints, 3)).astype(np.float32))
    return Motion(poses=poses, translation=np.outer(seconds, [0, 0, 1]), betas=np.zeros(10, np.float32), fps=FPS)


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main() -> None:
    body = load_body()
    print(f"before exporting: peak {peak_megabytes()} MB")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, frames in FRAMES.items():
            motion, start = swinging(frames, body.num_joints), time.process_time()
            export(motion, body, Path(folder, f"motion{suffix}"))
            print(f"{suffix:<5} {frames:>6} frames: {time.process_time() - start:4.1f} s, peak {peak_megabytes()} MB")


if __name__ == "__main__":
    main()
