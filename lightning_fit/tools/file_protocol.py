"""The file protocol: from recorded motion, write the file that a device would give, fit it, and score the export.

    lightning-fit score files kind=multiview data.split=val data.root=CMU

The steps are functions too, for trying a change on one trial:

    truth = recorded_trials(root, "val")["17_10"]
    fit_hmd(write_headset_file(truth, folder)).save(folder / "fit.npz")
    score_export(folder / "fit.npz", truth)
"""

import json
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import FINGERTIPS, LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.settings import configured
from lightning_fit.datasets.downloads.cmu import default_root
from lightning_fit.datasets.motion.cmu import retargeted
from lightning_fit.experiment.results import Result
from lightning_fit.fitting.result import FitResult
from lightning_fit.formats.cameras import read_camera
from lightning_fit.formats.cmu import CmuSubject, find_subjects
from lightning_fit.formats.headset import HeadsetRecording, read_headset, write_headset
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.keypoints.tracking import choose_person
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import Y_TO_Z_UP
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, PAMPJPE
from lightning_fit.metrics.feet import SolePoints
from lightning_fit.metrics.temporal import Jitter, motion_metrics, update_motion_metrics
from lightning_fit.problem import HeadsetPoses, Keypoints2D, fit_sequence

TRIALS = {
    "test": ("05_02", "10_05", "13_11", "16_15", "16_35", "55_02"),
    "val": ("09_11", "09_12", "17_03", "17_10"),
}
"""Of CMU subjects that no shipped model was trained on. Test: ballet, a kick, a jump, a walk, a run and a lambada.
Validation: a run, a walk with turns, a stealthy walk and boxing."""

SIZE, FOCAL, NOISE = (1920, 1080), 1400.0, 3.0
"""Of every camera, in pixels."""
_CAMERA_HEIGHT, _CAMERA_DISTANCE = 1.4, 4.5
_BEARINGS = (30.0, 150.0, 270.0)
_LATE_FRAMES = 3


def recorded_trials(
    root: str | Path | None, split: str = "test", seconds: float = 8.0, names: Sequence[str] = ()
) -> dict[str, Motion]:
    """The first `seconds` of each trial of a split, or of those in `names`, on the open body."""
    wanted = names or TRIALS[split]
    takes = {take.name: take.motion for take in retargeted(_subjects(root, wanted), load_body())}
    if missing := [name for name in wanted if name not in takes]:
        raise InputError(f"{root or default_root()} lacks the CMU trials {', '.join(missing)}. Download them again.")

    def first(motion: Motion) -> Motion:
        frames = slice(round(seconds * motion.fps))
        return replace(motion, poses=motion.poses[frames], translation=motion.translation[frames], contacts=None)

    return {name: first(takes[name]) for name in wanted}


def _subjects(root: str | Path | None, trials: Sequence[str]) -> list[CmuSubject]:
    folder, numbers = Path(root).expanduser() if root else default_root(), {name.split("_")[0] for name in trials}
    subjects = [subject for subject in find_subjects(folder) if f"{subject.number:02d}" in numbers]
    if len(subjects) < len(numbers):
        raise InputError(
            f"{folder} does not hold the CMU subjects {', '.join(sorted(numbers))}. "
            "Fetch them with `lightning-fit data download cmu`, or point data.root at your copy."
        )
    return subjects


def write_headset_file(truth: Motion, folder: Path) -> Path:
    """`headset.csv`: the poses of a headset between the eyes and of both wrists, with fingertips, in OpenXR's axes."""
    body, frames = load_body(truth.body), len(truth)
    posed, tracked = body.play(truth), [BODY_JOINTS.index(name) for name in ("head", "left_wrist", "right_wrist")]
    points = posed.points(keypoint_set(body, ("left_eye", "right_eye", *FINGERTIPS))).numpy()
    positions = posed.joints[:, tracked].numpy()
    positions[:, 0] = points[:, :2].mean(axis=1)
    orientations, tips = posed.orientations[:, tracked].numpy(), points[:, 2:].reshape(frames, 2, 5, 3)
    recording = HeadsetRecording(
        np.arange(frames) / truth.fps, positions, orientations, np.ones((frames, 3), bool), tips
    )
    write_headset(recording, folder / "headset.csv")
    return folder / "headset.csv"


def cameras_around(truth: Motion) -> Camera:
    """Three still pinholes, 120 degrees apart, that look at the middle of the path."""
    pelvis = load_body(truth.body).play(truth).joints[:, 0].numpy()
    middle, bearings = (pelvis.min(axis=0) + pelvis.max(axis=0)) / 2, np.radians(_BEARINGS)
    places = middle + _CAMERA_DISTANCE * np.stack([np.sin(bearings), 0 * bearings, np.cos(bearings)], axis=-1)
    places[:, 1] = _CAMERA_HEIGHT
    return Camera.looking_at(places, middle, SIZE, FOCAL)


