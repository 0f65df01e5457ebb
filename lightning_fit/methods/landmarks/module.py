"""The landmark networks as one LightningModule: the body's, and those of the hand and face beside it."""

from functools import cached_property
from typing import NamedTuple, cast

import torch
from jaxtyping import Bool, Float, UInt8
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_fit.bodies.landmark_sets import DENSE, SPARSE, LandmarkSet
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.landmarks.base import LandmarkBatch, PartBatch
from lightning_fit.datasets.landmarks.parts import BODY, PARTS, Part, Size
from lightning_fit.geometry.crops import Crop
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.base import Method, Preview, SavedRows
from lightning_fit.methods.landmarks.augment import augment
from lightning_fit.methods.landmarks.config import LandmarkConfig
from lightning_fit.methods.landmarks.controls import random_views
from lightning_fit.methods.landmarks.drawing import draw_landmarks
from lightning_fit.methods.landmarks.guides import Guide, GuideModel, PointPrior, simulate_guide
from lightning_fit.methods.landmarks.losses import gaussian_nll, heatmap_divergence, weighted_mean
from lightning_fit.methods.landmarks.muon import Muon
from lightning_fit.methods.landmarks.network import HeatmapHead, LandmarkEstimate, LandmarkNetwork
from lightning_fit.metrics.base import SequenceMean

NETWORKS = ("body", "hand", "face", "sparse_body", "sparse_hand")

_SHAKEN = {"body": 0.1, "hand": 0.3, "face": 0.1}
"""The share of training images with motion blur. Hands move fastest."""
_PACES = {"backbone": 3.0, "head": 5.0}
"""Muon's. The backbone moves more slowly, so that it keeps some of what photographs taught it."""
_SPARSE_WEIGHT = 4.0
_FIRST_SCALE = 2 / 3
_QUARTERS = ("surest", "sure", "unsure", "least_sure")
_PREVIEW_SIZE = 320


class LandmarkPrediction(NamedTuple):
    body: LandmarkEstimate
    hand: LandmarkEstimate | None = None
    face: LandmarkEstimate | None = None


