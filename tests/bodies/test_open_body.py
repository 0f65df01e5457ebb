"""The shipped body keeps the promises that let motion, detectors and other programs work with it."""

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial import KDTree
from smplx.joint_names import SMPLH_JOINT_NAMES

from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.mirror import mirror_poses
from lightning_fit.bodies.open_file import read_open_body
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec

REST = torch.eye(3)[None]


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def draw(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def at_rest(body, *names):
    return body.pose(REST).points(keypoint_set(body, names))


def test_it_has_the_joints_and_rest_pose_of_smplh(body):
    assert body.joint_names == (*SMPLH_JOINT_NAMES[:52], "left_eye", "right_eye")
    assert (body.num_betas, body.num_face_identity, body.num_expression) == (32, 64, 52)
    at = dict(zip(body.joint_names, body.joint_template, strict=True))
    torch.testing.assert_close(at["pelvis"], torch.tensor([0, -0.22, 0.03]), atol=1e-3, rtol=0)
    assert body.data.template[:, 1].min() == pytest.approx(-1.16, abs=0.01)
    for start, end, axis in (
        ("shoulder", "elbow", (1, 0, 0)),
        ("elbow", "wrist", (1, 0, 0)),
        ("wrist", "middle3", (1, 0, 0)),
        ("hip", "ankle", (0, -1, 0)),
    ):
        bone = at[f"left_{end}"] - at[f"left_{start}"]
        assert bone @ torch.tensor(axis).float() / bone.norm() > 0.99
    across_the_palm = at["left_index1"] - at["left_pinky1"]
    assert across_the_palm[2] / across_the_palm.norm() > 0.9
    assert asset("data/open_body.npz").stat().st_size < 15e6


def test_a_mirrored_pose_gives_the_mirrored_mesh(body):
    flip = np.array([-1, 1, 1], np.float32)
    mirror = KDTree(body.data.template).query(body.data.template * flip)[1]
    poses, shape = 0.5 * draw(54, 3).numpy(), (None, draw(32), draw(64))
    mesh, mirrored = (
        body.pose(from_rotvec(torch.tensor(p)), *shape).vertices().numpy()
        for p in (poses, mirror_poses(poses, body.joint_names))
    )
    np.testing.assert_allclose(mirrored, mesh[mirror] * flip, atol=1e-5)


def test_each_basis_moves_only_its_own_part(body):
    data = body.data
    face, below_the_neck = data.groups["face"], data.template[:, 1] < 0.25
    face = face[data.weights[face, body.joint_names.index("head")] == 1]
    assert np.ptp(data.shape_basis[face], axis=0).max() < 1e-4
    assert not data.face_basis[below_the_neck].any()
    assert not data.expression_basis[below_the_neck].any()
    opened = data.expression_basis[min(data.keypoints["face_8"]), :, data.expression_names.index("jawOpen")]
    assert opened[1] < -0.01


def test_standard_normal_betas_are_adults_whose_limbs_vary_apart(reduced):
    heights = reduced.pose(REST.expand(500, 1, 3, 3), betas=draw(500, 32)).vertices()[..., 1].aminmax(dim=1)
    heights = heights.max - heights.min
    assert 1.68 < heights.mean() < 1.76
    assert 0.08 < heights.std() < 0.13
    limbs = [
        reduced.joint_names.index(f"left_{name}") for name in ("hip", "knee", "ankle", "shoulder", "elbow", "wrist")
    ]
    lengths = reduced.tree.bones(reduced.rest_joints(draw(500, 16)))[:, limbs].norm(dim=-1)
    assert torch.linalg.eigvalsh(lengths.T.cov()).min().sqrt() > 0.003


def test_correctives_keep_the_volume_of_a_bent_twisted_arm(reduced):
    poses = torch.zeros(54, 3)
    poses[[16, 18, 20]] = torch.tensor([[0.6, 0, -1.3], [0.7, -1.7, 0], [-1.3, 0, 0]])
    posed, plain = reduced.pose(from_rotvec(poses)), reduced.select(np.arange(reduced.num_vertices))
    plain.correctives.zero_()
    rest, corrected, skinned = (
        trimesh.Trimesh(vertices, reduced.faces, process=False).volume
        for vertices in (reduced.data.template, posed.vertices(), posed.points(plain))
    )
    assert corrected > skinned + 1e-4
    assert corrected == pytest.approx(rest, rel=0.02)


def test_the_reduced_body_is_one_clean_skin_on_the_same_skeleton(body, reduced):
    mesh = trimesh.Trimesh(reduced.data.template, reduced.data.faces, process=False)
    assert (mesh.is_volume, mesh.body_count, mesh.euler_number) == (True, 1, 2)
    assert np.degrees(mesh.face_angles.min()) > 10
    kept = KDTree(body.data.template).query(reduced.data.template)[1]
    inputs = from_rotvec(0.4 * draw(54, 3)), draw(3), draw(32), draw(64), draw(52).abs() / 4
    full, coarse = body.pose(*inputs), reduced.pose(*inputs)
    torch.testing.assert_close(coarse.joints, full.joints)
    torch.testing.assert_close(coarse.vertices(), full.vertices()[kept])


def test_the_regressor_weights_and_uvs_are_consistent(body):
    data, betas = body.data, draw(32)
    shaped = body.pose(REST, betas=betas)
    np.testing.assert_allclose(data.joint_regressor @ shaped.vertices().numpy(), shaped.joints, atol=1e-5)
    np.testing.assert_allclose(data.weights.sum(axis=1), 1, atol=1e-6)
    assert (data.weights > 0).sum(axis=1).max() == 4
    assert set(data.part_labels) == set(range(54))
    assert data.uv_faces.shape == data.faces.shape
    assert 0 <= data.uvs[data.uv_faces].min() < data.uvs[data.uv_faces].max() <= 1


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_have_their_length_and_sides(body, reduced, layout):
    names = LAYOUTS[layout]
    assert str(len(names)) in layout
    sides = torch.tensor([name.startswith("left") - name.startswith("right") for name in names])
    for model in (body, reduced):
        assert (at_rest(model, *names)[:, 0].sign() == sides)[sides != 0].all()


def test_keypoints_are_where_detectors_put_them(body):
    top, eye, nose, mouth, neck = at_rest(body, "head_top", "left_eye", "nose", "left_mouth", "neck")[:, 1]
    assert top > eye > nose > mouth > neck
    hip, shoulder, big, small = at_rest(body, "left_hip", "left_shoulder", "left_big_toe", "left_small_toe")[:, 0]
    assert 0.6 < hip / shoulder < 0.72
    assert big < small
    face = at_rest(body, *LAYOUTS["face669"])
    assert len(face.unique(dim=0)) == 669
    for left_to_right in (range(17), range(17, 27), (36, 37, 68, 38, 39, 42, 43, 69, 44, 45), range(48, 55)):
        assert face[list(left_to_right), 0].diff().min() > 0


def test_an_unknown_keypoint_suggests_the_nearest(body):
    with pytest.raises(InputError, match=r"no keypoint 'left_sholder'.*are left_shoulder"):
        keypoint_set(body, ["left_sholder"])


def test_a_newer_file_is_refused(tmp_path):
    np.savez(tmp_path / "body.npz", format_version=2)
    with pytest.raises(InputError, match="format version 2"):
        read_open_body(tmp_path / "body.npz")
