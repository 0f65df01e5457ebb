"""Rotations built from directions. NumPy, because retargeting is data preparation."""

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, "*batch 3"]
Matrix = Float[np.ndarray, "*batch 3 3"]

LEFT, UP, FORWARD = np.eye(3)


def unit(vector: Vector) -> Vector:
    """The direction of a vector; zero stays zero."""
    return vector / np.maximum(np.linalg.norm(vector, axis=-1, keepdims=True), 1e-12)


def frame(primary: Vector, secondary: Vector) -> Matrix:
    """Axes as columns: the first along `primary`, the second as near to `secondary` as it can be."""
    first = unit(primary)
    third = unit(np.cross(first, secondary))
    return np.stack([first, np.cross(third, first), third], axis=-1)


def match(source: tuple[Vector, Vector], target: tuple[Vector, Vector]) -> Matrix:
    """The rotation from one pair of directions to another: exact for the first, closest for the second."""
    return frame(*target) @ frame(*source).mT


def swing(source: Vector, target: Vector) -> Matrix:
    """The smallest rotation from one direction to another."""
    source, target = np.broadcast_arrays(unit(source), unit(target))
    axis = np.cross(source, target)
    perpendicular = np.cross(source, np.eye(3)[np.abs(source).argmin(axis=-1)])
    axis = np.where(np.linalg.norm(axis, axis=-1, keepdims=True) < 1e-9, perpendicular, axis)
    return match((source, axis), (target, axis))


def angle(first: Vector, second: Vector) -> Float[np.ndarray, "*batch"]:
    """The angle between two directions."""
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), np.vecdot(first, second))


def snap(direction: Float[np.ndarray, " 3"], degrees: float) -> Float[np.ndarray, " 3"]:
    """The coordinate axis that lies within so many degrees of a direction, or else the direction itself."""
    largest = np.abs(direction).argmax()
    axis = np.sign(direction[largest]) * np.eye(3)[largest]
    return axis if angle(direction, axis) < np.radians(degrees) else unit(direction)
