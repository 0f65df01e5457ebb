"""`fit video` on real recordings, scored by its export against something that it did not read.

    lightning-fit score videos clip=opencap_walk data.root=FOLDER

A recording is one of two kinds of folder. An OpenCap sample holds `video.mp4` and a marker-based skeleton, and may hold
other methods' results in the same form. A calibrated rig is laid out for `fit multiview`, with videos and keypoints:
each camera's video is fitted alone, and compared with the triangulation of all the keypoint files.
"""

import tempfile
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.interpolate import make_interp_spline
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.settings import configured
from lightning_fit.common.text import read_json
from lightning_fit.experiment.results import Result
from lightning_fit.formats.camera_folders import find_camera_files
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.keypoints.tracking import choose_person
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.video import open_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.triangulation import triangulate
from lightning_fit.metrics.body import PAMPJPE
from lightning_fit.metrics.feet import SolePoints
from lightning_fit.metrics.temporal import Slide

_SEGMENTS = {"hip": "femur", "knee": "tibia", "ankle": "talus", "shoulder": "humerus", "elbow": "ulna", "wrist": "hand"}
"""The OpenSim body whose origin is at each joint."""
JOINTS = tuple(f"{side}_{joint}" for joint in _SEGMENTS for side in SIDES)

_OUTSIDE = {"sample_wham.json": "WHAM", "sample_mono.json": "OpenCap Monocular"}
_LEAST_TRAVEL = 0.5
"""Metres. The error of a shorter way is not reported as a share of it."""
_LEAST_CONFIDENCE = 0.3

Joints = Float[Tensor, "frames 12 3"]


class ReferenceJoints(NamedTuple):
    """Where the joints were in each frame of one video."""

    video: Path
    joints: Joints
    known: Bool[Tensor, " frames"]
    markers: bool
    """Markers give the centres of joints, and triangulation gives a detector's keypoints."""


def read_references(folder: Path, calibration: Path | None = None) -> dict[str, ReferenceJoints]:
    """Every video of a recording, by name. A rig's calibration is by default the folder's `.toml` file."""
    if (folder / "sample_mocap.json").is_file():
        joints = read_skeleton(folder / "sample_mocap.json", open_video(folder / "video.mp4").times)
        return {
            folder.name: ReferenceJoints(folder / "video.mp4", joints, torch.ones(len(joints), dtype=torch.bool), True)
        }
    calibration = calibration or next(iter(sorted(folder.glob("*.toml"))), None)
    if calibration is None:
        raise InputError(f"{folder} has neither sample_mocap.json nor a .toml calibration, so it cannot be scored.")
    rig = read_cameras(calibration)
    views = [(view.camera, view.keypoints, view.video) for view in find_camera_files(folder, rig.names)]
    tracks = []
    for _, keypoints, video in views:
        if keypoints is None or video is None:
            raise InputError(f"{folder} needs both a video and keypoints for every camera.")
        detections = read_keypoints(keypoints, independent=False)
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # of bystanders
            track = choose_person(detections)
        tracks.append(np.dstack([track.points, track.confidence])[:, [detections.names.index(n) for n in JOINTS]])
    seen = torch.from_numpy(np.stack([track[: min(map(len, tracks))] for track in tracks], axis=1))
    cameras = Camera.stack([rig.cameras[rig.names.index(name)] for name, _, _ in views])
    joints, valid = triangulate(cameras, seen[..., :2], seen[..., 2].square() * (seen[..., 2] >= _LEAST_CONFIDENCE))
    return {video.stem: ReferenceJoints(video, joints, valid.all(dim=1), False) for _, _, video in views if video}


def read_skeleton(path: Path, times: Float[np.ndarray, " frames"]) -> Joints:
    """The limb joints of one of OpenCap's JSON skeletons, at these times."""
    record = read_json(path)
    try:
        bodies = [record["bodies"][f"{segment}_{side[0]}"] for segment in _SEGMENTS.values() for side in SIDES]
        track = make_interp_spline(record["time"], np.stack([body["translation"] for body in bodies], axis=1), k=1)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not one of OpenCap's skeletons ({error}). Copy it again.") from None
    return torch.from_numpy(track(times.clip(record["time"][0], record["time"][-1]))).float()


def measure(joints: Joints, reference: ReferenceJoints) -> dict[str, float]:
    """The errors of the limb joints in every frame of a video."""
    if len(joints) != len(reference.joints):
        raise InputError(f"The fit of {reference.video} has {len(joints)} of its {len(reference.joints)} frames.")
    found, true = joints[reference.known], reference.joints[reference.known]
    errors = {
        "pa_mpjpe_mm": 1000 * PAMPJPE().measure(found, true).mean().item(),
        "knee_deg": (_knee_angles(found) - _knee_angles(true)).abs().mean().rad2deg().item(),
    }
    if _travel(true) >= _LEAST_TRAVEL:
        errors["travel_pct"] = 100 * abs(_travel(found) / _travel(true) - 1)
    return errors


