"""Naming a file's body points: by the names it states, by their count, or by where they lie."""

import re
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import LAYOUTS, SIDES
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.keypoints.records import Document

BODY_LAYOUTS = ("coco17", "coco18", "body25", "body25b", "halpe26", "mediapipe33", "wholebody133")

# MMPose's names for the three points that Halpe adds between the face and the feet.
_HALPE_NAMES = {"head": "head_top", "neck": "upper_neck", "hip": "mid_hip"}
# DeepLabCut's `full_human` model has MPII's points: side 1 is the right, and two points lie on the head's axis.
_FULL_HUMAN = {"chin": "upper_neck", "forehead": "head_top"} | {
    f"{part}{number}": f"{side}_{part}"
    for part in ("ankle", "knee", "hip", "wrist", "elbow", "shoulder")
    for number, side in ((1, "right"), (2, "left"))
}
_SYNONYMS = {"pelvis": "mid_hip", "hip_center": "mid_hip", "hip_centre": "mid_hip", "top_head": "head_top"} | {
    f"{side}_{theirs}": f"{side}_{ours}"
    for side in SIDES
    for theirs, ours in (("toe", "big_toe"), ("foot_index", "foot_tip"))
}
_KNOWN = {name.replace("_", ""): name for layout in BODY_LAYOUTS for name in LAYOUTS[layout]}
_KNOWN |= {theirs.replace("_", ""): ours for theirs, ours in _SYNONYMS.items()}
_FEWEST_NAMED = 6
_SHORT_BONES = (
    *(("nose", f"{side}_eye") for side in SIDES),
    *((f"{side}_{a}", f"{side}_{b}") for side in SIDES for a, b in (("eye", "ear"), ("ankle", "heel"))),
)


def name_points(
    document: Document, body: Float[np.ndarray, "rows points 3"], layout: str | None, path: Path
) -> tuple[str, tuple[str, ...]]:
    """The layout's name and its points' names. `layout` is the user's word, which outranks the file's.

    A point that is not on a body has an empty name.
    """
    count = body.shape[1]
    fitting = [name for name in BODY_LAYOUTS if len(LAYOUTS[name]) == count]
    if layout is not None:
        chosen = re.sub(r"[\W_]", "", layout.lower())
        if chosen not in fitting:
            choices = " or ".join(fitting) or f"a file in one of the layouts {', '.join(BODY_LAYOUTS)}"
            raise InputError(f"{path} has {count} points a person, which is not the layout '{layout}'. Use {choices}.")
        if count == 25 and (shown := _body25_or_body25b(body)) not in (None, chosen):
            message = f"{path} is read as {chosen}, as asked, but its points lie as {shown}'s do. Try --layout {shown}."
            warnings.warn(message, InputWarning, stacklevel=3)
        return chosen, LAYOUTS[chosen]

    # WholeBody's face and finger points have no agreed names, and its count is unmistakable.
    if document.names is not None and fitting != ["wholebody133"]:
        names = _stated_names(document.names, count, fitting, path, document.free_names)
        return next((name for name in fitting if LAYOUTS[name] == names), "named"), names

    if not fitting:
        known = ", ".join(BODY_LAYOUTS)
        raise InputError(f"{path} has {count} points a person, which is no known layout. Export one of: {known}.")
    if count in document.ambiguous:
        raise InputError(f"{path}: {document.ambiguous[count]}. If it is {fitting[0]}, pass --layout {fitting[0]}.")
    found = _body25_or_body25b(body) if count == 25 else fitting[0]
    if found is None:
        raise InputError(
            f"{path} has 25 points a person, and they do not show whether the layout is BODY_25 or BODY_25B. "
            "Pass --layout body25 (OpenPose's default) or --layout body25b."
        )
    return found, LAYOUTS[found]


