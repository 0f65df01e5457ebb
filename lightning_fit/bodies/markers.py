"""Optical markers as points that a body's skin carries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from trimesh.triangles import points_to_barycentric

from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.marker_sites import SITES
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.geometry.mesh import closest_points, unit, vertex_normals
from lightning_fit.geometry.raycast import RayCaster

STANDOFF = 0.0095
"""From the skin to the centre of a 14 mm marker on its base."""


@dataclass(frozen=True, eq=False)
class Markers:
    """Markers standing on the skin, and what is known about where they belong. Positions are on the template."""

    points: PointSet
    normals: Float[Tensor, "markers 3"]
    homes: Float[Tensor, "markers 3"]
    """Where they are expected: on their sites, or where they were first found."""
    slide: Float[Tensor, " markers"]
    lift: Float[Tensor, " markers"]

    def shifted(self, offsets: Float[Tensor, "markers 3"]) -> PointSet:
        """The markers after a move in the rest pose, skinned as before."""
        points = self.points
        return PointSet(points.template + offsets, points.basis, points.correctives, points.weights)

    def take(self, rows: Sequence[int]) -> "Markers":
        return _of_parts([part[list(rows)] for part in self._parts()])

    def join(self, other: "Markers") -> "Markers":
        return _of_parts([torch.cat(pair) for pair in zip(self._parts(), other._parts(), strict=True)])

    def _parts(self) -> tuple[Tensor, ...]:
        skin = self.points.template, self.points.basis, self.points.correctives, self.points.weights
        return *skin, self.normals, self.homes, self.slide, self.lift

    def reseated(self, body: BodyModel, offsets: Float[Tensor, "markers 3"]) -> "Markers":
        """The markers moved, then put back on the nearest skin, whose weights and normal they take."""
        points, normals = _seat(body, (self.points.template + offsets - STANDOFF * self.normals).cpu().numpy())
        return replace(self, points=points, normals=normals)

    def strain(
        self, offsets: Float[Tensor, "batch markers 3"]
    ) -> tuple[Float[Tensor, "batch markers 4"], Float[Tensor, "markers 4 3"]]:
        """Distance from home and height off the skin, in standard deviations, and their derivative in the offsets."""
        rates = torch.cat([torch.eye(3).to(offsets).expand(len(self.homes), 3, 3), self.normals[:, None]], dim=1)
        rates = rates / torch.stack([self.slide.maximum(self.lift)] * 3 + [self.lift], dim=1)[..., None]
        seated = torch.nn.functional.pad((self.points.template - self.homes) * rates[:, :1, 0], (0, 1))
        return seated + torch.einsum("mij,bmj->bmi", rates, offsets), rates


def place_markers(body: BodyModel, sites: Sequence[str]) -> Markers:
    """Put a marker on each of the named `SITES`."""
    chosen = [SITES[name] for name in sites]
    origins = np.array(
        [(1 - s.fraction) * _landmark(body, s.start) + s.fraction * _landmark(body, s.end) for s in chosen]
    )
    directions = unit(np.array([site.direction for site in chosen], dtype=float))
    hits = RayCaster(body.data.template, body.data.faces).cast(origins, directions)
    origins[hits.ray] += hits.distance[:, None] * directions[hits.ray]
    points, normals = _seat(body, origins)
    slide, lift = normals.new_tensor([(site.slide, site.lift) for site in chosen]).T
    # Markers on both sides of a knee, an ankle or an elbow are palpated so as to define that joint's centre.
    paired = [
        name[-5:] in ("inner", "outer") and {name[:-5] + "inner", name[:-5] + "outer"} <= {*sites} for name in sites
    ]
    slide = slide.where(~slide.new_tensor(paired, dtype=torch.bool), slide / 2)
    return Markers(points, normals, points.template, slide, lift)


def markers_all_over(body: BodyModel, spacing: float, slide: float, lift: float) -> Markers:
    """A marker on about every `spacing` metres of the skin."""
    data, mesh = body.data, body.mesh
    normals = vertex_normals(data.template, data.faces)
    # Opposite sides of a thin part, such as a hand, may share a cell.
    cells = np.c_[np.floor(data.template / spacing), normals[:, 1] > 0]
    ids = np.unique(cells, axis=0, return_index=True)[1]
    outwards = mesh.template.new_tensor(normals[ids])
    centres, ones = mesh.template[ids] + STANDOFF * outwards, outwards.new_ones(len(ids))
    points = PointSet(centres, mesh.basis[ids], mesh.correctives[ids], mesh.weights[ids])
    return Markers(points, outwards, centres, slide * ones, lift * ones)


def _of_parts(parts: Sequence[Tensor]) -> Markers:
    return Markers(PointSet(*parts[:4]), *parts[4:])


def _landmark(body: BodyModel, name: str) -> Float[np.ndarray, " 3"]:
    if name in ("hips", "shoulders", "ears"):
        return (_landmark(body, f"left_{name[:-1]}") + _landmark(body, f"right_{name[:-1]}")) / 2
    joints = body.joint_template.cpu().numpy()
    if name in body.joint_names:
        return joints[body.joint_names.index(name)]
    return keypoint_matrix(body, [name])[0] @ np.concatenate([body.data.template, joints])


def _seat(body: BodyModel, near: Float[np.ndarray, "markers 3"]) -> tuple[PointSet, Float[Tensor, "markers 3"]]:
    """Markers on the skin that is nearest to each point, and the skin's normals there."""
    data, mesh = body.data, body.mesh
    surface = closest_points(near, data.template, data.faces)
    corners = data.faces[surface.faces]
    shares = mesh.template.new_tensor(points_to_barycentric(data.template[corners], surface.points))

    def blend(values: Float[Tensor, "vertices ..."]) -> Float[Tensor, "markers ..."]:
        return torch.einsum("mk,mk...->m...", shares, values[corners])

    normals = torch.nn.functional.normalize(blend(torch.tensor(vertex_normals(data.template, data.faces)).to(shares)))
    centres = blend(mesh.template) + STANDOFF * normals
    return PointSet(centres, blend(mesh.basis), blend(mesh.correctives), blend(mesh.weights)), normals
