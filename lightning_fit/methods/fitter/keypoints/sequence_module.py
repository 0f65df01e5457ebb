"""`keypoints-sequence`: a body and its foot contacts from the keypoints of a video, through a simulated pinhole."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import normalize, pad

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.mirror import opposite_joints
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.bodies.skeleton import Skeleton
from lightning_fit.common.hashed_random import Draws
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.fitter.keypoints.sequence import BETAS, KeypointSequenceNetwork
from lightning_fit.methods.fitter.keypoints.simulate import (
    PIXELS_PER_METRE,
    CorruptionConfig,
    SimulatedDetector,
    ViewConfig,
    viewpoint,
)
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.methods.fitter.sequence import (
    JOINTS,
    Present,
    SequenceEstimate,
    SequenceLossConfig,
    SequenceNetworkConfig,
    in_runs,
    joints_of,
    lengths,
    mean_where,
    planted_feet,
    present_frames,
    sequence_losses,
)
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, PAMPJPE

_DISTANCE, _NEAREST, _FARTHEST = 4.0, 1.5, 12.0
"""Metres from the camera to the nearest point of the path: in evaluation, and the range of training."""
_FOCAL_ERROR = 0.3
"""The deviation of the logarithm of the focal length that training assumes, over the true one."""
_UPPER = ("collar", "shoulder", "elbow", "wrist", "neck", "head")
_LEG_POINTS = ("knee", "ankle", "toe", "heel")


@dataclass
class TrackingFaultsConfig:
    """The faults of a detector that change along a training clip. Each clip draws its own amounts, up to these."""

    jitter_mm: float = 20.0
    drift_mm: float = 25.0
    """Errors that last for a few frames."""
    occlusions: float = 0.5
    """The share of clips in which points are hidden for a while: missing, or misplaced and less confident."""
    swaps: float = 0.15
    """The share of clips in which the legs are briefly swapped."""


@dataclass
class KeypointSequenceConfig(MethodConfig):
    view: ViewConfig = field(default_factory=ViewConfig)
    network: SequenceNetworkConfig = field(default_factory=SequenceNetworkConfig)
    loss: SequenceLossConfig = field(default_factory=SequenceLossConfig)
    corruption: CorruptionConfig = field(
        default_factory=lambda: CorruptionConfig(noise_mm=22.0, missing=0.1, swaps=0.0, outliers=0.0, perspective=0.0)
    )
    """The faults that stay the same along a training clip."""
    faults: TrackingFaultsConfig = field(default_factory=TrackingFaultsConfig)
    posture: float = 0.12
    """Radians of constant random turn of the joints of the arms and head, and a third of it of the others."""


class KeypointSequencePrediction(NamedTuple):
    """For the scored frames of a batch, in order. The root turns in the camera's axes."""

    rotations: Float[Tensor, "samples 22 3 3"]
    betas: Float[Tensor, "samples betas"]
    contacts: Float[Tensor, "samples 4"]
    """Probabilities."""


class _Footage(NamedTuple):
    """What a camera sees of some clips, and the truth in its axes."""

    rays: Float[Tensor, "clips frames points 3"]
    confidence: Float[Tensor, "clips frames points"]
    orientations: Float[Tensor, "clips frames 22 3 3"]
    joints: Float[Tensor, "clips frames 22 3"]
    """About the pelvis."""
    planted: Bool[Tensor, "clips frames 4"]
    up: Float[Tensor, "clips 1 3"]


