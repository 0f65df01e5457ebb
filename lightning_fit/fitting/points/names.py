"""Which of a recording's points are which markers, joints or keypoints of the body."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.marker_sites import SITES
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError

MIN_POINTS = 6

_SYNONYMS = {"pelvis": ("hip", "hips", "spine_base"), "mid_hip": ("hip_center",), "head_top": ("top_head",)}
_SIDED_SYNONYMS = {"foot_tip": "foot_index", "mouth": "mouth_corner", "collar": "clavicle"}
# Animation rigs name a joint after the bone below it, so their "LeftFoot" is the ankle.
_RIG_BONES = {
    "up_leg": "hip",
    "leg": "knee",
    "foot": "ankle",
    "toe_base": "foot",
    "shoulder": "collar",
    "arm": "shoulder",
    "fore_arm": "elbow",
    "hand": "wrist",
}


class Matches(NamedTuple):
    """The recording's `columns`, and the body's name for each."""

    kind: Literal["markers", "joints", "keypoints"]
    """`joints` are a skeleton's. `keypoints` are a detector's, which marks hips, neck and eyes elsewhere."""
    columns: list[int]
    names: list[str]


def match_points(labels: Sequence[str], body: BodyModel, given: Mapping[str, str], source: str) -> Matches:
    """Read the labels as markers or as joints, whichever explains more of them. `given` renames labels first."""
    if absent := [label for label in given if label not in labels]:
        raise InputError(f"{source} has no point called {absent[0]!r}. Its points are {listed(labels)}.")
    renamed = [given.get(label, label) for label in labels]
    of_markers = {_plain(label): name for name, site in SITES.items() for label in (name, *site.labels.split())}
    of_joints = _joint_labels(body, is_rig=any(_plain(label).endswith("upleg") for label in renamed))
    for label in given.values():
        if _plain(label) not in of_markers | of_joints:
            nearest = ", ".join(difflib.get_close_matches(label, [*SITES, *body.joint_names], cutoff=0))
            raise InputError(f"{label!r} is no marker site or joint. The nearest names are {nearest}.")

    plain = _without_prefix(renamed, of_markers | of_joints)
    markers, joints = (
        {known[x]: plain.index(x) for x in reversed(plain) if x in known} for known in (of_markers, of_joints)
    )
    for side in SIDES:  # Human3.6M and others end the leg with a "foot" that is the ankle
        if f"{side}_foot" in joints and f"{side}_ankle" not in joints:
            joints[f"{side}_ankle"] = joints.pop(f"{side}_foot")
    found = max(markers, joints, key=len)
    if len(found) < MIN_POINTS:
        raise InputError(
            f"{source}: {len(found)} of its {len(labels)} points have a known place on the body, and a fit needs "
            f"at least {MIN_POINTS}. Its points are {listed(labels)}. Clusters on a single limb cannot be fitted; for "
            "other names, say where each point is, as in --label MyKnee=LKNE (docs/points.md lists the sites)."
        )
    names = sorted(found, key=found.__getitem__)
    columns = [found[name] for name in names]
    if found is markers:
        return Matches("markers", columns, names)
    return Matches("joints" if {"pelvis", "spine1", "spine2", "spine3"} & set(names) else "keypoints", columns, names)


def listed(labels: Sequence[str], limit: int = 16) -> str:
    return ", ".join(labels[:limit]) + (f" and {len(labels) - limit} more" if len(labels) > limit else "")


def _plain(label: str) -> str:
    return re.sub(r"[\W_]", "", label.rpartition(":")[2]).casefold()


def _without_prefix(labels: Sequence[str], known: Mapping[str, str]) -> list[str]:
    """Plain labels. A subject's name before each, as in `Anna_LASI`, goes if more labels are known without it."""
    prefixes = dict.fromkeys(["", *(label[: label.rfind("_") + 1] for label in labels)])
    shared = [p for p in prefixes if sum(label.startswith(p) for label in labels) > len(labels) / 2]
    readings = [[_plain(label.removeprefix(prefix)) for label in labels] for prefix in shared or [""]]
    return max(readings, key=lambda reading: len(known.keys() & reading))


def _joint_labels(body: BodyModel, is_rig: bool) -> dict[str, str]:
    names = {*body.joint_names, *body.data.keypoints}
    labels = {spelling: name for name in names for spelling in _spellings(name)}
    labels |= {_plain(other): name for name, others in _SYNONYMS.items() for other in others}
    others = {other: name for name, other in _SIDED_SYNONYMS.items()} | (_RIG_BONES if is_rig else {})
    for side in SIDES:
        for other, name in others.items():
            labels |= dict.fromkeys(_spellings(f"{side}_{other}"), f"{side}_{name}")
    if is_rig:
        labels |= {"spine": "spine1", "spine1": "spine2", "spine2": "spine3", "spine3": ""}
    return {label: name for label, name in labels.items() if name in names}


def _spellings(name: str) -> Iterable[str]:
    """`left_knee` is also LKnee, KneeLeft and knee.L."""
    side, _, part = name.partition("_")
    if side not in SIDES:
        return [_plain(name)]
    return map(_plain, (name, side[0] + part, part + side, part + side[0]))
