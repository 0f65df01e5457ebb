"""A face model in place of a body's head, after section 1.1 of Hewitt et al., *Procedural Humans for Computer Vision*.

The paper aligns and joins the two meshes by hand. Here the face is registered to the head, both are cut along one
plane through the neck, and a band of triangles closes the gap. A mask then rises from 0 at that seam to 1 a little
above it, and blends the face's weights and bases with the body's. There, too, its neck is drawn to the body's.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.face_points import outer_vertices
from lightning_fit.bodies.joints import BODY_JOINTS, EYE_JOINTS, HAND_JOINTS, JOINT_NAMES
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_matrix
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.transfer import hold_rigid, masked_mean, renumbered, resample
from lightning_fit.common.errors import InputError
from lightning_fit.geometry import mesh
from lightning_fit.geometry.surface_map import SurfaceMap
from lightning_fit.geometry.surgery import Piece, bridge, cut

_FACE_JOINTS = ("neck", "head", "jaw", *EYE_JOINTS)
"""A body's names for FLAME's joints: its root holds the neck, and its `neck` turns the skull."""
_BAND = 0.004
"""Metres between the two cuts."""
_BLEND = 0.04
"""Metres from the seam at which the mask reaches 1."""
_IRONED = 0.015
_IRONING_STEPS = 8
_UP = np.array([0, np.cos(np.radians(25)), np.sin(np.radians(25))])
"""The normal of the cut, which is lower at the throat than at the nape."""
_UNDER_CHIN = 0.03
_CHIN = LAYOUTS["face68"][8]
_ICP_STEPS = 10
_INLIERS = 0.9


def graft(body: BodyModel, face: BodyModel) -> BodyData:
    """The body with the face's head, jaw and eyes. Betas are the body's; identity and expression the face's."""
    if body.joint_names[: len(BODY_JOINTS)] != BODY_JOINTS:
        raise InputError(f"{body.name} is not a whole body. Give the body first, and then the FLAME model.")
    if face.data.family != "flame":
        raise InputError(f"{face.name} is not a face model. Give FLAME's generic_model.pkl.")
    body, face = _with_face_joints(body), _aligned(face, body)
    below, above = _cut_neck(body, face)
    trunk, head = resample(body, below.source, below.faces), resample(face, above.source, above.faces)
    seam = head.template[above.cuts[0]]
    distances = cdist(head.template, seam)
    rise = np.minimum(distances.min(axis=1) / _BLEND, 1).astype(np.float32)
    mask, pull = rise**2 * (3 - 2 * rise), (distances + 1e-6) ** -4
    places = mesh.closest_points(_across(seam, trunk.template[below.cuts[0]]), body.data.template, body.data.faces)
    moves = pull @ (places.points - seam) / pull.sum(axis=1, keepdims=True)
    head = replace(head, template=(head.template + (1 - mask[:, None]) * moves).astype(np.float32))
    joined = _join(body.data, trunk, head, mask)
    band = bridge(joined.template, below.cuts[0], above.cuts[0] + len(trunk.template))
    faces = np.concatenate([joined.faces, band])
    slack = np.pad(np.maximum(1 - distances.min(axis=1) / _IRONED, 0), (len(trunk.template), 0))
    return replace(joined, template=_ironed(joined.template, faces, slack), faces=faces)


def _with_face_joints(body: BodyModel) -> BodyModel:
    """With a jaw and eyes that move nothing yet. A body with fingers then has the joints of SMPL-X, in their order."""
    data, old = body.data, body.joint_names
    names = JOINT_NAMES["smplx"] if HAND_JOINTS[0] in old else tuple(dict.fromkeys([*old, *_FACE_JOINTS]))
    order, places = np.array([old.index(name) if name in old else -1 for name in names]), list(map(names.index, old))

    def rows(values: np.ndarray, picked: np.ndarray = order) -> np.ndarray:
        return np.concatenate([values, np.zeros_like(values[:1])])[picked]

    features = np.where(order[1:, None] < 0, -1, 9 * (order[1:, None] - 1) + np.arange(9)).ravel()
    columns = [*range(body.num_vertices), *(body.num_vertices + place for place in places)]
    return BodyModel(
        replace(
            data,
            joint_names=names,
            parents=(-1, *(names.index("head") if joint < 0 else places[data.parents[joint]] for joint in order[1:])),
            weights=rows(data.weights.T).T,
            joint_regressor=rows(data.joint_regressor),
            pose_basis=None if data.pose_basis is None else rows(data.pose_basis.T, features).T,
            rest_joints=rows(body.joint_template.numpy(force=True)),
            joint_basis=rows(body.joint_basis.numpy(force=True)),
            keypoints={name: renumbered(row, columns) for name, row in data.keypoints.items()},
        )
    )