def measure_motion(motion: Motion, reference: ReferenceJoints) -> dict[str, float]:
    """The errors of a fitted motion, and how much its feet slide."""
    body, slide = load_body(motion.body), Slide()
    posed = body.play(motion)
    slide.update(SolePoints(body)(posed)[None], torch.tensor([motion.fps]))
    centres = posed.joints[:, [body.joint_names.index(name) for name in JOINTS]]
    joints = centres if reference.markers else posed.points(keypoint_set(body, JOINTS))
    return measure(joints, reference) | {"slide_mm_s": float(slide.compute())}


def _knee_angles(joints: Joints) -> Float[Tensor, "frames 2"]:
    hips, knees, ankles = joints[:, :6].split(2, dim=1)
    return torch.cosine_similarity(knees - hips, ankles - knees, dim=-1).clamp(-1, 1).acos()


def _travel(joints: Joints) -> float:
    """The distance from where the hips start to where they end."""
    return (joints[-1, :2] - joints[0, :2]).mean(dim=0).norm().item()


@dataclass(frozen=True)
class _Data:
    root: str = "."


@dataclass(frozen=True)
class _Options:
    clip: str = "opencap_walk"
    cameras: str = ""
    """Names of videos between commas. By default, all."""
    detector: str = "blazepose"
    steps: int | None = None
    outside: bool = False
    data: _Data = _Data()

    def folder(self) -> Path:
        root = Path(self.data.root).expanduser()
        for folder in (root, root / self.clip, *sorted(root.glob(f"*/{self.clip}"))):
            if folder.resolve().name == self.clip and folder.is_dir():
                return folder
        raise InputError(f"{root} has no folder {self.clip}. Point data.root at the recordings: see docs/results.md.")


def _parse(options: Mapping[str, str]) -> tuple[_Options, list[str]]:
    own = {key: value for key, value in options.items() if not key.startswith("config.")}
    config = [f"{key.removeprefix('config.')}={value}" for key, value in options.items() if key not in own]
    return configured(_Options(), [f"{key}={value}" for key, value in own.items()]), config


def check(options: Mapping[str, str]) -> None:
    """Refuse options that `score` would refuse, without fitting."""
    _parse(options)[0].folder()


def score(options: Mapping[str, str]) -> list[Result]:
    """Rows of the leaderboard for one recording.

    Args:
        options: `clip` names the recording's folder, at most two levels under `data.root`, and `cameras` some of its
            videos. `detector`, `steps` and `config.KEY` go to the fit. `outside=true` scores, in place of a fit,
            the other methods' results that come with the recording.
    """
    from lightning_fit.fitting.detectors.load import load_detector
    from lightning_fit.fitting.video.fit import fit_video

    chosen, config = _parse(options)
    folder = chosen.folder()
    every = read_references(folder)
    if unknown := set(filter(None, chosen.cameras.split(","))) - set(every):
        raise InputError(f"{folder} has no video {min(unknown)}. Choose from {', '.join(every)}.")
    references = {name: every[name] for name in chosen.cameras.split(",")} if chosen.cameras else every
    if chosen.outside:
        name, reference = next(iter(references.items()))
        times, rows = open_video(reference.video).times, []
        for file, method in _OUTSIDE.items():
            if (folder / file).is_file():
                errors = measure(read_skeleton(folder / file, times), reference)
                rows.append(_result(f"{method}, as published by OpenCap", folder, references, {name: errors}))
        if not rows:
            raise InputError(f"{folder} holds no other method's result, such as {next(iter(_OUTSIDE))}.")
        return rows

    detector, scores, start = load_detector(chosen.detector), {}, time.process_time()
    for name, reference in references.items():
        with tempfile.TemporaryDirectory() as scratch:
            fit = fit_video(reference.video, detector=detector, steps=chosen.steps, config=config)
            scores[name] = measure_motion(read_motion(fit.save(Path(scratch) / "fit.npz")[0]), reference)
    steps = [] if chosen.steps is None else [f"--steps {chosen.steps}"]
    model = " ".join([f"fit video --detector {detector.name}", *steps, *config])
    return [_result(model, folder, references, scores, time.process_time() - start)]


def _result(
    model: str,
    folder: Path,
    references: Mapping[str, ReferenceJoints],
    scores: Mapping[str, Mapping[str, float]],
    seconds: float | None = None,
) -> Result:
    frames = {name: int(reference.known.sum()) for name, reference in references.items()}
    sequences = {
        metric: {name: (errors[metric], float(frames[name])) for name, errors in scores.items()}
        for metric in next(iter(scores.values()))
    }
    return Result(
        model=model,
        protocol={
            "task": "real video",
            "data": " ".join(dict.fromkeys([folder.name, *references])),
            "reference": "markers" if next(iter(references.values())).markers else "triangulated keypoints",
        },
        samples=sum(frames.values()),
        metrics={
            metric: float(np.average([mean for mean, _ in pairs.values()], weights=list(frames.values())))
            for metric, pairs in sequences.items()
        },
        seconds_per_sample=seconds and seconds / sum(frames.values()),
        sequences=sequences,
    )
