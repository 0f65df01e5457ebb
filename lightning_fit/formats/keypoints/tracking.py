"""Follow people from frame to frame, since the order in which a detector lists them is not their identity."""

import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.keypoints.detections import Detections, extent

# Distances are in sizes of the person.
_MAX_STEP = 0.5  # how far someone may move between two frames
_DRIFT = 0.05  # how much farther for every frame in which they were not seen
_HANDICAP = 0.15  # added to the distance of a new or lost track, so a stray detection cannot take a steady one over
_SETTLED = 10  # frames after which a track is no longer new, or is wholly lost
_REMEMBERED = 64  # tracks that may be taken up again, beyond the number of people in view
_ABSENCE = 1.0  # seconds unseen after which someone has left
_SHORTEST_STAY = 0.25  # seconds; anything shorter is a stray detection


@dataclass(frozen=True)
class Track:
    """One person in consecutive frames. Confidence is 0 wherever they, or a point, went unseen."""

    person: int
    points: Float[np.ndarray, "frames points 2"]
    confidence: Float[np.ndarray, "frames points"]
    start: int = 0
    """The place of the first frame in the recording."""


def choose_person(detections: Detections, person: int | None = None) -> Track:
    """The given person's track. By default the most prominent one's, with a warning that lists the others."""
    tracks = track_people(detections)
    if person is not None and person not in tracks:
        raise InputError(
            f"{detections.path} has no person {person}. Choose with --person from: {_describe(tracks, detections)}."
        )
    if person is None:
        person = next(iter(tracks))
        if len(tracks) > 1:
            warnings.warn(
                f"{detections.path} shows {len(tracks)} people: {_describe(tracks, detections)}. "
                f"Person {person} is fitted; choose another with --person.",
                InputWarning,
                stacklevel=2,
            )
    return _track(detections, person, tracks[person], range(len(detections.frame_names)))


def every_person(detections: Detections, fps: float) -> list[Track]:
    """A track for each stay of each person, from the frame in which they enter to the one after which they leave.

    Args:
        detections: Everyone in a recording.
        fps: Its frame rate. Someone unseen for over a second has left, and under a quarter of one is no stay.

    Returns:
        The most prominent person first. `person` is the number that `choose_person` takes, so it repeats for
        someone who comes back.
    """
    return [
        _track(detections, person, rows, range(detections.frame[rows[0]], detections.frame[rows[-1]] + 1))
        for person, rows in stays(track_people(detections), detections.frame, fps)
    ]


def stays(
    tracks: dict[int, Int[np.ndarray, " rows"]], frame: Int[np.ndarray, " all_rows"], fps: float
) -> list[tuple[int, Int[np.ndarray, " rows"]]]:
    """Each person's rows, cut where they are absent, and without strays. The longest stay is always kept."""
    pieces = [
        (person, piece)
        for person, rows in tracks.items()
        for piece in np.split(rows, np.flatnonzero(np.diff(frame[rows]) > 1 + _ABSENCE * fps) + 1)
    ]
    least = min(max(_SHORTEST_STAY * fps, 2), max(len(rows) for _, rows in pieces))
    return [(person, rows) for person, rows in pieces if len(rows) >= least]


def _track(detections: Detections, person: int, rows: Int[np.ndarray, " rows"], frames: range) -> Track:
    shape, places = (len(frames), len(detections.names)), detections.frame[rows] - frames.start
    track = Track(person, np.zeros((*shape, 2), np.float32), np.zeros(shape, np.float32), frames.start)
    track.points[places], track.confidence[places] = detections.points[rows], detections.confidence[rows]
    return track


def track_people(detections: Detections) -> dict[int, Int[np.ndarray, " rows"]]:
    """Each person's rows, starting with whoever is largest and clearest for longest.

    People keep the file's own track ids where it has them. Otherwise they are numbered from 0 in that order.
    """
    size = extent(detections.points, detections.confidence > 0)
    own_ids = _has_track_ids(detections)
    labels = detections.identity if own_ids else _link(detections, size)
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    prominence = size * detections.confidence.mean(axis=-1)
    groups.sort(key=lambda rows: -prominence[rows].sum())
    return {int(labels[rows[0]]) if own_ids else rank: rows for rank, rows in enumerate(groups)}


