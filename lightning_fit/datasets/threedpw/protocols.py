"""The four ways in which papers score 3DPW. Their figures are not comparable with one another."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.geometry.procrustes import align

METRICS = ("pa_mpjpe_mm", "mpjpe_mm", "pa_mpjpe_24_mm", "pck_percent", "auc_percent", "mpjae_deg")

_LSP_ROWS = [6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]
_DETECTED_LIMBS = slice(2, 14)
"""Of COCO-18, without the nose, neck, eyes and ears."""
_HIP_ROWS = [1, 4]
_LIMB_JOINTS = [1, 2, 4, 5, 7, 8, 16, 17, 18, 19, 20, 21]
_TURNED_JOINTS = [0, 1, 2, 4, 5, 16, 17, 18, 19]
_PCK_METRES, _AUC_METRES = 0.05, 0.2

Frames = Bool[np.ndarray, " frames"]
Joints = Float[Tensor, "frames joints 3"]


@dataclass(frozen=True)
class Protocol:
    """Which frames count, and on which joints."""

    keeps: Callable[[Frames, Float[np.ndarray, "frames 18"]], Frames]
    """From the camera's validity and the detections' confidence."""
    joints: str
    true_model: Literal["gendered", "neutral", "male"] | None = None
    """The SMPL model whose mesh gives the true 14 joints. Unset, no mesh is needed."""
    fitted_model: Literal["neutral", "male"] | None = None
    """The SMPL model that takes the fitted rotations, where the fit's own body has another mesh."""


PROTOCOLS = {
    "spin": Protocol(lambda valid, _: valid, "14, about the regressed pelvis", "gendered", "neutral"),
    "vibe": Protocol(
        lambda _, seen: (seen[:, _DETECTED_LIMBS] > 0.3).sum(axis=1) > 6,
        "14, about the hips, where 7 limb joints are detected",
        "neutral",
        "neutral",
    ),
    "challenge": Protocol(lambda valid, seen: valid & (seen > 0).any(axis=1), "24, about the pelvis"),
    "lgd": Protocol(lambda valid, _: valid, "14 and 24, aligned", "male", "male"),
}


class ThreeDPWBatch(NamedTuple):
    """Single frames of single people. The truth is in the view frame: X right, Y up, Z towards the camera."""

    keypoints: Float[Tensor, "frames 18 2"]
    """OpenPose's detections in pixels, in COCO-18's order."""
    confidence: Float[Tensor, "frames 18"]
    joints: Float[Tensor, "frames 24 3"]
    orientations: Float[Tensor, "frames 22 3 3"]
    regressed: Float[Tensor, "frames regressed 3"]
    """Human3.6M's 17 joints on the true mesh, or none if the protocol uses no mesh."""
    index: Int[Tensor, " frames"]  # type: ignore[assignment]
    sequence: Int[Tensor, " frames"]
    scorer: "Scorer"


class Scorer(nn.Module):
    """Scores bodies in the view frame by one protocol. It travels with each batch, so a method needs no SMPL file."""

    def __init__(
        self, protocol: str, model: BodyModel | None, regressor: Float[np.ndarray, "17 vertices"] | None
    ) -> None:
        super().__init__()
        self.protocol = protocol
        # A copy, since Lightning moves a batch's modules in place, and the original goes on making the truth.
        self.model = None if model is None else BodyModel(model.data)
        self.points = None if self.model is None or regressor is None else self.model.regress(regressor)

    def forward(self, fitted: PosedBody, truth: ThreeDPWBatch) -> dict[str, Float[Tensor, " frames"]]:
        """Each frame's value of the protocol's metrics."""
        joints = _smpl_joints(fitted)
        if self.protocol == "challenge":
            turned = fitted.orientations[:, _TURNED_JOINTS], truth.orientations[:, _TURNED_JOINTS]
            angles = roma.rotmat_geodesic_distance(*turned)
            return self.of_joints(joints, truth) | {"mpjae_deg": angles.mean(dim=-1) * 180 / math.pi}
        scores = self.of_joints(self._regress(fitted), truth)
        return scores | {"pa_mpjpe_24_mm": _aligned_mm(joints, truth.joints)} if self.protocol == "lgd" else scores

    def of_joints(self, found: Joints, truth: ThreeDPWBatch) -> dict[str, Float[Tensor, " frames"]]:
        """The metrics that need only positions: of SMPL's 24 joints in the challenge, and else of Human3.6M's 17."""
        true = truth.joints if self.protocol == "challenge" else truth.regressed
        if found.shape != true.shape:
            raise ValueError(f"the {self.protocol} protocol scores {true.shape[1]} joints")
        if self.protocol == "challenge":
            return _challenge(found, true)
        scores = {"pa_mpjpe_mm": _aligned_mm(found[:, _LSP_ROWS], true[:, _LSP_ROWS])}
        if self.protocol == "lgd":
            return scores
        offsets = found - true
        offsets = offsets - offsets[:, [0] if self.protocol == "spin" else _HIP_ROWS].mean(dim=1, keepdim=True)
        return scores | {"mpjpe_mm": 1000 * offsets[:, _LSP_ROWS].norm(dim=-1).mean(dim=-1)}

    def _regress(self, fitted: PosedBody) -> Joints:
        assert self.model is not None and self.points is not None
        if fitted.body.data.identity != self.model.data.identity:
            fitted = self.model.pose(fitted.rotations[:, : len(BODY_JOINTS)])
        return fitted.points(self.points)


def _smpl_joints(posed: PosedBody) -> Joints:
    """SMPL's 24. On a body with fingers, the middle knuckles stand in for its two hand joints."""
    names = posed.body.joint_names
    hands = [f"{side}_hand" if f"{side}_hand" in names else f"{side}_middle1" for side in ("left", "right")]
    return posed.joints[:, [names.index(name) for name in (*BODY_JOINTS, *hands)]]


def _aligned_mm(found: Joints, true: Joints) -> Float[Tensor, " frames"]:
    return 1000 * (align(found, true) - true).norm(dim=-1).mean(dim=-1)


def _challenge(joints: Joints, true: Joints) -> dict[str, Float[Tensor, " frames"]]:
    offsets = joints - true
    errors = (offsets - offsets[:, :1]).norm(dim=-1)
    limbs = errors[:, _LIMB_JOINTS]
    return {
        "pa_mpjpe_mm": _aligned_mm(joints, true),
        "mpjpe_mm": 1000 * errors.mean(dim=-1),
        "pck_percent": 100 * (limbs < _PCK_METRES).float().mean(dim=-1),
        "auc_percent": 100 * torch.relu(1 - limbs / _AUC_METRES).mean(dim=-1),
    }
