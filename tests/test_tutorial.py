"""The tutorial on fitting a file, as it stands, on samples of a few frames."""

import re
import shlex
from pathlib import Path

import numpy as np
import torch

from lightning_fit.exporting.clip import Clip
from lightning_fit.fitting.result import FitResult
from lightning_fit.geometry.procrustes import align
from lightning_fit.tools.samples import SAMPLES
from lightning_fit.viewer.server import Viewer

PAGE = (Path(__file__).parents[1] / "docs" / "tutorials" / "fit-a-file.md").read_text(encoding="utf-8")
SMALL = {"data samples": ["--frames", "3"], "fit video": ["--steps", "0"], "view walk.npz": ["--port", "0"]}
TOLERANCES = {"mesh": 1e-4, "scan": 1e-3, "depth": 0.012, "face": 0.003, "points": 0.008, "multiview": 0.008}
TOLERANCES |= {"keypoints": 0.025, "hmd": 0.04, "video": 0.09}
"""Metres from the first release's result. They are wider where the input leaves more of the body open.
That result for the video is itself 0.08 from the truth."""


def distance_from_release(kind, result):
    """Over every fiftieth vertex of the first frame, once aligned."""
    released = torch.tensor(np.load(Path(__file__).parent / "frozen" / "released_fits.npz")[kind])
    found = torch.tensor(next(Clip(result.motion, result.body).vertices(range(1))))
    if kind == "depth":  # an extracted surface has no fixed vertex order: take the nearest, of vertices 1 cm apart
        return float(torch.cdist(released.double(), found.double()).amin(dim=1).mean())
    return float((align(found[::50], released) - released).norm(dim=-1).mean())


def test_every_block_runs_in_order_and_writes_its_files(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Viewer, "run", lambda self: None)  # it would play until Ctrl-C
    fitted, save = [], FitResult.save
    monkeypatch.setattr(FitResult, "save", lambda self, *args, **more: fitted.append(self) or save(self, *args, **more))
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines():
        _, *words = shlex.split(line)
        outcome = cli(*words, *SMALL.get(" ".join(words[:2]), []))
        assert outcome.exit_code == 0, f"{line}\n{outcome.stderr}"
        assert all((tmp_path / name).stat().st_size for name in re.findall(r"-o (\S+)", line))
        if words[0] == "fit":
            assert distance_from_release(words[1], fitted[-1]) < TOLERANCES[words[1]], line
    assert all((tmp_path / "samples" / name).exists() for name in SAMPLES)

    exec(*re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), names := {})
    assert names["joints"].shape == (3, 54, 3) and (tmp_path / "walk.bvh").exists()
    refused = cli("data", "samples", "samples")
    assert refused.exit_code == 2 and "already holds something" in refused.stderr
