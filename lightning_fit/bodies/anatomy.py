"""Regions and keypoints that follow from a body's skinning weights and joints, whichever model it is."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.bodies.joints import FINGER_JOINTS
from lightning_fit.bodies.layouts import SIDES

Keypoints = dict[str, dict[int, float]]

_DETECTED_HIP = (0.11, 0.045)
"""Where people and detectors mark a hip: metres to the side of the pelvis joint, and below it."""
_JOINTS_AS_KEYPOINTS = ("shoulder", "elbow", "wrist", "knee", "ankle", *FINGER_JOINTS)


def groups_from_weights(
    weights: Float[np.ndarray, "vertices joints"], joint_names: Sequence[str]
) -> dict[str, Int[np.ndarray, "members"]]:
    """The head, hands and feet: the vertices that their joints move more than all others together."""
    members = {"head": ["head", "jaw", "left_eye", "right_eye"]}
    for side in SIDES:
        members[f"{side}_hand"] = [f"{side}_{joint}" for joint in ("wrist", "hand", *FINGER_JOINTS)]
        members[f"{side}_foot"] = [f"{side}_ankle", f"{side}_foot"]
    shares = {group: weights[:, np.isin(joint_names, joints)].sum(axis=1) for group, joints in members.items()}
    return {group: np.flatnonzero(share > 0.5) for group, share in shares.items() if share.max() > 0.5}


def named_keypoints(
    landmarks: Keypoints, joint_names: Sequence[str], joints: Float[np.ndarray, "joints 3"], vertices: int
) -> Keypoints:
    """A body's keypoints: its surface `landmarks`, and the points that detectors place inside it."""
    keypoints = dict(landmarks)
    column = {name: vertices + joint for joint, name in enumerate(joint_names)}
    for name in (f"{side}_{joint}" for side in SIDES for joint in _JOINTS_AS_KEYPOINTS):
        if name in column:
            keypoints[name] = {column[name]: 1.0}
    if "pelvis" not in column:
        return keypoints

    # Marked hips are wider apart than hip joints. As a blend of three joints, they stay fixed to the pelvis.
    pelvis, left, right = column["pelvis"], column["left_hip"], column["right_hip"]
    at_pelvis, at_left, at_right = joints[[pelvis - vertices, left - vertices, right - vertices]]
    out = _DETECTED_HIP[0] / float(np.linalg.norm(at_left - at_right))
    down = _DETECTED_HIP[1] / float(np.linalg.norm((at_left + at_right) / 2 - at_pelvis))
    return keypoints | {
        "left_hip": {pelvis: 1 - down, left: down / 2 + out, right: down / 2 - out},
        "right_hip": {pelvis: 1 - down, left: down / 2 - out, right: down / 2 + out},
        "mid_hip": {pelvis: 1 - down, left: down / 2, right: down / 2},
        "neck": {column["left_shoulder"]: 0.5, column["right_shoulder"]: 0.5},
        "upper_neck": {column["neck"]: 0.5, column["head"]: 0.5},
    }
