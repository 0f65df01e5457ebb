"""The betas on one body model that give the same person as betas on another.

Between models with one mesh, such as a gendered SMPL and the neutral one, this is section 1.2 of Hewitt et al.,
*Procedural Humans for Computer Vision*: least squares on the templates and on each blend shape. Other models are first
registered to each other, and the source's blend shapes transferred to the points that match.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int

from lightning_fit.bodies.face_points import outer_vertices
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.shape import fit_betas, measure, rest_joints
from lightning_fit.common.errors import InputError
from lightning_fit.geometry import mesh
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.geometry.surface_map import SurfaceMap

_POINTS = 2000
_ICP_STEPS = 8
_SLIDING = 0.2
"""What a distance along the surface counts for in registration, against one across it."""
_PRIOR = 3e-4
"""A beta of 1 costs as much as this root mean square distance, in metres. It keeps faint blend shapes in range."""
_LIMB_RADIANS = 0.05
"""How much two models' T-poses are expected to differ."""
_LIMBS = [
    n for n, name in enumerate(BODY_JOINTS) if name.endswith(("hip", "knee", "ankle", "shoulder", "elbow", "wrist"))
]


@dataclass(frozen=True, eq=False)
class ShapeMap:
    """Target betas are `offset + betas @ matrix`. Call it with the source's."""

    offset: Float[np.ndarray, " target_betas"]
    matrix: Float[np.ndarray, "source_betas target_betas"]
    on_source: SurfaceMap
    on_target: Int[np.ndarray, " points"]
    """Vertices spread evenly over the skin, in random order, which match the points `on_source`."""

    def __call__(self, betas: Float[np.ndarray, "*batch leading_betas"]) -> Float[np.ndarray, "*batch target_betas"]:
        betas = np.asarray(betas, np.float32)
        if betas.shape[-1] > len(self.matrix):
            raise InputError(f"The source model has {len(self.matrix)} betas, but {betas.shape[-1]} were given.")
        return self.offset + betas @ self.matrix[: betas.shape[-1]]


def shape_map(source: BodyModel, target: BodyModel) -> ShapeMap:
    """The map that keeps the surface in place as well as the target's shapes allow, up to a translation."""
    ours, theirs, ids = target.data, source.data, _spread(target)
    if source.num_vertices == target.num_vertices and np.array_equal(theirs.faces, ours.faces):
        wanted = np.concatenate([(theirs.template - ours.template)[..., None], theirs.shape_basis], axis=-1)
        solved = _least_squares(ours.shape_basis, wanted, prior=0)
        same = SurfaceMap.blending(ids[:, None], np.ones((len(ids), 1)), source.num_vertices)
        return ShapeMap(solved[0], solved[1:], same, ids)

    for body in (source, target):
        if body.joint_names[: len(BODY_JOINTS)] != BODY_JOINTS:
            raise InputError(f"{body.name} is a head or a hand, whose shapes map only to a model with the same mesh.")
    if _same_skeletons(source, target):
        matches = SurfaceMap.nearest(ours.template[ids], theirs.template, theirs.faces)
        identity = np.eye(source.num_betas, target.num_betas, dtype=np.float32)
        return ShapeMap(np.zeros(target.num_betas, np.float32), identity, matches, ids)
    offset, matches = _register(source, target, ids)
    return ShapeMap(offset, _least_squares(ours.shape_basis[ids], matches(theirs.shape_basis), _PRIOR), matches, ids)


def _spread(body: BodyModel) -> Int[np.ndarray, " points"]:
    """Vertices that can be seen, drawn by area, so that a finely meshed face counts for no more than its size."""
    template, faces = body.data.template, body.data.faces
    areas = mesh.vertex_areas(template, faces) * outer_vertices(template, faces)
    return np.random.default_rng(0).choice(len(areas), _POINTS, p=areas / areas.sum())


def _same_skeletons(source: BodyModel, target: BodyModel) -> bool:
    """Whether the betas are the very same, as they are after a graft or a transfer."""
    joints, betas = len(BODY_JOINTS), min(source.num_betas, target.num_betas)
    first, second = (
        torch.cat([body.joint_template[:joints, :, None], body.joint_basis[:joints, :, :betas]], dim=-1)
        for body in (source, target)
    )
    return torch.allclose(first, second, atol=1e-6)


def _least_squares(
    basis: Float[np.ndarray, "points 3 betas"], wanted: Float[np.ndarray, "points 3 shapes"], prior: float
) -> Float[np.ndarray, "shapes betas"]:
    """The betas that come nearest to each wanted displacement, with its translation free."""
    system, goal = ((x - x.mean(axis=0, dtype=float)).reshape(3 * len(basis), -1) for x in (basis, wanted))
    normal = system.T @ system + len(basis) * prior**2 * np.eye(basis.shape[-1])
    return np.linalg.lstsq(normal, system.T @ goal, rcond=1e-10)[0].T.astype(np.float32)


def _register(
    source: BodyModel, target: BodyModel, ids: Int[np.ndarray, " points"]
) -> tuple[Float[np.ndarray, " betas"], SurfaceMap]:
    """ICP of the target's vertices `ids` to the source's template: the betas, and where the vertices end up.

    The limbs may turn a little, so that a difference between the two T-poses is not taken for one of shape.
    """
    vertices, faces = source.data.template, source.data.faces
    faces = faces[outer_vertices(vertices, faces)[faces].any(axis=1)]
    normals = mesh.vertex_normals(vertices, faces)
    theirs = rest_joints(source, np.zeros(0))
    betas = fit_betas(target, measure(theirs))
    ours = rest_joints(target, betas)
    shift = np.mean([theirs[name] - ours[name] for name in BODY_JOINTS], axis=0)

    points, count = target.select(ids), target.num_betas
    carried = (points.weights @ target.tree.ancestors[:, _LIMBS]).numpy(force=True)
    state = np.concatenate([betas, shift, np.zeros(3 * len(_LIMBS))])
    prior = len(ids) * (_PRIOR * np.repeat([1, 0, 1 / _LIMB_RADIANS], [count, 3, 3 * len(_LIMBS)])) ** 2
    for _ in range(_ICP_STEPS):
        betas, shift, turns = torch.tensor(state).to(points.template).split([count, 3, 3 * len(_LIMBS)])
        rotations = turns.new_zeros(len(BODY_JOINTS), 3)
        rotations[_LIMBS] = turns.view(-1, 3)
        posed = target.pose(from_rotvec(rotations), shift, betas)
        placed, joints = posed.points(points).numpy(force=True), posed.joints[_LIMBS].numpy(force=True)
        matches = SurfaceMap.nearest(placed, vertices, faces)

        offsets = carried[..., None] * (placed[:, None] - joints)
        turning = np.cross(np.eye(3), offsets[:, :, None]).reshape(len(ids), -1, 3).swapaxes(1, 2)
        sliding = np.broadcast_to(np.eye(3), (len(ids), 3, 3))
        across = mesh.unit(matches(normals))
        metric = _SLIDING * np.eye(3) + (1 - _SLIDING) * across[:, :, None] * across[:, None]
        jacobian = np.concatenate([target.data.shape_basis[ids], sliding, turning], axis=-1)
        system = (metric @ jacobian).reshape(-1, len(state))
        gaps = np.matvec(metric, matches(vertices) - placed).ravel()
        state += np.linalg.solve(system.T @ system + np.diag(prior), system.T @ gaps - prior * state)
    return state[:count].astype(np.float32), matches
