import cv2
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.triangulation import triangulate

PLACES = torch.tensor([[0.0, 1, 4], [4, 2, 0], [0, 1.5, -3], [-3, 0.5, 1]])
POINTS = torch.rand(2, 30, 3, generator=torch.Generator().manual_seed(0)) - 0.5


def rig(unit=1.0):
    ideal = Camera.looking_at(PLACES * unit, (0, 0, 0), (640, 480), 600)
    return Camera.create(ideal.size, 600, None, ideal.rotation, ideal.translation, [-0.2, 0.05, 0, 0])


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_points_come_back_in_any_unit_and_despite_one_wrong_view(unit):
    cameras = rig(unit)
    pixels = cameras.project(unit * POINTS[:, None])
    pixels[1, 2] += 60
    found = triangulate(cameras, pixels, torch.ones(2, 4, 30))
    assert found.valid.all()
    assert_close(found.points[0] / unit, POINTS[0], atol=1e-4, rtol=0)
    assert_close(found.points[1] / unit, POINTS[1], atol=5e-3, rtol=0)


def test_two_noisy_views_agree_with_opencv():
    cameras = Camera.looking_at(PLACES[:2], (0, 0, 0), (640, 480), 600)
    pixels = cameras.project(POINTS[0]) + 0.5 * torch.randn(2, 30, 2, generator=torch.Generator().manual_seed(1))
    matrices = (cameras.matrix @ torch.cat([cameras.rotation, cameras.translation[..., None]], -1)).double().numpy()
    expected = cv2.triangulatePoints(*matrices, *pixels.mT.double().numpy())
    found = triangulate(cameras, pixels, torch.ones(2, 30), rounds=0).points
    assert np.abs(found.numpy() - (expected[:3] / expected[3]).T).max() < 2e-3


def test_a_point_needs_two_directions():
    cameras, weights = rig()[[0, 0, 1]], torch.tensor([[1.0, 0, 1, 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    pixels = cameras.project(POINTS[0, :4]).where(weights[..., None] > 0, torch.nan)
    found = triangulate(cameras, pixels, weights)
    assert found.valid.tolist() == [False, False, False, True] and not found.points[:3].any()
