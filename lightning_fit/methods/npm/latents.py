"""A sequence as codes, and what can be done with codes alone: transfer, interpolation and decoding."""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.npm.model import NeuralParametricModel
from lightning_fit.methods.npm.parts import Rigid
from lightning_fit.methods.npm.surface import CHUNK, carry, extract_mesh
from lightning_fit.methods.npm.task import Meshes


class NpmFit(NamedTuple):
    """One shape in a sequence of poses. Each frame's rigid motion takes the posed shape to where it was seen."""

    shape_code: Float[Tensor, " shape_size"]
    pose_codes: Float[Tensor, "frames pose_size"]
    rotation: Float[Tensor, "frames 3 3"]
    translation: Float[Tensor, "frames 3"]

    def frames(self, index: slice | list[int] | Int[Tensor, " chosen"]) -> "NpmFit":
        return NpmFit(self.shape_code, self.pose_codes[index], self.rotation[index], self.translation[index])

    def with_shape_of(self, other: "NpmFit") -> "NpmFit":
        """Shape and pose transfer: the other's identity in these poses."""
        return self._replace(shape_code=other.shape_code)

    def towards(self, other: "NpmFit", share: float | Float[Tensor, " frames"]) -> "NpmFit":
        """This shape, with each pose `share` of the way to the other's. A single frame serves for all."""
        share = torch.as_tensor(share, device=self.translation.device).to(self.translation).reshape(-1, 1)
        turn = roma.rotmat_to_rotvec(self.rotation.mT @ other.rotation)
        return NpmFit(
            self.shape_code,
            self.pose_codes.lerp(other.pose_codes, share),
            self.rotation @ roma.rotvec_to_rotmat(share * turn),
            self.translation.lerp(other.translation, share),
        )


def bridge(fit: NpmFit, seen: Int[Tensor, " fitted"], count: int) -> NpmFit:
    """All `count` frames from the fit of those `seen`: gaps are interpolated, and the ends held."""
    frames = torch.arange(count, device=seen.device)
    before = (torch.searchsorted(seen, frames, right=True) - 1).clamp_min(0)
    after = (before + 1).clamp_max(len(seen) - 1)
    share = ((frames - seen[before]) / (seen[after] - seen[before]).clamp_min(1)).clamp(0, 1)
    return fit.frames(before).towards(fit.frames(after), share)


@torch.no_grad()
def decode(model: NeuralParametricModel, fit: NpmFit, resolution: int) -> Meshes:
    """One pass of marching cubes, whose vertices are then posed for every frame."""
    with full_precision(fit.shape_code):
        canonical, faces = extract_mesh(model.shape, fit.shape_code, resolution)
        return Meshes(_posed(model, fit, canonical), faces)


@torch.no_grad()
def morph(
    model: NeuralParametricModel, fit: NpmFit, shape_codes: Float[Tensor, "frames size"], resolution: int
) -> Meshes:
    """`fit` with a shape of its own in each frame. The first shape's mesh is carried from each to the next."""
    canonical, faces = extract_mesh(model.shape, shape_codes[0], resolution)
    frames = []
    for frame, code in enumerate(shape_codes):
        if frame and not torch.equal(code, shape_codes[frame - 1]):
            canonical = carry(model.shape, canonical, shape_codes[frame - 1], code)
        frames.append(_posed(model, fit.frames([frame])._replace(shape_code=code), canonical))
    return Meshes(torch.cat(frames), faces)


def _posed(
    model: NeuralParametricModel, fit: NpmFit, canonical: Float[Tensor, "vertices 3"]
) -> Float[Tensor, "frames vertices 3"]:
    vertices = canonical.new_empty(len(fit.pose_codes), *canonical.shape)
    for first in range(0, len(canonical), CHUNK):
        bound = model.bind(fit.shape_code[None], canonical[None, first : first + CHUNK])
        for frame, (code, *placement) in enumerate(zip(*fit[1:], strict=True)):
            vertices[frame, first : first + CHUNK] = Rigid(*placement).apply(model.pose(bound, code[None])[0])
    return vertices
