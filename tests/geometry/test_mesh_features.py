import copy

import igl
import numpy as np
import pytest
import torch
import trimesh
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.parts import body_template
from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_arap import nearest_neutral_pose
from lightning_fit.geometry.mesh_features import DeformationSpace, PartFeatures, join_gradients, split_gradients
from lightning_fit.geometry.procrustes import align
from tests.mesh_samples import LENGTH, bar, millimetres, person


def twisted(vertices, degrees):
    return Rotation.from_rotvec(vertices[:, :1] / LENGTH * [degrees, 0, 0], degrees=True).apply(vertices)


def tensor(array):
    return torch.tensor(np.asarray(array), dtype=torch.float32)


def mean_error(found, true):
    return np.linalg.norm(found.numpy() - (true - true.mean(axis=-2, keepdims=True)), axis=-1).mean()


@pytest.fixture(scope="module")
def sphere():
    shape = trimesh.creation.icosphere(2)
    return np.array(shape.vertices), np.array(shape.faces)


@pytest.mark.parametrize("degrees", [200, 360, 450, 540, -900])
def test_twisted_bar_is_continuous_and_halves(degrees):
    vertices, faces = bar()
    space = DeformationSpace(vertices, faces)
    features = space.encode(tensor(twisted(vertices, degrees)))
    rotvec = features[:, :3].numpy()

    assert np.linalg.norm(rotvec[space.edges[:, 0]] - rotvec[space.edges[:, 1]], axis=1).max() < 1
    assert np.abs(rotvec[:, 0] - np.radians(degrees) * vertices[:, 0] / LENGTH).max() < 0.1
    assert mean_error(space.decode(features), twisted(vertices, degrees)) < 1e-3

    half = space.decode(features / 2).numpy()
    rings = half.reshape(-1, 12, 3)
    spoke = rings[:, 0] - rings.mean(axis=1)
    turned = np.degrees(np.unwrap(np.arctan2(spoke[:, 2], spoke[:, 1])))
    assert turned[-1] - turned[0] == pytest.approx(degrees / 2, abs=4)
    assert mean_error(torch.tensor(half), twisted(vertices, degrees / 2)) < 2e-3


def test_polar_decomposition_matches_scipy_and_survives_inversion():
    maps = np.random.default_rng(0).normal(size=(200, 3, 3))
    maps[0], maps[1] = 0, np.diag([1.0, 1.0, 0.0])
    features = split_gradients(torch.tensor(maps).permute(1, 2, 0))
    assert np.allclose(join_gradients(features.T).permute(2, 0, 1), maps, atol=1e-5)
    for matrix, feature in zip(maps, features.numpy(), strict=True):
        if np.linalg.det(matrix) > 0:
            rotation, stretch = polar(matrix)
            assert np.allclose(feature[:3], Rotation.from_matrix(rotation).as_rotvec(), atol=1e-5)
            assert np.allclose(feature[3:], (stretch - np.eye(3))[np.triu_indices(3)], atol=1e-5)


def test_similarity_has_one_feature_everywhere_in_any_batch(sphere):
    vertices, faces = sphere
    rotvec = np.array([0.3, -1.2, 0.5])
    moved = 1.5 * Rotation.from_rotvec(rotvec).apply(vertices) + [10, 0, -4]
    features = DeformationSpace(vertices, faces).encode(tensor([[vertices, moved]] * 3))
    assert features.shape == (3, 2, len(vertices), 9)
    assert np.allclose(features[:, 0], 0, atol=1e-4)
    assert np.allclose(features[:, 1], [*rotvec, 0.5, 0, 0, 0.5, 0, 0.5], atol=1e-3)


