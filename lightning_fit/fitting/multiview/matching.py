"""Which detection in each view is which person.

In every frame, each two detections from different cameras are triangulated, and the other cameras vote on the result.
The best supported become people, who are then followed through time in 3D. Someone whom only one camera sees is nobody.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.common.errors import InputError, warn
from lightning_fit.formats.cameras import Rig
from lightning_fit.formats.keypoints.detections import Detections, extent
from lightning_fit.formats.keypoints.tracking import stays, track_people
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.triangulation import triangulate

MOST_PEOPLE = 6
"""In one view of one frame. The largest are kept."""

_AGREEMENT, _MISMATCH, _STEP = 0.05, 0.15, 0.15
"""In sizes of the person: the scale of a vote, the most that a view may disagree, and the most they move in a frame."""
_MIN_SHARED = 4
_PARTNERS = 4
_DISTANCES_AT_ONCE = 2_000_000


class Crowd(NamedTuple):
    """A few points of everyone in every view. An empty slot has none seen."""

    points: Float[np.ndarray, "frames slots views points 2"]
    seen: Bool[np.ndarray, "frames slots views points"]


class _People(NamedTuple):
    slots: Int[np.ndarray, "frames people views"]
    """-1 in a view that does not see the person."""
    points: Float[np.ndarray, "frames people points axes"]
    weights: Float[np.ndarray, "frames people points"]
    """How prominent the person is, and zero for a point that has no place."""


class MatchedPerson(NamedTuple):
    """One person, from entering to leaving."""

    person: int
    """People are numbered from 0, the most prominent first."""
    start: int
    slots: Int[np.ndarray, "frames views"]
    """Their place in the crowd from frame `start` on, or -1."""


def match_subjects(
    rig: Rig, crowd: Crowd, person: int | Literal["all"] | None, fps: float, source: Path
) -> list[MatchedPerson]:
    """One person through the whole recording, or for "all" each stay of each person."""
    people = _in_one_view(crowd) if len(rig.names) == 1 else _across_views(rig.cameras, crowd)
    frame, which = np.nonzero(people.weights.any(axis=-1))
    if not len(frame) or len(np.unique(frame)) < 0.1 * (crowd.seen.any(axis=(1, 3)).sum(axis=1) > 1).sum():
        raise InputError(
            f"{source}: no two cameras agree on where anybody is. Check that the calibration belongs to this "
            "recording and its image size, that each file has its own camera's name, and that they are synchronised."
        )
    # The tracker measures only distances and extents, so it follows points in space as it does in an image.
    points, weights, nobody = people.points[frame, which], people.weights[frame, which], np.full(len(frame), -1)
    tracks = track_people(Detections(source, "", "", (), points, weights, frame, (), nobody, False, False))

    listed = ", ".join(f"{number} ({len(rows):,} frames)" for number, rows in list(tracks.items())[:6])
    if isinstance(person, int) and person not in tracks:
        raise InputError(f"{source} has no person {person}. Choose with --person from: {listed}.")
    if person is None and sum(len(rows) > 0.1 * len(tracks[0]) for rows in tracks.values()) > 1:
        warn(
            f"{source} shows several people: {listed}. Person 0 is fitted; choose another with --person, "
            "or all of them with --person all."
        )
    taken = (people.slots[:, :, None] == np.arange(crowd.seen.shape[1])[:, None]).any(axis=1)
    chosen = stays(tracks, frame, fps) if person == "all" else [(person or 0, tracks[person or 0])]
    subjects: list[MatchedPerson] = []
    for number, rows in chosen:
        span = slice(frame[rows[0]], frame[rows[-1]] + 1) if person == "all" else slice(0, len(crowd.seen))
        slots = np.full((span.stop - span.start, len(rig.names)), -1)
        slots[frame[rows] - span.start] = people.slots[frame[rows], which[rows]]
        if not subjects:
            _report_unmatched(rig.names, slots, crowd.seen[frame[rows]], source)
        slots = _carried_on(slots, Crowd(crowd.points[span], crowd.seen[span]), taken[span])
        subjects.append(MatchedPerson(number, int(span.start), slots))
    return subjects


def _report_unmatched(
    cameras: Sequence[str],
    slots: Int[np.ndarray, "frames views"],
    seen: Bool[np.ndarray, "matched slots views points"],
    source: Path,
) -> None:
    chances = np.sum(seen.any(axis=(1, 3)), axis=0)
    for name, matched, possible in zip(cameras, (slots >= 0).sum(axis=0), chances, strict=True):
        if matched < 0.5 * possible or not possible:
            warn(
                f"{source}: camera {name} agrees with the others in only {matched:,} of {len(seen):,} frames. "
                "If it sees the person, check its calibration and its synchronisation."
            )


def camera_pairs(views: int) -> list[tuple[int, int]]:
    """Every pair of a small rig. In a large one, each camera with its neighbours in the calibration's order."""
    return [(a, b) for a, b in combinations(range(views), 2) if min(b - a, views - b + a) <= _PARTNERS]


