from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_fit.bodies.hands import random_hands
from lightning_fit.bodies.landmark_sets import ALL, DENSE
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.multiview.energy import Energy
from lightning_fit.methods.multiview.hand_priors import hand_priors
from lightning_fit.methods.multiview.model import EnergyConfig, LandmarkModel
from lightning_fit.methods.multiview.scenes import SceneConfig, generate_scenes
from lightning_fit.methods.multiview.stills import fit_stills
from lightning_fit.methods.multiview.unknowns import Parts, pose
from lightning_fit.solvers.terms import linearise, total_energy


@pytest.fixture(scope="module")
def dense(body):
    return LandmarkModel(body, DENSE, EnergyConfig())


def scenes(model, count, **options):
    """Poses a long way from any of the prior's centres, facing anywhere."""
    rng = np.random.default_rng(0)
    poses = to_rotvec(model.rest).repeat(count, 1, 1)
    poses[:, :22] += torch.tensor(rng.normal(0, 0.25, (count, 22, 3)))
    poses[:, 0] = torch.tensor(rng.normal(0, 1.5, (count, 3)))
    poses[:, 22:52] = torch.tensor(random_hands(rng, np.zeros((count, 1)))[:, 0])
    return generate_scenes(model, SceneConfig(**options), poses, torch.ones(count, 3), torch.arange(count))


def with_arm_in_chest(model):
    state = model.neutral(1, 2)
    state.rotations[0, :22] = torch.eye(3)
    state.rotations[0, [16, 18]] = from_rotvec(torch.tensor([[0, -0.3, -1.3], [0, 0, -1.5]]))
    return state


def test_the_gradient_of_every_term_matches_autograd(body):
    model = LandmarkModel(body, ALL, EnergyConfig())
    _, cameras, seen = scenes(model, 1, views=2)
    state = with_arm_in_chest(model)
    Parts.of(state, body).expression.copy_(torch.linspace(-0.5, 1.5, body.num_expression))
    Parts.of(state, body).face_identity.fill_(1.0)
    posed = pose(body, state)
    assert model.limbs.depths(posed).any() and model.eyes.depths(posed).any()
    seen = seen._replace(pixels=cameras.project(model.points(posed)[:, None]) + 3 * torch.sin(seen.pixels))
    free = model.freedoms(detail=True, identity=True, views=2)
    energy, step = Energy(model, cameras[0], free), torch.zeros(1, len(free), requires_grad=True)
    assert len(free) == 3 * 54 + 3 + 32 + 64 + 52 + 12
    for term, moved in zip(energy.terms(state, seen), energy.terms(free.retract(state, step), seen), strict=True):
        (expected,) = torch.autograd.grad(moved.energy().sum(), step, retain_graph=True)
        others = energy.terms(state, seen)[-1:]
        found = linearise([term, *others], len(free)).gradient() - linearise(others, len(free)).gradient()
        assert_close(2 * found, expected, rtol=2e-2, atol=1e-4 * float(expected.abs().max()) + 1e-2)


@pytest.mark.parametrize(("options", "limit"), [({"views": 4}, 0.004), ({"views": 3, "hidden": False}, 0.008)])
def test_dense_landmarks_give_the_surface_to_millimetres(dense, body, options, limit):
    truth, cameras, seen = scenes(dense, 3, **options)
    assert (seen.seen.float().mean() < 0.6) == ("hidden" in options)
    errors = pose(body, fit_stills(dense, cameras, seen, 6)).vertices() - pose(body, truth).vertices()
    assert errors.norm(dim=-1).mean(-1).max() < limit


def test_one_dense_view_gives_the_pose(dense, body):
    truth, cameras, seen = scenes(dense, 3, views=1)
    fit = fit_stills(dense, cameras, seen, 6)
    turns = to_rotvec(pose(body, fit).orientations.mT @ pose(body, truth).orientations).norm(dim=-1)
    assert turns[:, [1, 2, 4, 5, 15, 16, 17, 18, 19, 20, 21]].max() < 0.35


def test_the_intersection_term_alone_takes_an_arm_out_of_the_chest(dense, body):
    rest = body.pose(torch.eye(3)[None, None])
    assert dense.limbs.depths(rest).max() < 1e-6 and dense.eyes.depths(rest).max() < 1e-6
    _, cameras, seen = scenes(dense, 1, views=2)
    state, unseen = with_arm_in_chest(dense), seen._replace(sigmas=seen.sigmas + torch.inf)
    energy = Energy(dense, cameras, dense.freedoms(detail=False, identity=False))
    assert dense.limbs.depths(pose(body, state)).max() > 0.03
    assert dense.limbs.depths(pose(body, energy.solve(state, unseen, 15).state)).max() < 0.002
    assert total_energy(replace(energy, coarse=True).terms(state, unseen)) == 0


def test_each_hand_prior_prefers_its_own_hand():
    hands = torch.tensor(random_hands(np.random.default_rng(1), np.zeros((50, 1)))[:, 0])
    for prior, own, other in zip(hand_priors(0.05), hands.chunk(2, 1), hands.chunk(2, 1)[::-1], strict=True):
        assert prior(own).max() < prior(other).min()


def test_impossible_settings_are_named(body):
    with pytest.raises(InputError, match="1 to 64 views"):
        SceneConfig(views=0).check()
    with pytest.raises(InputError, match=r"energy\.body_pose"):
        LandmarkModel(body, DENSE, EnergyConfig(body_pose=-1))
