import pytest
import torch

from lightning_fit.bodies.hands import relaxed_hands
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.methods.fitter.hmd.energy import HmdEnergyConfig
from lightning_fit.methods.fitter.hmd.lbfgs import HmdLbfgs, HmdLbfgsConfig


@pytest.fixture
def batch(body):
    """Two clips of a body that trembles about a likely pose. The second is padded."""
    torch.manual_seed(0)
    poses = torch.zeros(2, 4, body.num_joints, 3)
    poses[..., 1:22, :] = load_gmm().mean + 0.1 * torch.randn(2, 4, 21, 3)
    poses[..., 22:52, :] = torch.from_numpy(relaxed_hands())
    poses[..., 0, 1] = 2.0
    poses[1, 2:] = poses[1, 1]
    translation = torch.tensor([3.0, 1.1, -2.0]).expand(2, 4, 3)
    scored = torch.tensor([[True, True, False, True], [False, True, False, False]])
    index = torch.tensor([[0, 1, 2, 3], [4, 5, 5, 5]])
    return MotionBatch(poses, translation, torch.randn(2, 4), scored, index, torch.arange(2), torch.full((2,), 30.0))


def fit(body, batch, iterations=60, **energy):
    method = HmdLbfgs(HmdLbfgsConfig(energy=HmdEnergyConfig(**energy), iterations=iterations, metric_vertices=8), body)
    with torch.no_grad():
        rotations, translation = method.predict(batch)
    betas = batch.betas[batch.scored.nonzero()[:, 0]]
    return (
        method,
        body.pose(rotations[0], translation[0], betas),
        method.headset.read(rotations[0], translation[0], betas),
    )


@pytest.mark.parametrize("prior", ["gmm", "vae"])
def test_the_fit_meets_the_sensors_and_stands_upright(body, batch, prior):
    method, posed, signals = fit(body, batch, prior=prior)
    observed = method.signals(batch).at(batch.scored)
    assert (signals.positions - observed.positions).norm(dim=-1).mean() < 0.005
    torch.testing.assert_close(signals.orientations, observed.orientations, atol=0.06, rtol=0)
    assert posed.orientations[:, 0, 1, 1].min() > 0.9


def test_the_temporal_term_steadies_the_legs_and_reads_unscored_frames(body, batch):
    (alone, rough, _), (together, smooth, _) = (fit(body, batch, 40, temporal=weight) for weight in (0, 300))
    assert (alone.predicted_samples(batch), together.predicted_samples(batch)) == (4, 6)
    moves = [(posed.joints[1, 7:9] - posed.joints[0, 7:9]).norm() for posed in (rough, smooth)]
    assert moves[1] < moves[0] / 2


def test_the_floor_term_keeps_a_crouching_body_out_of_the_ground(body, batch):
    crouched = batch._replace(translation=batch.translation - torch.tensor([0, 0.3, 0]))
    without, with_floor = (fit(body, crouched, 40, floor=weight)[1].joints[..., 1].min() for weight in (0, 3000))
    assert without < -0.15
    assert with_floor > -0.08


def test_impossible_settings_are_refused(body):
    with pytest.raises(InputError, match="sensor_noise"):
        HmdLbfgs(HmdLbfgsConfig(energy=HmdEnergyConfig(sensor_noise=0)), body)