class KeypointSequence(Method[MotionBatch, KeypointSequencePrediction]):
    """Each clip is filmed by one still camera, which looks at the middle of its path."""

    Config = KeypointSequenceConfig
    config: KeypointSequenceConfig
    has_unused_parameters = False
    posture: Float[Tensor, "22 1"]
    swapped_legs: Int[Tensor, " points"]

    def __init__(self, config: KeypointSequenceConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        require_whole_body(body)
        self.detector, self.skeleton = SimulatedDetector(), Skeleton(body, keypoint_set(body, NAMES), JOINTS)
        self.network = KeypointSequenceNetwork(config.network)
        shares = [0.0] + [1.0 if name.endswith(_UPPER) else 1 / 3 for name in BODY_JOINTS[1:]]
        others = enumerate(opposite_joints(NAMES).tolist())
        legs = [other if NAMES[own].endswith(_LEG_POINTS) else own for own, other in others]
        self.register_buffer("posture", torch.tensor(shares)[:, None], persistent=False)
        self.register_buffer("swapped_legs", torch.tensor(legs), persistent=False)

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        present, footage = batch.scored, self._film(batch, batch.scored, training=True)
        estimate = self.network(footage.rays, footage.confidence, batch.fps, present)
        with full_precision(batch.poses):
            bones = self.skeleton.shape(self._betas(estimate, present)[:, None])[..., :JOINTS, :]
            misses = joints_of(self.skeleton.tree, estimate.orientations, bones) - footage.joints
            terms = sequence_losses(
                estimate, misses, footage.orientations, footage.planted, present, batch.fps, self.config.loss
            )
            tilts = lengths(estimate.others[..., :3] - footage.up)[..., None]
            return terms | {"vertical": mean_where(tilts, present)}

    def _betas(self, estimate: SequenceEstimate, present: Present) -> Float[Tensor, "clips betas"]:
        betas = (estimate.others[..., 3:] * present[..., None]).sum(dim=1) / present.sum(dim=1, keepdim=True)
        return betas[:, : min(BETAS, self.body.num_betas)]

    def predict(self, batch: MotionBatch) -> KeypointSequencePrediction:
        present = present_frames(batch.index)
        footage = self._film(batch, present)
        estimate = self.network(footage.rays, footage.confidence, batch.fps, present)
        with full_precision(batch.poses):
            rotations = self.skeleton.tree.relative(estimate.orientations[batch.scored])
        betas = self._betas(estimate, present)[batch.scored.nonzero()[:, 0]]
        return KeypointSequencePrediction(rotations, betas, estimate.contacts[batch.scored].sigmoid())

    @torch.no_grad()
    def _film(self, batch: MotionBatch, present: Present, training: bool = False) -> _Footage:
        """In evaluation, the camera depends on the sequence's number alone, and the noise on the frame's."""
        config, (clips, frames) = self.config, batch.index.shape
        keys = torch.randint_like(batch.sequence, 2**31) if training else batch.sequence
        draws, poses = Draws(keys), batch.poses[:, :, :JOINTS]
        with full_precision(poses):
            if training:
                poses = poses + config.posture * self.posture * torch.randn_like(poses[:, :1])
            posed = self.skeleton.pose(from_rotvec(poses), batch.translation, self.skeleton.shape(batch.betas[:, None]))
            pelvis = posed.joints[:, :, :1]
            middle = (pelvis.amin(dim=1, keepdim=True) + pelvis.amax(dim=1, keepdim=True)) / 2
            view_from_world = viewpoint(draws, varied=training).view_from_world[:, None]
            points, pelvis = ((each - middle) @ view_from_world.mT for each in (posed.sites, pelvis))

            # The detector's faults are measured in metres at the body, so the picture is scaled to that.
            near = draws.between(math.log(_NEAREST), math.log(_FARTHEST)).exp() if training else _DISTANCE
            distance = (near + pelvis[..., 2].amax(dim=(1, 2)))[:, None, None, None]
            depth = distance - pelvis[..., 2:]
            image = points[..., :2] * depth / (distance - points[..., 2:]).clamp(min=0.3) - pelvis[..., :2]
            flat = torch.cat([image, points[..., 2:] - pelvis[..., 2:]], dim=-1).flatten(0, 1)
            if training:
                same = Draws((keys + 1)[:, None].expand(-1, frames).flatten())
                detected = self.detector.varied(flat, same, config.corruption, config.view)
            else:
                detected = self.detector.stated(flat, Draws(batch.index.flatten()), config.view)
            image, confidence = (each.unflatten(0, (clips, frames)) for each in detected)
            image = image / PIXELS_PER_METRE
            if training:
                image, confidence = self._with_tracking_faults(image, confidence)
            tangents = (image + torch.stack([pelvis[..., 0], -pelvis[..., 1]], dim=-1)) / depth
            if training:
                tangents = tangents * (_FOCAL_ERROR * draws.normal(1, 1, 1)).exp()

            camera_from_world = self.network.upright @ view_from_world
            return _Footage(
                normalize(pad(tangents, (0, 1), value=1.0), dim=-1),
                confidence * present[..., None],
                camera_from_world[:, :, None] @ posed.orientations,
                (posed.joints - posed.joints[:, :, :1]) @ camera_from_world.mT,
                planted_feet(posed.joints, batch.fps),
                camera_from_world[..., 1],
            )

    def _with_tracking_faults(
        self, image: Float[Tensor, "clips frames points 2"], confidence: Float[Tensor, "clips frames points"]
    ) -> tuple[Float[Tensor, "clips frames points 2"], Float[Tensor, "clips frames points"]]:
        config, (clips, frames, points) = self.config.faults, confidence.shape
        jitter, drift, occluded, swapped, blind, trust = torch.rand(6, clips, 1, 1, device=image.device)
        # A fifth of the hidden stretches hide the whole person.
        cover = in_runs(clips, frames, points + 1, 10, image)
        hidden = (occluded < config.occlusions) & ((cover[..., 1:] > 1.2) | (cover[..., :1] > 1.8))
        drift = (config.drift_mm / 1000 * drift.square() + 0.05 * hidden)[..., None]
        image = image + drift * in_runs(clips, frames, 2 * points, 6, image).unflatten(-1, (points, 2))
        image = image + (config.jitter_mm / 1000 * jitter)[..., None] * torch.randn_like(image)
        crossed = (swapped < config.swaps) & (in_runs(clips, frames, 1, 3, image) > 1.5)
        image = image.index_select(2, self.swapped_legs).where(crossed[..., None], image)
        # Detectors differ in what their confidences mean, so only differences within a clip may count.
        confidence = (confidence > 0) * (0.6 + 0.4 * trust) * (1 - 0.5 * hidden)
        return image, confidence * ~(hidden & (blind < 0.5))

    def protocol(self) -> dict[str, str]:
        view = self.config.view
        keypoints = f"{view.layout} through one pinhole a sequence, {view.faults}"
        return {"task": "keypoints", "joints": "22, about the pelvis", "keypoints": keypoints}

    def configure_metrics(self) -> dict[str, SequenceMean]:
        return {"pa_mpjpe_mm": PAMPJPE(), "mpjpe_mm": MPJPE(), "contact_error_percent": SequenceMean()}

    def update_metrics(
        self, metrics: dict[str, SequenceMean], batch: MotionBatch, prediction: KeypointSequencePrediction
    ) -> None:
        _, joints = self.skeleton.tree(prediction.rotations, self.skeleton.shape(prediction.betas)[:, :JOINTS])
        footage, sequence = self._score_joints(metrics, batch, joints)
        wrong = (prediction.contacts > 0.5) != footage.planted[batch.scored]
        metrics["contact_error_percent"].update(100 * wrong.float().mean(dim=-1), sequence=sequence)

    def update_joint_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, saved: SavedRows) -> None:
        """The joints are in the camera's axes, anywhere: they are compared about the pelvis."""
        self._score_joints(metrics, batch, saved("joints", batch.index[batch.scored])[:, :JOINTS])

    def _score_joints(
        self, metrics: dict[str, SequenceMean], batch: MotionBatch, joints: Float[Tensor, "samples 22 3"]
    ) -> tuple[_Footage, Int[Tensor, " samples"]]:
        footage, sequence = self._film(batch, batch.scored), batch.sequence[batch.scored.nonzero()[:, 0]]
        for name in ("pa_mpjpe_mm", "mpjpe_mm"):
            metrics[name].update(joints - joints[:, :1], footage.joints[batch.scored], sequence=sequence)
        return footage, sequence

    def previews(self, batch: MotionBatch, prediction: KeypointSequencePrediction) -> list[Preview]:
        middle = len(prediction.betas) // 2
        true = self.skeleton.tree.relative(self._film(batch, batch.scored).orientations[batch.scored][middle])
        bodies = []
        for rotations in (prediction.rotations[middle], true):
            upright = torch.cat([self.network.upright @ rotations[:1], rotations[1:]])
            bodies.append(self.body.pose(upright, betas=prediction.betas[middle]).vertices().cpu().numpy())
        lift, faces = [0, -min(vertices[:, 1].min() for vertices in bodies), 0], self.body.data.faces
        meshes = [(each + lift, faces, colour) for each, colour in zip(bodies, (FIT_COLOUR, TRUE_COLOUR), strict=True)]
        return [Preview(f"frame {int(batch.index[batch.scored][middle])}: fit in yellow, truth in blue", meshes)]

    def export_prediction(self, batch: MotionBatch, prediction: KeypointSequencePrediction) -> dict[str, Tensor]:
        arrays = {"poses": to_rotvec(prediction.rotations), "betas": prediction.betas, "contacts": prediction.contacts}
        return {"index": batch.index[batch.scored], **arrays}

    def export_inputs(self, batch: MotionBatch) -> dict[str, Tensor]:
        """Every frame of the sequences, scored or not, with unit rays to the points of `NAMES`, or zeros."""
        rays, confidence, *_ = self._film(batch, torch.ones_like(batch.scored))
        frames = {"index": batch.index, "scored": batch.scored, "confidence": confidence}
        frames |= {"rays": rays * (confidence > 0)[..., None]}
        frames |= {name: getattr(batch, name)[:, None].expand_as(batch.index) for name in ("sequence", "fps")}
        return {name: values.flatten(0, 1) for name, values in frames.items()}

    def import_prediction(self, batch: MotionBatch, saved: SavedRows) -> KeypointSequencePrediction:
        poses, betas, contacts = (saved(name, batch.index[batch.scored]) for name in ("poses", "betas", "contacts"))
        return KeypointSequencePrediction(from_rotvec(poses), betas, contacts)
