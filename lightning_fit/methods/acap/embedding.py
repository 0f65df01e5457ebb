"""Generators of meshes from codes: the VAEs, and the linear models they are compared with.

codes = embedding.encode(vertices)      # the shape code, then the pose code
vertices = embedding.decode(codes)      # differentiable; upright and centred
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.common.errors import InputError
from lightning_fit.datasets.meshes.base import FeatureBatch, FeatureStore
from lightning_fit.geometry.mesh_template import PARTS, Template
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.acap.config import AcapConfig
from lightning_fit.methods.acap.networks import (
    ALL,
    BodyVae,
    Chosen,
    Coarse,
    Codes,
    CodeStatistics,
    FeatureScaler,
    Subspace,
    leading_scores,
)

Meshes = Float[Tensor, "batch vertices 3"]
Losses = dict[str, Float[Tensor, ""]]

_WEIGHTS = (1.0,) * 3 + (0.3,) * 6  # a rotation carries along all that lies beyond a vertex, and a stretch does not


class Embedding(nn.Module):
    """What all variants share."""

    def __init__(self, config: AcapConfig, template: Template) -> None:
        super().__init__()
        self.config, self.template = config, template
        self.size = config.network.shape_size + config.network.pose_size
        self.shape_size = config.network.shape_size if config.variant in ("hierarchical", "baseline") else 0
        """Zero where one code holds both shape and pose."""
        self.statistics = CodeStatistics(self.size, self.shape_size)

    def encode(self, vertices: Meshes) -> Codes:
        """Codes in one pass, from meshes in any position. `fit_mesh` refines them."""
        with full_precision(vertices):
            return torch.cat([self._encode(block) for block in vertices.split(32)])

    def _encode(self, vertices: Meshes) -> Codes:
        raise NotImplementedError

    def decode(self, codes: Codes) -> Meshes:
        raise NotImplementedError

    def coarse(self, codes: Codes) -> Coarse | None:
        """The features of the 16 parts, where the model has a base path."""
        return None

    def prepare(self, store: FeatureStore, samples: FeatureBatch) -> None:
        """Take the statistics of the training data."""
        raise NotImplementedError

    def losses(self, batch: FeatureBatch, progress: float) -> Losses:
        raise NotImplementedError

    def transfer(self, shape: Codes, pose: Codes) -> Codes:
        """The people of `shape` in the poses of `pose`."""
        if not self.shape_size:
            raise InputError(f"The {self.config.variant} variant does not separate shape from pose. Use --model acap.")
        shape, pose = torch.broadcast_tensors(shape, pose)
        return torch.cat([shape[..., : self.shape_size], pose[..., self.shape_size :]], dim=-1)

    def neutral(self, codes: Codes) -> Codes:
        """The same people in the neutral pose."""
        return self.transfer(codes, torch.zeros_like(codes))

    def sample(self, count: int, seed: int = 0) -> Codes:
        """Random people in random poses."""
        noise = torch.randn(count, self.size, generator=torch.Generator().manual_seed(seed)).to(self.statistics.mean)
        return self.statistics.mean + noise @ self.statistics.factor().T


class VaeEmbedding(Embedding):
    def __init__(self, config: AcapConfig, template: Template) -> None:
        super().__init__(config, template)
        self.fine_scaler, self.coarse_scaler = FeatureScaler(len(template.vertices)), FeatureScaler(PARTS)
        self.network = BodyVae(config.network, template, config.variant == "hierarchical", bool(self.shape_size))

    def _encode(self, vertices: Meshes) -> Codes:
        return self.network.encode(self.fine_scaler(self.template.features(vertices)[0]))[0]

    def decode(self, codes: Codes) -> Meshes:
        with full_precision(codes):
            return self.template.space.decode(self.fine_scaler.restore(self.network.decode(codes).fine))

    def coarse(self, codes: Codes) -> Coarse | None:
        with full_precision(codes):
            scaled = self.network.coarse(codes)
        return None if scaled is None else self.coarse_scaler.restore(scaled)

    def prepare(self, store: FeatureStore, samples: FeatureBatch) -> None:
        self.fine_scaler.fit(store.limits("fine"))
        self.coarse_scaler.fit(store.limits("coarse"))
        fine, coarse = self.fine_scaler(samples.features), self.coarse_scaler(samples.coarse)
        if self.network.linear is not None:
            areas = fine.new_tensor(self.template.areas / self.template.areas.mean())
            weights = areas.sqrt()[:, None] * fine.new_tensor(_WEIGHTS)
            metric = (weights * self.fine_scaler.radius).square()
            self.network.linear.fit(self._linear_codes(samples, weights), fine, coarse, metric)
        self.network.fit_subspaces(fine, coarse)

    def _linear_codes(self, samples: FeatureBatch, weights: Float[Tensor, "vertices 9"]) -> Codes:
        """Principal coordinates of the neutral mesh, and of what the pose adds to its feature.

        The shape's are those of the vertices: the features' would be spent on creases and hems, which move little.
        """
        size = self.config.network.shape_size
        neutral = torch.cat([self.template.space.decode(block.float()) for block in samples.neutral_features.split(64)])
        poses = (samples.features.float() - samples.neutral_features).mul_(weights)
        shape = leading_scores((neutral - neutral.mean(dim=0)).flatten(1), size)
        return torch.cat([shape, leading_scores(poses.flatten(1), self.size - size)], dim=1)

    def losses(self, batch: FeatureBatch, progress: float) -> Losses:
        """Eq. 13. The neutral branch decodes the same shape code with the pose code at zero."""
        config, count = self.config.loss, batch.features.shape[1]
        chosen: Chosen = ALL
        if config.vertices:
            chosen = torch.randperm(count, device=batch.features.device)[: config.vertices]
        fine = self.fine_scaler(batch.features)
        mean, deviation = self.network.encode(fine)
        codes = mean + deviation * torch.randn_like(mean)
        if self.training:
            self.statistics.update(codes[len(codes) // 2 :])
        decoded = self.network.decode(codes, chosen, bool(self.shape_size))

        divergence = ((mean.square() + deviation.square() - 1) / 2 - deviation.clamp_min(1e-12).log()).mean(dim=0)
        losses = {"kl": divergence.sum()}
        branches = [("posed", config.posed, fine[:, chosen], batch.coarse)]
        if self.shape_size:
            losses = {"shape_kl": divergence[: self.shape_size].sum(), "pose_kl": divergence[self.shape_size :].sum()}
            neutral = self.fine_scaler(batch.neutral_features, chosen)
            branches.append(("neutral", config.neutral, neutral, batch.neutral_coarse))
        for place, (name, weight, true_fine, true_coarse) in enumerate(branches):
            rows = slice(place * len(mean), (place + 1) * len(mean))
            weight *= config.second_factor if progress >= config.second_stage else 1
            losses[name] = weight * (decoded.fine[rows] - true_fine).abs().mean()
            if decoded.coarse is not None:
                error = decoded.coarse[rows] - self.coarse_scaler(true_coarse)
                losses[f"{name}_coarse"] = weight * config.coarse * error.abs().mean()
        return losses


class PcaEmbedding(Embedding):
    """Principal components of vertex positions, or of unscaled features. `prepare` is all the training it needs."""

    def __init__(self, config: AcapConfig, template: Template) -> None:
        super().__init__(config, template)
        self.on_features = config.variant == "pca-features"
        self.subspace = Subspace(self.size, len(template.vertices), 9 if self.on_features else 3)
        self.subspace.mean.requires_grad_()

    def _encode(self, vertices: Meshes) -> Codes:
        values = self.template.features(vertices)[0] if self.on_features else self.template.upright(vertices)
        return self.subspace.coordinates(values)

    def decode(self, codes: Codes) -> Meshes:
        with full_precision(codes):
            return self.template.space.decode(self.subspace(codes)) if self.on_features else self.subspace(codes)

    def prepare(self, store: FeatureStore, samples: FeatureBatch) -> None:
        self.subspace.fit(torch.cat([self._values(block) for block in samples.features.split(64)]))

    def losses(self, batch: FeatureBatch, progress: float) -> Losses:
        values = self._values(batch.features)
        return {"squared": (self.subspace(self.subspace.coordinates(values)) - values).square().mean()}

    def _values(self, features: Float[Tensor, "batch vertices 9"]) -> Float[Tensor, "batch vertices channels"]:
        return features.float() if self.on_features else self.template.space.decode(features.float())


def build_embedding(config: AcapConfig, template: Template) -> Embedding:
    return (PcaEmbedding if config.variant.startswith("pca") else VaeEmbedding)(config, template)
