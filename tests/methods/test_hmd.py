import math

import numpy as np
import pytest
import torch
from torch._dynamo.exc import BackendCompilerFailed

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.hmd.base import HmdPrediction
from lightning_fit.methods.fitter.hmd.filter import CausalFilter, SteadyConfig
from lightning_fit.methods.fitter.hmd.history import History
from lightning_fit.methods.fitter.hmd.module import HmdConfig, HmdFitter
from lightning_fit.methods.fitter.hmd.signals import Signals
from lightning_fit.methods.fitter.hmd.task import HeadFrame, HmdLossConfig
from lightning_fit.methods.fitter.hmd.temporal import HeadsetStream, TemporalHmdConfig, TemporalHmdFitter
from lightning_fit.methods.fitter.losses import BodyLosses, LossConfig
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.solvers.linear import damped_step
from tests.fakes.bodies import write_body


def small(body, kind=HmdFitter, **settings):
    torch.manual_seed(0)
    fitter = FitterConfig(iterations=2, initial_widths=[16], widths=[16], control_widths=[8])
    method = kind(kind.Config(fitter=fitter, loss=HmdLossConfig(edges=8), metric_vertices=16, **settings), body)
    for name, parameter in method.named_parameters():
        if "output" in name or "estimate" in name:  # so that every input matters to an untrained model
            torch.nn.init.normal_(parameter, std=0.02)
    return method.eval().requires_grad_(False)


def swaying(body, clips=2, frames=6, fps=30.0):
    torch.manual_seed(1)
    start, speed = 0.2 * torch.randn(2, clips, 1, body.num_joints, 3)
    seconds = torch.arange(frames)[:, None] / fps
    return MotionBatch(
        poses=start + speed * torch.sin(3 * seconds[..., None]),
        translation=torch.tensor([0, 1.2, 0]) + 0.3 * torch.randn(clips, 1, 3) * seconds,
        betas=torch.randn(clips, body.num_betas),
        scored=torch.ones(clips, frames, dtype=torch.bool),
        index=torch.arange(clips * frames).view(clips, frames),
        sequence=torch.arange(clips),
        fps=torch.full((clips,), fps),
    )


def scores(method, batch, prediction):
    metrics = method.configure_metrics()
    method.update_metrics(metrics, batch, prediction)
    return {name: metric.summary() for name, metric in metrics.items()}


@pytest.fixture(scope="module")
def method(body):
    return small(body)


def test_the_jacobian_blocks_and_the_gradient_match_autograd(method, body):
    task, batch = method.task, swaying(body, clips=1, frames=1)
    observation = task.observe(method.signals(batch).at(0), batch.betas)
    truth = task.from_world(Parameters(from_rotvec(batch.poses[0, :, :52]), batch.translation[0]), observation)

    def residuals(parameters, step):
        turned = parameters.rotations @ from_rotvec(step[:-3].view(1, -1, 3))
        return task.residuals(Parameters(turned, parameters.vector + step[-3:]), observation)[0]

    assert residuals(truth, torch.zeros(159)).abs().max() < 1e-5
    dense = torch.autograd.functional.jacobian(lambda step: residuals(truth, step), torch.zeros(159))
    errors, damping = 0.01 * torch.randn(1, 48), 0.01 + torch.rand(1, 159)
    step = task.solve(task.linearise(truth, observation)[1], errors, damping)
    torch.testing.assert_close(step, damped_step(dense[None], errors, damping), atol=1e-5, rtol=1e-3)

    # Away from the truth, the gradient is that of squared distances plus the Frobenius norm of Eq. 4.
    flat = truth.moved(0.1 * torch.randn(1, 315)).flat().requires_grad_()
    guess = Parameters.from_flat(flat, 52)
    frames = task.headset.skeleton.pose(*guess, observation.offsets).site_orientations[:, :3]
    distances = task.residuals(guess, observation).view(16, 3)[[0, 1, 2, *range(6, 16)]]
    energy = distances.square().sum() / 2 + 0.2**2 * (frames - observation.signals.orientations).square().sum() / 4
    torch.testing.assert_close(task.gradient(guess, observation)[1], torch.autograd.grad(energy, flat)[0])


