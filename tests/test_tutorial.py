"""The tutorial on fitting a file, as it stands, on samples of a few frames."""

import re
import shlex
from pathlib import Path

from lightning_fit.tools.samples import SAMPLES
from lightning_fit.viewer.server import Viewer

PAGE = (Path(__file__).parents[1] / "docs" / "tutorials" / "fit-a-file.md").read_text(encoding="utf-8")
SMALL = {"data samples": ["--frames", "3"], "fit video": ["--steps", "0"], "view walk.npz": ["--port", "0"]}


def test_every_block_runs_in_order_and_writes_its_files(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Viewer, "run", lambda self: None)  # it would play until Ctrl-C
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines():
        _, *words = shlex.split(line)
        outcome = cli(*words, *SMALL.get(" ".join(words[:2]), []))
        assert outcome.exit_code == 0, f"{line}\n{outcome.stderr}"
        assert all((tmp_path / name).stat().st_size for name in re.findall(r"-o (\S+)", line))
    assert all((tmp_path / "samples" / name).exists() for name in SAMPLES)

    exec(*re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), names := {})
    assert names["joints"].shape == (3, 54, 3) and (tmp_path / "walk.bvh").exists()
    refused = cli("data", "samples", "samples")
    assert refused.exit_code == 2 and "already holds something" in refused.stderr
