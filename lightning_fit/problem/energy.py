"""A body, its observations and its priors, as one energy over any of a recording's frames."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.intersection import self_intersection
from lightning_fit.problem.observations.base import Observation
from lightning_fit.problem.priors import (
    expression_prior,
    expression_scale,
    is_whole,
    joint_limits,
    limb_smoothness,
    pose_prior,
    shape_prior,
)
from lightning_fit.problem.state import BodyState, Frames, Freedoms
from lightning_fit.problem.terms import BodyTerm, FitStage, Posed
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.smoothing import Coupled, smooth_sequence
from lightning_fit.solvers.state import Solution
from lightning_fit.solvers.terms import Term

PRIORS: tuple[BodyTerm, ...] = (
    *(pose_prior, shape_prior, expression_prior),
    *(joint_limits, self_intersection, limb_smoothness),
)
"""Every problem has these. `FitConfig` holds their weights."""

_FINGER_POINTS, _FACE_POINTS = 10, 20
"""With fewer points on the fingers or the face than this, those stay as they start."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Made by `Problem.of`."""

    body: BodyModel
    observations: tuple[Observation, ...]
    terms: tuple[BodyTerm, ...]
    """All the others, but for `PRIORS`."""
    config: FitConfig
    fps: float
    coverage: Float[Tensor, " frames"]
    """Below 1, a frame has too few observations to have a say in its own pose."""
    joints: tuple[int, ...]
    """Those that may turn."""
    sees_face: bool

    @staticmethod
    def of(
        body: BodyModel,
        terms: Iterable[BodyTerm],
        fps: float,
        config: FitConfig,
        frames: int | None = None,
        joints: Sequence[str] | None = None,
    ) -> "Problem":
        """By default the fit spans the first observation, and turns the fingers and the face if they are observed."""
        if not 0 < fps < math.inf:
            raise InputError(f"The frame rate is {fps}. Give the frames in a second.")
        terms = list(terms)
        observations = [term for term in terms if isinstance(term, Observation)]
        if not observations:
            raise InputError("A fit needs at least one observation, such as Points3D or Keypoints2D.")
        observations = [
            replace(each, name=each.name or f"{type(each).__name__} {n}") for n, each in enumerate(observations)
        ]
        if len({each.name for each in observations}) < len(observations):
            raise InputError("Two observations have the same name. Give each its own, or none.")
        first = observations[0]
        frames = frames or math.floor((len(first) - 1) * fps / (first.fps or fps) + 1e-6) + 1
        coverage, on_fingers, on_face = torch.zeros(max(frames, 0)), 0, 0
        fingers = finger_joints(body) or slice(0)
        for each in observations:
            for run in torch.arange(len(coverage)).split(512) if len(each) else ():
                coverage[run] += each.coverage(run, fps)
            if each.labelled:
                sites = each.sites(body)
                on_fingers = max(on_fingers, int(sites.carriers[:, fingers].any(dim=1).sum()))
                on_face = max(on_face, int(sites.facial.sum()))
        if not (coverage > 0.999).any():
            raise InputError("No frame has enough observed points to fit a body to.")

        turning = set(range(len(BODY_JOINTS) if is_whole(body) else body.num_joints))
        if on_fingers >= _FINGER_POINTS:
            turning |= set(range(body.num_joints)[fingers])
        if on_face >= _FACE_POINTS:
            turning |= {joint for joint, name in enumerate(body.joint_names) if name.endswith(("eye", "jaw"))}
        if joints is not None:
            turning = set(map(body.joint_names.index, joints))
        others = tuple(term for term in terms if not isinstance(term, Observation))
        chosen = tuple(sorted(turning))
        return Problem(body, tuple(observations), others, config, fps, coverage, chosen, on_face >= _FACE_POINTS)

    def __len__(self) -> int:
        return len(self.coverage)

    @property
    def observed(self) -> Frames:
        """The frames that have a say in their own pose."""
        return (self.coverage > 0.999).nonzero()[:, 0]

    def including(self, *terms: BodyTerm) -> "Problem":
        return replace(self, terms=(*self.terms, *terms))

    def stage(
        self,
        *,
        coarse: bool = False,
        convex: bool = False,
        identity: bool = False,
        extras: Mapping[str, int] | None = None,
        least_sigma: float = 0.0,
    ) -> FitStage:
        """A `coarse` stage moves only the trunk and the limbs. `identity` and `extras` free those too."""
        body, config, limbs = self.body, self.config, coarse and is_whole(self.body)
        face = self.sees_face and not limbs
        sizes = {
            "expression": face * min(body.num_expression, config.expressions),
            "betas": identity * min(body.num_betas, config.betas),
            "face_identity": (identity and face) * min(body.num_face_identity, config.face_identity),
        }
        joints = [joint for joint in self.joints if joint < len(BODY_JOINTS) or not limbs]
        return FitStage(Freedoms(joints, sizes | dict(extras or {})), coarse, convex, least_sigma)

    def unknowns(self) -> dict[str, int]:
        """The sizes of the observations' extras."""
        return {key: size for each in self.observations for key, size in each.unknowns().items()}

    def calibrated(self, state: BodyState) -> tuple["Problem", BodyState]:
        """The state's extras, taken out of it and folded into the observations."""
        extras = {key: values[0] for key, values in state.extras.items()}
        observations = tuple(each.calibrated(extras) for each in self.observations)
        return replace(self, observations=observations), state._replace(extras={})

    def posed(self, state: BodyState, frames: Frames, stage: FitStage) -> Posed:
        observed = (self.coverage[frames] > 0.999).to(state.translation.device)
        return Posed(self.body, state, frames, stage, self.config, self.fps, observed)

    def evaluate(self, state: BodyState, frames: Frames, stage: FitStage) -> list[Term | Coupled]:
        return self.posed(state, frames, stage).evaluate((*self.observations, *PRIORS, *self.terms))

    def solve(
        self, state: BodyState, frames: Frames, stage: FitStage, iterations: int, *, together: bool = False
    ) -> Solution[BodyState]:
        """Levenberg-Marquardt on each row alone, or `together` with one identity and one set of extras."""

        def terms(state: BodyState) -> list[Term]:
            return [term for term in self.evaluate(state, frames, stage) if not isinstance(term, Coupled)]

        return levenberg_marquardt(
            terms,
            state,
            parameters=len(stage.free),
            retract=stage.free.retract,
            iterations=iterations,
            damping=1e-3 if stage.convex else 1e-5,
            tolerance=1e-2 if stage.convex else 1e-3,
            shared=stage.free.shared if together else 0,
        )

    def smooth(self, state: BodyState, frames: Frames, stage: FitStage, iterations: int, pinned: int = 0) -> BodyState:
        """Gauss-Newton on all the rows at once. Those that are consecutive frames are tied together."""
        usual, stage, like = self.config.motion, replace(stage, sequential=True), state.translation
        free, scale = stage.free, expression_scale(self.body)
        turns = like.new_full((self.body.num_joints, 1), usual.finger_acceleration)
        turns[: len(BODY_JOINTS) if is_whole(self.body) else 2] = usual.joint_acceleration
        speeds = free.spread(
            usual.root_speed, torch.full_like(turns, usual.joint_speed), scale * usual.expression_speed
        )
        accelerations = free.spread(usual.root_acceleration, turns, scale * usual.expression_acceleration)
        linked = (frames.diff() == 1).to(like)[:, None]

        def weights(sigmas: Float[Tensor, " columns"], order: int) -> Float[Tensor, " columns"]:
            return (self.config.smoothing * (self.fps**order / sigmas) ** 2).where(sigmas > 0, 0)

        return smooth_sequence(
            partial(self.evaluate, frames=frames, stage=stage),
            state,
            retract=free.retract,
            differences=free.differences,
            velocity=linked * weights(speeds, 1),
            acceleration=linked[1:] * linked[:-1] * weights(accelerations, 2),
            pinned=pinned,
            iterations=iterations,
            shared=free.shared,
        )
