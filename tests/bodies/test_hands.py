import numpy as np
import torch

from lightning_fit.bodies.hands import random_hands
from lightning_fit.bodies.mirror import mirror_poses, opposite_joints
from lightning_fit.geometry.rotations import from_rotvec


def joints(body, poses):
    return body.pose(from_rotvec(torch.tensor(poses, dtype=torch.float32))).joints.numpy()


def test_fingers_curl_towards_the_palm_from_flat_to_a_fist(body):
    poses = np.zeros((500, 52, 3))
    poses[:, 22:] = random_hands(np.random.default_rng(0), np.zeros((500, 1)))[:, 0]
    posed, at = joints(body, poses), body.joint_names.index
    for side, outward in (("left", 1), ("right", -1)):
        for finger in ("index", "middle", "ring", "pinky"):
            bone = posed[:, at(f"{side}_{finger}3")] - posed[:, at(f"{side}_{finger}2")]
            curl = np.degrees(np.arctan2(-bone[:, 1], outward * bone[:, 0])) % 360
            curl = np.where(curl > 270, curl - 360, curl)
            assert -15 < curl.min() < 15
            assert 140 < curl.max() < 200


def test_hands_change_smoothly_and_do_not_depend_on_the_frame_rate():
    seconds = np.arange(600)[None] / 60
    fast, slow = (random_hands(np.random.default_rng(1), seconds[:, ::step]) for step in (1, 2))
    np.testing.assert_allclose(fast[:, ::2], slow, atol=1e-5)
    assert np.abs(np.diff(fast, axis=1)).max() < 0.1 < 0.5 < np.ptp(fast, axis=1).max()


def test_a_mirrored_pose_has_mirrored_joints(body):
    poses = np.random.default_rng(0).normal(0, 0.4, (3, body.num_joints, 3))
    expected = joints(body, poses)[:, opposite_joints(body.joint_names)] * [-1, 1, 1]
    np.testing.assert_allclose(joints(body, mirror_poses(poses, body.joint_names)), expected, atol=1e-3)
