"""How well other skeletons take a recorded motion: `python benchmarks/rigs.py MOTION.bvh RIG.bvh...`."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.retarget.calibration import ARMS, LEGS
from lightning_fit.bodies.retarget.names import recognise
from lightning_fit.bodies.retarget.shape import measure
from lightning_fit.bodies.retarget.transfer import Retargeter, played
from lightning_fit.bodies.retarget.vectors import angle
from lightning_fit.exporting.characters import read_animation
from lightning_fit.exporting.write import export

FPS, PLANTED_SPEED = 30.0, 0.1
BONES = [bone for limb in (*ARMS, *LEGS) for bone in (limb[:2], limb[1:3])]
FEET = ("left_ankle", "right_ankle", "left_foot", "right_foot")


def main(source: str, *rigs: str) -> None:
    body, take = load_body("open-reduced"), read_animation(source)
    motion = Retargeter(body, [replace(take[1 :: round(take.fps / FPS)], fps=FPS)]).motions()[0]
    ours, _ = played(body, motion)
    planted = {name: np.linalg.norm(np.diff(ours[name], axis=0), axis=-1) * FPS < PLANTED_SPEED for name in FEET}

    def skate(joints: dict[str, np.ndarray]) -> float:
        """In mm/s, as if the legs were as long as the body's."""
        steps = np.concatenate([np.diff(joints[name], axis=0)[planted[name], ::2] for name in FEET if name in joints])
        return 1000 * FPS * np.linalg.norm(steps, axis=-1).mean() * measure(ours)["leg"] / measure(joints)["leg"]

    print(f"{'the body':<22} skate {skate(ours):3.0f} mm/s")
    with tempfile.TemporaryDirectory() as folder:
        for rig in rigs:
            written = read_animation(export(motion, body, Path(folder, "out.glb"), rig=rig)[0])
            positions = written.world().positions
            theirs = {name: positions[:, joint] for name, joint in recognise(written, {}).joints.items()}
            worst = np.degrees(max(angle(theirs[b] - theirs[a], ours[b] - ours[a]).max() for a, b in BONES))
            print(f"{Path(rig).stem:<22} skate {skate(theirs):3.0f} mm/s, worst limb {worst:.1f} degrees")


if __name__ == "__main__":
    main(*sys.argv[1:])
