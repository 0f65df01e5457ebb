"""`avatarposer`: the transformer of Jiang et al., "AvatarPoser" (ECCV 2022), as a rival for the headset fitters.

It regresses the body's rotations from a window of head and wrist poses, and hangs the body from the known head.
The paper's last step, an optimisation of the arms, is left out.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn.functional import l1_loss

from lightning_fit.bodies.hands import relaxed_pose
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_6d, from_rotvec, to_6d
from lightning_fit.methods.fitter.hmd.base import HmdMethod, HmdPrediction, HmdProtocolConfig
from lightning_fit.methods.fitter.hmd.signals import TRACKED, TRACKED_JOINTS, Signals

JOINTS = len(BODY_JOINTS)
FEATURES = 18 * len(TRACKED)
_WINDOWS_AT_ONCE = 256


@dataclass
class AvatarPoserConfig(HmdProtocolConfig):
    """The defaults are the paper's."""

    frames: int = 40
    """In a window. `data.window` needs one more, for the first frame's velocities."""
    width: int = 256
    layers: int = 3
    heads: int = 8
    feedforward: int = 2048
    dropout: float = 0.1
    root_weight: float = 0.02
    """Of the root's rotation in the loss. The other rotations weigh 1."""
    joint_weight: float = 1.0
    centred: bool = False
    """Give horizontal positions relative to the present head. The paper gives them in the world."""


class AvatarPoser(HmdMethod):
    """Causal: a frame's pose depends on it and the frames before. A recording's first windows are shorter."""

    Config = AvatarPoserConfig
    config: AvatarPoserConfig
    has_unused_parameters = False
    scoring_keys = (*HmdMethod.scoring_keys, "fingertips")  # which it never reads
    other_rotations: Float[Tensor, "other_joints 3 3"]

    def __init__(self, config: AvatarPoserConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        sizes, width = (config.frames, config.width, config.layers, config.heads, config.feedforward), config.width
        if min(sizes) < 1 or width % config.heads or not 0 <= config.dropout < 1:
            raise InputError("method needs sizes of 1 or more, a width that its heads divide, and dropout in [0, 1).")
        layer = nn.TransformerEncoderLayer(width, config.heads, config.feedforward, config.dropout, batch_first=True)
        self.embed = nn.Linear(FEATURES, width)
        self.encoder = nn.TransformerEncoder(layer, config.layers, enable_nested_tensor=False)
        self.root = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 6))
        self.limbs = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 6 * (JOINTS - 1)))
        rest = torch.from_numpy(relaxed_pose(body))
        self.register_buffer("other_rotations", from_rotvec(rest[JOINTS:]), persistent=False)

    def frames_spanned(self, fps: float) -> int:
        return self.config.frames + 1

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        """Each clip is one sample: its last frame."""
        clips, last = torch.arange(len(batch.betas), device=batch.betas.device), batch.scored.sum(dim=1) - 1
        with full_precision(batch.poses):
            features = encode(self.signals(batch))
        found = self.regress(features, clips, last)
        with full_precision(found):
            true = from_rotvec(batch.poses[clips, last, :JOINTS])
            fit, truth = (self.body.pose(each, betas=batch.betas).joints[:, :JOINTS] for each in (from_6d(found), true))
            return {
                "root": self.config.root_weight * l1_loss(found[:, 0], to_6d(true[:, 0])),
                "rotations": l1_loss(found[:, 1:], to_6d(true[:, 1:])),
                "joints": self.config.joint_weight * l1_loss(fit, truth),
            }

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        with full_precision(batch.poses):
            signals, places = self.signals(batch), batch.scored.nonzero()
            features = encode(signals)
        found = torch.cat([self.regress(features, *piece.unbind(1)) for piece in places.split(_WINDOWS_AT_ONCE)])
        rotations = torch.cat([from_6d(found), self.other_rotations.expand(len(found), -1, -1, -1)], dim=1)
        head = self.body.pose(rotations, betas=batch.betas[places[:, 0]]).joints[:, TRACKED_JOINTS[0]]
        return HmdPrediction(rotations[None], (signals.positions[batch.scored][:, 0] - head)[None])

    def regress(
        self, features: Float[Tensor, "clips frames 54"], clips: Int[Tensor, " samples"], ends: Int[Tensor, " samples"]
    ) -> Float[Tensor, "samples 22 6"]:
        """The 6D rotations at the frames `ends` of `clips`."""
        frames = ends[:, None] + torch.arange(1 - self.config.frames, 1, device=ends.device)
        windows = features[clips[:, None], frames.clamp(min=0)]
        if self.config.centred:
            windows = _centred(windows)
        present = self._encode_last(self.embed(windows), frames < 0)
        return torch.cat([self.root(present), self.limbs(present)], dim=-1).float().unflatten(-1, (JOINTS, 6))

    def _encode_last(
        self, tokens: Float[Tensor, "samples frames width"], padding: Bool[Tensor, "samples frames"]
    ) -> Float[Tensor, "samples width"]:
        """The encoder's output for the last frame. The final layer works on that frame alone, which saves a third."""
        *earlier, final = self.encoder.layers
        for layer in earlier:
            tokens = layer(tokens, src_key_padding_mask=padding)
        last = tokens[:, -1:]
        attended, _ = final.self_attn(last, tokens, tokens, key_padding_mask=padding, need_weights=False)
        last = final.norm1(last + final.dropout1(attended))
        return final.norm2(last + final.dropout2(final.linear2(final.dropout(final.linear1(last).relu()))))[:, 0]


def encode(signals: Signals) -> Float[Tensor, "clips frames 54"]:
    """For each sensor: its position, 6D orientation, and the change of each since the frame before.

    A sensor that is out of view gives zeros, and has no velocity in the frame in which it returns.
    """
    positions, orientations, visible = (values[:, :, : len(TRACKED)] for values in signals)
    moving: Bool[Tensor, "clips frames sensors 1"] = (visible & _before(visible))[..., None]
    changes = torch.cat([positions - _before(positions), to_6d(_before(orientations).mT @ orientations)], dim=-1)
    poses = torch.cat([positions, to_6d(orientations)], dim=-1)
    return torch.cat([poses * visible[..., None], changes * moving], dim=-1).flatten(-2)


def _before(values: Tensor) -> Tensor:
    """Each frame's predecessor. The first frame is its own."""
    return torch.cat([values[:, :1], values[:, :-1]], dim=1)


def _centred(windows: Float[Tensor, "samples frames 54"]) -> Float[Tensor, "samples frames 54"]:
    sensors = windows.unflatten(-1, (len(TRACKED), -1)).clone()
    visible = sensors[..., 3:9].ne(0).any(dim=-1, keepdim=True)
    sensors[..., 0:3:2] -= windows[:, -1:, None, 0:3:2] * visible
    return sensors.flatten(-2)
