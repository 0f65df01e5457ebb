"""Regions and named keypoints for a downloaded model, whose file has next to none.

Published vertex numbers are used wherever they exist. Any other landmark is the vertex nearest to where the open
body has it, once the two heads, hands or feet are laid over each other.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.anatomy import Keypoints, groups_from_weights, named_keypoints
from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.face_points import chart_face, outer_vertices
from lightning_fit.bodies.joints import EYE_JOINTS, HAND_JOINTS
from lightning_fit.bodies.layouts import FINGERS, LAYOUTS, SIDES

Places = dict[str, Float[np.ndarray, "3"]]

_PUBLISHED = {("smpl", 6890): "smplh", ("smplh", 6890): "smplh", ("smplx", 10475): "smplx", ("mano", 778): "mano"}
_SMPLX_NAMES = {"nose": "nose"} | {
    theirs: f"{side}_{ours}"
    for side in SIDES
    for theirs, ours in {
        **{side[0] + part: part for part in ("eye", "ear")},
        **{side[0] + finger: f"{finger}_tip" for finger in FINGERS},
        **{side[0].upper() + a: b for a, b in (("BigToe", "big_toe"), ("SmallToe", "small_toe"), ("Heel", "heel"))},
    }.items()
}


def label_model(data: BodyData, reference: BodyData) -> BodyData:
    """`data` with groups and keypoints; `reference` is the open body."""
    joints = data.joint_regressor @ data.template
    names = list(data.joint_names)
    if data.family == "mano":
        side = "left" if is_left_hand(data) else "right"
        names = [f"{side}_{name}" for name in names]
    elif data.family == "flame":
        names[:2] = "neck", "head"  # FLAME's root holds the neck, and its `neck` turns the skull.
    groups = groups_from_weights(data.weights, names)

    landmarks = _published(data, names[0].split("_")[0]) | data.keypoints
    landmarks |= _carried_over(data, landmarks, dict(zip(names, joints, strict=True)), groups, reference)
    if "head" in groups:
        places = _places(landmarks, data.template)
        sparse = np.stack([places[name] for name in LAYOUTS["face70"]])
        groups["face"], dense = chart_face(data.template, data.faces, groups["head"], sparse)
        landmarks |= {name: {vertex: 1.0} for name, vertex in dense.items()}
    return replace(data, groups=groups, keypoints=named_keypoints(landmarks, names, joints, len(data.template)))


def is_left_hand(mano: BodyData) -> bool:
    """At rest, a left hand points along +X."""
    wrist, knuckle = mano.joint_regressor[:2] @ mano.template[:, 0]
    return bool(knuckle > wrist)


def _published(data: BodyData, side: str) -> Keypoints:
    from smplx.vertex_ids import vertex_ids

    table = vertex_ids.get(_PUBLISHED.get((data.family, len(data.template))), {})
    return {_SMPLX_NAMES.get(name, f"{side}_{name}_tip"): {vertex: 1.0} for name, vertex in table.items()}


def _carried_over(
    data: BodyData, known: Keypoints, joints: Places, groups: dict[str, np.ndarray], reference: BodyData
) -> Keypoints:
    their_joints = dict(zip(reference.joint_names, reference.joint_regressor @ reference.template, strict=True))
    surface = {name: row for name, row in reference.keypoints.items() if max(row) < len(reference.template)}
    theirs, ours = _places(surface, reference.template), _places(known, data.template)
    outer = outer_vertices(data.template, data.faces)
    left_out = {*known, *LAYOUTS["face669"][70:]}

    carried: Keypoints = {}
    for group, members in groups.items():
        inside = set(reference.groups[group].tolist())
        wanted = {name: theirs[name] for name, row in surface.items() if min(row) in inside}
        anchors = [(wanted[name], ours[name]) for name in wanted if name in ours]
        side, _, part = group.partition("_")
        if part == "hand":  # SMPL has no finger joints, so its knuckles are vertices.
            wanted |= {name: their_joints[name] for name in HAND_JOINTS if name.startswith(side) and name not in joints}
        if part or not anchors:
            roots = [f"{side}_{'wrist' if part == 'hand' else 'ankle'}"] if part else EYE_JOINTS
            anchors += [(their_joints[name], joints[name]) for name in (roots if roots[0] in joints else ["head"])]
        source, target = np.array(anchors).swapaxes(0, 1)
        spreads = [np.linalg.norm(points - points.mean(axis=0)) for points in (source, target)]
        scale = spreads[1] / spreads[0] if len(anchors) > 1 else 1
        candidates = members[outer[members]]
        for name, place in wanted.items():
            if name not in left_out:
                moved = (place - source.mean(axis=0)) * scale + target.mean(axis=0)
                carried[name] = {int(candidates[np.linalg.norm(data.template[candidates] - moved, axis=1).argmin()]): 1}
    return carried


def _places(landmarks: Keypoints, template: Float[np.ndarray, "vertices 3"]) -> Places:
    return {name: np.array(list(row.values())) @ template[list(row)] for name, row in landmarks.items()}
