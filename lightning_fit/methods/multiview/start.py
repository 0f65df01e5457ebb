"""Where a fit starts. Several guesses are tightened on a few landmarks, and each frame keeps its best.

A guess is only a set of rotations. Its place in the world then follows from the rays in closed form.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.bodies.priors import PRIOR_JOINTS
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.geometry.triangulation import nearest_to_rays, triangulate
from lightning_fit.methods.multiview.energy import Energy
from lightning_fit.methods.multiview.model import LandmarkModel
from lightning_fit.methods.multiview.unknowns import Landmarks, Parts, pose
from lightning_fit.solvers.state import Articulation, Solution

Rotations = Float[Tensor, "frames body_joints 3 3"]

_YAWS = 12
_LOOSENESS = (0.08, 0.025)
"""Metres. The landmarks are trusted no more than this at first."""
_RIGID_PARTS = ("pelvis", "hip", "knee", "ankle", "spine3", "head", "shoulder", "elbow", "wrist")
_DENSE_ENOUGH = 300


def from_scratch(
    energy: Energy, seen: Landmarks, subject: Articulation, guesses: Sequence[Rotations] = ()
) -> Articulation:
    """Coarse poses for a `subject`, a state of one row. `guesses` from elsewhere compete with those made here."""
    model, cameras, frames = energy.model, energy.cameras, len(seen.pixels)
    own = [_typical_pose(model, cameras, seen, subject), _part_by_part(model, cameras, seen)]
    limbs = torch.cat([guess for guess in (*own, *guesses) if guess is not None])
    rotations = torch.cat([limbs, model.rest[limbs.shape[1] :].expand(len(limbs), -1, 3, 3)], dim=1)
    # All guesses go in one batch, each with a copy of its frame.
    rows = torch.arange(len(limbs), device=limbs.device) % frames
    energy, seen = replace(energy, cameras=cameras[rows] if cameras.fisheye.ndim > 1 else cameras), seen.take(rows)
    start = _placed(model, energy.cameras, seen, Articulation(rotations, subject.vector.expand(len(rows), -1)))
    return best_of(_tighten(energy, seen, start), frames)


def best_of(solution: Solution[Articulation], frames: int) -> Articulation:
    """Of several runs of the same frames, one after the other, each frame's state with the lowest energy."""
    run = solution.energy.nan_to_num(torch.inf).view(-1, frames).argmin(dim=0)
    return solution.state.take(run * frames + torch.arange(frames).to(run))


def _tighten(energy: Energy, seen: Landmarks, state: Articulation) -> Solution[Articulation]:
    """Trust the landmarks more and more, so that the trunk settles before a limb can be caught on the wrong side."""
    distance = (pose(energy.model.body, state).joints[:, :1] - energy.cameras.position).norm(dim=-1)
    pixels_per_metre = (energy.cameras.focal.mean(-1) / distance.clamp_min(0.5))[..., None]
    for metres in _LOOSENESS:
        loose = seen._replace(sigmas=seen.sigmas.maximum(metres * pixels_per_metre))
        state = replace(energy, convex=True).solve(state, loose, 3).state
    return energy.solve(state, seen, 4)


def _placed(model: LandmarkModel, cameras: Camera, seen: Landmarks, state: Articulation) -> Articulation:
    """Moved to where its landmarks lie nearest to their rays."""
    points, parts = pose(model.body, state).points(model.coarse.points), Parts.of(state, model.body)
    shift, _ = _onto_rays(cameras, seen.select(model.coarse.landmarks), points[:, None])
    return state._replace(vector=parts._replace(translation=parts.translation + shift[:, 0]).vector())


def _onto_rays(
    cameras: Camera, seen: Landmarks, points: Float[Tensor, "frames guesses points 3"]
) -> tuple[Float[Tensor, "frames guesses 3"], Float[Tensor, "frames guesses"]]:
    """The shift of each guess, and the angle by which it then misses the rays."""
    rays, weights = cameras.rays(seen.pixels)[:, None], seen.sigmas.reciprocal()[:, None]
    origins = cameras.position[..., None, :, None, :] - points[:, :, None]
    shift, _ = nearest_to_rays(origins.flatten(2, 3), rays.flatten(2, 3), weights.flatten(2), -1)
    misses = (normalize(shift[:, :, None, None] - origins, dim=-1) - rays).norm(dim=-1)
    return shift, (weights * misses).sum((2, 3))


