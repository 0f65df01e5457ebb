"""Points on a body that terms refer to, and their Jacobians in the columns of a step.

No finger moves the face, and no expression moves a leg. A large set is therefore split into patches for the trunk and
limbs, each hand and the face. Each patch's Jacobian has a fraction of the columns, and the normal equations cost a
sixth as much.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints
from lightning_fit.bodies.jacobians import pose_jacobian, shape_jacobian
from lightning_fit.bodies.landmark_sets import DENSE, SPARSE, LandmarkSet
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.problem.state import COEFFICIENTS, Freedoms

_CACHED_POINTS = 4096
"""On a CPU, Jacobians are formed for this many points at a time, which keeps them in cache and memory flat."""
_WORTH_SPLITTING = 100
_COARSE_DENSE = {"body": 26, "head": 3, "hand": 3}
"""How many of each side's dense landmarks a coarse stage reads."""

Jacobian = Float[Tensor, "frames points 3 columns"]
Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")


def per_body(
    make: Callable[Concatenate[BodyModel, Arguments], Made],
) -> Callable[Concatenate[BodyModel, Arguments], Made]:
    """Keep what `make` derives from a body, for as long as the body lives on its device."""
    kept: WeakKeyDictionary[BodyModel, dict[Hashable, Made]] = WeakKeyDictionary()

    @functools.wraps(make)
    def cached(body: BodyModel, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        made, key = kept.setdefault(body, {}), (id(body.joint_template), body.joint_template.device, *args)
        if key not in made:
            with torch.inference_mode(False), torch.no_grad():
                made[key] = make(body, *args, **kwargs)
        return made[key]

    return cached


class Patch:
    """Some points, and which joints and coefficients move any of them."""

    def __init__(self, body: BodyModel, points: PointSet, places: Int[Tensor, " points"]) -> None:
        used = points.correctives.ne(0).flatten(0, 1).any(dim=0)
        if not used.any():
            points = PointSet(
                points.template, points.basis, points.correctives[..., :0], points.weights, points.regressor
            )
        self.points, self.places = points, places
        self.carriers, self.facial = influences(body, points)
        bending = body.corrective_features[used.nonzero()[:, 0]] // 9
        self._joints: list[int] = sorted({*self.carriers.any(dim=0).nonzero()[:, 0].tolist(), *bending.tolist()})
        self._coefficients = COEFFICIENTS if self.facial.any() else COEFFICIENTS[:1]

    def columns(self, free: Freedoms) -> list[int]:
        runs = ("translation", *self._coefficients)
        return [*free.turns(self._joints), *(column for name in runs for column in free.columns(name))]

    def jacobians(
        self, posed: PosedBody, free: Freedoms, rows: Int[Tensor, " rows"] | None = None
    ) -> Iterator[tuple[slice, Jacobian]]:
        """In `columns`, a few frames at a time. `rows` chooses among points that are not regressed."""
        body, points = posed.body, self.points
        if rows is not None:
            points = PointSet(points.template[rows], points.basis[rows], points.correctives[rows], points.weights[rows])
        joints = [joint for joint in self._joints if joint in free.joints]
        count = joints[-1] + 1 if joints else 1
        kept = [3 * joint + axis for joint in (*joints, count) for axis in range(3)]
        firsts = dict(zip(COEFFICIENTS, (0, body.num_betas, body.num_betas + body.num_face_identity), strict=True))
        runs = [slice(firsts[name], firsts[name] + len(free.columns(name))) for name in self._coefficients]
        for frames, some in _in_chunks(posed, len(points.template)):
            by_pose = pose_jacobian(some, points, count)
            parts = [by_pose if len(kept) == by_pose.shape[-1] else by_pose[..., kept]]
            parts += [shape_jacobian(some, points, run) for run in runs if run.stop > run.start]
            yield frames, torch.cat(parts, dim=-1) if len(parts) > 1 else parts[0]


class Sites:
    """Points on a body in a fixed order: keypoints, joints, vertices or markers.

    Args:
        body: The body that they lie on.
        points: All the points, or several sets with the places of their points in the whole.
    """

    def __init__(self, body: BodyModel, points: PointSet | Sequence[tuple[PointSet, Sequence[int]]]) -> None:
        device = body.joint_template.device
        parts = [(points, range(len(points)))] if isinstance(points, PointSet) else points
        self.patches = [Patch(body, part, torch.tensor(list(places), device=device)) for part, places in parts]
        self._order = torch.cat([patch.places for patch in self.patches]).argsort()

    def __len__(self) -> int:
        return len(self._order)

    def positions(self, posed: PosedBody) -> Float[Tensor, "frames points 3"]:
        return self.gather([posed.points(patch.points) for patch in self.patches], dim=1)

    def gather(self, parts: Sequence[Tensor], dim: int = 0) -> Tensor:
        """Something that each patch has for its points, in the order of the whole."""
        return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim=dim).index_select(dim, self._order)

    @property
    def carriers(self) -> Bool[Tensor, "points joints"]:
        """The joints that move each point."""
        return self.gather([patch.carriers for patch in self.patches])

    @property
    def facial(self) -> Bool[Tensor, " points"]:
        """Whether the face's identity or expression moves each point."""
        return self.gather([patch.facial for patch in self.patches])

    def shifted(self, offsets: Float[Tensor, "points 3"]) -> "Sites":
        """Points that are not regressed, after a move in the rest pose. They are skinned as before."""
        moved = copy.copy(self)
        moved.patches = [copy.copy(patch) for patch in self.patches]
        for patch in moved.patches:
            was = patch.points
            patch.points = PointSet(was.template + offsets[patch.places], was.basis, was.correctives, was.weights)
        return moved


