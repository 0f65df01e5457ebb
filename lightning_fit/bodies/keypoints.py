"""Keypoints by name, on any body.

coco = keypoint_set(body, LAYOUTS["coco17"])
points = body.pose(rotations).points(coco)
"""

import difflib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import FINGERTIPS, LAYOUTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.common.errors import InputError

__all__ = ["FINGERTIPS", "LAYOUTS", "keypoint_matrix", "keypoint_set"]


def keypoint_set(body: BodyModel, names: Sequence[str]) -> PointSet:
    """The named points, in order. Posing them costs only the few vertices that they read.

    Shoulders, elbows, wrists, knees, ankles and knuckles are joints. Five names mean something else as a keypoint than
    as a joint: `left_hip` and `right_hip` are 22 cm apart on the mean body, where people label them; `neck` is
    OpenPose's, midway between the shoulders; and `left_eye` and `right_eye` are on the surface.

    A downloaded model uses smplx's published vertex numbers and its own face embedding. A point that neither defines,
    such as `head_top` or the face points of SMPL, is the vertex nearest to where the open body has it, so it is
    approximate. So are the face points of `open-reduced`.

    Args:
        body: The body on which they lie.
        names: Such as `LAYOUTS["coco17"]` or `FINGERTIPS`, which are in this module too.
    """
    return body.regress(keypoint_matrix(body, names))


def keypoint_matrix(body: BodyModel, names: Sequence[str]) -> Float[np.ndarray, "points vertices_and_joints"]:
    """The named points as weights on the vertices and then the joints.

    A name that is no keypoint may be a joint's. The hips, the neck and the eyes are both, and give the keypoint.
    """
    joints = {name: {body.num_vertices + joint: 1.0} for joint, name in enumerate(body.joint_names)}
    known = joints | body.data.keypoints
    matrix = np.zeros((len(names), body.num_vertices + body.num_joints), np.float32)
    for row, name in zip(matrix, names, strict=True):
        if name not in known:
            nearest = ", ".join(difflib.get_close_matches(name, known, cutoff=0))
            raise InputError(f"The body {body.name} has no keypoint {name!r}. The nearest names are {nearest}.")
        row[list(known[name])] = list(known[name].values())
    return matrix
