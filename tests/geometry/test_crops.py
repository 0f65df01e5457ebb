import numpy as np
import pytest

from lightning_fit.geometry.crops import Crop


@pytest.mark.parametrize("side", [30, 64, 150, 420])
@pytest.mark.parametrize(("angle", "mirrored"), [(0, False), (0.7, True)])
def test_a_spot_is_cut_where_its_coordinates_say(side, angle, mirrored):
    spot, crop, size = np.array([203.3, 96.6]), Crop(200.2, 101.0, side, angle, mirrored), np.array([56, 64])
    y, x = np.mgrid[:211, :301]
    image = (255 * np.exp(-((x - spot[0]) ** 2 + (y - spot[1]) ** 2) / (2 * (side / 25) ** 2))).astype(np.uint8)
    weights = crop.cut(image, (56, 64)).astype(float)
    centre = (np.mgrid[:64, :56][::-1] * weights).sum(axis=(1, 2)) / weights.sum()
    np.testing.assert_allclose(centre, crop.to_crop(spot) * 64 + (size - 1) / 2, atol=0.05)
    np.testing.assert_allclose(crop.to_image(crop.to_crop(spot)), spot, atol=1e-3)


def test_a_crop_around_points_touches_them_and_skips_missing_ones():
    points = np.random.default_rng(0).normal(50, 20, (30, 2))
    inside = Crop.around(np.vstack([points, [np.nan, np.nan]]), margin=1.25, angle=0.4).to_crop(points)
    np.testing.assert_allclose(inside.min(axis=0), -inside.max(axis=0), atol=1e-6)
    assert inside.max() == pytest.approx(0.4)
    assert Crop.around(points, aspect=0.25).to_crop(points)[:, 0].max() == pytest.approx(0.125)


def test_fine_detail_does_not_alias():
    stripes = np.tile(np.array([0, 255], np.uint8), (512, 256))
    assert np.ptp(Crop(255, 255, 270).cut(stripes, (32, 32))) < 10


@pytest.mark.parametrize("crop", [Crop(-900, 5, 400), Crop(900, 900, 400), Crop(1, 1, 5000)])
def test_a_window_may_leave_the_image(crop):
    cut = crop.cut(np.full((3, 7, 3), 255, np.uint8), (16, 16))
    assert cut.shape == (16, 16, 3) and not cut[0].any()
