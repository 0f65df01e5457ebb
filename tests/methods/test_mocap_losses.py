"""The self-supervised losses, against SciPy, brute force, closed forms and finite differences."""

import numpy as np
import pytest
import torch
import trimesh
from scipy.ndimage import map_coordinates
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from lightning_fit.datasets.video.crops import KEYPOINTS, Evidence
from lightning_fit.methods.mocap.figure import coarse_mesh, visible_vertices
from lightning_fit.methods.mocap.losses import Silhouettes, keypoint_loss, motion_loss, silhouette_loss
from lightning_fit.methods.mocap.network import heatmaps
from lightning_fit.metrics.body import ShiftedPointError

FRAMES, SIDE, HALF, CENTRE = 3, 64, 50.0, np.array([120.0, 80.0])


def penalty(pixels):
    return 0.05 * np.log1p((np.hypot(pixels / HALF, 0.002) - 0.002) / 0.05)


def evidence(**parts):
    windows, size = torch.tensor([[*CENTRE, HALF]]).repeat(FRAMES, 1), torch.tensor([[300.0, 200.0]]).repeat(FRAMES, 1)
    return Evidence(torch.zeros(0), torch.ones(FRAMES, len(KEYPOINTS), 3), windows, size)._replace(**parts)


def points(count, reach=40, seed=0):
    return CENTRE + np.random.default_rng(seed).uniform(-reach, reach, (FRAMES, count, 2))


def check(loss, at, expected, rel=1e-6):
    at = torch.tensor(at, requires_grad=True)
    assert loss(at).item() == pytest.approx(expected, rel=rel)
    assert torch.autograd.grad(loss(at), at)[0].abs().max() > 1e-6
    assert torch.autograd.gradcheck(loss, at, atol=1e-8, fast_mode=True)


def test_keypoints_are_weighted_by_confidence():
    found, detected = points(len(KEYPOINTS)), points(len(KEYPOINTS), seed=1)
    confidence = np.random.default_rng(2).random(found.shape[:2])
    confidence[:, [0, 1, 2, 3, 4, 18]] = 0
    seen = evidence(keypoints=torch.tensor(np.dstack([detected, confidence])))
    expected = np.average(penalty(np.linalg.norm(found - detected, axis=-1)), weights=confidence)
    check(lambda at: keypoint_loss(at, seen), found, expected)


def test_motion_samples_the_flow_bilinearly_at_visible_vertices():
    rng, found = np.random.default_rng(3), points(40)
    flow, visible = rng.normal(0, 5, (FRAMES, 2, SIDE, SIDE)), rng.random(found.shape[:2]) < 0.6
    flow[:, :, :20] = np.nan
    errors = []
    for frame in range(FRAMES - 1):
        x, y = ((found[frame] - CENTRE + HALF) * SIDE / (2 * HALF) - 0.5).T
        there = np.column_stack([map_coordinates(part, [y, x], order=1) for part in flow[frame]])
        errors += list(np.linalg.norm(found[frame + 1] - found[frame] - there, axis=1)[visible[frame]])
    assert 0 < np.isnan(errors).sum() < len(errors)
    seen = evidence(flow=torch.tensor(flow))
    check(lambda at: motion_loss(at, torch.tensor(visible), seen), found, np.nanmean(penalty(np.array(errors))))


def disc(radius):
    pixels = (np.indices((SIDE, SIDE)) + 0.5) * 2 * HALF / SIDE - HALF
    seen = evidence(masks=torch.tensor(255 * (np.hypot(*pixels) < radius)).repeat(FRAMES, 1, 1))
    masks = Silhouettes.of(seen)
    masks = masks._replace(outline=masks.outline.double())
    return lambda at, slack=0.0: silhouette_loss(at, masks, seen, torch.full((FRAMES, 1), slack / HALF))


def circle(radius, count=720):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.tile(CENTRE + radius * np.column_stack([np.cos(angles), np.sin(angles)]), (FRAMES, 1, 1))


def test_chamfer_matching_agrees_with_brute_force_on_a_disc():
    found = points(30)
    outside = (np.linalg.norm(found - CENTRE, axis=-1) - 25).clip(min=0)
    uncovered = np.array([cdist(circle(25)[0], frame).min(axis=1) for frame in found])
    check(disc(25), found, penalty(outside).mean() + penalty(uncovered).mean(), rel=0.03)


@pytest.mark.parametrize(("radius", "slack", "sides"), [(35, 0, 2), (15, 0, 1), (35, 12, 1), (15, 12, 0)])
def test_too_large_and_too_small_both_cost_but_clothes_may_be_loose(radius, slack, sides):
    assert disc(25)(torch.tensor(circle(radius)), slack) == pytest.approx(sides * penalty(10), rel=0.03)


def test_an_empty_mask_says_nothing():
    assert disc(0)(torch.tensor(points(30))) == 0


def test_ray_casting_finds_what_two_spheres_show():
    sphere = trimesh.creation.icosphere(3)
    near, far = np.array([0.3, 0, 3]), np.array([0, 0, 6])
    vertices = np.vstack([0.4 * sphere.vertices + near, sphere.vertices + far])
    visible = visible_vertices(vertices, np.vstack([sphere.faces, sphere.faces + len(sphere.vertices)]))

    rays = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
    facing = -(np.vstack([sphere.vertices] * 2) * rays).sum(axis=1)
    clearance = np.where(vertices[:, 2] < 4, 1, np.linalg.norm(np.cross(rays, near), axis=1) - 0.4)
    shown, hidden = (facing > 0.1) & (clearance > 0.05), (facing < -0.15) | (clearance < -0.07)
    assert visible[shown].all() and not visible[hidden].any()
    assert (shown & (clearance < 1)).sum() > 20 and (hidden & (facing > 0.2)).sum() > 20


def test_the_coarse_mesh_keeps_the_volume():
    sphere = trimesh.creation.icosphere(4)
    ids, faces = coarse_mesh(sphere.vertices, sphere.faces, 300)
    assert len(ids) == 300
    assert trimesh.Trimesh(sphere.vertices[ids], faces).volume == pytest.approx(sphere.volume, rel=0.04)


def test_a_heatmap_is_centred_on_its_point():
    maps = heatmaps(torch.tensor([[[0.31, -0.5], [0.0, 0.0]]]), torch.tensor([[[0.5], [0.0]]]), SIDE)[0].numpy()
    y, x = (np.indices((SIDE, SIDE)) * maps[..., 0]).sum(axis=(1, 2)) / maps[..., 0].sum()
    assert (x, y) == pytest.approx((1.31 * 32 - 0.5, 0.5 * 32 - 0.5), abs=1e-3)
    assert 0.45 < maps[..., 0].max() <= 0.5 and not maps[..., 1].any()


def test_reconstruction_error_takes_the_best_translation():
    offsets = np.random.default_rng(0).lognormal(size=(22, 3))
    best = minimize(lambda shift: np.linalg.norm(offsets - shift, axis=1).mean(), np.zeros(3)).fun
    assert ShiftedPointError().measure(torch.tensor(offsets).float(), torch.zeros(22, 3)) == pytest.approx(
        best, rel=1e-4
    )
