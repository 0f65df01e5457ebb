from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_fit.bodies.head import LANDMARKS, Head
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.faces import FaceData, FaceDataConfig
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.face.lm import FaceLm, FaceLmConfig, FacePrior
from lightning_fit.methods.fitter.face.module import FaceConfig, FaceFitter
from lightning_fit.methods.fitter.face.task import FaceObservation, FaceTask
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.solvers.state import Articulation
from tests.fakes.bodies import write_body

SMALL = FaceDataConfig(samples=500, batch_size=2)


@pytest.fixture(scope="module", params=["open", "flame"])
def model(request, body, tmp_path_factory):
    return body if request.param == "open" else load_body(write_body(tmp_path_factory.mktemp("flame"), "flame"))


@torch.no_grad()
def scores(method, batch):
    metrics = method.configure_metrics()
    method.eval().update_metrics(metrics, batch, method.predict(batch))
    return {name.partition("/")[0]: metric.summary().mean for name, metric in metrics.items()}


def test_the_head_alone_moves_as_it_does_on_the_body(model):
    head, batch = Head(model), FaceData(SMALL, model).draw(0)
    poses = torch.zeros(2, model.num_joints, 3)
    poses[:, head.joints] = batch.poses
    identity = {"face_identity" if model.num_face_identity else "betas": batch.identity}
    whole = model.pose(from_rotvec(poses), expression=batch.expression, **identity)
    alone = head.pose(from_rotvec(batch.poses), model.joint_template[head.joints[0]], batch.identity, batch.expression)
    expected = whole.points(keypoint_set(model, LANDMARKS))
    assert (alone.points(head.landmarks) - expected).norm(dim=-1).quantile(0.95) < 1e-5
    # A few points on the nape are held by the spine too, and one inside a triangle is skinned as a single point.
    torch.testing.assert_close(alone.points(head.landmarks), expected, atol=5e-3, rtol=0)


def test_the_jacobian_matches_finite_differences(model):
    task, random = FaceTask(Head(model), points=90).double(), torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(2, *shape, generator=random, dtype=torch.double)

    vector = 0.5 * draw(task.extras)
    vector[:, 2] = -6
    state = Articulation(from_rotvec(0.3 * draw(task.joints, 3)), vector)
    seen, step = FaceObservation(0.1 * draw(90, 2), draw(90).abs()), 1e-6 * draw(state.freedoms)
    ahead, behind = (task.residuals(Parameters(*state.retract(sign * step)), seen) for sign in (1, -1))
    predicted = (task.linearise(Parameters(*state), seen)[1] @ step[..., None])[..., 0]
    torch.testing.assert_close(predicted, (ahead - behind) / 2, atol=1e-12, rtol=1e-5)


def test_the_data_follow_the_papers_protocol(body):
    data = FaceData(FaceDataConfig(), body)
    train, val, test = (np.concatenate(data.eval_set(split, None).chunks) for split in ("train", "val", "test"))
    np.testing.assert_array_equal(np.concatenate([train, val, test]), np.arange(50_000))
    assert (len(test), data.train_samples()) == (10_000, len(train))

    clean = FaceData(replace(SMALL, noise_px=0, batch_size=32), body)
    batch = clean.draw(0)
    head = clean.head
    x, y, z = head.pose(from_rotvec(batch.poses), *batch[2:5]).points(head.landmarks).unbind(-1)
    torch.testing.assert_close(batch.landmarks, 256 + 512 * torch.stack([x, -y], dim=-1) / -z[..., None])
    assert batch.sequence.max() < clean.train_samples()
    assert 0 < batch.landmarks.min() < batch.landmarks.max() < 512


def test_evaluation_noise_depends_on_the_sample_alone(body):
    def landmarks(index, seed=0, **changes):
        return FaceData(replace(SMALL, **changes), body, seed).eval_set("test", None).load(np.array(index)).landmarks

    noisy = landmarks([400, 401])
    torch.testing.assert_close(landmarks([401], seed=7), noisy[1:])
    assert (noisy - landmarks([400, 401], noise_px=0)).std() == pytest.approx(1, abs=0.05)


def test_levenberg_marquardt_recovers_clean_faces(model):
    method = FaceLm(FaceLmConfig(prior=FacePrior(0.03, 0.001, 0.001), iterations=15), model)
    found = scores(method, FaceData(replace(SMALL, noise_px=0), model).draw(0))
    assert found["v2v_mm"] < 1
    assert found["reprojection_px"] < 0.02


@pytest.mark.parametrize("rule", ["weighted", "gauss-newton"])
def test_training_fits_one_batch_better(body, rule):
    torch.manual_seed(0)
    sizes = {"initial_widths": [16], "widths": [16], "control_widths": [8]}
    fitter = FitterConfig(iterations=1, rule=rule, damping=2e-6, **sizes)
    method, batch = FaceFitter(FaceConfig(fitter=fitter, sparse_share=0), body), FaceData(SMALL, body).draw(0)
    optimizer, history = torch.optim.Adam(method.parameters(), 2e-3), []
    for _ in range(25):
        optimizer.zero_grad()
        loss = sum(method.losses(batch).values())
        loss.backward()
        optimizer.step()
        history.append(loss.item())
    assert min(history[-5:]) < 0.6 * history[0]


def test_the_shipped_model_beats_the_tuned_baseline_on_depth():
    learned, baseline = load_model("face"), load_model("face-lm")
    samples = FaceData(FaceDataConfig(), learned.body).eval_set("test", 128)
    ours, theirs = ([scores(method, samples.load(chunk)) for chunk in samples.chunks] for method in (learned, baseline))
    assert max(found["pa_v2v_mm"] for found in ours) < 1.5
    assert sum(found["v2v_mm"] for found in ours) < sum(found["v2v_mm"] for found in theirs)


def test_a_body_without_a_face_is_refused():
    with pytest.raises(InputError, match="open-reduced has no detailed face"):
        Head(load_body("open-reduced"))
