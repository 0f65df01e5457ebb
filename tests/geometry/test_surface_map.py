import igl
import numpy as np
import pytest
import trimesh

from lightning_fit.geometry.mesh import area_normals
from lightning_fit.geometry.surface_map import SurfaceMap
from lightning_fit.geometry.surgery import bridge, cut


def sphere(level):
    mesh = trimesh.creation.icosphere(level)
    return np.array(mesh.vertices), np.array(mesh.faces)


def test_values_are_those_at_the_nearest_point():
    vertices, faces = sphere(2)
    rng = np.random.default_rng(0)
    points, linear = rng.normal(size=(200, 3)), rng.normal(size=(3, 2, 4))
    nearest = igl.point_mesh_squared_distance(points, vertices, faces)[2]
    with_degenerate = np.vstack([faces, [[0, 0, 1]]])
    found = SurfaceMap.nearest(points, vertices, with_degenerate)
    np.testing.assert_allclose(found(np.tensordot(vertices, linear, 1)), np.tensordot(nearest, linear, 1), atol=1e-5)
    assert found.matrix.min() >= 0


def test_groups_and_masks():
    vertices, faces = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 5.0]]), np.array([[0, 1, 2], [1, 2, 3]])
    points = np.array([[0.6, 0.1, -1], [0.3, 0.1, -1], [0, 0, 4.0]])
    found = SurfaceMap.nearest(points, vertices, faces)
    assert found.group(np.array([1])).tolist() == [0]
    assert found.group(np.array([1]), threshold=0.25).tolist() == [0, 1]
    masked = SurfaceMap.nearest(points, vertices, faces, mask=np.arange(4) < 3)
    np.testing.assert_allclose(
        masked.matrix.toarray(), [[0.3, 0.6, 0.1, 0], [0.6, 0.3, 0.1, 0], [1, 0, 0, 0]], atol=1e-6
    )
    with pytest.raises(ValueError, match="no triangle"):
        SurfaceMap.nearest(points, vertices, faces, mask=np.arange(4) < 2)


def test_two_cut_spheres_join_into_one():
    (fine, fine_faces), (coarse, coarse_faces) = sphere(4), sphere(3)
    up = np.array([0.6, 0.8, 0])
    cap, rest = cut(fine_faces, fine @ up - 0.32), cut(coarse_faces, 0.28 - coarse @ up)
    top = cap.source(fine)
    area = np.linalg.norm(area_normals(top, cap.faces), axis=1).sum()
    assert area == pytest.approx(2 * np.pi * (1 - 0.32), rel=0.005)
    np.testing.assert_allclose(top[cap.cuts[0]] @ up, 0.32, atol=1e-6)

    vertices = np.vstack([top, rest.source(coarse)])
    band = bridge(vertices, cap.cuts[0], rest.cuts[0] + len(top))
    whole = trimesh.Trimesh(vertices, np.vstack([cap.faces, rest.faces + len(top), band]), process=False)
    assert (whole.is_watertight, whole.is_winding_consistent, whole.euler_number) == (True, True, 2)
    assert whole.volume == pytest.approx(4 * np.pi / 3, rel=0.01)
    assert (np.vecdot(area_normals(vertices, band), vertices[band[:, 0]]) > 0).all()
