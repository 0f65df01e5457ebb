import numpy as np
import pybvh
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputWarning
from lightning_fit.formats.bvh_writer import continuous_euler, write_bvh
from tests.export_samples import random_body, swaying

pytestmark = pytest.mark.filterwarnings("ignore:::pybvh")


@pytest.mark.parametrize("family", ["open", "smpl", "smplx", "mano", "flame"])
def test_an_outside_reader_finds_the_same_joints(family, body, tmp_path):
    body = body if family == "open" else random_body(family)
    motion = swaying(body, 30, fps=59.94)
    write_bvh(motion, body, tmp_path / "a.bvh")
    read = pybvh.read_bvh_file(tmp_path / "a.bvh", world_up="+y")
    joints = read.joint_positions()[:, [read.joint_names.index(name) for name in body.joint_names]]
    assert np.linalg.norm(joints - body.play(motion).joints.numpy(), axis=-1).max() < 2e-5
    assert 1 / read.frame_time == pytest.approx(59.94)


def test_channels_do_not_jump_while_the_body_spins(body, tmp_path):
    write_bvh(swaying(body, 100, joints=22), body, tmp_path / "a.bvh")
    channels = np.loadtxt((tmp_path / "a.bvh").read_text().split("\n")[-101:])[:, 3:]
    assert np.abs(np.diff(channels, axis=0)).max() < 8
    assert np.ptp(channels, axis=0).max() > 360


def test_angles_carry_on_through_gimbal_lock():
    """Whole turns about X, then Y, then Z take every order's middle angle past 90 degrees."""
    turn = np.radians(np.arange(1, 360, 2))
    rotvecs = np.concatenate([np.outer(turn, axis) for axis in np.eye(3)])
    order, angles = continuous_euler(rotvecs)
    difference = Rotation.from_euler(order, angles, degrees=True) * Rotation.from_rotvec(rotvecs).inv()
    assert difference.magnitude().max() < 1e-6
    assert np.abs(np.diff(angles, axis=0)).max() < 2.01


def test_rows_of_different_people_are_warned_about(body, tmp_path):
    motion = swaying(body, 2, betas=np.array([[2.0], [-2.0]], np.float32))
    with pytest.warns(InputWarning, match="BVH has one skeleton"):
        write_bvh(motion, body, tmp_path / "a.bvh")
