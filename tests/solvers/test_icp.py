import igl
import numpy as np
import pytest
import trimesh

from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_template import Template
from lightning_fit.solvers.icp import Scan, match, relax


@pytest.fixture(scope="module")
def ball():
    sphere = trimesh.creation.icosphere(2)
    return Template(np.array(sphere.vertices), np.array(sphere.faces), np.zeros(len(sphere.vertices), int))


def test_free_vertices_reach_an_ellipsoid_even_if_it_is_wound_inside_out(ball):
    fine, axes = trimesh.creation.icosphere(4), np.array([1.15, 1, 0.9])
    scan = Scan.from_mesh(np.array(fine.vertices) * axes, np.array(fine.faces)[:, ::-1])
    offsets = np.zeros_like(ball.vertices)
    for _ in range(3):
        offsets = relax(ball.vertices, ball, match(ball.vertices + offsets, ball, scan, 0.3, 500), 1e-5)
    assert np.abs(np.linalg.norm((ball.vertices + offsets) / axes, axis=1) - 1).max() < 0.02


def test_a_partial_cloud_holds_only_the_side_that_it_shows(ball):
    points = np.array(trimesh.creation.icosphere(4).vertices)
    scan = Scan.from_points(1.02 * points[points[:, 2] > 0.3], camera=np.array([0, 0, 9.0]))
    assert np.einsum("ij,ij->i", scan.normals, mesh.unit(scan.points)).min() > 0.99
    held = match(ball.vertices, ball, scan, 5.0, 100).weights[: len(ball.vertices)] > 0
    assert held[ball.vertices[:, 2] > 0.4].all()
    assert not held[ball.vertices[:, 2] < 0].any()


def test_relaxing_undoes_a_fold():
    grid, faces = igl.triangulated_grid(9, 9)
    sheet = Template(np.c_[grid, np.zeros(81)], faces, np.zeros(81, int))
    dragged = sheet.vertices.copy()
    dragged[40, 0] += 0.2
    assert mesh.folded_triangles(dragged, sheet.vertices, faces).any()
    offsets = relax(dragged, sheet, match(dragged, sheet, Scan.from_mesh(sheet.vertices, faces), 0.1, 200), 1e-3)
    assert (
        mesh.area_normals(dragged + offsets, faces)[:, 2] * mesh.area_normals(sheet.vertices, faces)[:, 2] > 0
    ).all()