def _ironed(vertices: mesh.Vertices, faces: mesh.Faces, slack: Float[np.ndarray, " vertices"]) -> mesh.Vertices:
    """Vertices drawn towards their neighbours as far as their `slack` allows, which evens out a cut's slivers."""
    pairs = mesh.edges(faces)
    neighbours = mesh.edge_graph(pairs, np.ones(len(pairs)), len(vertices))
    for _ in range(_IRONING_STEPS):
        vertices = vertices + slack[:, None] / 2 * (neighbours @ vertices / neighbours.sum(axis=1)[:, None] - vertices)
    return vertices.astype(np.float32)


def _landmarks(body: BodyModel, names: tuple[str, ...]) -> Float[np.ndarray, "points 3"]:
    return keypoint_matrix(body, names)[:, : body.num_vertices] @ body.data.template


def _aligned(face: BodyModel, body: BodyModel) -> BodyModel:
    """Scaled and shifted onto the head, by landmarks and then ICP. It is not turned, so its jaw poses still hold."""
    source, target = (_landmarks(model, LAYOUTS["face68"]) for model in (face, body))
    scale = np.sqrt(target.var(axis=0).sum() / source.var(axis=0).sum())
    shift = target.mean(axis=0) - scale * source.mean(axis=0)

    data, vertices = face.data, body.data.template
    skull = data.groups["head"]
    points = data.template[skull[outer_vertices(data.template, data.faces)[skull]]]
    faces = body.data.faces[np.isin(body.data.faces, body.data.groups["head"]).any(axis=1)]
    normals = mesh.unit(mesh.area_normals(vertices, faces))
    for _ in range(_ICP_STEPS):
        found = mesh.closest_points(scale * points + shift, vertices, faces)
        near = found.distances <= np.quantile(found.distances, _INLIERS)
        planes = normals[found.faces[near]]
        system = np.c_[np.vecdot(planes, points[near]), planes]
        scale, shift = np.split(np.linalg.lstsq(system, np.vecdot(planes, found.points[near]))[0], [1])

    size = np.float32(scale.item())
    expression, pose = (None if basis is None else size * basis for basis in (data.expression_basis, data.pose_basis))
    template, identity = size * data.template + shift.astype(np.float32), size * data.shape_basis
    return BodyModel(
        replace(data, template=template, shape_basis=identity, expression_basis=expression, pose_basis=pose)
    )


def _cut_neck(body: BodyModel, face: BodyModel) -> tuple[Piece, Piece]:
    """The body below a plane that passes between the neck and head joints, and the face above it."""
    data = body.data
    joints = body.joint_template[[body.joint_names.index(name) for name in ("neck", "head")]].numpy(force=True)
    plane = min(
        joints.mean(axis=0) @ _UP, *(_landmarks(model, (_CHIN,))[0] @ _UP - _UNDER_CHIN for model in (body, face))
    )
    depth = plane - _BAND / 2 - data.template @ _UP
    # Whatever else reaches above the plane, such as a shoulder, stays.
    high = np.flatnonzero(depth <= 0)
    island = connected_components(mesh.edge_lengths(data.template, data.faces)[high][:, high])[1]
    depth[high[~np.isin(island, island[np.isin(high, data.groups["head"])])]] = 1
    below, above = cut(data.faces, depth), cut(face.data.faces, face.data.template @ _UP - plane - _BAND / 2)
    for model, piece in ((body, below), (face, above)):
        if len(piece.cuts) != 1:
            raise InputError(
                f"A cut through the neck of {model.name} leaves {len(piece.cuts)} borders and not one, so the two "
                "models cannot be joined. Give the model files as they were downloaded."
            )
    return below, above


