"""Random facial expressions."""

import re

import numpy as np
from jaxtyping import Float

_ACTIVE, _BOTH_SIDES = 0.15, 0.8


def blend_shapes(rng: np.random.Generator, count: int, names: tuple[str, ...]) -> Float[np.ndarray, "count names"]:
    """A few of ARKit's shapes at a time, mostly on both sides alike. Gaze is left to the eye joints."""
    weights = rng.random((count, len(names))) * (rng.random((count, len(names))) < _ACTIVE)
    for column, name in enumerate(names):
        if name.startswith(("eyeLook", "tongue")):
            weights[:, column] = 0
        elif re.fullmatch(r"[a-z]+[A-Z]\w+Right", name):  # But jawRight and mouthRight are directions, not sides.
            alike = rng.random(count) < _BOTH_SIDES
            weights[alike, column] = weights[alike, names.index(name.replace("Right", "Left"))]
    weights[:, names.index("mouthClose")] *= weights[:, names.index("jawOpen")]
    return weights
