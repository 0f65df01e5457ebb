"""Joint names and trees of the SMPL family. The open body has SMPL+H's joints, then two eyes."""

BODY_JOINTS = (
    *("pelvis", "left_hip", "right_hip", "spine1", "left_knee", "right_knee", "spine2", "left_ankle", "right_ankle"),
    *("spine3", "left_foot", "right_foot", "neck", "left_collar", "right_collar", "head"),
    *("left_shoulder", "right_shoulder", "left_elbow", "right_elbow", "left_wrist", "right_wrist"),
)
BODY_PARENTS = (-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19)

FINGER_JOINTS = tuple(f"{finger}{n}" for finger in ("index", "middle", "pinky", "ring", "thumb") for n in (1, 2, 3))
HAND_JOINTS = tuple(f"{side}_{joint}" for side in ("left", "right") for joint in FINGER_JOINTS)
EYE_JOINTS = ("left_eye", "right_eye")

JOINT_NAMES: dict[str, tuple[str, ...]] = {
    "open": (*BODY_JOINTS, *HAND_JOINTS, *EYE_JOINTS),
    "smpl": (*BODY_JOINTS, "left_hand", "right_hand"),
    "smplh": (*BODY_JOINTS, *HAND_JOINTS),
    "smplx": (*BODY_JOINTS, "jaw", *EYE_JOINTS, *HAND_JOINTS),
    "mano": ("wrist", *FINGER_JOINTS),
    "flame": ("root", "neck", "jaw", *EYE_JOINTS),
}
"""By body family."""

_FACE_PARTS = {"jaw_pose": 1, "leye_pose": 1, "reye_pose": 1}
_HAND_PARTS = {"left_hand_pose": 15, "right_hand_pose": 15}
SMPLX_PARTS = {
    "smpl": {"global_orient": 1, "body_pose": 23},
    "smplh": {"global_orient": 1, "body_pose": 21, **_HAND_PARTS},
    "smplx": {"global_orient": 1, "body_pose": 21, **_FACE_PARTS, **_HAND_PARTS},
    "mano": {"global_orient": 1, "hand_pose": 15},
    "flame": {"global_orient": 1, "neck_pose": 1, **_FACE_PARTS},
}
"""How the `smplx` package cuts up each family's pose: its arguments in the joints' order, and their joint counts."""


def _hand_parents(wrist: int, first: int) -> tuple[int, ...]:
    return tuple(first + n - 1 if n % 3 else wrist for n in range(len(FINGER_JOINTS)))


_SMPLH_PARENTS = (*BODY_PARENTS, *_hand_parents(20, 22), *_hand_parents(21, 37))
OPEN_PARENTS = (*_SMPLH_PARENTS, 15, 15)
