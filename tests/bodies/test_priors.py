from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from lightning_fit.bodies.priors import GmmPrior, load_gmm, load_vae, save_priors
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.build_priors import fit_gmm, fit_vae
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.solvers.state import retract_rotations

FROZEN = Path(__file__).parents[1] / "frozen" / "pose_priors_v1.npz"


@pytest.fixture
def mixture():
    rng = np.random.default_rng(0)
    roots = 0.05 * rng.normal(size=(3, 63, 63))
    return np.array([0.2, 0.3, 0.5]), 0.6 * rng.normal(size=(3, 63)), roots @ roots.mT


def test_the_mixture_scores_a_pose_by_its_best_component(mixture):
    weights, means, covariances = mixture
    poses, blurred = means + 0.1, covariances + 0.01 * np.eye(63)
    scores = [
        np.log(w) + multivariate_normal(m, c).logpdf(poses) for w, m, c in zip(weights, means, blurred, strict=True)
    ]
    prior = GmmPrior(*map(torch.tensor, mixture), blur=0.1)
    np.testing.assert_allclose(prior(torch.tensor(poses).float().view(3, 21, 3)), -np.max(scores, axis=0), atol=1e-3)
    between = np.cov(means.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(prior.covariance, np.tensordot(weights, blurred, 1) + between, atol=1e-5)


def test_its_least_squares_form_has_the_same_energy_and_an_exact_jacobian(mixture):
    prior = GmmPrior(*map(torch.tensor, mixture), blur=0.1).double()
    poses = (prior.means + 0.1).view(3, 21, 3)
    poses[0, 0] = 0
    rotations = from_rotvec(poses)
    values, jacobian = prior.least_squares(rotations)
    torch.testing.assert_close(values.square().sum(-1) / 2 + prior.constants.min(), prior(to_rotvec(rotations)))
    expected = torch.autograd.functional.jacobian(
        lambda step: prior.least_squares(retract_rotations(rotations, step))[0],
        torch.zeros(63).double(),
        vectorize=True,
    )
    torch.testing.assert_close(jacobian(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("load", [load_gmm, load_vae])
def test_the_shipped_priors_know_which_way_a_knee_bends(load):
    forward, backward = poses = load_gmm().mean.repeat(2, 1, 1)
    forward[3, 0], backward[3, 0] = 1.0, -1.0
    natural, broken = load()(poses)
    assert broken > natural + 1


def test_priors_learn_from_poses_and_survive_saving(tmp_path):
    torch.manual_seed(0)
    poses = torch.zeros(400, 21, 3)
    poses[..., 0] = 0.8 + 0.2 * torch.randn(400, 1)
    save_priors(tmp_path / "priors.npz", fit_gmm(poses, 2), fit_vae(poses, steps=150, width=32, latent=2))
    unusual = poses.clone()
    unusual[..., 0] -= 1.0
    for prior in load_gmm(tmp_path / "priors.npz"), load_vae(tmp_path / "priors.npz"):
        assert prior(unusual).mean() > prior(poses).mean() + 1


def test_version_one_loads_and_a_newer_file_is_refused(tmp_path):
    assert load_gmm(FROZEN)(torch.zeros(21, 3)) == pytest.approx(
        -multivariate_normal(np.zeros(63)).logpdf(np.zeros(63))
    )
    assert load_vae(FROZEN)(torch.zeros(21, 3)).isfinite()
    np.savez(tmp_path / "new.npz", **dict(np.load(FROZEN)) | {"format_version": 2})
    with pytest.raises(InputError, match="Upgrade"):
        load_gmm(tmp_path / "new.npz")


def test_the_released_mixture_stays_the_default_beside_the_corpus_one():
    assert torch.equal(load_gmm().means, load_gmm("cmu").means)
    assert not torch.allclose(load_gmm("corpus").mean, load_gmm().mean, atol=0.01)
    with pytest.raises(InputError, match="cmu or corpus"):
        load_gmm("amass")