def _has_track_ids(detections: Detections) -> bool:
    """Detectors that do not track write -1, one constant, or ids that repeat within a frame."""
    ids = detections.identity
    distinct = len(np.unique(np.column_stack([detections.frame, ids]), axis=0)) == len(ids)
    return bool(distinct and ids.min() >= 0 and ids.max() > 0)


@dataclass
class _Trail:
    """Where a person was last seen."""

    label: int
    row: int
    size: float
    length: int = 1


def _link(detections: Detections, size: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Give each frame's detections to the trails so that the total distance is least."""
    frame, seen = detections.frame, detections.confidence > 0
    labels = np.zeros(len(frame), np.int64)
    if np.diff(frame).all():  # never two people at once, so a jump is a cut or a low frame rate
        return labels
    trails: list[_Trail] = []
    count = 0
    for rows in np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame)) + 1):
        matches: dict[int, _Trail] = {}
        if trails:
            last = np.array([trail.row for trail in trails])
            unseen = frame[rows[0]] - frame[last] - 1
            age = np.array([trail.length for trail in trails])
            scale = np.maximum(np.array([trail.size for trail in trails])[:, None], size[rows]).clip(min=1e-6)
            distance = _distances(detections.points[last], seen[last], detections.points[rows], seen[rows]) / scale
            handicap = _HANDICAP * ((unseen / _SETTLED).clip(max=1) + (1 - age / _SETTLED).clip(min=0))
            within = distance < (_MAX_STEP + _DRIFT * unseen)[:, None]
            # Each match earns a bounded reward, so a close one is never given up to make two poor ones.
            reward = np.where(within, np.exp(-(distance + handicap[:, None]) / _HANDICAP).clip(min=1e-12), 0)
            pairs = zip(*linear_sum_assignment(reward, maximize=True), strict=True)
            matches = {rows[column]: trails[index] for index, column in pairs if within[index, column]}
        for row in rows:
            if trail := matches.get(row):
                trail.row, trail.length = row, trail.length + 1
                trail.size = max(float(size[row]), 0.9 * trail.size)
            else:
                trails.append(trail := _Trail(count, row, float(size[row])))
                count += 1
            labels[row] = trail.label
        trails = sorted(trails, key=lambda trail: -trail.row)[: len(rows) + _REMEMBERED]
    return labels


def _distances(
    before: Float[np.ndarray, "trails points 2"],
    seen_before: Bool[np.ndarray, "trails points"],
    after: Float[np.ndarray, "people points 2"],
    seen_after: Bool[np.ndarray, "people points"],
) -> Float[np.ndarray, "trails people"]:
    """Mean distance between the points that two poses share, or between their centres if they share none."""
    shared = seen_before[:, None] & seen_after
    mean = (np.linalg.norm(before[:, None] - after, axis=-1) * shared).sum(axis=-1) / shared.sum(axis=-1).clip(min=1)
    centre_before = before.sum(axis=1) / seen_before.sum(axis=1, keepdims=True)
    centre_after = after.sum(axis=1) / seen_after.sum(axis=1, keepdims=True)
    return np.where(shared.any(axis=-1), mean, np.linalg.norm(centre_before[:, None] - centre_after, axis=-1))


def _describe(tracks: dict[int, Int[np.ndarray, " rows"]], detections: Detections) -> str:
    described = []
    for person, rows in list(tracks.items())[:6]:
        x, y = np.median(detections.points[rows][detections.confidence[rows] > 0], axis=0)
        described.append(f"{person} ({len(rows)} frame{'s' if len(rows) > 1 else ''}, near x={x:.0f}, y={y:.0f})")
    return ", ".join(described) + (f" and {len(tracks) - 6} more" if len(tracks) > 6 else "")
