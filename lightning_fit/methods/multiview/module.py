"""`multiview`: the fit of section 4, scored on generated scenes. It has nothing to train."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.landmark_sets import DENSE, SPARSE
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.multiview.model import EnergyConfig, LandmarkModel
from lightning_fit.methods.multiview.scenes import FRAMED_METRES, SceneConfig, Scenes, generate_scenes
from lightning_fit.methods.multiview.stills import fit_stills
from lightning_fit.methods.multiview.unknowns import Parts, pose
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, PAMPJPE, V2V, AlignedPointError
from lightning_fit.solvers.state import Articulation

_CHUNK = 32
_REGIONS = {"v2v_head_mm": ("head",), "v2v_hands_mm": ("left_hand", "right_hand")}
_SAVED = ("translation", "betas", "face_identity", "expression")


@dataclass
class MultiviewConfig(MethodConfig):
    scene: SceneConfig = field(default_factory=SceneConfig)
    energy: EnergyConfig = field(default_factory=EnergyConfig)
    iterations: int = 6
    """The most Levenberg-Marquardt steps on the whole energy."""


class MultiviewFit(Method[MotionBatch, Articulation]):
    """Each scored frame lends its pose to a scene, and is fitted alone: no identity or motion is shared."""

    Config = MultiviewConfig
    config: MultiviewConfig
    trainable = False

    def __init__(self, config: MultiviewConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        config.scene.check()
        if config.iterations < 0:
            raise InputError(f"method.iterations is {config.iterations}; it must be 0 or more.")
        self.model = LandmarkModel(body, DENSE if config.scene.landmarks == "dense" else SPARSE, config.energy)

    def scenes(self, batch: MotionBatch, samples: slice) -> Scenes:
        """For some of the batch's scored frames."""
        rows = (values[batch.scored][samples] for values in (batch.poses, batch.translation, batch.index))
        return generate_scenes(self.model, self.config.scene, *rows)

    def predict(self, batch: MotionBatch) -> Articulation:
        with full_precision(batch.poses):
            scenes = (self.scenes(batch, samples) for samples in _chunks(batch))
            return Articulation.join(fit_stills(self.model, s.cameras, s.seen, self.config.iterations) for s in scenes)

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

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, prediction: Articulation) -> None:
        sequences, groups = batch.sequence[batch.scored.nonzero()[:, 0]], self.body.data.groups
        for samples in _chunks(batch):
            truth, cameras, seen = self.scenes(batch, samples)
            fit, true = pose(self.body, prediction.take(samples)), pose(self.body, truth)
            surfaces = fit.vertices(), true.vertices()
            joints = fit.joints[:, : len(BODY_JOINTS)], true.joints[:, : len(BODY_JOINTS)]
            errors = (cameras.project(self.model.points(fit)[:, None]) - seen.pixels).norm(dim=-1)
            inputs = {
                **dict.fromkeys(("v2v_mm", "pa_v2v_mm"), surfaces),
                **dict.fromkeys(("mpjpe_mm", "pa_mpjpe_mm"), joints),
                "reprojection_px": (errors.where(seen.seen, torch.nan).flatten(1).nanmedian(dim=1).values,),
            }
            for name, parts in _REGIONS.items():
                members = torch.cat([torch.as_tensor(groups[part]) for part in parts])
                inputs[name] = tuple(surface[:, members] for surface in surfaces)
            for name, arguments in inputs.items():
                metrics[name].update(*arguments, sequence=sequences[samples])

    def previews(self, batch: MotionBatch, prediction: Articulation) -> list[Preview]:
        middle = slice(len(prediction.vector) // 2, len(prediction.vector) // 2 + 1)
        shown = ((prediction.take(middle), FIT_COLOUR), (self.scenes(batch, middle).truth, TRUE_COLOUR))
        meshes = [(pose(self.body, s).vertices()[0].cpu().numpy(), self.body.data.faces, colour) for s, colour in shown]
        return [Preview(f"frame {int(_index(batch)[middle])}: fit in yellow, truth in blue", meshes)]

    def export_prediction(self, batch: MotionBatch, prediction: Articulation) -> dict[str, Tensor]:
        parts = Parts.of(prediction, self.body)._asdict()
        return {"index": _index(batch), "poses": to_rotvec(prediction.rotations)} | {key: parts[key] for key in _SAVED}

    def import_prediction(self, batch: MotionBatch, saved: SavedRows) -> Articulation:
        index = _index(batch)
        return Articulation(from_rotvec(saved("poses", index)), torch.cat([saved(key, index) for key in _SAVED], dim=1))


def _index(batch: MotionBatch) -> Int[Tensor, " samples"]:
    return batch.index[batch.scored]


def _chunks(batch: MotionBatch) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, int(batch.scored.sum()), _CHUNK)]
