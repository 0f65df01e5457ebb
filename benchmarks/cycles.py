"""How closely Cycles and Embree agree on generated scenes, and what a Cycles frame costs.

python benchmarks/cycles.py [--scenes 6] [--size 256] [--samples 16] [--assets DIR] [--picture FILE]
"""

import argparse
import os
from pathlib import Path

import numpy as np
from PIL import Image

from lightning_fit.bodies.load import load_body
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.synth.cycles.renderer import CyclesRenderer
from lightning_fit.synth.embree import EmbreeRenderer
from lightning_fit.synth.scene import Passes


def differences(first: Passes, second: Passes) -> dict[str, float]:
    both = first.mask & second.mask

    def gap(name: str) -> float:
        """The 99th percentile over the subject's pixels."""
        offsets = (getattr(first, name)[both] - getattr(second, name)[both]).reshape(both.sum(), -1)
        return float(np.percentile(np.linalg.norm(offsets, axis=1), 99))

    return {
        "1 - mask IoU": 1 - both.sum() / (first.mask | second.mask).sum(),
        "share of other parts": (first.parts != second.parts)[both].mean(),
        "depth, mm": 1000 * gap("depth"),
        "normals, degrees": np.degrees(gap("normals")),
        "uv": gap("uv"),
        "flow, px": gap("flow"),
        "mean albedo difference": np.abs(first.albedo - second.albedo)[both].mean(),
        "mean rgb difference, of 255": np.abs(first.rgb.astype(int) - second.rgb)[both].mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("scenes", 6), ("size", 256), ("samples", 16)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--assets")
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args()

    generator = RenderSource(split="test", assets=args.assets).generator(load_body())
    scenes = [generator.shot(index, size=(args.size, args.size)).scene() for index in range(args.scenes)]
    fast = [EmbreeRenderer().render(scene) for scene in scenes]
    before = sum(os.times()[:4])
    with CyclesRenderer(args.samples) as renderer:
        traced = [renderer.render(scene) for scene in scenes]
    seconds = (sum(os.times()[:4]) - before) / len(scenes)

    print(f"{seconds:.2f} CPU seconds a scene, with Blender's start and the baking of each person's textures")
    rows = [differences(*pair) for pair in zip(traced, fast, strict=True)]
    for name in rows[0]:
        print(f"{name:<30}{max(row[name] for row in rows):.2g} in the worst scene")
    if args.picture:
        Image.fromarray(np.vstack([np.hstack([each.rgb for each in row]) for row in (traced, fast)])).save(args.picture)


if __name__ == "__main__":
    main()
