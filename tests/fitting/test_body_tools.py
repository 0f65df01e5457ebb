import json
from dataclasses import replace
from pathlib import Path

import igl
import numpy as np
import pytest
import torch
import trimesh

from lightning_fit.bodies.graft import graft
from lightning_fit.bodies.head import Head
from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.shape_map import shape_map
from lightning_fit.bodies.transfer import transfer
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.amass import poses_by_name
from lightning_fit.formats.meshes import read_mesh, write_mesh
from lightning_fit.formats.motion_file import write_motion
from lightning_fit.geometry.mesh import closest_points
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.tools.bodies import graft_face
from lightning_fit.tools.convert import convert
from tests.fakes.bodies import write_body
from tests.motion_samples import write_amass

FROZEN = Path(__file__).parents[1] / "frozen" / "body_v1.npz"
FEMALE = 0.96  # the size of the stand-in for the female model


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


@pytest.fixture(scope="module")
def female(folder):
    return load_body(write_body(folder, "smplh-amass", "female"))


@pytest.fixture(scope="module")
def neutral(folder):
    return load_body(write_body(folder, "smplh-amass"))


@pytest.fixture(scope="module")
def flame(folder):
    return load_body(write_body(folder, "flame"))


@pytest.fixture(scope="module")
def grafted(folder, female, flame):
    return graft_face(female.name, flame.name, folder / "grafted.npz")


def some_motion(joints=22, frames=2):
    rng = np.random.default_rng(0)
    poses, path, betas = (np.float32(rng.normal(size=size)) for size in ((frames, joints, 3), (frames, 3), 10))
    return Motion(poses=0.25 * poses, translation=path, betas=betas, fps=30)


def skin_distance(body, motion, other, other_motion):
    """The mean distance in the last frame from one body's vertices to the other's surface."""
    points = body.play(motion).vertices()[-1, np.unique(body.data.faces)].numpy()
    return closest_points(points, other.play(other_motion).vertices()[-1].numpy(), other.data.faces).distances.mean()


def test_a_subdivided_body_is_libigls_subdivision_of_every_array(cli):
    reduced = load_body("open-reduced").data
    assert cli("body", "template", "open-reduced", "-o", "template.ply").exit_code == 0
    coarse = read_mesh("template.ply")
    matrix, faces = igl.upsample_matrix(coarse.faces.astype(np.int64), len(coarse.vertices))
    write_mesh(matrix @ coarse.vertices, faces, "fine.ply")
    assert "6,002 vertices" in cli("body", "transfer", "open-reduced", "fine.ply", "-o", "fine.npz").stdout
    fine = load_body("fine.npz").data
    for name in ("weights", "shape_basis", "face_basis", "expression_basis", "pose_basis"):
        before, after = (getattr(data, name).reshape(len(data.template), -1) for data in (reduced, fine))
        np.testing.assert_allclose(after, matrix @ before, atol=1e-4)
    np.testing.assert_allclose(
        fine.joint_regressor @ fine.template, reduced.joint_regressor @ reduced.template, atol=1e-5
    )
    assert set(fine.groups["left_hand"][fine.groups["left_hand"] < 1502]) == set(reduced.groups["left_hand"])
    assert fine.keypoints["nose"] == reduced.keypoints["nose"]
    assert fine.expression_names == reduced.expression_names


def test_masks(body):
    reduced, motion = load_body("open-reduced"), some_motion(54)
    moved = BodyModel(transfer(body, reduced.data.template, reduced.data.faces, only="skin"))
    torch.testing.assert_close(moved.play(motion).vertices(), reduced.play(motion).vertices(), atol=1e-4, rtol=0)
    rigid = transfer(body, reduced.data.template, reduced.data.faces, rigid=["left_hand"])
    hand = reduced.data.groups["left_hand"]
    expected = reduced.data.shape_basis.copy()
    expected[hand] = expected[hand].mean(axis=0)
    np.testing.assert_allclose(rigid.shape_basis, expected, atol=1e-5)


