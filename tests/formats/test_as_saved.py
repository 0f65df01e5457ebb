"""Each text format, saved in each way that people save files, reads as the clean file does."""

import json
import re

import numpy as np
import pytest

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.config_files import Text, read_tree
from lightning_fit.experiment.sweep.file import read_sweep
from lightning_fit.formats.asf_amc import read_amc, read_asf
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.formats.depth import read_depth_camera
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.landmarks import read_landmarks
from lightning_fit.formats.meshes import read_mesh
from lightning_fit.formats.points import read_points
from tests.motion_samples import amc_text, asf_text, exercise

BVH = """HIERARCHY
ROOT Hips
{
  OFFSET 0 0 0
  CHANNELS 6 Xposition Yposition Zposition Zrotation Xrotation Yrotation
  End Site
  {
    OFFSET 0 1.5 0
  }
}
MOTION
Frames: 1
Frame Time: 0.04
0.25 0 0 0 0 0
"""
SWEEP = """command: [lightning-fit, train, hmd, "${args_no_hyphens}"]
method: grid
metric:
  name: val/mpjpe_mm
parameters:
  optim.lr:
    values: [0.0003, 0.25]
"""
MATRIX, TRIPLES = "900.5, 0, 630, 0, 910, 370, 0, 0, 1", [50.25, 60, 0.5] * 17
POINTS = {"fps": 62.5, "unit": "cm", "up": "y", "names": ["head"], "joints": [[[0, 150.0, 0]]]}


def dumped(value):
    return json.dumps(value, indent=2)


def amc_rate(path):
    path.with_name("clean.asf").write_text(asf_text())
    return len(read_amc(path, read_asf(path.with_name("clean.asf"))))


def keypoint(path):
    return read_keypoints(path).points[0, 0, 0]


# The clean text, how to read one value from it, and that value.
FILES = {
    "a.bvh": (BVH, lambda path: read_bvh(path).fps, 25),
    "a.asf": (asf_text(), lambda path: len(read_asf(path)), len(re.findall(r"\bbegin\b", asf_text()))),
    "a.amc": (amc_text(exercise(2)), amc_rate, 2),
    "a.obj": ("v 0.25 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", lambda path: read_mesh(path).vertices[0, 0], 0.25),
    "a.csv": ("time,a_x,a_y,a_z\n0,0,1.5,0\n0.04,0,1.5,0\n", lambda path: read_points(path, "y", "m").fps, 25),
    "points.json": (dumped(POINTS), lambda path: (p := read_points(path)).fps * p.positions[0, 0, 1], 62.5 * 1.5),
    "openpose.json": (dumped({"people": [{"pose_keypoints_2d": [*TRIPLES, 1, 1, 1]}]}), keypoint, 50.25),
    "coco.json": (dumped({"annotations": [{"id": 1, "keypoints": TRIPLES}]}), keypoint, 50.25),
    "depth.json": (
        dumped({"fx": 525.5, "fy": 525, "cx": 320, "cy": 240, "depth_unit_m": 0.0002}),
        lambda path: read_depth_camera(path).depth_unit_m,
        2e-4,
    ),
    "marks.json": (dumped({"nose": [0, 1.62, 0]}), lambda path: read_landmarks(path, 1)[0]["nose"][1], 1.62),
    "a.toml": (f"[cam]\nmatrix = [{MATRIX}]\n", lambda path: read_cameras(path).cameras.focal[0, 0].item(), 900.5),
    "opencv.yml": (
        f"%YAML:1.0\ncamera_matrix: !!opencv-matrix\n  rows: 3\n  data: [{MATRIX}]\n",
        lambda path: read_cameras(path).cameras.focal[0, 0].item(),
        900.5,
    ),
    "run.yaml": ("optim:\n  lr: 0.0003\n", lambda path: read_tree(path)["optim"]["lr"], 3e-4),
    "sweep.yaml": (SWEEP, lambda path: read_sweep(path).parameters["optim.lr"].values[0], 3e-4),
}
DECIMAL = r"(?<![\w.:])(\d+)\.(\d+)(?![\w.])"
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: text.replace("  ", "\t").replace(": ", ":\t").replace("\n", "\t\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "exponents": lambda text: re.sub(DECIMAL, lambda m: f"{int(m[1] + m[2])}e-{len(m[2])}", text).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_the_same_value_however_it_was_saved(tmp_path, name):
    text, read, value = FILES[name]
    ways = SAVED if name.endswith(".yaml") else SAVED | {"capitals": lambda text: text.upper().encode()}
    found = {}
    for way, save in ways.items():
        (tmp_path / name).write_bytes(save(text))
        found[way] = read(tmp_path / name)
    assert found == pytest.approx(dict.fromkeys(ways, value))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Method: hmd", "'Method'. Keys are in lower case"),
        ("base: hmd\nOPTIM: {}", "Did you mean 'optim'"),
        ("base: hmd\noptim:\n  lr: 0,001", "0,001"),
    ],
)
def test_a_config_that_cannot_be_taken_as_written_says_why(tmp_path, text, cause):
    (tmp_path / "run.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "run.yaml")


def test_numbered_subjects_on_the_command_line_are_not_octal():
    assert Text("[00032, 03223]").parse() == ["00032", "03223"]


def test_frame_numbers_with_a_decimal_point_are_still_a_video(tmp_path):
    (tmp_path / "a.json").write_text(dumped([{"image_id": float(n), "keypoints": TRIPLES} for n in (9, 10, 12)]))
    found = read_keypoints(tmp_path / "a.json")
    assert (found.independent, found.frame.tolist()) == (False, [0, 1, 3])


def test_whole_numbers_in_other_spellings(tmp_path):
    (tmp_path / "a.json").write_text(dumped({"annotations": [{"id": "4", "iscrowd": "0", "keypoints": TRIPLES}]}))
    np.testing.assert_array_equal(read_keypoints(tmp_path / "a.json").identity, [4])
    (tmp_path / "a.json").write_text('{"nose": 4021.0}')
    assert read_landmarks(tmp_path / "a.json", 1) == [{"nose": 4021}]
