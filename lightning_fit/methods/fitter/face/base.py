"""What every face method shares, learned or not: the landmarks that it is given, and how it is scored."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from lightning_fit.bodies.head import LANDMARKS, Head
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.faces import CENTRE, FOCAL, FaceBatch, to_pixels
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.fitter.face.task import UNIT, FaceLossConfig, FaceObservation, FaceTask
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import AlignedPointError, PointError

LANDMARK_COUNTS = (68, 70, len(LANDMARKS))
CHUNK = 16
"""Faces fitted at once. Each has a Jacobian of 0.7 MB, and few enough of them stay in the processor's cache."""

_REGIONS = ("v2v_mm", "v2v_head_mm", "landmark_mm")


@dataclass
class FaceProtocolConfig(MethodConfig):
    landmarks: int = len(LANDMARKS)
    """How many the method is given: 669, 70 or 68. Errors are measured on the whole head all the same."""


class ReprojectionError(PointError):
    """In pixels."""

    scale = 1.0


class FaceMethod(Method[FaceBatch, Parameters]):
    """A subclass writes `fit`, which gives every iterate."""

    config: FaceProtocolConfig
    iterates = 1

    def __init__(self, config: FaceProtocolConfig, body: BodyModel, loss: FaceLossConfig | None = None) -> None:
        super().__init__(config, body)
        if config.landmarks not in LANDMARK_COUNTS:
            raise InputError(f"method.landmarks is {config.landmarks}; use 669, 70 or 68.")
        self.task = FaceTask(Head(body), loss)

    def fit(self, observation: FaceObservation) -> Parameters:
        raise NotImplementedError

    def observe(self, batch: FaceBatch, counts: int | Int[Tensor, "batch 1"]) -> FaceObservation:
        """The first `counts` landmarks."""
        given = torch.arange(len(LANDMARKS), device=batch.landmarks.device) < counts
        weights = given.expand(batch.landmarks.shape[:2]).to(batch.landmarks.dtype)
        return FaceObservation((batch.landmarks - CENTRE) / FOCAL * weights[..., None], weights)

    def truth(self, batch: FaceBatch) -> PosedBody:
        return self.task.head.pose(from_rotvec(batch.poses), batch.translation, batch.identity, batch.expression)

    def fit_in_chunks(self, observation: FaceObservation) -> Parameters:
        chunks = zip(observation.rays.split(CHUNK), observation.weights.split(CHUNK), strict=True)
        pieces = [self.fit(FaceObservation(*chunk)) for chunk in chunks]
        return Parameters(*(torch.cat(field, dim=1) for field in zip(*pieces, strict=True)))

    def predict(self, batch: FaceBatch) -> Parameters:
        return self.fit_in_chunks(self.observe(batch, self.config.landmarks))

    def protocol(self) -> dict[str, str]:
        return {"task": "face", "landmarks": str(self.config.landmarks)}

    def configure_metrics(self) -> dict[str, SequenceMean]:
        kinds: dict[str, type[PointError]] = {}
        for name in _REGIONS:
            kinds |= {name: PointError, f"pa_{name}": AlignedPointError}
        kinds["reprojection_px"] = ReprojectionError
        return {name + step: kind() for name, kind in kinds.items() for step in self._steps()}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: FaceBatch, prediction: Parameters) -> None:
        groups = self.task.head.model.data.groups
        regions = dict(zip(_REGIONS, (groups["face"], groups["head"], groups["landmarks"]), strict=True))
        true = self.truth(batch).vertices()
        # A saved prediction has only the last iterate.
        for step, *iterate in zip(self._steps()[-len(prediction.vector) :], *prediction, strict=True):
            fitted = self.task.pose(Parameters(*iterate)).vertices()
            for name, ids in regions.items():
                for metric in (name, f"pa_{name}"):
                    metrics[metric + step].update(fitted[:, ids], true[:, ids], sequence=batch.sequence)
            pixels = (to_pixels(points[:, groups["landmarks"]]) for points in (fitted, true))
            metrics["reprojection_px" + step].update(*pixels, sequence=batch.sequence)

    def previews(self, batch: FaceBatch, prediction: Parameters) -> list[Preview]:
        head, last = self.task.head, Parameters(*(field[-1] for field in prediction))
        meshes = []
        for posed, colour, side in ((self.task.pose(last), FIT_COLOUR, -0.1), (self.truth(batch), TRUE_COLOUR, 0.1)):
            vertices = posed.points(head.surface)[0].numpy(force=True)
            meshes.append((vertices - vertices.mean(axis=0) + np.array([side, 0.15, 0]), head.model.data.faces, colour))
        return [Preview(f"face {int(batch.sequence[0])}: fit in yellow, truth in blue", meshes)]

    def export_prediction(self, batch: FaceBatch, prediction: Parameters) -> dict[str, Tensor]:
        translation, identity, expression = prediction.vector[-1].split(self.task.sizes, dim=-1)
        pose = {"poses": to_rotvec(prediction.rotations[-1]), "translation": UNIT * translation}
        return {"index": batch.sequence, **pose, "identity": identity, "expression": expression}

    def export_inputs(self, batch: FaceBatch) -> dict[str, Tensor]:
        """The landmarks in pixels, and the camera's focal length and principal point."""
        pixels = batch.landmarks[:, : self.config.landmarks]
        camera = pixels.new_tensor([FOCAL, CENTRE, CENTRE]).expand(len(pixels), -1)
        return {"index": batch.sequence, "landmarks": pixels, "camera": camera}

    def import_prediction(self, batch: FaceBatch, saved: SavedRows) -> Parameters:
        poses, translation, *shape = (
            saved(k, batch.sequence) for k in ("poses", "translation", "identity", "expression")
        )
        return Parameters(from_rotvec(poses)[None], torch.cat([translation / UNIT, *shape], dim=-1)[None])

    def _steps(self) -> list[str]:
        return [f"/{number}" for number in range(self.iterates)] if self.iterates > 1 else [""]
