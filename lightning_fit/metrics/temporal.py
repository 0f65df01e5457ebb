"""Errors of motion over time.

Differences look backwards, so a frame's value needs the frames before it and never the padding
after the end of its clip. The first frames of a clip have no value and are not counted.
"""

from jaxtyping import Float
from torch import Tensor

from lightning_fit.metrics.base import SequenceMean

Tracks = Float[Tensor, "clips frames joints 3"]


class MPJVE(SequenceMean):
    """Mean per-joint velocity error, in mm/s."""

    scale = 1000.0
    warm_up = 1

    def measure(self, predicted: Tracks, true: Tracks, fps: Float[Tensor, " clips"]) -> Float[Tensor, "clips steps"]:
        return _mean_derivative(predicted.float() - true, fps, order=self.warm_up)


class Jitter(SequenceMean):
    """Mean magnitude of the joints' jerk (third derivative), in m/s³. It needs no ground truth."""

    warm_up = 3

    def measure(self, joints: Tracks, fps: Float[Tensor, " clips"]) -> Float[Tensor, "clips steps"]:
        return _mean_derivative(joints.float(), fps, order=self.warm_up)


def _mean_derivative(tracks: Tracks, fps: Float[Tensor, " clips"], order: int) -> Float[Tensor, "clips steps"]:
    return tracks.diff(n=order, dim=1).norm(dim=-1).mean(dim=-1) * fps[:, None] ** order
