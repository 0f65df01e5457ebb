"""The causal fit: network, seat, filter and foot lock. It takes a recording in pieces, or one live frame at a time."""

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.fitting.hmd.legs import Feet, Seat
from lightning_fit.fitting.hmd.network import Wearer
from lightning_fit.formats.headset_poses import DEVICE_FROM_JOINT, DEVICE_OFFSETS, OPENXR_FROM, Axes, Hands
from lightning_fit.geometry.rotations import rotate, skew
from lightning_fit.methods.fitter.hmd.filter import CausalFilter
from lightning_fit.methods.fitter.hmd.history import FixedHistory, Recent
from lightning_fit.methods.fitter.hmd.signals import OWNERS, Signals
from lightning_fit.methods.fitter.task import Parameters

_FARTHEST = 1e6


class StreamingFit:
    """Fits the frames of one recording in order. The result is the same however they are grouped."""

    def __init__(self, wearer: Wearer, lock_feet: bool = True) -> None:
        self.wearer, self.seat, self.feet, self.lock_feet = wearer, Seat(wearer), Feet(wearer), lock_feet
        self.filter = CausalFilter(wearer.task, wearer.network.steady)

    def __call__(self, signals: Signals, recent: Recent) -> tuple[Parameters, Float[Tensor, "frames 4"]]:
        """The bodies in the world, and the weights of their contacts."""
        orientations, fit, observation = self.wearer.estimate(signals, recent.trail)
        head = signals.positions[:, 0]
        orientations = self.seat(orientations, self.seat.cues(head, signals.orientations[:, 0]), recent.gaps)
        fit = fit._replace(vector=self.wearer.hang(orientations, head))
        fit = self.filter.follow(orientations, fit, observation, recent.gaps)
        rotations, contacts = self.feet(*fit, recent.gaps)
        return fit._replace(rotations=rotations) if self.lock_feet else fit, contacts