def _in_one_view(crowd: Crowd) -> _People:
    frames, count = crowd.seen.shape[:2]
    seen = crowd.seen[:, :, 0]
    slots = np.broadcast_to(np.arange(count)[:, None], (frames, count, 1))
    return _People(slots, crowd.points[:, :, 0] * seen[..., None], seen.astype(np.float32))


def _across_views(cameras: Camera, crowd: Crowd) -> _People:
    frames, count, views, points = crowd.seen.shape
    pinholes = replace(cameras, distortion=cameras.distortion[:, :0])
    size, parts = max(_DISTANCES_AT_ONCE // (count**3 * views * points), 1), []
    for start in range(0, frames, size):
        raw, seen = (values[start : start + size] for values in crowd)
        ideal = cameras.unproject(torch.from_numpy(raw))[..., :2] * cameras.focal[:, None] + cameras.centre[:, None]
        parts.append(_gather(pinholes, ideal, torch.from_numpy(seen), torch.from_numpy(extent(raw, seen))))
    return _People(*map(np.concatenate, zip(*parts, strict=True)))


def _gather(
    cameras: Camera,
    pixels: Float[Tensor, "frames slots views points 2"],
    seen: Bool[Tensor, "frames slots views points"],
    sizes: Float[Tensor, "frames slots views"],
) -> _People:
    """Take the candidate with the most votes, strike out its detections, and repeat."""
    frames, count, views = sizes.shape
    polls = [_poll(cameras, pixels, seen, sizes, pair) for pair in camera_pairs(views)]
    votes, slots = (torch.cat(values, dim=1) for values in zip(*polls, strict=True))
    chosen, every = [], torch.arange(frames)
    for _ in range(count):
        votes = votes * (votes.count_nonzero(dim=-1) > 1)[..., None]
        best = votes.sum(-1).argmax(dim=1)
        chosen.append(slots[every, best].where(votes[every, best] > 0, -1))
        votes = votes * (slots != chosen[-1][:, None])
    own = torch.stack(chosen, dim=1)
    place = (every[:, None, None], own, torch.arange(views))
    points, valid = triangulate(cameras, pixels[place], (seen[place] & (own >= 0)[..., None]).float(), rounds=2)
    prominence = (sizes[place] / cameras.size.amax(-1) * (own >= 0)).sum(-1, keepdim=True)
    return _People(own.numpy(), points.numpy(), (valid * prominence).numpy())


def _poll(
    cameras: Camera,
    pixels: Float[Tensor, "frames slots views points 2"],
    seen: Bool[Tensor, "frames slots views points"],
    sizes: Float[Tensor, "frames slots views"],
    pair: tuple[int, int],
) -> tuple[Float[Tensor, "frames candidates views"], Int[Tensor, "frames candidates views"]]:
    """For the candidates of two cameras: each view's vote, and the detection that it casts it with."""
    place = (slice(None), torch.cartesian_prod(*[torch.arange(sizes.shape[1])] * 2), torch.tensor(pair))
    points, valid = triangulate(cameras[list(pair)], pixels[place], seen[place].float(), rounds=0)
    errors = (cameras.project(points[:, :, None])[:, :, None] - pixels[:, None]).norm(dim=-1)
    shared = valid[:, :, None, None] & seen[:, None]
    errors = (errors / sizes[:, None, ..., None].clamp_min(1)).clamp_max(3 * _MISMATCH).where(shared, 0)
    counts = shared.sum(-1)
    distances = (errors.sum(-1) / counts).where(counts >= _MIN_SHARED, torch.inf)
    votes = (-distances / _AGREEMENT).exp() * (distances < _MISMATCH) * counts / seen.shape[-1]
    return votes.max(dim=2)


def _carried_on(
    slots: Int[np.ndarray, "frames views"], crowd: Crowd, taken: Bool[np.ndarray, "frames slots views"]
) -> Int[np.ndarray, "frames views"]:
    """Where no two cameras see the subject, each follows them on its own, among the detections that are nobody's."""
    alone = np.flatnonzero((slots < 0).all(axis=1))
    for frames, step in ((alone[alone > 0], -1), (alone[alone < len(slots) - 1][::-1], 1)):
        for frame in frames:
            for view in np.flatnonzero((slots[frame] < 0) & (slots[frame + step] >= 0)):
                points, seen = (values[frame + step, slots[frame + step, view], view] for values in crowd)
                shared = crowd.seen[frame, :, view] & seen & ~taken[frame, :, view, None]
                moves = (np.linalg.norm(crowd.points[frame, :, view] - points, axis=-1) * shared).sum(axis=-1)
                moves = np.where(shared.sum(axis=-1) >= _MIN_SHARED, moves / shared.sum(axis=-1).clip(min=1), np.inf)
                if moves.min() < _STEP * extent(points, seen):
                    slots[frame, view] = moves.argmin()
    return slots
