"""Google's BlazePose (Bazarevsky et al. 2020) with its hand and face models, run on the CPU by LiteRT.

A small network finds each person's hips and size. The landmark network then looks at a crop in which they stand
upright, and also says where the next frame's crop should be. Crops and decoding follow MediaPipe's own graphs.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import expit

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS, MESH468_TO_FACE68, SIDES
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.downloads.blazepose import Unavailable, find_models
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.formats.video import Pixels
from lightning_fit.geometry.crops import Crop
from lightning_fit.methods.landmarks.sighting import Mask, Sighting, sigmas_for

BODY = LandmarkSet(LAYOUTS["mediapipe33"])
HANDS = {side: LandmarkSet(LAYOUTS[f"{side}_hand21"]) for side in SIDES}
FACE = LandmarkSet(LAYOUTS["face68"])
LANDMARKS = BODY | HANDS["left"] | HANDS["right"] | FACE
"""What every sighting has. Fingers and face have infinite deviations until `add_parts` sees them."""

_TRUNK = BODY.index(("nose", "left_shoulder", "right_shoulder", "left_hip", "right_hip"))
_MARGIN = 1.25
"""A body's crop, over the diameter of the circle that the networks put around the person."""
_LEAST_PROPOSAL, _SAME_FACE = 0.4, 0.3
"""The least score of the detection network, and the overlap at which two of its face boxes are merged."""
_TRIES = 2
"""Proposals of one face that the landmark network looks at."""
_HEATMAP_REACH, _LEAST_HEAT = 3, 0.5
_VISIBILITIES, _CONFIDENCES = (0, 0.1, 0.2, 0.5, 1), (0, 0.1, 0.5, 0.76, 0.9999)
"""A point that is half hidden is placed almost as well as a clear one. Below a tenth, it is a guess."""
_LEAST_HAND, _LEAST_FACE = 48, 48
"""Pixels. A part in a smaller crop is left to the body's network."""
_LEAST_HAND_PRESENCE = 0.3
_PALM = [0, 1, 2, 3, 5, 6, 9, 10, 13, 14, 17, 18]
"""The points of a hand that frame its next crop. Fingertips move too much."""
_HAND_SIGMA, _FACE_SIGMA = 0.02, 0.01
"""The deviation of a part's landmarks, as a share of its crop."""


