import cv2
import numpy as np
import pytest
from PIL import Image

from lightning_fit.common.errors import InputError
from lightning_fit.synth.backdrop import random_backdrop
from lightning_fit.synth.cameras import FILL, aim, random_rig, random_view
from lightning_fit.synth.lighting import lamps, map_directions
from lightning_fit.synth.scenery import Scenery, read_hdri
from lightning_fit.synth.stage import Stage

POINTS = np.random.default_rng(0).random((200, 3)) * (0.6, 1.7, 0.4) + (3, 0, -2)


def write_hdri(path, radiance):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(cv2.imencode(".hdr", np.float32(radiance[..., ::-1]))[1].tobytes())


@pytest.mark.parametrize("size", [(64, 64), (160, 90), (30, 200)])
def test_random_cameras_frame_the_subject_upright_from_above_the_floor(size):
    for seed in range(30):
        view = random_view(np.random.default_rng(seed), POINTS, size)
        pixels = view.project(POINTS)[:, :2]
        assert FILL[0] - 0.01 < (np.ptp(pixels, axis=0) / size).max() < FILL[1] + 0.01
        np.testing.assert_allclose(pixels.min(axis=0) + pixels.max(axis=0), np.subtract(size, 1), atol=0.5)
        rotation = view.camera_from_world[:3, :3]
        assert np.linalg.det(rotation) == pytest.approx(1) and rotation[1, 1] < -0.5 and view.position[1] > 0.19


def test_a_rig_surrounds_the_subject():
    offsets = np.array([view.position for view in random_rig(np.random.default_rng(0), POINTS, (64, 64), 6)])
    azimuths = np.sort(np.arctan2(*(offsets - POINTS.mean(axis=0)).T[::2]))
    assert np.diff(azimuths, append=azimuths[0] + 2 * np.pi).max() < np.radians(95)


def test_two_cameras_see_the_same_floor():
    backdrop = random_backdrop(np.random.default_rng(3), Scenery(), np.zeros(3), 2.0)
    backdrop.shading[:] = 1
    backdrop.floor[:] = np.dstack([*np.indices(backdrop.floor.shape[:2]) * 2, backdrop.floor[..., 0] * 0])
    spots = np.array([[0.4, 0, 0.5], [0.9, 0, 0.3], [0.6, 0, 1.0]])
    seen = []
    for position in ((0, 4, 3), (3, 4, -1)):
        view = aim(np.array(position, float), spots, (96, 96), 0.5)
        column, row = view.project(spots)[:, :2].round().astype(int).T
        seen.append(backdrop.paint(view)[row, column].astype(int))
    assert np.abs(seen[0] - seen[1]).max() <= 3 and np.ptp(seen[0], axis=0).max() > 15


def test_a_panorama_is_seen_where_its_light_comes_from(tmp_path):
    glow = map_directions() @ np.array([1.0, 0, 0]) > 0.97
    write_hdri(tmp_path / "é east.hdr", np.where(glow[..., None], (50, 0.1, 0.1), 0.1))
    environment, turn = read_hdri(tmp_path / "é east.hdr"), 0.8
    light = lamps(environment, turn)
    towards = (light.power[:, 0] - light.power[:, 1]) @ light.directions
    towards /= np.linalg.norm(towards)
    np.testing.assert_allclose(towards, (np.cos(turn), 0, -np.sin(turn)), atol=0.03)

    picture = np.uint8(glow[..., None] * np.array([255, 0, 0]))
    backdrop = random_backdrop(np.random.default_rng(0), Scenery(), np.zeros(3), 1.0, picture, turn, ground=False)
    eye = np.array([0, 1.6, 0])
    for sign in (1, -1):
        view = aim(eye, eye + sign * towards + 0.1 * np.array([[1, 1, 1], [-1, -1, -1]]), (32, 32), 0.9)
        assert (np.median(backdrop.paint(view)[..., 0]) > 128) == (sign == 1)


def test_own_light_and_backgrounds_are_used(tmp_path):
    write_hdri(tmp_path / "hdri" / "outdoors" / "a.HDR", np.full((8, 16, 3), (1, 2, 4)))
    (tmp_path / "backgrounds").mkdir()
    Image.new("RGB", (50, 9), (1, 2, 3)).save(tmp_path / "backgrounds" / "wall.png")
    scenery, setups = Scenery(tmp_path), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        setups.append(Stage(rng, scenery, POINTS).set_up(rng, random_view(rng, POINTS, (24, 32))))
    assert all(setup.background.shape == (32, 24, 3) for setup in setups)
    assert 0 < sum((setup.background == (1, 2, 3)).all() for setup in setups) < 12
    assert 0 < sum((setup.environment.radiance == (1, 2, 4)).all() for setup in setups) < 12


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.hdr", b"", "not a Radiance"),
        ("a.hdr", b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 64 +X 64\n", "twice as wide"),
        ("a.hdr", b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 100000000 +X 200000000\n", "at most 16,384"),
        ("a.hdr", b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 64 +X 128\n\2\2", "cut short"),
        ("a.exr", b"", "OpenEXR"),
        ("backgrounds/a.jpg", b"text", "cannot be read"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, content, cause):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.\w+ .*{cause}"):
        Scenery(tmp_path).check()
