"""The networks' answers in a true camera: the learned fitter's for each frame, and the sequence network's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import roma
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import interpolate, normalize, pad

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.fitting.sequence_networks import RATE
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_6d, rotate, to_6d
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.sequence import KeypointSequenceNetwork, facing
from lightning_fit.methods.fitter.keypoints.simulate import view_from_level
from lightning_fit.methods.fitter.keypoints.task import by_name
from lightning_fit.methods.fitter.keypoints.weak_perspective import Unknowns
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.problem.state import BodyState

_NEARBY_SECONDS = 0.15
_FLIP_RADIANS = 0.8
_MASSES = {
    **{"pelvis": 0.14, "spine1": 0.1, "spine2": 0.1, "spine3": 0.1, "neck": 0.02, "head": 0.07, "collar": 0.02},
    **{"hip": 0.06, "knee": 0.07, "ankle": 0.02, "foot": 0.005, "shoulder": 0.025, "elbow": 0.02, "wrist": 0.015},
}
"""Roughly the share of a body's mass that lies about each joint."""
_FEET = [BODY_JOINTS.index(f"{side}_{part}") for part in ("ankle", "foot") for side in ("left", "right")]
_ALIKE, _UNLIKE = 0.17, 0.6
"""Radians between two estimates of the vertical: within which both are sound, and past which one is of no use."""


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
    """The network knows people who are straight ahead and head up, so it sees through a camera turned to suit."""
    rays = normalize(camera.unproject(pixels), dim=-1)
    ahead = normalize((rays * (confidence > 0)[..., None]).sum(1) + rays.new_tensor([0, 0, 1e-6]), dim=-1)
    inverted, turned_from_camera = _upside_down(pixels, confidence, names)[:, None], facing(ahead)
    turned_from_camera[:, :2] *= torch.where(inverted, -1, 1)[..., None]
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
    up = up.where(~inverted, -camera.rotation[..., 1, :])
    return PoseEstimate(BodyState.of(body, rotations, translation, betas), up)


def sequence_orientations(
    network: KeypointSequenceNetwork,
    camera: Camera,
    pixels: Float[Tensor, "frames points 2"],
    confidence: Float[Tensor, "frames points"],
    names: Sequence[str],
    fps: float,
) -> Float[Tensor, "frames 22 3 3"]:
    """Of the body joints, in the camera's world. The network reads the keypoints at the rate that it was trained on."""
    rays = normalize(camera.unproject(pixels), dim=-1) @ camera.rotation
    given, confidence = by_name(pad(rays, (0, 1), value=1.0), confidence, names)
    confidence, frames = confidence[..., None], len(pixels)
    steps = round((frames - 1) * RATE / fps) + 1
    weighted = _resampled(given.where(confidence > 0, 0.0) * confidence, steps)[None]
    present = torch.ones(1, steps, dtype=torch.bool, device=rays.device)
    found = network(normalize(weighted[..., :3], dim=-1), weighted[..., 3], rays.new_tensor([RATE]), present)
    return from_6d(_resampled(found.columns[0], frames))


def blended(
    state: BodyState,
    body: BodyModel,
    orientations: Float[Tensor, "frames 22 3 3"],
    share: float,
    known: Bool[Tensor, " frames"],
) -> BodyState:
    """The poses, moved by `share` towards other orientations. The frames between the known ones are filled in again.

    Two readings of one view can face different ways, and their mean is then worse than either, so such frames stay.
    """
    joints, tree = len(BODY_JOINTS), KinematicTree(body.parents[: len(BODY_JOINTS)]).to(orientations)
    own = tree(state.rotations[:, :joints], orientations.new_zeros(joints, 3))[0]
    apart = roma.rotmat_geodesic_distance(own[:, 0], orientations[:, 0])
    shares = share * (2 - apart / _FLIP_RADIANS).clamp(0, 1)
    mean = tree.relative(from_6d(to_6d(own).lerp(to_6d(orientations), shares[:, None, None])))
    state = state.updated(rotations=torch.cat([mean, state.rotations[:, joints:]], dim=1))
    anchors = known.nonzero()[:, 0]
    return state.take(anchors).interpolate(anchors, torch.arange(state.frames, device=anchors.device))


def _resampled(values: Float[Tensor, "frames ..."], frames: int) -> Float[Tensor, "other_frames ..."]:
    """Linearly, from the same first frame to the same last one."""
    channels = interpolate(values.flatten(1).T[None], frames, mode="linear", align_corners=True)
    return channels[0].T.reshape(frames, *values.shape[1:])


def balanced_vertical(posed: PosedBody, up: Float[Tensor, " 3"]) -> Float[Tensor, " 3"]:
    """The network's vertical, corrected by balance: on average, whoever stands has their mass above the lower foot.

    The network takes a steep or rolled camera for a person who leans.
    """
    masses = up.new_tensor([_MASSES[name.split("_")[-1]] for name in BODY_JOINTS])
    reach = (posed.joints[:, _FEET[:2]] - posed.joints[:, :1]).norm(dim=-1).amax(dim=1)
    joints = posed.joints[reach > 0.85 * (posed.rest_joints[0, _FEET[0]] - posed.rest_joints[0, 0]).norm()]
    if len(joints) < len(reach) / 5:
        return up
    centre, feet, balance = (masses[:, None] * joints[:, : len(masses)]).sum(1), joints[:, _FEET], up
    for _ in range(2):
        support = (torch.softmax(-(feet * balance).sum(-1) / 0.05, dim=1)[..., None] * feet).sum(1)
        balance = normalize((centre / masses.sum() - support).mean(0), dim=0)
    apart = float((balance - up).norm())
    return up if apart > _UNLIKE else normalize(balance.lerp(up, 0.5 * math.exp(-((apart / _ALIKE) ** 2))), dim=0)


def trunk_in_picture(
    pixels: Float[Tensor, "frames points 2"], confidence: Float[Tensor, "frames points"], names: Sequence[str]
) -> Float[Tensor, "frames 2"]:
    """From the hips to the shoulders, in pixels. NaN where either is unseen."""
    seen = pixels.where(confidence[..., None] > 0, torch.nan)
    shoulders, hips = (
        seen[:, [place for place, name in enumerate(names) if name in (f"left_{part}", f"right_{part}")]].nanmean(1)
        for part in ("shoulder", "hip")
    )
    return shoulders - hips


def _upside_down(
    pixels: Float[Tensor, "frames points 2"], confidence: Float[Tensor, "frames points"], names: Sequence[str]
) -> Bool[Tensor, " frames"]:
    """A handstand, as opposed to a bow: the knees are above the hips too."""
    across, down = trunk_in_picture(pixels, confidence, names).unbind(-1)
    rows = pixels[..., 1].where(confidence > 0, torch.nan)
    knees, hips = (
        rows[:, [n for n, name in enumerate(names) if name.endswith(part)]].nanmean(1) for part in ("knee", "hip")
    )
    return (down > across.abs()) & (knees < hips)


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