class BlazePose(Detector):
    """33 points of the body with their visibility, their 3D estimate and a mask; 21 on each hand and 68 on the face.

    Args:
        folder: Holds `pose_detection.tflite` and `pose_landmark_heavy.tflite` (or `_full`, or `_lite`), and may hold
            the hand and face models. By default they come from the cache, and are fetched on first use.
        smallest: The size of the smallest person to look for, as a share of the image's longer side.
    """

    name = "blazepose"
    threshold, keep = 0.62, 0.75

    def __init__(self, folder: str | Path | None = None, smallest: float = 0.15) -> None:
        if not 0.02 <= smallest <= 1:
            raise InputError(f"A detector's smallest is {smallest}; it must lie between 0.02 and 1.")
        _interpreter()
        folder, self.smallest = find_models() if folder is None else Path(folder).expanduser(), smallest
        sizes = [folder / f"pose_landmark_{size}.tflite" for size in ("heavy", "full", "lite")]
        self._detection = _Network(folder / "pose_detection.tflite", (2254 * 12, 2254))
        self._body = _Network(next(filter(Path.is_file, sizes), sizes[0]), (195, 1, 256**2, 39 * 64**2, 117))
        self._hand_crop = _Network.if_present(folder / "hand_recrop.tflite", (4,))
        self._hand = _Network.if_present(folder / "hand_landmark_full.tflite", (63, 1, 1, 63))
        self._face = _Network.if_present(folder / "face_landmark.tflite", (1404, 1))

    def find(self, image: Pixels, people: int, known: Sequence[Sighting] = ()) -> list[Sighting]:
        found: list[Sighting] = []
        for windows in _pyramid(image.shape[1], image.shape[0], self.smallest):
            proposals = [proposal for window in windows for proposal in self.propose(image, window)]
            faces: list[Crop] = []
            for _, face, crop in sorted(proposals, key=lambda proposal: -proposal[0]):
                place = np.array([face.x, face.y])
                tried = sum(math.dist(place, (other.x, other.y)) < other.side / 2 for other in faces)
                if tried < _TRIES and not any(other.mask and other.mask.covers(place) for other in (*known, *found)):
                    faces.append(face)
                    person = self.look(image, crop)
                    if person.score >= self.keep * self.threshold:
                        (person,) = self.follow(image, [person])
                    if person.score >= self.threshold:
                        found.append(person)
            if len(known) + len(found) >= people:
                break
        return found

    def follow(self, image: Pixels, earlier: Sequence[Sighting]) -> list[Sighting]:
        people = []
        for person in earlier:
            assert person.crop is not None
            crop, now = person.crop, self.look(image, person.crop)
            assert now.crop is not None
            moved = max(math.dist((crop.x, crop.y), (now.crop.x, now.crop.y)), abs(now.crop.side - crop.side) / 2)
            people.append(self.look(image, now.crop) if moved > 0.1 * crop.side and now.score > 0.1 else now)
        return people

    def is_same(self, person: Sighting, other: Sighting) -> bool:
        """By the head and trunk, since the box of someone in the background may lie wholly within another's."""
        distances = np.linalg.norm(person.points[_TRUNK] - other.points[_TRUNK], axis=1)
        return bool(min(distances.mean(), 2 * distances[0]) < 0.1 * min(person.size, other.size))

    def propose(self, image: Pixels, window: Crop) -> list[tuple[float, Crop, Crop]]:
        """The score, the face's box and the body's crop of each person whom the detection network sees in a window."""
        values, logits = self._detection(image, window, low=-1, extend=False)
        scores = expit(logits)
        rows = np.flatnonzero(scores >= _LEAST_PROPOSAL)
        rows = rows[np.argsort(-scores[rows])]
        pairs, scores = values.reshape(-1, 6, 2)[rows] / self._detection.side, scores[rows]
        pairs[:, [0, 2, 3, 4, 5]] += _anchors()[rows, None]  # the second pair is the box's width and height
        proposals = []
        while len(scores):
            low, high = pairs[:, 0] - pairs[:, 1] / 2, pairs[:, 0] + pairs[:, 1] / 2
            shared = (np.minimum(high, high[0]) - np.maximum(low, low[0])).clip(min=0).prod(axis=1)
            same = shared > _SAME_FACE * (pairs[:, 1].prod(axis=1) + pairs[0, 1].prod() - shared)
            same[0] = True
            mean = np.average(pairs[same], axis=0, weights=scores[same])
            face, hips, top = self._detection.to_image(window, mean[[0, 2, 3]] * self._detection.side)
            box = Crop(float(face[0]), float(face[1]), float(mean[1].max()) * window.side)
            proposals.append((float(scores[0]), box, _aligned(hips, top - hips, 2 * _MARGIN)))
            pairs, scores = pairs[~same], scores[~same]
        return proposals

    def look(self, image: Pixels, crop: Crop) -> Sighting:
        """What the landmark network says of one crop."""
        values, presence, mask, heatmaps, metres = self._body(image, crop)
        values, side, count = values.reshape(-1, 5), self._body.side, len(BODY)
        heatmaps = heatmaps.reshape(64, 64, -1)
        pixels = self._body.to_image(crop, side * _refine(values[:, :2] / side, heatmaps))
        body, (hips, top) = pixels[:count], pixels[count : count + 2]
        inside = ((body >= -0.5) & (body <= np.array(image.shape[1::-1]) - 0.5)).all(axis=1)
        confidence = inside * np.interp(expit(values[:count, 3:]).min(axis=1), _VISIBILITIES, _CONFIDENCES)
        shown = body[inside] if inside.any() else body
        (left, upper), (right, lower) = shown.min(axis=0).tolist(), shown.max(axis=0).tolist()
        # The network's own presence is near 1 for a heap of clothes too. Only people give sharp heatmaps.
        sharpness = expit(heatmaps.max(axis=(0, 1))[:count][inside]).mean() if inside[_TRUNK].any() else 0

        points, sigmas = np.zeros((len(LANDMARKS), 2), np.float32), np.full(len(LANDMARKS), np.inf, np.float32)
        points[:count], sigmas[:count] = body, sigmas_for(confidence, max(right - left, lower - upper, 1.0))
        cos, sin = math.cos(crop.angle), math.sin(crop.angle)
        in_space = np.full((len(LANDMARKS), 3), np.nan, np.float32)
        in_space[:count] = metres.reshape(-1, 3)[:count] @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        return Sighting(
            LANDMARKS,
            points,
            sigmas,
            (left, upper, right, lower),
            score=float(presence[0] * sharpness),
            points_3d=in_space,
            mask=Mask(crop, mask.reshape(side, side) > 0),
            crop=_aligned(hips, top - hips, 2 * _MARGIN),
        )

    def add_parts(self, image: Pixels, person: Sighting, earlier: Sighting | None = None) -> Sighting:
        points, sigmas = person.points.copy(), person.sigmas.copy()
        hands = {side: self._look_at_hand(image, person, earlier, side) for side in SIDES}
        if hands["left"] and hands["right"]:
            (left, crop), (right, _) = hands["left"], hands["right"]
            if np.linalg.norm(left - right, axis=1).mean() < 0.1 * crop.side:  # one hand, seen from both wrists
                wrists = person.select(f"{side}_wrist" for side in SIDES).points
                hands[SIDES[np.linalg.norm(wrists - left[0], axis=1).argmax()]] = None
        parts = [(HANDS[side], hands[side], _HAND_SIGMA) for side in SIDES]
        for names, seen, sigma in (*parts, (FACE, self._look_at_face(image, person), _FACE_SIGMA)):
            if seen is not None:
                # A hand's own wrist lies at the base of the palm, not at the joint.
                rows = LANDMARKS.index(names)[0 if names is FACE else 1 :]
                points[rows], sigmas[rows] = seen[0][-len(rows) :], sigma * seen[1].side
        return replace(person, points=points, sigmas=sigmas)

    def _look_at_hand(
        self, image: Pixels, person: Sighting, earlier: Sighting | None, side: str
    ) -> tuple[np.ndarray, Crop] | None:
        rough = person.select(f"{side}_{name}" for name in ("wrist", "index1", "pinky1"))
        if self._hand is None or rough.confidence[0] < 0.1:
            return None
        for crop in self._hand_crops(image, rough, earlier and earlier.select(HANDS[side])):
            if crop.side >= _LEAST_HAND:
                values, presence, _, _ = self._hand(image, crop)
                points = self._hand.to_image(crop, values.reshape(-1, 3)[:, :2])
                if presence[0] > _LEAST_HAND_PRESENCE and math.dist(points[0], rough.points[0]) < 0.4 * crop.side:
                    return points, crop
        return None

    def _hand_crops(self, image: Pixels, rough: Sighting, earlier: Sighting | None) -> Iterator[Crop]:
        """Where the hand was in the last frame, and then where the body's wrist and knuckles lead."""
        if earlier is not None and np.isfinite(earlier.sigmas[-1]):
            across, down = (earlier.points[[5, 9, 9, 13]].mean(axis=0) - earlier.points[0]).tolist()
            yield _raised(Crop.around(earlier.points[_PALM], 2, math.atan2(across, -down)))
        knuckles = (2 * rough.points[1] + rough.points[2]) / 3
        crop = _raised(_aligned(knuckles, knuckles - rough.points[0], 2 * 2.7))
        if self._hand_crop is not None and crop.side >= _LEAST_HAND:
            centre, base = self._hand_crop.to_image(crop, self._hand_crop(image, crop)[0].reshape(2, 2))
            yield _raised(_aligned(centre, centre - base, 2))

    def _look_at_face(self, image: Pixels, person: Sighting) -> tuple[np.ndarray, Crop] | None:
        rough = person.select(("right_eye", "left_eye", "right_mouth", "left_mouth", "right_ear", "left_ear", "nose"))
        eyes, mouth = rough.points[:2].mean(axis=0), rough.points[2:4].mean(axis=0)
        size = max(4 * math.dist(eyes, mouth), 1.6 * math.dist(*rough.points[4:6]))
        crop = replace(_aligned((eyes + mouth) / 2, eyes - mouth, 1), side=size)
        if self._face is None or rough.confidence.min() < 0.5 or crop.side < _LEAST_FACE:
            return None
        for _ in range(2):
            values, logit = self._face(image, crop)
            mesh = self._face.to_image(crop, values.reshape(-1, 3)[:, :2])
            points = mesh[list(MESH468_TO_FACE68)]
            across, down = (points[45] - points[36]).tolist()  # between the eyes' outer corners
            crop = Crop.around(mesh, 1.5, math.atan2(down, across))
        is_there = logit[0] > 0 and math.dist(points[30], rough.points[-1]) < 0.25 * crop.side
        return (points, crop) if is_there else None


