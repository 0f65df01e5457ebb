"""Projection, in OpenCV's conventions.

Camera axes are x right, y down, z forward. The centre of the top left pixel is (0, 0), so the centre of an image is
((width - 1) / 2, (height - 1) / 2).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_fit.geometry.lens import COEFFICIENTS, Lens
from lightning_fit.geometry.precision import full_precision

NEAR = 1e-3
"""Depths are held above this, in metres, so that a point behind the camera still projects finitely."""


def project(
    points: Float[Tensor, "*batch points 3"], focal: Float[Tensor, "*batch 2"], centre: Float[Tensor, "*batch 2"]
) -> Float[Tensor, "*batch points 2"]:
    """Pinhole projection of points in the camera's frame, to pixels."""
    return points[..., :2] / points[..., 2:].clamp_min(NEAR) * focal[..., None, :] + centre[..., None, :]


def projection_jacobian(
    points: Float[Tensor, "*batch points 3"], focal: Float[Tensor, "*batch 2"]
) -> Float[Tensor, "*batch points 2 3"]:
    """The derivative of `project` in each point."""
    x, y, z = points.unbind(-1)
    inverse, zero = 1 / z.clamp_min(NEAR), torch.zeros_like(z)
    rows = torch.stack([inverse, zero, -x * inverse**2, zero, inverse, -y * inverse**2], dim=-1)
    return rows.unflatten(-1, (2, 3)) * focal[..., None, :, None]


