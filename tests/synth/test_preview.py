import numpy as np
import pytest
import torch
import trimesh

from lightning_fit.synth.preview import BLUE, contact_sheet, render_meshes
from lightning_fit.synth.view import View

BALL = trimesh.creation.icosphere(3)
CAMERA = View(np.array([[100, 0, 40], [0, 100, 30], [0, 0, 1.0]]), np.eye(4), (96, 64))
BLACK = np.zeros((2, 2, 3), np.uint8)


def centroid(weights):
    rows, columns = np.indices(weights.shape)
    return [np.average(columns, weights=weights), np.average(rows, weights=weights)]


def test_a_ball_covers_the_disc_that_the_pinhole_gives():
    ball = (BALL.vertices + np.array([0, 0, 5]), BALL.faces, "#ff0000")
    green = np.full((2, 2, 3), [0, 255, 0], np.uint8)
    over_green, over_black = (render_meshes([ball], view=CAMERA, background=image)[..., 1] for image in (green, BLACK))
    coverage = 1 - (over_green - over_black.astype(float)) / 255
    assert coverage.shape == (64, 96)
    assert coverage.sum() == pytest.approx(np.pi * 100**2 / (5**2 - 1), rel=0.015)
    assert centroid(coverage) == pytest.approx([40, 30], abs=0.05)
    assert ((coverage > 0.1) & (coverage < 0.9)).sum() > 40


@pytest.mark.parametrize("point", [[0.41, -0.2, 2.0], [60.5, 20.0]])
def test_points_land_on_their_pixels(point):
    image = render_meshes([], [point, np.full(len(point), np.nan)], view=CAMERA, background=BLACK)
    assert centroid(image[..., 0]) == pytest.approx([60.5, 20], abs=0.35)


def test_a_hidden_point_is_fainter():
    ball = (BALL.vertices + np.array([0, 0, 5]), BALL.faces, BLUE)
    front, behind = (render_meshes([ball], [[0, 0, z]], view=CAMERA, point_colour="red")[30, 40] for z in (3, 7))
    assert front[2] < 20 < behind[2]


@pytest.mark.parametrize("azimuth", [0, 1, 4])
def test_framing_shows_every_point_and_fills_the_image(azimuth):
    points = np.random.default_rng(0).normal(size=(50, 3)) * [1, 4, 2] + 30
    view = View.framing(points, (60, 90), azimuth)
    offsets = np.abs(view.project(points)[:, :2] - [29.5, 44.5]) / [30, 45]
    assert 0.8 < offsets.max() < 0.9
    assert np.linalg.det(view.camera_from_world) == pytest.approx(1)


def test_the_front_view_is_upright_and_not_mirrored():
    origin, left, up = View.framing(np.eye(3), (64, 64), 0, 0).project(np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]))
    assert left[0] > origin[0]
    assert up[1] < origin[1]


def test_the_floor_is_darkest_under_the_subject():
    ball = BALL.vertices * 0.3 + [0, 0.8, 0]
    view = View.framing(np.array([[-1.0, 0, -1], [1, 1.2, 1]]), (96, 96), 0, 0.4)
    image = render_meshes([(ball, BALL.faces, BLUE)], view=view, floor=True)
    under, beside = view.project(np.array([[0.0, 0, 0], [-0.9, 0, 0.5]]))[:, :2].round().astype(int)
    assert image[under[1], under[0], 0] < 0.8 * image[beside[1], beside[0], 0]


def test_tensors_and_diverged_vertices_are_drawn():
    vertices = torch.tensor(BALL.vertices, dtype=torch.bfloat16, requires_grad=True).clone()
    vertices[0] = torch.nan
    red, _, blue = render_meshes([(vertices, torch.tensor(BALL.faces), BLUE)], size=32)[16, 16].astype(int)
    assert blue > red + 40
    assert render_meshes([(vertices * torch.nan, BALL.faces, BLUE)], size=8).min() > 200


def test_a_contact_sheet_goes_row_by_row():
    sheet = contact_sheet([np.full((4, 6, 3), level, np.uint8) for level in range(5)], columns=3)
    assert sheet[::4, ::6, 0].tolist() == [[0, 1, 2], [3, 4, 246]]