def test_decoding_has_true_gradients_and_can_be_copied():
    vertices, faces = bar(rings=3, around=4, radius=0.5)
    space = DeformationSpace(vertices, faces)
    features = 0.3 * torch.randn(2, 12, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    features[0] = 0
    assert torch.autograd.gradcheck(space.decode, features.requires_grad_(), fast_mode=True)
    assert torch.equal(copy.deepcopy(space).decode(features), space.decode(features))


def test_degenerate_triangles_flat_borders_and_components(sphere):
    ball, ball_faces = sphere
    sheet, sheet_faces = igl.triangulated_grid(5, 5)
    sheet = np.c_[sheet + 1.1, np.zeros(25)]
    vertices = np.vstack([ball, sheet, ball[:1], (ball[:1] + ball[1:2]) / 2, [[0, 3, 0]]])
    twin, middle = len(vertices) - 3, len(vertices) - 2
    faces = np.vstack([ball_faces, sheet_faces + len(ball), [[0, twin, 1], [0, middle, 1], [5, 5, 6]]])
    space = DeformationSpace(vertices, faces)

    moved = 1.2 * Rotation.from_rotvec([0, 2.5, 1]).apply(vertices)
    assert mean_error(space.decode(space.encode(tensor(moved))), moved) < 1e-3

    moved *= [1.2, 0.9, 1]
    moved[len(ball) : len(ball) + 25] += 2
    placed = space.decode(space.encode(tensor(moved)), like=tensor(moved))
    assert np.abs(placed.numpy() - moved).max() < 0.02


def test_part_features_keep_the_turns_of_their_vertices():
    vertices, faces = bar()
    parts = np.minimum(vertices[:, 0] / LENGTH * 16, 15).astype(int)
    deformed = tensor(twisted(vertices, 600))
    coarse = PartFeatures(vertices, parts, 17).encode(deformed, DeformationSpace(vertices, faces).encode(deformed))
    centres = np.array([vertices[parts == part, 0].mean() for part in range(16)])
    assert np.allclose(coarse[:16, 0], np.radians(600) * centres / LENGTH, atol=0.02)
    assert np.allclose(coarse[16], 0)


def test_cotangent_weights_match_libigl(sphere):
    vertices, faces = sphere
    expected = igl.cotmatrix(vertices, faces).toarray()
    np.fill_diagonal(expected, 0)
    assert np.allclose(mesh.cotangent_weights(vertices, faces).toarray(), expected)


def test_seam_splits_are_undone_and_other_meshes_are_not_accepted(sphere):
    vertices, faces = sphere
    soup, soup_faces = vertices[faces].reshape(-1, 3), np.arange(faces.size).reshape(-1, 3)
    assert np.array_equal(mesh.in_template_order(soup, soup_faces, faces, len(vertices)), vertices)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(vertices))
    renumbered = vertices[order], np.argsort(order)[faces]
    assert np.array_equal(mesh.in_template_order(*renumbered, faces, len(vertices)), vertices)
    assert mesh.in_template_order(renumbered[0], rng.permutation(renumbered[1]), faces, len(vertices)) is None
    assert mesh.in_template_order(*bar(), faces, len(vertices)) is None


def test_folds_are_found_and_rigid_motion_makes_none():
    grid, faces = igl.triangulated_grid(7, 7)
    flat = np.c_[grid, np.zeros(49)]
    assert not mesh.folded_triangles(flat * [1, -1, -1], flat, faces).any()
    dragged = flat.copy()
    dragged[24, 0] += 0.25
    upside_down = mesh.area_normals(dragged, faces)[:, 2] * mesh.area_normals(flat, faces)[:, 2] < 0
    assert upside_down.any()
    assert np.array_equal(mesh.folded_triangles(dragged, flat, faces), upside_down)


def test_full_body_round_trip_is_under_a_millimetre(body):
    template = body_template(body)
    meshes = torch.stack([person(body, "stride", 0, heading=3).vertices(), person(body, "wave", 1).vertices()])
    features, coarse = template.features(meshes)
    assert coarse.shape == (2, 16, 9)
    assert millimetres(template.space.decode(features), template.upright(meshes)) < 1


def test_arap_puts_a_person_in_the_neutral_pose():
    body = load_body("open-reduced")
    template, true = body_template(body), person(body, "rest", 0).vertices()
    posed = [person(body, pose, 0, heading=2).vertices().numpy() for pose in ("stride", "wave")]
    neutral = torch.tensor(nearest_neutral_pose(posed, template))
    found, guess = (millimetres(align(v, true, scale=False), true) for v in (neutral, tensor(template.vertices)))
    assert found < 20
    assert found < guess / 2
