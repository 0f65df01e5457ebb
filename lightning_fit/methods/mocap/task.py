"""What `mocap` and its baselines share: the errors, the previews and saved predictions.

The paper's per-joint and surface errors are taken about the pelvis, in the camera's axes, since it estimates no
distance. Its reconstruction error is the per-joint error after the best translation.
"""

from typing import NamedTuple

from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.datasets.video.base import JOINTS, BodyInCamera, ClipBatch, StillBatch, level
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.mocap.figure import LossBody
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, PAMPJPE, V2V, ShiftedPointError

Batch = StillBatch | ClipBatch

_ERRORS = {
    "surface": V2V,
    "mpjpe": MPJPE,
    "reconstruction": ShiftedPointError,
    "pa_mpjpe": PAMPJPE,
    "unrotated_surface": V2V,
    "scaled_surface": V2V,
}
_STAGES = ("", "_pretrained")


class Prediction(NamedTuple):
    """For the scored frames of a clip."""

    final: BodyInCamera | None
    pretrained: BodyInCamera | None = None


class ClipTask(Method[Batch, Prediction]):
    """Base of the methods that capture one clip at a time. A subclass writes `predict`."""

    def __init__(self, config: MethodConfig, body: BodyModel, vertices: int = 16) -> None:
        super().__init__(config, body)
        require_whole_body(body)
        self.figure = LossBody(body, vertices)

    def protocol(self) -> dict[str, str]:
        return {"task": "video"}

    def predicted_samples(self, batch: ClipBatch) -> int:
        return len(batch.scored)

    def configure_metrics(self) -> dict[str, SequenceMean]:
        return {f"{name}{stage}_mm": kind() for stage in _STAGES for name, kind in _ERRORS.items()}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: Batch, prediction: Prediction) -> None:
        assert isinstance(batch, ClipBatch)
        for stage, capture in zip(_STAGES, prediction, strict=True):
            if capture is not None:
                for name, points in self._compared(capture, batch).items():
                    metrics[f"{name}{stage}_mm"].update(*points, sequence=batch.sequence[batch.scored])

    def update_joint_metrics(self, metrics: dict[str, SequenceMean], batch: Batch, saved: SavedRows) -> None:
        """The joints are in the camera's axes, anywhere: they are compared about the first."""
        assert isinstance(batch, ClipBatch)
        joints, true = saved("joints", batch.index[batch.scored]), batch.truth.joints[batch.scored]
        for name in ("mpjpe", "reconstruction", "pa_mpjpe"):
            metrics[f"{name}_mm"].update(joints - joints[:, :1], true, sequence=batch.sequence[batch.scored])

    def _compared(self, capture: BodyInCamera, batch: ClipBatch) -> dict[str, tuple[Tensor, Tensor]]:
        """The predicted and the true points of each error that the truth allows."""
        posed, truth = self.figure(capture), batch.truth
        names = truth.keypoint_names
        joints = posed.points(keypoint_set(self.body, names)) if names else posed.joints[:, :JOINTS]
        pair = joints - joints[:, :1], truth.joints[batch.scored]
        compared = dict.fromkeys(("mpjpe", "reconstruction", "pa_mpjpe"), pair)
        if truth.vertices is not None and truth.capture is not None:
            found, true = compared["surface"] = posed.vertices(), truth.vertices[batch.scored]
            true_root = truth.capture.rotations[batch.scored, 0]
            scale = (found * true).sum(dim=(1, 2), keepdim=True) / found.square().sum(dim=(1, 2), keepdim=True)
            compared["scaled_surface"] = scale * found, true
            compared["unrotated_surface"] = found @ capture.rotations[:, 0], true @ true_root
        return compared

    def previews(self, batch: Batch, prediction: Prediction) -> list[Preview]:
        assert isinstance(batch, ClipBatch)
        capture = next(capture for capture in prediction if capture is not None)
        middle = len(capture.focal) // 2
        shown = [(self.figure(capture.rows(slice(middle, middle + 1))).vertices()[0], FIT_COLOUR)]
        if batch.truth.vertices is not None:
            shown.append((batch.truth.vertices[batch.scored][middle], TRUE_COLOUR))
        bodies = [vertices.numpy(force=True) * OPENCV_FLIP for vertices, _ in shown]
        lift = [0, -min(vertices[:, 1].min() for vertices in bodies), 0]
        meshes = [
            (points + lift, self.body.data.faces, colour) for points, (_, colour) in zip(bodies, shown, strict=True)
        ]
        legend = "fit in yellow, truth in blue" if len(shown) > 1 else "the fit"
        return [Preview(f"frame {int(batch.index[batch.scored][middle])}: {legend}", meshes)]

    def export_prediction(self, batch: Batch, prediction: Prediction) -> dict[str, Tensor]:
        assert isinstance(batch, ClipBatch) and prediction.final is not None
        rotations, betas, pelvis, focal, _ = prediction.final
        rows = {"poses": to_rotvec(rotations), "betas": betas, "pelvis": pelvis, "focal": focal}
        return {"index": batch.index[batch.scored], **rows}

    def export_inputs(self, batch: Batch) -> dict[str, Tensor]:
        """Every frame of the clips, scored or not."""
        assert isinstance(batch, ClipBatch)
        seen = {name: rows for name, rows in batch.evidence._asdict().items() if rows is not None}
        return {"index": batch.index, "sequence": batch.sequence, "scored": batch.scored, **seen}

    def import_prediction(self, batch: Batch, saved: SavedRows) -> Prediction:
        assert isinstance(batch, ClipBatch)
        index = batch.index[batch.scored]
        poses, betas, pelvis, focal = (saved(name, index) for name in ("poses", "betas", "pelvis", "focal"))
        return Prediction(BodyInCamera(from_rotvec(poses), betas, pelvis, focal, level(pelvis)))
