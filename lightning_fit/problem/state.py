"""What a fit solves for, by name, and which columns of a step move it."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.motion import Motion
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.solvers.state import retract_rotations

COEFFICIENTS = ("betas", "face_identity", "expression")
"""In the order of a body's own basis."""

Frames = Int[Tensor, " frames"]


class BodyState(NamedTuple):
    """A body in some frames. What a recording's frames share is repeated in each row."""

    rotations: Float[Tensor, "frames joints 3 3"]
    """Of every joint of the body, relative to its parent."""
    translation: Float[Tensor, "frames 3"]
    """In metres."""
    betas: Float[Tensor, "frames betas"]
    face_identity: Float[Tensor, "frames face_identity"]
    expression: Float[Tensor, "frames expression"]
    extras: dict[str, Float[Tensor, "frames size"]]
    """Unknowns that belong to a term, such as marker offsets or a camera's correction."""

    @staticmethod
    def of(
        body: BodyModel,
        rotations: Float[Tensor, "frames leading_joints 3 3"],
        translation: Float[Tensor, "*frames 3"] | None = None,
        betas: Float[Tensor, "*frames leading_betas"] | None = None,
        face_identity: Float[Tensor, "*frames leading_face_identity"] | None = None,
        expression: Float[Tensor, "*frames leading_expression"] | None = None,
    ) -> "BodyState":
        """From the arguments of `BodyModel.pose`. What is left out is zero, but for the fingers, which are relaxed."""
        frames, rest = len(rotations), torch.zeros(body.num_joints, 3)
        if fingers := finger_joints(body):
            rest[fingers] = torch.from_numpy(relaxed_hands())
        rotations = rotations.to(body.joint_template)
        others = from_rotvec(rest.to(rotations))[rotations.shape[1] :].expand(frames, -1, 3, 3)

        def filled(values: Tensor | None, size: int) -> Tensor:
            given = rotations.new_zeros(size) if values is None else values.to(rotations)
            return pad(given, (0, size - given.shape[-1])).expand(frames, size)

        sizes = (3, body.num_betas, body.num_face_identity, body.num_expression)
        shift, shape, face, mimic = map(filled, (translation, betas, face_identity, expression), sizes)
        return BodyState(torch.cat([rotations, others], dim=1), shift, shape, face, mimic, {})

    @staticmethod
    def of_motion(body: BodyModel, motion: Motion) -> "BodyState":
        """A motion's parameters, as tensors."""
        arrays = (motion.translation, motion.betas, motion.face_identity, motion.expression)
        tensors = (None if values is None else torch.tensor(values) for values in arrays)
        return BodyState.of(body, from_rotvec(torch.tensor(motion.poses)), *tensors)

    @staticmethod
    def join(parts: Iterable["BodyState"]) -> "BodyState":
        """The frames of all parts, in order."""
        states = list(parts)
        return _of_fields({name: torch.cat([state.fields[name] for state in states]) for name in states[0].fields})

    @property
    def fields(self) -> dict[str, Tensor]:
        """Every tensor by its name, the extras among them."""
        return dict(zip(self._fields, self[:-1], strict=False)) | self.extras

    @property
    def frames(self) -> int:
        return len(self.rotations)

    def take(self, rows: slice | Int[Tensor, " rows"]) -> "BodyState":
        """Some of the frames."""
        return _of_fields({name: values[rows] for name, values in self.fields.items()})

    def updated(self, **fields: Tensor) -> "BodyState":
        """With other values for some fields or extras. One row stands for all frames."""
        own = {name: values.expand(self.frames, *values.shape[1:]) for name, values in fields.items()}
        return _of_fields(self.fields | own)

    def interpolate(self, anchors: Frames, times: Int[Tensor, " times"]) -> "BodyState":
        """With each row at the time of its anchor, move evenly from one to the next, and hold the first and last."""
        times = times.clamp(anchors[0], anchors[-1])
        before = torch.searchsorted(anchors.contiguous(), times, right=True) - 1
        after = (before + 1).clamp_max(len(anchors) - 1)
        share = ((times - anchors[before]) / (anchors[after] - anchors[before]).clamp_min(1))[:, None]
        start, end = self.take(before).fields, self.take(after).fields
        first, last = start.pop("rotations"), end.pop("rotations")
        rotations = retract_rotations(first, share * to_rotvec(first.mT @ last).flatten(1))
        return _of_fields({"rotations": rotations} | {name: start[name].lerp(end[name], share) for name in start})

    def pose(self, body: BodyModel) -> PosedBody:
        """The posed body, which gives joints, points and vertices."""
        return body.pose(self.rotations, self.translation, self.betas, self.face_identity, self.expression)

    def motion(self, body: BodyModel, fps: float, *, one_person: bool = True) -> Motion:
        """With the first row's identity, or else with each row's own shape. A face at rest is left out."""

        def array(values: Tensor) -> Any:
            return values.contiguous().numpy(force=True)

        return Motion(
            poses=array(torch.cat([to_rotvec(run) for run in self.rotations.split(4096)])),
            translation=array(self.translation),
            betas=array(self.betas[0] if one_person else self.betas),
            fps=fps,
            body=body.name,
            gender=body.data.gender,
            face_identity=array(self.face_identity[0]) if self.face_identity.any() else None,
            expression=array(self.expression) if self.expression.any() else None,
        )


