"""Reading BVH: a skeleton in braces, then one line of channel values per frame."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.retarget.animation import MAX_JOINTS, Animation, usual_rate
from lightning_fit.bodies.retarget.names import is_cmu
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.text import parse_numbers, read_text

_CHANNEL = re.compile(r"[xyz](position|rotation|scale)")
_MOTION = re.compile(
    r"^[^\S\n]*MOTION\s+Frames\s*:\s*(\S+)\s+Frame\s*Time\s*:[^\S\n]*(\S+)", re.IGNORECASE | re.MULTILINE
)
_KEYWORD = re.compile(r"[{}]|\b(?:ROOT|JOINT)\s+[^\n{]*|\bEnd\s*Site\b|\b(?:OFFSET|CHANNELS)\b", re.IGNORECASE)


@dataclass
class BvhJoint:
    """A joint as the HIERARCHY declares it. An end site has no name."""

    name: str
    parent: int
    offset: np.ndarray | None = None
    channels: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BvhFile:
    """A file exactly as it is, so that another animation can be written in its layout."""

    joints: list[BvhJoint]
    animation: Animation
    adds_offsets: bool
    """Whether position channels add to a joint's offset, and do not replace it."""

    @property
    def movable(self) -> list[int]:
        """The joints that have all three position channels."""
        return [index for index, joint in enumerate(self.joints) if sum("position" in c for c in joint.channels) == 3]


def read_bvh(path: str | Path) -> Animation:
    """A BVH file in its own axes and unit. Joints may have any channels, in any order."""
    animation = read_bvh_file(path).animation
    return _repair_cmu(animation) if is_cmu(animation) else animation


def read_bvh_file(path: str | Path) -> BvhFile:
    text = read_text(path)
    header = _MOTION.search(text)
    if not re.search(r"\bHIERARCHY\b", text[: header.start() if header else None], re.IGNORECASE):
        raise InputError(f"{path} has no HIERARCHY section, so it is not BVH. Check that it is the right file.")
    if header is None:
        raise InputError(
            f"{path} has no MOTION section with 'Frames:' and 'Frame Time:'. It looks truncated: export it again."
        )
    joints = _parse_hierarchy(text[: header.start()], path)
    frames, frame_time = parse_numbers(header.groups(), f"{path}, MOTION header")
    if not 1e-4 <= frame_time <= 10:
        raise InputError(f"{path} has a Frame Time of {frame_time:g}. Give the seconds per frame, such as 0.0333333.")
    values = _parse_frames(text, header.end(), sum(len(joint.channels) for joint in joints), int(frames), path)
    return _animate(joints, values, usual_rate(1 / frame_time), str(path))


