"""A small generative model of motion: a mixture of probabilistic PCAs over one-second windows.

A window of per-frame features is compressed by a cosine transform over time and one global PCA. Each component of the
mixture is a low-rank Gaussian there, and covers one phase of one kind of movement. A long clip is a chain of windows:
each is drawn given that its start resembles the end of the last, which for Gaussians has a closed form, and the two
are cross-faded.
"""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans2
from scipy.fft import dct, idct

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.pickles import load_npz

FORMAT_VERSION = 1
WINDOW = 32

_FREQUENCIES = 12
_OVERLAP = 12
_MATCHED_FRAMES = (2, 6, 10)
_MATCH_NOISE = 0.08
"""How closely, in feature units, a window's start must follow the last one's end. Looser changes activity sooner."""


@dataclass(frozen=True)
class MotionMixture:
    centre: Float[np.ndarray, " spectrum"]
    basis: Float[np.ndarray, "codes spectrum"]
    weights: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components codes"]
    factors: Float[np.ndarray, "components rank codes"]

    @classmethod
    def fit(
        cls,
        windows: Float[np.ndarray, "windows frames features"],
        rng: np.random.Generator,
        components: int = 128,
        codes: int = 192,
        rank: int = 24,
    ) -> "MotionMixture":
        """Cluster the compressed windows, and keep each cluster's main directions."""
        spectra = dct(windows, axis=1, norm="ortho")[:, :_FREQUENCIES].reshape(len(windows), -1)
        centre = spectra.mean(axis=0)
        basis = _principal_axes(spectra - centre, codes)[1]
        points = (spectra - centre) @ basis.T
        labels = kmeans2(points, points[rng.choice(len(points), components, replace=False)], iter=25, minit="matrix")[1]
        # A cluster that its factors could reproduce member by member would be a stored clip, not a model.
        clusters = [points[labels == label] for label in np.flatnonzero(np.bincount(labels) > 3 * rank)]
        means = np.array([cluster.mean(axis=0) for cluster in clusters])
        axes = [_principal_axes(cluster - mean, rank) for cluster, mean in zip(clusters, means, strict=True)]
        sizes = np.array([len(cluster) for cluster in clusters])
        return cls(centre, basis, sizes / sizes.sum(), means, np.array([std[:, None] * rows for std, rows in axes]))

    def sample(self, rng: np.random.Generator, clips: int, frames: int) -> Float[np.ndarray, "clips frames features"]:
        """Draw new clips."""
        centre, basis = _over_time(self.centre), _over_time(self.basis)
        matched = _StartPosterior(self, centre, basis)
        fade = (0.5 - 0.5 * np.cos(np.pi * (np.arange(_OVERLAP) + 0.5) / _OVERLAP))[:, None]

        def window(component: np.ndarray, latent: np.ndarray) -> Float[np.ndarray, "clips window features"]:
            return centre + np.tensordot(self.means[component] + np.vecmat(latent, self.factors[component]), basis, 1)

        rank = self.factors.shape[1]
        first = rng.choice(len(self.weights), clips, p=self.weights / self.weights.sum())
        result = np.empty((clips, frames + WINDOW, centre.shape[-1]))
        result[:, :WINDOW] = window(first, _normal(rng, (clips, rank)))
        for start in range(WINDOW - _OVERLAP, frames, WINDOW - _OVERLAP):
            tail = result[:, start : start + _OVERLAP]
            following = window(*matched.draw(rng, tail))
            following[:, :_OVERLAP] = (1 - fade) * tail + fade * following[:, :_OVERLAP]
            result[:, start : start + WINDOW] = following
        return result[:, :frames]

    def save(self, path: Path) -> None:
        """Store the model in half precision."""
        arrays = {name: values.astype(np.float16) for name, values in asdict(self).items()}
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: Path) -> "MotionMixture":
        """Read what `save` wrote."""
        arrays, names = load_npz(path), [entry.name for entry in fields(cls)]
        check_version(arrays.get("format_version"), FORMAT_VERSION, path)
        if not set(names) <= arrays.keys():
            raise InputError(f"{path} is not a whole motion model. `data corpus --motion-model` writes one.")
        return cls(*(arrays[name].astype(np.float64) for name in names))


class _StartPosterior:
    """Components and latent vectors, given a few of a window's first frames."""

    def __init__(self, model: MotionMixture, centre: np.ndarray, basis: np.ndarray) -> None:
        self.centre = centre[_MATCHED_FRAMES, :].ravel()
        seen = basis[:, _MATCHED_FRAMES].reshape(len(basis), -1) / _MATCH_NOISE
        self.means, self.factors = model.means @ seen, model.factors @ seen
        precision = np.eye(self.factors.shape[1]) + self.factors @ self.factors.mT
        self.whiten = np.linalg.inv(np.linalg.cholesky(precision))
        self.project = self.whiten @ self.factors
        self.log_prior = np.log(model.weights) - 0.5 * np.linalg.slogdet(precision)[1]

    def draw(
        self, rng: np.random.Generator, start: Float[np.ndarray, "clips frames features"]
    ) -> tuple[np.ndarray, ...]:
        observed = (start[:, _MATCHED_FRAMES].reshape(len(start), -1) - self.centre) / _MATCH_NOISE
        explained = np.tensordot(observed, self.project, (1, 2)) - np.matvec(self.project, self.means)
        distance = np.vecdot(self.means, self.means) - 2 * observed @ self.means.T - np.vecdot(explained, explained)
        component = (self.log_prior - 0.5 * distance + rng.gumbel(size=distance.shape)).argmax(axis=1)
        whitened = explained[np.arange(len(start)), component]
        latent = np.vecmat(whitened + _normal(rng, whitened.shape), self.whiten[component])
        return component, latent.clip(-2.5, 2.5)


def _normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Without the far tails, where a Gaussian bends joints that a person cannot."""
    return rng.standard_normal(shape).clip(-2, 2)


def _over_time(spectra: Float[np.ndarray, "*batch spectrum"]) -> Float[np.ndarray, "*batch window features"]:
    return idct(spectra.reshape(*spectra.shape[:-1], _FREQUENCIES, -1), n=WINDOW, axis=-2, norm="ortho")


def _principal_axes(centred: Float[np.ndarray, "points size"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest standard deviations, and their directions as rows."""
    variances, directions = np.linalg.eigh((centred.T @ centred).astype(np.float64) / len(centred))
    return np.sqrt(variances[::-1][:count].clip(0)), directions.T[::-1][:count].astype(centred.dtype)
