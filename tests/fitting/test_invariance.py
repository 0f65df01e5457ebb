"""A fit is unchanged by a turn of the world about the vertical, a shift along the floor, or another unit."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit import convert, fit_hmd, fit_multiview, fit_points
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.geometry.conventions import UNITS, Y_TO_Z_UP
from lightning_fit.problem.placement import Placement
from lightning_fit.tools.file_protocol import write_camera_files, write_headset_file
from tests.fakes.walker import stroll

UNMOVED = Placement(np.eye(3, dtype=np.float32), np.zeros(3, np.float32))


def from_points(truth, body, world, unit, folder):
    joints = world.points(body.play(truth).joints[:, :22].numpy())
    joints += np.random.default_rng(0).normal(0, 0.003, joints.shape) @ world.rotation.T
    np.savez(folder / "joints.npz", joints=joints / UNITS[unit], names=BODY_JOINTS, fps=truth.fps)
    return fit_points(folder / "joints.npz").motion


def from_headset(truth, body, world, unit, folder):
    path = write_headset_file(world.motion(truth, body), folder)
    headings, rows = path.read_text().splitlines()[0], np.loadtxt(path, delimiter=",", skiprows=1)
    rows[:, [name.endswith(("_x", "_y", "_z")) for name in headings.split(",")]] /= UNITS[unit]
    np.savetxt(path, rows, delimiter=",", header=headings, comments="")
    return fit_hmd(path).motion


def from_cameras(truth, body, world, unit, folder):
    rig = read_cameras(write_camera_files(truth, folder))
    moved = world.camera(rig.cameras)
    rig = replace(rig, cameras=replace(moved, translation=moved.translation / UNITS[unit]))
    motion = fit_multiview(folder, rig, fps=truth.fps).motion
    back = UNITS[unit] * motion.extras["calibration_from_joints"]
    return Placement(back[:, :3] @ Y_TO_Z_UP, back[:, 3]).motion(motion, body)


def from_parameters(truth, body, world, unit, folder):
    moved = world.motion(truth, body)
    np.savez(folder / "smpl.npz", poses=moved.poses[:, :22], trans=moved.translation, fps=truth.fps)
    return convert(folder / "smpl.npz", clean=True).motion


@pytest.mark.parametrize("fit", [from_points, from_headset, from_cameras, from_parameters])
def test_a_fit_follows_its_world(body, tmp_path, fit):
    truth, rng = stroll(body, 16), np.random.default_rng(17)

    def joints(world, unit):
        with warnings.catch_warnings(action="ignore"):
            return body.play(fit(truth, body, world, unit, tmp_path)).joints[:, :22].numpy()

    expected = joints(UNMOVED, "m")
    for unit in ("cm", "mm"):
        turn = Rotation.from_euler("y", rng.uniform(0, 2 * np.pi)).as_matrix().astype(np.float32)
        world = Placement(turn, (rng.uniform(-8, 8, 3) * [1, 0, 1]).astype(np.float32))
        assert np.linalg.norm(joints(world, unit) - world.points(expected), axis=-1).mean() < 0.002, unit
