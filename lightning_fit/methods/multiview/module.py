"""`multiview`: the fit of section 4, scored on generated scenes. It has nothing to train."""

from dataclasses import dataclass, field, fields

import torch
from jaxtyping import Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.multiview.scenes import FRAMED_METRES, SceneConfig, Scenes, generate_scenes
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, PAMPJPE, V2V, AlignedPointError
from lightning_fit.problem import BodyState, FitConfig, fit_frames
from lightning_fit.problem.config import PriorConfig
from lightning_fit.problem.sites import named_sites

_CHUNK = 32
_REGIONS = {"v2v_head_mm": ("head",), "v2v_hands_mm": ("left_hand", "right_hand")}
_SAVED = ("translation", "betas", "face_identity", "expression")


@dataclass
class EnergyConfig:
    """The weights of the regularisers, against a data term in standard deviations. Zero leaves a term out."""

    body_identity: float = 1.0
    face_identity: float = 1.0
    expression: float = 1.0
    body_pose: float = 0.5
    hand_pose: float = 1.0
    intersection: float = 1.0
    joint_limits: float = 0.0
    """The paper has none."""
    body_blur: float = 0.05
    """Radians by which the body's mixture is widened in every direction."""
    hand_blur: float = 0.05
    outlier: float = 4.0
    """Standard deviations beyond which a landmark's pull fades."""

    def as_fit_config(self) -> FitConfig:
        for name in (each.name for each in fields(self)):
            least = 0.001 if name in ("outlier", "hand_blur") else 0
            if not least <= getattr(self, name) <= 1e6:
                raise InputError(f"method.energy.{name} must lie between {least} and 1,000,000.")
        prior = PriorConfig(
            pose=self.body_pose,
            hands=self.hand_pose,
            shape=self.body_identity,
            face=self.face_identity,
            expression=self.expression,
            joint_limits=self.joint_limits,
            intersection=self.intersection,
            pose_blur=self.body_blur,
            hand_blur=self.hand_blur,
        )
        return FitConfig(prior, outlier=self.outlier, betas=32)


@dataclass
class MultiviewConfig(MethodConfig):
    scene: SceneConfig = field(default_factory=SceneConfig)
    energy: EnergyConfig = field(default_factory=EnergyConfig)
    iterations: int = 6
    """The most Levenberg-Marquardt steps on the whole energy."""


