"""What each column of a table means, in a sentence. A name that ends in a unit gets that unit spelled out."""

import re

_UNITS = {
    "mm": "millimetres",
    "mm_s": "millimetres a second",
    "m_s3": "metres a second cubed",
    "deg": "degrees",
    "px": "pixels",
    "pct": "per cent",
    "percent": "per cent",
    "cm": "centimetres",
}
_METRICS = {
    "mpjpe": "Mean per-joint position error: the distance between fitted and true joints",
    "reconstruction": "The distance between fitted and true joints, after the translation that makes it least",
    "v2v": "Vertex-to-vertex error: the distance between corresponding fitted and true vertices",
    "surface": "The distance between fitted and true vertices, with the pelvis aligned",
    "landmark": "The distance between fitted and true landmarks in space",
    "sensor": "The distance between the body's tracked points and the sensors in view",
    "grpe": "Ground penetration: the mean depth of the vertices that are below the floor",
    "mpjre": "Mean per-joint rotation error: the wrapped difference of axis-angle components",
    "mpjae": "Mean per-joint angle error: the angle between fitted and true orientations of the body's parts",
    "mpjve": "Mean per-joint velocity error: the difference between fitted and true joint velocities",
    "jitter": "The size of the joints' third derivative, which should be near the true motion's",
    "skate": "The horizontal speed of the fitted feet while the true ones are planted",
    "slide": "The median horizontal speed of the slowest sole point of the fit's own standing foot",
    "hover": "The median height of the lowest sole point above the floor",
    "knee": "The difference between the fitted and the true angle of the knees",
    "travel": "The error in the distance travelled, as a share of the true distance",
    "reprojection": "The distance in the picture between the fit's projected points and their targets",
    "pck": "Percentage of correct keypoints: the share of joints within 50 mm of the truth",
    "auc": "The area under the curve of correct joints against the threshold, from 0 to 200 mm",
    "med": "Mean Euclidean distance between corresponding vertices",
    "pmd": "Point-to-mesh distance: from true points to the nearest place on the fitted surface",
    "transfer": "The vertex error of one person's shape put in another's pose",
    "error": "The distance between predicted and true 2D landmarks, as a share of the longer side of the tight box",
    "iou": "Intersection over union of the fitted and true volumes, from 0 to 1",
    "chamfer_l2": "Half the sum of the two mean squared distances between the surfaces, scaled to the unit cube",
    "epe": "End-point error: how far surface points paired at a keyframe lie apart in other frames, in the unit cube",
}
_QUALIFIERS = {
    "pa": "after each frame's best rotation, scale and translation",
    "wa": "after one rotation, scale and translation for the whole clip",
    "scaled": "at the best scale",
    "unrotated": "without the root's rotation",
    "pretrained": "before adaptation to the clip",
    "true": "measured on the true motion",
    "neutral": "in the neutral pose",
    "posed": "on posed meshes",
    "head": "on the head",
    "face": "on the face",
    "hands": "on the hands",
    "hand": "on the hand",
    "left_hand": "on the left hand",
    "right_hand": "on the right hand",
    "visible": "while in view",
    "hidden": "while out of view",
    "24": "over SMPL's 24 joints",
    "sparse": "on the sparse set",
    "surest": "on the quarter of the points with the least predicted deviation",
    "sure": "on the second quarter of the points by predicted deviation",
    "unsure": "on the third quarter of the points by predicted deviation",
    "least_sure": "on the quarter of the points with the most predicted deviation",
}
_COLUMNS = {
    "ms/sample": "Milliseconds of prediction for each sample. It compares only between rows of the same hardware.",
    "seeds": "How many training runs, each with its own seed, the row is the mean of.",
    "difference": "This row less the baseline in the ranking metric, paired by sequence, with its 95% interval.",
    "p_value": "How likely so large a difference is if the methods are equally good, corrected for the number of rows.",
    "reports": "How many times the trial logged the sweep's metric.",
}
_HIGHER_IS_BETTER = {"iou", "pck", "auc", "fscore", "accuracy", "within"}


def higher_is_better(metric: str) -> bool:
    return not _HIGHER_IS_BETTER.isdisjoint(metric.split("_"))


def meaning(column: str) -> str | None:
    """None for a name that is not known in full, such as a plugin's own metric."""
    if column in _COLUMNS:
        return _COLUMNS[column]
    name = column.removesuffix(" (paper)").removeprefix("val/").removeprefix("test/")
    unit = next((unit for unit in sorted(_UNITS, key=len, reverse=True) if name.endswith(f"_{unit}")), None)
    stem = name if unit is None else name.removesuffix(f"_{unit}")
    if within := re.fullmatch(r"within_(\d+)mm", stem):
        parts = [f"The share of true points within {within[1]} mm of the fitted surface"]
    else:
        known = sorted([*_METRICS, *_QUALIFIERS], key=len, reverse=True)
        words = re.findall(rf"({'|'.join(known)})(?:_|$)", stem)
        parts = [_METRICS[word] for word in words if word in _METRICS]
        if "_".join(words) != stem or len(parts) != 1:
            return None
        parts += [_QUALIFIERS[word] for word in words if word not in _METRICS]
    sentence = ", ".join(parts) + ("." if unit is None else f". In {_UNITS[unit]}.")
    if "jitter" in stem or stem in ("skate", "slide", "hover"):
        return sentence
    return f"{sentence} {'Higher' if higher_is_better(name) else 'Lower'} is better."
