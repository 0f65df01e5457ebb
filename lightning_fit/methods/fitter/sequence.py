"""What the networks that read a whole recording share: dilated convolutions over time, foot contacts, and losses.

A network gives each body joint's orientation in a frame of the observer's, and whether each heel and toe is planted.
Orientations, unlike rotations relative to a parent, reach the joints' positions in one product, and can be averaged
with another network's.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, gelu, pad

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_6d, rotate, to_6d

JOINTS = len(BODY_JOINTS)
FEET = [BODY_JOINTS.index(f"{side}_{part}") for side in ("left", "right") for part in ("ankle", "foot")]
"""The joints that stand for `CONTACT_NAMES`."""
_PLANTED_SPEED, _PLANTED_HEIGHT = 0.3, 0.1
"""A planted joint is slower than this, in metres a second, and at most this far above the other foot's."""
_GROUP = 2
"""Neighbouring frames pass through the network as one vector, which halves its cost."""

Present = Bool[Tensor, "clips frames"]
"""False in the padding at the end of a clip."""
Joints = Float[Tensor, "clips frames 22 3"]


@dataclass
class SequenceNetworkConfig:
    width: int = 256
    dilations: list[int] = field(default_factory=lambda: [1, 2, 4, 8, 1])
    """One for each block. The network sees twice their sum in frames, to either side."""
    dropout: float = 0.1

    def __post_init__(self) -> None:
        if min([self.width, *self.dilations]) < 1 or not 0 <= self.dropout < 1:
            raise InputError("method.network needs a width and dilations of 1 or more, and dropout in [0, 1).")


@dataclass
class SequenceLossConfig:
    joints: float = 10.0
    """Distance of the joints, in metres."""
    orientations: float = 3.0
    velocity: float = 1.0
    """Error of the joints' velocities, in metres a second."""
    contacts: float = 0.3
    """Cross-entropy of the predicted contacts."""


class SequenceEstimate(NamedTuple):
    columns: Float[Tensor, "clips frames 22 6"]
    """The first two columns of each orientation, not yet orthonormal."""
    contacts: Float[Tensor, "clips frames 4"]
    """Logits."""
    others: Float[Tensor, "clips frames others"]

    @property
    def orientations(self) -> Float[Tensor, "clips frames 22 3 3"]:
        return from_6d(self.columns)


class SequenceNetwork(nn.Module):
    """Residual blocks of dilated convolutions, which see as far ahead as behind."""

    rest: Float[Tensor, "6"]

    def __init__(self, features: int, others: int, config: SequenceNetworkConfig) -> None:
        super().__init__()
        self.sizes = [6 * JOINTS, len(FEET), others]
        self.read = nn.Linear(_GROUP * features, config.width)
        self.blocks = nn.ModuleList(_Block(config.width, dilation, config.dropout) for dilation in config.dilations)
        self.write = nn.Sequential(nn.LayerNorm(config.width), nn.Linear(config.width, _GROUP * sum(self.sizes)))
        self.register_buffer("rest", to_6d(torch.eye(3)), persistent=False)

    def forward(self, features: Float[Tensor, "clips frames features"], present: Present) -> SequenceEstimate:
        clips, frames, _ = features.shape
        grouped = pad(features * present[..., None], (0, 0, 0, -frames % _GROUP)).unflatten(1, (-1, _GROUP))
        hidden = self.read(grouped.flatten(2))
        for block in self.blocks:
            hidden = block(hidden, present[:, ::_GROUP, None])
        outputs = self.write(hidden).float().view(clips, -1, sum(self.sizes))[:, :frames]
        columns, contacts, others = outputs.split(self.sizes, dim=-1)
        return SequenceEstimate(self.rest + 0.25 * columns.unflatten(-1, (JOINTS, 6)), contacts, others)


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.dilation, self.norm, self.dropout = dilation, nn.LayerNorm(width), nn.Dropout(dropout)
        # As a product with three shifted copies, the convolution keeps its channels last and is faster on a CPU.
        self.convolve, self.mix = nn.Linear(3 * width, width), nn.Linear(width, width)

    def forward(self, hidden: Float[Tensor, "clips steps width"], present: Bool[Tensor, "clips steps 1"]) -> Tensor:
        shift, steps = self.dilation, hidden.shape[1]
        padded = pad(self.norm(hidden) * present, (0, 0, shift, shift))
        taps = torch.cat([padded[:, start : start + steps] for start in (0, shift, 2 * shift)], dim=-1)
        return hidden + self.mix(self.dropout(gelu(self.convolve(taps))))