class MultiviewFit(Method[MotionBatch, BodyState]):
    """Each scored frame lends its pose to a scene, and is fitted alone: no identity or motion is shared."""

    Config = MultiviewConfig
    config: MultiviewConfig
    trainable = False

    def __init__(self, config: MultiviewConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        config.scene.check()
        if config.iterations < 0:
            raise InputError(f"method.iterations is {config.iterations}; it must be 0 or more.")
        require_whole_body(body)
        self.fit_config = config.energy.as_fit_config()

    def scenes(self, batch: MotionBatch, samples: slice) -> Scenes:
        """For some of the batch's scored frames."""
        rows = (values[batch.scored][samples] for values in (batch.poses, batch.translation, batch.index))
        return generate_scenes(self.body, self.config.scene, *rows)

    def predict(self, batch: MotionBatch) -> BodyState:
        with full_precision(batch.poses):
            views = (self.scenes(batch, samples).views() for samples in _chunks(batch))
            steps = self.config.iterations
            return BodyState.join(fit_frames(self.body, v, config=self.fit_config, iterations=steps) for v in views)

    def protocol(self) -> dict[str, str]:
        scene = self.config.scene
        return {
            "task": "multiview",
            "views": str(scene.views),
            "landmarks": f"{scene.landmarks}{'' if scene.hidden else ', visible only'}, noise {scene.noise_px:g} px",
            "images": f"{scene.size} px across {FRAMED_METRES:g} m",
            "scenes": "generated; world frame, all vertices",
        }

    def configure_metrics(self) -> dict[str, SequenceMean]:
        surfaces = {name: V2V() for name in ("v2v_mm", *_REGIONS)} | {"pa_v2v_mm": AlignedPointError()}
        return surfaces | {"mpjpe_mm": MPJPE(), "pa_mpjpe_mm": PAMPJPE(), "reprojection_px": SequenceMean()}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, prediction: BodyState) -> None:
        sequences, groups = batch.sequence[batch.scored.nonzero()[:, 0]], self.body.data.groups
        for samples in _chunks(batch):
            truth, names, cameras, pixels, _ = self.scenes(batch, samples)
            fit, true = prediction.take(samples).pose(self.body), truth.pose(self.body)
            surfaces = fit.vertices(), true.vertices()
            joints = fit.joints[:, : len(BODY_JOINTS)], true.joints[:, : len(BODY_JOINTS)]
            errors = (cameras.project(named_sites(self.body, names).positions(fit)[:, None]) - pixels).norm(dim=-1)
            inputs = {
                **dict.fromkeys(("v2v_mm", "pa_v2v_mm"), surfaces),
                **dict.fromkeys(("mpjpe_mm", "pa_mpjpe_mm"), joints),
                "reprojection_px": (errors.flatten(1).nanmedian(dim=1).values,),
            }
            for name, parts in _REGIONS.items():
                members = torch.cat([torch.as_tensor(groups[part]) for part in parts])
                inputs[name] = tuple(surface[:, members] for surface in surfaces)
            for name, arguments in inputs.items():
                metrics[name].update(*arguments, sequence=sequences[samples])

    def update_joint_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, saved: SavedRows) -> None:
        """The joints are in the cameras' world."""
        joints, sequences = saved("joints", _index(batch)), batch.sequence[batch.scored.nonzero()[:, 0]]
        for samples in _chunks(batch):
            true = self.scenes(batch, samples).truth.pose(self.body).joints[:, : len(BODY_JOINTS)]
            for name in ("mpjpe_mm", "pa_mpjpe_mm"):
                metrics[name].update(joints[samples, : len(BODY_JOINTS)], true, sequence=sequences[samples])

    def previews(self, batch: MotionBatch, prediction: BodyState) -> list[Preview]:
        middle = slice(prediction.frames // 2, prediction.frames // 2 + 1)
        shown = ((prediction.take(middle), FIT_COLOUR), (self.scenes(batch, middle).truth, TRUE_COLOUR))
        meshes = [(s.pose(self.body).vertices()[0].cpu().numpy(), self.body.data.faces, colour) for s, colour in shown]
        return [Preview(f"frame {int(_index(batch)[middle])}: fit in yellow, truth in blue", meshes)]

    def export_inputs(self, batch: MotionBatch) -> dict[str, Tensor]:
        """Each view's landmarks in pixels, zero where they are not `seen`, and its camera as OpenCV describes one."""
        _, _, cameras, pixels, _ = self.scenes(batch, slice(None))
        lens = {name: getattr(cameras, name) for name in ("matrix", "distortion", "rotation", "translation")}
        landmarks = {"index": _index(batch), "landmarks": pixels.nan_to_num(), "seen": pixels[..., 0].isfinite()}
        return landmarks | {f"camera_{name}": values for name, values in lens.items()}

    def export_prediction(self, batch: MotionBatch, prediction: BodyState) -> dict[str, Tensor]:
        parts = prediction.fields
        return {"index": _index(batch), "poses": to_rotvec(prediction.rotations)} | {key: parts[key] for key in _SAVED}

    def import_prediction(self, batch: MotionBatch, saved: SavedRows) -> BodyState:
        index = _index(batch)
        return BodyState.of(self.body, from_rotvec(saved("poses", index)), *(saved(key, index) for key in _SAVED))


def _index(batch: MotionBatch) -> Int[Tensor, " samples"]:
    return batch.index[batch.scored]


def _chunks(batch: MotionBatch) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, int(batch.scored.sum()), _CHUNK)]
