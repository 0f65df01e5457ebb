"""Telling what one file is, and reading it with the reader that any command would use."""

import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.conventions import detect
from lightning_fit.bodies.retarget.names import recognise
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.common.pickles import load_npy, load_npz, load_pickle
from lightning_fit.common.text import read_json, read_text, read_yaml
from lightning_fit.datasets.mesh_sources import find_people
from lightning_fit.datasets.threedpw import read_sequence
from lightning_fit.experiment.checkpoints import find_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.leaderboard.suite import read_suite
from lightning_fit.experiment.predictions import SavedPredictions
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.sweep.file import read_sweep
from lightning_fit.formats.amass import checked_array, read_amass
from lightning_fit.formats.asf_amc import read_amc, read_asf
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.cmu import read_packed, trial_fps
from lightning_fit.formats.face_landmarks import read_face_landmarks
from lightning_fit.formats.headset import read_headset
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.meshes import read_mesh, read_mesh_sequence
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.points import read_points


class Format(NamedTuple):
    """A kind of file, and a function that reads one whole and sums it up."""

    name: str
    describe: Callable[[Path], str]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _frames(frames: int, fps: float) -> str:
    return counted(frames, "frame") + (f" at {fps:.4g} fps" if frames > 1 and math.isfinite(fps) else "")


