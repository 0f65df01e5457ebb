"""The landmarks that networks look for in images, after section 3 of *Procedural Humans for Computer Vision*.

Sparse sets are named keypoints, so they match what detectors and annotations call the same places. Dense sets are
vertices of the skin. A place has one name in every set, so a subset is found by name:

    dense = body.pose(rotations).points(DENSE.points(body))
    left_hand = dense[..., DENSE.index(DENSE_HAND), :]
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.layouts import LAYOUTS, SIDES
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.geometry.mesh import nearest_vertices

FORMAT_VERSION = 1

DENSE_COUNTS = {"body": (408, 30), "head": (140, 20), "hand": (141, 0)}
"""Dense landmarks in each region: on either side, and on the midline."""

_FACE_RUNS = ((0, 16), (17, 26), (31, 35), (48, 54), (55, 59), (60, 64), (65, 67), (68, 69))
_FACE_OPPOSITES = {
    **{point: first + last - point for first, last in _FACE_RUNS for point in range(first, last + 1)},
    **{point: 81 - point for point in (36, 37, 38, 39, 42, 43, 44, 45)},
    **{point: 87 - point for point in (40, 41, 46, 47)},
}


def opposite(name: str) -> str:
    """The landmark that takes this one's place in a mirror. One on the midline is its own."""
    first, _, rest = name.partition("_")
    if first == "face":
        return f"face_{_FACE_OPPOSITES.get(int(rest), rest)}"
    return f"{SIDES[1 - SIDES.index(first)]}_{rest}" if first in SIDES else name


@dataclass(frozen=True)
class LandmarkSet:
    """Landmarks in a fixed order. `a | b` is those of `a`, and then those that only `b` has."""

    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __or__(self, other: Iterable[str]) -> "LandmarkSet":
        return LandmarkSet(tuple(dict.fromkeys((*self, *other))))

    def index(self, names: Iterable[str]) -> Int[np.ndarray, " named"]:
        """Where the named landmarks stand in this set."""
        try:
            return np.array([self._places[name] for name in names], np.int64)
        except KeyError as error:
            raise InputError(f"These {len(self)} landmarks do not include {error.args[0]!r}.") from None

    def opposite(self) -> "LandmarkSet":
        """The same places on the other side, such as the right hand's for the left's."""
        return LandmarkSet(tuple(map(opposite, self)))

    @cached_property
    def mirror(self) -> Int[np.ndarray, " points"]:
        """For a set with both sides: `flipped[mirror]` labels an image that was flipped left to right."""
        return self.index(self.opposite())

    def vertices(self, body: BodyModel) -> Int[np.ndarray, " points"]:
        """The vertex ids of a dense set."""
        return _dense_vertices(body)[DENSE.index(self)]

    def matrix(self, body: BodyModel) -> Float[np.ndarray, "points vertices_and_joints"]:
        """The landmarks as weights on the vertices and then the joints."""
        dense = np.array([name in DENSE for name in self])
        matrix = np.zeros((len(self), body.num_vertices + body.num_joints), np.float32)
        matrix[~dense] = keypoint_matrix(body, [name for name in self if name not in DENSE])
        if dense.any():
            matrix[dense, LandmarkSet(tuple(name for name in self if name in DENSE)).vertices(body)] = 1
        return matrix

    def points(self, body: BodyModel) -> PointSet:
        """The landmarks on a body, ready to be posed."""
        if all(name in DENSE for name in self):
            return body.select(self.vertices(body))
        matrix = self.matrix(body)
        on_vertices = matrix[:, : body.num_vertices] == 1
        if on_vertices.any(axis=1).all() and np.count_nonzero(matrix) == len(matrix):  # no regressor is needed
            return body.select(on_vertices.argmax(axis=1))
        return body.regress(matrix)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}


def _region(region: str) -> LandmarkSet:
    """Named like `left_hand_7`. Lower numbers lie further apart, so the first few of each side are evenly spread."""
    side, midline = DENSE_COUNTS[region]
    counts = {"left": side, "right": side, "mid": midline}
    return LandmarkSet(tuple(f"{where}_{region}_{point}" for where, count in counts.items() for point in range(count)))


_EXTREMITIES = ("mouth", "thumb_tip", "index1", "pinky1", "middle_tip")
SPARSE = LandmarkSet((*LAYOUTS["body25b"], "mid_hip", *(f"{side}_{part}" for part in _EXTREMITIES for side in SIDES)))
"""36 points for detection and tracking. The first 17 are COCO's, and the first 25 are OpenPose's BODY_25B."""
SPARSE_HAND = LandmarkSet(LAYOUTS["left_hand21"])
SPARSE_FACE = LandmarkSet(LAYOUTS["face70"])

DENSE = _region("body") | _region("head") | _region("hand")
"""1,428 vertices for model fitting."""
DENSE_HAND = LandmarkSet(_region("hand").names[: DENSE_COUNTS["hand"][0]])
"""The 141 of them on the left hand."""
DENSE_FACE = _region("head")
"""The 300 of them on the head, most on the face."""

KEYPOINTS = SPARSE | SPARSE_HAND | SPARSE_HAND.opposite() | SPARSE_FACE | ["neck"]
"""139 named points, which cover the COCO, WholeBody, OpenPose and Halpe layouts."""
ALL = KEYPOINTS | DENSE
"""The keypoints, and then the dense set."""


def _dense_vertices(body: BodyModel) -> Int[np.ndarray, " points"]:
    """They are defined on the open body. Another body gives its nearest vertices, once the skeletons are aligned."""
    vertices = _open_body_vertices()
    if body.name == "open":
        return vertices
    if "pelvis" not in body.joint_names:
        raise InputError(f"{body.name} is not a whole body. Use the open body, or an SMPL, SMPL+H or SMPL-X file.")
    source = load_body("open")
    theirs = dict(zip(body.joint_names, body.joint_template.numpy(force=True), strict=True))
    shifts: list[np.ndarray] = []
    for name, parent, joint in zip(source.joint_names, source.parents, source.joint_template.numpy(), strict=True):
        shifts.append(theirs[name] - joint if name in theirs else shifts[parent])
    places = source.data.template[vertices] + source.data.weights[vertices] @ np.array(shifts)
    return nearest_vertices(places, body.data.template)


@cache
def _open_body_vertices() -> Int[np.ndarray, " points"]:
    path = asset("data/dense_landmarks.npz")
    stored = load_npz(path)
    check_version(stored.get("format_version"), FORMAT_VERSION, path)
    return stored["vertices"].astype(np.int64)
