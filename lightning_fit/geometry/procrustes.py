"""Aligning one set of points with another. roma is imported on first use, since it takes as long to load as torch."""

from jaxtyping import Float
from torch import Tensor

from lightning_fit.geometry.precision import full_precision

Points = Float[Tensor, "*batch points 3"]


def align(source: Points, target: Points, *, scale: bool = True) -> Points:
    """`source` after the rotation, shift and scaling that bring it nearest to `target`. Never a reflection."""
    import roma

    with full_precision(source):
        rotation, shift, *factor = roma.rigid_points_registration(source, target, compute_scaling=scale)
        turned = source @ rotation.mT
        return (factor[0][..., None, None] * turned if scale else turned) + shift[..., None, :]


def best_rotation(
    source: Points, target: Points, weights: Float[Tensor, "*batch points"]
) -> Float[Tensor, "*batch 3 3"]:
    """The rotation of the rigid motion that brings `source` nearest to `target`."""
    import roma

    return roma.rigid_points_registration(source, target, weights)[0]


def nearest_rotation(matrix: Float[Tensor, "*batch 3 3"]) -> Float[Tensor, "*batch 3 3"]:
    import roma

    return roma.special_procrustes(matrix)
