import json
import tomllib

import cv2
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.cameras import Rig, read_camera, read_cameras, write_cameras
from lightning_fit.formats.depth import read_depth_camera
from lightning_fit.geometry.cameras import Camera

K = np.array([[900.0, 0, 630], [0, 910, 370], [0, 0, 1]])
LENS, ROTVEC, SHIFT = np.array([-0.2, 0.05, 1e-4, -2e-3, 0.01]), np.array([0.3, -0.5, 0.1]), np.array([0.1, -0.2, 3])
POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 3))
TOML = """[cam_0]
name = "A"
size = [ 1280.0, 720.0,]
matrix = [ [ 900.0, 0.0, 630.0,], [ 0.0, 910.0, 370.0,], [ 0.0, 0.0, 1.0,],]
distortions = [ -0.2, 0.05, 1e-4, -2e-3, 0.01,]
rotation = [ 0.3, -0.5, 0.1,]
translation = [ 0.1, -0.2, 3,]

[metadata]
adjusted = true
"""


def assert_projects_as_opencv(camera):
    expected = cv2.projectPoints(POINTS, ROTVEC, SHIFT, K, LENS)[0][:, 0]
    assert np.abs(camera.project(torch.tensor(POINTS).float()).numpy() - expected).max() < 2e-3


def store(path, **values):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in values.items():
        storage.write(key, np.atleast_2d(value) if isinstance(value, np.ndarray) else value)
    storage.release()
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "c.TOML").write_text(TOML.replace("matrix", "Matrix"), encoding, newline="\r\n")
    rig = read_cameras(tmp_path / "c.TOML")
    assert (rig.names, rig.cameras.size.tolist(), rig.native) == (("A",), [[1280, 720]], False)
    assert_projects_as_opencv(rig.cameras[0])


def test_easymocap_pair_by_either_name_or_its_folder(tmp_path):
    for name, values in (("intri", {"K_010": K, "dist_010": LENS}), ("extri", {"R_010": ROTVEC, "T_010": SHIFT})):
        body = store(tmp_path / f"{name}.yml", **values).read_text().partition("---")[2]
        (tmp_path / f"{name}.yml").write_text(f"%YAML:1.0\n---\nnames:\n  - 010{body}")
    for path in (tmp_path, tmp_path / "intri.yml", tmp_path / "extri.yml"):
        rig = read_cameras(path)
        assert rig.names == ("010",) and rig.unsized == {"010"}
        assert_projects_as_opencv(rig.cameras[0])
    (tmp_path / "extri.yml").unlink()
    with pytest.raises(InputError, match=r"Put extri\.yml beside it"):
        read_cameras(tmp_path / "intri.yml")


def test_opencv_samples_for_one_camera_and_for_a_stereo_pair(tmp_path):
    one = store(tmp_path / "one.yml", camera_matrix=K, distortion_coefficients=LENS, image_width=64, image_height=48)
    camera = read_cameras(one).cameras
    assert camera.size.tolist() == [[64, 48]] and not camera.position.any()
    store(tmp_path / "intrinsics.yml", M1=K, D1=LENS, M2=K, D2=LENS)
    pair = store(tmp_path / "extrinsics.yml", R=cv2.Rodrigues(ROTVEC)[0], T=SHIFT, R1=np.eye(3), R2=np.eye(3))
    rig = read_cameras(pair)
    assert not rig.cameras.position[0].any()
    assert_projects_as_opencv(rig.cameras[1])