@dataclass(frozen=True, eq=False)
class Camera:
    """A calibrated camera, or a batch of them, such as the views of a rig. Indexing selects along the batch axes.

    The batch axes broadcast against those of the points: with `views` cameras, `points[frames, 1, N, 3]` project to
    `[frames, views, N, 2]`. Gradients reach the points and every float field.
    """

    focal: Float[Tensor, "*batch 2"]
    """In pixels, along x and y."""
    centre: Float[Tensor, "*batch 2"]
    """The principal point, in pixels."""
    rotation: Float[Tensor, "*batch 3 3"]
    """World to camera: a point is at `rotation @ point + translation` in the camera's frame."""
    translation: Float[Tensor, "*batch 3"]
    """In the world's unit."""
    size: Int[Tensor, "*batch 2"]
    """Width and height in pixels."""
    distortion: Float[Tensor, "*batch coefficients"]
    """None at all for a pinhole, or else the twelve of `Lens`."""
    fisheye: Bool[Tensor, "*batch"]
    """Whether `distortion` is of OpenCV's fisheye model."""

    @classmethod
    def create(
        cls,
        size: ArrayLike,
        focal: ArrayLike,
        centre: ArrayLike | None = None,
        rotation: ArrayLike | None = None,
        translation: ArrayLike | None = None,
        distortion: ArrayLike = (),
        fisheye: bool = False,
    ) -> "Camera":
        """From numbers, arrays or tensors, which broadcast. By default a centred pinhole at the origin.

        `focal` is one number, or has a last axis of one or two.
        """
        like = next((value for value in (focal, rotation, translation) if isinstance(value, Tensor)), torch.empty(0))

        def floats(value: ArrayLike) -> Tensor:
            return torch.as_tensor(value, dtype=torch.float32, device=like.device)

        extent, lengths, lens = floats(size), torch.atleast_1d(floats(focal)), floats(distortion)
        middle = (extent - 1) / 2 if centre is None else floats(centre)
        turn = floats(torch.eye(3) if rotation is None else rotation)
        shift = floats((0, 0, 0) if translation is None else translation)
        if lens.shape[-1] or fisheye:
            lens = F.pad(lens, (0, COEFFICIENTS - lens.shape[-1]))
        vectors = (extent, lengths, middle, shift, lens)
        batch = torch.broadcast_shapes(turn.shape[:-2], *(vector.shape[:-1] for vector in vectors))
        return cls(
            focal=lengths.expand(*batch, 2),
            centre=middle.expand(*batch, 2),
            rotation=turn.expand(*batch, 3, 3),
            translation=shift.expand(*batch, 3),
            size=extent.long().expand(*batch, 2),
            distortion=lens.expand(*batch, -1),
            fisheye=torch.full(batch, fisheye, device=like.device),
        )

    @classmethod
    def looking_at(
        cls, position: ArrayLike, target: ArrayLike, size: ArrayLike, focal: ArrayLike, up: ArrayLike = (0.0, 1.0, 0.0)
    ) -> "Camera":
        """A pinhole at `position` with `target` at the centre of its image. `up` must not lie along the view."""
        eye = torch.as_tensor(position, dtype=torch.float32)
        forward = F.normalize(torch.as_tensor(target).to(eye) - eye, dim=-1)
        right = F.normalize(torch.linalg.cross(*torch.broadcast_tensors(forward, torch.as_tensor(up).to(eye))), dim=-1)
        rotation = torch.stack(
            [right, torch.linalg.cross(forward.expand_as(right), right), forward.expand_as(right)], -2
        )
        return cls.create(size, focal, rotation=rotation, translation=-(rotation * eye[..., None, :]).sum(-1))

    @classmethod
    def stack(cls, cameras: Sequence["Camera"]) -> "Camera":
        """Along a new first axis. Pinholes, ordinary lenses and fisheyes may be mixed."""
        count = max(camera.distortion.shape[-1] for camera in cameras)
        alike = [replace(c, distortion=F.pad(c.distortion, (0, count - c.distortion.shape[-1]))) for c in cameras]
        return cls(*(torch.stack([getattr(camera, field.name) for camera in alike]) for field in fields(cls)))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Camera":
        return Camera(*(function(getattr(self, field.name)) for field in fields(self)))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Camera":
        """The same camera on another device."""
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def __getitem__(self, index: Any) -> "Camera":
        return self.map(lambda tensor: tensor[index])

    def __len__(self) -> int:
        return len(self.fisheye)

    def __bool__(self) -> bool:
        return True

    @property
    def position(self) -> Float[Tensor, "*batch 3"]:
        """The optical centre, in the world."""
        return -(self.rotation * self.translation[..., None]).sum(-2)

    @property
    def matrix(self) -> Float[Tensor, "*batch 3 3"]:
        """The intrinsic matrix K."""
        (fx, fy), (cx, cy) = self.focal.unbind(-1), self.centre.unbind(-1)
        zero, one = torch.zeros_like(fx), torch.ones_like(fx)
        return torch.stack([fx, zero, cx, zero, fy, cy, zero, zero, one], -1).unflatten(-1, (3, 3))

    @cached_property
    def lens(self) -> Lens:
        return Lens(self.distortion, self.fisheye)

    def to_camera(self, points: Float[Tensor, "*#batch points 3"]) -> Float[Tensor, "*batch points 3"]:
        """From the world to the camera's frame, where the last coordinate is depth."""
        with full_precision(points):
            return points @ self.rotation.mT + self.translation[..., None, :]

    def to_world(self, points: Float[Tensor, "*#batch points 3"]) -> Float[Tensor, "*batch points 3"]:
        """From the camera's frame to the world."""
        with full_precision(points):
            return (points - self.translation[..., None, :]) @ self.rotation

    def project(self, points: Float[Tensor, "*#batch points 3"]) -> Float[Tensor, "*batch points 2"]:
        """World points to pixels, through the lens."""
        local = self.to_camera(points)
        plane = local[..., :2] / local[..., 2:].clamp_min(NEAR)
        return self.lens.distort(plane) * self.focal[..., None, :] + self.centre[..., None, :]

    def jacobian(self, points: Float[Tensor, "*#batch points 3"]) -> Float[Tensor, "*batch points 2 3"]:
        """The derivative of `project` in each world point."""
        local = self.to_camera(points)
        inverse = 1 / local[..., 2:].clamp_min(NEAR)
        plane = local[..., :2] * inverse
        lens = self.lens.jacobian(plane) * self.focal[..., None, :, None] * inverse[..., None]
        in_camera = torch.cat([lens, -lens[..., :1] * plane[..., :1, None] - lens[..., 1:] * plane[..., 1:, None]], -1)
        with full_precision(points):
            return (in_camera.flatten(-3, -2) @ self.rotation).unflatten(-2, (-1, 2))

    def unproject(self, pixels: Float[Tensor, "*#batch points 2"]) -> Float[Tensor, "*batch points 3"]:
        """The points at depth 1 in the camera's frame that appear at `pixels`. Times depth, they are a point cloud."""
        plane = self.lens.undistort((pixels - self.centre[..., None, :]) / self.focal[..., None, :])
        return F.pad(plane, (0, 1), value=1.0)

    def rays(self, pixels: Float[Tensor, "*#batch points 2"]) -> Float[Tensor, "*batch points 3"]:
        """Unit directions in the world, from `position` through `pixels`."""
        with full_precision(pixels):
            return F.normalize(self.unproject(pixels), dim=-1) @ self.rotation

    def cropped(self, corner: ArrayLike, size: ArrayLike) -> "Camera":
        """The camera of the window of `size` whose top left pixel is `corner`."""
        extent = torch.as_tensor(size).to(self.size).expand_as(self.size)
        return replace(self, centre=self.centre - torch.as_tensor(corner).to(self.centre), size=extent)

    def resized(self, size: ArrayLike) -> "Camera":
        """The camera of the same image, resampled to `size`."""
        extent = torch.as_tensor(size).to(self.size).expand_as(self.size)
        scale = extent / self.size
        return replace(self, focal=self.focal * scale, centre=(self.centre + 0.5) * scale - 0.5, size=extent)

    def in_world(self, rotation: Float[Tensor, "3 3"], shift: Float[Tensor, "3"] | None = None) -> "Camera":
        """The same camera, in a world whose points are `rotation @ old + shift`."""
        with full_precision(rotation):
            turned = self.rotation @ rotation.mT
            translation = self.translation if shift is None else self.translation - turned @ shift
        return replace(self, rotation=turned, translation=translation)
