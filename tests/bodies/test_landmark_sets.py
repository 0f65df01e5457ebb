import numpy as np
import pytest
import torch

from lightning_fit.bodies import landmark_sets as sets
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.mirror import mirror_poses
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec


def posed(body, poses):
    return body.pose(from_rotvec(torch.tensor(poses))).points(sets.ALL.points(body)).numpy()


def test_the_sets_have_the_papers_sizes_and_lie_on_their_parts(body):
    assert (len(sets.SPARSE), len(set(sets.DENSE.vertices(body)))) == (36, 1428)
    for part, group in (
        (sets.DENSE_HAND, "left_hand"),
        (sets.DENSE_HAND.opposite(), "right_hand"),
        (sets.DENSE_FACE, "head"),
    ):
        assert np.isin(part.vertices(body), body.data.groups[group]).all()
    for layout in ("coco17", "coco18", "body25", "body25b", "halpe26", "wholebody133"):
        assert set(LAYOUTS[layout]) <= set(sets.KEYPOINTS)


def test_the_mirror_map_labels_a_mirrored_pose(body):
    poses = np.random.default_rng(0).normal(0, 0.3, (body.num_joints, 3)).astype(np.float32)
    mirrored = posed(body, mirror_poses(poses, body.joint_names))
    np.testing.assert_allclose(posed(body, poses)[sets.ALL.mirror] * [-1, 1, 1], mirrored, atol=1e-3)


def test_another_body_gets_the_nearest_places(body):
    rest = np.zeros((1, 3), np.float32)
    assert np.linalg.norm(posed(load_body("open-reduced"), rest) - posed(body, rest), axis=1).mean() < 0.015


def test_a_missing_name_is_reported():
    with pytest.raises(InputError, match="right_wrist"):
        sets.SPARSE_HAND.index(["right_wrist"])
