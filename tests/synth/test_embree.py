"""The fast renderer against closed forms, on a sphere."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

from lightning_fit.synth.embree import EmbreeRenderer
from lightning_fit.synth.lighting import lamps, map_directions, procedural_room, procedural_sky
from lightning_fit.synth.people.person import Surface
from lightning_fit.synth.postprocess import to_srgb
from lightning_fit.synth.scene import PASSES, Environment, Landmarks, Scene, Subject
from lightning_fit.synth.view import View

CENTRE, RADIUS, ALBEDO = np.array([0.0, 1.0, 0.0]), 0.5, (0.5, 0.25, 0.125)
FOCAL, DISTANCE, SIZE = 120.0, 4.0, (80, 96)
WHITE_SKY = Environment(np.ones((32, 64, 3), np.float32))


class Matt:
    def surface(self, face, barycentric):
        ones = np.ones(len(face), np.float32)
        return Surface(ones[:, None] * np.float32(ALBEDO), ones, 0 * ones, 0 * ones)


@pytest.fixture(scope="module")
def scene():
    sphere = trimesh.creation.icosphere(4, RADIUS)
    vertices, faces = np.float32(sphere.vertices + CENTRE), np.asarray(sphere.faces)
    points = CENTRE + np.array([[0, 0, RADIUS], [0, 0, -RADIUS], [0, 0, 0], [0, 0, 0], [9, 0, 0]])
    subject = Subject(
        vertices=vertices,
        faces=faces,
        person=Matt(),
        uvs=vertices[faces][..., :2],
        parts=np.uint8(1 + (sphere.triangles_center[:, 0] > 0)),
        landmarks=Landmarks(points, points, np.array([0.01, 0.01, 0.4, 0.6, 0.01])),
        next_vertices=vertices + np.float32([0.1, 0.05, 0]),
    )
    camera_from_world = np.diag([1.0, -1, -1, 1])
    camera_from_world[:3, 3] = (0, 1, DISTANCE)
    view = View(np.array([[FOCAL, 0, 37.3], [0, FOCAL, 40.6], [0, 0, 1]]), camera_from_world, SIZE)
    return Scene(subject=subject, view=view, environment=WHITE_SKY, background=np.full((96, 80, 3), 200, np.uint8))


def sun(direction):
    """Of unit irradiance."""
    near = map_directions() @ (direction / np.linalg.norm(direction)) > 0.998
    solid_angle = np.sqrt(1 - map_directions()[..., 1] ** 2) * (np.pi / 64) ** 2
    return Environment(np.repeat(near[..., None] / solid_angle[near].sum(), 3, axis=-1).astype(np.float32))


def test_labels_are_those_of_the_true_sphere(scene):
    made = EmbreeRenderer().render(scene)
    rows, columns = np.indices(SIZE[::-1])
    rays = np.dstack([(columns - 37.3) / FOCAL, (rows - 40.6) / FOCAL, np.ones(rows.shape)])
    squared = (rays**2).sum(axis=-1)
    discriminant = DISTANCE**2 - squared * (DISTANCE**2 - RADIUS**2)
    assert (made.mask != (discriminant > 0)).sum() <= 3
    inner = discriminant > 0.03
    depth = (DISTANCE - np.sqrt(discriminant[inner])) / squared[inner]
    points = rays[inner] * depth[:, None]
    np.testing.assert_allclose(made.depth[inner], depth, atol=3e-3)
    np.testing.assert_allclose(made.normals[inner], (points - (0, 0, DISTANCE)) / RADIUS, atol=0.02)
    np.testing.assert_allclose(made.uv[inner], points[:, :2] * (1, -1) + (0, 1), atol=1e-3)
    np.testing.assert_allclose(made.flow[inner], FOCAL * np.array([0.1, -0.05]) / depth[:, None], atol=5e-3)
    assert np.allclose(made.albedo[made.mask], ALBEDO)
    assert (made.parts[40, 30], made.parts[40, 45]) == (1, 2)
    for name in ("parts", "depth", "normals", "albedo", "uv", "flow"):
        assert not getattr(made, name)[~made.mask].any()


def test_edges_are_antialiased_about_the_true_outline(scene):
    alpha = EmbreeRenderer().render(scene, ["alpha"]).alpha
    assert alpha.sum() == pytest.approx(np.pi * FOCAL**2 * RADIUS**2 / (DISTANCE**2 - RADIUS**2), rel=0.01)
    np.testing.assert_allclose((np.indices(alpha.shape) * alpha).sum((1, 2)) / alpha.sum(), (40.6, 37.3), atol=0.08)
    assert ((alpha > 0) & (alpha < 1)).sum() > 80


def test_landmarks_hide_behind_the_surface_and_outside_the_picture(scene):
    made = EmbreeRenderer().render(scene, ["landmarks"])
    assert made.visible.tolist() == [True, False, False, True, False]
    np.testing.assert_allclose(made.landmarks_2d[[0, 4]], [(37.3, 40.6), (37.3 + FOCAL * 9 / 4, 40.6)], atol=1e-3)


@pytest.mark.parametrize("name", PASSES)
def test_a_pass_alone_is_the_same_as_among_all(scene, name):
    alone, among = vars(EmbreeRenderer().render(scene, [name])), vars(EmbreeRenderer().render(scene))
    given = {key for key, values in alone.items() if values is not None}
    assert given == ({"landmarks_2d", "landmarks_3d", "visible"} if name == "landmarks" else {name})
    for key in given:
        np.testing.assert_allclose(alone[key], among[key], atol=1e-6)


def test_a_convex_body_under_a_white_sky_shows_its_albedo(scene):
    rgb = EmbreeRenderer().render(replace(scene, floor=False), ["rgb"]).rgb
    np.testing.assert_allclose(rgb[36:46, 32:42].mean(axis=(0, 1)), 255 * to_srgb(np.add(ALBEDO, 0.02)), atol=5)
    assert (rgb[70:] == 200).all()


def test_the_shadow_falls_away_from_the_sun_and_follows_its_turn(scene):
    for turn, side in ((0.0, 1), (np.pi, -1)):
        lit = replace(scene, environment=sun(np.array([0.7, 1, 0])), turn=turn, exposure=(3, 3, 3))
        rgb = EmbreeRenderer().render(lit, ["rgb"]).rgb[..., 0].astype(int)
        shaded, open_floor = scene.view.project(np.array([[-0.7 * side, 0, 0], [0.7 * side, 0, 0]])).round().astype(int)
        assert rgb[shaded[1], shaded[0]] < 130 and rgb[open_floor[1], open_floor[0]] == 200
        assert rgb[36, 37 + 9 * side] > rgb[36, 37 - 9 * side] + 60


@pytest.mark.parametrize("offset", [(30, 0, 0), (0, 0, -30), (0, 0, -DISTANCE)], ids=["aside", "behind", "around"])
def test_a_subject_may_be_out_of_view_or_around_the_camera(scene, offset):
    made = EmbreeRenderer().render(replace(scene, view=scene.view.moved(np.array(offset))))
    assert made.mask.mean() == (offset[2] == -DISTANCE)
    assert made.rgb.shape == (96, 80, 3) and np.isfinite(made.flow).all()


@pytest.mark.parametrize("make", [procedural_sky, procedural_room])
def test_lamps_give_the_irradiance_of_the_whole_map(make):
    directions = map_directions().reshape(-1, 3)
    solid_angle = np.sqrt(1 - directions[:, 1] ** 2) * (np.pi / 64) ** 2
    normals = np.asarray(trimesh.creation.icosphere(1).vertices, np.float32)
    for seed in range(4):
        environment = make(np.random.default_rng(seed))
        exact = (np.maximum(normals @ directions.T, 0) * solid_angle) @ environment.radiance.reshape(-1, 3) / np.pi
        assert np.abs(lamps(environment).diffuse(normals) - exact).max() < 0.06 * exact.max()
