"""Which of a recording's points are which markers, joints or keypoints of the body, as far as their labels say."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.marker_labels import SPINE, Meaning, read_labels
from lightning_fit.bodies.marker_sites import SITES
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError

Kind = Literal["markers", "joints", "keypoints"]

MIN_POINTS = 6
MIN_KNOWN_MARKERS = 4
"""Enough to find the trunk, from which the other markers are attached."""

_LIMB_JOINTS = ("_hip", "_knee", "_ankle", "_shoulder", "_elbow", "_wrist")
_ACROSS_THE_WRIST = {
    f"{side}_wrist_{one}": f"{side}_wrist_{other}"
    for side in SIDES
    for one, other in (("thumb", "pinky"), ("pinky", "thumb"))
}
_TELLING = 3  # labels that only a marker, or only a joint, can have


@dataclass(frozen=True)
class PointLabels:
    """One way to read a recording's labels. The numbers are its columns."""

    markers: dict[int, str]
    """Sites on the skin."""
    joints: dict[int, str]
    unknown: list[int]
    computed: list[int]
    """Named as the outputs of a model, such as joint centres among markers."""

    @property
    def kind(self) -> Kind:
        """`joints` are a skeleton's. `keypoints` are a detector's, which marks hips, neck and eyes elsewhere."""
        return "markers" if self.markers else "joints" if SPINE & set(self.joints.values()) else "keypoints"


class NameMatches(NamedTuple):
    """The recording's `columns`, and the body's name for each."""

    kind: Kind
    columns: list[int]
    names: list[str]


def labellings(labels: Sequence[str], body: BodyModel, given: Mapping[str, str], source: str) -> list[PointLabels]:
    """The likeliest reading, then others: `L.Knee` may be a marker or a joint, and `Head` the top of the skull.

    Args:
        labels: The recording's.
        body: Joints and keypoints that it lacks count as unknown.
        given: Renames labels first.
        source: The recording's name, for messages.
    """
    meanings = _meanings(labels, body, given, source)
    measured = [meaning for meaning in meanings if not meaning.computed]
    only_sites = {meaning.site for meaning in measured if meaning.site and not meaning.joint}
    only_joints = {meaning.joint for meaning in measured if meaning.joint and not meaning.site}
    either = {meaning.site for meaning in measured if meaning.site and (meaning.joint or "").endswith(_LIMB_JOINTS)}
    with_markers = len(only_sites) >= _TELLING or len(only_sites) > len(only_joints)

    def reading(markers: bool, limbs_on_skin: bool) -> PointLabels:
        sites: dict[int, str] = {}
        joints: dict[int, str] = {}
        for column, (site, joint, computed) in enumerate(meanings):
            inside = joint and (site in only_sites or (site in either and not limbs_on_skin))
            if markers and site and not inside:
                if site not in sites.values():
                    sites[column] = site
            elif joint and not (markers and (computed or (limbs_on_skin and len(only_joints) < _TELLING))):
                joints[column] = joint
        others = [column for column in range(len(labels)) if column not in sites | joints]
        return PointLabels(
            sites, joints, *([c for c in others if meanings[c].computed == flag] for flag in (False, True))
        )

    if either & only_sites:  # The site has a marker of its own, so this is the joint, as in OpenCap's files.
        found = [reading(with_markers, False)]
    elif with_markers:
        found = [reading(True, True), reading(True, False)][: 1 + bool(either)]
    else:
        is_skeleton = bool(only_joints & {*SPINE, "mid_hip"}) or len(only_joints) >= _TELLING
        found = [reading(False, False), reading(True, True)][: 1 + bool(either and not is_skeleton)]
    if found[0].kind == "keypoints" and {"head", "head_top"} & set(found[0].joints.values()) == {"head"}:
        on_top = {column: "head_top" if name == "head" else name for column, name in found[0].joints.items()}
        found += [replace(found[0], joints=on_top)] * ("head_top" in body.data.keypoints)
    # The wrist's lateral side is the thumb's in anatomy, and the little finger's on an arm that hangs.
    if wrists := {
        column: _ACROSS_THE_WRIST[site]
        for column, site in found[0].markers.items()
        if site in _ACROSS_THE_WRIST and labels[column] not in given and re.search("lat|med", labels[column], re.I)
    }:
        found.append(replace(found[0], markers=found[0].markers | wrists))
    if usable := [labelling for labelling in found if _is_enough(labelling)]:
        return usable
    raise InputError(
        f"{source}: {len(found[0].markers | found[0].joints)} of its {len(labels)} points have a known place on the "
        f"body, and a fit needs at least {MIN_POINTS} points, of which {MIN_KNOWN_MARKERS} markers or {MIN_POINTS} "
        f"joints are known. Its points are {listed(labels)}. Clusters on a single limb cannot be fitted; for other "
        "names, say where a few points are, as in --label MyKnee=LKNE (docs/points.md lists the sites)."
    )


def match_points(labels: Sequence[str], body: BodyModel, given: Mapping[str, str], source: str) -> NameMatches:
    """The known points of one kind, for a fit that goes by the labels alone. The arguments are `labellings`'."""
    labelling = labellings(labels, body, given, source)[0]
    names = labelling.markers or labelling.joints
    if len(names) < MIN_POINTS:
        raise InputError(f"{source} has {len(names)} known points, and this fit needs {MIN_POINTS}. Use --label.")
    return NameMatches(labelling.kind, list(names), list(names.values()))


def listed(labels: Sequence[str], limit: int = 16) -> str:
    return ", ".join(labels[:limit]) + (f" and {len(labels) - limit} more" if len(labels) > limit else "")


def _meanings(labels: Sequence[str], body: BodyModel, given: Mapping[str, str], source: str) -> list[Meaning]:
    if absent := [label for label in given if label not in labels]:
        raise InputError(f"{source} has no point called {absent[0]!r}. Its points are {listed(labels)}.")
    on_body = {*body.joint_names, *body.data.keypoints}
    meanings = read_labels([given.get(label, label) for label in labels])
    meanings = [meaning if meaning.joint in on_body else meaning._replace(joint=None) for meaning in meanings]
    for label, name in given.items():
        column = labels.index(label)
        meaning = meanings[column] if any(meanings[column]) else read_labels([name])[0]
        if not meaning.site and meaning.joint not in on_body:
            nearest = ", ".join(difflib.get_close_matches(name, [*SITES, *body.joint_names], cutoff=0))
            raise InputError(f"{name!r} is no marker site or joint. The nearest names are {nearest}.")
        meanings[column] = meaning
    return meanings


def _is_enough(labelling: PointLabels) -> bool:
    known = len(labelling.markers | labelling.joints)
    return known >= MIN_POINTS or (
        len(labelling.markers) >= MIN_KNOWN_MARKERS and known + len(labelling.unknown) >= MIN_POINTS
    )
