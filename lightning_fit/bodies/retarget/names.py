"""Recognising a humanoid: limbs and the head by their names, the trunk by how it joins them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise

from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.common.errors import InputError

SIDES = ("left", "right")

# Best name first. Joints are claimed in this order, which settles the names that exporters disagree on:
# "shoulder" is the collar where there is also an "arm", and "foot" is the toe where there is also an "ankle".
_ALIASES = {
    "wrist": ("wrist", "hand"),
    "elbow": ("forearm", "lowerarm", "lowarm", "armlower", "elbow", "radius"),
    "shoulder": ("upperarm", "uparm", "armupper", "humerus", "shldr", "arm", "shoulder"),
    "collar": ("collar", "clavicle", "shoulder"),
    "ankle": ("ankle", "foot", "talus"),
    "knee": ("lowerleg", "lowleg", "leglower", "knee", "shin", "shank", "calf", "tibia", "leg"),
    "hip": ("upperleg", "upleg", "legupper", "thigh", "femur", "hip", "leg"),
    "foot": ("toebase", "ball", "toe", "toes", "foot"),
}
# CMU's "wrist" (or "hand", in one release) only twists the forearm; the joint after it is the true wrist.
_CMU_WRIST = ("fingerbase", "hand")
_RIGIFY_HEAD = "spine.006"
_FINGERS = {
    "index": ("index",),
    "middle": ("middle", "mid"),
    "pinky": ("pinky", "little"),
    "ring": ("ring",),
    "thumb": ("thumb",),
}
_LIMBS = (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle"))
_REQUIRED = ("head", *(f"{side}_{part}" for side in SIDES for limb in _LIMBS for part in limb))
_NAMEABLE = ("head", *(f"{side}_{part}" for side in SIDES for part in _ALIASES))
_STEMS = {alias for aliases in _ALIASES.values() for alias in aliases} | set(_CMU_WRIST)
_NOISE = {"def", "org", "bend", "jnt", "joint", "bone", "bind"}


@dataclass(frozen=True)
class Humanoid:
    """The parts of a source skeleton, as indices of its joints."""

    joints: dict[str, int]
    """By the body's joint names. Collars, feet and fingers are there only if the skeleton has them."""
    spine: list[int]
    """From the pelvis to the chest, both included."""
    neck: list[int]
    """Between the chest and the head."""

    def pair(self, part: str) -> list[int]:
        """The left and the right joint."""
        return [self.joints[f"{side}_{part}"] for side in SIDES]


def is_cmu(animation: Animation) -> bool:
    """Whether this is the CMU database's skeleton, under any of the names that its releases use."""
    return {"lhipjoint", "rhipjoint", "lowerback"} <= {name.lower() for name in animation.names}


def recognise(animation: Animation, given: Mapping[str, str], flag: str = "--joint") -> Humanoid:
    """Find the body's joints in a skeleton. `given` names those that cannot be found, as the user does with `flag`."""
    labels = animation.roles or animation.names
    plainest_first = sorted(enumerate(labels), key=lambda entry: len(entry[1]))
    parsed = [(joint, _parse(name)) for joint, name in plainest_first]
    joints = _given_joints(animation, given)
    aliases = _ALIASES | {"wrist": _CMU_WRIST} if is_cmu(animation) else _ALIASES
    for side in SIDES:
        for part, stems in aliases.items():
            matches = [j for stem in stems for j, name in parsed if name == (side, stem)]
            if free := [joint for joint in matches if joint not in joints.values()]:
                joints.setdefault(f"{side}_{part}", free[0])
    heads = [joint for joint, name in enumerate(labels) if _words(name)[-1:] in (["head"], ["skull"])]
    if heads := heads or [joint for joint, name in enumerate(labels) if name.endswith(_RIGIFY_HEAD)]:
        joints.setdefault("head", heads[0])
    _check_limbs(animation, joints, flag)

    for side in SIDES:
        for optional, (upper, lower) in (("collar", ("collar", "shoulder")), ("foot", ("ankle", "foot"))):
            found = joints.get(f"{side}_{optional}") is not None
            if found and joints[f"{side}_{upper}"] not in animation.ancestry(joints[f"{side}_{lower}"]):
                del joints[f"{side}_{optional}"]
        joints |= _finger_joints(animation, side, joints[f"{side}_wrist"])

    pelvis = _fork(animation, joints["left_hip"], joints["right_hip"])
    chest = _fork(animation, joints["left_shoulder"], joints["right_shoulder"])
    to_chest = animation.ancestry(chest)
    spine = [pelvis, *(joint for joint in to_chest if joint not in animation.ancestry(pelvis))]
    return Humanoid(joints, spine, [j for j in animation.ancestry(joints["head"])[:-1] if j not in to_chest])


