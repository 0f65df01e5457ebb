"""Aligning one set of points with another."""

import roma
from jaxtyping import Float
from torch import Tensor

from lightning_fit.geometry.precision import full_precision

Points = Float[Tensor, "*batch points 3"]


def align(source: Points, target: Points, *, scale: bool = True) -> Points:
    """`source` after the rotation, shift and scaling that bring it nearest to `target`. Never a reflection."""
    with full_precision(source):
        rotation, shift, *factor = roma.rigid_points_registration(source, target, compute_scaling=scale)
        turned = source @ rotation.mT
        return (factor[0][..., None, None] * turned if scale else turned) + shift[..., None, :]
