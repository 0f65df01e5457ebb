"""How a camera that pans or is held in the hand turns, from features of the background.

Corners are tracked from a key frame, so that a camera at rest does not drift. A turn moves every ray in the same way,
however far its point is, so each frame's rotation is a Procrustes fit of rays. A wide pan also shows the focal length.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from lightning_fit.datasets.base import spread
from lightning_fit.formats.video import Pixels
from lightning_fit.geometry.cameras import Camera
from lightning_fit.methods.landmarks.sighting import Mask

_SIDE = 480
"""Pictures are tracked with this many pixels along their longer side, and all distances below are in those."""
_CORNERS, _LEAST_CORNERS = 150, 12
_INLIER, _STILL = 1.5, 0.4
_LEAST_STILL_SHARE = 0.5
"""Where this share of the corners stays put, the camera did, whatever moves in front of it."""
_KEY_SHARE, _KEY_SHIFT = 0.6, 60.0
"""A frame becomes the key once only this share of the corners is left, or they have moved this far."""
_LEAST_TURN = 1.5
"""A camera whose picture never shifts by this much stands still."""
_FOCAL_SHIFT, _FOCALS = 30.0, (0.3, 4.0)
"""The shift that shows a focal length, and the range of those, in longer sides of the picture."""
_PARALLAX = 2.0
"""A residual beyond this is no turn."""
_AROUND_PEOPLE = 15

Corners = Float[np.ndarray, "corners 2"]
Box = tuple[float, float, float, float]


class CameraMotion(NamedTuple):
    """What the background says about a camera."""

    rotations: Float[np.ndarray, "frames 3 3"] | None
    """From the first frame's camera axes to each frame's. None for a camera that stands still."""
    focal: float | None
    """In pixels, where the turn shows it."""
    travels: bool
    """Whether turning leaves the background's motion unexplained, as when the camera is carried or zooms."""


class _Match(NamedTuple):
    key: int
    before: Corners
    after: Corners

    @property
    def shift(self) -> float:
        return float(np.median(np.linalg.norm(self.after - self.before, axis=1)))


class BackgroundTracker:
    """Is shown each frame of a video in turn, and keeps only the places of corners."""

    def __init__(self, size: tuple[int, int]) -> None:
        self.size, self._scale = size, min(_SIDE / max(size), 1.0)
        self._small = max(round(size[0] * self._scale), 1), max(round(size[1] * self._scale), 1)
        self._matches: list[_Match | None] = []
        self._key: tuple[np.ndarray, int] | None = None
        self._last: _Match | None = None

    def add(self, image: Pixels, people: Iterable[Mask | Box]) -> None:
        """Take the next frame. Corners on or near the masks or boxes of `people` are left out."""
        grey = cv2.resize(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), self._small, interpolation=cv2.INTER_AREA)
        background = self._background(people)
        match = self._follow(grey, background)
        self._matches.append(match)
        if match and self._key and len(match.after) >= _KEY_SHARE * self._key[1] and match.shift < _KEY_SHIFT:
            self._last = match
        elif (corners := cv2.goodFeaturesToTrack(grey, _CORNERS, 0.01, _SIDE / 40, mask=background)) is not None:
            self._key, self._last = (grey, len(corners)), _Match(len(self._matches) - 1, corners[:, 0], corners[:, 0])
        else:
            self._key = self._last = None

    def finish(self, lens: Camera, known: bool) -> CameraMotion:
        """The motion of a camera with this lens. Unless it is `known`, its focal length is only a guess."""
        matches = [match for match in self._matches if match]
        if not matches or max(match.shift for match in matches) < _LEAST_TURN:
            return CameraMotion(None, None, False)
        wide = [match for match in matches if match.shift > _FOCAL_SHIFT]
        focal = self._focal([wide[row] for row in spread(len(wide), 24)]) if wide and not known else None
        lens = lens if focal is None else Camera.create(self.size, focal)
        rotations, residuals = np.tile(np.eye(3), (len(self._matches), 1, 1)), []
        for frame, match in enumerate(self._matches):
            if match is None:  # a cut or a blank wall: the camera is taken to stay as it was
                rotations[frame] = rotations[frame - 1]
            else:
                turn, residual = self._turn(match, lens)
                rotations[frame] = turn @ rotations[match.key]
                residuals.append(residual)
        return CameraMotion(rotations.astype(np.float32), focal, bool(np.quantile(residuals, 0.75) > _PARALLAX))

    def _background(self, people: Iterable[Mask | Box]) -> np.ndarray:
        taken = np.zeros(self._small[::-1], np.uint8)
        for person in people:
            if isinstance(person, Mask):
                taken |= person.in_image(self._small, self._scale)
            else:
                corners = np.reshape(person, (2, 2))
                corners = corners + 0.1 * np.ptp(corners, axis=0).max() * np.array([[-1], [1]])
                first, last = (corners * self._scale).astype(int).tolist()
                cv2.rectangle(taken, first, last, (255,), cv2.FILLED)
        return np.uint8(255) * (cv2.dilate(taken, np.ones((_AROUND_PEOPLE, _AROUND_PEOPLE), np.uint8)) == 0)

    def _follow(self, grey: np.ndarray, background: np.ndarray) -> _Match | None:
        if self._key is None or self._last is None or len(self._last.before) < _LEAST_CORNERS:
            return None
        key, before, after = self._last
        after, found, _ = cv2.calcOpticalFlowPyrLK(
            self._key[0], grey, before, after.copy(), winSize=(15, 15), flags=cv2.OPTFLOW_USE_INITIAL_FLOW
        )
        inside = (found[:, 0] > 0) & ((after >= 0) & (after <= np.subtract(self._small, 1))).all(axis=1)
        inside[inside] = background[*after[inside].round().astype(int).T[::-1]] > 0
        before, after = before[inside], after[inside]
        if len(before) < _LEAST_CORNERS:
            return None
        agree = np.linalg.norm(after - before, axis=1) < _STILL
        if agree.mean() < _LEAST_STILL_SHARE:
            agree = cv2.findHomography(before, after, cv2.RANSAC, _INLIER)[1][:, 0] > 0
        return _Match(key, before[agree], after[agree]) if agree.sum() >= max(_LEAST_CORNERS, len(agree) / 2) else None

    def _turn(self, match: _Match, lens: Camera) -> tuple[Float[np.ndarray, "3 3"], float]:
        """The rotation from the key frame's rays to this frame's, and the median distance by which it misses."""
        pixels = (np.stack([match.before, match.after]) + 0.5) / self._scale - 0.5
        before, after = lens.rays(torch.from_numpy(pixels).float()).double().numpy()
        turn = Rotation.align_vectors(after, before)[0].as_matrix()
        misses = lens.project(torch.from_numpy(before @ turn.T).float()).numpy() - pixels[1]
        return turn, self._scale * float(np.median(np.linalg.norm(misses, axis=1)))

    def _focal(self, matches: list[_Match]) -> float | None:
        """The focal length for which turning explains the matches best, if that is clearly better than for others."""

        def residual(log_focal: float) -> float:
            lens = Camera.create(self.size, np.exp(log_focal) * max(self.size))
            return float(np.mean([self._turn(match, lens)[1] for match in matches]))

        best = minimize_scalar(residual, bounds=tuple(np.log(_FOCALS)), options={"xatol": 0.01})
        is_clear = best.fun < _INLIER / 2 and min(residual(best.x + step) for step in (-0.4, 0.4)) > 1.3 * best.fun
        return float(np.exp(best.x) * max(self.size)) if is_clear else None
