from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.formats.motion_file import read_joints, read_motion, write_motion
from lightning_fit.geometry.rotations import from_rotvec
from tests.fakes.bodies import write_body

FROZEN = Path(__file__).parents[1] / "frozen" / "motion_v1.npz"


def random_motion(body, betas=(), **more):
    rng = np.random.default_rng(0)
    poses, translation, betas = (
        rng.normal(0, 0.4, shape).astype(np.float32) for shape in [(3, body.num_joints, 3), (3, 3), (*betas, 5)]
    )
    return Motion(poses=poses, translation=translation, betas=betas, fps=59.94, body=body.name, **more)


def round_trip(motion, body, path):
    write_motion(motion, body, path)
    read = read_motion(path)
    for key in ("poses", "translation", "betas"):
        np.testing.assert_allclose(getattr(read, key), getattr(motion, key), atol=1e-5)
    assert (read.fps, read.body) == (motion.fps, motion.body)
    return read


def test_everything_comes_back(body, tmp_path):
    face = {"face_identity": np.ones(4), "expression": np.full((3, 2), 0.5)}
    motion = random_motion(body, betas=(3,), extras={"annotation_id": np.array([7, 8, 2**40])}, **face)
    read = round_trip(motion, body, tmp_path / "m.npz")
    assert read.extras["annotation_id"].tolist() == [7, 8, 2**40]
    assert all(np.array_equal(getattr(read, key), values) for key, values in face.items())
    np.testing.assert_allclose(read_joints(tmp_path / "m.npz")["head"], body.play(motion).joints[:, 15], atol=1e-6)


@pytest.mark.parametrize("layout", ["smpl-1.0", "mano-right"])
def test_other_bodies_come_back(tmp_path, layout):
    body = load_body(write_body(tmp_path, layout))
    round_trip(random_motion(body), body, tmp_path / "m.npz")
    assert np.load(tmp_path / "m.npz")["poses"].shape == (3, 156)


def test_an_amass_tool_gets_the_stored_joints_with_z_up(body, tmp_path):
    motion = random_motion(body)
    write_motion(motion, body, tmp_path / "m.npz")
    file = np.load(tmp_path / "m.npz")
    poses, trans, betas = (torch.tensor(file[key]) for key in ("poses", "trans", "betas"))
    np.testing.assert_allclose(
        body.pose(from_rotvec(poses.view(3, 52, 3)), trans, betas).joints, file["joints"], atol=1e-5
    )
    np.testing.assert_allclose(file["joints"][..., 2], body.play(motion).joints[..., 1], atol=1e-6)


def test_the_frozen_example():
    motion = read_motion(FROZEN)
    np.testing.assert_allclose(motion.translation, [[0, 1.25, 0], [0.5, 1.25, 2]], atol=1e-6)
    np.testing.assert_allclose(motion.poses[1, [0, 18, 52]], [[0, 1, 0], [0, -1.5, 0], [0.25, 0, 0]], atol=1e-6)
    assert (motion.betas.tolist(), motion.fps, motion.body) == ([1, -0.5], 30, "open")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"trans": np.full((2, 3), np.nan)}, "not finite"),
        ({"joints": np.zeros((5, 54, 3))}, "shape"),
        ({"mocap_framerate": 0}, "mocap_framerate"),
    ],
)
def test_bad_files_are_named(tmp_path, changes, cause):
    np.savez(tmp_path / "bad.npz", **dict(np.load(FROZEN)) | changes)
    with pytest.raises(InputError, match=rf"bad\.npz.*{cause}"):
        read_motion(tmp_path / "bad.npz")


def test_contacts_come_back_and_other_arrays_of_that_name_stay_extras(body, tmp_path):
    contacts = np.eye(3, 4, dtype=bool)
    read = round_trip(random_motion(body, contacts=contacts), body, tmp_path / "m.npz")
    assert np.array_equal(read.contacts, contacts) and not read.extras
    read = round_trip(random_motion(body, extras={"contacts": np.arange(5)}), body, tmp_path / "m.npz")
    assert read.contacts is None and read.extras["contacts"].tolist() == [0, 1, 2, 3, 4]
