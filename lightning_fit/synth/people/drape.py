"""The shapes that cloth takes on a body: smooth over its anatomy, hanging from its widest parts, and round its feet."""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.sparse.linalg import splu
from scipy.spatial import ConvexHull, KDTree

from lightning_fit.geometry.mesh import cotangent_weights, unit, vertex_areas, vertex_normals
from lightning_fit.synth.people.chart import ANKLE, ARMPIT, CROTCH, NECK, SOLE, WRIST, Field, SkinChart, Vectors
from lightning_fit.synth.people.paint import ramp

_REACH, _STEPS = 0.016, 2
"""Metres over which each step evens out the surface. One step alone would leave a cusp where a bump was."""
_HEIGHTS = np.linspace(ARMPIT, CROTCH + 0.04, 24)
_ANGLES = np.linspace(-np.pi, np.pi, 32, endpoint=False)
_TAPER = 0.1
"""Hanging cloth comes in by this much for each metre that it falls."""


class Drape:
    """What is worked out once for a body. Every vector is a move of a vertex at rest."""

    def __init__(self, chart: SkinChart) -> None:
        self.chart, self.sites = chart, chart.vertices
        side, y, z = self.sites.folded
        rest, faces = chart.positions, chart.faces
        ears = (side > 0.055) & (np.abs(y - 0.44) < 0.05) & (np.abs(z - 0.02) < 0.04)
        self._free = np.flatnonzero(((y < NECK + 0.02) & (side < WRIST) & ~(self.sites.hidden > 0)) | ears)

        # An implicit step of diffusion, (M + t L) x = M rest, with the face and the hands held still.
        weights = cotangent_weights(rest.astype(float), faces)
        self._stiffness = (_REACH**2 * (sparse.diags_array(weights.sum(axis=1)) - weights)).tocsr()[self._free]
        areas = np.maximum(vertex_areas(rest, faces)[self._free], 1e-9)
        self._system = (sparse.diags_array(areas) + self._stiffness[:, self._free]).tocsc()

        shrunk = self._diffuse(rest)
        normals = vertex_normals(rest + shrunk, faces).astype(np.float32)
        self.normals: Vectors = unit(normals + self._diffuse(normals))
        # Diffusion also thins the limbs. Give back the part of the loss that is the same all round.
        loss = np.zeros(len(rest), np.float32)
        loss[self._free] = self._solver.solve(areas * np.vecdot(-shrunk, self.normals)[self._free])
        self._swell = self.normals * (loss.clip(0, 0.006) * ramp(y, NECK + 0.02, NECK))[:, None]
        self.last = _shoe_last(rest, rest + shrunk + self._swell)
        """From the smoothed foot to the inside of a shoe."""

        self._trunk = np.flatnonzero((y < _HEIGHTS[0] + 0.02) & (y > _HEIGHTS[-1] - 0.04) & (side < 0.25))
        angle, height = np.arctan2(rest[self._trunk, 0], z[self._trunk] - 0.02), y[self._trunk]
        cylinder = KDTree(np.column_stack([0.1 * np.sin(angle), 0.1 * np.cos(angle), height]))
        grid = np.broadcast_arrays(0.1 * np.sin(_ANGLES), 0.1 * np.cos(_ANGLES), _HEIGHTS[:, None])
        self._rings = cylinder.query(np.stack(grid, axis=-1))[1]
        self._trunk_rows = np.interp(-height, -_HEIGHTS, np.arange(len(_HEIGHTS)))
        self._trunk_share = ramp(height, _HEIGHTS[0], _HEIGHTS[0] - 0.06) * ramp(height, CROTCH, CROTCH + 0.08)

    def smoothing(self, shaped: Vectors) -> Vectors:
        """To a surface without nipples, navel, toes or ears."""
        return self._diffuse(shaped) + self._swell

    def hang(self, smoothed: Vectors) -> Vectors:
        """From the smoothed trunk to cloth that bridges its hollows and falls from the chest, back and belly."""
        flat = smoothed[self._trunk][:, [0, 2]]
        flat -= flat[self._rings].mean(axis=(0, 1))
        # A slice's support function describes its convex hull, and is the larger where a slice above overhangs it.
        support = (flat[self._rings] @ np.stack([np.sin(_ANGLES), np.cos(_ANGLES)])).max(axis=1)
        fall = _TAPER * (_HEIGHTS[0] - _HEIGHTS[:, None])
        support = np.maximum.accumulate(support + fall) - fall
        radii = (support[:, None] / np.cos(_ANGLES[:, None] - _ANGLES).clip(1e-3)).min(axis=-1)
        radii = gaussian_filter(radii, 0.7, mode=("nearest", "wrap"))
        columns = (np.arctan2(*flat.T) + np.pi) / (2 * np.pi) * len(_ANGLES)
        wanted = map_coordinates(radii, [self._trunk_rows, columns], order=1, mode="grid-wrap")
        gap = np.maximum(wanted - np.hypot(*flat.T), 0) * self._trunk_share
        moves = np.zeros_like(smoothed)
        moves[self._trunk[:, None], [0, 2]] = unit(flat) * gap[:, None]
        return moves

    def _diffuse(self, shaped: Vectors) -> Vectors:
        moves = np.zeros_like(shaped)
        for _ in range(_STEPS):
            moves[self._free] -= self._solver.solve(self._stiffness @ (shaped + moves))
        return moves

    @cached_property
    def _solver(self) -> "sparse.linalg.SuperLU":
        return splu(self._system, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}, diag_pivot_thresh=0)

    def __getstate__(self) -> dict[str, object]:
        # A factorisation cannot be sent to a worker, which makes its own.
        return {name: value for name, value in vars(self).items() if name != "_solver"}


class Figure:
    """One person's undressed shape, as the things that they wear see it."""

    def __init__(self, drape: Drape, shaped: Vectors) -> None:
        self.sites, self.normals, self.last = drape.sites, drape.normals, drape.last
        self.smoothing = drape.smoothing(shaped)
        self.hang = drape.hang(shaped + self.smoothing)


def widen(spokes: Float[np.ndarray, "sites 3"], radius: Field | float) -> Vectors:
    """The moves that take the ends of `spokes` out to a tube round their axis, and leave wider parts alone."""
    lengths = np.sqrt(np.einsum("ij,ij->i", spokes, spokes)) + 1e-6
    return spokes * np.maximum(radius / lengths - 1, 0)[:, None]


def _shoe_last(rest: Vectors, smoothed: Vectors) -> Vectors:
    """Blow each smoothed foot up from a line through its middle, until it meets the bare foot's convex hull."""
    moves = np.zeros_like(rest)
    for sign in (1, -1):
        foot = np.flatnonzero((rest[:, 1] < ANKLE + 0.01) & (sign * rest[:, 0] > 0))
        if len(foot) < 8:
            continue
        planes = ConvexHull(rest[foot], qhull_options="QJ").equations
        depth = smoothed[foot, 2].clip(-0.03, 0.1)
        origins = np.column_stack([sign * (0.098 + 0.12 * depth), np.full(len(foot), SOLE + 0.02), depth])
        rays = unit(smoothed[foot] - origins)
        room = np.maximum(-origins @ planes[:, :3].T - planes[:, 3], 1e-3)
        ends = origins + rays * (room / (rays @ planes[:, :3].T).clip(1e-6)).min(axis=1, keepdims=True)
        moves[foot] = (ends - smoothed[foot]) * ramp(rest[foot, 1], ANKLE + 0.01, ANKLE - 0.02)[:, None]
    return moves
