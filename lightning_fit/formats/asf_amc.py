"""Reading Acclaim motion capture, as the CMU database serves it: a skeleton (.asf) and its motions (.amc)."""

import re
import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.text import parse_numbers, read_text

DEFAULT_FPS = 120.0
"""AMC files carry no rate. This is that of most CMU trials."""

_DOFS = ("tx", "ty", "tz", "rx", "ry", "rz", "l")
_FRAME_NUMBER = re.compile(r"^[^\S\n]*(\d{1,9})[^\S\n]*$", re.MULTILINE)


@dataclass(frozen=True)
class Bone:
    """One ASF segment. Its channels turn it about its start, in its own `axes`."""

    name: str
    parent: int
    vector: Float[np.ndarray, " 3"]
    axes: Rotation
    dofs: tuple[str, ...]


def find_skeleton(motion: Path) -> Path:
    """The .asf beside an .amc: the one with its name, or its subject's (05.asf for 05_01.amc), or the only one."""
    found = {path.stem.lower(): path for path in motion.parent.iterdir() if path.suffix.lower() == ".asf"}
    stem = motion.stem.lower()
    for name in (stem, stem.split("_")[0], *(found if len(found) == 1 else ())):
        if name in found:
            return found[name]
    raise InputError(
        f"{motion} needs its skeleton, but there is no {stem.split('_')[0]}.asf beside it. "
        "Put it there, or give it with --skeleton."
    )


