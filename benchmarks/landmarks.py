"""The landmark model beyond its standard protocol: `python -m benchmarks.landmarks --help`.

Errors are in hundredths of the longer side of the reference points' box.
"""

import json
import statistics
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer
from PIL import Image

from lightning_fit.bodies.landmark_sets import ALL, DENSE, DENSE_FACE, DENSE_HAND
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.datasets.landmarks.parts import BODY
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.experiment.checkpoints import find_model
from lightning_fit.fitting.detectors.blazepose import BlazePose
from lightning_fit.fitting.landmarks import LandmarkDetector
from lightning_fit.fitting.multiview.capture import load_capture
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.pictures import read_picture
from lightning_fit.geometry.crops import Crop
from lightning_fit.methods.landmarks.drawing import draw_landmarks
from lightning_fit.methods.landmarks.locator import Locator
from lightning_fit.synth.preview import contact_sheet

COCO = LAYOUTS["coco17"]
SIGMA_EDGES = (0, 1, 2, 4, 8, np.inf)

app = typer.Typer(add_completion=False, help=__doc__)


def load(model: str, guide: bool) -> LandmarkDetector:
    """Guided by BlazePose, which is fetched if need be, or alone."""
    return LandmarkDetector.load(model, guide=BlazePose() if guide else None)


