import numpy as np
import pytest
import trimesh

from lightning_fit.geometry import raycast
from lightning_fit.geometry.raycast import RayCaster

BOX = trimesh.creation.box((2, 2, 2))


@pytest.fixture(params=["embree", "libigl"], autouse=True)
def library(request, monkeypatch):
    if request.param == "libigl":
        monkeypatch.setattr(raycast, "EmbreeScene", None)


def test_rays_from_inside_a_box_end_on_its_walls():
    directions = np.random.default_rng(0).normal(size=(200, 3))
    caster = RayCaster(BOX.vertices, BOX.faces)
    hits = caster.cast(np.zeros(3), directions)
    distance = 1 / np.abs(directions).max(axis=-1)
    np.testing.assert_array_equal(hits.ray, np.arange(200))
    np.testing.assert_allclose(hits.distance, distance, rtol=1e-5)
    np.testing.assert_allclose(caster.interpolate(BOX.vertices, hits), directions * distance[:, None], atol=1e-5)


def test_misses_are_left_out_and_rays_broadcast():
    origins = np.array([[[0.1, 0.2, 5]], [[3, 0.2, 5]]])
    directions = np.array([[0, 0, 1], [0, 0, -1]])
    caster = RayCaster(BOX.vertices, BOX.faces)
    assert caster.occluded(origins, directions).tolist() == [[False, True], [False, False]]
    assert caster.cast(origins, directions).ray.tolist() == [1]


def test_faces_are_checked_before_embree_sees_them():
    assert not RayCaster(BOX.vertices, BOX.faces[:0]).occluded(np.zeros(3), np.ones((2, 3))).any()
    with pytest.raises(ValueError, match="outside"):
        RayCaster(BOX.vertices[:4], BOX.faces)


def test_triangles_of_a_fraction_of_a_millimetre_are_hit():
    ball = trimesh.creation.icosphere(4, radius=0.005)
    directions = np.random.default_rng(0).normal(size=(500, 3))
    hits = RayCaster(ball.vertices, ball.faces).cast(np.zeros(3), directions)
    np.testing.assert_allclose(hits.distance * np.linalg.norm(directions, axis=-1), 0.005, rtol=2e-3)