def _across(seam: Float[np.ndarray, "seam 3"], border: Float[np.ndarray, "border 3"]) -> Float[np.ndarray, "seam 3"]:
    """Where each point of the face's seam belongs: just above the body's border, at the same bearing."""

    def bearings(loop: np.ndarray) -> np.ndarray:
        centred = loop - (loop.min(axis=0) + loop.max(axis=0)) / 2
        return np.arctan2(centred[:, 0], centred @ np.cross([1, 0, 0], _UP))

    wanted, known = bearings(seam), bearings(border)
    return np.stack([np.interp(wanted, known, axis, period=2 * np.pi) for axis in border.T], axis=1) + _BAND * _UP


def _join(body: BodyData, trunk: BodyData, head: BodyData, mask: Float[np.ndarray, " head"]) -> BodyData:
    """One model of the two pieces. `trunk` was cut from `body`."""
    assert body.rest_joints is not None and body.joint_basis is not None
    assert head.rest_joints is not None and head.joint_basis is not None and head.pose_basis is not None
    under = SurfaceMap.nearest(head.template, body.template, body.faces)
    slots = np.array([body.joint_names.index(name) for name in _FACE_JOINTS])
    own, first, count = slots[2:], len(trunk.template), len(trunk.template) + len(head.template)

    def blended(of_trunk: np.ndarray, of_body: np.ndarray, of_face: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The body's values fade out, and the face's fade in at their `columns` of the last axis."""
        share = mask.reshape(-1, *[1] * (of_face.ndim - 1))
        values = (1 - share) * under(of_body)
        values[..., columns] += share * of_face
        return np.concatenate([of_trunk, values])

    def face_only(basis: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros((first, *basis.shape[1:]), np.float32), mask[:, None, None] * basis])

    correctives = None
    if trunk.pose_basis is not None and body.pose_basis is not None:
        features = (9 * (slots[1:, None] - 1) + np.arange(9)).ravel()
        correctives = blended(trunk.pose_basis, body.pose_basis, head.pose_basis, features)
    shapes = under(body.shape_basis)
    # The face's identities also move its neck, which now belongs to the body.
    drift = masked_mean(head.shape_basis, (mask < 0.1).astype(np.float32))

    betas, identities = shapes.shape[-1], drift.shape[-1]
    joints = body.rest_joints.copy()
    joints[own] = head.rest_joints[2:]
    joint_basis = np.pad(body.joint_basis[..., :betas], ((0, 0), (0, 0), (0, head.joint_basis.shape[-1])))
    joint_basis[own, :, :betas], joint_basis[own, :, betas:] = masked_mean(shapes, mask), head.joint_basis[2:]
    joint_basis[own, :, betas : betas + identities] -= drift

    template = np.concatenate([trunk.template, head.template])
    regressor = np.zeros((len(joints), count), np.float32)
    nearest = mesh.nearest_vertices(body.template, template)
    np.add.at(regressor.T, nearest, body.joint_regressor.T)
    regressor[own] = np.pad(head.joint_regressor[2:], ((0, 0), (first, 0)))
    of_body, of_head = [*nearest.tolist(), *range(count, count + len(joints))], list(range(first, count))
    limbs = {name: members for name, members in trunk.groups.items() if name.endswith(("_hand", "_foot"))}
    return replace(
        trunk,
        template=template,
        faces=np.concatenate([trunk.faces, head.faces + first]),
        weights=blended(trunk.weights, body.weights, head.weights, slots),
        joint_regressor=regressor,
        shape_basis=np.concatenate([trunk.shape_basis, hold_rigid(shapes, mask)]),
        face_basis=face_only(head.shape_basis - drift),
        expression_basis=None if head.expression_basis is None else face_only(head.expression_basis),
        pose_basis=correctives,
        rest_joints=joints,
        joint_basis=joint_basis,
        groups=limbs | {name: members + first for name, members in head.groups.items()},
        keypoints={name: renumbered(row, of_body) for name, row in body.keypoints.items()}
        | {name: renumbered(row, of_head) for name, row in head.keypoints.items()},
        expression_names=head.expression_names,
    )
