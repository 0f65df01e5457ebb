"""Telling what one file is, and reading it with the reader that any command would use."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.open_file import read_open_body
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.bodies.retarget.conventions import detect
from lightning_fit.bodies.retarget.names import recognise
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.common.errors import InputError
from lightning_fit.common.pickles import load_npy, load_npz, load_pickle, npz_keys
from lightning_fit.common.text import read_json, read_text, read_yaml
from lightning_fit.common.wording import counted, list_frames, timed_frames
from lightning_fit.datasets.meshes.sources import find_people
from lightning_fit.datasets.threedpw.data import read_sequence
from lightning_fit.experiment.checkpoints import find_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.leaderboard.suite import read_suite
from lightning_fit.experiment.predictions import SavedPredictions
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.sweep.file import read_sweep
from lightning_fit.exporting.characters import ANIMATION_SUFFIXES, read_animation
from lightning_fit.formats.amass import checked_array
from lightning_fit.formats.asf_amc import read_amc, read_asf
from lightning_fit.formats.bvh import read_bvh
from lightning_fit.formats.cmu import read_packed, trial_fps
from lightning_fit.formats.face_landmarks import read_face_landmarks
from lightning_fit.formats.headset import read_headset
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.landmark_tracks import read_landmark_track
from lightning_fit.formats.landmarks import read_landmarks
from lightning_fit.formats.meshes import read_mesh, read_mesh_sequence
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.points import read_points
from lightning_fit.formats.smpl_parameters import BODY_KEYS, POSE_KEYS, read_smpl_parameters
from lightning_fit.formats.video import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from lightning_fit.tools.check import media

_LEAST_DEPTH_SIDE = 16


class Format(NamedTuple):
    """A kind of file, and a function that reads one whole and sums it up."""

    name: str
    describe: Callable[[Path], str]


def _animation(animation: Animation) -> str:
    found = detect(animation[:: max(len(animation) // 500, 1)], recognise(animation, {}), RetargetOptions())
    joints = counted(sum(map(bool, animation.names)), "joint")
    return f"{timed_frames(len(animation), animation.fps)}, {joints}, {found.up} up, unit {found.metres_per_unit:.4g} m"


def _rigged(path: Path) -> str:
    """A character without an animation is sound: `--rig` takes it. So are bare meshes, which have no skeleton."""
    try:
        return _animation(read_animation(path))
    except InputError as error:
        if not re.search(r"has no (animation|skeleton)", str(error)):
            raise
        return "no animated skeleton"


def _packed(path: Path) -> str:
    trials = read_packed(path).values()
    return f"{counted(len(trials), 'trial')}, {counted(sum(map(len, trials)), 'frame')}"


def _amass(path: Path) -> str:
    clip, *others = read_smpl_parameters(path)
    details = [
        f"{clip.gender} {clip.family}",
        f"{clip.up} up" * (clip.up != "z"),
        f"{len(others) + 1} people" * bool(others),
    ]
    return ", ".join(filter(None, [timed_frames(len(clip.poses), clip.fps), *details]))


def _motion(path: Path) -> str:
    motion = read_motion(path)
    return f"{timed_frames(len(motion), motion.fps)}, body {motion.body}"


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
    return f"{timed_frames(len(recording), recording.fps)}, {counted(len(recording.names), 'point')}"


def _headset(path: Path) -> str:
    recording = read_headset(path)
    return timed_frames(len(recording), recording.fps)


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
    weights = (stored.weights or {}).values()
    if not all(tensor.isfinite().all() for tensor in weights):
        raise InputError(f"{path} has NaN or infinite weights. Use an earlier checkpoint, or train again.")
    config = stored.configure(())
    return f"method {config.method.name}, body {config.body}, {counted(sum(w.numel() for w in weights), 'weight')}"


def _track(path: Path) -> str:
    track = read_landmark_track(path)
    return f"{counted(len(track.points), 'frame')}, {counted(len(track.names), 'landmark')}"


def _scan_landmarks(path: Path) -> str:
    document = read_json(path)
    scans = read_landmarks(path, len(document) if isinstance(document, list) else 1)
    return f"{counted(len({name for scan in scans for name in scan}), 'landmark')} on {counted(len(scans), 'scan')}"


def _mesh_sequence(path: Path) -> str:
    meshes = read_mesh_sequence(path, mapped=True)
    if broken := [frame for frame, vertices in enumerate(meshes.vertices) if not np.isfinite(vertices).all()]:
        raise InputError(f"{path} has NaN or infinite vertices in {list_frames(broken)}. Repair or remove them.")
    return f"{timed_frames(len(meshes), meshes.fps)}, {meshes.vertices.shape[1]:,} vertices"


AMASS = Format("AMASS motion", _amass)
AMC = Format("AMC motion", lambda path: _animation(read_amc(path, fps=trial_fps(path))))
PACKED_CMU = Format("CMU subject", _packed)
KEYPOINTS = Format("2D keypoints", _keypoints)
POINTS = Format("3D points", _points)
THREEDPW = Format("3DPW sequence", lambda path: counted(len(read_sequence(path)), "track"))
MESH = Format("mesh", _mesh)
CAPE = Format("CAPE frame", _cape_frame)
DFAUST = Format("D-FAUST registrations", _dfaust)
ANIME = Format("DeformingThings4D animation", media.anime)
SURREAL = Format("SURREAL clip", media.surreal)
H36M = Format("Human3.6M poses", media.h36m)
SYNTH = Format("synth folder", media.labelled)
SYNTHBODY = Format("SynthBody", media.labelled)
PICTURES = Format("pictures", media.pictures)
DEPTH = Format("depth", media.depth)
_CALIBRATION = Format("calibration", media.calibration)
_BODY = Format("body model", _body)
_PARAMETERS = Format("SMPL parameters", _amass)
_FACE = Format("face landmarks", _face)
_HEADSET = Format("headset recording", _headset)

_BY_SUFFIX = {
    **dict.fromkeys(ANIMATION_SUFFIXES, Format("animation or rig", _rigged)),
    ".bsor": _HEADSET,
    ".bvh": Format("BVH motion", lambda path: _animation(read_bvh(path))),
    ".amc": AMC,
    ".pts": _FACE,
    ".asf": Format("ASF skeleton", lambda path: counted(len(read_asf(path)), "bone")),
    **dict.fromkeys((".c3d", ".trc"), POINTS),
    **dict.fromkeys((".obj", ".ply"), MESH),
    **dict.fromkeys((".ckpt", ".safetensors"), Format("checkpoint", _model)),
    **dict.fromkeys(VIDEO_SUFFIXES, Format("video", media.video)),
    ".flo": Format("optical flow", media.flow),
    ".hdr": Format("environment map", media.environment),
    ".anime": ANIME,
}
# Containers are told by their keys. The first format whose keys are all there wins.
_BY_KEYS: dict[tuple[str, ...], Format] = {
    ("v_template",): _BODY,
    ("template", "family"): _BODY,
    ("template", "landmark_names"): Format(
        "open body", lambda p: f"{len(read_open_body(p, False).template):,} vertices"
    ),
    ("poses2d",): THREEDPW,
    ("v_posed",): CAPE,
    ("trials",): PACKED_CMU,
    ("poses", "format_version", "joint_names"): Format("motion file", _motion),
    ("index", "format_version"): Format("predictions", lambda p: counted(len(SavedPredictions.load(p).index), "row")),
    **{("poses", key): AMASS for key in ("mocap_framerate", "mocap_frame_rate", "gender")},
    **{(key,): _PARAMETERS for key in (*POSE_KEYS, *BODY_KEYS, "smpl_params_global")},
    ("landmarks",): _FACE,
    ("vertices", "faces"): Format("mesh sequence", _mesh_sequence),
    ("names", "points", "sigmas"): Format("landmark track", _track),
    **{(key,): POINTS for key in ("joints", "points", "markers", "positions", "keypoints3d", "keypoints_3d")},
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
    r'"annots"|"keypoints"\s*:\s*{\s*"x"': KEYPOINTS,
    r'(?s)\A(?=.*?"(matrix|camera_?matrix|k)"\s*:)(?=.*?"(distortions?|dist\w*|rotation|r)"\s*:)': _CALIBRATION,
    r'(?s)\A\s*{\s*"(camera|left|right)"\s*:.*?"poses"': _HEADSET,
    r'"(fx|intrinsic_matrix)"\s*:': Format("depth camera", media.depth_camera),
    _HEAD_ROTATION: _HEADSET,
    r'"(joints|points|markers|positions|keypoints_?3d|\w*z)"': POINTS,
    r"\A\s*\[\s*\[": KEYPOINTS,
    r'"(time\w*|t|frames?)"\s*:[^]]*\[': POINTS,
    r'"(nose|(left|right)_\w+)"\s*:\s*[\[\d]': Format("scan landmarks", _scan_landmarks),
}
_BY_CAMERA_WORDS = {r"(?m)\A\s*%yaml:|!!opencv-|^\s*(matrix\s*=|camera_?matrix\s*:|[kt]_\w+\s*:\s*$)": _CALIBRATION}
_HEAD_COLUMN = r"(?=.*?(head|hmd)[\w .]{0,20}x(?![a-z]))"
_BY_TABLE_WORDS = {
    r"\A\W*scorer\b": KEYPOINTS,
    _HEAD_ROTATION + _HEAD_COLUMN: _HEADSET,
    r"x(\W+\w+\W)?\"?\s*[,;\t:][^\n]*z(_coord)?\b": POINTS,
    r"x_coord.*z_coord|\A\s*no_of_frames": POINTS,
}


def identify(path: Path) -> Format | None:
    """The file's format, or None if it is of no kind that is read. A broken container is an `InputError`."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return _by_keys(_BY_KEYS, dict.fromkeys(npz_keys(path)))
    if suffix == ".pkl":
        return _by_keys(_BY_KEYS, load_pickle(path))
    if suffix == ".npy":
        return _by_shape(path)
    if suffix in IMAGE_SUFFIXES:
        return DEPTH if media.is_depth(path) else PICTURES
    if path.name.endswith("_info.mat"):
        return SURREAL
    if suffix == ".cdf" and path.absolute().parent.name in ("D3_Positions_mono", "D2_Positions"):
        return H36M
    if suffix == ".toml":
        return _by_words(_BY_CAMERA_WORDS, path)
    if path.name.endswith("_ldmks.txt"):
        return _FACE
    if suffix in (".yaml", ".yml"):
        return _by_words(_BY_CAMERA_WORDS, path) or _by_keys(_BY_YAML_KEYS, read_yaml(path))
    if suffix == ".json":
        read_json(path)
        return _by_words(_BY_JSON_WORDS, path)
    if suffix in (".jsonl", ".ndjson"):
        return _by_words(_BY_JSON_WORDS, path, length=4096)
    if suffix in (".csv", ".tsv") or (suffix == ".txt" and path.stat().st_size):
        return _by_words(_BY_TABLE_WORDS, path, length=4096)
    return DFAUST if path.match("registrations_[mf].hdf5") else _BY_SUFFIX.get(suffix)


