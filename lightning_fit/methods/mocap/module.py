"""`mocap`: a network that is pretrained on rendered people, and then tunes itself to each clip without labels."""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.skeleton import Skeleton
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.video.base import JOINTS, BodyInCamera, ClipBatch, StillBatch
from lightning_fit.datasets.video.crops import Evidence
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.mocap.adaptation import Adapted, adapt
from lightning_fit.methods.mocap.config import MocapConfig
from lightning_fit.methods.mocap.estimate import WindowEstimate, decode, encode
from lightning_fit.methods.mocap.figure import coarse_mesh
from lightning_fit.methods.mocap.network import MocapNetwork
from lightning_fit.methods.mocap.task import Batch, ClipTask, Prediction

_SUPERVISED_VERTICES = 40


class Mocap(ClipTask):
    """Every clip starts from the module's own weights, which adaptation never changes."""

    Config = MocapConfig
    config: MocapConfig
    has_unused_parameters = False

    def __init__(self, config: MocapConfig, body: BodyModel) -> None:
        super().__init__(config, body, config.adapt.vertices)
        if config.network.betas > body.num_betas:
            raise InputError(f"method.network.betas is {config.network.betas}; {body.name} has {body.num_betas}.")
        self.network = MocapNetwork(config.network)
        sites, _ = coarse_mesh(body.data.template, body.data.faces, _SUPERVISED_VERTICES)
        self.skeleton = Skeleton(body, body.select(sites), JOINTS)

    def adapt(self, evidence: Evidence, earlier: BodyInCamera | None = None) -> Adapted:
        return adapt(self.network, self.figure, evidence, self.config.adapt, earlier)

    def predict(self, batch: Batch) -> Prediction:
        assert isinstance(batch, ClipBatch)
        evidence = batch.evidence
        with full_precision(evidence.keypoints):
            pretrained = decode(self.network(evidence), evidence).rows(batch.scored)
            if self.fitting:  # too slow to repeat while pretraining
                return Prediction(None, pretrained)
            return Prediction(self.adapt(evidence).capture.rows(batch.scored), pretrained)

    def losses(self, batch: Batch) -> dict[str, Float[Tensor, ""]]:
        assert isinstance(batch, StillBatch)
        if not self.config.network.coordinates and len(batch.evidence.images) < len(batch.evidence.keypoints):
            raise InputError("Without method.network.coordinates every sample needs an image. Set data.rendered=1.")
        found, weights = self.network(batch.evidence), self.config.supervision
        with full_precision(found.betas):
            true = encode(batch.capture, batch.evidence)
            betas = pad(true.betas, (0, found.betas.shape[1] - true.betas.shape[1]))
            camera, true_camera = (torch.cat([e.shift, e.log_scale, e.log_focal], dim=-1) for e in (found, true))
            terms = {
                "pose": weights.pose * mse_loss(found.rotations[:, 1:], true.rotations[:, 1:]),
                "shape": weights.shape * mse_loss(found.betas, betas),
                "rotation": weights.rotation * mse_loss(found.rotations[:, 0], true.rotations[:, 0]),
                "translation": weights.translation * mse_loss(camera, true_camera),
                "up": weights.up * mse_loss(found.up, true.up),
            }
            if weights.points or weights.projection:
                (points, seen), (true_points, truly_seen) = self._points(found), self._points(true)
                terms["points"] = weights.points * (points - true_points).norm(dim=-1).mean()
                terms["projection"] = weights.projection * (seen - truly_seen).norm(dim=-1).mean()
        return terms

    def _points(
        self, estimate: WindowEstimate
    ) -> tuple[Float[Tensor, "frames points 3"], Float[Tensor, "frames points 2"]]:
        """Joints and some vertices about the pelvis, and where they are in the window."""
        offsets = self.skeleton.shape(estimate.betas)
        posed = self.skeleton.pose(estimate.rotations, -offsets[:, 0], offsets)
        points = torch.cat([posed.joints[:, 1:], posed.sites], dim=1)
        return points, estimate.project(points)
