"""Moments that have nothing to do with one another, each with its own person and perhaps its own cameras."""

from dataclasses import replace

from lightning_fit.geometry.cameras import Camera
from lightning_fit.methods.multiview.energy import Energy
from lightning_fit.methods.multiview.model import LandmarkModel
from lightning_fit.methods.multiview.start import from_scratch
from lightning_fit.methods.multiview.unknowns import Landmarks
from lightning_fit.solvers.state import Articulation


def fit_stills(model: LandmarkModel, cameras: Camera, seen: Landmarks, iterations: int) -> Articulation:
    """The limbs of the average person, then their shape too, then everything for at most `iterations` steps."""
    energy = Energy(model, cameras, model.freedoms(detail=False, identity=False), coarse=True)
    state = from_scratch(energy, seen, model.neutral(1, seen.pixels.shape[1]))
    state = replace(energy.freeing(detail=False, identity=True), convex=True).solve(state, seen, 4).state
    return energy.freeing(detail=True, identity=True).solve(state, seen, iterations).state
