"""Finding each camera's keypoints and video in a folder, as Pose2Sim, anipose, Caliscope and EasyMocap do it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.files import natural_key
from lightning_fit.formats.video import IMAGE_SUFFIXES, VIDEO_SUFFIXES

_FILLER = {
    *("cam", "camera", "view", "port", "int", "ext"),
    *("json", "keypoints", "landmarks", "labels", "pose", "img", "images", "video"),
}
_SCORER = re.compile(r"(DLC|DeepCut)_\w.*")
"""What DeepLabCut adds to a video's name."""
_AFTER_CAM = re.compile(r"cam(?:era)?[-_ ]?(\d+|[a-z](?![a-z]))")


class _Kind(NamedTuple):
    folders: tuple[str, ...]
    """Subfolders that hold one entry for each camera, in order of preference."""
    files: tuple[str, ...]
    """The suffixes of a whole recording."""
    frames: tuple[str, ...]
    """The suffixes of single frames in a folder."""


_KEYPOINTS = _Kind(
    ("pose", "pose-2d", "annots", "openpose", "keypoints", "landmarks", "labels"),
    (".json", ".npz", ".csv"),
    (".json", ".txt"),
)
_VIDEOS = _Kind(("videos", "videos-raw", "images", "frames"), VIDEO_SUFFIXES, IMAGE_SUFFIXES)


class CameraFiles(NamedTuple):
    """What one camera of a calibration recorded. One of the two is there."""

    camera: str
    keypoints: Path | None
    video: Path | None


def find_camera_files(source: Path, cameras: Sequence[str], *, videos_only: bool = False) -> list[CameraFiles]:
    """In the calibration's order. Keypoints are preferred to videos, which are then only drawn on."""
    if not source.exists():
        raise InputError(f"{source} does not exist. Give the folder that holds each camera's keypoints or video.")
    keypoints, videos = (
        ([] if videos_only else _entries(source, _KEYPOINTS, cameras)),
        _entries(source, _VIDEOS, cameras),
    )
    if not _by_name(keypoints, cameras) and _by_name(videos, cameras) and len(keypoints) != len(cameras):
        keypoints = []  # notes or an earlier fit, lying beside the videos
    if not keypoints and not videos:
        wanted = "videos" if videos_only else "keypoint files or videos"
        raise InputError(f"{source} holds no {wanted}. Give a folder with a file or a subfolder for each camera.")
    chosen = _assign(keypoints or videos, cameras, source)
    if not keypoints:
        return [CameraFiles(camera, None, video) for camera, video in chosen.items()]

    for folder in source.resolve().parents[:2]:
        if (
            not _by_name(videos, cameras)
            and source.resolve().relative_to(folder).parts[0].lower() in _KEYPOINTS.folders
        ):
            videos = _entries(folder, _VIDEOS, cameras)
    behind = {camera: _by_name(videos, [_stem(path)]).get(_stem(path), []) for camera, path in chosen.items()}
    return [
        CameraFiles(camera, chosen[camera], found[0] if len(found) == 1 else None) for camera, found in behind.items()
    ]


def camera_of(source: Path, cameras: Sequence[str]) -> str | None:
    """The camera that a video, a keypoint file or a folder is named after."""
    return next(iter(_by_name([source], cameras)), None)


def _entries(source: Path, kind: _Kind, cameras: Sequence[str]) -> list[Path]:
    """The recordings of one kind, from whichever folder names the most cameras."""
    if source.is_file():
        return [source] if source.suffix.lower() in kind.files else []
    inside = [entry for entry in _listing(source) if entry.name != "annotations.json"]
    frames = sum(entry.suffix.lower() in kind.frames for entry in inside)
    itself = source.resolve()
    one_camera = itself.name in cameras or (_AFTER_CAM.search(itself.name.lower()) and _by_name([itself], cameras))
    if frames > max(2 * len(cameras), 8) or (frames and one_camera):
        return [itself]

    def recordings(entries: list[Path]) -> list[Path]:
        files = kind.files if len(cameras) == 1 else (*kind.files, *kind.frames)
        return [
            entry
            for entry in entries
            if entry.name.lower() not in (*_KEYPOINTS.folders, *_VIDEOS.folders)
            and (_holds(entry, kind.frames) if entry.is_dir() else entry.suffix.lower() in files)
        ]

    named = {entry.name.lower(): entry for entry in inside if entry.is_dir()}
    choices = [*(recordings(_listing(named[name])) for name in kind.folders if name in named), recordings(inside)]
    best = max(choices, key=lambda entries: (len(_by_name(entries, cameras)), bool(entries)))
    return best or ([source] if frames else [])


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(filter(_may_be_recording, folder.iterdir()), key=natural_key)
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None