def _typical_pose(model: LandmarkModel, cameras: Camera, seen: Landmarks, subject: Articulation) -> Rotations:
    """The best of the prior's centres, laid on the triangulated landmarks, or else upright in a camera and turned."""
    seen, centres = seen.select(model.coarse.landmarks), model.rest.repeat(len(model.body_prior.means), 1, 1, 1)
    centres[:, PRIOR_JOINTS] = from_rotvec(model.body_prior.means.unflatten(-1, (-1, 3)))
    posed = pose(model.body, Articulation(centres, subject.vector.expand(len(centres), -1)))
    shapes = posed.points(model.coarse.points) - posed.joints[:, :1]

    found, valid = triangulate(cameras, seen.pixels, seen.sigmas.pow(-2), rounds=3)
    # Hands and feet can be anywhere. The trunk, whose points vary least from pose to pose, says where the root is.
    weights = (valid[:, None] + 1e-6) / (shapes.var(dim=0).sum(-1) + 0.1**2)
    sources, goals = torch.broadcast_tensors(shapes, found[:, None])
    roots = roma.rigid_points_registration(sources, goals, weights.expand(goals.shape[:-1]))[0][:, None]
    if (valid.sum(-1) < 0.3 * seen.seen.any(1).sum(-1)).any():
        clearest = seen.seen.sum(-1).argmax(-1)[:, None, None, None]
        camera_from_world = cameras.rotation.expand(len(found), -1, 3, 3).take_along_dim(clearest, dim=1)
        yaws = about_y(torch.arange(_YAWS).to(found) * 2 * math.pi / _YAWS)
        upright = camera_from_world.mT * found.new_tensor([1, -1, -1]) @ yaws
        roots = torch.cat([roots, upright[:, :, None].expand(-1, -1, len(centres), 3, 3)], dim=1)
    misses = torch.cat([_onto_rays(cameras, seen, shapes @ turned.mT)[1] for turned in roots.unbind(1)], dim=1)
    best = misses.argmin(dim=1)
    root = roots.flatten(1, 2).take_along_dim(best[:, None, None, None], dim=1)
    return torch.cat([root, centres[best % len(centres), PRIOR_JOINTS]], dim=1)


def _part_by_part(model: LandmarkModel, cameras: Camera, seen: Landmarks) -> Rotations | None:
    """Dense landmarks show each bone's orientation outright, even in one view.

    A view maps a rigid part's rest positions to ray directions almost linearly, and that map is the part's rotation
    with the direction of view projected out. The rotation nearest to the sum of those maps is the answer.
    """
    dense = [patch for patch in model.patches if patch.points.regressor is None]
    if sum(len(patch.points) for patch in dense) < _DENSE_ENOUGH:
        return None
    body, seen = model.body, seen.select(torch.cat([patch.landmarks for patch in dense]))
    rest, skinning = (torch.cat([getattr(patch.points, name) for patch in dense]) for name in ("template", "weights"))
    rays, trust = cameras.rays(seen.pixels), seen.sigmas.reciprocal()
    orientations, rotations = list[Tensor](), list[Tensor]()
    for joint, name in enumerate(body.joint_names[: PRIOR_JOINTS.stop]):
        parent = orientations[body.parents[joint]] if joint else torch.eye(3).to(rest).expand(len(rays), 3, 3)
        orientation = parent @ model.rest[joint]
        if name.split("_")[-1] in _RIGID_PARTS:
            members = (skinning[:, joint] > 0.3).nonzero()[:, 0]
            weights = (trust[..., members] * skinning[members, joint] ** 2)[..., None]
            weights = weights / weights.sum(2, keepdim=True).clamp_min(1e-12)
            centred = rest[members] - (weights * rest[members]).sum(2, keepdim=True)
            spread = (weights * centred).mT @ centred + 0.005**2 * torch.eye(3).to(rest)
            maps = torch.linalg.solve(spread, (weights * centred).mT @ rays[:, :, members]).mT.sum(1)
            maps = maps / torch.linalg.matrix_norm(maps, keepdim=True).clamp(min=1e-3)
            orientation = roma.special_procrustes(maps + 0.02 * orientation)
        orientations.append(orientation)
        rotations.append(parent.mT @ orientation)
    return torch.stack(rotations, dim=1)