def write_camera_files(truth: Motion, folder: Path, late: int = 0) -> Path:
    """`cameras.toml`, and noisy COCO-17 keypoints in `pose/cam1.json` to `cam3.json`. The last lags `late` frames."""
    body, cameras, rng = load_body(truth.body), cameras_around(truth), np.random.default_rng(0)
    points, tables = body.play(truth).points(keypoint_set(body, LAYOUTS["coco17"])), []
    (folder / "pose").mkdir(parents=True, exist_ok=True)
    for view in range(len(cameras)):
        camera, name = cameras[view], f"cam{view + 1}"
        shown = (np.arange(len(truth)) - late * (view == len(cameras) - 1)).clip(min=0)
        pixels = camera.project(points[shown]).numpy() + rng.normal(0, NOISE, (*points.shape[:2], 2))
        seen = ((pixels >= 0) & (pixels < SIZE)).all(axis=-1, keepdims=True)
        rows = np.where(seen, np.concatenate([pixels, 0.9 * seen], axis=-1), 0).round(2).reshape(len(truth), -1)
        records = [{"image_id": f"{n}.jpg", "score": 1, "keypoints": row} for n, row in enumerate(rows.tolist())]
        (folder / "pose" / f"{name}.json").write_text(json.dumps(records))
        entries = {
            "name": name,
            "size": SIZE,
            "matrix": camera.matrix.tolist(),
            "distortions": [0.0] * 4,
            "rotation": Rotation.from_matrix(camera.rotation.numpy()).as_rotvec().tolist(),
            "translation": camera.translation.tolist(),
        }
        tables.append("\n".join([f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in entries.items())]))
    (folder / "cameras.toml").write_text("\n\n".join(tables) + "\n")
    return folder / "cameras.toml"


def score_export(path: str | Path, truth: Motion, *, placed: bool = True) -> dict[str, float]:
    """The measures of one exported .npz. `placed` is false where the fit cannot know the true world."""
    metrics = _metrics(placed)
    _update(metrics, read_motion(path), truth, 0)
    return {name: float(metric.compute()) for name, metric in metrics.items()}


def _metrics(placed: bool) -> dict[str, SequenceMean]:
    errors: dict[str, SequenceMean] = {"mpjpe_mm": MPJPE()} if placed else {}
    return errors | {"pa_mpjpe_mm": PAMPJPE(), **motion_metrics(), "jitter_m_s3": Jitter()}


def _update(metrics: Mapping[str, SequenceMean], fit: Motion, truth: Motion, number: int) -> None:
    if len(fit) != len(truth):
        raise InputError(f"The fit has {len(fit)} frames, and the recording {len(truth)}. It must keep every frame.")
    body = load_body(fit.body)
    posed, true = body.play(fit), load_body(truth.body).play(truth).joints[None, :, : len(BODY_JOINTS)]
    joints, sequence, fps = posed.joints[None, :, : len(BODY_JOINTS)], torch.tensor([number]), torch.tensor([fit.fps])
    if "mpjpe_mm" in metrics:
        metrics["mpjpe_mm"].update(_in_true_world(joints, fit), true, sequence=sequence)
    metrics["pa_mpjpe_mm"].update(joints, true, sequence=sequence)
    metrics["jitter_m_s3"].update(joints, fps, sequence=sequence)
    update_motion_metrics(metrics, joints, true, SolePoints(body)(posed)[None], fps, sequence=sequence)


def _in_true_world(joints: Float[torch.Tensor, "*batch 3"], fit: Motion) -> Float[torch.Tensor, "*batch 3"]:
    """A fit to calibrated cameras stands on a floor of its own, and stores the way back."""
    if (matrix := fit.extras.get("calibration_from_joints")) is None:
        return joints
    return joints @ joints.new_tensor(matrix[:, :3] @ Y_TO_Z_UP).T + joints.new_tensor(matrix[:, 3])


def _fit_hmd(truth: Motion, folder: Path, config: list[str]) -> FitResult:
    from lightning_fit.fitting.hmd.recording import fit_hmd

    return fit_hmd(write_headset_file(truth, folder), config=config)


def _fit_keypoints(truth: Motion, folder: Path, config: list[str]) -> FitResult:
    from lightning_fit.fitting.keypoints.fit import fit_keypoints

    write_camera_files(truth, folder)
    return fit_keypoints(folder / "pose" / "cam1.json", fps=truth.fps, config=config)


