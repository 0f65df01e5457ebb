"""How likely a pose of the 21 body joints is: a Gaussian mixture (SMPLify) and a VAE's encoder (VPoser).

They are Eq. 7 and 8 of Choutas et al., "Learning to Fit Morphable Models". Two pairs ship: `cmu`, fitted to the CMU
training subjects, and `corpus`, fitted to the open corpus's training split. Neither knows the root or the fingers.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.assets import shipped_or_file
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.geometry.rotations import from_rotvec, skew, to_6d, to_rotvec

FORMAT_VERSION = 1
PRIOR_JOINTS = slice(1, len(BODY_JOINTS))
"""The joints of a body that the priors describe."""

_JOINTS = len(BODY_JOINTS) - 1
_SHIPPED = {"cmu": "data/pose_priors.npz", "corpus": "data/corpus_pose_priors.npz"}

Poses = Float[Tensor, "*batch 21 3"]
"""Parent-relative rotation vectors."""


class GmmPrior(nn.Module):
    """The negative log-likelihood of a pose under the component that explains it best.

    `blur`, in radians, widens every component in every direction. Captured motion has joints that never move and
    perfect hinges, and a prior that insists on those cannot follow another skeleton's data.
    """

    weights: Float[Tensor, " components"]
    means: Float[Tensor, "components 63"]
    whitening: Float[Tensor, "components 63 63"]
    constants: Float[Tensor, " components"]

    def __init__(
        self,
        weights: Float[Tensor, " components"],
        means: Float[Tensor, "components 63"],
        covariances: Float[Tensor, "components 63 63"],
        blur: float = 0.0,
    ) -> None:
        super().__init__()
        identity = torch.eye(means.shape[-1]).to(covariances).double()
        factor = torch.linalg.cholesky(covariances + blur**2 * identity)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
        volumes = (math.sqrt(2 * math.pi) * factor.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
        buffers = {"weights": weights, "means": means, "whitening": whitening, "constants": volumes - weights.log()}
        for name, values in buffers.items():
            self.register_buffer(name, values.float().contiguous(), persistent=False)

    @property
    def mean(self) -> Float[Tensor, "21 3"]:
        return (self.weights @ self.means).view(-1, 3)

    @property
    def covariance(self) -> Float[Tensor, "63 63"]:
        """Of the whole mixture."""
        roots = torch.cat([self.whitening.inverse(), (self.means - self.mean.flatten())[..., None]], dim=-1)
        return torch.einsum("k,kia,kja->ij", self.weights, roots, roots)

    def forward(self, poses: Poses) -> Float[Tensor, " *batch"]:
        return self._components(poses)[1].amin(-1)

    def least_squares(
        self, rotations: Float[Tensor, "batch 21 3 3"]
    ) -> tuple[Float[Tensor, "batch 64"], Callable[[], Float[Tensor, "batch 64 63"]]]:
        """Residuals whose squares sum to twice `forward` less a constant, and their Jacobian in R <- R exp(d)."""
        poses = to_rotvec(rotations)
        whitened, energies = self._components(poses)
        best = energies.argmin(-1)
        handicap = (2 * (self.constants - self.constants.min())).sqrt()[best, None]

        def jacobian() -> Float[Tensor, "batch 64 63"]:
            by_joint = self.whitening.mT[best].unflatten(1, (-1, 3))
            return nn.functional.pad((log_jacobian(poses).mT @ by_joint).flatten(1, 2).mT, (0, 0, 0, 1))

        return torch.cat([whitened.take_along_dim(best[:, None, None], dim=1)[:, 0], handicap], dim=-1), jacobian

    def _components(
        self, poses: Poses
    ) -> tuple[Float[Tensor, "*batch components 63"], Float[Tensor, "*batch components"]]:
        centres = (self.whitening @ self.means[..., None]).flatten()
        whitened = nn.functional.linear(poses.flatten(-2), self.whitening.flatten(0, 1), -centres)
        whitened = whitened.unflatten(-1, self.means.shape)
        return whitened, torch.linalg.vecdot(whitened, whitened) / 2 + self.constants


class VaePrior(nn.Module):
    """The negative log-likelihood of a pose's code under the unit Gaussian, less its constant."""

    def __init__(self, width: int = 256, latent: int = 32) -> None:
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(6 * _JOINTS, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.code = nn.Linear(width, latent)

    def features(self, poses: Poses) -> Float[Tensor, "*batch width"]:
        return self.trunk(to_6d(from_rotvec(poses)).flatten(-2))

    def forward(self, poses: Poses) -> Float[Tensor, " *batch"]:
        return self.code(self.features(poses)).square().sum(-1) / 2


def load_gmm(path: str | Path | None = None, blur: float = 0.0) -> GmmPrior:
    """A prior on the 21 body joints: the negative log-likelihood under the best component of a Gaussian mixture.

    This is Eq. 7 of *Learning to Fit Morphable Models*. A shipped mixture has 24 full covariances, fitted to 15,000
    mirrored poses on the open body.

    Args:
        path: `cmu` (the default), `corpus`, or a file that `save_priors` wrote.
        blur: A standard deviation, in radians, that is added to every direction.
    """
    stored = _read(path, "gmm.")
    return GmmPrior(stored["weights"], stored["means"], stored["covariances"], blur)


def load_vae(path: str | Path | None = None) -> VaePrior:
    """A prior on the 21 body joints: half the squared norm of the mean that a VAE's encoder gives.

    This is Eq. 8 of *Learning to Fit Morphable Models*. A shipped encoder has 32 latent dimensions and two layers of
    256, and was trained on 40,000 mirrored poses. It is a weak prior, since it does not constrain the directions that
    it ignores.

    Args:
        path: `cmu` (the default), `corpus`, or a file that `save_priors` wrote.
    """
    stored = _read(path, "vae.")
    latent, width = stored["code.weight"].shape
    prior = VaePrior(width, latent)
    prior.load_state_dict(stored)
    return prior.requires_grad_(False)


def save_priors(path: str | Path, gmm: Mapping[str, np.ndarray], vae: VaePrior) -> None:
    """Store a mixture's `weights`, `means` and `covariances`, and an encoder in half precision."""
    arrays: dict[str, np.ndarray] = {f"gmm.{name}": values.astype(np.float32) for name, values in gmm.items()}
    arrays |= {f"vae.{name}": values.half().cpu().numpy() for name, values in vae.state_dict().items()}
    with atomic_path(path) as staged, staged.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


def _read(path: str | Path | None, prefix: str) -> dict[str, Tensor]:
    path = shipped_or_file(path or "cmu", _SHIPPED, "The pose prior")
    stored = load_npz(path)
    check_version(stored.get("format_version"), FORMAT_VERSION, path)
    if not {"gmm.weights", "gmm.means", "gmm.covariances", "vae.code.weight"} <= stored.keys():
        raise InputError(f"{path} holds no pose priors. Build them with python -m lightning_fit.datasets.build_priors.")
    return {key.removeprefix(prefix): torch.tensor(stored[key]).float() for key in stored if key.startswith(prefix)}


def log_jacobian(rotvec: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """The derivative of log(R exp(d)) at d = 0."""
    half = (rotvec.norm(dim=-1) / 2).clamp_min(0.05)[..., None, None]  # below this the factor is 1/12 to float32
    cross = skew(rotvec)
    return torch.eye(3).to(cross) + cross / 2 + (1 - half / half.tan()) / (2 * half) ** 2 * cross @ cross
