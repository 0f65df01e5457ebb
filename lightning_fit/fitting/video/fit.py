"""People's motion from one video or photograph.

    fit = fit_video("take.mov")
    fit.save("take.glb", "overlay.mp4")

One pass over the frames tracks the people and the background. A second tunes the `mocap` network to each person, which
settles what one view leaves open. The shared one-camera fit then gives them one shape each, planted feet and a floor.
"""

import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Bool
from scipy.ndimage import binary_closing

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.progress import with_progress
from lightning_fit.common.wording import list_frames
from lightning_fit.datasets.video.base import BodyInCamera
from lightning_fit.datasets.video.crops import MIN_POINTS
from lightning_fit.experiment.checkpoints import find_model, save_weights
from lightning_fit.experiment.model_card import portable
from lightning_fit.exporting.clip import Footage
from lightning_fit.exporting.outputs import check_writable
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.fitting.detectors.load import DEFAULT_DETECTOR, load_detector
from lightning_fit.fitting.inputs import (
    BodySpec,
    Changes,
    DeviceSpec,
    PersonSpec,
    as_body,
    as_device,
    check_options,
    check_range,
    configured,
    load_method,
)
from lightning_fit.fitting.keypoints.estimate import PoseEstimate
from lightning_fit.fitting.keypoints.fit import reprojection_metrics
from lightning_fit.fitting.keypoints.monocular import (
    FitInView,
    MonocularConfig,
    PersonInView,
    fit_in_view,
    usual_camera,
)
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.fitting.video.adaptation import AdaptationConfig, Adapter
from lightning_fit.fitting.video.camera_motion import BackgroundTracker
from lightning_fit.fitting.video.inputs import check_masks, flow_files, mask_files, read_people
from lightning_fit.fitting.video.people import Census, VideoPerson, choose_people
from lightning_fit.formats.cameras import read_camera
from lightning_fit.formats.video import Pixels, Video, open_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.mocap.module import Mocap
from lightning_fit.problem.state import BodyState

_ABSENCE_SECONDS = 1.0
"""Someone who is unseen for longer has left."""


@dataclass(frozen=True)
class VideoConfig(MonocularConfig):
    """The keys of `--config` for `fit video`."""

    adapt: AdaptationConfig = field(default_factory=AdaptationConfig)
    network: float = 0.5
    """More than in `fit keypoints`, since the tuned network's poses also hold what masks and flow have shown."""
    max_people: int = 8
    """The most who are tracked at once."""
    parts: bool = True
    """Look closely at hands and faces, and fit fingers and expression where they are large enough."""
    moving_camera: bool = True
    """Find the camera's rotation from the background, and take it out."""


