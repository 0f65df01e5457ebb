"""What CUDA graphs need of a training step: one graph, and nothing that passes between the host and the device."""

import pytest
import torch

from benchmarks.training import Operations
from lightning_fit.experiment.config import load_config

ON_MOTION = ["hmd", "hmd-temporal", "keypoints"]


def method_and_batch(name, body):
    few = ["data.clips=2"] if name in ON_MOTION else []
    config = load_config(name, ["data.batch_size=2", "method.fitter.iterations=1", *few])
    return config.build_method(body), config.build_data().draw(0)


@pytest.mark.parametrize("name", [*ON_MOTION, "face"])
def test_a_training_step_never_waits_for_the_host(name, body):
    method, batch = method_and_batch(name, body)
    with Operations() as counted:
        sum(method.losses(batch).values()).backward()
    assert counted.operations > 0 and (counted.synchronisations, counted.host_copies) == (0, 0)


@pytest.mark.parametrize("name", ON_MOTION)
def test_a_training_step_compiles_as_one_graph(name, body):
    (method, batch), losses = method_and_batch(name, body), []
    for step in (method.losses, torch.compile(method.losses, fullgraph=True, backend="eager")):
        torch.manual_seed(0)
        losses.append(step(batch))
    torch.testing.assert_close(*losses, rtol=1e-4, atol=1e-4)
