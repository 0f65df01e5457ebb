"""The trained sequence networks, as fits use them. A shipped one loads without Lightning, which takes seconds."""

import json
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
from safetensors import safe_open
from safetensors.torch import load_file

from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.common.settings import configured
from lightning_fit.methods.fitter.hmd.sequence import HeadsetSequenceNetwork
from lightning_fit.methods.fitter.keypoints.sequence import KeypointSequenceNetwork
from lightning_fit.methods.fitter.sequence import SequenceNetworkConfig

RATE = 30.0
"""Frames a second, about which the networks were trained."""

Network = TypeVar("Network", HeadsetSequenceNetwork, KeypointSequenceNetwork)


def read_shipped(name: str, prefix: str) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """A shipped model's `method` config, and its weights without `prefix` in their names."""
    path = asset("checkpoints") / f"{name}.safetensors"
    with safe_open(path, framework="pt") as file:
        config = json.loads(file.metadata()["config"])["method"]
    return config, {key.removeprefix(prefix): value for key, value in load_file(path).items()}


def load_sequence_network(
    model: str, kind: type[Network], shipped: Literal["hmd-sequence", "keypoints-sequence"], device: torch.device
) -> Network:
    """`model` is the name `shipped`, or a run folder or a checkpoint of that method."""
    if model == shipped and not Path(model).exists():
        config, weights = read_shipped(shipped, "network.")
        network = kind(configured(SequenceNetworkConfig(), config["network"]))
        network.load_state_dict(weights)
    else:
        from lightning_fit.experiment.checkpoints import load_model

        found = getattr(load_model(model), "network", None)
        if not isinstance(found, kind):
            raise InputError(
                f"sequence is {model}, which is not a model of {shipped}. Train one, or leave the key out."
            )
        network = found
    return network.eval().to(device)
