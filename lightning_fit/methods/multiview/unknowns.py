"""What a multi-view fit is given, and what it solves for.

A state is an `Articulation` of all the body's joints. Its vector is the translation, then the body's coefficients
(betas, face identity, expression), then a turn and a shift for each camera. A stage frees only some of these.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.solvers.state import Articulation

CAMERA_FREEDOMS = 6


class Landmarks(NamedTuple):
    """One person's landmarks in every view, each a round Gaussian."""

    pixels: Float[Tensor, "frames views points 2"]
    """Finite, even where unseen."""
    sigmas: Float[Tensor, "frames views points"]
    """Standard deviations in pixels. Infinite where a landmark was not seen."""

    @property
    def seen(self) -> Bool[Tensor, "frames views points"]:
        return self.sigmas.isfinite()

    def take(self, frames: slice | Int[Tensor, " frames"]) -> "Landmarks":
        return Landmarks(self.pixels[frames], self.sigmas[frames])

    def select(self, points: Int[Tensor, " points"]) -> "Landmarks":
        return Landmarks(self.pixels.index_select(2, points), self.sigmas.index_select(2, points))


@dataclass(frozen=True, eq=False)
class Freedoms:
    """The columns of a step: turns of the first `joints` joints, the translation, `coefficients`, and the cameras."""

    body: BodyModel
    joints: int
    expression: range = range(0)
    """These three are places among the body's coefficients."""
    betas: range = range(0)
    face_identity: range = range(0)
    views: int = 0

    @property
    def coefficients(self) -> dict[int, range]:
        """The free runs of coefficients by their first column. What all frames share comes last."""
        runs, first = {}, 3 * self.joints + 3
        for run in filter(None, (self.expression, self.betas, self.face_identity)):
            runs[first] = run
            first += len(run)
        return runs

    @property
    def shared(self) -> int:
        """How many of the last columns are the same in all frames of a recording."""
        return len(self.betas) + len(self.face_identity) + CAMERA_FREEDOMS * self.views

    def __len__(self) -> int:
        return 3 * self.joints + 3 + len(self.expression) + self.shared

    def retract(self, state: Articulation, step: Float[Tensor, "batch columns"]) -> Articulation:
        return state.retract(step.new_zeros(len(step), state.freedoms).index_copy_(1, self._places, step))

    def differences(self, state: Articulation) -> Float[Tensor, "intervals columns"]:
        return state.differences().index_select(1, self._places)

    @cached_property
    def _places(self) -> Int[Tensor, " columns"]:
        """Where each column stands in a step of the whole state."""
        vector = 3 * self.body.num_joints
        cameras = vector + 3 + sum(coefficient_counts(self.body))
        places = [*range(3 * self.joints), *range(vector, vector + 3)]
        places += [vector + 3 + place for run in self.coefficients.values() for place in run]
        places += range(cameras, cameras + CAMERA_FREEDOMS * self.views)
        return torch.tensor(places, device=self.body.joint_template.device)


class Parts(NamedTuple):
    """A state's vector, taken apart."""

    translation: Float[Tensor, "batch 3"]
    betas: Float[Tensor, "batch betas"]
    face_identity: Float[Tensor, "batch face_identity"]
    expression: Float[Tensor, "batch expression"]
    cameras: Float[Tensor, "batch views_by_6"]

    @staticmethod
    def of(state: Articulation, body: BodyModel) -> "Parts":
        sizes = [3, *coefficient_counts(body)]
        return Parts(*state.vector.split([*sizes, state.vector.shape[-1] - sum(sizes)], dim=-1))

    def vector(self) -> Float[Tensor, "batch extras"]:
        return torch.cat(self, dim=-1)


def coefficient_counts(body: BodyModel) -> tuple[int, int, int]:
    return body.num_betas, body.num_face_identity, body.num_expression


def pose(body: BodyModel, state: Articulation) -> PosedBody:
    parts = Parts.of(state, body)
    return body.pose(state.rotations, parts.translation, parts.betas, parts.face_identity, parts.expression)


def corrected(cameras: Camera, corrections: Float[Tensor, " views_by_6"]) -> Camera:
    """The cameras that see the world as if it were turned about each one's centre, and then shifted."""
    turns, shifts = corrections.view(-1, CAMERA_FREEDOMS).chunk(2, dim=-1)
    rotation = cameras.rotation @ from_rotvec(turns)
    translation = rotate(cameras.rotation, shifts) - rotate(rotation, cameras.position)
    return replace(cameras, rotation=rotation, translation=translation)