def test_where_the_wearer_stands_and_faces_does_not_matter(method, body):
    batch = swaying(body, clips=1)
    signals, betas = method.signals(batch).at(0), batch.betas.expand(6, -1)
    elsewhere = HeadFrame(about_y(torch.tensor(2.0)), torch.tensor([7.0, 0, -3]))
    here, there = (method.fit(method.task.observe(s, betas)) for s in (signals, elsewhere.move_signals(signals)))
    expected = elsewhere.move_points(body.pose(*here, betas).joints)
    torch.testing.assert_close(body.pose(*there, betas).joints, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", [HmdFitter, TemporalHmdFitter])
def test_a_hidden_hand_tells_the_fitter_nothing(body, kind):
    method, batch = small(body, kind, visibility="half"), swaying(body, clips=1)
    batch.poses[:], batch.poses[..., 16, 1], batch.poses[..., 17, 1] = 0, 0.8, 0.8  # left arm back, right arm forward
    assert method.signals(batch).visible[0, 0].tolist() == [True, False, True] + [False] * 5 + [True] * 5
    other = batch._replace(poses=batch.poses.clone())
    other.poses[..., [18, 20, 22], :] = 0.3
    torch.testing.assert_close(method.predict(other), method.predict(batch), atol=0, rtol=0)


def test_scores_of_a_known_error(body):
    batch = swaying(body)
    batch.scored[1, 2] = False
    shifted = batch.translation[batch.scored] + torch.tensor([0.03, 0, 0.04])
    prediction = HmdPrediction(from_rotvec(batch.poses[batch.scored])[None], shifted[None])
    found = scores(small(body), batch, prediction)
    for name in ("mpjpe_mm", "sensor_mm", "v2v_mm", "v2v_head_mm", "v2v_hands_mm"):
        assert (found[f"{name}/2"].mean, found[f"{name}/2"].samples) == (pytest.approx(50, abs=0.01), 11)
    assert found["pa_mpjpe_mm/2"].mean < 0.01 and found["mpjve_mm_s"].mean < 0.1
    assert (found["mpjve_mm_s"].samples, found["jitter_m_s3"].samples) == (8, 3)
    assert scores(small(body, scoring="amass"), batch, prediction)["mpjpe_mm/2"].mean < 0.01


def test_losses_of_a_shifted_body_have_their_closed_form(body):
    rotations = from_rotvec(0.2 * torch.randn(1, 22, 3))
    iterates = body.pose(rotations.expand(2, -1, -1, -1, -1), torch.tensor([0.03, 0, 0]))
    terms = BodyLosses(body, LossConfig(edges=10))(iterates, body.pose(rotations))
    expected = {"mesh": 2 * 10, "edge": 0, "transform": 2 * 0.25, "rotation": 0, "translation": 2 * 1}
    assert {name: float(term) for name, term in terms.items()} == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("layout", ["smpl-1.0", "smplh-amass", "smplx-old"])
def test_downloaded_bodies_fit_their_sensors(tmp_path, layout):
    body = load_body(write_body(tmp_path, layout))
    method, batch = small(body), swaying(body)
    found = scores(method, batch, method.predict(batch))
    assert found["sensor_mm/2"].mean < 0.25 * found["sensor_mm/0"].mean


def test_a_hand_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a whole body"):
        HmdFitter(HmdConfig(), load_body(write_body(tmp_path, "mano-left")))


def test_without_a_working_compiler_the_padded_fit_warns_once_and_gives_the_same_answer(body, method, monkeypatch):
    def fail(*_, **__):
        raise BackendCompilerFailed(fail, RuntimeError("No working C++ compiler found"), None)

    monkeypatch.setattr(torch, "compile", lambda *_, **__: fail)
    padded, batch = small(body, compile=True), swaying(body)
    with pytest.warns(InputWarning, match="without torch.compile.*compiler") as caught:
        fits = [padded.predict(batch) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(fits[1], method.predict(batch), atol=1e-3, rtol=0)


def test_history_reads_the_past_at_uneven_times_and_keeps_little():
    seconds = torch.tensor(np.cumsum(np.random.default_rng(0).uniform(0.005, 0.03, 300)) + 1.7e9)
    seconds[250:] += 5
    walked = (seconds - seconds[0]).float()
    signals = Signals(
        walked[:, None, None].expand(-1, 13, 3), torch.eye(3).expand(300, 3, 3, 3), torch.ones(300, 13) > 0
    )
    history = History([0.1, 0.5])
    trail = history.extend(signals, seconds).trail
    wanted = walked[:, None] - torch.tensor([0, 0.1, 0.5])
    known = (wanted > -1e-3) & ~((wanted > walked[249] + 1e-3) & (wanted < walked[250] - 1e-3))
    assert torch.equal(trail.visible[..., 0], known)
    torch.testing.assert_close(trail.positions[..., 0, 0][known], wanted[known], atol=1.1e-3, rtol=0)
    assert len(history.seconds) < 50


@pytest.mark.parametrize("fps", [12.0, 30.0, 72.0])
def test_the_temporal_fitter_is_causal_and_streams(body, fps):
    method, batch = small(body, TemporalHmdFitter, lags=[0.04, 0.1]), swaying(body, 1, 12, fps)
    whole, signals = method.predict(batch), method.signals(batch).at(0)
    stream, seconds = HeadsetStream(method, batch.betas[0]), torch.arange(12).double() / fps
    pieces = [stream(signals.at(slice(n, n + 1)), seconds[n : n + 1]) for n in range(12)]
    torch.testing.assert_close(HmdPrediction.joined(pieces), whole, atol=2e-3, rtol=0)
    alone = HeadsetStream(method, batch.betas[0])(signals.at(slice(11, 12)), seconds[11:])
    assert not torch.allclose(alone.rotations[0, 0], whole.rotations[0, 11], atol=1e-3)


def test_steadying_takes_out_noise_and_keeps_the_sensors(body):
    method, batch = small(body, TemporalHmdFitter), swaying(body, 1, 40)
    observation = method.task.observe(method.signals(batch).at(0), batch.betas.expand(40, -1))
    poses = batch.poses[0, :, :52]
    noisy = Parameters(from_rotvec(poses + 0.02 * torch.randn_like(poses)), batch.translation[0])
    steady = CausalFilter(method.task, SteadyConfig())(noisy, observation, torch.tensor([torch.inf] + 39 * [1 / 30]))
    before, after, true = (body.pose(*p, batch.betas).joints for p in (noisy, steady, (from_rotvec(poses), noisy[1])))
    assert after.diff(n=3, dim=0).norm(dim=-1).mean() < 0.2 * before.diff(n=3, dim=0).norm(dim=-1).mean()
    assert (after - true)[:, [15, 20, 21]].norm(dim=-1).mean() < 0.004


@pytest.mark.parametrize("lags", [[], [0.2, 0.1], [-1.0], [math.nan]])
def test_impossible_lags_are_named(body, lags):
    with pytest.raises(InputError, match=r"method\.lags"):
        TemporalHmdFitter(TemporalHmdConfig(lags=lags), body)