class TrackerStep:
    """One live frame, from device poses to joint rotations, as a function of tensors of fixed shapes.

    All that passes from frame to frame is in `state`, which starts as zeros. So it can be compiled or exported.
    """

    OUTPUTS = ("rotations", "rotation_vectors", "translation", "joints", "contacts", "next_state")

    def __init__(self, wearer: Wearer, axes: Axes, hands: Hands, lock_feet: bool = True) -> None:
        new = wearer.bones.new_tensor
        self.wearer, self.fit = wearer, StreamingFit(wearer, lock_feet)
        self.history = FixedHistory(wearer.network.lags, wearer.bones)
        self.axes, self.offsets = new(OPENXR_FROM[axes]), new(DEVICE_OFFSETS[hands])
        self.device_from_joint = self.axes.T @ new(DEVICE_FROM_JOINT[hands])
        self.rest_bones = wearer.task.body.tree.bones(wearer.task.body.rest_joints(wearer.betas))
        stages = self.history, self.fit.seat, self.fit.filter, self.fit.feet
        self._slots = [(stage, name, getattr(stage, name).shape) for stage in stages for name in stage.STATE]
        self._products = _rotation_from_products(wearer.bones)

    def inputs(self) -> dict[str, Tensor]:
        """A first frame, of a headset alone."""
        poses = self.axes.new_zeros(3, 7)
        poses[0, :3], poses[0, 6] = 1.6 * self.axes[1], 1
        state = poses.new_zeros(sum(shape.numel() for *_, shape in self._slots))
        return {"seconds": poses.new_zeros(1), "poses": poses, "fingertips": poses.new_zeros(2, 5, 3), "state": state}

    def __call__(
        self,
        seconds: Float[Tensor, " 1"],
        poses: Float[Tensor, "3 7"],
        fingertips: Float[Tensor, "2 5 3"],
        state: Float[Tensor, " state"],
    ) -> tuple[Tensor, ...]:
        """`seconds` have passed since the frame before. What is not tracked is zero or NaN. Gives `OUTPUTS`."""
        pieces = state.split([shape.numel() for *_, shape in self._slots])
        for (stage, name, shape), piece in zip(self._slots, pieces, strict=True):
            setattr(stage, name, piece.view(shape))
        signals = self._signals(poses, fingertips)
        fit, contacts = self.fit(signals, self.history.extend(signals, seconds.clamp(min=1e-5)))

        body = self.wearer.task.body
        unused = torch.eye(3).to(poses).expand(body.num_joints - fit.rotations.shape[1], 3, 3)
        rotations, translation = torch.cat([fit.rotations[0], unused]), fit.vector[0]
        joints = body.tree(rotations, self.rest_bones)[1] + translation
        quaternions = self._quaternions(rotations)
        sine = (quaternions[:, :3].square().sum(dim=1, keepdim=True) + 1e-16).sqrt()
        vectors = quaternions[:, :3] * (2 * (sine / quaternions[:, 3:].clamp(min=1e-12)).atan() / sine)
        state = torch.cat([getattr(stage, name).flatten() for stage, name, _ in self._slots])
        return quaternions, vectors, translation, joints, contacts[0], state

    def _signals(self, poses: Float[Tensor, "3 7"], fingertips: Float[Tensor, "2 5 3"]) -> Signals:
        """`from_devices`, in tensors."""
        values = torch.cat([poses.flatten(), fingertips.flatten()])
        finite = values.abs() < _FARTHEST
        poses, tips = torch.where(finite, values, 0).split([21, 30])
        positions, quaternions = poses.view(3, 7).split([3, 4], dim=1)
        points, norms = torch.cat([positions, tips.view(10, 3)]), quaternions.square().sum(dim=1)
        whole = finite.to(values)
        tracked = (whole[:21].view(3, 7).amin(dim=1) > 0) & ((norms.sqrt() - 1).abs() < 0.1)
        given = torch.cat([whole[:3].new_ones(3), whole[21:].view(10, 3).amin(dim=1)]) * points.abs().sum(dim=1) > 0
        tracked = torch.cat([torch.ones_like(tracked[:1]), tracked[1:] & given[1:3]])
        visible = torch.cat([tracked, tracked[OWNERS[3:]] & given[3:]])

        products = (quaternions[:, :, None] * quaternions[:, None]).flatten(1) / norms.clamp(min=0.5)[:, None]
        orientations = self.axes @ (products @ self._products).view(3, 3, 3) @ self.device_from_joint
        points = points @ self.axes.T - torch.nn.functional.pad(rotate(orientations, self.offsets), (0, 0, 0, 10))
        return self.wearer.signals(points[None], orientations[None], visible[None])

    def _quaternions(self, rotations: Float[Tensor, "joints 3 3"]) -> Float[Tensor, "joints 4"]:
        """Shepperd's method without branches: the largest row of q q', which is linear in the rotation."""
        identity = torch.eye(4).to(rotations)
        products = (rotations.flatten(1) @ self._products.T).view(-1, 4, 4) + identity
        squares = (products * identity).sum(dim=2) + 1e-5 * torch.arange(4).to(rotations)  # which breaks ties
        row = ((squares >= squares.amax(dim=1, keepdim=True))[..., None] * products).sum(dim=1)
        return row * torch.where(row[:, 3:] < 0, -1, 1) * row.square().sum(dim=1, keepdim=True).rsqrt()


def _rotation_from_products(like: Tensor) -> Float[Tensor, "16 9"]:
    """A rotation matrix is linear in the products q q' of its quaternion x, y, z, w."""
    identity, table = torch.eye(3).to(like), like.new_zeros(4, 4, 3, 3)
    outer = identity[:, None, :, None] * identity[None, :, None, :]
    table[:3, :3] = outer + outer.transpose(0, 1) - identity[:, :, None, None] * identity
    table[:3, 3] = table[3, :3] = skew(identity)
    table[3, 3] = identity
    return table.view(16, 9)
