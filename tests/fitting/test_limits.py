"""Too much input is refused at once, and a full disk is a message."""

import errno
import json
import resource
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from PIL import Image

from lightning_fit.common.errors import explain
from lightning_fit.fitting.result import FitResult
from tests.fakes.walker import stroll

CAPPED = """
import contextlib, io, json, resource, sys
from lightning_fit.cli.app import app
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
for arguments in json.loads(sys.argv[1]):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        code = app([*arguments.split(), "-o", "fit.npz"], standalone_mode=False)
    print(json.dumps([code, said.getvalue()]))
"""


def write_zeros(path, key, shape):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file, file.open(key, "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for _ in range(100):
            entry.write(bytes(4 * np.prod(shape) // 100))


def test_limits_hold_under_a_memory_cap(tmp_path):
    write_zeros(tmp_path / "zeros.npz", "poses.npy", (1_200_000, 72))
    np.savez(tmp_path / "long.npz", points=np.ones((1_000_001, 1, 3), np.int8), names=["pelvis"], fps=30)
    Image.new("1", (12_000, 12_000)).save(tmp_path / "blank.png")
    rows = [f"{time},0,1,0" for time in (0, 0.01, 0.02, 0.03, 14_400)]
    (tmp_path / "jump.csv").write_text("\n".join(["time,pelvis_x,pelvis_y,pelvis_z", *rows]))
    detections = [{"image_id": f"{n}.jpg", "score": 1, "keypoints": [9, 9, 1] * 17} for n in (0, 1, 2, 3, 900_000)]
    (tmp_path / "gap.json").write_text(json.dumps(detections))
    causes = {
        "convert zeros.npz": "unpacks to 329 MB",
        "fit points long.npz": "limit of 1,000,000",
        "fit points jump.csv": "only 5 of them",
        "fit keypoints gap.json --fps 30": "900,000",
        "fit video blank.png": "limit of 70 million",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, json.dumps(list(causes))], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for cause, (code, said) in zip(causes.values(), map(json.loads, done.stdout.splitlines()), strict=True):
        assert code == 2 and cause in said, said
    assert not (tmp_path / "fit.npz").exists()


@pytest.mark.parametrize("suffix", ["npz", "glb", "bvh", "obj", "ply", "png", "mp4", "csv"])
def test_a_full_disk_is_a_message_and_keeps_the_earlier_file(cli, body, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # A late import would leave its cache cut short.
    FitResult(stroll(body, 1), body, "", {}).save(tmp_path / "walk.npz")
    (tmp_path / f"out.{suffix}").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = cli("convert", "walk.npz", "-o", f"out.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.exit_code == 2 and result.stderr.startswith(f"error: out.{suffix} cannot be written")
    assert {path.name for path in tmp_path.iterdir()} == {"walk.npz", f"out.{suffix}"}
    assert (tmp_path / f"out.{suffix}").read_text() == "earlier"


def test_a_full_disk_is_recognised_inside_another_librarys_error():
    wrapped = RuntimeError("unexpected pos 64 vs 0")
    wrapped.__context__ = OSError(errno.ENOSPC, "No space left on device", "last.ckpt")
    assert explain(wrapped).startswith("last.ckpt cannot be written: No space left")
    assert "memory" in explain(MemoryError()) and explain(RuntimeError("a bug")) is None