@records_warnings
@torch.no_grad()
def fit_video(
    source: str | Path,
    *,
    keypoints: str | Path | None = None,
    masks: str | Path | None = None,
    flow: str | Path | None = None,
    layout: str | None = None,
    person: PersonSpec = None,
    fps: float | None = None,
    steps: int | None = None,
    smoothing: float = 1.0,
    model: str | Path = "mocap",
    detector: str | Path | Detector = DEFAULT_DETECTOR,
    save_model: str | Path | None = None,
    camera: str | Path | Camera | None = None,
    height: float | None = None,
    body: BodySpec = None,
    device: DeviceSpec = None,
    config: VideoConfig | Changes = None,
) -> FitResult:
    """Fit the people in a video file, a folder of frames or one photograph.

    Args:
        source: The video, the folder or the picture.
        keypoints: A detector's file or folder, in place of `detector`.
        masks: A folder with a picture of the person's mask for each frame. By default they are computed.
        flow: A folder with a `.flo` file from each frame to the next. By default it is computed.
        layout: The order of the points in `keypoints`, where the file leaves it open.
        person: A person's number, or `"all"`. By default the most prominent, and whoever later takes their place.
        fps: Replaces the video's own times.
        steps: Of adaptation. 0 starts from the pretrained network's answer.
        smoothing: More for a calmer motion, 0 to follow each frame.
        model: `mocap`, a run folder, a checkpoint or saved weights.
        detector: As `load_detector` takes it.
        save_model: A `.safetensors` file for the adapted weights, which `model` takes for the next video.
        camera: A calibration, of which the lens is used. By default the focal length is estimated.
        height: The first person's standing height, in metres.
        body: The body to fit. By default the model's own.
        device: Where PyTorch computes. BlazePose always runs on the CPU.
        config: Changes to `VideoConfig`, such as `{"contact.weight": 0}`.

    Returns:
        The first person's motion, which spans the video unless `person="all"`. `people` holds everyone's result where
        several were fitted, or where somebody is absent for a time.
    """
    check_options(fps=fps, smoothing=smoothing, height=height)
    check_range("The number of steps (--steps)", steps)
    if keypoints is None and layout is not None:
        raise InputError("--layout describes a keypoint file. Give --keypoints too, or leave it out.")
    if masks is not None and person == "all":
        raise InputError("--masks shows one person, so it does not go with --person all. Leave one of them out.")
    settings = configured(VideoConfig(smoothing=smoothing), config)
    settings = settings if steps is None else replace(settings, adapt=replace(settings.adapt, steps=steps))
    kept = None if save_model is None else _check_model_path(Path(save_model).expanduser())
    video = open_video(source, fps)
    mask_paths = () if masks is None else mask_files(Path(masks), video)
    flow_paths = () if flow is None else flow_files(Path(flow), video)
    lens = None if camera is None else _lens(camera, video)

    stored = find_model(model)
    method = stored.build(experiment := stored.configure()).to(as_device(device))
    if not isinstance(method, Mocap):
        raise InputError(f"{model} is a model for {experiment.method.name}, not for video. Try --model mocap.")
    body = method.body if body is None else as_body(body, method.device)
    require_whole_body(body)

    background = BackgroundTracker(video.size) if settings.moving_camera and len(video) > 1 else None
    if keypoints is None:
        finder = load_detector(detector)
        finder = finder if device is None else finder.to(method.device)
        detectors = {"detector": finder.name} | ({"guide": finder.guide.name} if finder.guide else {})
        people, origin = _detect(video, finder, background, settings), finder.name
        people = choose_people(people, person, video) if people else []
    else:
        people, origin, detectors = read_people(Path(keypoints), video, layout, person), str(keypoints), {}
        if people and background:
            for number, _, image in with_progress(video, len(video), "Following the background"):
                background.add(image, [box for one in people for box in one.box(number)])
    if not people:
        raise InputError(
            f"No person is in view in {video.path}: {origin} never gives {MIN_POINTS} body points. Use a video in "
            "which someone is large and clear, or give your own detector's with --keypoints."
        )
    if mask_paths:
        check_masks(mask_paths, people[0], video, origin)
    people = [one.on(body).at_steady_rate(video) for one in people]

    fitter = load_method("keypoints", KeypointFitter, "keypoints", device=method.device)
    view, calibrated = _camera(video, background, lens or usual_camera([], fitter, video.size), lens is not None)
    view = view.to(method.device)
    adapter = Adapter(method, settings.adapt, video, float(view.focal.mean()), mask_paths, flow_paths)
    in_view = [
        PersonInView(one.names, one.pixels, one.confidence, one.start, _estimate(capture, one, view, method.body, body))
        for one, capture in zip(people, adapter.capture(people), strict=True)
    ]
    fits = fit_in_view(in_view, view, video.fps, fitter, body, settings, calibrated=calibrated, height=height)
    if kept is not None:
        method.network.load_state_dict(adapter.weights, strict=False)
        save_weights(kept, method.state_dict(), portable(experiment) | {"name": kept.stem})

    given = {"keypoints": keypoints, "masks": masks, "flow": flow}
    protocol = {cue: "computed" if path is None else "given" for cue, path in given.items()}
    protocol |= detectors | {"steps": str(settings.adapt.steps), "camera": "turning" if view.fisheye.ndim else "still"}
    results = [
        replace(_result(fit, one, video, body, whole=one is people[0] and person != "all"), model=str(model))
        for fit, one in zip(fits, people, strict=True)
    ]
    results = [replace(result, protocol=protocol) for result in results]
    results[0] = replace(results[0], diagnostics=replace(results[0].diagnostics, height=height))
    if len(results) == 1 and person != "all":
        if missing := sorted(set(range(len(video.steady()))) - set(np.array(people[0].frames)[people[0].seen])):
            message = f"{source}: nobody is seen in {list_frames(np.array(missing))}. The motion is interpolated."
            warnings.warn(message, InputWarning, stacklevel=2)
        if results[0].present is None:
            return results[0]
    return FitResult.together(results)


def _detect(
    video: Video, detector: Detector, background: BackgroundTracker | None, config: VideoConfig
) -> list[VideoPerson]:
    census, latest = Census(video.fps), deque[Pixels]()

    def images() -> Iterator[Pixels]:
        for frame in with_progress(video, len(video), "Tracking"):
            latest.append(frame.image)
            yield frame.image

    for people in detector.track_people(images(), config.max_people, config.parts, video.fps):
        census.add(image := latest.popleft(), people)
        if background:
            background.add(image, [one.mask or one.box for one in people.values()])
    return census.people()


def _lens(camera: str | Path | Camera, video: Video) -> Camera:
    """At the origin. A calibration's own world has an unknown unit and vertical."""
    if not isinstance(camera, Camera):
        camera = read_camera(camera, video.size, video.path)
    elif camera.size.tolist() != list(video.size):
        raise InputError(f"{video.path} is {video.size[0]} x {video.size[1]}. Give one camera of that size.")
    return replace(camera.to("cpu"), rotation=torch.eye(3), translation=torch.zeros(3))


