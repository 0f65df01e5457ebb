"""What every headset method shares, learned or not: the signals that it is given, and how it is scored."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.common.errors import InputWarning
from lightning_fit.datasets.motion.base import MotionBatch, MotionData
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.fitter.hmd.signals import TRACKED, TRACKED_JOINTS, Headset, Signals
from lightning_fit.methods.fitter.losses import spread_edges
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, MPJRE, PAMPJPE, V2V, GroundPenetration, SensorError
from lightning_fit.metrics.feet import SolePoints
from lightning_fit.metrics.temporal import MPJVE, Jitter, motion_metrics, update_motion_metrics

Joints = Float[Tensor, "samples joints 3"]

_BODY = slice(len(BODY_JOINTS))
_REGIONS = {"v2v_mm": (), "v2v_head_mm": ("head",), "v2v_hands_mm": ("left_hand", "right_hand")}
_HANDS = ("v2v_left_hand_mm", "v2v_right_hand_mm", "v2v_visible_hands_mm", "v2v_hidden_hands_mm")
"""Each side counts only while it is in view, as in the learned fitter's paper. `v2v_hands_mm` counts all."""
_POINTS_AT_ONCE = 2**21
"""Vertices that are scored together, which bounds the memory at about 200 MB."""


@dataclass
class HmdProtocolConfig(MethodConfig):
    """What a headset method is given, in training and in evaluation, and how its errors are averaged."""

    visibility: Literal["full", "half"] = "full"
    """`half` loses a hand whenever it is behind the headset."""
    fingertips: bool = True
    scoring: Literal["frames", "amass"] = "frames"
    """`amass`, for the head-and-hands protocols, moves the body onto the known head and weighs sequences equally."""
    metric_vertices: int | None = 512
    """V2V and GrPe read this many vertices, evenly spread; an eighth as many for a part. Unset, they read all."""


class HmdPrediction(NamedTuple):
    """Every iterate, in the world, for the scored frames of a batch in order."""

    rotations: Float[Tensor, "iterates samples joints 3 3"]
    translation: Float[Tensor, "iterates samples 3"]

    @staticmethod
    def joined(pieces: "Sequence[HmdPrediction]") -> "HmdPrediction":
        return HmdPrediction(*(torch.cat(field, dim=1) for field in zip(*pieces, strict=True)))


