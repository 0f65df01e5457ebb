"""The definitions of the headset task's metrics, on predictions whose errors are known."""

import pytest
import torch

from lightning_fit.experiment.training import build
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.hmd.base import HmdPrediction


@pytest.fixture(scope="module")
def task():
    settings = ["data.clips=8", "data.batch_size=64", "body=open-reduced", "method.metric_vertices=64"]
    method, data = build("hmd-lbfgs-gmm", ["data=sampled", *settings, "method.visibility=half"])
    return method, data.draw(0)


def scores(method, batch, poses, translation):
    metrics = method.configure_metrics()
    method.update_metrics(metrics, batch, HmdPrediction(from_rotvec(poses[:, 0])[None], translation[:, 0][None]))
    return {name: metric.summary() for name, metric in metrics.items()}


def test_the_rotation_error_leaves_out_the_root(task):
    method, batch = task
    poses = batch.poses.clone()
    poses[:, :, 0] = 0
    poses[:, :, 4, 0] += 0.063
    found = scores(method, batch, poses, batch.translation)
    assert found["mpjre_deg"].mean == pytest.approx(float(torch.tensor(0.063 / 63).rad2deg()), rel=1e-2)


def test_visible_and_hidden_hands_are_scored_apart(task):
    """The body is 10 mm off while both hands are in view, and 50 mm off otherwise."""
    method, batch = task
    visible = method.signals(batch).visible[:, 0, 1:3]
    errors = torch.where(visible.all(dim=1), 10.0, 50.0)
    found = scores(method, batch, batch.poses, batch.translation + errors[:, None, None] * torch.tensor([1e-3, 0, 0]))
    expected = {
        "v2v_hidden_hands_mm": 50.0,
        "v2v_visible_hands_mm": errors[:, None].expand(-1, 2)[visible].mean(),
        "v2v_left_hand_mm": errors[visible[:, 0]].mean(),
        "v2v_right_hand_mm": errors[visible[:, 1]].mean(),
    }
    assert {name: found[name].mean for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}, rel=1e-3
    )
    assert found["v2v_hidden_hands_mm"].samples == (~visible).sum()