def _camera(video: Video, background: BackgroundTracker | None, lens: Camera, known: bool) -> tuple[Camera, bool]:
    """One camera, or one for each steady frame if it turns; and whether its focal length is known."""
    if background is None:
        return lens, known
    rotations, focal, travels = background.finish(lens.to("cpu"), known)
    if travels:
        warnings.warn(
            f"The camera of {video.path} is carried or zooms. Only its turning is taken out, so the poses hold but "
            "the travel may be wrong. If the feet look stuck, add --config contact.weight=0.",
            InputWarning,
            stacklevel=3,
        )
    if rotations is None:
        return lens, known
    lens = lens if focal is None else Camera.create(video.size, focal)
    turns = torch.from_numpy(rotations[video.steady()]).to(lens.focal)
    each = lens.map(lambda values: values.expand(len(turns), *values.shape))
    return replace(each, rotation=turns), known or focal is not None


def _estimate(
    capture: BodyInCamera, person: VideoPerson, camera: Camera, trained_on: BodyModel, body: BodyModel
) -> PoseEstimate:
    """From each frame's camera axes to the first frame's. Rotations carry over between bodies, and shapes do not."""
    turn = (camera[person.start : person.frames.stop] if camera.fisheye.ndim else camera).rotation.mT
    alike = (body.data.family, body.data.gender) == (trained_on.data.family, trained_on.data.gender)
    betas = alike * capture.betas[:, : body.num_betas]
    rotations = torch.cat([(turn @ capture.rotations[:, 0])[:, None], capture.rotations[:, 1:]], dim=1)
    pelvis, up = ((turn @ vector[..., None])[..., 0] for vector in (capture.pelvis, capture.up))
    return PoseEstimate(BodyState.of(body, rotations, pelvis - body.rest_joints(betas[0])[0], betas), up)


def _result(fit: FitInView, person: VideoPerson, video: Video, body: BodyModel, whole: bool) -> FitResult:
    """One person's fit, over their own frames or the `whole` video. Before and after, they hold their pose, unseen."""
    numbers = video.steady()
    frames = np.arange(len(numbers)) if whole else np.array(person.frames)
    rows = (frames - person.start).clip(0, len(person) - 1)
    seen = (person.confidence > 0)[rows] & (frames - person.start == rows)[:, None]
    known = person.seen[rows] & seen.any(axis=1)
    keypoints, pixels, shown = fit.keypoints[rows], person.pixels[rows], [numbers[frame] for frame in frames]

    extras = {
        "keypoints": keypoints,
        "keypoint_names": np.array(person.names),
        "frame_numbers": np.array(shown),
        "focal_px": fit.camera.focal.mean().numpy(force=True),
    }
    tracks = {name: getattr(fit.motion, name) for name in ("poses", "translation", "expression", "contacts")}
    motion = replace(fit.motion, extras=extras, **{name: v[rows] for name, v in tracks.items() if v is not None})
    camera = (fit.camera[rows] if fit.camera.fisheye.ndim else fit.camera).to("cpu")
    observed, used = np.where(seen[..., None], pixels, np.nan), seen[known] & fit.used

    errors = np.where(known, fit.errors(person.pixels, (person.confidence > 0) & fit.used)[rows], np.nan)
    present = _presence(known, video.fps)
    return FitResult(
        motion,
        body,
        model="",
        metrics=reprojection_metrics(keypoints[known], pixels[known], used),
        observations=Observations(observed, footage=[Footage(camera, video, shown, observed)]),
        diagnostics=Diagnostics(
            errors=errors,
            tolerance=0.08,
            advice="The detector may have lost the person, or mixed two people up. Look at an .mp4 overlay.",
            space="floor" if person.shows("ankle") else "upright",
        ),
        person=person.number,
        first_frame=int(frames[0]),
        present=None if present.all() else present,
    )


def _presence(seen: Bool[np.ndarray, " frames"], fps: float) -> Bool[np.ndarray, " frames"]:
    """Whether the person is there, which they still are when they are lost for a moment."""
    reach = max(round(_ABSENCE_SECONDS * fps), 1)
    return binary_closing(np.pad(seen, reach), np.ones(reach + 1, bool))[reach:-reach]


def _check_model_path(path: Path) -> Path:
    if path.suffix != ".safetensors":
        raise InputError(f"{path}: adapted weights go in a .safetensors file. Give such a name.")
    if path.resolve().parent == asset("checkpoints").resolve():
        raise InputError(f"{path} is among the shipped models, which are never altered. Choose another folder.")
    check_writable(path)
    return path