def _statements(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """Each keyword with its line number and the words up to the next keyword."""
    matches = list(_KEYWORD.finditer(text))
    line, counted = 1, 0
    for match, end in zip(matches, [*(match.start() for match in matches[1:]), len(text)], strict=False):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        yield line, match.group().strip(), text[match.end() : end].split()


def _parse_hierarchy(text: str, path: str | Path) -> list[BvhJoint]:
    joints: list[BvhJoint] = []
    stack: list[int] = []
    start = re.search(r"\bHIERARCHY\b", text, re.IGNORECASE)
    title, text = (text[: start.end()], text[start.end() :]) if start else ("", text)
    for line, statement, words in _statements("\n" * title.count("\n") + text):
        keyword, *name = statement.split(maxsplit=1)
        keyword, where = keyword.upper(), f"{path}, line {line}"
        if keyword == "ROOT" and joints:
            raise InputError(f"{where}: a second skeleton starts. Export one character per file.")
        if len(joints) > MAX_JOINTS:
            raise InputError(f"{path} has more than {MAX_JOINTS} joints. Export only the body's skeleton.")
        if keyword == "ROOT" or (stack and keyword in ("JOINT", "END", "ENDSITE")):
            joints.append(BvhJoint("" if keyword.startswith("END") else "".join(name), stack[-1] if stack else -1))
        elif keyword == "{" and joints and len(joints) - 1 not in stack:
            stack.append(len(joints) - 1)
        elif keyword == "}" and stack:
            stack.pop()
        elif keyword == "OFFSET" and stack and len(words) == 3:
            joints[stack[-1]].offset = parse_numbers(words, where)
        elif keyword == "CHANNELS" and stack:
            joints[stack[-1]].channels = _parse_channels(words, where)
        else:
            raise InputError(
                f"{where}: '{' '.join([statement, *words[:6]])}' is out of place or malformed. Correct it."
            )
    if stack or not joints or any(joint.offset is None for joint in joints):
        raise InputError(f"{path}: the HIERARCHY lacks a ROOT, an OFFSET or a closing brace. Export it again.")
    return joints


def _parse_channels(words: list[str], where: str) -> list[str]:
    channels = [word.lower() for word in words[1:]]
    if words[:1] != [str(len(channels))] or not all(_CHANNEL.fullmatch(channel) for channel in channels):
        raise InputError(
            f"{where}: 'CHANNELS {' '.join(words[:10])}' is not a count and as many names like Xposition or Zrotation. "
            "Correct it."
        )
    return channels


def _parse_frames(
    text: str, start: int, channels: int, frames: int, path: str | Path
) -> Float[np.ndarray, "frames channels"]:
    rows = []
    for number, line in enumerate(text[start:].split("\n"), start=text.count("\n", 0, start) + 1):
        if words := line.split():
            if len(words) != channels:
                raise InputError(
                    f"{path}, line {number}: {len(words)} values where the skeleton has {channels} channels. "
                    "The file is truncated or damaged: export it again."
                )
            rows.append(parse_numbers(words, f"{path}, line {number}"))
    if not rows:
        raise InputError(f"{path} has a skeleton but no frames. Export it again with its animation.")
    if len(rows) < frames:
        raise InputError(
            f"{path} is truncated: it has {len(rows):,} of {frames:,} frames. "
            "Copy it again, or correct its 'Frames:' line."
        )
    if len(rows) > frames:
        message = f"{path} says it has {frames:,} frames but has {len(rows):,}. All were read."
        warnings.warn(message, InputWarning, stacklevel=3)
    return np.array(rows)


def _animate(joints: list[BvhJoint], values: Float[np.ndarray, "frames channels"], fps: float, source: str) -> BvhFile:
    offsets = np.array([joint.offset for joint in joints], dtype=np.float32)
    moves, rotations = np.zeros((2, len(values), len(joints), 3), dtype=np.float32)
    moving = np.zeros((len(joints), 3), dtype=bool)
    columns = iter(values.T)
    for index, joint in enumerate(joints):
        rotation = Rotation.identity(len(values))
        for channel, column in zip(joint.channels, columns, strict=False):
            axis = "xyz".index(channel[0])
            if channel.endswith("rotation"):
                rotation = rotation * Rotation.from_rotvec(np.outer(column, np.eye(3)[axis]), degrees=True)
            elif channel.endswith("position"):
                moves[:, index, axis], moving[index, axis] = column, True
        rotations[:, index] = rotation.as_rotvec()

    # Most exporters write position channels in place of the offset, but some write what to add to it.
    first, inner = moves[0, 1:][moving[1:]], offsets[1:][moving[1:]]
    added = np.abs(first).sum() < np.abs(first - inner).sum()
    translations = moves + (offsets if added else np.where(moving, 0, offsets))
    names, parents = tuple(joint.name for joint in joints), tuple(joint.parent for joint in joints)
    return BvhFile(joints, Animation(source, names, parents, translations, rotations, fps), bool(added))


def _repair_cmu(animation: Animation) -> Animation:
    """Restore the thorax and the last third of each forearm, which the BVH releases of the CMU database lack.

    In CMU's own skeletons the thorax is as long as the segment below it, and the wrist half as long as the one above.
    """
    translations, parents = animation.translations.copy(), animation.parents
    lengths = np.linalg.norm(translations[0], axis=-1)
    for joint in range(1, len(parents)):
        children = animation.children(joint)
        if len(children) in (2, 3) and not lengths[children].any():
            translations[:, children] = translations[:, joint, None] * (1.0 if len(children) == 3 else 0.5)
    return replace(animation, translations=translations)