class HmdMethod(Method[MotionBatch, HmdPrediction]):
    """A subclass writes `predict`, from `signals(batch)` and the batch's betas alone."""

    config: HmdProtocolConfig
    scores_motion = True
    scoring_keys: ClassVar[tuple[str, ...]] = ("scoring", "metric_vertices")
    hand_sides: Float[Tensor, "hand_vertices 2"]

    def __init__(self, config: HmdProtocolConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        self.headset = Headset(body)
        regions = [self._sample(groups) for groups in _REGIONS.values()]
        self.region_sizes = [len(region) for region in regions]
        self.soles = SolePoints(body)
        self.surface = body.select(np.concatenate(regions))
        sides = np.stack([np.isin(regions[-1], body.data.groups[hand]) for hand in _REGIONS["v2v_hands_mm"]], axis=1)
        self.register_buffer("hand_sides", torch.tensor(sides, dtype=torch.float32), persistent=False)

    def _sample(self, groups: tuple[str, ...]) -> Int[np.ndarray, " vertices"]:
        data, count = self.body.data, self.config.metric_vertices
        members = np.concatenate([data.groups[name] for name in groups]) if groups else np.arange(len(data.template))
        return members if count is None else spread_edges(data, max(count // 8, 1) if groups else count, members)[:, 0]

    @property
    def iterates(self) -> int:
        """How many estimates `predict` gives for each frame."""
        return 1

    def frames_spanned(self, fps: float) -> int:
        """How many frames of a recording at this rate one estimate reads."""
        return 1

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "fit" or not isinstance(data, MotionData) or not self.trainer.is_global_zero:
            return
        fps, window = float(np.median(data.store.fps)), data.config.window
        if window < (needed := self.frames_spanned(fps)):
            message = (
                f"At {fps:g} Hz, {self.config.name} reads {needed} frames, but trains on windows of {window}, so the "
                f"oldest part of its memory stays untrained. Set data.window={needed} or more."
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def signals(self, batch: MotionBatch) -> Signals:
        """What the headset reports in every frame of the batch, under the configured protocol."""
        betas = batch.betas[:, None]
        signals = self.headset.read(from_rotvec(batch.poses), batch.translation, betas)
        lost = self.headset.behind(signals, betas) if self.config.visibility == "half" else None
        return signals.hiding(lost, tips=not self.config.fingertips)

    def protocol(self) -> dict[str, str]:
        config = self.config
        return {
            "task": "hmd",
            "joints": "22, world frame" if config.scoring == "frames" else "22, placed by the head, per sequence",
            "rotations": "21, without the root",
            "visibility": config.visibility,
            "fingertips": "yes" if config.fingertips else "no",
            "vertices": str(config.metric_vertices or "all"),
        }

    def configure_metrics(self) -> dict[str, SequenceMean]:
        equal = self.config.scoring == "amass"
        curves = {"mpjpe_mm": MPJPE, "pa_mpjpe_mm": PAMPJPE, "sensor_mm": SensorError}
        curves |= dict.fromkeys(_REGIONS, V2V) | {"grpe_mm": GroundPenetration}
        final = {"mpjre_deg": MPJRE, "mpjve_mm_s": MPJVE, "jitter_m_s3": Jitter, "true_jitter_m_s3": Jitter}
        steps = [f"/{n}" for n in range(self.iterates)] if self.iterates > 1 else [""]
        kinds: dict[str, type[SequenceMean]] = {
            name + step: kind for name, kind in curves.items() for step in steps
        } | final
        kinds |= dict.fromkeys(_HANDS if self.config.visibility == "half" else _HANDS[:2], SequenceMean)
        return {name: kind(per_sequence=equal) for name, kind in kinds.items()} | motion_metrics(equal)

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, prediction: HmdPrediction) -> None:
        sequences, visible = scored_rows(batch, batch.sequence), self.signals(batch).visible[batch.scored]
        size, fitted, true, soles = max(_POINTS_AT_ONCE // len(self.surface), 1), [], [], []
        for rows in (slice(start, start + size) for start in range(0, len(sequences), size)):
            truth, sequence = self._truth(batch, rows), sequences[rows]
            true_surface = truth.points(self.surface).split(self.region_sizes, dim=1)
            for number, (rotations, translation) in enumerate(zip(*prediction, strict=True), -len(prediction[0])):
                posed = self.body.pose(rotations[rows], translation[rows], truth.coefficients)
                misplaced = self._misplacement(posed.joints, truth.joints)
                joints = posed.joints[:, _BODY] - misplaced
                surface = (posed.points(self.surface) - misplaced).split(self.region_sizes, dim=1)
                inputs = {
                    **_joint_errors(joints, truth.joints[:, _BODY], visible[rows]),
                    **dict(zip(_REGIONS, zip(surface, true_surface, strict=True), strict=True)),
                    "grpe_mm": (surface[0],),
                }
                for name, arguments in inputs.items():
                    metrics[name + self._step(number)].update(*arguments, sequence=sequence)
            poses = (to_rotvec(each.rotations[:, 1 : len(BODY_JOINTS)]) for each in (posed, truth))
            self._update_hand_metrics(metrics, surface[-1] - true_surface[-1], visible[rows, 1:3], sequence)
            metrics["mpjre_deg"].update(*poses, sequence=sequence)
            fitted.append(joints)
            soles.append(self.soles(posed) - misplaced[:, None])
            true.append(truth.joints[:, _BODY])
        self._update_motion_metrics(metrics, batch, torch.cat(fitted), torch.cat(true), torch.cat(soles))

    def update_joint_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, saved: SavedRows) -> None:
        joints, true = saved("joints", batch.index[batch.scored])[:, _BODY], self._truth(batch).joints[:, _BODY]
        joints = joints - self._misplacement(joints, true)
        for name, arguments in _joint_errors(joints, true, self.signals(batch).visible[batch.scored]).items():
            metrics[name + self._step(-1)].update(*arguments, sequence=scored_rows(batch, batch.sequence))
        self._update_motion_metrics(metrics, batch, joints, true)

    def _update_hand_metrics(
        self,
        metrics: dict[str, SequenceMean],
        offsets: Float[Tensor, "samples hand_vertices 3"],
        visible: Bool[Tensor, "samples 2"],
        sequence: Int[Tensor, " samples"],
    ) -> None:
        counts = self.hand_sides.sum(dim=0)
        errors = 1000 * offsets.norm(dim=-1) @ self.hand_sides / counts.clamp(min=1)
        left = torch.arange(2, device=visible.device) == 0
        for name, chosen in zip(_HANDS, (visible & left, visible & ~left, visible, ~visible), strict=True):
            if name in metrics:
                metrics[name].update(errors, sequence=sequence, scored=chosen & (counts > 0))

    def _step(self, from_end: int) -> str:
        """The suffix of the metrics of an iterate, of which -1 is the last."""
        return f"/{self.iterates + from_end}" if self.iterates > 1 else ""

    def _misplacement(self, joints: Joints, true: Joints) -> Float[Tensor, "samples 1 3"]:
        """What `scoring=amass` takes off a body, to put its head on the known one."""
        head = TRACKED_JOINTS[0]
        return (joints[:, head] - true[:, head])[:, None] * (self.config.scoring == "amass")

    def _update_motion_metrics(
        self,
        metrics: dict[str, SequenceMean],
        batch: MotionBatch,
        joints: Joints,
        true_joints: Joints,
        soles: Float[Tensor, "samples 2 points 3"] | None = None,
    ) -> None:
        """Derivatives count only where all the frames that they span were fitted."""

        def in_clips(rows: Tensor) -> Tensor:
            return rows.new_zeros(*batch.scored.shape, *rows.shape[1:]).index_put((batch.scored,), rows)

        fitted, true, feet = in_clips(joints), in_clips(true_joints), None if soles is None else in_clips(soles)
        update_motion_metrics(metrics, fitted, true, feet, batch.fps, sequence=batch.sequence, scored=batch.scored)
        for name, inputs in (("mpjve_mm_s", (fitted, true)), ("jitter_m_s3", (fitted,)), ("true_jitter_m_s3", (true,))):
            scored = _ends_of_runs(batch.scored, metrics[name].warm_up + 1)
            if scored.any():
                metrics[name].update(*inputs, batch.fps, sequence=batch.sequence, scored=scored)

    def _truth(self, batch: MotionBatch, samples: slice = slice(None)) -> PosedBody:
        clips, frames = batch.scored.nonzero()[samples].unbind(dim=1)
        rotations = from_rotvec(batch.poses[clips, frames])
        return self.body.pose(rotations, batch.translation[clips, frames], batch.betas[clips])

    def previews(self, batch: MotionBatch, prediction: HmdPrediction) -> list[Preview]:
        truth, middle = self._truth(batch), prediction.translation.shape[1] // 2
        betas, signals = truth.coefficients[middle], self.signals(batch).at(batch.scored)
        fit = self.body.pose(prediction.rotations[-1, middle], prediction.translation[-1, middle], betas)
        true = self.body.pose(truth.rotations[middle], batch.translation[batch.scored][middle], betas)
        meshes = [
            (posed.vertices().cpu().numpy(), self.body.data.faces, colour)
            for posed, colour in ((fit, FIT_COLOUR), (true, TRUE_COLOUR))
        ]
        caption = f"frame {int(batch.index[batch.scored][middle])}: fit in yellow, truth in blue"
        return [Preview(caption, meshes, signals.positions[middle, signals.visible[middle]].cpu().numpy())]

    def export_prediction(self, batch: MotionBatch, prediction: HmdPrediction) -> dict[str, Tensor]:
        poses, translation = to_rotvec(prediction.rotations[-1]), prediction.translation[-1]
        return {"index": batch.index[batch.scored], "poses": poses, "translation": translation}

    def export_inputs(self, batch: MotionBatch) -> dict[str, Tensor]:
        """Every frame of the sequences, scored or not. What is not visible is zero."""
        positions, orientations, visible = self.signals(batch)
        frames = {
            "index": batch.index,
            "scored": batch.scored,
            "positions": positions * visible[..., None],
            "orientations": orientations * visible[..., : len(TRACKED), None, None],
            "visible": visible,
        }
        clips = {"sequence": batch.sequence, "fps": batch.fps, "betas": batch.betas}
        rows = {name: values.repeat_interleave(batch.index.shape[1], dim=0) for name, values in clips.items()}
        return {name: values.flatten(0, 1) for name, values in frames.items()} | rows

    def import_prediction(self, batch: MotionBatch, saved: SavedRows) -> HmdPrediction:
        index = batch.index[batch.scored]
        return HmdPrediction(from_rotvec(saved("poses", index))[None], saved("translation", index)[None])


def scored_rows(batch: MotionBatch, per_clip: Tensor) -> Tensor:
    """A clip's value, once for each of its scored frames."""
    return per_clip[batch.scored.nonzero()[:, 0]]


def _joint_errors(
    joints: Joints, true: Joints, visible: Bool[Tensor, "samples sites"]
) -> dict[str, tuple[Tensor, ...]]:
    sensors = joints[:, TRACKED_JOINTS], true[:, TRACKED_JOINTS], visible[:, : len(TRACKED)]
    return {"mpjpe_mm": (joints, true), "pa_mpjpe_mm": (joints, true), "sensor_mm": sensors}


def _ends_of_runs(marked: Bool[Tensor, "clips frames"], length: int) -> Bool[Tensor, "clips frames"]:
    return torch.nn.functional.pad(marked, (length - 1, 0)).unfold(1, length, 1).all(dim=-1)
