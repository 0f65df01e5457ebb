"""The prior on a fitted pose code: the best component of a Gaussian mixture over the training codes.

One Gaussian that allows kicks and squats says little about the hidden arm of someone who walks. A mixture does both.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans2

Code = Float[np.ndarray, " size"]
Square = Float[np.ndarray, "size size"]

_POSES_A_DIMENSION = 4  # the fewest for which a component is added
_CLUSTERED_AXES = 24
_SHARED = 0.1  # of the whole table's covariance in each component's, which lets limbs combine in new ways


class CodeMixture(NamedTuple):
    means: Float[np.ndarray, "components size"]
    whitening: Float[np.ndarray, "components size size"]
    constants: Float[np.ndarray, " components"]
    """Twice the negative log-density at each mean, less the least of them."""

    @classmethod
    def fit(cls, codes: Float[np.ndarray, "poses size"], basis: Square, floor: float, components: int) -> "CodeMixture":
        """By k-means on ``codes @ basis``, where `floor` is the least variance in any direction."""
        count = np.clip(len(codes) // (_POSES_A_DIMENSION * len(basis)), 1, components)
        whole, inverse = _covariance(codes), np.linalg.inv(basis)
        main_axes = basis @ np.linalg.eigh(basis.T @ whole @ basis)[1][:, -_CLUSTERED_AXES:]
        with warnings.catch_warnings(action="ignore"):  # of a cluster that falls empty, and is left out
            labels = kmeans2(codes @ main_axes, int(count), minit="points", rng=np.random.default_rng(0))[1]
        clusters = [codes[labels == label] for label in np.unique(labels)]
        shared = _SHARED * whole + floor * inverse.T @ inverse
        factors = np.linalg.cholesky([(1 - _SHARED) * _covariance(each) + shared for each in clusters])
        constants = 2 * (np.log(factors.diagonal(0, 1, 2)).sum(axis=1) - np.log([len(each) for each in clusters]))
        means = np.stack([each.mean(axis=0) for each in clusters])
        return cls(means, np.linalg.inv(factors).mT.astype(np.float32, order="C"), constants - constants.min())

    def best(self, code: Code) -> tuple[float, Code, Square]:
        """Twice the code's negative log-density, its whitened offset, and the matrix that whitened it."""
        offsets = ((code - self.means)[:, None] @ self.whitening)[:, 0]
        energies = np.vecdot(offsets, offsets) + self.constants
        component = energies.argmin()
        return float(energies[component]), offsets[component], self.whitening[component]


def _covariance(codes: Float[np.ndarray, "poses size"]) -> Square:
    centred = codes - codes.mean(axis=0)
    return (centred.T @ centred).astype(np.float64) / len(codes)
