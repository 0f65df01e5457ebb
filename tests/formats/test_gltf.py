import numpy as np
import pytest
import trimesh

from lightning_fit.common.errors import InputWarning
from lightning_fit.formats import morphs
from lightning_fit.formats.gltf import write_glb, write_mesh_glb
from lightning_fit.formats.meshes import MeshSequence
from tests.export_samples import GltfPlayer, random_body, swaying, validator_complaints


def worst_error(player, true):
    played = np.array([player.vertices(frame)[: true.shape[1]] for frame in range(len(true))])
    return np.linalg.norm(played - true, axis=-1).max()


def test_the_open_body_plays_as_the_model_does(body, tmp_path):
    expression = np.random.default_rng(0).random((6, body.num_expression), np.float32) ** 4
    identity = np.ones(body.num_face_identity, np.float32)
    motion = swaying(body, expression=expression, face_identity=identity, fps=50.0)
    write_glb(motion, body, tmp_path / "a.glb")
    player, posed = GltfPlayer(tmp_path / "a.glb"), body.play(motion)

    assert worst_error(player, posed.vertices().numpy()) < 1e-3
    nodes = player.nodes(3)
    joints = {player.gltf.nodes[index].name: nodes[index][:3, 3] for index in player.gltf.skins[0].joints}
    np.testing.assert_allclose([joints[name] for name in body.joint_names], posed.joints[3], atol=1e-5)
    np.testing.assert_allclose(player.times(), np.arange(6) / 50)
    corners = player.array(player.primitive.indices).reshape(-1, 3)
    np.testing.assert_allclose(player.vertices(3)[corners], player.vertices(3)[body.data.faces], atol=1e-7)
    u, v = player.array(player.primitive.attributes.TEXCOORD_0).T
    np.testing.assert_allclose(np.column_stack([u, 1 - v])[corners], body.data.uvs[body.data.uv_faces], atol=1e-6)
    assert tuple(player.mesh.extras["targetNames"][: body.num_expression]) == body.data.expression_names
    assert validator_complaints(tmp_path / "a.glb") == []


@pytest.mark.parametrize("family", ["smpl", "smplh", "smplx", "mano", "flame"])
def test_every_family_plays_with_its_correctives(family, tmp_path):
    body = random_body(family)
    expression = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float32) if body.num_expression else None
    motion = swaying(body, expression=expression)
    write_glb(motion, body, tmp_path / "a.glb")
    assert worst_error(GltfPlayer(tmp_path / "a.glb"), body.play(motion).vertices().numpy()) < 1e-3
    if family in ("smplx", "flame"):
        assert validator_complaints(tmp_path / "a.glb") == []


def test_one_frame_at_rest_with_some_joints_left_out(tmp_path):
    body = random_body("smplh")
    motion = swaying(body, 1, poses=np.zeros((1, 22, 3), np.float32))
    write_glb(motion, body, tmp_path / "a.glb")
    assert worst_error(GltfPlayer(tmp_path / "a.glb"), body.play(motion).vertices().numpy()) < 1e-5
    assert validator_complaints(tmp_path / "a.glb") == []


def test_rows_of_different_people_keep_their_own_joints(body, tmp_path):
    motion = swaying(body, 3, betas=np.random.default_rng(0).normal(size=(3, 10)).astype(np.float32))
    write_glb(motion, body, tmp_path / "a.glb")
    player, posed = GltfPlayer(tmp_path / "a.glb"), body.play(motion)
    joints = [player.nodes(2)[joint][:3, 3] for joint in player.gltf.skins[0].joints]
    np.testing.assert_allclose(joints, posed.joints[2], atol=1e-4)
    assert np.linalg.norm(player.vertices(2)[: body.num_vertices] - posed.vertices()[2].numpy(), axis=-1).mean() < 1e-3
    assert {sampler.interpolation for sampler in player.gltf.animations[0].samplers} == {"STEP"}


def test_quaternions_do_not_change_sign_in_a_spin(tmp_path):
    body = random_body("flame")
    write_glb(swaying(body, 40), body, tmp_path / "a.glb")
    root = GltfPlayer(tmp_path / "a.glb").tracks()[0, "rotation"]
    assert np.vecdot(root[1:], root[:-1]).min() > 0.9


@pytest.mark.parametrize("frames", [1, 12])
def test_bare_meshes_become_morph_targets(frames, tmp_path):
    body = random_body("mano")
    vertices = body.play(swaying(body, frames)).vertices().numpy()
    write_mesh_glb(MeshSequence(vertices, body.data.faces), tmp_path / "a.glb")
    assert worst_error(GltfPlayer(tmp_path / "a.glb"), vertices) < 1e-3
    np.testing.assert_allclose(trimesh.load_mesh(tmp_path / "a.glb", process=False).vertices, vertices[0], atol=1e-6)
    assert validator_complaints(tmp_path / "a.glb") == []


def test_too_few_morph_targets_are_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(morphs, "_MOST_TARGETS", 2)
    body = random_body("mano")
    with pytest.warns(InputWarning, match="2 morph targets leave vertices up to"):
        write_mesh_glb(MeshSequence(body.play(swaying(body)).vertices().numpy(), body.data.faces), tmp_path / "a.glb")
    with pytest.warns(InputWarning, match="2 morph targets leave vertices up to"):
        write_glb(swaying(body), body, tmp_path / "a.glb")


def test_a_clip_longer_than_one_sample_is_right_in_every_frame(monkeypatch, tmp_path):
    monkeypatch.setattr(morphs, "_SAMPLED_FRAMES", 4)
    body = random_body("mano")
    motion = swaying(body, 16)
    write_glb(motion, body, tmp_path / "a.glb")
    assert worst_error(GltfPlayer(tmp_path / "a.glb"), body.play(motion).vertices().numpy()) < 1e-3
