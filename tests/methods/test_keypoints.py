import math

import pytest
import torch

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.pose_augment import PoseAugmentConfig, augment_poses
from lightning_fit.common.errors import InputError
from lightning_fit.common.hashed_random import Draws
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.keypoints.module import KeypointConfig, KeypointFitter
from lightning_fit.methods.fitter.keypoints.simulate import (
    PIXELS_PER_METRE,
    CorruptionConfig,
    SimulatedDetector,
    ViewConfig,
    to_pixels,
)
from lightning_fit.methods.fitter.keypoints.task import NAMES, KeypointLossConfig, KeypointObservation
from lightning_fit.methods.fitter.keypoints.weak_perspective import Unknowns, WeakPerspective
from lightning_fit.methods.fitter.task import Parameters


def random_parameters(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    rotations = from_rotvec(0.4 * torch.randn(count, 22, 3, generator=generator))
    return Parameters(rotations, 0.5 * torch.randn(count, 15, generator=generator))


def motion_batch(index, seed=0):
    poses = 0.15 * torch.randn(1, 64, 54, 3, generator=torch.Generator().manual_seed(seed))[:, index]
    scored = torch.ones(1, len(index), dtype=torch.bool)
    translation, one = torch.zeros(1, len(index), 3), torch.zeros(1, dtype=torch.long)
    return MotionBatch(poses, translation, torch.zeros(1, 16), scored, index[None], one, one + 30.0)


def small_fitter(body, **config):
    torch.manual_seed(0)
    fitter = FitterConfig(iterations=1, initial_widths=[64], widths=[32], control_widths=[16])
    return KeypointFitter(KeypointConfig(fitter=fitter, **config), body)


def test_the_projection_is_the_skinned_bodys(body):
    parameters = random_parameters(4)
    unknowns = Unknowns.of(parameters)
    posed = body.pose(parameters.rotations, betas=unknowns.betas)
    points = posed.points(keypoint_set(body, NAMES)) - posed.joints[:, :1]
    expected = unknowns.log_scale.exp()[..., None] * points[..., :2] + unknowns.shift[:, None]
    torch.testing.assert_close(WeakPerspective(body, NAMES)(parameters).points(), expected, atol=5e-3, rtol=0)


def test_the_jacobian_matches_finite_differences(body):
    camera = WeakPerspective(body, NAMES).double()
    rotations, vector = (part.double() for part in random_parameters(1))
    weights, steps = torch.linspace(0, 1, len(NAMES)).double(), 1e-5 * torch.eye(81).double()

    def moved(step):
        turned = rotations @ from_rotvec(step[:, :66].view(-1, 22, 3))
        return weights[:, None] * camera(Parameters(turned, vector + step[:, 66:])).points()

    expected = ((moved(steps) - moved(-steps)) / 2e-5).permute(1, 2, 0)
    projection, pulls = camera(Parameters(rotations, vector)), torch.randn(1, len(NAMES), 2).double()
    torch.testing.assert_close(projection.jacobian(weights)[0], expected, atol=1e-5, rtol=0)
    gradient = projection.gradient(weights[:, None] * pulls)[0]
    torch.testing.assert_close(gradient, pulls.flatten() @ expected.flatten(0, 1), atol=1e-4, rtol=0)


def test_the_observation_ignores_order_place_and_size():
    names, generator = LAYOUTS["coco17"], torch.Generator().manual_seed(0)
    pixels, confidence = 100 * torch.rand(2, 17, 2, generator=generator), torch.rand(2, 17, generator=generator)
    confidence[:, 3] = 0
    plain = KeypointObservation.of(pixels, confidence, names)
    pixels[:, 3] = 1e5
    other = KeypointObservation.of(3 * pixels.flip(1) + 500, confidence.flip(1), names[::-1])
    torch.testing.assert_close(other.points, plain.points)
    assert plain.confidence[:, 17:].eq(0).all()


def test_an_evaluation_sample_does_not_depend_on_its_batch(body):
    method = small_fitter(body, view=ViewConfig(noise_mm=20, missing=0.2, swaps=0.1)).eval()
    with torch.no_grad():
        together = method.predict(motion_batch(torch.arange(8)))
        torch.manual_seed(5)
        apart = method.predict(motion_batch(torch.tensor([6, 2])))
    torch.testing.assert_close(apart.vector, together.vector[:, [6, 2]], atol=1e-3, rtol=0)


def test_the_stated_faults_are_the_ones_applied(body):
    points = WeakPerspective(body, NAMES).pose(torch.eye(3).expand(4000, 22, 3, 3), torch.zeros(1)).sites
    keys, detector = torch.arange(len(points)), SimulatedDetector()
    pixels, confidence = detector.stated(points, Draws(keys), ViewConfig("coco17", noise_mm=20, missing=0.2))
    noise = (pixels - to_pixels(points)) / PIXELS_PER_METRE
    assert noise.std().item() == pytest.approx(0.02, rel=0.02)
    assert (torch.corrcoef(noise.flatten(1).T) - torch.eye(50)).abs().max() < 0.07
    assert (confidence[:, :17] == 0).float().mean().item() == pytest.approx(0.2, abs=0.01)
    assert not confidence[:, 17:].any()

    pixels, _ = detector.stated(points, Draws(keys), ViewConfig(swaps=0.3))
    assert (pixels[:, NAMES.index("left_knee"), 0] < 0).float().mean().item() == pytest.approx(0.3, abs=0.03)

    pixels, confidence = detector.varied(points, Draws(keys), CorruptionConfig(clean=0.25))
    exact = ((pixels - to_pixels(points)).abs().amax((1, 2)) == 0) & (confidence[:, :17] == 1).all(1)
    assert exact.float().mean().item() == pytest.approx(0.25, abs=0.03)


def test_augmented_knees_and_elbows_bend_the_right_way():
    rest, draws = torch.eye(3).expand(200, 22, 3, 3), Draws(torch.arange(200))
    rotations = augment_poses(rest, draws, PoseAugmentConfig(jittered=0, arms=2, legs=1))
    shins, forearms = -rotations[:, [4, 5], 2, 1], rotations[:, [18, 19], 2, 0] * torch.tensor([1, -1])
    assert (shins < 0).all(), "shins swing back"
    assert (forearms > 0).all(), "forearms swing forward"
    torch.testing.assert_close(augment_poses(rest, draws, PoseAugmentConfig(0, 0, 0, 0, 0)), rest)


def test_it_learns(body):
    loss = KeypointLossConfig(0, 0, 0, 0, 10, joints=500, orientations=100)
    method = small_fitter(body, loss=loss, augment=PoseAugmentConfig(0, 0, 0, 0, 0))
    optimizer, held_out = torch.optim.Adam(method.parameters(), 1e-2), motion_batch(torch.arange(64), seed=999)

    def error():
        metrics = method.eval().configure_metrics()
        with torch.no_grad():
            method.update_metrics(metrics, held_out, method.predict(held_out))
        method.train()
        return metrics["mpjpe_mm/1"].compute().item()

    before = error()
    for step in range(50):
        optimizer.zero_grad()
        sum(method.losses(motion_batch(torch.arange(32), step)).values()).backward()
        optimizer.step()
    assert math.isfinite(before)
    assert error() < 0.6 * before


def test_impossible_settings_are_refused(body):
    with pytest.raises(InputError, match=r"method\.view"):
        small_fitter(body, view=ViewConfig(missing=20))