def test_a_graft_is_one_surface_that_keeps_the_body(female, grafted):
    data, motion = grafted.data, some_motion(52)
    mesh = trimesh.Trimesh(data.template, data.faces, process=False)
    assert (mesh.is_watertight, mesh.is_winding_consistent) == (True, True)
    assert grafted.joint_names == JOINT_NAMES["smplx"]
    assert (grafted.num_betas, grafted.num_face_identity, grafted.num_expression) == (16, 300, 100)
    np.testing.assert_allclose([*data.weights.sum(axis=1), *data.joint_regressor.sum(axis=1)], 1, atol=1e-4)

    below = np.flatnonzero(data.template[:, 1] < 0.25)
    original = np.linalg.norm(data.template[below[::9], None] - female.data.template, axis=-1).argmin(axis=1)
    kept = [grafted.joint_names.index(name) for name in female.joint_names]
    moved = replace(motion, poses=poses_by_name(motion.poses, female.joint_names, grafted.joint_names))
    faced = replace(moved, face_identity=np.ones(300, np.float32), expression=np.ones((2, 100), np.float32))
    ours, theirs = grafted.play(faced), female.play(motion)
    torch.testing.assert_close(ours.joints[:, kept], theirs.joints, atol=1e-5, rtol=0)
    # The stand-in's copies of a vertex differ by their noise.
    torch.testing.assert_close(ours.vertices()[:, below[::9]], theirs.vertices()[:, original], atol=4e-3, rtol=0)
    ours = grafted.play(moved)
    gaps = ours.points(keypoint_set(grafted, LAYOUTS["body25"])) - theirs.points(
        keypoint_set(female, LAYOUTS["body25"])
    )
    assert gaps.norm(dim=-1).max() < 0.02


def test_a_graft_has_the_faces_own_identity_expression_and_jaw(flame, grafted):
    generator, names = torch.Generator().manual_seed(0), LAYOUTS["face68"][17:]
    identity, expression = torch.randn(2, 20, generator=generator)
    turns = torch.zeros(55, 3)
    turns[22, 0] = 0.2
    rotations = from_rotvec(turns)
    ours = grafted.pose(rotations, None, torch.ones(16), identity, expression).points(keypoint_set(grafted, names))
    theirs = flame.pose(rotations[20:25], None, identity, None, expression).points(keypoint_set(flame, names))
    torch.testing.assert_close(ours - ours.mean(dim=0), FEMALE * (theirs - theirs.mean(dim=0)), atol=1e-3, rtol=0)
    assert Head(grafted).num_identity == 300


def test_a_body_without_fingers_gains_a_jaw_and_eyes(folder, flame):
    smpl, motion = load_body(write_body(folder, "smpl-1.0")), some_motion(24)
    joined = BodyModel(graft(smpl, flame))
    assert (joined.joint_names[24:], joined.parents[24:]) == (("jaw", "left_eye", "right_eye"), (15, 15, 15))
    torch.testing.assert_close(joined.play(motion).joints[:, :24], smpl.play(motion).joints)


def test_gendered_shapes_map_exactly_where_the_neutral_model_spans_them(cli, neutral, tmp_path):
    rng, arrays = np.random.default_rng(0), dict(np.load(neutral.name, allow_pickle=True))
    offset, matrix = rng.normal(size=16), rng.normal(size=(16, 16))
    arrays["v_template"] = arrays["v_template"] + arrays["shapedirs"] @ offset + [0, 0.1, 0]
    arrays["shapedirs"] = arrays["shapedirs"] @ matrix.T
    np.savez(tmp_path / "SMPLH_MALE.npz", **arrays)
    found = json.loads(cli("body", "shapes", "SMPLH_MALE.npz", neutral.name, "--betas", "-1,2", "--json").stdout)
    np.testing.assert_allclose(found["offset"], offset, atol=1e-3)
    np.testing.assert_allclose(found["matrix"], matrix, atol=1e-3)
    np.testing.assert_allclose(found["betas"], offset - matrix[0] + 2 * matrix[1], atol=1e-3)


def test_shapes_map_across_meshes_origins_and_t_poses(body):
    """The source is a known shape of the reduced body, with other blend shapes, drooping arms and another origin."""
    reduced, rng = load_body("open-reduced"), np.random.default_rng(0)
    offset, matrix = np.float32(rng.normal(size=10)), np.float32(np.linalg.qr(rng.normal(size=(10, 10)))[0])
    turns = torch.zeros(22, 3)
    turns[16, 2], turns[17, 2] = -0.08, 0.08
    rest = reduced.pose(from_rotvec(turns), torch.tensor([0, 0.15, 0]), torch.tensor(offset))
    basis = reduced.data.shape_basis[..., :10] @ matrix.T
    source = replace(reduced.data, template=rest.vertices().numpy(), shape_basis=basis, rest_joints=None)
    found = shape_map(BodyModel(source), body)
    np.testing.assert_allclose(found.offset[:6], offset[:6], atol=0.2)
    np.testing.assert_allclose(found.matrix[:, :10], matrix, atol=0.1)


