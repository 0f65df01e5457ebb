"""Scans and depth frames with their landmarks, read and brought into one form."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError
from lightning_fit.fitting.embedding.points import FLIP, MIN_POINTS, bridge_sparse_frames
from lightning_fit.formats.depth import depth_paths, read_depth, read_depth_camera
from lightning_fit.formats.landmarks import Landmarks, locate, read_landmarks
from lightning_fit.formats.meshes import Mesh, mesh_paths, read_mesh
from lightning_fit.solvers.icp import Scan

Located = Mapping[str, Float[np.ndarray, " 3"]]

_MIN_SCAN_POINTS = 30
_PERSON_REACH = 0.6  # metres from the nearest landmark, beyond which a depth pixel shows something else
_DEPTH_POINTS = 8000


class Scans(NamedTuple):
    """Scans, and the places on each of the landmarks `names`: NaN where one is absent."""

    scans: list[Scan]
    names: list[str]
    landmarks: Float[np.ndarray, "scans points 3"]

    def scaled(self, factor: float) -> "Scans":
        return Scans([scan.scaled(factor) for scan in self.scans], self.names, factor * self.landmarks)

    def spread_ratio(self, reference: Float[np.ndarray, "points 3"]) -> float:
        """How many times wider the `reference` landmarks lie apart than these."""
        seen = np.where(np.isfinite(self.landmarks), reference, np.nan)
        ours, theirs = (np.nanvar(points, axis=1).sum(axis=1) for points in (seen, self.landmarks))
        return float(np.median(np.sqrt(ours / theirs)))


def read_scans(source: str | Path, landmarks: str | Path | None) -> Scans:
    """A mesh or point cloud, or a folder of them, in the files' own unit."""
    paths = mesh_paths(source)
    scans, located = [], []
    for path, marks in zip(paths, landmarks_of(paths, landmarks), strict=True):
        mesh = read_mesh(path)
        scans.append(scan_of(mesh, path))
        located.append(locate(marks, mesh.vertices, path))
    return gather(scans, located, landmarks or source)


def read_depth_scans(source: str | Path, landmarks: str | Path | None, camera: str | Path) -> Scans:
    """What lies near the landmarks in each depth frame, in metres, with the camera at the origin looking along -Z."""
    paths, lens = depth_paths(source), read_depth_camera(camera)
    marks = landmarks_of(paths, landmarks)
    located = [locate(each, read_depth(path, lens), path) for path, each in zip(paths, marks, strict=True)]
    result = gather([], located, landmarks or source, sequence=True)
    for path, places in zip(paths, result.landmarks, strict=True):
        points = read_depth(path, lens).reshape(-1, 3)
        near = np.zeros(len(points), bool)
        for place in places:
            near |= np.linalg.norm(points - place, axis=1) < _PERSON_REACH
        if near.sum() < _MIN_SCAN_POINTS:
            raise InputError(f"{path} has no depth near its landmarks. Check them, and depth_unit_m in {camera}.")
        thinned = np.random.default_rng(0).permutation(points[near])[:_DEPTH_POINTS]
        result.scans.append(Scan.from_points(thinned @ FLIP, camera=np.zeros(3)))
    return result._replace(landmarks=result.landmarks @ FLIP)


def landmarks_of(paths: Sequence[Path], landmarks: str | Path | None) -> list[Landmarks]:
    """From one file for all, or else from the .json file beside each scan."""
    if landmarks is not None:
        return read_landmarks(landmarks, len(paths))
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path} does not exist. Give a scan, or a folder of scans.")
        if not path.with_suffix(".json").is_file():
            raise InputError(
                f"{path} has no landmarks. Give a few with --landmarks, or in {path.with_suffix('.json').name} beside "
                'it, such as {"nose": [0.0, 1.6, 0.1], "left_wrist": ...}; docs/acap.md lists the names.'
            )
    return [read_landmarks(path.with_suffix(".json"), 1)[0] for path in paths]


def scan_of(mesh: Mesh, where: str | Path) -> Scan:
    if not np.isfinite(mesh.vertices).all():
        raise InputError(f"{where} has NaN or infinite vertices. Remove them.")
    if len(np.unique(mesh.vertices[:100_000], axis=0)) < _MIN_SCAN_POINTS:
        raise InputError(f"{where} has fewer than {_MIN_SCAN_POINTS} distinct points. Check that it is the right file.")
    return Scan.from_mesh(*mesh)


def gather(scans: Iterable[Scan], located: Sequence[Located], where: str | Path, sequence: bool = False) -> Scans:
    """Only in a `sequence` may a scan do with the landmarks of its neighbours."""
    names = list(dict.fromkeys(name for each in located for name in each))
    points = np.array([[each.get(name, np.full(3, np.nan)) for name in names] for each in located])
    points = points.reshape(len(located), len(names), 3)
    if sequence:
        points = bridge_sparse_frames(points, where)
    for number, each in enumerate(points):
        distinct = len(np.unique(each[np.isfinite(each[:, 0])], axis=0))
        if distinct < MIN_POINTS:
            raise InputError(
                f"{where} gives {distinct} distinct landmarks for scan {number}, and at least {MIN_POINTS} are needed. "
                "Ten do well for a body: nose, mid_hip, and both elbows, wrists, knees and ankles."
            )
    return Scans(list(scans), names, points)
