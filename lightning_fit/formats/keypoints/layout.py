"""Naming a file's body points: by the names it states, by their count, or by where they lie."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.keypoints.records import Document

BODY_LAYOUTS = ("coco17", "coco18", "body25", "body25b", "halpe26", "mediapipe33", "wholebody133")

# MMPose's names for the three points that Halpe adds between the face and the feet.
_HALPE_NAMES = {"head": "head_top", "neck": "upper_neck", "hip": "mid_hip"}


def name_points(
    document: Document, body: Float[np.ndarray, "rows points 3"], layout: str | None, path: Path
) -> tuple[str, tuple[str, ...]]:
    """The layout's name and its points' names. `layout` is the user's word, which outranks the file's."""
    count = body.shape[1]
    fitting = [name for name in BODY_LAYOUTS if len(LAYOUTS[name]) == count]
    if layout is not None:
        chosen = re.sub(r"[\W_]", "", layout.lower())
        if chosen not in fitting:
            choices = " or ".join(fitting) or f"a file in one of the layouts {', '.join(BODY_LAYOUTS)}"
            raise InputError(f"{path} has {count} points a person, which is not the layout '{layout}'. Use {choices}.")
        return chosen, LAYOUTS[chosen]

    # WholeBody's face and finger points have no agreed names, and its count is unmistakable.
    if document.names is not None and fitting != ["wholebody133"]:
        names = _stated_names(document.names, count, fitting, path)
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


def _stated_names(stated: tuple[str, ...], count: int, fitting: list[str], path: Path) -> tuple[str, ...]:
    if len(stated) != count:
        raise InputError(f"{path} names {len(stated)} keypoints but gives {count} a person. Export it again.")
    names = tuple(re.sub(r"[\s-]+", "_", name.strip().lower()) for name in stated)
    if _HALPE_NAMES.keys() <= set(names):
        names = tuple(_HALPE_NAMES.get(name, name) for name in names)
    known = {name for layout in BODY_LAYOUTS for name in LAYOUTS[layout]}
    strange = [name for name in names if name not in known or names.count(name) > 1]
    if strange:
        remedy = f", or pass --layout {' or '.join(fitting)} if that is their order" if fitting else ""
        raise InputError(
            f"{path} has unknown or repeated keypoint names ({', '.join(map(repr, strange[:5]))}). "
            f"Use names such as 'left_shoulder'{remedy}."
        )
    return names


def _body25_or_body25b(body: Float[np.ndarray, "rows 25 3"]) -> str | None:
    """Each layout has a signature that the other cannot show. Nine in ten of those seen must agree.

    BODY_25's neck and mid-hip halve the lines between the shoulders and between the hips. BODY_25B's first five
    points are the face, which lies between its neck and head top; in BODY_25 they run down the right arm.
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

    votes = {"body25": int((body25 & ~body25b).sum()), "body25b": int((body25b & ~body25).sum())}
    winner = max(votes, key=votes.__getitem__)
    return winner if votes[winner] >= max(0.9 * sum(votes.values()), 0.2 * len(body)) else None
