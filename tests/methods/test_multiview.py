from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_fit.bodies.hands import random_hands
from lightning_fit.bodies.landmark_sets import ALL
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.multiview.module import EnergyConfig
from lightning_fit.methods.multiview.scenes import SceneConfig, generate_scenes
from lightning_fit.problem import BodyState, Keypoints2D, fit_frames
from lightning_fit.problem.calibration import with_extras
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.intersection import eye_intersections, limb_intersections, self_intersection
from lightning_fit.problem.priors import _hand_mixture
from lightning_fit.problem.sites import named_sites
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.terms import linearise

CONFIG = EnergyConfig().as_fit_config()


def scenes(body, count, **options):
    """Poses a long way from any of the prior's centres, facing anywhere."""
    rng, poses = np.random.default_rng(0), torch.zeros(count, body.num_joints, 3)
    poses[:, 1:22] = load_gmm().mean
    poses[:, :22] += torch.tensor(rng.normal(0, 0.25, (count, 22, 3)))
    poses[:, 0] = torch.tensor(rng.normal(0, 1.5, (count, 3)))
    poses[:, 22:52] = torch.tensor(random_hands(rng, np.zeros((count, 1)))[:, 0])
    return generate_scenes(body, SceneConfig(**options), poses, torch.ones(count, 3), torch.arange(count))


def with_arm_in_chest(body):
    rotations = torch.eye(3).repeat(1, 22, 1, 1)
    rotations[0, [16, 18]] = from_rotvec(torch.tensor([[0, -0.3, -1.3], [0, 0, -1.5]]))
    return BodyState.of(body, rotations)


def test_the_gradient_of_every_term_matches_autograd(body):
    cameras, frames = scenes(body, 1, views=2).cameras[0], torch.arange(1)
    face = {"expression": torch.linspace(-0.5, 1.5, 52)[None], "face_identity": torch.ones(1, 64)}
    state = with_arm_in_chest(body).updated(**face)
    posed = state.pose(body)
    assert limb_intersections(body).depths(posed).any() and eye_intersections(body).depths(posed).any()
    pixels = cameras.project(named_sites(body, ALL.names).positions(posed)[:, None])
    pixels = pixels + 3 * torch.sin(pixels)
    views = [Keypoints2D(pixels[:, n], ALL.names, cameras[n], 2.0, refine=("pose",)) for n in range(2)]
    problem = Problem.of(body, views, 30, CONFIG)
    stage, state = problem.stage(identity=True, extras=problem.unknowns()), with_extras(state, problem.unknowns())
    size, step = len(stage.free), torch.zeros(1, len(stage.free), requires_grad=True)
    assert size == 3 * 54 + 3 + 32 + 64 + 52 + 12
    terms, moved = (problem.evaluate(each, frames, stage) for each in (state, stage.free.retract(state, step)))
    for term, after in zip(terms, moved, strict=True):
        (expected,) = torch.autograd.grad(after.energy().sum(), step, retain_graph=True)
        found = linearise([term, terms[-1]], size).gradient() - linearise(terms[-1:], size).gradient()
        assert_close(2 * found, expected, rtol=2e-2, atol=1e-4 * float(expected.abs().max()) + 1e-2)


@pytest.mark.parametrize(("options", "limit"), [({"views": 4}, 0.004), ({"views": 3, "hidden": False}, 0.008)])
def test_dense_landmarks_give_the_surface_to_millimetres(body, options, limit):
    scene = scenes(body, 3, **options)
    assert (scene.pixels.isfinite().float().mean() < 0.6) == ("hidden" in options)
    fit = fit_frames(body, scene.views(), config=CONFIG, iterations=6)
    assert (fit.pose(body).vertices() - scene.truth.pose(body).vertices()).norm(dim=-1).mean(-1).max() < limit


def test_one_dense_view_gives_the_pose(body):
    scene = scenes(body, 3, views=1)
    fit = fit_frames(body, scene.views(), config=CONFIG, iterations=6)
    turns = to_rotvec(fit.pose(body).orientations.mT @ scene.truth.pose(body).orientations).norm(dim=-1)
    assert turns[:, [1, 2, 4, 5, 15, 16, 17, 18, 19, 20, 21]].max() < 0.35


def test_the_intersection_term_alone_takes_an_arm_out_of_the_chest(body):
    rest, limbs = body.pose(torch.eye(3)[None, None]), limb_intersections(body)
    assert limbs.depths(rest).max() < 1e-6 and eye_intersections(body).depths(rest).max() < 1e-6
    problem = Problem.of(body, scenes(body, 1, views=2, landmarks="sparse").views(), 30, CONFIG)
    stage, state = problem.stage(), with_arm_in_chest(body)

    def terms(state, stage=stage):
        return problem.posed(state, torch.arange(1), stage).evaluate([self_intersection])

    assert limbs.depths(state.pose(body)).max() > 0.03
    solved = levenberg_marquardt(terms, state, parameters=len(stage.free), retract=stage.free.retract, iterations=15)
    assert limbs.depths(solved.state.pose(body)).max() < 0.002
    assert not terms(state, replace(stage, coarse=True))


def test_each_hand_prior_prefers_its_own_hand(body):
    hands = torch.tensor(random_hands(np.random.default_rng(1), np.zeros((50, 1)))[:, 0]).chunk(2, 1)
    for side in range(2):
        prior = _hand_mixture(body, side, 0.05)
        assert prior(hands[side]).max() < prior(hands[1 - side]).min()


def test_impossible_settings_are_named():
    with pytest.raises(InputError, match="1 to 64 views"):
        SceneConfig(views=0).check()
    with pytest.raises(InputError, match=r"energy\.body_pose"):
        EnergyConfig(body_pose=-1).as_fit_config()