def _stated_names(stated: tuple[str, ...], count: int, fitting: list[str], path: Path, free: bool) -> tuple[str, ...]:
    if len(stated) != count:
        raise InputError(f"{path} names {len(stated)} keypoints but gives {count} a person. Export it again.")
    names = tuple(re.sub(r"[\s-]+", "_", name.strip().lower()) for name in stated)
    for convention in (_HALPE_NAMES, _FULL_HUMAN):
        if convention.keys() <= set(names):
            names = tuple(convention.get(name, name) for name in names)
    names = tuple(map(_known_name, names))
    strange = [theirs for theirs, ours in zip(stated, names, strict=True) if not ours or names.count(ours) > 1]
    if strange and free and count - len(strange) >= _FEWEST_NAMED and len(strange) == names.count(""):
        message = f"{path}: {', '.join(map(repr, strange[:8]))} are no known keypoints, and are left out."
        warnings.warn(message, InputWarning, stacklevel=4)
    elif strange:
        remedy = f", or pass --layout {' or '.join(fitting)} if that is their order" if fitting else ""
        raise InputError(
            f"{path} has unknown or repeated keypoint names ({', '.join(map(repr, strange[:5]))}). "
            f"Use names such as 'left_shoulder'{remedy}."
        )
    return names


def _known_name(name: str) -> str:
    """`LShoulder`, `shoulder_l` and `Left Shoulder` are all `left_shoulder`. Empty for a name that is not known."""
    plain = re.sub(r"[\W_]", "", name)
    spellings = [plain]
    for side in SIDES:
        for mark in (side, side[0]):
            spellings += [side + part for part in (plain.removeprefix(mark), plain.removesuffix(mark)) if part != plain]
    return next((_KNOWN[spelling] for spelling in spellings if spelling in _KNOWN), "")


def _body25_or_body25b(body: Float[np.ndarray, "rows 25 3"]) -> str | None:
    """Each layout has a signature that the other cannot show. Nine in ten of those seen must agree.

    BODY_25's neck and mid-hip halve the lines between the shoulders and between the hips. BODY_25B's first five
    points are the face, which lies between its neck and head top; in BODY_25 they run down the right arm.
    Where neither shows, as when a neck is placed anatomically, the wrong layout makes the face and the feet huge.
    """
    seen = body[..., 2] > 0
    points = np.where(seen[..., None], body[..., :2], np.nan)
    size = extent(body[..., :2], seen)

    def offset(middle: int, a: int, b: int) -> Float[np.ndarray, " rows"]:
        """Distance from the middle of the line from a to b, in lengths of that line. NaN if a point is unseen."""
        length = np.linalg.norm(points[:, a] - points[:, b], axis=-1)
        distance = np.linalg.norm(points[:, middle] - (points[:, a] + points[:, b]) / 2, axis=-1)
        return np.asarray(distance / np.maximum(length, 0.05 * size + 1e-9))

    halving = np.stack([offset(1, 2, 5), offset(8, 9, 12)], axis=-1)
    body25 = (halving[:, 0] < 0.25) & ~(halving[:, 1] > 0.25)
    face = np.stack([offset(index, 17, 18) for index in range(5)], axis=-1)
    body25b = ((face < 1).sum(axis=-1) >= 2) & (face[:, 3:] < 1).any(axis=-1) & ~(face >= 1).any(axis=-1)

    def short_bones(layout: str) -> Float[np.ndarray, " rows"]:
        ends = np.array([[LAYOUTS[layout].index(name) for name in bone] for bone in _SHORT_BONES])
        lengths = np.linalg.norm(points[:, ends[:, 0]] - points[:, ends[:, 1]], axis=-1)
        counts = np.isfinite(lengths).sum(axis=-1)
        return np.where((counts >= 3) & seen[:, 0], np.nansum(lengths, axis=-1) / counts.clip(min=1), np.nan)

    plain, with_b, neither = short_bones("body25"), short_bones("body25b"), ~body25 & ~body25b
    body25, body25b = body25 | neither & (3 * plain < with_b), body25b | neither & (3 * with_b < plain)
    votes = {"body25": int((body25 & ~body25b).sum()), "body25b": int((body25b & ~body25).sum())}
    winner = max(votes, key=votes.__getitem__)
    return winner if votes[winner] >= max(0.9 * sum(votes.values()), 0.2 * len(body)) else None