def present_frames(index: Int[Tensor, "clips frames"]) -> Present:
    """From a batch's frame numbers, whose last one is repeated as padding."""
    return pad(index[:, :-1] < index[:, -1:], (1, 0), value=True)


def rates(values: Float[Tensor, "clips frames ..."], fps: Float[Tensor, " clips"]) -> Float[Tensor, "clips frames ..."]:
    """Changes a second, by central differences. Beyond its ends, a clip stands still."""
    after, before = neighbours(values)
    return (after - before) * (fps / 2).view(-1, *[1] * (values.ndim - 1))


def neighbours(values: Tensor) -> tuple[Tensor, Tensor]:
    """The frame after each, and the frame before. At an end it is the frame itself."""
    return torch.cat([values[:, 1:], values[:, -1:]], dim=1), torch.cat([values[:, :1], values[:, :-1]], dim=1)


def joints_of(
    tree: KinematicTree, orientations: Float[Tensor, "clips frames 22 3 3"], bones: Float[Tensor, "clips 1 22 3"]
) -> Joints:
    """About the pelvis."""
    return tree.ancestors[:, 1:] @ rotate(tree.of_parents(orientations), bones)[..., 1:, :]


def feet_of(joints: Joints) -> Float[Tensor, "clips frames 4 3"]:
    return torch.stack([joints[:, :, joint] for joint in FEET], dim=2)


def planted_feet(joints: Joints, fps: Float[Tensor, " clips"]) -> Bool[Tensor, "clips frames 4"]:
    """The contacts of true joints in a world with Y up. No floor is assumed, so steps and chairs count too."""
    feet = feet_of(joints)
    heights = feet[..., 1].unflatten(-1, (2, 2))
    low = (heights < heights.amin(dim=2, keepdim=True) + _PLANTED_HEIGHT).flatten(2)
    return low & (rates(feet, fps).norm(dim=-1) < _PLANTED_SPEED)


def sequence_losses(
    estimate: SequenceEstimate,
    misses: Joints,
    orientations: Float[Tensor, "clips frames 22 3 3"],
    planted: Bool[Tensor, "clips frames 4"],
    present: Present,
    fps: Float[Tensor, " clips"],
    config: SequenceLossConfig,
) -> dict[str, Float[Tensor, ""]]:
    """`misses` are the offsets of the estimate's joints from the true ones. `orientations` and `planted` are true."""
    drifts = (misses - neighbours(misses)[1]) * fps[:, None, None, None]
    terms = {
        "joints": config.joints * lengths(misses),
        "orientations": config.orientations * (estimate.columns - to_6d(orientations)).abs().mean(dim=-1),
        "velocity": config.velocity * lengths(drifts),
        "contacts": config.contacts
        * binary_cross_entropy_with_logits(estimate.contacts, planted.to(misses), reduction="none"),
    }
    return {name: mean_where(values, present) for name, values in terms.items()}


def lengths(vectors: Float[Tensor, "*batch 3"]) -> Float[Tensor, " *batch"]:
    """With a finite gradient at zero."""
    return (vectors.square().sum(dim=-1) + 1e-6).sqrt()


def mean_where(values: Float[Tensor, "clips frames n"], present: Present) -> Float[Tensor, ""]:
    return (values.mean(dim=-1) * present).sum() / present.sum()


def in_runs(
    clips: int, frames: int, channels: int, length: int, like: Tensor
) -> Float[Tensor, "clips frames channels"]:
    """Normal noise that changes over about `length` frames. Thresholded, it gives faults that last."""
    knots = torch.randn(clips, channels, frames // length + 2, device=like.device)
    return 1.22 * nn.functional.interpolate(knots, frames, mode="linear", align_corners=True).mT
