"""A Gaussian mixture over the poses of each hand.

The paper fits them to MANO's registrations, which may not be redistributed. These are fitted to `bodies.hands`, by
clustering, which is quick enough that nothing need be stored.
"""

from functools import cache

import numpy as np
import torch
from jaxtyping import Float
from scipy.cluster.vq import kmeans2

from lightning_fit.bodies.hands import random_hands
from lightning_fit.bodies.priors import GmmPrior

_SAMPLES, _COMPONENTS = 3000, 6


def hand_priors(blur: float) -> tuple[GmmPrior, GmmPrior]:
    """Left, then right."""
    left, right = (
        GmmPrior(torch.tensor(weights), torch.tensor(means), torch.tensor(covariances), blur=blur)
        for weights, means, covariances in map(_mixture, range(2))
    )
    return left, right


@cache
def _mixture(side: int) -> tuple[Float[np.ndarray, "components ..."], ...]:
    """Weights, means and covariances."""
    hands = random_hands(np.random.default_rng(0), np.zeros((_SAMPLES, 1)))
    poses = hands.reshape(_SAMPLES, 2, -1)[:, side].astype(np.float64)
    means, labels = kmeans2(poses, poses[:_COMPONENTS], minit="matrix")
    covariances = [np.cov(poses[labels == label].T) for label in range(_COMPONENTS)]
    return np.bincount(labels) / _SAMPLES, means, np.stack(covariances)
