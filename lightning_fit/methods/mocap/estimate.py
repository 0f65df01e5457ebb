"""What the network says about a frame, and how that becomes a body in front of a pinhole camera.

A window looks the same wherever it lies in the image, so an estimate is relative to its window: the body's rotation is
measured from the ray through the pelvis, and its distance by how large it appears. The focal length then changes only
the strength of the perspective, and leaves the body where it is in the picture.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.datasets.video.base import JOINTS, BodyInCamera
from lightning_fit.datasets.video.crops import Evidence
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_6d, rotate, skew, to_6d

_USUAL_FOCAL = 3.0
"""In half windows: someone who is upright, about 3.5 m away."""


class WindowEstimate(NamedTuple):
    rotations: Float[Tensor, "frames 22 3 3"]
    betas: Float[Tensor, "frames betas"]
    shift: Float[Tensor, "frames 2"]
    """Where the pelvis is in the window."""
    log_scale: Float[Tensor, "frames 1"]
    """Half windows in a metre, at the pelvis."""
    log_focal: Float[Tensor, "frames 1"]
    up: Float[Tensor, "frames 3"]

    @staticmethod
    def of(vector: Float[Tensor, "frames outputs"]) -> "WindowEstimate":
        turns, camera, betas = vector.float().tensor_split([6 * JOINTS, 6 * JOINTS + 7], dim=-1)
        return WindowEstimate(from_6d(turns.unflatten(-1, (JOINTS, 6))), betas, *camera.split([2, 1, 1, 3], dim=-1))

    @staticmethod
    def neutral(betas: int) -> "WindowEstimate":
        """An average body in the rest pose that faces the camera and fills its window."""
        rotations, zeros = torch.eye(3).repeat(1, JOINTS, 1, 1), torch.zeros(1, betas + 4)
        rotations[:, 0, 1:] *= -1
        shape, place, distance, focal = zeros.split([betas, 2, 1, 1], dim=-1)
        return WindowEstimate(rotations, shape, place, distance, focal, rotations[:, 0, :, 1])

    def project(self, about_pelvis: Float[Tensor, "frames points 3"]) -> Float[Tensor, "frames points 2"]:
        """Into the window, as a camera that is aimed at the pelvis would."""
        points = about_pelvis * self.log_scale.exp()[..., None]
        depth = 1 + points[..., 2:] / (_USUAL_FOCAL * self.log_focal.exp()[..., None])
        return self.shift[:, None] + points[..., :2] / depth.clamp_min(0.1)

    def vector(self) -> Float[Tensor, "frames outputs"]:
        return torch.cat([to_6d(self.rotations).flatten(1), *self[2:], self.betas], dim=-1)


def encode(capture: BodyInCamera, evidence: Evidence) -> WindowEstimate:
    """What the network should say."""
    half, focal = evidence.windows[:, 2:], capture.focal[:, None]
    pelvis = capture.project(torch.zeros_like(capture.pelvis[:, None]), evidence.principal_point)
    rotations, up = _turned(capture.rotations, capture.up, _camera_from_ray(capture.pelvis).mT)
    log_scale, log_focal = (focal / (half * capture.pelvis[:, 2:])).log(), (focal / (half * _USUAL_FOCAL)).log()
    return WindowEstimate(rotations, capture.betas, evidence.in_window(pelvis)[:, 0], log_scale, log_focal, up)


def decode(
    estimate: WindowEstimate, evidence: Evidence, earlier: BodyInCamera | None = None, known_focal: float | None = None
) -> BodyInCamera:
    """The frames of one video, which share one shape and one focal length: their mean, or an `earlier` capture's.

    A `known_focal`, in pixels, goes before both.
    """
    centre, half = evidence.windows.split([2, 1], dim=-1)
    if earlier is None:
        share = evidence.seen[:, None] + 1e-9
        share = share / share.sum()
        betas = (share * estimate.betas).sum(dim=0)
        focal = _USUAL_FOCAL * (share * (estimate.log_focal + half.log())).sum().exp()
    else:
        betas, focal = earlier.betas[0], earlier.focal[0]
    if known_focal is not None:
        focal = half.new_tensor(known_focal)
    across = centre + half * estimate.shift - evidence.principal_point
    pelvis = torch.cat([across, focal.expand_as(half)], dim=-1) / (half * estimate.log_scale.exp())
    rotations, up = _turned(estimate.rotations, estimate.up, _camera_from_ray(pelvis))
    return BodyInCamera(rotations, betas.expand(len(half), -1), pelvis, focal.expand(len(half)), normalize(up, dim=-1))


def _camera_from_ray(point: Float[Tensor, "frames 3"]) -> Float[Tensor, "frames 3 3"]:
    """The shortest turn that takes the optical axis to the ray through `point`."""
    x, y, z = normalize(point, dim=-1).unbind(-1)
    cross = skew(torch.stack([-y, x, torch.zeros_like(z)], dim=-1))
    with full_precision(point):
        return torch.eye(3, device=point.device) + cross + cross @ cross / (1 + z[:, None, None])


def _turned(
    rotations: Float[Tensor, "frames joints 3 3"], up: Float[Tensor, "frames 3"], turn: Float[Tensor, "frames 3 3"]
) -> tuple[Float[Tensor, "frames joints 3 3"], Float[Tensor, "frames 3"]]:
    with full_precision(turn):
        return torch.cat([turn[:, None] @ rotations[:, :1], rotations[:, 1:]], dim=1), rotate(turn, up)
