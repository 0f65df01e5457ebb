"""The learned fitter's answer for each frame, moved from its weak-perspective crop into a true camera."""

from collections.abc import Sequence
from typing import NamedTuple

import roma
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.rotations import rotate
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.simulate import view_from_level
from lightning_fit.methods.fitter.keypoints.weak_perspective import Unknowns
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.problem.state import BodyState

_NEARBY_SECONDS = 0.15
_FLIP_RADIANS = 0.8


class PoseEstimate(NamedTuple):
    """A body in each frame, in the camera's world."""

    state: BodyState
    up: Float[Tensor, "frames 3"]
    """The vertical, as each pose suggests it."""


def estimate_poses(
    fitter: KeypointFitter,
    body: BodyModel,
    camera: Camera,
    pixels: Float[Tensor, "frames points 2"],
    confidence: Float[Tensor, "frames points"],
    names: Sequence[str],
) -> PoseEstimate:
    """The network knows people who are straight ahead, so each frame is shown from a camera that is turned to them."""
    rays = normalize(camera.unproject(pixels), dim=-1)
    ahead = normalize((rays * (confidence > 0)[..., None]).sum(1) + rays.new_tensor([0, 0, 1e-6]), dim=-1)
    right = normalize(torch.linalg.cross(ahead.new_tensor([[0, 1, 0]]), ahead), dim=-1)
    turned_from_camera = torch.stack([right, torch.linalg.cross(ahead, right), ahead], dim=1)
    turned = rays @ turned_from_camera.mT
    focal = camera.focal.mean(-1).view(-1, 1, 1)
    observation = fitter.observe(focal * turned[..., :2] / turned[..., 2:].clamp_min(0.1), confidence, names)
    found = Parameters(*(part[-1] for part in fitter.fit(observation)))
    unknowns, crop = Unknowns.of(found), observation.crop

    depth = focal[:, 0] / (unknowns.log_scale.exp() * crop.unit[:, 0, :1])
    pelvis = depth * pad((crop.to_pixels(unknowns.shift[:, None]) / focal)[:, 0], (0, 1), value=1.0)
    world_from_turned = (turned_from_camera @ camera.rotation).mT
    world_from_view = world_from_turned * rays.new_tensor(OPENCV_FLIP)
    rotations = torch.cat([world_from_view[:, None] @ found.rotations[:, :1], found.rotations[:, 1:]], dim=1)
    # Rotations carry over between bodies with this tree, and shapes do not.
    alike = (body.data.family, body.data.gender) == (fitter.body.data.family, fitter.body.data.gender)
    betas = alike * unknowns.betas[:, : body.num_betas]
    translation = rotate(world_from_turned, pelvis) + camera.position - body.rest_joints(betas)[:, 0]
    up = rotate(world_from_view, view_from_level(unknowns.tilt)[..., 1])
    return PoseEstimate(BodyState.of(body, rotations, translation, betas), up)


def agrees_with_neighbours(
    roots: Float[Tensor, "frames 3 3"], known: Bool[Tensor, " frames"], fps: float
) -> Bool[Tensor, " frames"]:
    """Which known frames face about the way that half of those around them do. One view often fits two ways."""
    frames, reach = torch.arange(len(roots), device=roots.device), min(int(_NEARBY_SECONDS * fps), 10)
    around = frames[:, None] + torch.arange(-reach, reach + 1, device=roots.device)
    present = (around >= 0) & (around < len(roots))
    around = around.clamp(0, len(roots) - 1)
    present &= known[around]
    close = roma.rotmat_geodesic_distance(roots[:, None], roots[around]) < _FLIP_RADIANS
    agreed = known & (2 * (close & present).sum(1) >= present.sum(1))
    return agreed if agreed.any() else known
