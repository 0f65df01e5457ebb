import math

import pytest
import torch

from lightning_fit.metrics.feet import FOOT_JOINTS
from lightning_fit.metrics.temporal import WAMPJPE, Hover, Skate, Slide


def value(metric, *tracks, fps=30.0, **options):
    metric.update(*(track[None] for track in tracks), torch.tensor([fps]), **options)
    return float(metric.compute())


def drift(frames, fps, velocity):
    return torch.arange(frames)[:, None, None] / fps * torch.tensor(velocity)


@pytest.mark.parametrize("fps", [24.0, 30.0, 120.0])
def test_skate_is_the_horizontal_speed_of_joints_that_should_be_planted(fps):
    true = torch.rand(22, 3).repeat(100, 1, 1)
    true[:, FOOT_JOINTS[:1]] += drift(100, fps, [1.0, 0, 0])
    fitted = true + drift(100, fps, [0.03, 5.0, 0.04])
    assert value(Skate(), fitted, true, fps=fps) == pytest.approx(50, rel=1e-2)


def test_slide_and_hover_follow_the_lower_foot():
    soles = torch.zeros(60, 2, 2, 3)
    soles[:, 0] += drift(60, 30, [0.2, 0, 0]) * torch.tensor([1, 3])[:, None] + torch.tensor([0, 0.05, 0])
    soles[:, 1, :, 1] = 0.2
    assert value(Slide(), soles) == pytest.approx(200, rel=1e-3)
    assert value(Hover(), soles) == pytest.approx(50)
    soles[20:] = soles[20:] * 4  # a leap
    assert value(Slide(), soles) == pytest.approx(200, rel=1e-3)


def test_wa_mpjpe_forgives_one_similarity_but_not_a_wrong_path():
    pose = torch.rand(22, 3)
    true = pose + drift(60, 30, [1.0, 0, 0])
    assert value(WAMPJPE(), 2 * true[..., [2, 0, 1]] + 3, true) < 0.01
    assert value(WAMPJPE(), pose.expand_as(true), true) == pytest.approx(500, rel=0.01)


def test_only_unbroken_stretches_of_scored_frames_count():
    soles, scored = torch.full((40, 2, 1, 3), 0.01), torch.arange(40) < 20
    soles[20:] = 9
    assert value(Hover(), soles, scored=scored[None], sequence=torch.tensor([3])) == pytest.approx(10)
    assert math.isnan(value(Hover(), soles, scored=torch.arange(40)[None] % 2 == 0, sequence=torch.tensor([3])))
