"""What the label of a 3D point means: a marker's site, a joint, either of them, or something that software computed.

Readers and fits both ask here. Case, punctuation and the order of words do not matter, so `LKneeOut`, `knee_out.L` and
`Left Outer Knee` are one label.
"""

import math
import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.bodies.layouts import FINGERS, LAYOUTS, SIDES
from lightning_fit.bodies.marker_sites import SITES

JOINTS = frozenset(name for names in (*JOINT_NAMES.values(), *LAYOUTS.values()) for name in names) - {"root", "wrist"}
"""The joints and keypoints that some body has."""
SPINE = frozenset(("pelvis", "spine1", "spine2", "spine3"))
"""Only a skeleton has these. A detector's keypoints do not."""

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")
_SAME_WORDS = {"left": "l", "right": "r", "lateral": "lat", "medial": "med", "centre": "center"} | {
    word + ending: word for word, endings in (("in", ("ner", "side")), ("out", ("er", "side"))) for ending in endings
}
_PREDICTED_MARKER = re.compile(r"_study(?:_offset)?$", re.IGNORECASE)  # OpenCap's

_OTHER_NAMES = {
    "pelvis": "hip hips spine_base",
    "mid_hip": "hip_center c_hip",
    "head_top": "top_head",
    "nose": "nose_tip",
    "face_8": "chin chin_tip",
    "face_51": "lip_top_mid",
}
_OTHER_SIDED_NAMES = {
    "foot_tip": "foot_index",
    "foot": "toe ball",
    "mouth": "mouth_corner",
    "collar": "clavicle",
    "wrist": "wrist_pose",
    "thumb1": "thumb_cmc hand_thumb1",
    "thumb2": "thumb_mcp hand_thumb2 thumb",
    "thumb3": "thumb_ip hand_thumb3",
} | {
    f"{finger}{number}": f"{finger}_{joint} {finger}_finger_{joint} hand_{finger}{number} {finger * (number == 1)}"
    for finger in FINGERS[1:]
    for number, joint in enumerate(("mcp", "pip", "dip"), start=1)
} | {f"{finger}_tip": f"{finger}_finger_tip" for finger in FINGERS[1:]}  # fmt: skip
# Animation rigs name a joint after the bone below it, so their "LeftFoot" is the ankle.
_RIG_BONES = {
    "hip": "up_leg upper_leg thigh",
    "knee": "leg lower_leg shin calf",
    "ankle": "foot",
    "foot": "toe_base toes",
    "collar": "shoulder",
    "shoulder": "arm upper_arm",
    "elbow": "fore_arm lower_arm",
    "wrist": "hand",
}
_JOINT_CENTRES = {"hip": "hjc", "knee": "kjc", "ankle": "ajc", "shoulder": "sjc", "elbow": "ejc", "wrist": "wjc"}
_COMPUTED = re.compile(
    r"(?:hed|pel|trx|[lr](?:cl|fe|fo|hn|hu|ra|ti|to))[oalp]"  # Plug-in Gait's segment origins and axes
    r"|.*jc|.*jointcent(?:er|re)|.*cent(?:er|re)ofmass.*|com|.*virtual.*|.*(?:angles?|force|moment|power)"
)

_STANDING_HEIGHTS = {
    **dict.fromkeys(("heel", "foot", "foot_tip", "big_toe", "small_toe"), 0.03),
    **dict.fromkeys(("hip", "hips", "mid_hip"), 0.89),
    **dict.fromkeys(("shoulder", "shoulders", "collar", "neck"), 1.41),
    **dict.fromkeys(("head", "nose", "eye", "ear", "ears"), 1.58),
    **{"ankle": 0.08, "knee": 0.49, "pelvis": 0.94, "head_top": 1.7},
}


class Meaning(NamedTuple):
    """A label with a site and a joint, such as `L.Knee`, is used for both, and only the data can tell which it is."""

    site: str | None = None
    joint: str | None = None
    computed: bool = False

    @property
    def height(self) -> float:
        """Metres above the floor on an adult who stands. NaN on the arms, and for an unknown label."""

        def of(name: str) -> float:
            return _STANDING_HEIGHTS.get(name.removeprefix("left_").removeprefix("right_"), math.nan)

        if self.site is None:
            return of(self.joint or "")
        site = SITES[self.site]
        return (1 - site.fraction) * of(site.start) + site.fraction * of(site.end)

    @property
    def side(self) -> int:
        """1 on the left, -1 on the right, and otherwise 0."""
        name = self.site or self.joint or ""
        return name.startswith("left_") - name.startswith("right_")


