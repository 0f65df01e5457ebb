"""The baseline for depth: the skinned body, fitted by articulated ICP. It has a skeleton, and no clothes.

The paper's SMPL baseline is guided by keypoints from a colour image. This one sees the same depth as
the NPM and nothing else, so it finds its start by trying many, and then tracks from the best.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import spread
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.npm.skinned_energy import BETAS, JOINTS, BodyIcp, IcpWeights
from lightning_fit.methods.npm.task import DepthTask, DepthTaskConfig, Meshes
from lightning_fit.solvers.state import Articulation

_AT_ONCE = 16
_SHAPE_FRAMES = 8
_FINALISTS = 4
_FAR, _NEAR, _CLOSE = 0.3, 0.08, 0.03
"""Scales of the robust loss, in metres, between which each stage narrows."""


@dataclass
class SkinnedConfig(DepthTaskConfig):
    weights: IcpWeights = field(default_factory=IcpWeights)
    keyframes: int = 3
    """Frames that are searched for a start."""
    headings: int = 8
    start_poses: int = 3
    """Each heading is tried in this many of the pose prior's likeliest poses."""
    steps: int = 3
    """Gauss-Newton steps for a tracked frame. The search takes five times as many."""
    polish: int = 3
    """Steps on the whole sequence, once it has been tracked and its shape is known."""


class SkinnedDepthFit(DepthTask):
    Config = SkinnedConfig
    config: SkinnedConfig
    trainable = False

    def __init__(self, config: SkinnedConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        if min(config.keyframes, config.headings, config.start_poses, config.steps) < 1:
            raise InputError("method.keyframes, headings, start_poses and steps must each be at least 1.")
        self.icp = BodyIcp(body, config.weights)

    @torch.no_grad()
    def reconstruct(self, frames: Sequence[DepthFrame]) -> Meshes:
        numbers = [number for number, frame in enumerate(frames) if len(frame.points)]
        seen, like = [frames[number].scaled(1 / self.units_per_metre) for number in numbers], self.body.joint_template
        with full_precision(like):
            starts = {int(key): self._search(seen[key]) for key in spread(len(seen), self.config.keyframes)}
            key = min(starts, key=lambda each: starts[each][1])
            start = starts[key][0]
            earlier, later = self._track(start, seen[:key][::-1]), self._track(start, seen[key + 1 :])
            state = self._polish(self._reshape(Articulation.join([*earlier[::-1], start, *later]), seen), seen)
            times = torch.arange(len(frames), device=like.device)
            state = state.interpolate(times[numbers], times)
            vertices = [self.icp.pose(state.take(rows)).vertices() for rows in times.split(_AT_ONCE)]
        return Meshes(torch.cat(vertices).mul_(self.units_per_metre), self.body.faces)

    def _reaches(self, first: float, last: float, rounds: int = 1) -> list[float]:
        return np.geomspace(first, last, rounds * self.config.steps).tolist()

    def _search(self, frame: DepthFrame) -> tuple[Articulation, float]:
        state, energy = self._descend(self._starts(frame), frame, self._reaches(_FAR, _NEAR, 2), coarse=True)
        state, energy = self._descend(state.take(energy.argsort()[:_FINALISTS]), frame, self._reaches(_NEAR, _CLOSE, 3))
        return state.take(energy.argmin()[None]), float(energy.min())

    def _descend(
        self, state: Articulation, frame: DepthFrame, reaches: Sequence[float], coarse: bool = False
    ) -> tuple[Articulation, Float[Tensor, " starts"]]:
        frames = [frame] * len(state.vector)
        for reach in reaches:
            state = self.icp.step(state, frames, reach, shape="own", coarse=coarse)
        return state, self.icp.energy(state, frames, reaches[-1])

    def _starts(self, frame: DepthFrame) -> Articulation:
        """Common poses at even headings, each just behind the points."""
        prior, like = self.icp.prior, self.body.joint_template
        poses = prior.means[prior.weights.argsort(descending=True)[: self.config.start_poses]].view(-1, JOINTS - 1, 3)
        turns = torch.arange(self.config.headings, device=like.device) * 2 * torch.pi / self.config.headings
        roots = (turns[:, None, None] * like.new_tensor([0, 1, 0])).repeat_interleave(len(poses), dim=0)
        rotations = from_rotvec(torch.cat([roots, poses.repeat(len(turns), 1, 1)], dim=1))
        state = Articulation(rotations, like.new_zeros(len(rotations), 3 + BETAS))
        middle = like.new_tensor(frame.points.mean(axis=0))
        behind = 0.07 * torch.nn.functional.normalize(middle - like.new_tensor(frame.camera), dim=0)
        state.vector[:, :3] = middle + behind - self.icp.pose(state).points(self.icp.points).mean(dim=1)
        return state

    def _track(self, state: Articulation, frames: Sequence[DepthFrame]) -> list[Articulation]:
        """Each frame starts from the one before, moved on by most of its velocity."""
        states = [state, state]
        for frame in frames:
            state = expected = states[-1].retract(0.6 * states[-2].step_to(states[-1]))
            for reach in self._reaches(_NEAR, _CLOSE):
                state = self.icp.step(state, [frame], reach, expected=expected)
            states.append(state)
        return states[2:]

    def _reshape(self, state: Articulation, frames: Sequence[DepthFrame]) -> Articulation:
        rows = spread(len(frames), _SHAPE_FRAMES).tolist()
        some = state.take(torch.tensor(rows, device=state.vector.device))
        for reach in self._reaches(_CLOSE, _CLOSE):
            some = self.icp.step(some, [frames[row] for row in rows], reach, shape="shared")
        betas = some.vector[:1, 3:].expand(len(frames), -1)
        return state._replace(vector=torch.cat([state.vector[:, :3], betas], dim=1))

    def _polish(self, state: Articulation, frames: Sequence[DepthFrame]) -> Articulation:
        """Each frame is drawn towards the middle of its neighbours."""
        times: Int[Tensor, " frames"] = torch.arange(len(frames), device=state.vector.device)
        inner = (times > 0) & (times < len(frames) - 1)
        for _ in range(self.config.polish):
            before, after = state.take(times - inner.long()), state.take(times + inner.long())
            expected = before.retract(before.step_to(after) / 2)
            blocks = (slice(first, first + _AT_ONCE) for first in range(0, len(frames), _AT_ONCE))
            state = Articulation.join(
                self.icp.step(state.take(rows), frames[rows], _CLOSE, expected=expected.take(rows)) for rows in blocks
            )
        return state