def test_a_written_rig_reads_back(tmp_path):
    ideal = Camera.looking_at((1, 2, 3), (0, 1, 0), (64, 48), 50)
    wide = Camera.create((32, 32), 20, translation=(0, 0, 3), distortion=[0.1, 0, 0, 0.01], fisheye=True)
    rig = Rig(('say "é"', "b"), Camera.stack([ideal, wide]), native=True)
    write_cameras(rig, tmp_path / "rig.toml")
    again, points = read_cameras(tmp_path / "rig.toml"), torch.tensor(POINTS).float()
    assert again.names == rig.names and again.native
    assert_close(again.cameras.project(points), rig.cameras.project(points), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("translation", "shift", "camera 'A' has no translation"),
        ("0.3, -0.5", "30, -50", "degrees"),
        ("0.1, -0.2, 3", "0.1, nan, 3", "translation must be 3 finite"),
        ("0.1, -0.2, 3", "0,1, -0,2, 3", "translation must be 3 finite"),
        ("[ 0.0, 0.0, 1.0,]", "[ 630, 370, 1]", "matrix is not"),
        ("1280.0", "1e9", "no image size"),
        ('name = "A"', "fisheye = true", "a fisheye has four"),
        ("[metadata]", TOML.replace("cam_0", "cam_1").partition("[metadata]")[0], "two cameras called"),
        (TOML.partition("[metadata]")[0], "", "describes 0 cameras"),
        ("distortions", "lens_distortions", "unknown key 'lens_distortions'"),
        ("size = [", "size = ", "not valid TOML"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, cause):
    (tmp_path / "c.toml").write_text(TOML.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_cameras(tmp_path / "c.toml")


POSE = {"R": cv2.Rodrigues(ROTVEC)[0].tolist(), "t": SHIFT[:, None].tolist()}
NAMED_LENS = dict(zip(("k1", "k2", "p1", "p2", "k3"), LENS, strict=True))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.toml", TOML.replace("distortions", "distortion")),
        ("c.toml", TOML.replace("[cam_0]", "")),
        ("c.json", json.dumps({"cameras": [{"K": K.tolist(), "distCoef": LENS.tolist(), **POSE}]})),
        ("c.json", json.dumps({"fx": 900, "fy": 910, "ppx": 630, "ppy": 370, **NAMED_LENS, **POSE})),
        ("c.json", json.dumps({"intrinsic_matrix": K.T.ravel().tolist(), "dist": LENS.tolist(), **POSE})),
        (
            "c.yaml",
            "\n".join(
                f"{k}: {v}" for k, v in {"fx": 900, "fy": 910, "cx": 630, "cy": 370, **NAMED_LENS, **POSE}.items()
            ),
        ),
    ],
)
def test_one_camera_under_other_keys(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert_projects_as_opencv(read_camera(tmp_path / name))


def test_one_camera_needs_no_pose_and_is_scaled_to_its_frames(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps({"focal": 900, "width": 1280, "height": 720}))
    with pytest.warns(InputWarning, match="calibrated at 1280 x 720"):
        camera = read_camera(tmp_path / "c.json", (1920, 1080))
    assert camera.matrix.tolist() == [[1350, 0, 959.5], [0, 1350, 539.5], [0, 0, 1]] and not camera.position.any()
    with pytest.raises(InputError, match="Turn the video"):
        read_camera(tmp_path / "c.json", (720, 1280))


def test_one_of_several_cameras_is_chosen_by_name(tmp_path):
    cameras = Camera.create((64, 48), [[50], [60]])
    write_cameras(Rig(("cam_01", "cam_02"), cameras), path := tmp_path / "rig.toml")
    assert read_camera(f"{path}#cam_02").focal[0] == read_camera(path, source=tmp_path / "cam2.mp4").focal[0] == 60
    with pytest.raises(InputError, match=r"rig\.toml#cam_01"):
        read_camera(path, source=tmp_path / "walk.mp4")


def test_a_depth_camera_may_come_from_any_calibration(tmp_path):
    path = store(tmp_path / "depth.yml", camera_matrix=K)
    np.testing.assert_array_equal(read_depth_camera(path, 0.001).matrix, K)


def test_spare_cameras_are_left_out(tmp_path):
    store(tmp_path / "intri.yml", K_1=K, dist_1=LENS, K_2=K, dist_2=LENS, K_3=K, dist_3=LENS)
    store(tmp_path / "extri.yml", R_1=ROTVEC, T_1=SHIFT, R_3=ROTVEC, T_3=SHIFT)
    with pytest.warns(InputWarning, match="the place of 2"):
        assert read_cameras(tmp_path).names == ("1", "3")


def test_flags_and_counts_in_quotes_mean_what_they_say(tmp_path):
    table = TOML.partition("[metadata]")[0].replace('"A"', '""')
    path = tmp_path / "rig.toml"
    path.write_text(f'{table}rotation_count = "-1"\n{table.replace("cam_0", "cam_1")}ignore = "true"\n')
    assert read_cameras(path).turns == {"cam_0": 3}
    for line in ("rotation_count = 0.5", 'ignore = "perhaps"'):
        path.write_text(table + line)
        with pytest.raises(InputError, match=line.split()[0]):
            read_cameras(path)


def test_a_depth_cameras_numbers_may_be_in_quotes(tmp_path):
    values = {"fx": 900, "fy": 910, "cx": 630, "cy": 370, "depth_unit_m": 0.001, "width": 1280, "height": 720}
    (tmp_path / "a.json").write_text(json.dumps(values))
    (tmp_path / "b.json").write_text(json.dumps({key: str(value) for key, value in values.items()}))
    assert read_depth_camera(tmp_path / "b.json") == read_depth_camera(tmp_path / "a.json")


def test_caliscopes_own_file(shared_data, tmp_path):
    text = (shared_data / "calibration" / "caliscope_camera_array.toml").read_text()
    (tmp_path / "a.toml").write_text(text.replace("ignore = false", "ignore = true", 1))
    rig, table = read_cameras(tmp_path / "a.toml"), tomllib.loads(text)["cameras"]["2"]
    assert rig.names == ("1", "2", "3") and rig.turns == {"1": 3, "2": 1, "3": 0}
    values = [np.array(table[key]) for key in ("rotation", "translation", "matrix", "distortions")]
    expected = cv2.projectPoints(0.2 * POINTS, *values)[0][:, 0]
    assert np.abs(rig.cameras[1].project(torch.tensor(0.2 * POINTS).float()).numpy() - expected).max() < 2e-3
