"""Anatomical joint angles, in the joint coordinate systems of the ISB and with OpenSim's names.

A segment's frame has X forward, Y up along the segment and Z to the right, in the anatomical position. A joint's
angles turn the distal frame from the proximal one about Z (flexion), the new X (adduction), and then Y (rotation). The
left side is mirrored, so that each name has one anatomical meaning.
"""

import warnings

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.shape import Joints, measure, rest_joints
from lightning_fit.bodies.retarget.transfer import played, require_whole_body
from lightning_fit.bodies.retarget.vectors import FORWARD, LEFT, UP, Matrix, Vector, angle, frame, swing, unit

Angles = dict[str, Float[np.ndarray, " frames"]]

_SIDED = ("hip_flexion", "hip_adduction", "hip_rotation", "knee_angle", "ankle_angle")
_SIDED_ARM = ("arm_flex", "arm_add", "arm_rot", "elbow_flex", "pro_sup")
PELVIS_TRANSLATION = ("pelvis_tx", "pelvis_ty", "pelvis_tz")
OPENSIM_COORDINATES = (
    *("pelvis_tilt", "pelvis_list", "pelvis_rotation", *PELVIS_TRANSLATION),
    *(f"{name}_{side}" for side in "rl" for name in _SIDED),
    *("lumbar_extension", "lumbar_bending", "lumbar_rotation"),
    *(f"{name}_{side}" for side in "rl" for name in _SIDED_ARM),
)
"""Those of `joint_angles` that OpenSim's full-body model has."""

_PELVIS_ORIGIN = np.array([0.07, 0.098, 0.0])
"""From between the hips to OpenSim's origin, between the front tips of the iliac crests, in legs' lengths."""
_HALF_TURN = np.diag([-1.0, 1.0, -1.0])
_STRAIGHT, _BENT = np.radians([10, 30])
"""An elbow shows the roll of its humerus not at all, and fully."""


def joint_angles(motion: Motion, body: BodyModel) -> Angles:
    """The angles of the pelvis, trunk, hips, knees, ankles, shoulders and elbows.

    Args:
        motion: A whole body's motion, Y up.
        body: The body that plays it.

    Returns:
        A track for each of `OPENSIM_COORDINATES`, and then for the ISB's angles that OpenSim's model lacks. Angles are
        in radians, and the pelvis's translation in metres.
    """
    require_whole_body(body)
    rest = rest_joints(body, np.atleast_2d(motion.betas).mean(axis=0))
    positions, world = played(body, motion)
    pelvis, thorax = (world[name] @ _axes(UP, -LEFT) for name in ("pelvis", "spine3"))
    origin = (positions["left_hip"] + positions["right_hip"]) / 2 + pelvis @ _PELVIS_ORIGIN * measure(rest)["leg"]

    angles = dict(zip(PELVIS_TRANSLATION, origin.T, strict=True))
    tilt, roll, turn = _euler(pelvis, "ZXY")
    angles |= {"pelvis_tilt": np.unwrap(tilt), "pelvis_list": roll, "pelvis_rotation": np.unwrap(turn)}
    # OpenSim tilts about the laboratory's Z, whichever way the person faces. Turning first does not.
    heading, obliquity, back = _euler(pelvis, "YXZ")
    angles |= {"pelvis_heading": np.unwrap(heading), "pelvis_obliquity": obliquity, "pelvis_anterior_tilt": -back}
    angles |= zip(("lumbar_extension", "lumbar_bending", "lumbar_rotation"), _euler(pelvis.mT @ thorax), strict=True)
    for side in ("right", "left"):
        sided = _limb_angles(side, pelvis, thorax, world, rest)
        angles |= {f"{name}_{side[0]}": track for name, track in sided.items()}
    return {name: angles[name] for name in OPENSIM_COORDINATES} | angles