def influences(body: BodyModel, points: PointSet) -> tuple[Bool[Tensor, "points joints"], Bool[Tensor, " points"]]:
    """The joints that carry each point, and whether the face's identity or expression moves it."""
    bones, faces = points.weights.abs(), points.basis[..., body.num_betas :].abs().sum((1, 2))
    if points.regressor is not None:
        of_joints = body.joint_basis[..., body.num_betas :].abs().sum((1, 2))
        bones = points.regressor.abs() @ torch.cat([bones, torch.eye(body.num_joints).to(bones)])
        faces = points.regressor.abs() @ torch.cat([faces, of_joints])
    return bones @ body.tree.ancestors > 0, faces > 1e-4


@per_body
def named_sites(body: BodyModel, names: tuple[str, ...]) -> Sites:
    """Keypoints, dense landmarks or joints. The hips, the neck and the eyes are both, and give the keypoint."""
    if len(names) < _WORTH_SPLITTING:
        return Sites(body, LandmarkSet(names).points(body))
    fingers, parts = finger_joints(body) or slice(0), []
    for dense in (True, False):
        kind = [place for place, name in enumerate(names) if (name in DENSE) == dense]
        if not kind:
            continue
        joints, facial = influences(body, _points(body, names, kind))
        left, right = (hand.any(dim=1) for hand in joints[:, fingers].tensor_split(2, dim=1))
        regions = torch.where(left, 1, torch.where(right, 2, 3 * facial)).tolist()
        for region in sorted(set(regions)):
            places = [place for place, its in zip(kind, regions, strict=True) if its == region]
            parts.append((_points(body, names, places), places))
    return Sites(body, parts)


@per_body
def bone_sites(body: BodyModel, joints: tuple[str, ...]) -> Sites:
    """The centres of the named joints. Once `shifted`, they ride rigidly on those joints' bones."""
    ids = [body.joint_names.index(name) for name in joints]
    correctives = body.joint_template.new_zeros(len(ids), 3, len(body.corrective_features))
    weights = torch.eye(body.num_joints).to(correctives)[ids]
    return Sites(body, PointSet(body.joint_template[ids], body.joint_basis[ids], correctives, weights))


@functools.cache
def coarse_places(names: tuple[str, ...]) -> list[int]:
    """Where about eighty landmarks from all over the body stand among many. Few landmarks are all kept."""

    def wanted(name: str) -> bool:
        if name not in DENSE:
            return name in SPARSE or name.endswith("foot_tip")
        side, region, number = name.split("_")
        return int(number) < (2 if side == "mid" else _COARSE_DENSE[region])

    places = [place for place, name in enumerate(names) if len(names) < _WORTH_SPLITTING or wanted(name)]
    return places if len(places) >= 12 else list(range(0, len(names), len(names) // 80 + 1))


def _points(body: BodyModel, names: Sequence[str], places: Sequence[int]) -> PointSet:
    return LandmarkSet(tuple(names[place] for place in places)).points(body)


def _in_chunks(posed: PosedBody, points: int) -> Iterator[tuple[slice, PosedBody]]:
    count = len(posed.joints)
    size = max(_CACHED_POINTS // max(points, 32), 1) if posed.joints.is_cpu else count
    tensors: dict[str, Any] = {
        field.name: getattr(posed, field.name) for field in fields(posed) if field.name != "body"
    }
    for start in range(0, count, size):
        frames = slice(start, start + size)
        yield frames, replace(posed, **{name: values[frames] for name, values in tensors.items()})