def _of_fields(fields: Mapping[str, Tensor]) -> BodyState:
    extras = dict(fields)
    rotations, translation, betas, face_identity, expression = map(extras.pop, BodyState._fields[:-1])
    return BodyState(rotations, translation, betas, face_identity, expression, extras)


class Freedoms:
    """The columns of a step. Nothing else knows their numbers.

    Args:
        joints: The joints that turn, each by three columns: R <- R exp(step).
        sizes: How many leading values of each other field or extra move. The translation always does.
    """

    def __init__(self, joints: Iterable[int], sizes: Mapping[str, int]) -> None:
        self.joints = sorted(joints)
        # What frames may share comes last, where the solvers look for it.
        own = {"translation": 3, "rotations": 3 * len(self.joints), "expression": sizes.get("expression", 0)}
        self._columns: dict[str, range] = {}
        self._count = 0
        for name, size in (own | dict(sizes)).items():
            self._columns[name] = range(self._count, self._count + size)
            self._count += size
        self.shared = self._count - sum(own.values())
        """How many of the last columns are the same in all frames of a recording."""

    def __len__(self) -> int:
        return self._count

    def columns(self, name: str) -> range:
        """Of a field or an extra. Empty where it is held."""
        return self._columns.get(name, range(0))

    def turns(self, joints: Sequence[int]) -> list[int]:
        """The columns of those of these joints that are free."""
        return [self._first[joint] + axis for joint in joints if joint in self._first for axis in range(3)]

    def retract(self, state: BodyState, step: Float[Tensor, "frames columns"]) -> BodyState:
        fields = state.fields
        for name, columns in self._columns.items():
            part, values = step[:, columns.start : columns.stop], fields[name]
            if name == "rotations":
                fields[name] = values.clone()
                fields[name][:, self.joints] = retract_rotations(values[:, self.joints], part)
            elif columns:
                fields[name] = values + pad(part, (0, values.shape[1] - len(columns)))
        return _of_fields(fields)

    def step_between(self, start: BodyState, end: BodyState) -> Float[Tensor, "frames columns"]:
        """The inverse of `retract`, which is zero in the shared columns."""
        turns = to_rotvec(start.rotations[:, self.joints].mT @ end.rotations[:, self.joints]).flatten(1)
        expression = (end.expression - start.expression)[:, : len(self.columns("expression"))]
        return pad(torch.cat([end.translation - start.translation, turns, expression], dim=1), (0, self.shared))

    def differences(self, state: BodyState) -> Float[Tensor, "intervals columns"]:
        """The step from each frame to the next."""
        return self.step_between(state.take(slice(None, -1)), state.take(slice(1, None)))

    def spread(
        self, translation: float, joints: Float[Tensor, "all_joints #3"], expression: float
    ) -> Float[Tensor, " columns"]:
        """A value for each column, such as a weight, which is zero in the shared ones."""
        turns = joints.expand(-1, 3)[self.joints].flatten()
        mimic = turns.new_full((len(self.columns("expression")),), expression)
        return pad(torch.cat([turns.new_full((3,), translation), turns, mimic]), (0, self.shared))

    @cached_property
    def _first(self) -> dict[int, int]:
        return {joint: self._columns["rotations"].start + 3 * place for place, joint in enumerate(self.joints)}
