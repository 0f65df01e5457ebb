from contextlib import nullcontext
from typing import NamedTuple

import pytest
import torch

from tests.contract.pretend_device import DEVICE, pretend_gpu


class Accelerator(NamedTuple):
    """Code runs on it within `active()`."""

    device: torch.device
    overrides: list[str]
    active: object
    tolerance: float
    """How far its results may lie from the CPU's, relative."""


@pytest.fixture(params=["pretend", pytest.param("gpu", marks=pytest.mark.gpu)])
def accelerator(request):
    """The pretend device everywhere, and a real one for `pytest -m gpu`."""
    if request.param == "pretend":
        return Accelerator(DEVICE, ["trainer.accelerator=cpu"], pretend_gpu, 1e-4)
    if not torch.accelerator.is_available():
        pytest.skip("this machine has no GPU")
    device = torch.zeros(1, device=torch.accelerator.current_accelerator()).device
    return Accelerator(device, [f"trainer.accelerator={device.type}"], nullcontext, 2e-2)
