import igl
import numpy as np
import pytest
import torch
import trimesh

from lightning_fit.metrics.volume import ChamferL2, IoU, KeyframeEPE


def frames(mesh, *shifts):
    vertices = np.stack([mesh.vertices + shift for shift in shifts or [0]])
    return torch.tensor(vertices).float(), torch.tensor(np.array(mesh.faces))


def score(metric, fit, truth):
    metric.update(*fit, *truth, sequence=torch.tensor(0))
    return float(metric.compute())


def ball(radius):
    return trimesh.creation.icosphere(4, radius)


BOX = trimesh.creation.box((0.4, 0.3, 0.2))
SQUARE = trimesh.Trimesh([[0, 0, 0], [0.5, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0]], [[0, 1, 2], [0, 2, 3]])


def test_iou_of_nested_balls_is_the_ratio_of_their_volumes_anywhere_in_space():
    far = [3, -2, 7]
    assert score(IoU(), frames(ball(0.3), far), frames(ball(0.4), far)) == pytest.approx(27 / 64, abs=0.002)


@pytest.mark.parametrize("shift", [(0.1, 0, 0), (0, 0.075, 0), (0, 0, 0.05)])
def test_iou_of_a_box_moved_by_a_quarter_of_its_side(shift):
    assert score(IoU(), frames(BOX, shift), frames(BOX)) == pytest.approx(0.6, abs=0.005)


def test_iou_is_a_mean_over_frames():
    assert score(IoU(), frames(BOX, 0, 0.45), frames(BOX, 0, 0)) == 0.5


def test_iou_ignores_holes_overlaps_and_orientation():
    holed = trimesh.Trimesh(BOX.vertices, BOX.faces[1:, ::-1], process=False)
    halves = [trimesh.creation.box((0.3, 0.3, 0.2)).apply_translation((x, 0, 0)) for x in (-0.05, 0.05)]
    assert score(IoU(), frames(holed), frames(trimesh.util.concatenate(halves))) > 0.9999


def test_iou_agrees_with_libigl_on_independent_points():
    ring, tube = trimesh.creation.torus(0.3, 0.12), trimesh.creation.capsule(0.5, 0.2).apply_translation((0.2, 0, 0))
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (100_000, 3))
    a, b = (igl.fast_winding_number(np.array(m.vertices), np.array(m.faces), points) > 0.5 for m in (tube, ring))
    assert score(IoU(), frames(tube), frames(ring)) == pytest.approx((a & b).sum() / (a | b).sum(), abs=0.008)


@pytest.mark.parametrize("stride", [1, 10])
def test_chamfer_of_parallel_squares_is_the_squared_gap_plus_the_samples_own(stride):
    """The nearest of n uniform points in an area A is A / (pi n) away, squared, on average."""
    expected = 0.002**2 + 0.25 / (np.pi * 100_000)
    assert score(ChamferL2(stride=stride), frames(SQUARE, (0, 0, 0.002)), frames(SQUARE)) == pytest.approx(
        expected, rel=0.01
    )


def test_chamfer_is_half_the_sum_of_both_directions():
    """Half of the fit lies on the truth, and the other half 0.1 above it."""
    both = trimesh.util.concatenate([SQUARE, SQUARE.copy().apply_translation((0, 0, 0.1))])
    assert score(ChamferL2(10_000), frames(both), frames(SQUARE)) == pytest.approx(0.1**2 / 4, rel=0.04)


def test_epe_sees_sliding_that_leaves_the_surface_in_place():
    vertices, faces = frames(ball(0.3), 0, 0)
    spun = torch.stack([vertices[0], vertices[0] * torch.tensor([-1, -1, 1])])
    mean_radius_about_the_axis = 0.3 * np.pi / 4
    epe = score(KeyframeEPE(20_000), (spun, faces), (vertices, faces))
    assert epe == pytest.approx(2 * mean_radius_about_the_axis, rel=0.01)


def test_epe_pairs_at_each_keyframe_and_follows_through_all_other_frames():
    """The fit slides 0.1 around a wide ring at frame 2, which is the second keyframe: 4 of 6 pairs cross that."""
    ring = trimesh.creation.annulus(0.999, 1.0, 0.001, sections=256)
    turned = ring.copy().apply_transform(trimesh.transformations.rotation_matrix(0.1, (0, 0, 1)))
    fit = torch.cat([frames(ring, 0, 0)[0], frames(turned, 0, 0)[0]]), frames(ring)[1]
    assert score(KeyframeEPE(20_000, every=2), fit, frames(ring, 0, 0, 0, 0)) == pytest.approx(0.4 / 6, rel=0.01)


def test_one_frame_has_no_epe_and_a_broken_fit_no_score():
    metric = KeyframeEPE(100)
    score(metric, frames(BOX), frames(BOX))
    assert metric.summary().samples == 0
    assert np.isnan(score(IoU(), frames(BOX, np.nan), frames(BOX)))
