"""RGB and keypoint heatmaps in; pose, shape, rotation, translation and focal length out."""

from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from lightning_fit.datasets.video.crops import KEYPOINTS, Evidence
from lightning_fit.methods.mocap.config import NetworkConfig
from lightning_fit.methods.mocap.estimate import WindowEstimate

_SLOPE = 0.2
_HEATMAP_DEVIATION = 0.05
"""In half windows."""

_CHAINS = [
    ("left_shoulder", "left_elbow", "left_wrist"),
    ("right_shoulder", "right_elbow", "right_wrist"),
    ("left_shoulder", "left_hip", "left_knee", "left_ankle", "left_heel", "left_big_toe", "left_small_toe"),
    ("right_shoulder", "right_hip", "right_knee", "right_ankle", "right_heel", "right_big_toe", "right_small_toe"),
    ("left_ear", "left_eye", "nose", "right_eye", "right_ear", "left_ear"),
    ("head_top", "upper_neck", "left_shoulder", "right_shoulder", "upper_neck"),
    ("left_hip", "right_hip"),
]
_STARTS, _ENDS = ([KEYPOINTS.index(bone[end]) for chain in _CHAINS for bone in pairwise(chain)] for end in (0, 1))
_COORDINATES = 3 * len(KEYPOINTS) + 4 * len(_STARTS)


class MocapNetwork(nn.Module):
    """The paper's convolution blocks, then fully connected layers, which can also read the keypoints' coordinates.

    Convolutions need many images to learn to locate a heatmap's peak. The coordinates spare them that, and let the
    fully connected layers learn from poses that were never rendered.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.config = config
        layers: list[nn.Module] = []
        side = config.side
        for before, after in pairwise([3 + len(KEYPOINTS), *config.channels]):
            layers += [*_convolution(before, after, size=5, stride=2), *_convolution(after, after, size=3, stride=1)]
            side = (side + 1) // 2
        flat = nn.Linear(config.channels[-1] * side**2, config.features)
        self.trunk = nn.Sequential(*layers, nn.Flatten(), flat, nn.LeakyReLU(_SLOPE), nn.Dropout(config.dropout))

        neutral = WindowEstimate.neutral(config.betas).vector()[0]
        output = nn.Linear(config.width, len(neutral))
        with torch.no_grad():
            output.weight.mul_(0.1)
            output.bias.copy_(neutral)
        self.head = nn.Sequential(
            nn.Linear(config.features + config.coordinates * _COORDINATES, config.width),
            *(_Residual(config.width) for _ in range(config.blocks)),
            nn.LayerNorm(config.width) if config.blocks else nn.LeakyReLU(_SLOPE),
            output,
        )

    def forward(self, evidence: Evidence, features: Float[Tensor, "frames features"] | None = None) -> WindowEstimate:
        """Given the evidence's `features`, the convolutions are not run again."""
        return WindowEstimate.of(self.head(self.features(evidence) if features is None else features))

    def features(self, evidence: Evidence) -> Float[Tensor, "frames features"]:
        """What the fully connected layers read. A sample without an image has zeros for the convolutions' part."""
        confidence = evidence.keypoints[..., 2:]
        points, side = evidence.in_window(evidence.keypoints[..., :2]) * (confidence > 0), self.config.side
        images, pictured = evidence.images / 127.5 - 1, len(evidence.images)
        if images.shape[-1] != side:
            images = interpolate(images, side, mode="bilinear", antialias=True)
        maps = heatmaps(points[:pictured], confidence[:pictured], side)
        seen = self.trunk(torch.cat([images.permute(0, 2, 3, 1), maps], dim=-1).permute(0, 3, 1, 2))
        seen = pad(seen.float(), (0, 0, 0, len(points) - pictured))
        return torch.cat([seen, _coordinates(points, confidence)], dim=-1) if self.config.coordinates else seen


def heatmaps(
    points: Float[Tensor, "frames points 2"], confidence: Float[Tensor, "frames points 1"], side: int
) -> Float[Tensor, "frames side side points"]:
    """A Gaussian for each point of a window, as high as its confidence."""
    centres = (2 * torch.arange(side, device=points.device) + 1) / side - 1
    offsets = (centres[:, None, None] - points[:, None]) / _HEATMAP_DEVIATION
    # The tails are cut off well above the denormal numbers, on which convolutions crawl.
    across, down = (-offsets.square() / 2).clamp_min(-20).exp().unbind(-1)
    return (down * confidence.mT)[:, :, None] * across[:, None]


def _coordinates(
    points: Float[Tensor, "frames points 2"], confidence: Float[Tensor, "frames points 1"]
) -> Float[Tensor, "frames coordinates"]:
    """The points, and the bones between them as vector and direction, which short ones would otherwise hide."""
    bones = (points[:, _ENDS] - points[:, _STARTS]) * (confidence[:, _ENDS] * confidence[:, _STARTS] > 0)
    directions = bones / (bones.norm(dim=-1, keepdim=True) + 0.03)
    return torch.cat([part.flatten(1) for part in (3 * points, 2 * confidence - 1, 5 * bones, directions)], dim=-1)


def _convolution(before: int, after: int, size: int, stride: int) -> list[nn.Module]:
    return [nn.Conv2d(before, after, size, stride, size // 2, bias=False), nn.BatchNorm2d(after), nn.LeakyReLU(_SLOPE)]


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))

    def forward(self, values: Float[Tensor, "frames width"]) -> Float[Tensor, "frames width"]:
        return values.float() + self.layers(values)
