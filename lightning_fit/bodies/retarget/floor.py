"""The floor's former place."""

from lightning_fit.bodies.floor import ground, plant, sole_vertices, support_points

__all__ = ["ground", "plant", "sole_vertices", "support_points"]