def _words(name: str) -> list[str]:
    """The words of "mixamorig:LeftUpLeg" or "upperleg01.L", without namespace, numbers and rigging jargon."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", re.split(r"[:|]", name)[-1])
    return [word.lower() for word in words if word.lower() not in _NOISE]


def _parse(name: str) -> tuple[str, str]:
    """A name's side, and what is left of it."""
    words = _words(name)
    for side in SIDES:
        for mark in (side, side[0]):
            if mark in words:
                at = words.index(mark)
                return side, "".join(words[at + 1 :] or words[:at])
            if words and words[-1].startswith(mark) and words[-1].removeprefix(mark) in _STEMS:
                return side, words[-1].removeprefix(mark)
    return "", "".join(words)


def _given_joints(animation: Animation, given: Mapping[str, str]) -> dict[str, int]:
    for part, name in given.items():
        if part not in _NAMEABLE:
            raise InputError(f"'{part}' is not a joint that can be named. Choose from {', '.join(_NAMEABLE)}.")
        if not name or name not in animation.names:
            near = get_close_matches(name, animation.names, n=1)
            remedy = f"Did you mean '{near[0]}'?" if near else f"Its joints are {_listed(animation)}."
            raise InputError(f"{animation.source} has no joint '{name}'. {remedy}")
    return {part: animation.names.index(name) for part, name in given.items()}


def _check_limbs(animation: Animation, joints: dict[str, int], flag: str) -> None:
    missing = [part for part in _REQUIRED if part not in joints]
    if set(missing) == {f"{side}_{part}" for side in SIDES for part in _LIMBS[1]}:
        raise InputError(
            f"{animation.source} seems to have no legs, and only a whole figure can be used. Give one, or if it has "
            f"legs, name each hip, knee and ankle with {flag} left_hip=NAME. Its joints are {_listed(animation)}."
        )
    if missing:
        raise InputError(
            f"{animation.source}: no joint was recognised as {', '.join(missing)}. "
            f"Name each with {flag} {missing[0]}=NAME. The file's joints are {_listed(animation)}."
        )
    for side in SIDES:
        for limb in _LIMBS:
            for upper, lower in pairwise(f"{side}_{part}" for part in limb):
                if joints[upper] not in animation.ancestry(joints[lower])[:-1]:
                    raise InputError(
                        f"{animation.source}: '{animation.names[joints[lower]]}' ({lower}) does not hang from "
                        f"'{animation.names[joints[upper]]}' ({upper}). Name them with {flag} {lower}=NAME."
                    )


def _listed(animation: Animation, limit: int = 80) -> str:
    names = [name for name in animation.names if name]
    return ", ".join(names[:limit]) + (", ..." if len(names) > limit else "")


def _fork(animation: Animation, first: int, second: int) -> int:
    """The last joint that two others both hang from."""
    return max(set(animation.ancestry(first)) & set(animation.ancestry(second)))


def _finger_joints(animation: Animation, side: str, wrist: int) -> dict[str, int]:
    """The fingers that have all three joints and a tip. Simpler hands carry no finger motion worth having."""
    hand = [joint for joint in range(wrist + 1, len(animation.names)) if wrist in animation.ancestry(joint)]
    labels = animation.roles or animation.names
    joints: dict[str, int] = {}
    for finger, aliases in _FINGERS.items():
        chain = [j for j in hand if set(aliases) & set(_words(labels[j]))]
        if finger != "thumb":
            chain = [j for j in chain if not {"in", "metacarpal", "carpal"} & set(_words(labels[j]))]
        if len(chain) >= 3 and animation.children(chain[2]):
            joints |= {f"{side}_{finger}{number}": joint for number, joint in enumerate(chain[:3], start=1)}
    return joints
