import math

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, StepLR

from lightning_fit.common.errors import InputError
from lightning_fit.methods.optim import OptimConfig, make_optimizer, make_schedule


def rates(config, schedule=None, total_steps=20):
    optimizer = make_optimizer(torch.nn.Linear(1, 1).parameters(), config)
    scheduler = schedule(optimizer) if schedule else make_schedule(optimizer, config, total_steps, epoch_steps=3)
    found = []
    for _ in range(20):
        found.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return found


def test_schedules_match_torch():
    cosine = OptimConfig(lr=1.0, warmup_steps=4, final_factor=0.1)
    reference = rates(cosine, lambda optimizer: CosineAnnealingLR(optimizer, 16, eta_min=0.1))
    assert rates(cosine) == pytest.approx([0.25, 0.5, 0.75, 1.0, *reference[:16]])
    step = OptimConfig(schedule="step", warmup_steps=0, decay_epochs=2, decay_factor=0.5)
    assert rates(step) == pytest.approx(rates(step, lambda optimizer: StepLR(optimizer, 6, 0.5)))


def test_a_cosine_needs_an_end():
    with pytest.raises(InputError, match="max_steps"):
        rates(OptimConfig(), total_steps=math.inf)


def test_weight_decay_spares_biases():
    layer = torch.nn.Linear(2, 2)
    weight, bias = layer.weight.detach().clone(), layer.bias.detach().clone()
    (0 * layer(torch.ones(2))).sum().backward()
    make_optimizer(layer.parameters(), OptimConfig(lr=0.5, weight_decay=1.0), fused=True).step()
    torch.testing.assert_close((layer.weight, layer.bias), (weight / 2, bias))
