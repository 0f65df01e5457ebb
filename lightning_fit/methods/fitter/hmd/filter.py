"""A causal filter on fitted bodies that keeps their head and hands on the sensors.

Every channel passes through two exponential averages in a row. The trunk and the legs, which are guesses, take the
second average. What the sensors pin down takes twice the first less the second (Brown's method), which smooths less
but follows a steady movement without delay. A Gauss-Newton step with a stiff trunk then joins the pieces up again.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_6d, to_6d
from lightning_fit.methods.fitter.hmd.history import LONGEST_GAP
from lightning_fit.methods.fitter.hmd.task import HmdObservation, HmdTask
from lightning_fit.methods.fitter.task import Parameters

_BODY = len(BODY_JOINTS)
_DAMPING = {"pelvis": 1.0, "spine": 1e-2, "collar": 1e-3, "translation": 1e-3, "": 1e-4}

Channels = Float[Tensor, "frames channels"]
"""The world orientations of the body joints, the translation, and the positions of the head and wrist sensors."""


@dataclass
class SteadyConfig:
    """Time constants in seconds: longer is smoother and slower. Zero leaves that part as it was fitted or read."""

    body: float = 0.045
    arms: float = 0.06
    head: float = 0.045
    hands: float = 0.02

    def __post_init__(self) -> None:
        if not all(0 <= seconds < math.inf for seconds in vars(self).values()):
            raise InputError(f"method.steady holds seconds, zero or more, but has {vars(self)}.")


class CausalFilter:
    """The filter along one recording."""

    STATE = ("first", "second", "seen")

    def __init__(self, task: HmdTask, config: SteadyConfig) -> None:
        self.task, new = task, task.trunk.template.new_tensor
        names = [joint for joint in BODY_JOINTS for _ in range(6)]
        names += [name for name in ("translation", "headset", "left_hand", "right_hand") for _ in range(3)]
        prompt = {"shoulder": config.arms, "elbow": config.arms, "wrist": config.arms, "head": 0.0}
        prompt |= {"translation": config.body, "headset": config.head, "hand": config.hands}
        parts = [name.rpartition("_")[2] for name in names]
        self.constants = new([prompt.get(part, config.body) for part in parts])
        self.lead = new([2.0 if part in prompt else 0.0 for part in parts])

        def of_each_side(*wanted: str) -> Float[Tensor, "2 channels"]:
            return new(
                [[name in [f"{side}_{part}" for part in wanted] for name in names] for side in ("left", "right")]
            )

        self.wrists, self.arms = of_each_side("wrist"), of_each_side("shoulder", "elbow", "hand")
        self.damping, self.seen = damping_of(task, _DAMPING), new([[0, 0]])
        self.first, self.second = torch.zeros_like(self.constants), torch.zeros_like(self.constants)

    def __call__(self, fit: Parameters, observation: HmdObservation, gaps: Float[Tensor, " frames"]) -> Parameters:
        """The next frames' fits, in the world, filtered. `gaps` are the seconds since the frame before."""
        orientations, _ = self.task.trunk.tree(fit.rotations[:, :_BODY], observation.offsets[:, :_BODY])
        return self.follow(orientations, fit, observation, gaps)

    def follow(
        self,
        orientations: Float[Tensor, "frames 22 3 3"],
        fit: Parameters,
        observation: HmdObservation,
        gaps: Float[Tensor, " frames"],
    ) -> Parameters:
        """The same, with the body joints' orientations in the world in place of their rotations in `fit`."""
        task, frame, signals = self.task, observation.frame, observation.signals
        with full_precision(fit.vector):
            sensors = frame.move_points(signals.positions[:, :3])
            readings = torch.cat([to_6d(orientations).flatten(1), fit.vector, sensors.flatten(1)], dim=1)
            filtered = self._filter(readings, self._constants(signals.visible[:, 1:3].to(sensors)), gaps[:, None])
            columns, translation, sensors = filtered.split([6 * _BODY, 3, 9], dim=1)

            orientations = from_6d(columns.unflatten(1, (_BODY, 6)))
            rotations = torch.cat([task.trunk.tree.relative(orientations), fit.rotations[:, _BODY:]], dim=1)
            targets = signals._replace(positions=frame.inverse().move_points(sensors.unflatten(1, (3, 3))))
            smooth = Parameters(rotations, translation)
            return onto_sensors(task, smooth, observation._replace(signals=targets), self.damping)

    def _constants(self, seen: Float[Tensor, "frames 2"]) -> Channels:
        """A wrist in view turns as it is read, and an arm that comes back into view starts afresh."""
        returned = seen * (1 - torch.cat([self.seen, seen[:-1]]))
        self.seen = seen[-1:]
        return self.constants * (1 - seen @ self.wrists - returned @ self.arms)

    def _filter(self, readings: Channels, constants: Channels, gaps: Float[Tensor, "frames 1"]) -> Channels:
        values, shares = [], torch.where(gaps <= LONGEST_GAP, (-gaps / constants).exp(), 0)
        for reading, kept in zip(readings, shares, strict=True):
            self.first = torch.lerp(reading, self.first, kept)
            self.second = torch.lerp(self.first, self.second, kept)
            values.append(torch.lerp(self.second, self.first, self.lead))
        return torch.stack(values)


def damping_of(task: HmdTask, table: Mapping[str, float]) -> Float[Tensor, " freedoms"]:
    """Each degree of freedom takes the value of the first key that is part of its name."""
    names = [*task.body.joint_names[: task.joints], "translation"]
    values = [next(value for key, value in table.items() if key in name) for name in names]
    return task.trunk.template.new_tensor(values).repeat_interleave(3)


def onto_sensors(
    task: HmdTask, fit: Parameters, observation: HmdObservation, damping: Float[Tensor, " freedoms"]
) -> Parameters:
    """One Gauss-Newton step that moves the head, wrists and fingertips of bodies in the world onto the signals."""
    local = task.from_world(fit, observation)
    residuals, jacobian = task.linearise(local, observation)
    step = task.solve(jacobian, residuals, damping.expand(len(residuals), -1))
    return task.to_world(local.turned(step), observation)