def read_labels(labels: Sequence[str]) -> list[Meaning]:
    """The meaning of each of one person's labels. A name before each, as in `Anna_LASI`, is dropped."""
    labels = [label.rpartition(":")[2] for label in labels]
    prefixes = dict.fromkeys(label[: match.end()] for label in labels for match in re.finditer(r"[_.\s-]", label))
    shared = [prefix for prefix in prefixes if sum(label.startswith(prefix) for label in labels) > len(labels) / 2]
    readings = [_read([label.removeprefix(prefix) for label in labels]) for prefix in ("", *shared)]
    return max(readings, key=lambda meanings: sum(map(any, meanings)))


def other_side(name: str) -> str:
    """The site or joint opposite."""
    side, _, part = name.partition("_")
    return f"{SIDES[side == SIDES[0]]}_{part}" if side in SIDES else name


def _read(labels: Sequence[str]) -> list[Meaning]:
    meanings = [_meaning(label, is_rig=False) for label in labels]
    joints = {meaning.joint for meaning in meanings}
    has_knees = any("knee" in (meaning.site or meaning.joint or "") for meaning in meanings)
    if any(_keys(label)[0].endswith("upleg") for label in labels) or (joints & SPINE and not has_knees):
        as_rig = [_meaning(label, is_rig=True) for label in labels]
        if {"left_hip", "right_hip"} & {meaning.joint for meaning in as_rig} - joints:
            return as_rig
    # Human3.6M and others end the leg with a "foot" that is the ankle.
    ankles = {f"{side}_foot": f"{side}_ankle" for side in SIDES if f"{side}_ankle" not in joints}
    return [m._replace(joint=ankles[m.joint]) if m.joint in ankles and not m.site else m for m in meanings]


def _meaning(label: str, is_rig: bool) -> Meaning:
    keys = _keys(_PREDICTED_MARKER.sub("", label))
    site, joint = (
        next((table[key] for key in keys if key in table), None) for table in (_site_table(), _joint_table(is_rig))
    )
    if site is None and _COMPUTED.fullmatch(keys[0]):
        return Meaning(None, joint, computed=True)
    if _PREDICTED_MARKER.search(label):
        return Meaning(site)
    return Meaning(None if is_rig and joint else site, joint or None)


def _keys(label: str) -> tuple[str, str]:
    """The label's letters and digits, and its words in alphabetical order."""
    words = [word.casefold() for word in _WORD.findall(label)]
    return "".join(words), " ".join(sorted(_SAME_WORDS.get(word, word) for word in words))


def _table(entries: Iterable[tuple[str, str]]) -> dict[str, str]:
    return {key: name for label, name in entries for key in _keys(label)}


@cache
def _site_table() -> dict[str, str]:
    listed = [(label, name) for name, site in SITES.items() for label in (name, *site.labels.split())]
    in_full = [(name.partition("_")[0] + label[1:], name) for label, name in listed if label[1] == "_"]
    return _table([*in_full, *listed, ("backleft", "left_back"), ("backright", "right_back")]) | {
        f"waist{side[0]}{where}": f"{side}_waist_{where}" for side in SIDES for where in ("front", "back")
    }


@cache
def _joint_table(is_rig: bool) -> dict[str, str]:
    entries = [(name, name) for name in sorted(JOINTS)]
    entries += [(label, name) for name, labels in _OTHER_NAMES.items() for label in labels.split()]
    parts = [(name.removeprefix("left_"),) * 2 for name in sorted(JOINTS) if name.startswith("left_")]
    for others in (_OTHER_SIDED_NAMES, _JOINT_CENTRES, _RIG_BONES if is_rig else {}):
        parts += [(label, part) for part, labels in others.items() for label in labels.split()]
    for side in SIDES:
        for label, part in parts:
            spellings = (f"{side}_{label}", f"{side[0]}_{label}", f"{label}_{side}", f"{label}_{side[0]}")
            entries += [(spelling, f"{side}_{part}") for spelling in spellings]
    if is_rig:
        entries += [("spine", "spine1"), ("spine1", "spine2"), ("spine2", "spine3"), ("spine3", ""), ("chest", "")]
    return _table(entries)
