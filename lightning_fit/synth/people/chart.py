"""One system of coordinates for every body, in which skin, hair and clothes are described once.

A site is a place on the open body's mean shape at rest, in metres. Another body is warped onto that shape by its
joints and keypoints, so "the sleeve ends at x = 0.43" is the elbow of any body, of any build, in any pose.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import distance_transform_edt

from lightning_fit.bodies.face_points import outer_vertices
from lightning_fit.bodies.joints import EYE_JOINTS
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.mesh import nearest_vertices, vertex_normals
from lightning_fit.geometry.raycast import RayCaster

Field = Float[np.ndarray, " sites"]
Vectors = Float[np.ndarray, "sites 3"]

# Heights, and distances from the midline along the arm.
SOLE, ANKLE, KNEE, CROTCH, WAIST, ARMPIT, NECK, EYES = -1.158, -1.085, -0.67, -0.36, -0.14, 0.14, 0.304, 0.455
SHOULDER, ELBOW, WRIST = 0.171, 0.432, 0.68

_WARP_SMOOTHING = 0.005
_SEAM = 0.1
"""A triangle whose borrowed UVs lie further apart than this straddles a seam."""


@dataclass(frozen=True, eq=False)
class SkinSites:
    """Places on the surface: the vertices of a mesh, or whatever some pixels see."""

    rows: Float[np.ndarray, "8 sites"]

    def __len__(self) -> int:
        return self.rows.shape[1]

    def __getitem__(self, chosen: Int[np.ndarray, " chosen"]) -> "SkinSites":
        return SkinSites(self.rows.take(chosen, axis=1))

    @property
    def position(self) -> Float[np.ndarray, "3 sites"]:
        return self.rows[:3]

    @cached_property
    def folded(self) -> tuple[Field, Field, Field]:
        """The distance from the midline, the height and the depth: all that a symmetric design needs."""
        return np.abs(self.rows[0]), self.rows[1], self.rows[2]

    @property
    def upward(self) -> Field:
        """The Y of the normal."""
        return self.rows[3]

    @property
    def eyeball(self) -> Bool[np.ndarray, " sites"]:
        return self.rows[4] > 0.5

    @property
    def hidden(self) -> Field:
        """1 on what a closed mouth hides, and 0 outside."""
        return self.rows[5]

    @property
    def uv(self) -> Float[np.ndarray, "2 sites"]:
        """Where a user's maps are read."""
        return self.rows[6:]


class SkinChart:
    """The sites of one body's surface."""

    def __init__(self, body: BodyModel) -> None:
        data = body.data
        self.body, self.faces = body, data.faces.astype(np.int64)
        self.positions: Vectors = data.template.astype(np.float32)
        if data.family != "open":
            self.positions = self.positions + _warp(body)
        eyeball = data.weights[:, np.isin(body.joint_names, EYE_JOINTS)].sum(axis=1) > 0.9
        in_mouth = np.linalg.norm(self.positions - (0, 0.38, 0.08), axis=1) < 0.06
        hidden = in_mouth & ~outer_vertices(data.template, self.faces)
        upward = vertex_normals(self.positions, self.faces)[:, 1]
        fields = np.column_stack([self.positions, upward, eyeball, hidden])
        uvs = self._borrowed_uvs() if data.uvs is None else data.uvs[data.uv_faces]
        self._corners = np.concatenate([fields[self.faces], uvs], axis=-1, dtype=np.float32)

        rows = np.zeros((body.num_vertices, 8), np.float32)
        rows[self.faces] = self._corners
        self.vertices = SkinSites(np.ascontiguousarray(rows.T))
        self._texels: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def sites(self, face: Int[np.ndarray, " sites"], barycentric: Vectors) -> SkinSites:
        weights = barycentric.astype(np.float32, copy=False)[:, None]
        return SkinSites(np.ascontiguousarray((weights @ self._corners.take(face, axis=0))[:, 0].T))

    @cached_property
    def atlas(self) -> Float[np.ndarray, "faces 3 2"]:
        """The UVs of baked textures: the body's own, or a cell for each triangle if it has none."""
        if self.body.data.uvs is not None:
            return self._corners[..., 6:]
        side = int(np.ceil(len(self.faces) ** 0.5))
        cells = np.column_stack(np.divmod(np.arange(len(self.faces)), side))
        return ((cells[:, None] + np.array([[0.15, 0.15], [0.85, 0.15], [0.15, 0.85]])) / side).astype(np.float32)

    def texels(self, size: int) -> tuple[Int[np.ndarray, " texels"], Float[np.ndarray, "texels 3"]]:
        """The triangle and barycentrics of each texel, top row first. Gutters repeat the nearest texel in use."""
        if size not in self._texels:
            flat = np.pad(self.atlas.reshape(-1, 2), ((0, 0), (0, 1)))
            centres = (np.arange(size) + 0.5) / size
            origins = np.stack(np.broadcast_arrays(centres, centres[::-1, None], -1.0), axis=-1)
            hits = RayCaster(flat, np.arange(len(flat)).reshape(-1, 3)).cast(origins, np.array([0.0, 0.0, 1.0]))
            hit_of = np.full((size, size), -1)
            hit_of.flat[hits.ray] = np.arange(len(hits.ray))
            nearest = hit_of[tuple(distance_transform_edt(hit_of < 0, return_distances=False, return_indices=True))]
            self._texels[size] = hits.face[nearest.ravel()], hits.barycentric[nearest.ravel()]
        return self._texels[size]

    def _borrowed_uvs(self) -> Float[np.ndarray, "faces 3 2"]:
        """The open body's UVs, from its nearest vertices."""
        source = load_body().data
        assert source.uvs is not None
        of_vertex = np.zeros((len(source.template), 2), np.float32)
        of_vertex[source.faces] = source.uvs[source.uv_faces]
        uvs = of_vertex[nearest_vertices(self.positions, source.template)][self.faces]
        return np.where(np.ptp(uvs, axis=1, keepdims=True).max(axis=2, keepdims=True) > _SEAM, uvs[:, :1], uvs)


def _warp(body: BodyModel) -> Vectors:
    """The smooth move of each vertex that takes a body's joints and surface keypoints to the open body's."""
    own, wanted = _anchors(body), _anchors(load_body())
    source, target = np.array([(own[name], wanted[name]) for name in own if name in wanted]).swapaxes(0, 1)
    moves = RBFInterpolator(source, target - source, kernel="linear", smoothing=_WARP_SMOOTHING)
    return moves(body.data.template).astype(np.float32)


def _anchors(body: BodyModel) -> dict[str, Float[np.ndarray, " 3"]]:
    anchors = {f"joint {name}": at for name, at in zip(body.joint_names, body.joint_template.numpy(), strict=True)}
    dense = set(LAYOUTS["face669"][70:])  # These are spread over each head afresh, and do not correspond.
    for name, row in body.data.keypoints.items():
        if name not in dense and max(row) < body.num_vertices:
            anchors[name] = np.array(list(row.values())) @ body.data.template[list(row)]
    return anchors