class _Network:
    """One `.tflite` file that takes a square RGB picture. `outputs` are the sizes that its results must have."""

    def __init__(self, path: Path, outputs: tuple[int, ...]) -> None:
        remedy = f"Run: lightning-fit data download blazepose --root {path.parent}"
        if not path.is_file():
            raise InputError(f"{path} does not exist. {remedy}")
        try:
            self._run = _interpreter()(model_content=path.read_bytes(), num_threads=torch.get_num_threads())
            with _silenced():
                self._run.allocate_tensors()
        except (ValueError, RuntimeError, OSError):
            raise InputError(f"{path} is damaged, or is not a LiteRT model. {remedy}") from None
        taken, given = self._run.get_input_details()[0], self._run.get_output_details()
        if tuple(math.prod(output["shape"]) for output in given) != outputs:
            raise InputError(f"{path} is another model than its name says. {remedy}")
        self.side, self._input = int(taken["shape"][1]), taken["index"]
        self._outputs = [output["index"] for output in given]

    @classmethod
    def if_present(cls, path: Path, outputs: tuple[int, ...]) -> "_Network | None":
        return cls(path, outputs) if path.is_file() else None

    def __call__(self, image: Pixels, crop: Crop, low: int = 0, extend: bool = True) -> list[np.ndarray]:
        """The flattened outputs for a crop, whose colours are scaled to run from `low` to 1."""
        colours = crop.cut(image, self.side, extend) * np.float32((1 - low) / 255) + np.float32(low)
        self._run.set_tensor(self._input, colours[None])
        self._run.invoke()
        return [self._run.get_tensor(index).ravel() for index in self._outputs]

    def to_image(self, crop: Crop, pixels: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 2"]:
        return crop.to_image((pixels + 0.5) / self.side - 0.5)


def _interpreter() -> type:
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError:
        raise Unavailable("BlazePose needs LiteRT. Run: pip install ai-edge-litert.") from None
    return Interpreter


@contextmanager
def _silenced() -> Iterator[None]:
    """LiteRT announces its CPU back end on standard error, from C++, and has no setting to stop it."""
    original = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(original, 2)
        os.close(original)


@cache
def _anchors() -> Float[np.ndarray, "2254 2"]:
    """The centres of the detection network's anchors, from 0 to 1 across its picture."""
    grids = []
    for cells, repeats in ((28, 2), (14, 2), (7, 6)):
        centres = (np.indices((cells, cells))[::-1].reshape(2, -1).T + 0.5) / cells
        grids.append(centres.repeat(repeats, axis=0))
    return np.concatenate(grids)


def _pyramid(width: int, height: int, smallest: float) -> Iterator[list[Crop]]:
    """The whole image, and then overlapping windows of half the size each time.

    The detection network sees people down to about two fifths of its window.
    """
    side = float(max(width, height))
    while True:
        rooms = [max(length - side, 0) for length in (width, height)]
        xs, ys = (np.linspace(-room / 2, room / 2, math.ceil(room / (0.75 * side) - 0.05) + 1) for room in rooms)
        yield [Crop((width - 1) / 2 + x, (height - 1) / 2 + y, side) for y in ys for x in xs]
        if 0.4 * side <= 1.4 * smallest * max(width, height) or side < 224:
            return
        side /= 2


def _refine(points: Float[np.ndarray, "points 2"], logits: Float[np.ndarray, "side side points"]) -> np.ndarray:
    """Move each point, from 0 to 1 across the crop, to the mean of its heatmap nearby, if that has a clear peak."""
    side, steps = len(logits), np.arange(-_HEATMAP_REACH, _HEATMAP_REACH + 1)
    cells = (points * side).astype(int)
    x, y = cells[:, 0, None, None] + steps, cells[:, 1, None, None] + steps[:, None]
    heat = expit(logits[y.clip(0, side - 1), x.clip(0, side - 1), np.arange(len(points))[:, None, None]])
    heat *= (x >= 0) & (x < side) & (y >= 0) & (y < side)
    means = np.stack([(heat * along).sum(axis=(1, 2)) for along in (x, y)], axis=1)
    means /= side * heat.sum(axis=(1, 2)).clip(min=1e-9)[:, None]
    clear = (heat.max(axis=(1, 2)) >= _LEAST_HEAT) & ((cells >= 0) & (cells < side)).all(axis=1)
    return np.where(clear[:, None], means, points)


def _aligned(centre: Float[np.ndarray, " 2"], up: Float[np.ndarray, " 2"], scale: float) -> Crop:
    """The crop whose top lies along `up`, and whose side is `scale` times that vector's length."""
    (x, y), (across, down) = centre.tolist(), up.tolist()
    return Crop(x, y, max(scale * math.hypot(across, down), 1.0), math.atan2(across, -down))


def _raised(crop: Crop) -> Crop:
    """Moved a tenth of its side towards the fingertips."""
    x, y = crop.to_image(np.array([0, -0.1])).tolist()
    return replace(crop, x=x, y=y)
