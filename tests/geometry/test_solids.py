import numpy as np
import pytest
import trimesh

from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.solids import SurfaceSamples, signed_distances

POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (2000, 3))
INTRINSICS = np.array([[300, 0, 99.5], [0, 300, 99.5], [0, 0, 1]])


def box_distances(points, half):
    beyond = np.abs(points) - half
    return np.linalg.norm(beyond.clip(min=0), axis=1) + beyond.max(axis=1).clip(max=0)


@pytest.mark.parametrize("damage", ["none", "open lid", "inside out", "buried ball", "loose triangles"])
def test_signed_distances_are_those_of_the_solid(damage):
    box = trimesh.creation.box((0.6, 0.4, 0.5))
    vertices, faces = np.array(box.vertices), np.array(box.faces)
    if damage == "open lid":
        faces = faces[box.face_normals[:, 1] < 0.5]
    elif damage == "inside out":
        faces = faces[:, ::-1]
    elif damage == "buried ball":
        both = trimesh.util.concatenate([box, trimesh.creation.icosphere(1, 0.15)])
        vertices, faces = np.array(both.vertices), np.array(both.faces)
    elif damage == "loose triangles":
        vertices, faces = vertices[faces].reshape(-1, 3), np.arange(faces.size).reshape(-1, 3)
    distances, exposed = signed_distances(POINTS, vertices, faces)
    np.testing.assert_allclose(distances, box_distances(POINTS, [0.3, 0.2, 0.25]), atol=1e-6)
    assert exposed[:12].all() and not exposed[12:].any()


def test_a_cavity_is_outside_unless_it_is_filled():
    hollow = trimesh.creation.icosphere(1, 0.15)
    hollow.invert()
    both = trimesh.util.concatenate([trimesh.creation.box((0.6, 0.4, 0.5)), hollow])
    mesh = np.array(both.vertices), np.array(both.faces)
    assert signed_distances(np.zeros((1, 3)), *mesh)[0] > 0.13
    filled = signed_distances(POINTS, *mesh, fill_cavities=True)[0]
    np.testing.assert_allclose(filled, box_distances(POINTS, [0.3, 0.2, 0.25]), atol=1e-6)


def test_surface_samples_are_uniform_by_area():
    vertices = np.array([[0, 0, 0], [3, 0, 0], [0, 1, 0], [-1, 0, 0]], np.float32)
    points = SurfaceSamples.draw(vertices, np.array([[0, 1, 2], [0, 2, 3]]), 50_000, np.random.default_rng(0))
    np.testing.assert_allclose(points.points(vertices).mean(axis=0), [2 / 3, 1 / 3, 0], atol=0.01)


@pytest.fixture(scope="module")
def frame():
    """A ball of radius 0.2 at the origin, from 1.5 along +Z, with a post in front of its right edge."""
    rays = np.stack([*np.mgrid[:200, :200][::-1], np.ones((200, 200))], axis=-1) @ np.linalg.inv(INTRINSICS).T
    squares = (rays**2).sum(axis=-1)
    reach = 1.5**2 - squares * (1.5**2 - 0.2**2)
    depth = np.where(reach > 0, (1.5 - np.sqrt(np.abs(reach))) / squares, np.inf)
    depth[:, 130:170] = 1.0
    subject = (depth > 1) & (depth < np.inf)
    return DepthFrame.from_image(depth, subject, INTRINSICS, np.diag([1.0, -1, -1]), np.array([0, 0, 1.5]))


def test_partial_distances_in_front_of_and_just_beneath_the_surface(frame):
    directions = frame.points[frame.points[:, 2] > 0.18] / 0.2
    for height in (0.05, 0.003, -0.006):
        distance, gradient, observed = frame.sample((0.2 + height) * directions)
        assert observed.all()
        np.testing.assert_allclose(distance, height, atol=3e-4)
        assert ((gradient * directions).sum(axis=1) > 0.99).all()


def test_hidden_space_is_not_observed(frame):
    places = {
        "deep inside": ([0, 0, 0.18], False),
        "in the ball's shadow": ([0, 0, -0.4], False),
        "behind the post": ([0.25, 0, 0], False),
        "in front of the post": ([0.12, 0, 0.7], True),
        "beside the ball": ([-0.3, 0, -0.2], True),
        "out of the picture": ([-0.9, 0, 0], False),
    }
    observed = frame.sample(np.array([place for place, _ in places.values()])).observed
    assert dict(zip(places, observed, strict=True)) == {name: seen for name, (_, seen) in places.items()}


def test_a_frame_can_be_scaled_and_moved(frame):
    rigid = trimesh.transformations.rotation_matrix(1.0, (1, 2, 3), point=(0.5, 0, 1))
    before = frame.sample(POINTS, 0.01)
    after = frame.scaled(2).moved(rigid).sample(trimesh.transform_points(2 * POINTS, rigid), 0.02)
    assert (before.observed == after.observed).mean() > 0.998
    assert np.isclose(after.distance, 2 * before.distance, atol=1e-3).mean() > 0.995


def test_an_empty_frame_observes_nothing():
    empty = DepthFrame.from_image(np.ones((9, 9)), np.zeros((9, 9), bool), INTRINSICS, np.eye(3), np.zeros(3))
    assert empty.points.shape == empty.normals.shape == (0, 3) and not empty.sample(POINTS).observed.any()
