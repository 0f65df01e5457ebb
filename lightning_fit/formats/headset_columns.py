"""The columns of a headset recording: the names that are written, and the many that are understood."""

import re

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import FINGERS
from lightning_fit.common.errors import InputError
from lightning_fit.formats.headset_poses import DEVICES
from lightning_fit.formats.tables import DelimitedTable, squash
from lightning_fit.geometry.conventions import UNITS

POSE_FIELDS = ("x", "y", "z", "qx", "qy", "qz", "qw")
POSE_COLUMNS = [f"{device}_{field}" for device in DEVICES for field in POSE_FIELDS]
FINGERTIP_COLUMNS = [f"{side}_{finger}_{axis}" for side in DEVICES[1:] for finger in FINGERS for axis in "xyz"]

_HAND = "(?:hand|wrist|controller|grip|aim)"
_HEADING = re.compile(
    r"(?:(?P<head>head|hmd|headset|view|camera|cent(?:er|re)eye)"
    rf"|(?P<left>(?:left|l){_HAND}?|{_HAND}(?:left|l))|(?P<right>(?:right|r){_HAND}?|{_HAND}(?:right|r)))"
    r"(?:(?P<flag>(?:is)?(?:tracked|valid|visible|active))"
    r"|(?:(?:fingertips)?(?P<finger>thumb|index|middle|ring|pinky|little)(?:finger)?(?:tip)?|fingertips(?P<tip>[0-4]))?"
    r"(?:pose|transform)?"
    r"(?:(?P<position>p|t|pos|position|translation)|(?P<turn>q|quat|quaternion|r|rot|rotation|orientation))?"
    r"(?P<axis>[xyzw0-6])(?P<unit>m|cm|mm)?)"
)


def recognise(heading: str, unit: float = 1.0) -> tuple[str, float] | None:
    """The standard name for a heading, and its factor to metres, which is `unit` for a position that states none."""
    if not (parts := _HEADING.fullmatch(squash(heading))):
        return None
    device, axis = next(name for name in DEVICES if parts[name]), parts["axis"]
    if parts["flag"]:
        return f"{device}_tracked", 1.0
    # JSON lists arrive as numbered columns. Lists are x, y, z, w; but q0 is as often w as x.
    if axis.isdigit() and parts["turn"] and not re.search(r"_\d$", heading):
        return None
    index = 6 if axis == "w" else (int(axis) if axis.isdigit() else "xyz".index(axis)) + (3 if parts["turn"] else 0)
    finger = FINGERS[int(parts["tip"])] if parts["tip"] else (parts["finger"] or "").replace("little", "pinky")
    if index >= (3 if finger or parts["position"] else 7) or (finger and device == "head"):
        return None
    scale = 1.0 if index >= 3 else UNITS.get(parts["unit"], unit)
    return "_".join(filter(None, [device, finger, POSE_FIELDS[index]])), scale


def named_hands(table: DelimitedTable) -> set[str]:
    """The kinds of hand pose that the headings of orientations suggest, if any."""
    words = {"wrist": {"wrist"}, "grip": {"grip"}, "aim": {"aim"}, "controller": {"grip", "aim"}}
    headings = [squash(heading) for heading in table.headings if (name := recognise(heading)) and "_q" in name[0]]
    return {kind for word, kinds in words.items() if any(word in heading for heading in headings) for kind in kinds}


def read_columns(
    table: DelimitedTable, unit: float = 1.0
) -> tuple[Float[np.ndarray, "rows 3 7"], Float[np.ndarray, "rows 2 5 3"]]:
    """Device poses and fingertips in metres. NaN stands for absent columns, empty cells and false `tracked` flags."""
    found: dict[str, Float[np.ndarray, " rows"]] = {}
    headings: dict[str, str] = {}
    for column, heading in enumerate(table.headings):
        if meaning := recognise(heading, unit):
            name, scale = meaning
            if name in found and not name.endswith("tracked"):
                raise InputError(
                    f"{table.path}: '{headings[name]}' and '{heading}' both mean {name}. Remove one of them."
                )
            values = table.numbers([column])[:, 0] * scale
            found[name], headings[name] = np.fmin(values, found.get(name, values)), heading

    def gather(names: list[str], group: int) -> Float[np.ndarray, "rows columns"]:
        for start in range(0, len(names), group):
            absent = [name for name in names[start : start + group] if name not in found]
            if 0 < len(absent) < group or "head_x" in absent:
                raise InputError(
                    f"{table.path} has no column for {', '.join(absent)}. "
                    "A pose is a position and a quaternion, such as head_x, head_y, head_z, head_qx, head_qy, head_qz "
                    "and head_qw; Euler angles are not read."
                )
        return np.column_stack([found.get(name, np.full(len(table), np.nan)) for name in names])

    poses = gather(POSE_COLUMNS, 7).reshape(-1, 3, 7)
    for index, device in enumerate(DEVICES):
        if (flag := found.get(f"{device}_tracked")) is not None:
            poses[flag == 0, index] = np.nan
    return poses, gather(FINGERTIP_COLUMNS, 3).reshape(-1, 2, 5, 3)