def _may_be_recording(entry: Path) -> bool:
    """Notes, timestamps and logs lie beside recordings. YOLO numbers its files, and DeepLabCut's have a header."""
    if entry.name[0] == ".":
        return False
    if entry.suffix.lower() == ".txt":
        return entry.stem[-1:].isdecimal()
    if entry.suffix.lower() == ".csv" and entry.is_file():
        with entry.open("rb") as file:
            return b"scorer" in file.read(1024).replace(b"\0", b"").lower()
    return True


def _holds(folder: Path, suffixes: Sequence[str]) -> bool:
    return any(
        _holds(entry, suffixes) if entry.name == "labels" and entry.is_dir() else entry.suffix.lower() in suffixes
        for entry in _listing(folder)
    )


def _stem(entry: Path) -> str:
    return (
        entry.name if entry.is_dir() else _SCORER.sub("", entry.stem) if entry.suffix.lower() == ".csv" else entry.stem
    )


def _assign(entries: list[Path], cameras: Sequence[str], source: Path) -> dict[str, Path]:
    """By name. Where names fail and the counts agree, by order, as Pose2Sim does."""
    found, listed = _by_name(entries, cameras), ", ".join(entry.name for entry in entries[:12])
    alike = len({re.sub(r"\d+", "", entry.name) for entry in entries}) == 1
    if len(found) < len(cameras) == len(entries) and (alike or not found):
        if len(cameras) > 1:
            warn(
                f"{source}: {listed} are not named like the cameras {', '.join(cameras)}, so they are taken in order.",
                stacklevel=3,
            )
        return dict(zip(cameras, entries, strict=True))
    if not found:
        raise InputError(
            f"{source} holds {listed}, and the calibration has the cameras {', '.join(cameras)}. "
            "Name each file or folder after its camera."
        )
    for camera, matches in found.items():
        if len(matches) > 1:
            raise InputError(f"{matches[0]} and {matches[1].name} both look like camera {camera}. Move one away.")
    chosen = {camera: matches[0] for camera, matches in found.items()}
    if absent := [camera for camera in cameras if camera not in chosen]:
        warn(
            f"{source} has nothing from the calibration's {', '.join(absent)}. The other cameras are used.",
            stacklevel=3,
        )
    if extra := [entry.name for entry in entries if entry not in chosen.values()]:
        warn(f"{source}: the calibration has no camera for {', '.join(extra[:12])}, which is left out.", stacklevel=3)
    return chosen


def _by_name(entries: Sequence[Path], cameras: Sequence[str]) -> dict[str, list[Path]]:
    """The entries that bear each camera's name, under the strictest reading that finds the most cameras."""

    def under(key: Callable[[str], object]) -> dict[str, list[Path]]:
        # macOS stores an accent in a file's name as a character of its own.
        keys = [key(unicodedata.normalize("NFC", camera)) for camera in cameras]
        own = {camera: its for camera, its in zip(cameras, keys, strict=True) if its and keys.count(its) == 1}
        stems = [key(unicodedata.normalize("NFC", _stem(entry))) for entry in entries]
        return {
            camera: [entry for entry, stem in zip(entries, stems, strict=True) if stem == its]
            for camera, its in own.items()
            if its in stems
        }

    return max(map(under, (str.casefold, _words, _label)), key=len)


def _words(name: str) -> tuple[str, ...]:
    """`cam01_json`, `cam_1` and `01` are the same."""
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return tuple(word.lstrip("0") or "0" for word in words if word not in _FILLER)


def _label(name: str) -> tuple[str, ...]:
    """`2024-walk-camA` is camera `A`."""
    labels = _AFTER_CAM.findall(name.casefold())
    return _words(labels[-1] if labels else name)