def read_asf(path: str | Path) -> list[Bone]:
    """The bones, root first and parents before their children, in the file's unit."""
    parts = re.split(r"^[^\S\n]*:(\w+)", _without_comments(read_text(path)), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for name in ("root", "bonedata", "hierarchy"):
        if name not in sections:
            raise InputError(f"{path} has no :{name} section. It is truncated, or not an ASF skeleton: copy it again.")
    degrees = not _fields(sections.get("units", "")).get("angle", ["deg"])[0].startswith("rad")

    root = _fields(sections["root"])
    root_axes = _axes([*root.get("orientation", "000"), *root.get("axis", ["xyz"])], degrees, f"{path}, root")
    bones = [Bone("root", -1, np.zeros(3), root_axes, _dofs(root.get("order", []), f"{path}, root"))]
    blocks = map(_fields, re.findall(r"\bbegin\b(.*?)^[^\S\n]*end\b", sections["bonedata"], re.DOTALL | re.MULTILINE))
    described = {"".join(block.get("name", [])): block for block in blocks}
    children = _fields(sections["hierarchy"])
    for parent, bone in enumerate(bones):  # The list grows as it is walked.
        for name in children.get(bone.name, []):
            if name not in described:
                raise InputError(f"{path}: the bone '{name}' is not described, or has two parents. Correct :hierarchy.")
            bones.append(_bone(name, parent, described.pop(name), degrees, f"{path}, bone {name}"))
    if described or "end" not in children:
        raise InputError(f"{path}: :hierarchy is unfinished or leaves bones out. It looks truncated: copy it again.")
    return bones


def read_amc(path: str | Path, bones: list[Bone] | None = None, fps: float = DEFAULT_FPS, stride: int = 1) -> Animation:
    """Every `stride`-th frame of a motion recorded at `fps`, on these bones or on the skeleton beside it."""
    text = _without_comments(read_text(path))
    bones = bones or read_asf(find_skeleton(Path(path)))
    header, *parts = _FRAME_NUMBER.split(text)
    if not parts:
        raise InputError(f"{path} has no frames. It is truncated, or not an AMC motion: copy it again.")
    numbers = parts[0::2]
    channels = _parse_frames(numbers, parts[1::2], bones, stride, path)
    if jumps := [(before, after) for before, after in pairwise(numbers) if int(after) != int(before) + 1]:
        message = f"{path}: frame {jumps[0][1]} follows frame {jumps[0][0]}. Frames were taken as evenly spaced."
        warnings.warn(message, InputWarning, stacklevel=2)

    frames = len(channels["root"])
    leaves = [index for index in range(len(bones)) if all(bone.parent != index for bone in bones)]
    root, rotations = np.zeros((frames, 3)), np.zeros((frames, len(bones) + len(leaves), 3))
    for index, bone in enumerate(bones):
        rotation = Rotation.identity(frames)
        for dof, column in zip(bone.dofs, channels[bone.name].T if bone.dofs else (), strict=True):
            if dof.startswith("r"):
                turn = np.outer(column, np.eye(3)["xyz".index(dof[1])])
                rotation = Rotation.from_rotvec(turn, degrees=":radians" not in header) * rotation
            elif dof.startswith("t") and index == 0:
                root[:, "xyz".index(dof[1])] = column
        rotations[:, index] = bone.axes.apply(rotation.as_rotvec())

    names = (*(bone.name for bone in bones), *("" for _ in leaves))
    parents = (*(bone.parent for bone in bones), *leaves)
    offsets = np.array([bones[max(parent, 0)].vector for parent in parents])
    return Animation.rigid(str(path), names, parents, offsets, root, rotations, fps / stride)


def _without_comments(text: str) -> str:
    return re.sub(r"#.*", "", text).lower()


def _fields(text: str) -> dict[str, list[str]]:
    """The words of each line, under its first."""
    fields: dict[str, list[str]] = {}
    for words in filter(None, map(str.split, text.split("\n"))):
        fields.setdefault(words[0], []).extend(words[1:])
    return fields


def _bone(name: str, parent: int, fields: dict[str, list[str]], degrees: bool, where: str) -> Bone:
    if len(fields.get("direction", [])) != 3 or len(fields.get("length", [])) != 1:
        raise InputError(f"{where} needs a direction of three numbers and a length. Correct it.")
    vector = parse_numbers(fields["direction"], where) * parse_numbers(fields["length"], where)
    return Bone(
        name, parent, vector, _axes(fields.get("axis", []), degrees, where), _dofs(fields.get("dof", []), where)
    )


def _axes(words: list[str], degrees: bool, where: str) -> Rotation:
    if len(words) != 4 or sorted(words[3]) != ["x", "y", "z"]:
        raise InputError(f"{where} needs an axis of three angles and their order, such as '0 0 20 XYZ'. Correct it.")
    angles = parse_numbers(words[:3], where)
    return Rotation.from_euler(words[3], [angles["xyz".index(axis)] for axis in words[3]], degrees=degrees)


def _dofs(words: list[str], where: str) -> tuple[str, ...]:
    if unknown := [word for word in words if word not in _DOFS]:
        raise InputError(f"{where}: '{unknown[0]}' is not a channel. Use {', '.join(_DOFS)}.")
    return tuple(words)


def _parse_frames(
    numbers: list[str], frames: list[str], bones: list[Bone], stride: int, path: str | Path
) -> dict[str, Float[np.ndarray, "frames dofs"]]:
    """Each bone's values. The last frame is checked even when the stride passes over it, to catch a cut file."""
    moving = [bone for bone in bones if bone.dofs]
    if not bones[0].dofs:
        raise InputError(f"{path}: its skeleton gives the root no channels. Add an 'order' line under :root.")
    rows = []
    for index in (*range(0, len(frames), stride), len(frames) - 1):
        fields, where = _fields(frames[index]), f"{path}, frame {numbers[index]}"
        for bone in moving:
            if (count := len(fields.get(bone.name, ()))) != len(bone.dofs):
                raise InputError(
                    f"{where}: '{bone.name}' has {count} values where the skeleton gives it {len(bone.dofs)}. "
                    "The file is truncated, or belongs to another skeleton: copy both again."
                )
        rows.append(parse_numbers([word for bone in moving for word in fields[bone.name]], where))
    columns = np.split(np.array(rows[:-1]), np.cumsum([len(bone.dofs) for bone in moving])[:-1], axis=1)
    return {bone.name: values for bone, values in zip(moving, columns, strict=True)}
