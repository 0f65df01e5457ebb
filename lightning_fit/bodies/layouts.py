"""The keypoints that detectors and data sets report, by name and in their order.

One place on the body has one name in every layout, so points map between layouts by name.
`neck` is OpenPose's, midway between the shoulders; `upper_neck` is just under the skull.
"""

SIDES = ("left", "right")
FINGERS = ("thumb", "index", "middle", "ring", "pinky")


def _pairs(*parts: str) -> tuple[str, ...]:
    """Left then right, part by part."""
    return tuple(f"{side}_{part}" for part in parts for side in SIDES)


def _side(side: str, *parts: str) -> tuple[str, ...]:
    return tuple(f"{side}_{part}" for part in parts)


def _hand(side: str) -> tuple[str, ...]:
    """The wrist, then each finger from its base to its tip."""
    points = (f"{finger}{point}" for finger in FINGERS for point in ("1", "2", "3", "_tip"))
    return _side(side, "wrist", *points)


_ARM = ("shoulder", "elbow", "wrist")
_LEG = ("hip", "knee", "ankle")
_FOOT = ("big_toe", "small_toe", "heel")
_EYE = ("eye_inner", "eye", "eye_outer")

_COCO = ("nose", *_pairs("eye", "ear", *_ARM, *_LEG))
_FEET = (*_side("left", *_FOOT), *_side("right", *_FOOT))
_OPENPOSE_UPPER = ("nose", "neck", *_side("right", *_ARM), *_side("left", *_ARM))
_OPENPOSE_REST = (
    *_side("right", *_LEG),
    *_side("left", *_LEG),
    *("right_eye", "left_eye", "right_ear", "left_ear"),
)
_FACE = tuple(f"face_{index}" for index in range(669))
"""iBUG's 68 points, the right and left pupil, and then points spread over the whole head."""

FINGERTIPS = tuple(f"{side}_{finger}_tip" for side in SIDES for finger in FINGERS)
"""Left thumb to pinky, then right."""

LAYOUTS: dict[str, tuple[str, ...]] = {
    "coco17": _COCO,
    "coco18": (*_OPENPOSE_UPPER, *_OPENPOSE_REST),
    "body25": (*_OPENPOSE_UPPER, "mid_hip", *_OPENPOSE_REST, *_FEET),
    "body25b": (*_COCO, "upper_neck", "head_top", *_FEET),
    "halpe26": (*_COCO, "head_top", "upper_neck", "mid_hip", *_pairs(*_FOOT)),
    "mediapipe33": (
        "nose",
        *_side("left", *_EYE),
        *_side("right", *_EYE),
        *_pairs("ear", "mouth", *_ARM, "pinky1", "index1", "thumb2", *_LEG, "heel", "foot_tip"),
    ),
    "wholebody133": (*_COCO, *_FEET, *_FACE[:68], *_hand("left"), *_hand("right")),
    "left_hand21": _hand("left"),
    "right_hand21": _hand("right"),
    "face68": _FACE[:68],
    "face70": _FACE[:70],
    "face669": _FACE,
}

MESH468_TO_FACE68 = (
    *(127, 234, 93, 132, 172, 136, 150, 176, 152, 400, 379, 365, 397, 361, 323, 454, 356),  # jaw
    *(70, 63, 105, 66, 107, 336, 296, 334, 293, 300),  # brows
    *(168, 197, 5, 4, 98, 97, 2, 326, 327),  # nose
    *(33, 160, 158, 133, 153, 144, 362, 385, 387, 263, 373, 380),  # eyes
    *(61, 39, 37, 0, 267, 269, 291, 405, 314, 17, 84, 181),  # outside of the lips
    *(78, 82, 13, 312, 308, 317, 14, 87),  # inside of the lips
)
"""For each of iBUG's 68 points, the nearest vertex of MediaPipe's face mesh."""
