import json

import numpy as np
import pytest
import torch

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.mesh.fit import fit_mesh
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.geometry.rotations import from_rotvec
from tests.fakes.bodies import write_body
from tests.fakes.walker import stroll


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def posed(body, count, people=1, face=0.0):
    torch.manual_seed(0)
    poses = 0.3 * torch.randn(count, body.num_joints, 3)
    poses[:, 0] *= 6
    shape = torch.randn(people, body.num_betas), face * torch.randn(body.num_face_identity)
    return body.pose(from_rotvec(poses), torch.randn(count, 3), *shape, face * torch.rand(count, body.num_expression))


def test_every_parameter_of_the_full_body_is_recovered(body, tmp_path):
    truth = posed(body, 1, face=0.5)
    np.save(tmp_path / "one.npy", truth.vertices()[0].numpy())
    result = fit_mesh(tmp_path / "one.npy")
    found = body.play(result.motion)
    assert result.metrics["max_vertex_mm"] < 0.05
    torch.testing.assert_close(found.rotations, truth.rotations, atol=2e-3, rtol=0)
    torch.testing.assert_close(found.coefficients, truth.coefficients, atol=1e-2, rtol=0)


def test_different_people_get_their_own_shapes(reduced, tmp_path):
    truth = posed(reduced, 2, people=2)
    np.save(tmp_path / "people.npy", truth.vertices().numpy())
    result = fit_mesh(tmp_path / "people.npy")
    assert result.protocol == {"shape": "separate"}
    np.testing.assert_allclose(result.motion.betas, truth.coefficients[:, : reduced.num_betas], atol=0.02)


def test_a_folder_in_centimetres_with_z_up_and_split_seams(reduced, cli, tmp_path):
    vertices, faces = posed(reduced, 2).vertices().numpy(), reduced.data.faces
    stored = 100 * vertices[..., [0, 2, 1]] * [1, -1, 1]
    write_mesh(stored[0], faces, tmp_path / "take" / "frame2.obj")
    write_mesh(stored[1][faces.ravel()], np.arange(faces.size).reshape(-1, 3), tmp_path / "take" / "frame10.obj")
    report = json.loads(cli("fit", "mesh", "take", "--out", "fit.npz", "--up", "z", "--json").stdout)
    assert report["protocol"] == {"body": "open-reduced", "shape": "shared"}
    assert "centimetres" in report["warnings"][0]
    np.testing.assert_allclose(reduced.play(read_motion(tmp_path / "fit.npz")).vertices(), vertices, atol=1e-3)


def test_noise_is_averaged_away_as_least_squares_predicts(reduced):
    vertices = posed(reduced, 3).vertices()
    result = fit_mesh(vertices + 0.003 * torch.randn_like(vertices), body=reduced, config={"vertices": 10**5})
    unknowns = 3 * reduced.num_joints + 3 + reduced.mesh.basis.shape[-1]
    expected = 0.003 * (unknowns / reduced.num_vertices) ** 0.5
    assert result.protocol == {"shape": "shared"}
    assert (reduced.play(result.motion).vertices() - vertices).square().sum(-1).mean().sqrt() < expected


def test_sharply_bent_joints_are_recovered(reduced):
    poses = torch.zeros(1, reduced.num_joints, 3)
    for joint, axis, angle in [(1, 0, -2.2), (4, 0, 2.6), (3, 0, 0.8), (6, 1, 0.7), (16, 2, 1.4), (19, 1, 2.6)]:
        poses[0, joint, axis] = angle
    assert fit_mesh(reduced.pose(from_rotvec(poses)).vertices()).metrics["v2v_mm"] < 0.05


def test_a_sequence_gets_contacts(reduced):
    contacts = fit_mesh(reduced.pose(torch.eye(3).expand(12, 1, 3, 3)).vertices()).motion.contacts
    assert contacts.shape == (12, 4)
    assert contacts.all()


def test_a_downloaded_model_with_pose_correctives(tmp_path):
    path = write_body(tmp_path, "smpl-1.0")
    np.save(tmp_path / "smpl.npy", posed(load_body(path), 1).vertices().numpy())
    with pytest.raises(InputError, match=r"6,890 vertices .* SMPL"):
        fit_mesh(tmp_path / "smpl.npy")
    assert fit_mesh(tmp_path / "smpl.npy", body=path).metrics["v2v_mm"] < 0.05


def test_a_mirrored_mesh_is_noticed(reduced, tmp_path):
    np.save(tmp_path / "mirrored.npy", posed(reduced, 1).vertices().numpy() * [-1, 1, 1])
    with pytest.warns(InputWarning, match="mirrored"):
        fit_mesh(tmp_path / "mirrored.npy")


def test_bad_files_are_refused_by_name(reduced, tmp_path):
    template, faces = reduced.data.template, reduced.data.faces
    np.save(tmp_path / "nan.npy", np.stack([template, np.nan * template]))
    np.save(tmp_path / "flat.npy", template[:, :2])
    np.save(tmp_path / "point.npy", 0 * template)
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "nan.npy").read_bytes()[:999])
    write_mesh(template, np.random.default_rng(0).permutation(len(template))[faces[::-1]], tmp_path / "other.obj")
    causes = {
        "nan.npy": "NaN .* in frame 1",
        "flat.npy": "shape",
        "point.npy": "no area",
        "objects.npy": "not a whole .npy",
        "cut.npy": "not a whole .npy",
        "other.obj": "not in the topology",
        "absent.obj": "does not exist",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            fit_mesh(tmp_path / name)


def test_smoothing_steadies_meshes_that_shake_and_a_height_is_kept(reduced):
    walk = reduced.play(stroll(reduced, 20))
    torch.manual_seed(0)
    meshes = (walk.vertices() + 0.004 * torch.randn(20, 1, 3) + 0.01 * torch.randn(20, reduced.num_vertices, 3)).numpy()
    rough, smooth = (fit_mesh(meshes, body=reduced, shared_shape=True, smoothing=amount) for amount in (0, 1))
    errors = [reduced.play(fit.motion).joints[:, :22] - walk.joints[:, :22] for fit in (rough, smooth)]
    assert errors[1].diff(n=2, dim=0).norm(dim=-1).mean() < errors[0].diff(n=2, dim=0).norm(dim=-1).mean() / 2
    assert errors[1].norm(dim=-1).mean() < 0.015 and smooth.motion.contacts.any()
    assert fit_mesh(meshes[:2], body=reduced, height=1.76).quality.summary()["height_m"] == pytest.approx(
        1.76, abs=0.01
    )