def _by_shape(path: Path) -> Format | None:
    try:
        array = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, OverflowError, EOFError):
        content = load_npy(path)  # a pickled object, or else this names the damage
        if _by_keys(_BY_KEYS, content) in (AMASS, _PARAMETERS):
            return _PARAMETERS
        array = np.asarray(content)
    shape = array.shape
    if shape[-2:] in ((68, 2), (70, 2), (669, 2)):
        return _FACE
    if len(shape) == 3 and not {3, 4}.isdisjoint(shape[1:]):
        return POINTS
    if len(shape) == 2 and shape[1] == 3 and array.dtype.kind == "f":
        return Format("point cloud", media.depth)
    sides = shape[:-1] if shape[-1:] == (1,) else shape
    return DEPTH if len(sides) in (2, 3) and min(sides[-2:]) >= _LEAST_DEPTH_SIDE else None


def _by_keys(formats: dict[tuple[str, ...], Format], content: object) -> Format | None:
    present = content.keys() if isinstance(content, dict) else set()
    return next((found for keys, found in formats.items() if set(keys) <= present), None)


def _by_words(formats: dict[str, Format], path: Path, length: int = 1 << 16) -> Format | None:
    start = read_text(path)[:length].lower()
    return next((found for pattern, found in formats.items() if re.search(pattern, start)), None)
