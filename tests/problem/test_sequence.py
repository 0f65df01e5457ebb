"""Whole fits, judged against the motion that their observations were made from."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_fit.bodies.floor import plant
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.stature import standing_height
from lightning_fit.metrics.feet import SolePoints, skating_speeds, sliding_speeds
from lightning_fit.problem import HeadsetPoses, Keypoints2D, Points3D, fit_sequence
from lightning_fit.problem.config import ContactConfig
from lightning_fit.problem.contact import find_contacts
from lightning_fit.tools.file_protocol import cameras_around, recorded_trials
from tests.fakes.walker import stroll

COCO, BODY25 = LAYOUTS["coco17"], LAYOUTS["body25"]


@pytest.fixture(scope="module")
def recorded(shared_data):
    """A second and a half of a validation subject's walk."""
    walk = recorded_trials(shared_data / "cmu", names=["09_12"], seconds=3.5)["09_12"]
    return replace(walk, poses=walk.poses[60:], translation=walk.translation[60:])


def measured(body, motion, noise=0.005, names=BODY25):
    points = body.play(motion).points(keypoint_set(body, names)).numpy()
    return points + np.random.default_rng(0).normal(0, noise, points.shape)


def filmed(body, motion, late=0):
    cameras, rng = cameras_around(motion), np.random.default_rng(0)
    points = torch.from_numpy(measured(body, motion, 0, COCO)).float()
    shown = [points, points, points[(np.arange(len(motion)) - late).clip(min=0)]]
    pixels = [cameras[view].project(shown[view]).numpy() for view in range(3)]
    return [Keypoints2D(pixels[view] + rng.normal(0, 3, pixels[view].shape), COCO, cameras[view]) for view in range(3)]


def joints(body, motion):
    return body.play(motion).joints[:, :22]


def error(body, fit, truth):
    return float((joints(body, fit.motion) - joints(body, truth)).norm(dim=-1).mean())


def test_three_cameras_give_planted_feet_and_the_late_one_s_offset(body, recorded):
    fit = fit_sequence(body, filmed(body, recorded, late=3), fps=30, floor=0.0)
    assert [round(30 * view.clock_offset) for view in fit.observations] == [0, 0, 3]
    assert error(body, fit, recorded) < 0.015
    found, true = joints(body, fit.motion), joints(body, recorded)
    assert skating_speeds(found, true).mean() < 2 * skating_speeds(true, true).mean()
    assert found.diff(n=3, dim=0).norm(dim=-1).mean() < 1.2 * true.diff(n=3, dim=0).norm(dim=-1).mean()
    assert SolePoints(body)(body.play(fit.motion))[..., 1].min() > -0.01


def test_a_headset_and_a_camera_at_another_rate_are_a_list_of_two(body, recorded):
    posed, tracked = body.play(recorded), [15, 20, 21]
    headset, camera = HeadsetPoses(posed.joints[:, tracked], posed.orientations[:, tracked]), filmed(body, recorded)[0]
    both = fit_sequence(body, [headset, replace(camera, pixels=camera.pixels[::2], fps=15)], fps=30, floor=0.0)
    assert error(body, both, recorded) < 0.03


def test_noise_and_height_are_found_or_kept(body):
    walk = stroll(body, 20)
    fit = fit_sequence(body, [Points3D(measured(body, walk, 0.02), BODY25, sigma=0.005)], fps=30, height=1.8)
    assert fit.observations[0].noise == pytest.approx(4, rel=0.15)
    assert standing_height(body, torch.from_numpy(fit.motion.betas)) == pytest.approx(1.8, abs=0.01)


def test_a_jump_keeps_its_height_in_a_world_with_z_up_and_a_raised_floor(body):
    stance, time = stroll(body, 1), np.arange(36) / 30 - 0.6
    lift = np.outer((0.3 - 9.81 / 2 * time**2).clip(min=0), [0, 1, 0]).astype(np.float32)
    jump = replace(stance, poses=stance.poses.repeat(36, 0), translation=stance.translation + lift)
    seen = measured(body, jump)[..., [0, 2, 1]] * [1, -1, 1] + [0, 0, 0.7]
    fit = fit_sequence(body, [Points3D(seen, BODY25)], fps=30, up=(0, 0, 1))
    assert error(body, fit, jump) < 0.015
    assert np.ptp(fit.motion.translation[:, 1]) == pytest.approx(0.3, abs=0.015)
    assert not fit.contacts[13:24].any() and fit.contacts[:8].any(axis=1).all()


def test_feet_follow_a_treadmill(body):
    walk = plant(body, stroll(body, 45))
    belt = np.linspace(walk.translation[0], walk.translation[-1], 45) * np.float32([1, 0, 1])
    truth = replace(walk, translation=walk.translation - belt)
    fit = fit_sequence(body, [Points3D(measured(body, truth), BODY25)], fps=30)
    assert error(body, fit, truth) < 0.012
    assert fit.contacts.any(axis=1).mean() > 0.6
    speeds = [sliding_speeds(SolePoints(body)(body.play(motion))).median() for motion in (fit.motion, truth)]
    assert float(speeds[0]) == pytest.approx(float(speeds[1]), rel=0.2)


def test_steps_are_planted_on_but_are_not_the_floor():
    """Each foot rests for 0.6 s, then takes 0.4 s to pass the other and land two steps higher."""
    time = np.arange(90)[:, None] / 30 + [0, 0, 0.5, 0.5]
    steps = 2 * (time // 1 + ((time % 1 - 0.6) / 0.4).clip(min=0)) - [0, 0, 1, 1] + 1
    points = np.stack([0 * steps, 0.17 * steps, 0.28 * steps + [0, 0.15, 0, 0.15]], axis=-1)
    found = find_contacts(points, points[..., 1], np.array([0.0, 1, 0]), 30, ContactConfig())
    resting, swinging = (time % 1 > 0.1) & (time % 1 < 0.5), (time % 1 > 0.65) & (time % 1 < 0.95)
    assert found.planted[5:-10][resting[5:-10]].all() and not found.planted[swinging].any()
    assert not found.grounded[10:].any()
