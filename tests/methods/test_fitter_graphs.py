"""What CUDA graphs need of a training step: one graph, and nothing that passes between the host and the device."""

import pytest
import torch

from benchmarks.training import Operations
from lightning_fit.experiment.config import load_config


@pytest.mark.parametrize("name", ["hmd", "hmd-temporal", "keypoints"])
def test_a_training_step_is_one_graph_that_never_waits_for_the_host(name, body):
    config = load_config(name, ["data.batch_size=2", "data.clips=2", "method.fitter.iterations=1"])
    method, batch = config.build_method(body), config.build_data().draw(0)
    with Operations() as counted:
        sum(method.losses(batch).values()).backward()
    assert (counted.synchronisations, counted.host_copies) == (0, 0)

    losses = []
    for step in (method.losses, torch.compile(method.losses, fullgraph=True, backend="eager")):
        torch.manual_seed(0)
        losses.append(step(batch))
    torch.testing.assert_close(*losses, rtol=1e-4, atol=1e-4)
