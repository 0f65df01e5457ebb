"""The keys under ``method`` for the body embedding. The defaults are the paper's."""

from dataclasses import dataclass, field
from typing import Literal

from lightning_fit.methods.acap.networks import AcapNetworkConfig
from lightning_fit.methods.base import MethodConfig


@dataclass
class AcapLossConfig:
    """Eq. 13, in which both KL divergences weigh one."""

    neutral: float = 2.5e3
    posed: float = 2.5e4
    coarse: float = 0.6
    """The weight of each coarse term, relative to its fine one."""
    second_stage: float = 1600 / 2200
    """The share of training after which the reconstruction weights are multiplied by ``second_factor``."""
    second_factor: float = 0.4
    vertices: int | None = None
    """Estimate the fine terms on this many random vertices at each step, which is faster and unbiased."""


@dataclass
class MeshFitConfig:
    """Eq. 15, by which evaluation and ``fit mesh`` find a mesh's codes."""

    weight: float = 1e6
    """On the sum of squared distances in metres, against one on each squared code."""
    iterations: int = 50


@dataclass
class AcapConfig(MethodConfig):
    variant: Literal["hierarchical", "baseline", "meshvae", "pca", "pca-features"] = "hierarchical"
    network: AcapNetworkConfig = field(default_factory=AcapNetworkConfig)
    loss: AcapLossConfig = field(default_factory=AcapLossConfig)
    fit: MeshFitConfig = field(default_factory=MeshFitConfig)
    pca_samples: int = 4096
    """Training meshes from which principal components are taken."""
