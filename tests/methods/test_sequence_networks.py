"""The networks that read a whole recording, and the poses and contacts that they are trained on."""

from dataclasses import replace

import numpy as np
import pytest
import roma
import torch

from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.datasets.motion.augment import seat
from lightning_fit.experiment.training import build
from lightning_fit.fitting.keypoints.estimate import sequence_orientations
from lightning_fit.fitting.sequence_networks import load_sequence_network
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.methods.fitter.hmd.task import HeadFrame
from lightning_fit.methods.fitter.keypoints.sequence import KeypointSequenceNetwork
from lightning_fit.methods.fitter.sequence import FEET, joints_of, planted_feet, present_frames
from tests.fakes.walker import stroll

SMALL = ["data.clips=8", "body=open-reduced", "data.batch_size=3", "data.window=21", "method.network.width=16"]


@pytest.fixture(scope="module")
def headset():
    method, data = build("hmd-sequence", [*SMALL, "method.metric_vertices=16"])
    return method.eval(), data.draw(0)


@pytest.fixture(scope="module")
def camera():
    method, data = build("keypoints-sequence", SMALL)
    return method.eval(), data.draw(0)


def test_joints_from_orientations_are_the_bodys(headset):
    method, batch = headset
    posed = method.body.pose(from_rotvec(batch.poses), betas=batch.betas[:, None])
    bones = method.task.trunk.shape(batch.betas[:, None])[..., :22, :]
    found = joints_of(method.task.trunk.tree, posed.orientations[:, :, :22], bones)
    torch.testing.assert_close(found, posed.joints[:, :, :22] - posed.joints[:, :, :1], atol=1e-5, rtol=0)


def test_a_foot_is_planted_while_it_is_still_and_not_held_up():
    joints = torch.zeros(1, 30, 22, 3)
    joints[0, :10, FEET[:2], 0] = torch.arange(-10, 0)[:, None] / 30  # the left foot arrives at 1 m/s
    joints[0, 20:, FEET[2:], 1] = 0.3
    planted = planted_feet(joints, torch.tensor([30.0]))[0]
    assert not planted[:11, :2].any() and planted[11:, :2].all()
    assert planted[:19, 2:].all() and not planted[19:, 2:].any()


def test_the_headset_network_turns_and_moves_with_the_wearer(headset):
    method, batch = headset
    signals, turn = method.signals(batch), about_y(torch.tensor(2.0))
    moved = HeadFrame(turn, torch.tensor([3.0, 0, -1])).move_signals(signals)
    with torch.no_grad():
        here, there = (method._estimate(each, batch, batch.scored) for each in (signals, moved))
    torch.testing.assert_close(there.orientations, turn @ here.orientations, atol=2e-3, rtol=0)
    torch.testing.assert_close(there.contacts, here.contacts, atol=2e-3, rtol=0)


def test_padding_is_told_from_the_frame_numbers():
    index = torch.tensor([[4, 5, 6, 7], [0, 1, 1, 1], [9, 9, 9, 9]])
    assert present_frames(index).sum(dim=1).tolist() == [4, 2, 1]


def test_the_simulated_camera_is_a_pinhole(camera):
    """The rays meet the true points from one place, whichever frame they are in."""
    method, batch = camera
    footage = method._film(batch, batch.scored)
    posed = method.skeleton.pose(
        from_rotvec(batch.poses[:, :, :22]), batch.translation, method.skeleton.shape(batch.betas[:, None])
    )
    camera_from_world = footage.orientations[0, 0, 0] @ posed.orientations[0, 0, 0].T
    seen = footage.confidence[0] > 0
    points, rays = (posed.sites[0] @ camera_from_world.T)[seen].double(), footage.rays[0][seen].double()
    across = torch.eye(3) - rays[:, :, None] * rays[:, None]
    centre = torch.linalg.solve(across.sum(0), (across @ points[..., None]).sum(0))[:, 0]
    assert (across @ (points - centre)[..., None]).abs().max() < 1e-4
    assert 3.5 < (points - centre)[:, 2].mean() < 6


def test_the_keypoint_network_bears_frames_with_nothing_in_them(camera):
    method, batch = camera
    footage = method._film(batch, batch.scored)
    footage.confidence[0], footage.confidence[1, 2:], footage.rays[0] = 0, 0, torch.nan
    estimate = method.network(footage.rays, footage.confidence, batch.fps, batch.scored)
    assert all(values.isfinite().all() for values in (estimate.orientations, estimate.contacts, estimate.others))


def test_seated_people_have_their_feet_near_the_floor_and_their_knees_up():
    body = load_body("open-reduced")
    poses, heights = seat(np.zeros((64, 1, 22, 3), np.float32), np.random.default_rng(0))
    posed = body.pose(from_rotvec(torch.from_numpy(poses[:, 0])))
    lift = torch.from_numpy(heights) - posed.joints[:, :1, 1]
    soles, knees = (posed.vertices()[..., 1] + lift).amin(dim=1), posed.joints[:, 4:6, 1] + lift
    assert soles.abs().max() < 0.06 and knees.min() > 0.4 and knees.max() < 0.6


@pytest.mark.parametrize("fps", [12.0, 30.0, 120.0])
def test_the_shipped_keypoint_network_reads_a_walk_at_any_rate(body, fps):
    """Its orientations are in the camera's world, here that of a camera which is turned."""
    posed = body.play(stroll(body, round(2 * fps), fps))
    names, middle = LAYOUTS["coco17"], posed.joints[:, 0].mean(dim=0).numpy()
    camera = Camera.looking_at(middle + np.array([3.0, 0.5, 3.0]), middle, (1920, 1080), 1400.0)
    from_camera = replace(Camera.create((1920, 1080), 1400.0), rotation=about_y(torch.tensor(0.5)))
    pixels = camera.project(posed.points(keypoint_set(body, names)))
    network = load_sequence_network("keypoints-sequence", KeypointSequenceNetwork, "keypoints-sequence", pixels.device)
    with torch.no_grad():
        found = sequence_orientations(network, from_camera, pixels, torch.ones_like(pixels[..., 0]), names, fps)
    true = from_camera.rotation.T @ camera.rotation @ posed.orientations[:, :22]
    assert roma.rotmat_geodesic_distance(found, true)[:, [0, 1, 2, 4, 5, 9]].mean() < np.radians(15)
