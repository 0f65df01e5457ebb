"""Fit both pose priors to the training split of a motion data set.

python -m lightning_fit.datasets.build_priors data/pose_priors.npz --root CMU_FOLDER
"""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.priors import PRIOR_JOINTS, VaePrior, save_priors
from lightning_fit.common.errors import require
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.geometry.rotations import from_rotvec, to_6d

_GMM_SAMPLES, _VAE_SAMPLES = 15_000, 40_000
_VARIANCE_FLOOR = 1e-4
_DECODER_NOISE = 0.05  # in entries of a rotation matrix
_INPUT_NOISE = 0.02  # radians


def fit_gmm(poses: Float[Tensor, "samples 21 3"], components: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Expectation maximisation with full covariances."""
    mixture = require("sklearn.mixture", "build").GaussianMixture(
        components, reg_covar=_VARIANCE_FLOOR, tol=0.05, random_state=seed
    )
    mixture.fit(poses.flatten(1).double().numpy())
    return {"weights": mixture.weights_, "means": mixture.means_, "covariances": mixture.covariances_}


def fit_vae(poses: Float[Tensor, "samples 21 3"], steps: int, width: int = 256, latent: int = 32) -> VaePrior:
    """Maximise the evidence lower bound with a Gaussian decoder, which is then dropped."""
    prior, log_spread = VaePrior(width, latent), nn.Linear(width, latent)
    targets = to_6d(from_rotvec(poses)).flatten(1)
    layers = nn.Linear(latent, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, targets.shape[1])
    decoder, centre = nn.Sequential(*layers), targets.mean(0)
    optimizer = torch.optim.AdamW(nn.ModuleList([prior, log_spread, decoder]).parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    for rows in torch.randint(len(poses), (steps, 256)):
        features = prior.features(poses[rows] + _INPUT_NOISE * torch.randn_like(poses[rows]))
        code, log_std = prior.code(features), log_spread(features) - 2
        errors = centre + decoder(code + log_std.exp() * torch.randn_like(code)) - targets[rows]
        divergence = (code.square() + (2 * log_std).exp() - 1) / 2 - log_std
        loss = (errors / _DECODER_NOISE).square().sum(-1) / 2 + divergence.sum(-1)
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()
        schedule.step()
    return prior.requires_grad_(False)


def write_priors(data: MotionData, out: Path, components: int = 24, steps: int = 3000) -> None:
    """Fit both priors to training batches, which are mirrored and balanced."""

    def poses(samples: int) -> Float[Tensor, "samples 21 3"]:
        drawing = copy.copy(data)
        drawing.config = replace(data.config, batch_size=samples, random_hands=False, reshape=0)
        return drawing.train_batch(np.random.default_rng(0)).poses[:, 0, PRIOR_JOINTS]

    torch.manual_seed(0)
    save_priors(out, fit_gmm(poses(_GMM_SAMPLES), components), fit_vae(poses(_VAE_SAMPLES), steps))


def main(
    out: Path,
    root: Annotated[str | None, typer.Option(help="The CMU database, if it is not in the default place.")] = None,
    components: int = 24,
    steps: int = 3000,
) -> None:
    """Fit the pose priors to the CMU training subjects, mirrored and balanced as in training."""
    write_priors(CmuData(MotionConfig(name="cmu", root=root), load_body()), out, components, steps)


if __name__ == "__main__":
    typer.run(main)
