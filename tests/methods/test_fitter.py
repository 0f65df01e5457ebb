"""The learned fitter on a task that has nothing to do with bodies: finding a rigid motion from its effect."""

import pytest
import torch

from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec, skew
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.model import LearnedFitter
from lightning_fit.methods.fitter.networks import NormalisedGRUCell
from lightning_fit.methods.fitter.rules import RULES
from lightning_fit.methods.fitter.task import Parameters, Task

CORNERS = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [-1, -1, -1]])
SMALL = {"initial_widths": [8], "widths": [32], "control_widths": [8], "iterations": 2}


def corners(parameters):
    return CORNERS @ parameters.rotations[..., 0, :, :].mT + parameters.vector[..., None, :]


class Rigid(Task):
    """The networks are shown nothing, so only residuals and gradients can lead them to the answer."""

    joints, extras, num_features, num_residuals, resolution = 1, 3, 1, 12, 1.0

    def encode(self, observation):
        return observation.new_zeros(len(observation), 1)

    def residuals(self, parameters, observation):
        return (corners(parameters) - observation).flatten(-2)

    def linearise(self, parameters, observation):
        turning = -parameters.rotations @ skew(CORNERS)
        jacobian = torch.cat([turning, torch.eye(3).expand_as(turning)], dim=-1)
        return self.residuals(parameters, observation), jacobian.flatten(1, 2)

    def losses(self, iterates, truth):
        return {"corners": (corners(iterates) - truth).norm(dim=-1).mean()}


def draw(count):
    return Parameters(from_rotvec(0.3 * torch.randn(count, 1, 3)), 0.3 * torch.randn(count, 3))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_gru_is_equation_12():
    cell, inputs, hidden = NormalisedGRUCell(5, 4), torch.randn(3, 5), torch.randn(3, 4)
    w_z, w_r, w_h = cell.from_input[0].weight.chunk(3)
    u_z, u_r = cell.to_gates[0].weight.chunk(2)

    def normed(matrix, vector):
        return torch.nn.functional.layer_norm(vector @ matrix.T, [4])

    z = torch.sigmoid(normed(w_z, inputs) + normed(u_z, hidden))
    r = torch.sigmoid(normed(w_r, inputs) + normed(u_r, hidden))
    candidate = torch.tanh(normed(w_h, inputs) + normed(cell.to_candidate[0].weight, r * hidden))
    torch.testing.assert_close(cell(inputs, hidden), (1 - z) * hidden + z * candidate, atol=1e-4, rtol=1e-4)


def test_lifting_matches_the_exponential_map_and_autograd():
    current, observation, turn = draw(4), corners(draw(4)), 1e-3 * torch.randn(4, 6)
    moved = current.moved(current.lift(turn))
    torch.testing.assert_close(moved.rotations, current.rotations @ from_rotvec(turn[:, None, :3]), atol=2e-5, rtol=0)
    residuals, jacobian = Rigid().linearise(current, observation)
    expected = current.lift((residuals[:, None] @ jacobian)[:, 0])
    torch.testing.assert_close(Rigid().gradient(current, observation)[1], expected)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("lgd", lambda step, gradient: step),
        ("weighted", lambda step, gradient: 1.5 * step - 0.1 * gradient),
        ("convex", lambda step, gradient: 0.62246 * step + 0.37754 * -0.1 * gradient),
        ("convex-direction", lambda s, g: 0.1 * (0.62246 * s / s.norm() - 0.37754 * g / g.norm())),
    ],
)
def test_the_rules_are_the_papers(rule, expected):
    current, observation, step, gradient = draw(1), corners(draw(1)), 0.1 * torch.randn(1, 9), torch.randn(1, 9)
    seen = []

    def control(residuals):
        seen.append(residuals)
        return [torch.full((1, 9), 0.5), torch.zeros(1, 9)]

    result = RULES[rule](FitterConfig(gamma=0.1), Rigid())(current, observation, step, gradient, control)
    torch.testing.assert_close(result.flat(), current.moved(expected(step, gradient)).flat())
    for residuals in seen:
        torch.testing.assert_close(residuals, Rigid().residuals(current.moved(step), observation))


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_learns_to_fit(rule):
    fitter = LearnedFitter(Rigid(), FitterConfig(rule=rule, **SMALL, gamma=0.05, damping=30))
    unseen = corners(draw(256))

    def error():
        with torch.no_grad():
            return (corners(fitter.eval()(unseen))[-1] - unseen).norm(dim=-1).mean()

    before, optimizer = error(), torch.optim.Adam(fitter.train().parameters(), 0.01)
    for _ in range(60):
        truth = corners(draw(32))
        optimizer.zero_grad()
        fitter.task.losses(fitter(truth), truth)["corners"].backward()
        optimizer.step()
    assert error() < 0.5 * before


@pytest.mark.parametrize(
    "ablation",
    [
        {"per_step_weights": True},
        {"network": "resnet"},
        {"widths": [32, 16]},
        {"learn_gamma": False},
        {"vector_gamma": False},
        {"vector_lambda": False},
        {"shared_control": False},
        {"initial_blocks": 1},
        {"iterations": 0},
    ],
    ids=str,
)
def test_each_ablation_changes_the_network_and_uses_all_of_it(ablation):
    plain, changed = (LearnedFitter(Rigid(), FitterConfig(rule="weighted", **SMALL | c)) for c in ({}, ablation))
    assert sum(p.numel() for p in plain.parameters()) != sum(p.numel() for p in changed.parameters())
    truth = corners(draw(4))
    changed.task.losses(changed(truth), truth)["corners"].backward()
    assert [name for name, p in changed.named_parameters() if p.grad is None or not p.grad.isfinite().all()] == []


def test_impossible_sizes_are_named():
    with pytest.raises(InputError, match=r"method\.fitter\.widths"):
        LearnedFitter(Rigid(), FitterConfig(widths=[]))
