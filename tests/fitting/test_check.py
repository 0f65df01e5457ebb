import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from lightning_fit.common.assets import asset
from lightning_fit.tools.check.run import check
from tests.motion_samples import MIXAMO, exercise, write_amass, write_bvh, write_cmu_site

FROZEN = Path(__file__).parents[1] / "frozen"
POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
HEADSET = "time," + ",".join(f"head_{name}" for name in POSE) + "\n0,0,1.6,0,0,0,0,1\n0.1,0,1.6,0,0,0,0,1\n"
OPENPOSE = json.dumps({"version": 1.3, "people": [{"pose_keypoints_2d": [50, 60, 0.9] * 18}]})


@pytest.mark.parametrize(
    ("name", "text", "kind", "summary"),
    [
        ("a.csv", HEADSET, "headset recording", "2 frames at 10 fps"),
        ("a.csv", "time,head_x,head_y,head_z\n0,0,1,0\n0.5,0,1,0\n", "3D points", "2 frames at 2 fps, 1 point"),
        ("a.json", OPENPOSE, "2D keypoints", "coco18, 1 detection"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "mesh", "3 vertices, 1 triangle"),
        (
            "a.jsonl",
            '{"time": 0, "head": [0, 1, 0]}\n{"time": 0.5, "head": [0, 1, 0]}',
            "3D points",
            "2 frames at 2 fps",
        ),
        ("a.json", '{"fx": 525, "fy": 525, "cx": 320, "cy": 240, "depth_unit_m": 1e-3}', "depth camera", "0.001 m"),
        ("a.json", '{"nose": [0, 1.6, 0.1], "left_wrist": 4021}', "scan landmarks", "2 landmarks on 1 scan"),
        (
            "a.toml",
            "[left]\nsize = [8, 6]\nmatrix = [[9, 0, 4], [0, 9, 3], [0, 0, 1]]",
            "calibration",
            "(left) of 8 x 6",
        ),
        ("a.yml", "%YAML:1.0\nK: !!opencv-matrix\n  data: [9, 0, 4, 0, 9, 3, 0, 0, 1]", "calibration", "1 camera"),
        ("a.yaml", "base: hmd", "experiment", "method hmd"),
    ],
)
def test_text_files_are_told_apart(tmp_path, name, text, kind, summary):
    (tmp_path / name).write_text(text)
    (finding,) = check(tmp_path / name).findings
    assert (finding.kind, finding.problem) == (kind, None)
    assert summary in finding.summary


def test_the_project_s_own_files_are_sound():
    sound = {finding.kind for finding in check(FROZEN).findings if not finding.problem}
    assert {"motion file", "mesh sequence", "result"} <= sound
    assert check(asset("sweeps/hmd.yaml")).findings[0].summary.endswith("search")


def test_a_training_log_is_not_a_headset_recording(tmp_path):
    (tmp_path / "metrics.csv").write_text("step,train/head,train/rotation,val/max\n0,1,1,1\n")
    (tmp_path / "config.yaml").write_text("base: hmd")
    assert [finding.kind for finding in check(tmp_path).findings] == ["experiment", "other file"]
    assert check(asset("data")).problems == []


def test_a_folder_s_data_sets_and_every_problem(cli, tmp_path):
    root = write_cmu_site(tmp_path / "my data", {1: [2], 2: [2], 5: [2]})
    write_amass(root / "amass/SFU/a/walk_poses.npz")
    write_amass(root / "amass/KIT/a/nan_poses.npz", betas=np.full(16, np.nan))
    np.savez(root / "amass/KIT/a/shape.npz", betas=np.zeros(16))
    (root / "subjects/02/02_01.amc").write_text("")
    (root / "cut.json").write_text(OPENPOSE[:40])
    (root / "README.txt").write_text("Captured in May.")
    (root / "poses").mkdir()
    for frame in range(3):
        (root / f"poses/clip_{frame}_keypoints.json").write_text(OPENPOSE)

    result = cli("data", "check", root)
    assert result.exit_code == 2
    assert "data=cmu reads this folder. Subjects: train 2, test 1." in result.stdout
    assert "data=amass reads this folder. Motions: train 1, val 1." in result.stdout
    assert "3 detections in 3 frames" in result.stdout
    assert "2  other file" in result.stdout
    errors = [line for line in result.stderr.splitlines() if line.startswith("error:")]
    assert [name in line for name, line in zip(["cut.json", "nan_poses", "02_01"], errors, strict=True)] == [True] * 3


def test_a_cape_release_with_and_without_its_triangles(tmp_path):
    folder = tmp_path / "sequences/00032/shortlong_hips"
    folder.mkdir(parents=True)
    for frame in (1, 2):
        np.savez(folder / f"shortlong_hips.{frame:06d}.npz", v_posed=np.eye(3), v_cano=np.eye(3))
    assert "smpl_tris.npy" in check(tmp_path).problems[0]
    (tmp_path / "misc").mkdir()
    np.save(tmp_path / "misc/smpl_tris.npy", [[0, 1, 2]])
    assert check(tmp_path).datasets == dict.fromkeys(["meshes", "cape"], "Layout: cape; people: 1")


def test_a_file_that_needs_an_option_is_not_broken(cli, tmp_path):
    result = cli("data", "check", write_bvh(tmp_path / "a.bvh", exercise(2), MIXAMO | {"head": "Kopf"}), "--json")
    (finding,) = json.loads(result.stdout)["findings"]
    assert (result.exit_code, finding["problem"]) == (0, None)
    assert "--joint head=NAME" in finding["warnings"][0]


def test_a_pickle_that_names_another_global_is_refused(tmp_path):
    (tmp_path / "model.pkl").write_bytes(b"cfractions\nFraction\n.")
    assert "fractions.Fraction" in check(tmp_path / "model.pkl").problems[0]


def test_nothing_to_read(cli, tmp_path):
    shutil.copy(__file__, tmp_path)
    assert "does not exist" in cli("data", "check", "absent").stderr
    assert "holds nothing that lightning-fit reads" in cli("data", "check", tmp_path).stderr


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("cases/generated/annots", "2D keypoints"),
        ("cases/generated/keypoints3d", "3D points"),
        ("cases/generated/joints22_time_last.npy", "3D points"),
        ("cases/generated/tracks_batched.npz", "SMPL parameters"),
        ("cases/derived/w_vicon_export.csv", "3D points"),
        ("data/headset/aframe_webvr.json", "headset recording"),
        ("data/joints/caliscope_holistic_long.csv", "3D points"),
        ("data/calibration/caliscope_camera_array.toml", "calibration"),
    ],
)
def test_other_tools_files_are_recognised(shared_data, name, kind):
    (finding,) = check(shared_data.parent / name).findings
    assert (finding.kind, finding.problem) == (kind, None)