def _limb_angles(side: str, pelvis: Matrix, thorax: Matrix, world: dict[str, Matrix], rest: Joints) -> Angles:
    sign = 1 if side == "right" else -1
    mirror = np.diag([1.0, 1.0, sign])

    def segment(joint: str, end: str, right: Vector) -> Matrix:
        """`right` is where, in the body's T-pose, the axis lies that points right in the anatomical position."""
        return world[f"{side}_{joint}"] @ _axes(rest[f"{side}_{joint}"] - rest[f"{side}_{end}"], right)

    def joint(proximal: Matrix, distal: Matrix) -> Matrix:
        return mirror @ proximal.mT @ distal @ mirror

    thigh, shank = segment("hip", "knee", -LEFT), segment("knee", "ankle", -LEFT)
    foot = world[f"{side}_ankle"] @ _axes(UP, -LEFT)
    humerus, along = segment("shoulder", "elbow", sign * UP), segment("elbow", "wrist", sign * UP)[..., 1]
    humerus = _rolled(humerus, along)
    # The hand, and not the skin of the forearm, shows how far the radius has turned.
    hand = world[f"{side}_wrist"] @ _axes(rest[f"{side}_elbow"] - rest[f"{side}_wrist"], sign * FORWARD)
    forearm = swing(hand[..., 1], along) @ hand

    angles: Angles = {}
    for names, rotation in (
        (("hip_flexion", "hip_adduction", "hip_rotation"), joint(pelvis, thigh)),
        (("knee_angle", "knee_adduction", "knee_rotation"), joint(thigh, shank)),
        (("ankle_angle", "ankle_inversion", "ankle_rotation"), joint(shank, foot)),
        (("elbow_flex", "elbow_adduction", "pro_sup"), joint(humerus, forearm)),
    ):
        angles |= zip(names, _euler(rotation), strict=True)
    angles |= zip(("arm_flex", "arm_add", "arm_rot"), _past_horizontal(_euler(joint(thorax, humerus))), strict=True)
    angles["knee_angle"] = -angles["knee_angle"]
    angles["pro_sup"] = (angles["pro_sup"] + np.pi / 2) % (2 * np.pi) - np.pi / 2

    # The ISB's own sequence for the shoulder, Y-X-Y, in which elevation is negative. Here it is positive.
    plane, elevation, rotation = _euler(_HALF_TURN @ joint(thorax, humerus) @ _HALF_TURN, "YXY")
    return angles | {"shoulder_plane": plane, "shoulder_elevation": elevation, "shoulder_rotation": rotation}


def _axes(up: Vector, right: Vector) -> Matrix:
    """A segment's X, Y and Z as columns."""
    return frame(up, right)[..., [2, 0, 1]]


def _rolled(humerus: Matrix, forearm: Vector) -> Matrix:
    """The humerus with Z square to the plane of a bent arm, as the ISB recommends. `forearm` points to the elbow."""
    along, hinge = humerus[..., 1], humerus[..., 2]
    seen = unit(np.cross(along, forearm))
    trust = ((angle(along, forearm) - _STRAIGHT) / (_BENT - _STRAIGHT)).clip(0, 1)
    trust *= (2 * np.vecdot(seen, hinge) + 1).clip(0, 1)  # an elbow that bends backwards is overextended, not rolled
    return _axes(along, hinge + trust[:, None] * (seen - hinge))


def _euler(rotations: Matrix, order: str = "ZXY") -> Float[np.ndarray, "3 frames"]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        return Rotation.from_matrix(rotations).as_euler(order).T


def _past_horizontal(angles: Float[np.ndarray, "3 frames"]) -> Float[np.ndarray, "3 frames"]:
    """An arm raised sideways above the shoulder is abducted by over 90 degrees, and not flexed and turned by 180."""
    twins = (angles * [[1], [-1], [1]] + 2 * np.pi) % (2 * np.pi) - np.pi
    return np.where(np.abs(angles[[0, 2]]).sum(axis=0) > 1.25 * np.pi, twins, angles)
