import pytest
import torch

from lightning_fit.metrics.surface import PointMeshDistance, ShareWithin, cumulative_errors, point_mesh_distances

TRIANGLE, FACES = torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]), torch.tensor([[0, 1, 2]])
POINTS = torch.tensor([[0.2, 0.2, 0.003], [0.5, -0.004, 0.003], [-0.006, -0.008, 0]])


def test_distances_to_a_face_an_edge_and_a_corner():
    assert point_mesh_distances(POINTS, TRIANGLE, FACES).tolist() == pytest.approx([0.003, 0.005, 0.01])
    metric = PointMeshDistance()
    metric.update(POINTS[None], TRIANGLE[None], FACES, sequence=torch.tensor([0]))
    assert float(metric.compute()) == pytest.approx(6)


def test_cumulative_error_curve():
    distances = torch.tensor([[0.001, 0.003, 0.003, 0.02]])
    assert cumulative_errors(distances, [0, 0.002, 0.01, 1]).tolist() == [[0, 0.25, 0.75, 1]]
    metric = ShareWithin(0.01)
    metric.update(distances, sequence=torch.tensor([0]))
    assert float(metric.compute()) == 75