def errors_pct(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """NaN where `true` is."""
    return 100 * np.linalg.norm(found - true, axis=-1) / extent(true, np.isfinite(true[..., 0]))[..., None]


def summary(errors: Sequence[np.ndarray]) -> str:
    values = np.concatenate([np.zeros(0), *map(np.ravel, errors)])
    values = values[~np.isnan(values)]
    return f"mean {values.mean():.2f}%, median {np.median(values):.2f}%" if len(values) else "nothing to score"


def report_by_sigma(errors: Sequence[np.ndarray], sigmas: Sequence[np.ndarray]) -> None:
    error, sigma = np.concatenate(errors).ravel(), np.concatenate(sigmas).ravel()
    error, sigma = error[~np.isnan(error)], sigma[~np.isnan(error)]
    for low, high in pairwise(SIGMA_EDGES):
        inside = (low <= sigma) & (sigma < high)
        print(f"  sigma {low} to {high}%: {inside.mean():.1%} of points, {summary([error[inside]])}")
    print(f"  within two sigmas: {np.mean(error < 2 * sigma):.1%} (a Gaussian has 86.5%)")


@app.command()
@torch.no_grad()
def uncertainty(overrides: Annotated[list[str] | None, typer.Argument()] = None, model: str = "landmarks") -> None:
    """Errors by predicted deviation, on the crops of the standard protocol."""
    stored = find_model(model)
    config = stored.configure(overrides or [])
    method, errors, sigmas = stored.build(config), [], []
    for batch in config.build_data().test_dataloader():
        found = method.estimate("body", batch.body.images, config.method.mirror)
        errors.append(errors_pct(found.points.numpy(), batch.body.points.numpy())[:, ALL.index(DENSE)])
        sizes = extent(batch.body.points.numpy(), batch.body.points[..., 0].isfinite().numpy())
        sigmas.append(100 * found.log_sigmas.exp().numpy()[:, ALL.index(DENSE)] / sizes[:, None])
    print(summary(errors))
    report_by_sigma(errors, sigmas)


@app.command()
def generated(
    model: str = "landmarks",
    count: int = 60,
    split: str = "test",
    renderer: str = "embree",
    sheet: Path | None = None,
    guide: bool = True,
) -> None:
    """Whole 640 x 480 pictures of new people, and of the same places without them."""
    detector = load(model, guide)
    source = RenderSource(seed=1, split=split, renderer=renderer, samples=4)
    generator, locator = source.generator(detector.model.body), Locator(detector.model)
    sets = {"dense": DENSE, "hands": DENSE_HAND | DENSE_HAND.opposite(), "face": DENSE_FACE}
    errors: dict[tuple[str, str], list[np.ndarray]] = {}
    tiles, invented = [], 0
    with source.rendering() as camera:
        for index in range(count):
            scene = generator.shot(index, size=(640, 480)).scene()
            made = camera.render(scene, ("rgb", "landmarks"))
            invented += bool(detector.detect(scene.background, parts=False))
            for person in detector.detect(made.rgb, parts=False):
                refined = locator.add_parts(made.rgb, person)
                for stage, seen in (("body network", person), ("with parts", refined)):
                    for name, landmarks in sets.items():
                        error = errors_pct(seen.points, made.landmarks_2d)[ALL.index(landmarks)]
                        errors.setdefault((stage, name), []).append(error)
                drawn = draw_landmarks(made.rgb, refined.points, refined.sigmas)
                tiles.append(Crop.around(made.landmarks_2d, 1.1).cut(drawn, (300, 300)))
    print(f"found {len(tiles)} of {count} people, and somebody in {invented} of {count} empty pictures")
    for (stage, name), values in errors.items():
        print(f"{stage}, {name}: {summary(values)}")
    if sheet:
        Image.fromarray(contact_sheet(tiles[:8], 4)).save(sheet, quality=85)


@app.command()
def recording(
    folder: Path, calibration: Path, model: str = "landmarks", camera: list[str] | None = None, guide: bool = True
) -> None:
    """Tracking in each video of a multi-view folder, against the confident COCO points in its keypoint files."""
    detector = load(model, guide)
    capture = load_capture(folder, read_cameras(calibration), min_confidence=0.5)
    pixels, doubts = capture.landmarks(torch.arange(len(capture)), COCO)
    reference = pixels.where(doubts.isfinite()[..., None], torch.nan).numpy()
    for view, (name, video) in enumerate(zip(capture.rig.names, capture.videos, strict=True)):
        if video is None or (camera and name not in camera):
            continue
        errors, guides, sigmas, sizes, clock = [], [], [], [], [time.process_time()]
        for person, true in zip(detector.track(video), reference[:, view], strict=False):
            clock.append(time.process_time())
            if person is not None and (size := extent(true, np.isfinite(true[:, 0]))):
                errors.append(errors_pct(person.select(COCO).points, true))
                sigmas.append(100 * person.select(COCO).sigmas / size)
                sizes.append(size)
                guides += [errors_pct(person.guide.select(COCO).points, true)] if person.guide else []
        print(f"{name}: found in {len(errors)} of {len(video)} frames, {summary(errors)}")
        if errors:
            in_pixels = np.nanmean(np.array(errors) * np.array(sizes)[:, None]) / 100
            if guides:
                print(f"  the guide's own points: {summary(guides)}")
            print(f"  mean {in_pixels:.0f} px; {1000 * statistics.median(np.diff(clock)):.0f} ms of CPU time a frame")
            report_by_sigma(errors, sigmas)


@app.command()
def photographs(annotations: Path, model: str = "landmarks", guide: bool = True) -> None:
    """Pictures beside a COCO keypoint file. Each labelled person is scored from their box, and by detection."""
    detector, labels = load(model, guide), json.loads(annotations.read_text(encoding="utf-8"))
    boxed, detected = [], []
    for entry in labels["images"]:
        image = read_picture(annotations.with_name(entry["file_name"]))
        people = detector.detect(image, max_people=6)
        print(f"{entry['file_name']}: {len(people)} detected")
        for label in (label for label in labels["annotations"] if label["image_id"] == entry["id"]):
            marks, (left, top, width, height) = np.reshape(label["keypoints"], (-1, 3)), label["bbox"]
            true = np.where(marks[:, 2:] > 0, marks[:, :2], np.nan)
            crop = BODY.crop(np.array([[left, top], [left + width, top + height]]), detector.model.network("body").size)
            boxed.append(errors_pct(Locator(detector.model).follow(image, [crop])[0].select(COCO).points, true))
            near = sorted((errors_pct(person.select(COCO).points, true) for person in people), key=np.nanmean)
            near = [error for error in near[:1] if np.nanmean(error) < 50]
            detected += near
            print(f"  person {label['id']}: from the box, {summary(boxed[-1:])}; detected, {summary(near)}")
    print(f"from the boxes: {summary(boxed)}\ndetected, {len(detected)} of {len(boxed)}: {summary(detected)}")


if __name__ == "__main__":
    app()
