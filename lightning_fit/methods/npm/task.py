"""Reconstructing a deforming surface from one depth camera: what an NPM and its baseline are both scored on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.deforming.base import HUMAN_SCALE, DeformingData, DepthBatch
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.volume import ChamferL2, IoU, KeyframeEPE


class Meshes(NamedTuple):
    """One mesh a frame, all of one connectivity."""

    vertices: Float[Tensor, "frames vertices 3"]
    faces: Int[Tensor, "faces 3"]


@dataclass
class DepthTaskConfig(MethodConfig):
    metric_points: int = 100_000
    """Surface samples for Chamfer-L2 and EPE; IoU takes ten times as many. Fewer are quicker, and raise Chamfer-L2."""
    chamfer_stride: int = 1
    """Measure Chamfer-L2 from every n-th of those samples. At 10 it is four times as quick, and estimates the same."""


class DepthTask(Method[DepthBatch, Meshes]):
    """A subclass writes `reconstruct`."""

    Config = DepthTaskConfig
    config: DepthTaskConfig
    scoring_keys = ("metric_points",)
    scale: float | Tensor
    """The units per metre that `reconstruct` works in. A model keeps its training data's as a buffer of this name."""

    def __init__(self, config: DepthTaskConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        if not (100 <= config.metric_points <= 10_000_000 and 1 <= config.chamfer_stride <= 100):
            raise InputError("method.metric_points must be 100 to 10,000,000, and method.chamfer_stride 1 to 100.")

    @property
    def units_per_metre(self) -> float:
        return float(getattr(self, "scale", HUMAN_SCALE))

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is not None and not isinstance(data, DeformingData):
            name = self.config.name
            raise InputError(f"{name} needs deforming meshes, and data={data.config.name} has none. Use data=clothed.")

    def reconstruct(self, frames: Sequence[DepthFrame]) -> Meshes:
        """The surface in each frame, empty ones included, in the frames' own coordinates."""
        raise NotImplementedError

    def predict(self, batch: DepthBatch) -> Meshes:
        factor = self.units_per_metre / batch.scale
        vertices, faces = self.reconstruct([frame.scaled(factor) for frame in batch.frames])
        return Meshes(vertices / factor, faces)

    def configure_metrics(self) -> dict[str, SequenceMean]:
        points, stride = self.config.metric_points, self.config.chamfer_stride
        return {"iou": IoU(10 * points), "chamfer_l2": ChamferL2(points, stride), "epe": KeyframeEPE(points)}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: DepthBatch, prediction: Meshes) -> None:
        for metric in metrics.values():
            metric.update(*prediction, batch.vertices, batch.faces, sequence=batch.sequence[0])

    def protocol(self) -> dict[str, str]:
        return {"task": "depth", "metric points": f"{self.config.metric_points:,}"}

    def previews(self, batch: DepthBatch, prediction: Meshes) -> list[Preview]:
        """The middle frame's fit, and the truth beside it."""
        frame = len(batch.frames) // 2
        fit, true = (each[frame].numpy(force=True) / batch.scale for each in (prediction.vertices, batch.vertices))
        low, high = true.min(axis=0), true.max(axis=0)
        origin = np.array([(low[0] + high[0]) / 2, low[1], (low[2] + high[2]) / 2])
        aside = np.array([0.55 * (high[0] - low[0]), 0, 0])
        meshes = [
            (fit - origin - aside, prediction.faces.numpy(force=True), FIT_COLOUR),
            (true - origin + aside, batch.faces.numpy(force=True), TRUE_COLOUR),
        ]
        return [Preview(f"frame {int(batch.index[frame])}: the fit in yellow, the truth in blue", meshes)]

    def export_prediction(self, batch: DepthBatch, prediction: Meshes) -> dict[str, Tensor]:
        faces = prediction.faces.int().expand(len(batch.index), -1, -1)
        return {"index": batch.index, "vertices": prediction.vertices, "faces": faces}

    def export_inputs(self, batch: DepthBatch) -> dict[str, Tensor]:
        """Each frame's `DepthFrame`. Its points are the first `counts` rows."""
        arrays = ("depth", "projection", "camera")
        views = {name: torch.from_numpy(np.stack([getattr(frame, name) for frame in batch.frames])) for name in arrays}
        points = pad_sequence([torch.from_numpy(frame.points) for frame in batch.frames], batch_first=True)
        counts = torch.tensor([len(frame.points) for frame in batch.frames])
        return {"index": batch.index, "sequence": batch.sequence, "points": points, "counts": counts, **views}

    def import_prediction(self, batch: DepthBatch, saved: SavedRows) -> Meshes:
        """Clips with smaller meshes than the file's largest are padded with zeros."""
        vertices, faces = saved("vertices", batch.index), saved("faces", batch.index[0]).long()
        shaped = vertices.shape[2:] == faces.shape[1:] == (3,) and faces.numel() > 0
        if not (shaped and 0 <= faces.min() <= faces.max() < vertices.shape[1]):
            raise InputError("Saved predictions need vertices (N, V, 3), and faces (N, F, 3) that refer to them.")
        return Meshes(vertices, faces[faces.any(dim=1)])