def _fit_multiview(truth: Motion, folder: Path, config: list[str], late: int = 0) -> FitResult:
    from lightning_fit.fitting.multiview.fit import fit_multiview

    return fit_multiview(folder, write_camera_files(truth, folder, late), fps=truth.fps, config=config)


def _fit_together(truth: Motion, folder: Path, config: list[str]) -> FitResult:
    """The headset and the first camera, as a list of two observations. No network takes part."""
    body, recording = load_body(truth.body), read_headset(write_headset_file(truth, folder))
    camera = read_camera(f"{write_camera_files(truth, folder)}#cam1")
    track = choose_person(read_keypoints(folder / "pose" / "cam1.json"))
    rest = body.pose(torch.eye(3)[None])
    eyes = (
        rest.points(keypoint_set(body, ("left_eye", "right_eye"))).mean(dim=0) - rest.joints[BODY_JOINTS.index("head")]
    )
    headset = HeadsetPoses(recording.positions, recording.orientations, offsets=torch.outer(torch.eye(3)[0], eyes))
    video = Keypoints2D(track.points, LAYOUTS["coco17"], camera, confidence=track.confidence)
    fit = fit_sequence(body, [headset, video], fps=truth.fps, floor=0.0, config=config)
    return FitResult(fit.motion, body, "the shared problem", {})


KINDS: dict[str, Callable[[Motion, Path, list[str]], FitResult]] = {
    "truth": lambda truth, *_: FitResult(truth, load_body(truth.body), "the recording", {}),
    "hmd": _fit_hmd,
    "keypoints": _fit_keypoints,
    "hmd+camera": _fit_together,
    "multiview": _fit_multiview,
    "multiview-late": partial(_fit_multiview, late=_LATE_FRAMES),
}


@dataclass(frozen=True)
class _Data:
    root: str | None = None
    split: str = "test"
    seconds: float = 8.0
    trials: str = ""
    """Names between commas, in place of the split's."""


@dataclass(frozen=True)
class _Options:
    kind: str = "multiview"
    data: _Data = _Data()

    def __post_init__(self) -> None:
        for name, value, known in (("kind", self.kind, KINDS), ("data.split", self.data.split, TRIALS)):
            if value not in known:
                raise InputError(f"The file protocol has no {name} '{value}'. Choose from {', '.join(known)}.")
        if not 0.5 <= self.data.seconds <= 8:
            raise InputError(f"data.seconds is {self.data.seconds:g}. It must be from 0.5 to 8.")

    @property
    def trials(self) -> Sequence[str]:
        return self.data.trials.split(",") if self.data.trials else TRIALS[self.data.split]


def _parse(options: Mapping[str, str]) -> tuple[_Options, list[str]]:
    own = {key: value for key, value in options.items() if not key.startswith("config.")}
    config = [f"{key.removeprefix('config.')}={value}" for key, value in options.items() if key not in own]
    return configured(_Options(), own), config


def check(options: Mapping[str, str]) -> None:
    """Refuse options that `score` would refuse, without fitting."""
    chosen, _ = _parse(options)
    _subjects(chosen.data.root, chosen.trials)


def score(options: Mapping[str, str]) -> list[Result]:
    """One row of the leaderboard.

    Args:
        options: `kind` (one of `KINDS`), `data.root`, `data.split`, `data.seconds` and `data.trials`.
            `config.KEY` is passed on as the fit's `--config KEY`.
    """
    chosen, config = _parse(options)
    trials = recorded_trials(chosen.data.root, seconds=chosen.data.seconds, names=chosen.trials)
    metrics, seconds = _metrics(placed=chosen.kind != "keypoints"), 0.0
    for number, truth in enumerate(trials.values()):
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="once", category=InputWarning):
            start = time.process_time()
            (export,) = KINDS[chosen.kind](truth, Path(scratch), config).save(Path(scratch) / "fit.npz")[:1]
            seconds += time.process_time() - start
            _update(metrics, read_motion(export), truth, number)

    names, frames = list(trials), sum(map(len, trials.values()))
    summaries = {name: metric.summary() for name, metric in metrics.items()}
    return [
        Result(
            model=" ".join(["the recording" if chosen.kind == "truth" else f"fit {chosen.kind}", *config]),
            protocol={
                "task": "files",
                "input": chosen.kind,
                "data": f"cmu {', '.join(names)}",
                "seconds": f"at most {chosen.data.seconds:g}",
                "body": "open",
            },
            samples=frames,
            metrics={name: summary.mean for name, summary in summaries.items()},
            intervals={name: summary.interval for name, summary in summaries.items() if summary.interval},
            seconds_per_sample=seconds / frames,
            sequences={name: {names[n]: pair for n, pair in m.by_sequence().items()} for name, m in metrics.items()},
        )
    ]