def _animation(animation: Animation) -> str:
    found = detect(animation[:: max(len(animation) // 500, 1)], recognise(animation, {}), RetargetOptions())
    joints = counted(sum(map(bool, animation.names)), "joint")
    return f"{_frames(len(animation), animation.fps)}, {joints}, {found.up} up, unit {found.metres_per_unit:.4g} m"


def _packed(path: Path) -> str:
    trials = read_packed(path).values()
    return f"{counted(len(trials), 'trial')}, {counted(sum(map(len, trials)), 'frame')}"


def _amass(path: Path) -> str:
    clip = read_amass(path)
    return f"{_frames(len(clip.poses), clip.fps)}, {clip.gender} {clip.family}"


def _motion(path: Path) -> str:
    motion = read_motion(path)
    return f"{_frames(len(motion), motion.fps)}, body {motion.body}"


def _body(path: Path) -> str:
    body = load_body(path)
    return f"{body.data.gender} {body.data.family}, {body.num_vertices:,} vertices, {body.num_betas} betas"


def _keypoints(path: Path) -> str:
    found = read_keypoints(path)
    pictures = counted(len(found.frame_names), "image" if found.independent else "frame")
    return f"{found.format}, {found.layout}, {counted(len(found.points), 'detection')} in {pictures}"


def _face(path: Path) -> str:
    found = read_face_landmarks(path)
    return f"{found.layout}, {counted(len(found.frame_names), 'frame')}"


def _points(path: Path) -> str:
    recording = read_points(path)
    return f"{_frames(len(recording), recording.fps)}, {counted(len(recording.names), 'point')}"


def _headset(path: Path) -> str:
    recording = read_headset(path)
    return _frames(len(recording), recording.fps)


def _mesh(path: Path) -> str:
    mesh = read_mesh(path)
    return f"{len(mesh.vertices):,} vertices, {counted(len(mesh.faces), 'triangle')}"


def _cape_frame(path: Path) -> str:
    return f"{len(checked_array(load_npz(path, ['v_posed']), 'v_posed', (0, 3), path)):,} vertices"


def _dfaust(path: Path) -> str:
    meshes = [mesh for person in find_people(path.parent).people for mesh in person.meshes]
    return counted(sum(mesh.path == path for mesh in meshes), "frame")


def _result(path: Path) -> str:
    result = Result.load(path)
    return f"{result.model} on {counted(result.samples, 'sample')}"


def _model(path: Path) -> str:
    stored = find_model(path)
    return f"method {stored.configure(()).method.name}"


AMASS = Format("AMASS motion", _amass)
AMC = Format("AMC motion", lambda path: _animation(read_amc(path, fps=trial_fps(path))))
PACKED_CMU = Format("CMU subject", _packed)
KEYPOINTS = Format("2D keypoints", _keypoints)
THREEDPW = Format("3DPW sequence", lambda path: counted(len(read_sequence(path)), "track"))
MESH = Format("mesh", _mesh)
CAPE = Format("CAPE frame", _cape_frame)
DFAUST = Format("D-FAUST registrations", _dfaust)
_BODY = Format("body model", _body)
_POINTS = Format("3D points", _points)
_FACE = Format("face landmarks", _face)
_HEADSET = Format("headset recording", _headset)

_BY_SUFFIX = {
    ".bvh": Format("BVH motion", lambda path: _animation(read_bvh(path))),
    ".amc": AMC,
    ".pts": _FACE,
    ".asf": Format("ASF skeleton", lambda path: counted(len(read_asf(path)), "bone")),
    **dict.fromkeys((".c3d", ".trc"), _POINTS),
    **dict.fromkeys((".obj", ".ply"), MESH),
    **dict.fromkeys((".ckpt", ".safetensors"), Format("checkpoint", _model)),
}
# Containers are told by their keys. The first format whose keys are all there wins.
_BY_KEYS: dict[tuple[str, ...], Format] = {
    ("v_template",): _BODY,
    ("template", "family"): _BODY,
    ("poses2d",): THREEDPW,
    ("v_posed",): CAPE,
    ("trials",): PACKED_CMU,
    ("poses", "format_version", "joint_names"): Format("motion file", _motion),
    ("index", "format_version"): Format("predictions", lambda p: counted(len(SavedPredictions.load(p).index), "row")),
    ("poses",): AMASS,
    ("landmarks",): _FACE,
    ("vertices", "faces"): Format("mesh sequence", lambda path: counted(len(read_mesh_sequence(path)), "frame")),
    **{(key,): _POINTS for key in ("joints", "points", "markers", "positions", "keypoints3d", "keypoints_3d")},
}
_EXPERIMENT = Format("experiment", lambda path: f"method {load_config(path).method.name}")
_BY_YAML_KEYS: dict[tuple[str, ...], Format] = {
    ("parameters",): Format("sweep", lambda path: f"{read_sweep(path).method} search"),
    ("models",): Format("suite", lambda path: counted(len(read_suite(path)), "model")),
    ("method",): _EXPERIMENT,
    ("base",): _EXPERIMENT,
}
# Text is told by its words. The first format whose pattern is found wins.
_HEAD_ROTATION = r"(?s)\A(?=.*?(head|hmd))(?=.*?([^a-z]q[ _.]?[xw]\b|quat|rot[a-z]*\W|orientation))"
_BY_JSON_WORDS = {
    r'(?s)\A(?=.*?"format_version")(?=.*?"metrics")': Format("result", _result),
    r'"(people|bodies|image_id|annotations|images|instances|keypoint_scores|visibility|\w*landmarks)"': KEYPOINTS,
    _HEAD_ROTATION: _HEADSET,
    r'"(joints|points|markers|positions|keypoints_?3d|\w*z)"': _POINTS,
    r"\A\s*\[\s*\[": KEYPOINTS,
}
_BY_TABLE_WORDS = {_HEAD_ROTATION: _HEADSET, r"x(\W+\w+\W)?\"?\s*[,;\t:][^\n]*z\b": _POINTS}


def identify(path: Path) -> Format | None:
    """The file's format, or None if it is of no kind that is read. A broken container is an `InputError`."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        load_npz(path, ())
        with zipfile.ZipFile(path) as archive:
            return _by_keys(_BY_KEYS, {name.removesuffix(".npy"): None for name in archive.namelist()})
    if suffix == ".pkl":
        return _by_keys(_BY_KEYS, load_pickle(path))
    if suffix == ".npy":
        shape = getattr(load_npy(path), "shape", ())
        return _FACE if shape[-2:] in ((68, 2), (70, 2), (669, 2)) else _POINTS if len(shape) == 3 else None
    if path.name.endswith("_ldmks.txt"):
        return _FACE
    if suffix in (".yaml", ".yml"):
        return _by_keys(_BY_YAML_KEYS, read_yaml(path))
    if suffix == ".json":
        read_json(path)
        return _by_words(_BY_JSON_WORDS, path)
    if suffix in (".csv", ".tsv", ".jsonl", ".ndjson") or (suffix == ".txt" and path.stat().st_size):
        return _by_words(_BY_TABLE_WORDS, path, length=4096)
    return DFAUST if path.match("registrations_[mf].hdf5") else _BY_SUFFIX.get(suffix)


def _by_keys(formats: dict[tuple[str, ...], Format], content: object) -> Format | None:
    present = content.keys() if isinstance(content, dict) else set()
    return next((found for keys, found in formats.items() if set(keys) <= present), None)


def _by_words(formats: dict[str, Format], path: Path, length: int = 1 << 16) -> Format | None:
    start = read_text(path)[:length].lower()
    return next((found for pattern, found in formats.items() if re.search(pattern, start)), None)