class LandmarkRegressor(Method[LandmarkBatch, LandmarkPrediction]):
    """Each network learns from its own part of a batch, and shares nothing with the others."""

    Config = LandmarkConfig
    config: LandmarkConfig
    initialised: Bool[Tensor, ""]

    def __init__(self, config: LandmarkConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        self.networks = nn.ModuleDict()
        for name in NETWORKS:
            if (settings := getattr(config, name)) is not None:
                part = _part_of(name)
                landmarks = part.landmarks if name == part.name else part.sparse
                self.networks[name] = LandmarkNetwork(settings, landmarks, part.sparse)
        self.register_buffer("initialised", torch.tensor(False))
        self.has_unused_parameters = len(self.networks) > 1  # a batch may have no hands or no faces

    def network(self, name: str) -> LandmarkNetwork:
        return cast(LandmarkNetwork, self.networks[name])

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self.initialised:
            for name in self.networks:
                self.network(name).initialise(self.body, self.config.pretrained)
            self.initialised.fill_(True)

    def make_optimizer(self, fused: bool) -> Optimizer:
        if not self.config.muon:
            return super().make_optimizer(fused)
        matrices: dict[float, list[Tensor]] = {}
        for network in self.networks:
            for name, matrix in self.network(network).hidden_matrices().items():
                matrices.setdefault(_PACES[name.partition(".")[0]], []).append(matrix)
        hidden = set().union(*matrices.values())
        return Muon(matrices, (p for p in self.parameters() if p.requires_grad and p not in hidden), self.optim)

    def estimate(
        self, name: str, crops: UInt8[Tensor, "batch height width 3"], mirror: bool = False, guide: Guide | None = None
    ) -> LandmarkEstimate:
        """One network's answer. With `mirror`, that for the mirror image counts too, each point by its precision.

        A `guide` holds another detector's keypoints in each crop, for the body's network.
        """
        network = self.network(name)
        images = _as_input(crops, network.size)
        if not (mirror and _part_of(name).symmetric):
            return network(images, self._prior(guide))._replace(heatmaps=None)
        if guide is not None:
            guide = torch.cat([guide, guide[:, network.sparse.mirror] * guide.new_tensor([-1, 1, 1])])
        both, order = network(torch.cat([images, images.flip(-1)]), self._prior(guide)), network.landmarks.mirror
        (points, mirrored), (log_sigmas, mirrored_sigmas) = both.points.chunk(2), both.log_sigmas.chunk(2)
        points = torch.stack([points, mirrored[:, order] * points.new_tensor([-1, 1])])
        log_sigmas = torch.stack([log_sigmas, mirrored_sigmas[:, order]])
        shares = (-2 * log_sigmas).softmax(dim=0)
        presence = both.presence.view(2, -1).mean(dim=0)
        return LandmarkEstimate((shares[..., None] * points).sum(dim=0), (shares * log_sigmas).sum(dim=0), presence)

    def losses(self, batch: LandmarkBatch) -> dict[str, Float[Tensor, ""]]:
        terms = {}
        for name in self.networks:
            part = _part_of(name)
            if len((crops := self._crops(batch, name)).images):
                share = 1.0 if part is BODY else self.config.loss.parts
                for term, value in self._terms(self.network(name), part, crops).items():
                    terms[f"{name}_{term}"] = share * getattr(self.config.loss, term) * value
        return terms

    def predict(self, batch: LandmarkBatch) -> LandmarkPrediction:
        shown = {name: self._crops(batch, name).images for name in PARTS if name in self.networks}
        return LandmarkPrediction(
            **{name: self.estimate(name, crops, self.config.mirror) for name, crops in shown.items() if len(crops)}
        )

    def configure_metrics(self) -> dict[str, SequenceMean]:
        kinds = ("sparse", *_QUARTERS, "hand", "face")
        return {name: SequenceMean() for name in ("error_pct", *(f"{kind}_error_pct" for kind in kinds))}

    def update_metrics(
        self, metrics: dict[str, SequenceMean], batch: LandmarkBatch, prediction: LandmarkPrediction
    ) -> None:
        def update(name: str, errors: Float[Tensor, "batch points"], crops: PartBatch) -> None:
            means = errors.nanmean(dim=1)
            metrics[name].update(means, sequence=crops.person, scored=~means.isnan())

        for part in PARTS.values():
            if (estimate := getattr(prediction, part.name)) is None:
                continue
            crops = getattr(batch, part.name)
            errors = _errors_pct(estimate.points, crops.points)
            dense = part.landmarks.index(name for name in part.landmarks if name in DENSE)
            update("error_pct" if part is BODY else f"{part.name}_error_pct", errors[:, dense], crops)
            if part is BODY:
                update("sparse_error_pct", errors[:, part.landmarks.index(SPARSE)], crops)
                by_sigma = errors[:, dense].gather(1, estimate.log_sigmas[:, dense].argsort(dim=1))
                for quarter, share in zip(_QUARTERS, by_sigma.chunk(4, dim=1), strict=True):
                    update(f"{quarter}_error_pct", share, crops)

    def protocol(self) -> dict[str, str]:
        return {"task": "landmarks", "crop": "true box", "unit": "longer side of the tight box"}

    def previews(self, batch: LandmarkBatch, prediction: LandmarkPrediction) -> list[Preview]:
        previews = []
        for row in range(min(len(batch.rows), 4)):
            crop = batch.body.images[row].numpy(force=True)
            image = Crop((crop.shape[1] - 1) / 2, (len(crop) - 1) / 2, len(crop)).cut(
                crop, (_PREVIEW_SIZE, _PREVIEW_SIZE)
            )
            points = (prediction.body.points[row].numpy(force=True) + 0.5) * _PREVIEW_SIZE - 0.5
            sigmas = prediction.body.log_sigmas[row].exp().numpy(force=True) * _PREVIEW_SIZE
            previews.append(Preview(f"image {int(batch.rows[row])}", (), image=draw_landmarks(image, points, sigmas)))
        return previews

    def export_prediction(self, batch: LandmarkBatch, prediction: LandmarkPrediction) -> dict[str, Tensor]:
        return {"index": batch.rows, "points": prediction.body.points, "sigmas": prediction.body.log_sigmas.exp()}

    def export_inputs(self, batch: LandmarkBatch) -> dict[str, Tensor]:
        return {"index": batch.rows, "images": batch.body.images}

    def import_prediction(self, batch: LandmarkBatch, saved: SavedRows) -> LandmarkPrediction:
        sigmas = saved("sigmas", batch.rows)
        return LandmarkPrediction(
            LandmarkEstimate(saved("points", batch.rows), sigmas.log(), sigmas.new_ones(len(sigmas)))
        )

    def _crops(self, batch: LandmarkBatch, network: str) -> PartBatch:
        crops, (width, height) = getattr(batch, _part_of(network).name), self.network(network).size
        rows, columns = crops.images.shape[1:3]
        if columns * height != rows * width:
            key = "crop" if _part_of(network) is BODY else "part_crop"
            raise InputError(
                f"data.{key} is {columns} x {rows}, which is not the shape of method.{network}.size. "
                f"Set data.{key}=[{width},{height}]."
            )
        return crops

    def _terms(self, network: LandmarkNetwork, part: Part, crops: PartBatch) -> dict[str, Float[Tensor, ""]]:
        images = _as_input(crops.images, self._training_size(network))
        guided = self.config.guided and network is self.network("body")
        guide = simulate_guide(crops.points[:, part.landmarks.index(SPARSE)], self.config.guided) if guided else None
        estimate = network(augment(images, _SHAKEN[part.name]) if self.config.augment else images, self._prior(guide))
        with full_precision(images):
            true = crops.points[:, part.landmarks.index(network.landmarks)]
            weights = true[..., 0].isfinite() * _weights(network.landmarks, part.sparse, true)
            x, y = (estimate.points - true.nan_to_num()).unbind(dim=-1)
            squared = x.square() + y.square()
            present = weights.any(dim=1).float()
            terms = {
                "gnll": weighted_mean(gaussian_nll(squared, estimate.log_sigmas), weights),
                "distance": weighted_mean((squared + 1e-8).sqrt(), weights),
                "presence": nn.functional.binary_cross_entropy_with_logits(estimate.presence, present),
            }
            if isinstance(head := network.head, HeatmapHead):
                controls = true[:, head.chosen] / true.new_tensor([head.aspect, 1])
                terms["heatmaps"] = heatmap_divergence(estimate.heatmaps, controls)
        return terms

    def _prior(self, guide: Guide | None) -> PointPrior | None:
        if guide is None or self._guide_model is None:
            return None
        with full_precision(guide):
            return self._guide_model.condition(guide)

    @cached_property
    def _guide_model(self) -> GuideModel | None:
        network = self.network("body")
        if not isinstance(network.head, HeatmapHead):
            return None
        with torch.no_grad(), full_precision(network.head.blend):
            keypoints = torch.from_numpy(network.landmarks.index(network.sparse))
            return GuideModel.of(random_views(self.body, network.landmarks), keypoints, network.head.chosen.cpu())

    def _training_size(self, network: LandmarkNetwork) -> Size:
        grown = min(self.progress / self.config.growth, 1) if self.fitting and self.config.growth else 1
        scale = 1 - (1 - _FIRST_SCALE) * (1 - grown**2)
        width, height = (max(8 * round(scale * side / 8), 32) for side in network.size)
        return width, height


def _part_of(network: str) -> Part:
    return PARTS[network.removeprefix("sparse_")]


def _as_input(crops: UInt8[Tensor, "batch rows columns 3"], size: Size) -> Float[Tensor, "batch 3 height width"]:
    images = crops.permute(0, 3, 1, 2).float().div_(255)
    if images.shape[2:] == size[::-1]:
        return images
    return nn.functional.interpolate(images, size[::-1], mode="bilinear", antialias=images.shape[2] > 1.5 * size[1])


def _weights(landmarks: LandmarkSet, sparse: LandmarkSet, like: Tensor) -> Float[Tensor, " points"]:
    weights = like.new_ones(len(landmarks))
    weights[landmarks.index(sparse)] = _SPARSE_WEIGHT
    return weights


def _errors_pct(
    found: Float[Tensor, "batch points 2"], true: Float[Tensor, "batch points 2"]
) -> Float[Tensor, "batch points"]:
    """In hundredths of the tight box, so the crop's margin does not flatter them. NaN where there is no label."""
    box = true.nan_to_num(-torch.inf).amax(dim=1) - true.nan_to_num(torch.inf).amin(dim=1)
    errors = (found - true).norm(dim=-1).nan_to_num(torch.inf, torch.inf) / box.amax(dim=1, keepdim=True)
    return torch.where(true[..., 0].isfinite(), 100 * errors, torch.nan)
