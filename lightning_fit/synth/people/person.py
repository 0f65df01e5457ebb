"""One generated person: a body's identity, displaced and painted by what they wear."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.proportions import Proportions
from lightning_fit.synth.people.chart import SkinChart
from lightning_fit.synth.people.features import Features
from lightning_fit.synth.people.items import Item, Layer
from lightning_fit.synth.people.paint import to_linear

_TEXELS_AT_ONCE = 2**15


class Surface(NamedTuple):
    albedo: Float[np.ndarray, "*sites 3"]
    """Linear RGB."""
    roughness: Float[np.ndarray, " *sites"]
    metallic: Float[np.ndarray, " *sites"]
    layer: UInt8[np.ndarray, " *sites"]
    """Values of `Layer`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Person:
    """Made by `Population.sample`. Clothed or not, their mesh has the body's own faces."""

    gender: str
    betas: Float[np.ndarray, " betas"]
    face_identity: Float[np.ndarray, " face_identity"] | None
    displacement: Float[np.ndarray, "vertices 3"]
    """What hair and clothes add to the body at rest."""
    sole: float
    """How far shoes raise the body."""
    features: Features
    outfit: tuple[Item, ...]
    """Innermost first."""
    chart: SkinChart
    proportions: Proportions

    @property
    def body(self) -> BodyModel:
        return self.chart.body

    def perform(self, motion: Motion) -> Motion:
        """The motion with this person's identity, and its path scaled to their legs so that they keep to the floor."""
        betas = np.atleast_2d(motion.betas)
        betas = np.pad(betas, ((0, 0), (0, len(self.betas) - betas.shape[1])))
        path = self.proportions.reshape(motion.translation[:, None], betas, self.betas[None])[:, 0] + (0, self.sole, 0)
        return replace(motion, translation=path.astype(np.float32), betas=self.betas, face_identity=self.face_identity)

    def vertices(self, motion: Motion, clothed: bool = True) -> Float[np.ndarray, "frames vertices 3"]:
        """This person's mesh in the motion's poses, without the motion's identity. Unclothed, it has no hair."""
        posed, mesh = (
            self.body.play(replace(motion, betas=self.betas, face_identity=self.face_identity)),
            self.body.mesh,
        )
        if clothed:
            template = mesh.template + mesh.template.new_tensor(self.displacement)
            mesh = PointSet(template, mesh.basis, mesh.correctives, mesh.weights)
        return posed.points(mesh).numpy(force=True)

    def surface(self, face: Int[np.ndarray, " sites"], barycentric: Float[np.ndarray, "sites 3"]) -> Surface:
        """The material at points of the mesh. Each is painted once, by the outermost item that covers it."""
        sites, count = self.chart.sites(face, barycentric), len(face)
        material, layer = np.empty((5, count), np.float32), np.full(count, Layer.SKIN, np.uint8)
        bare = np.arange(count)
        for item in reversed(self.outfit):
            inset = item.inset(sites)
            covered = np.flatnonzero(inset > 0)
            if len(covered):
                ids, left = bare[covered], np.flatnonzero(inset <= 0)
                material[:3, ids], material[3, ids], material[4, ids] = item.paint(sites[covered], inset[covered])
                layer[ids], bare, sites = item.layer, bare[left], sites[left]
        material[:3, bare], material[3, bare], material[4, bare] = self.features.paint(sites)
        return Surface(np.ascontiguousarray(to_linear(material[:3]).T), material[3], material[4], layer)

    def textures(self, size: int = 1024) -> Surface:
        """The material as square images over `chart.atlas`, with v = 1 in the first row."""
        face, barycentric = self.chart.texels(size)
        runs = (slice(start, start + _TEXELS_AT_ONCE) for start in range(0, len(face), _TEXELS_AT_ONCE))
        maps = zip(*(self.surface(face[run], barycentric[run]) for run in runs), strict=True)
        return Surface(*(np.concatenate(parts).reshape(size, size, *parts[0].shape[1:]) for parts in maps))
