"""Mistakes in a calibration, made on purpose on a generated walker and on real detections."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.multiview.agreement import LimbProportions
from lightning_fit.fitting.multiview.capture import load_capture
from lightning_fit.fitting.multiview.detections import _turned_back
from lightning_fit.fitting.multiview.matching import Crowd
from lightning_fit.fitting.multiview.rig_check import check_rig
from lightning_fit.fitting.multiview.world import POSTURE_POINTS, choose_unit, find_up
from lightning_fit.formats.cameras import Rig, read_cameras
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_rotvec

NAMES = LAYOUTS["coco17"]
PLACES = [[0, 1.5, 4], [3.5, 2, -1.5], [-3, 1.2, -2.5], [-3, 1.8, 3]]


@pytest.fixture(scope="module")
def walker(body):
    def points(frames, names=NAMES):
        time, poses = frames / 30, torch.zeros(len(frames), 22, 3)
        poses[:, 1:] = load_gmm().mean
        for joint, rate, amount in ((1, 6, 0.5), (2, 6, -0.5), (4, 6, 0.3), (5, 6, -0.3), (16, 4, 0.7), (17, 5, 0.7)):
            poses[:, joint, 0 if joint < 16 else 2] += amount * torch.sin(rate * time)
        posed = body.pose(from_rotvec(poses), torch.stack([0 * time, 0 * time, time - 0.6], 1))
        return posed.points(keypoint_set(body, names))

    def check(true, calibrated=None, late=0.0, scale=1.0, **options):
        late, scale = (np.broadcast_to(value, len(true)) for value in (late, scale))
        pixels = np.stack(
            [true[v].project(points(torch.arange(40.0) - late[v])) * scale[v] for v in range(len(true))], 1
        )
        pixels = (pixels + np.random.default_rng(0).normal(0, 2, pixels.shape)).astype(np.float32)[:, None]
        rig = Rig(tuple("abcd"[: len(true)]), calibrated or true)
        return check_rig(rig, Crowd(pixels, pixels[..., 0] < np.inf), proportions, "take", fps=30, **options)

    proportions = LimbProportions(NAMES, body.pose(torch.eye(3)[None]).points(keypoint_set(body, NAMES)).numpy())
    return SimpleNamespace(points=points, check=check)


def ring(places=PLACES):
    return Camera.looking_at(places, (0, 1, 0), (1920, 1080), 1400)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("views", [2, 4])
def test_a_good_rig_is_left_alone(walker, views):
    rig, offsets = walker.check(cameras := ring()[:views])
    assert rig.cameras is cameras and not offsets.any()


@pytest.mark.parametrize("late", [(0, 3), (0, 0, 1), (-5, 0, 0, 2.5)])
def test_clock_offsets_are_found(walker, late):
    with pytest.warns(InputWarning, match="not synchronised"):
        _, offsets = walker.check(ring()[: len(late)], late=late)
    np.testing.assert_allclose(offsets, late, atol=0.15)


@pytest.mark.parametrize(("places", "order"), [(PLACES[:3], [1, 2, 0]), ([[2, 1, 3], [-2, 1, 3]], [1, 0])])
def test_exchanged_cameras_are_put_back(walker, places, order):
    with pytest.warns(InputWarning, match="exchanged"):
        rig, _ = walker.check(ring(places), ring(places)[order])
    assert torch.equal(rig.cameras.position, ring(places).position)


@pytest.mark.parametrize("scale", [(1, 2, 1), (0.58,) * 3])
def test_frames_of_another_size_scale_the_calibration(walker, scale):
    with pytest.warns(InputWarning, match="image size"):
        rig, _ = walker.check(ring()[:3], scale=scale)
    np.testing.assert_allclose(rig.cameras.focal[:, 0] / 1400, scale, rtol=0.01)


def test_a_moved_camera_is_placed_anew_unless_it_could_be_either_of_two(walker):
    moved = ring([*PLACES[:2], [-1.6, 1.2, -3.6]])
    with pytest.warns(InputWarning, match="camera c has moved"):
        rig, _ = walker.check(moved, ring()[:3])
    assert (rig.cameras.position - moved.position).norm(dim=-1).max() < 0.15
    pair = ring([PLACES[0], [4, 2, 0.5]])
    with pytest.warns(InputWarning, match="a or b seems to have moved"):
        assert torch.equal(walker.check(pair, ring()[:2])[0].cameras.position, ring()[:2].position)
    with pytest.warns(InputWarning, match="camera b has moved"):
        assert (walker.check(pair, ring()[:2], may_move=True)[0].cameras.position - pair.position).abs().max() < 0.4


def test_a_wrong_scale_is_named_and_a_height_corrects_it():
    with pytest.warns(InputWarning, match=r"2\.45 m tall.*squares"):
        assert choose_unit(2.45, ring(), None, None, "c.toml") == 1
    with pytest.warns(InputWarning, match="to agree with --height"):
        assert choose_unit(2.45, ring(), None, 1.75, "c.toml") == pytest.approx(1 / 1.4)
    assert choose_unit(1.8, ring(), None, 1.75, "c.toml") == 1


def test_up_is_found_in_a_tilted_world_from_cameras_on_their_sides(walker):
    tilt, quarter = from_rotvec(torch.tensor([[0.6, 0, 0.2], [0, 0, -torch.pi / 2]]))
    cameras = ring().in_world(tilt, torch.tensor([0, -1.0, 0]))
    cameras = replace(cameras, rotation=quarter @ cameras.rotation, translation=cameras.translation @ quarter.T)
    points = walker.points(torch.arange(40.0), POSTURE_POINTS) @ tilt.T - torch.tensor([0, 1.0, 0])
    with pytest.warns(InputWarning, match="tilted by 3. degrees"):
        up, own_axis = find_up(points.numpy(), Rig(tuple("abcd"), cameras, turns=dict.fromkeys("abcd", 1)))
    assert not own_axis and up @ tilt[:, 1].numpy() > np.cos(np.radians(2))


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_points_of_an_upright_frame_go_back_to_the_recorded_one(turns):
    image = np.zeros((4, 7))
    image[1, 5] = 1
    assert _turned_back(np.argwhere(np.rot90(image, -turns))[:, ::-1], (7, 4), turns).tolist() == [[5, 1]]


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("generated/rig_lag", "cam2 is 6.0 frames (200 ms) early"),
        ("generated/rig_moved", "by about 22 degrees"),
        ("generated/rig_swapped", "cam1 and cam2 have each other's files"),
        ("generated/rig_square_size", "squares"),
        ("derived/mv_two_clean", None),
        ("derived/mv_two_clean_b", None),
        ("derived/mv_two_sync5", "cam_03 is 5.0 frames"),
        ("derived/mv_two_720p_b", "725 x 1280"),
        ("derived/mv_kp_4k", "2176 x 3840"),
    ],
)
def test_known_cases(shared_data, case, words):
    folder = shared_data.parent / "cases" / case
    if not folder.exists():
        pytest.skip(f"{case} is not beside the shared data")
    with warnings.catch_warnings(record=True, action="always") as caught:
        capture = load_capture(folder, read_cameras(folder / "calib.toml"), person=0, fps=30)
        up, _ = find_up(capture.sample(POSTURE_POINTS), capture.rig)
    assert [words in str(warning.message) for warning in caught] == ([True] if words else [])
    assert up.tolist() == ([0, 1, 0] if "generated" in case else [0, 0, 1])  # the real person leans far over


def test_an_exchange_that_could_be_either_of_two_is_refused(walker):
    square = ring([[3, 1, 2], [2, 1, -3], [-3, 1, -2], [-2, 1, 3]])
    with pytest.raises(InputError, match=r"Either . and . have each other's files, or"):
        walker.check(square, square[[2, 1, 0, 3]])
