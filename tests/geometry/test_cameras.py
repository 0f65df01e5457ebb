from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_rotvec

ROTVEC, SHIFT = np.array([0.3, -0.5, 0.1]), np.array([0.1, -0.2, 3.0])
LENSES = {
    "pinhole": ([], False),
    "four": ([-0.05, 0.14, 6e-4, -7e-4], False),
    "barrel": ([-0.28, 0.1, 1e-3, 2e-3, -0.02], False),
    "twelve": ([0.4, -0.1, 1e-3, -2e-3, 0.01, 0.6, -0.05, 0.02, 1e-3, -2e-4, 2e-3, 3e-4], False),
    "fisheye": ([0.05, -0.02, 0.01, -0.002], True),
}
POINTS = torch.rand(200, 3, generator=torch.Generator().manual_seed(0)) * 2 - 1


def camera_with(lens):
    rotation = from_rotvec(torch.tensor(ROTVEC))
    return Camera.create((1280, 720), (900, 910), (630, 370), rotation, SHIFT, *LENSES[lens])


@pytest.mark.parametrize("lens", LENSES)
def test_projection_and_its_derivative_match_opencv(lens):
    camera, (coefficients, fisheye) = camera_with(lens), LENSES[lens]
    reference = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
    matrix = camera.matrix.double().numpy()
    pixels, slopes = reference(
        POINTS.double().numpy()[None], ROTVEC, SHIFT, matrix, np.array(coefficients or [0.0] * 4)
    )
    assert np.abs(camera.project(POINTS).numpy() - pixels.reshape(-1, 2)).max() < 2e-3
    in_translation = slopes[:, 11:14] if fisheye else slopes[:, 3:6]
    assert np.abs((camera.jacobian(POINTS) @ camera.rotation.T).reshape(-1, 3).numpy() - in_translation).max() < 5e-3


@pytest.mark.parametrize("lens", LENSES)
def test_rays_pass_through_the_points_that_were_projected(lens):
    camera = camera_with(lens)
    towards = torch.nn.functional.normalize(POINTS - camera.position, dim=-1)
    assert_close(camera.rays(camera.project(POINTS)), towards)
    assert_close(camera.to_world(camera.to_camera(POINTS)), POINTS)


def test_a_mixed_rig_projects_as_its_cameras_do_and_passes_gradients():
    rig = Camera.stack([camera_with(lens) for lens in LENSES])
    frames = torch.stack([POINTS, POINTS / 2])
    pixels = rig.project(frames[:, None])
    for view, lens in enumerate(LENSES):
        assert_close(pixels[:, view], camera_with(lens).project(frames))
    on_axis = rig.to_world(torch.tensor([[0.0, 0.0, 2.0]])).requires_grad_()
    distortion = rig.distortion.clone().requires_grad_()
    replace(rig, distortion=distortion).project(on_axis)[..., 0].sum().backward()
    assert_close(on_axis.grad, rig.jacobian(on_axis.detach())[..., 0, :], atol=1e-2, rtol=1e-4)
    assert distortion.grad.isfinite().all()


def test_a_barrel_lens_does_not_fold_far_points_back_into_the_image():
    camera = Camera.create((1280, 720), 900, distortion=[-0.28, 0.1, 0, 0, -0.02])
    across = torch.linspace(0, 10, 500)
    pixels = camera.project(torch.stack([across, 0 * across, 1 + 0 * across], -1))
    assert (pixels[:, 0].diff() > 0).all()


def test_looking_at_keeps_up_up_and_the_target_central():
    camera = Camera.looking_at([[0, 1, 4], [3, 2, 0]], (0, 1, 0), (64, 48), 50)
    pixels = camera.project(torch.tensor([[0.0, 1, 0], [0, 1.5, 0], [0.5, 1, 0]]))
    assert_close(pixels[:, 0], torch.tensor([[31.5, 23.5]] * 2))
    assert (pixels[:, 1, 1] < 23).all() and pixels[0, 2, 0] > 32


def test_cropping_resizing_and_changing_the_world():
    camera = camera_with("barrel")
    pixels = camera.project(POINTS)
    assert_close(camera.cropped((10, 20), (64, 64)).project(POINTS), pixels - torch.tensor([10, 20]), atol=1e-3, rtol=0)
    assert_close(camera.resized((640, 360)).project(POINTS), (pixels + 0.5) / 2 - 0.5, atol=1e-3, rtol=0)
    turn, shift = from_rotvec(torch.tensor([1.0, 2.0, 0.5])), torch.tensor([1.0, -2.0, 0.3])
    assert_close(camera.in_world(turn, shift).project(POINTS @ turn.T + shift), pixels, atol=2e-3, rtol=0)