def test_a_motion_file_keeps_its_shape_and_place_on_another_model(body, female, tmp_path):
    motion = replace(some_motion(), expression=np.full((2, 52), 0.1, np.float32), extras={"row": np.arange(2)})
    write_motion(motion, body, tmp_path / "open.npz")
    with pytest.warns(InputWarning, match="expressions"):
        result = convert(tmp_path / "open.npz", body=female.name)
    assert result.protocol == {"shape": "mapped"}
    assert skin_distance(female, result.motion, body, motion) < 0.003
    assert 0 < result.metrics["v2v_mm"] < 6
    assert result.motion.extras["row"].tolist() == [0, 1]
    np.testing.assert_allclose(result.motion.poses[:, :22], motion.poses, atol=1e-5)


def test_amass_goes_from_its_gendered_model_to_any_other(cli, female, neutral, grafted, tmp_path):
    source = write_amass(tmp_path / "walk_poses.npz", frames=3, gender="female")
    own = convert(source, body=female.name).motion
    report = json.loads(
        cli("convert", source, "a.npz", "--body", neutral.name, "--from-body", female.name, "--json").stdout
    )
    assert (report["protocol"]["shape"], np.load("a.npz")["gender"]) == ("mapped", "neutral")
    assert skin_distance(neutral, convert("a.npz").motion, female, own) < 0.002
    on_graft = convert(source, body=grafted.name, from_body=female.name).motion
    np.testing.assert_array_equal(on_graft.betas, own.betas)
    np.testing.assert_allclose(on_graft.translation, own.translation, atol=1e-3)
    for path, cause in ((source, "fitted with the female smplh"), ("a.npz", "was not made on")):
        with pytest.raises(InputError, match=cause):
            convert(path, from_body="open-reduced")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["transfer", "open-reduced", "cm.obj", "-o", "out.npz"], "does not lie on"),
        (["transfer", "open-reduced", "m.obj", "-o", "out.npz", "--rigid", "tail"], "left_hand"),
        (["transfer", "open-reduced", "m.obj", "-o", "out.pkl"], "ends in .npz"),
        (["graft", "open-reduced", "open-reduced", "-o", "out.npz"], "not a face model"),
        (["shapes", "open-reduced", "open-reduced", "--betas", "1;2"], "1.5,-0.3"),
        (["shapes", "open-reduced", "open-reduced", "--betas", "0," * 40 + "0"], "has 32 betas"),
    ],
)
def test_bad_input_leaves_nothing(cli, tmp_path, arguments, cause):
    data = load_body("open-reduced").data
    for name, scale in (("m.obj", 1), ("cm.obj", 100)):
        write_mesh(scale * data.template, data.faces, name)
    result = cli("body", *arguments)
    assert (result.exit_code, cause in result.stderr) == (2, True), result.stderr
    assert len(list(tmp_path.iterdir())) == 2


def test_the_frozen_body_file_loads(body):
    """It is one triangle, between three vertices of the open body."""
    frozen, motion = load_body(FROZEN), some_motion()
    corners = np.linalg.norm(frozen.data.template[:, None] - body.data.template, axis=-1).argmin(axis=1)
    torch.testing.assert_close(frozen.play(motion).vertices(), body.play(motion).vertices()[:, corners])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"faces": [[0, 1, 3]]}, "faces point nowhere"),
        ({"weights": np.ones((3, 5))}, "weights has the wrong"),
        ({"template": np.full((3, 3), np.nan)}, "NaN"),
    ],
)
def test_a_newer_or_damaged_body_file_is_refused(tmp_path, changes, cause):
    np.savez(tmp_path / "body.npz", **(dict(np.load(FROZEN)) | changes))
    with pytest.raises(InputError, match=cause):
        load_body(tmp_path / "body.npz")
