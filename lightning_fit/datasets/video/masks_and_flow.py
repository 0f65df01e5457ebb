"""Evidence from a stream of frames. Masks and optical flow are taken as given, or else computed."""

from collections.abc import Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float, UInt8

from lightning_fit.datasets.video.crops import (
    KEYPOINTS,
    MIN_POINTS,
    Evidence,
    Window,
    channels_first,
    cut,
    windows_around,
)

SIDE = 128
"""Of the masks and the flow that are kept."""

_FLOW_SIDE = 192
_ROUND_TRIP = 0.5
"""Pixels by which flowing there and back may miss the start."""

# Each bone's ends, with its usual radius as a share of the distance from the shoulders to the hips.
_LIMBS = {
    **{("shoulder", "elbow"): 0.11, ("elbow", "wrist"): 0.09, ("shoulder", "hip"): 0.13, ("hip", "knee"): 0.16},
    **{("knee", "ankle"): 0.11, ("ankle", "heel"): 0.07, ("heel", "big_toe"): 0.06, ("ear", "eye"): 0.14},
}
_BONES = {
    **{(f"{side}_{a}", f"{side}_{b}"): radius for (a, b), radius in _LIMBS.items() for side in ("left", "right")},
    **{("left_shoulder", "right_hip"): 0.2, ("right_shoulder", "left_hip"): 0.2, ("left_hip", "right_hip"): 0.16},
    **{("left_shoulder", "right_shoulder"): 0.1, ("left_ear", "right_ear"): 0.14, ("nose", "upper_neck"): 0.1},
}
_TRUNK = [[KEYPOINTS.index(f"{side}_{part}") for side in ("left", "right")] for part in ("shoulder", "hip")]
_CLOTHES = 0.12
_EXTREMITIES = {"wrist": 0.3, "ankle": 0.3, "ear": 0.25, "nose": 0.25, "shoulder": 0.15}
"""In the same unit: how far clothes may reach beyond a bone's radius, and hands, feet and hair from a keypoint."""

Picture = UInt8[np.ndarray, "height width 3"]


class Shot(NamedTuple):
    """One whole frame, and what is known about it."""

    image: Picture
    keypoints: Float[np.ndarray, "keypoints 3"]
    mask: UInt8[np.ndarray, "height width"] | None = None
    flow: Float[np.ndarray, "height width 2"] | None = None
    """To the next frame."""


class Cut(NamedTuple):
    """A frame's row of the evidence."""

    image: Picture
    keypoints: Float[np.ndarray, "keypoints 3"]
    window: Window
    size: tuple[int, int]
    mask: UInt8[np.ndarray, "side side"]
    flow: Float[np.ndarray, "side side 2"]


def cut_shots(shots: Iterable[Shot], side: int, *, masks: bool = True, flows: bool = True) -> Iterable[Cut]:
    """Each frame's window, with images of `side` pixels. Two whole frames are held at a time.

    Without `masks` or `flows`, those are left empty.
    """
    for shot, following in pairwise(chain(shots, [None])):
        assert shot is not None
        window = windows_around(shot.keypoints[None])[0]
        mask, flow = np.zeros((SIDE, SIDE), np.uint8), np.full((SIDE, SIDE, 2), np.nan, np.float32)
        if masks and _shows_someone(shot):
            mask = segment(shot, window) if shot.mask is None else cut(shot.mask, window, SIDE)
        if flows and following is not None and _shows_someone(shot) and _shows_someone(following):
            given = shot.flow
            flow = estimate_flow(shot.image, following.image, window) if given is None else cut(given, window, SIDE)
        height, width = shot.image.shape[:2]
        yield Cut(cut(shot.image, window, side), shot.keypoints, window, (width, height), mask, flow)


def as_evidence(cuts: Iterable[Cut]) -> Evidence:
    images, keypoints, windows, sizes, masks, flows = zip(*cuts, strict=True)
    points, window, size = (torch.from_numpy(np.array(part, np.float32)) for part in (keypoints, windows, sizes))
    return Evidence(
        channels_first(images), points, window, size, torch.from_numpy(np.stack(masks)), channels_first(flows)
    )


def estimate_flow(first: Picture, second: Picture, window: Window) -> Float[np.ndarray, "side side 2"]:
    """Dense inverse search (Kroeger et al. 2016) within the window, kept where the backward flow agrees."""
    before, after = (cv2.cvtColor(cut(image, window, _FLOW_SIDE), cv2.COLOR_RGB2GRAY) for image in (first, second))
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setFinestScale(0)
    search.setPatchSize(6)
    forward, backward = search.calc(before, after, None), search.calc(after, before, None)  # type: ignore[call-overload]
    arrival = forward + np.indices(before.shape, np.float32)[::-1].transpose(1, 2, 0)
    missed = np.linalg.norm(forward + cv2.remap(backward, arrival, None, cv2.INTER_LINEAR), axis=-1)  # type: ignore[call-overload]
    forward[missed > _ROUND_TRIP] = np.nan
    return cv2.resize(forward, (SIDE, SIDE), interpolation=cv2.INTER_LINEAR) * (2 * window[2] / _FLOW_SIDE)


def segment(shot: Shot, window: Window) -> UInt8[np.ndarray, "side side"]:
    """GrabCut (Rother et al. 2004), seeded with a stick figure through the keypoints. The camera may move."""
    points = ((shot.keypoints[:, :2] - window[:2]) / window[2] + 1) * SIDE / 2 - 0.5
    seen = shot.keypoints[:, 2] > 0
    trunk = SIDE / 5
    if seen[_TRUNK].all():
        trunk = max(trunk, float(np.linalg.norm(np.subtract(*points[_TRUNK].mean(axis=1)))))

    labels = np.full((SIDE, SIDE), cv2.GC_BGD, np.uint8)
    for label, share, beyond in ((cv2.GC_PR_BGD, 1, _CLOTHES), (cv2.GC_PR_FGD, 1, 0), (cv2.GC_FGD, 0.3, 0)):
        labels[_stick_figure(points, seen, share * trunk, beyond * trunk)] = label
    person = np.isin(labels, (cv2.GC_FGD, cv2.GC_PR_FGD))
    if min(person.sum(), (~person).sum()) < SIDE:
        return np.zeros_like(labels)
    cv2.setRNGSeed(0)  # its colour models start from k-means
    cv2.grabCut(cut(shot.image, window, SIDE), labels, None, None, None, 2, cv2.GC_INIT_WITH_MASK)  # type: ignore[call-overload]
    _, islands = cv2.connectedComponents(np.isin(labels, (cv2.GC_FGD, cv2.GC_PR_FGD)).astype(np.uint8))
    return np.isin(islands, islands[labels == cv2.GC_FGD]) * np.uint8(255)


def _stick_figure(
    points: Float[np.ndarray, "keypoints 2"], seen: Bool[np.ndarray, " keypoints"], unit: float, beyond: float
) -> Bool[np.ndarray, "side side"]:
    canvas = np.zeros((SIDE, SIDE), np.uint8)
    spots = {(name, name): _EXTREMITIES.get(name.split("_")[-1], 0) if beyond else 0.04 for name in KEYPOINTS}
    for names, radius in (_BONES | spots).items():
        ends = [KEYPOINTS.index(name) for name in names]
        if seen[ends].all():
            start, end = points[ends].round().astype(int).tolist()
            cv2.line(canvas, start, end, (1,), max(round(2 * (radius * unit + beyond)), 1))
    return canvas > 0


def _shows_someone(shot: Shot) -> bool:
    return bool((shot.keypoints[:, 2] > 0).sum() >= MIN_POINTS)
