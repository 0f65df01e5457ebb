"""What must hold for any input. The examples are the same on every run."""

import json
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.common.text import parse_json, parse_yaml, yaml_text
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.bvh_writer import write_bvh
from lightning_fit.formats.cameras import Rig, read_cameras, write_cameras
from lightning_fit.formats.depth import read_depth_camera
from lightning_fit.formats.headset import read_headset
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.landmarks import read_landmarks
from lightning_fit.formats.meshes import read_mesh, write_mesh
from lightning_fit.formats.motion_file import read_motion, write_motion
from lightning_fit.formats.points import read_points
from lightning_fit.geometry import rotations
from lightning_fit.geometry.cameras import Camera
from tests.export_samples import random_body, swaying

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)

AXES = st.tuples(*[st.integers(-3, 3)] * 3).filter(any).map(lambda axis: np.array(axis) / np.linalg.norm(axis))
ANGLES = st.sampled_from([0, 1e-7, np.pi / 2, np.pi - 1e-4, np.pi, 2 * np.pi]) | st.floats(-7, 7)
ROTVECS = st.builds(np.multiply, AXES, ANGLES).map(np.float32)
WORDS = st.text("0123456789.e-+:_ xnoé#", max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)
BODY = random_body("smplh", vertices=12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("examples")


def matrices(rotvecs):
    return Rotation.from_rotvec(np.reshape(rotvecs, (-1, 3))).as_matrix()


@quick
@given(ROTVECS)
def test_rotations_survive_every_form_in_single_precision(rotvec):
    matrix = rotations.from_rotvec(torch.tensor(rotvec))
    back = rotations.to_rotvec(matrix)
    assert back.norm() <= np.pi + 1e-5
    for found in (matrix, rotations.from_rotvec(back), rotations.from_6d(rotations.to_6d(matrix))):
        np.testing.assert_allclose(found, matrices(rotvec)[0], atol=1e-5)


@quick
@given(st.lists(ROTVECS, min_size=2, max_size=2))
@example([np.float32([np.pi / 2, 0, 0]), np.float32([0, np.pi, 0])])
def test_motion_files_and_bvh_keep_any_rotation(folder, rotvecs):
    motion = swaying(BODY, frames=2)
    motion = replace(motion, poses=np.repeat(np.array(rotvecs)[:, None], BODY.num_joints, axis=1))
    write_motion(motion, BODY, folder / "a.npz")
    again = read_motion(folder / "a.npz")
    np.testing.assert_allclose(matrices(again.poses), matrices(motion.poses), atol=1e-5)
    np.testing.assert_allclose(again.translation, motion.translation, atol=1e-5)

    write_bvh(motion, BODY, folder / "a.bvh")
    animation = read_bvh(folder / "a.bvh")
    joints = animation.world().positions[:, [animation.names.index(name) for name in BODY.joint_names]]
    np.testing.assert_allclose(joints, BODY.play(motion).joints, atol=1e-4)


@quick
@given(
    arrays(np.float32, (4, 3), elements=st.floats(-100, 100, width=32)),
    arrays(np.int64, st.tuples(st.integers(0, 3), st.just(3)), elements=st.integers(0, 3)),
    st.sampled_from([".obj", ".ply"]),
)
def test_meshes_keep_their_order_with_repeated_and_unused_vertices(folder, vertices, faces, suffix):
    write_mesh(vertices, faces, folder / f"a{suffix}")
    again = read_mesh(folder / f"a{suffix}")
    np.testing.assert_allclose(again.vertices, vertices, atol=1e-5)
    np.testing.assert_array_equal(again.faces, faces)


@quick
@given(ROTVECS, st.text('aé "\\#=\N{VIDEO CAMERA}', min_size=1).map(str.strip).filter(bool))
def test_a_calibration_keeps_any_rotation_and_name(folder, rotvec, name):
    camera = Camera.create((64, 48), 70, rotation=matrices(rotvec), translation=(1, 2, 3))
    write_cameras(Rig((name,), camera), folder / "a.toml")
    again = read_cameras(folder / "a.toml")
    assert again.names == (name,)
    torch.testing.assert_close(again.cameras.rotation, camera.rotation)


@quick
@given(VALUES)
@example(["1e4", "007", "0089", "1:30", "-.5", "no", 1e-5, 1e22])
def test_plain_values_survive_yaml_and_json(value):
    assert parse_yaml(yaml_text(value), "here") == value
    assert parse_json(json.dumps(value), "here") == value


@quick
@given(st.lists(st.integers(0, 10**6), unique=True), st.integers(0, 7))
def test_frames_sort_by_number_however_they_are_padded(numbers, width):
    names = {f"Take2_{number:0{width}d}.png": number for number in numbers}
    assert [names[name] for name in sorted(names, key=natural_key)] == sorted(numbers)


def places(value, path=()):
    """The path to each part of a document, with the first item standing for a list."""
    yield path
    for key in value if isinstance(value, dict) else range(min(len(value), 1)) if isinstance(value, list) else ():
        yield from places(value[key], (*path, key))


def with_value(document, path, value):
    if not path:
        return value
    changed = document.copy()
    changed[path[0]] = with_value(document[path[0]], path[1:], value)
    return changed


TRIPLES, POSE = [50, 60, 0.5] * 17, {"position": [0, 1.6, 0], "rotation": [0, 0, 0, 1]}
INTRUDERS = [None, True, -1, 0, 1e308, 10**400, float("nan"), "", "x", [], {}, [[]], [None], [1, [2]], {"x": {}}]
DOCUMENTS = {
    "OpenPose": (read_keypoints, {"people": [{"person_id": [1], "pose_keypoints_2d": [*TRIPLES, 1, 1, 1]}]}),
    "AlphaPose": (read_keypoints, [{"image_id": f"{n}.jpg", "idx": 1, "keypoints": TRIPLES} for n in range(2)]),
    "COCO": (
        read_keypoints,
        {"images": [{"id": 1, "file_name": "a"}], "annotations": [{"id": 1, "image_id": 1, "keypoints": TRIPLES}]},
    ),
    "MMPose": (read_keypoints, [{"frame_id": 0, "instances": [{"keypoints": [[50, 60]] * 17, "track_id": 1}]}]),
    "MediaPipe": (read_keypoints, [{"landmarks": [{"x": 50, "y": 60, "visibility": 1}] * 33}]),
    "points": (read_points, {"fps": 30, "unit": "m", "up": "y", "names": ["head"], "joints": [[[0, 1, 0]]] * 2}),
    "headset": (read_headset, [{"time": time, "head": POSE} for time in (0, 0.1)]),
    "depth camera": (
        read_depth_camera,
        {"width": 8, "height": 6, "depth_unit_m": 1, "intrinsic_matrix": [9, 0, 0, 0, 9, 0, 4, 3, 1]},
    ),
    "landmarks": (lambda path: read_landmarks(path, 1), {"nose": [0, 1, 0]}),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_any_value_anywhere_in_json_is_read_or_refused(folder, name):
    (read, document), path = DOCUMENTS[name], folder / "a.json"
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        path.write_text(json.dumps(document))
        assert read(path)
        for place in places(document):
            for intruder in INTRUDERS:
                path.write_text(json.dumps(with_value(document, place, intruder)))
                with suppress(InputError):
                    read(path)
