"""The network that reads a headset's past and future, and tells the body's pose and its foot contacts."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import to_6d
from lightning_fit.methods.fitter.hmd.signals import TRACKED, Signals
from lightning_fit.methods.fitter.hmd.task import HeadFrame
from lightning_fit.methods.fitter.sequence import (
    Present,
    SequenceEstimate,
    SequenceNetwork,
    SequenceNetworkConfig,
    neighbours,
    rates,
)

_SENSORS = len(TRACKED)
_FEATURES = _SENSORS * (3 + 6 + 3 + 6 + 3 + 1) + 4 + 1
_USUAL_MEASUREMENTS = (1.55, 0.88, 0.18, 0.68)


class HeadsetSequenceNetwork(nn.Module):
    """Each frame is seen from its own `HeadFrame`, so the answer turns and moves with the wearer."""

    usual: Float[Tensor, "4"]

    def __init__(self, config: SequenceNetworkConfig) -> None:
        super().__init__()
        self.network = SequenceNetwork(_FEATURES, 0, config)
        self.register_buffer("usual", torch.tensor(_USUAL_MEASUREMENTS), persistent=False)

    def forward(
        self, signals: Signals, measurements: Float[Tensor, "clips 4"], fps: Float[Tensor, " clips"], present: Present
    ) -> SequenceEstimate:
        """Orientations in the world. `signals` have the axes clips and frames; see `Headset.measurements`."""
        with full_precision(measurements):
            turn = HeadFrame.of(signals).turn
            features = self._encode(signals, turn, measurements, fps)
        estimate = self.network(features, present)
        with full_precision(measurements):
            columns = estimate.columns.flatten(2).unflatten(2, (-1, 3)) @ turn.mT
        return estimate._replace(columns=columns.view_as(estimate.columns))

    def _encode(
        self,
        signals: Signals,
        turn: Float[Tensor, "clips frames 3 3"],
        measurements: Float[Tensor, "clips 4"],
        fps: Float[Tensor, " clips"],
    ) -> Float[Tensor, "clips frames features"]:
        positions, seen = signals.positions[:, :, :_SENSORS], signals.visible[:, :, :_SENSORS, None]
        columns, moving = to_6d(signals.orientations), seen & torch.logical_and(*neighbours(seen))
        velocities = rates(positions, fps)
        # A footfall shows most clearly in the head's acceleration.
        steady = moving & torch.logical_and(*neighbours(moving))
        vectors = [
            3 * (positions - positions[:, :, :1]) * seen,
            columns * seen,
            2 * velocities * moving,
            rates(columns, fps) * moving,
            0.3 * rates(velocities, fps) * steady,
        ]
        local = (torch.cat(vectors, dim=-1).flatten(2).unflatten(2, (-1, 3)) @ turn).flatten(2).asinh()
        crouch = (8 * (measurements[:, None, :1] - positions[:, :, 0, 1:2])).asinh()
        shape = 3 * (measurements - self.usual)[:, None].expand(-1, local.shape[1], -1)
        return torch.cat([local, seen[..., 0].to(local), crouch, shape], dim=-1)
