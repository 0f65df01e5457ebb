"""A trained headset fitter, as fits use it: loaded without Lightning, and on any body of the SMPL family."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.stature import betas_for_height, standing_height
from lightning_fit.common.errors import InputError
from lightning_fit.common.settings import configured
from lightning_fit.fitting.inputs import BodySpec, DeviceSpec, as_body, as_device
from lightning_fit.fitting.sequence_networks import read_shipped
from lightning_fit.formats.headset_poses import HeadsetFrame
from lightning_fit.geometry.rotations import from_6d, rotate, to_6d
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.hmd.filter import SteadyConfig, damping_of, onto_sensors
from lightning_fit.methods.fitter.hmd.history import FEATURES_PER_LAG, encode_past
from lightning_fit.methods.fitter.hmd.signals import OWNERS, TRACKED_JOINTS, Headset, Signals
from lightning_fit.methods.fitter.hmd.task import HmdLossConfig, HmdObservation, HmdTask
from lightning_fit.methods.fitter.model import LearnedFitter
from lightning_fit.methods.fitter.task import Parameters

BODY = len(BODY_JOINTS)
_SHIPPED = ("hmd", "hmd-temporal")
_CHEST, _COLLARS = BODY_JOINTS.index("spine3"), slice(13, 15)
_MOST_SHRUG = 0.5  # radians
_UNFILTERED = SteadyConfig(0, 0, 0, 0)
_TRANSFER_DAMPING = {"pelvis": 1.0, "spine": 0.1, "collar": 1e-2, "": 1e-3}


@dataclass(frozen=True, eq=False)
class HeadsetNetwork:
    """The networks, and the fitting task on the body that the user wants."""

    fitter: LearnedFitter
    task: HmdTask
    """The fitter's own, unless the user's body has other joints than the one that it was trained on."""
    lags: list[float]
    lead: float
    steady: SteadyConfig

    @property
    def body(self) -> BodyModel:
        return self.task.body


def load_network(model: Any, body: BodySpec = None, device: DeviceSpec = None) -> HeadsetNetwork:
    """`model` is a shipped name, a run folder, a checkpoint, or an `HmdFitter`."""
    wanted = None if body is None else as_body(body, "cpu")
    if wanted is body and wanted is not None and as_device(device).type != "cpu":
        wanted = BodyModel(wanted.data)  # the caller's stays where it is
    if isinstance(model, str) and model in _SHIPPED and not Path(model).exists():
        fitter, config = _read_shipped(model, wanted)
    else:
        fitter, config = _load_trained(model, wanted)
    task: Any = fitter.eval().task
    if wanted is not None and task.body.data is not wanted.data:
        task = _task(wanted)
    if device is not None:
        nn.ModuleList([fitter, task]).to(as_device(device))
    steady = SteadyConfig(**config["steady"]) if "steady" in config else _UNFILTERED
    return HeadsetNetwork(fitter, task, config.get("lags", []), config.get("lead", 0.0), steady)


def _task(body: BodyModel, lags: int = 0) -> HmdTask:
    return HmdTask(body, Headset(body), HmdLossConfig(edges=1), FEATURES_PER_LAG * lags)


def _read_shipped(name: str, body: BodyModel | None) -> tuple[LearnedFitter, dict[str, Any]]:
    """Importing Lightning would take longer than most fits do."""
    config, weights = read_shipped(name, "fitter.")
    native = body if body is not None and body.data.family in ("open", "smplh") else as_body(None)
    fitter = LearnedFitter(_task(native, len(config.get("lags", ()))), configured(FitterConfig(), config["fitter"]))
    fitter.load_state_dict(weights)
    return fitter, config


def _load_trained(model: Any, body: BodyModel | None) -> tuple[LearnedFitter, dict[str, Any]]:
    from lightning_fit.experiment.checkpoints import find_model
    from lightning_fit.methods.fitter.hmd.module import HmdConfig, HmdFitter

    method = model
    if not isinstance(model, nn.Module):
        stored = find_model(model)
        experiment, method = stored.configure(), None
        if isinstance(experiment.method, HmdConfig) and body is not None and stored.weights is not None:
            method = experiment.build_method(body)
            shapes = {key: value.shape for key, value in method.state_dict().items()}
            if shapes == {key: value.shape for key, value in stored.weights.items()}:
                method.load_state_dict(stored.weights)
            else:
                method = None
        if isinstance(experiment.method, HmdConfig) and method is None:
            method = stored.build(experiment)
    if not isinstance(method, HmdFitter):
        name = type(model).__name__ if isinstance(model, nn.Module) else model
        raise InputError(
            f"{name} is not a learned headset fitter. Use hmd-temporal, hmd, or a run of either. "
            "A run of hmd-sequence is given as --config sequence=RUN."
        )
    return method.fitter, asdict(method.config)


class WearerEstimate(NamedTuple):
    """The network's bodies, in the world."""

    orientations: Float[Tensor, "frames 22 3 3"]
    fit: Parameters
    """Its body joints' rotations may be older than `orientations`."""
    observation: HmdObservation


class Wearer:
    """A network's fits to one person."""

    def __init__(
        self, network: HeadsetNetwork, betas: Float[Tensor, " betas"], headset: Float[Tensor, " 3"] | None = None
    ) -> None:
        """`headset` is the offset from the head joint to the device. By default, that lies between the eyes."""
        task, own = network.task, network.fitter.task
        assert isinstance(own, HmdTask)
        self.network, self.task, self.betas = network, task, betas.to(task.trunk.template)
        self.headset = task.headset.offset(self.betas) if headset is None else headset.to(self.betas)
        self.bones = task.trunk.shape(self.betas)[:BODY]
        self.eye_height = standing_height(task.body, self.betas, to_eyes=True)
        self._own, self._own_betas = own, self.betas
        if own is not task:
            # The stand-in's head joint is as high as the wearer's, since the networks read a crouch from that.
            tall = betas_for_height(own.body, self.eye_height, to_eyes=True)
            lack = float(task.headset.measurements(self.betas)[0] - own.headset.measurements(tall)[0])
            self._own_betas = betas_for_height(own.body, self.eye_height + lack, to_eyes=True)
            known = own.body.joint_names[: own.joints]
            self._sources = [known.index(n) if n in known else -1 for n in task.body.joint_names[: task.joints]]
            self._damping = damping_of(task, _TRANSFER_DAMPING)

    @property
    def measurements(self) -> Float[Tensor, "4"]:
        """The wearer's size, as the networks know it."""
        return self._own.headset.measurements(self._own_betas)

    def signals(
        self,
        points: Float[Tensor, "frames 13 3"],
        orientations: Float[Tensor, "frames 3 3 3"],
        visible: Bool[Tensor, "frames 13"],
    ) -> Signals:
        """From the headset, the wrists and the fingertips, which may hold anything where they are not visible."""
        identity = torch.eye(3).to(points)
        orientations = torch.where(visible[:, :3, None, None], orientations, identity)
        points = torch.where(visible[..., None], points, points[:, :1])
        head = points[:, :1] - rotate(orientations[:, :1], self.headset)
        return Signals(torch.cat([head, points[:, 1:]], dim=1), orientations, visible)

    def signals_of(self, frames: HeadsetFrame) -> Signals:
        """From frames that all have a head pose."""
        points = np.concatenate([frames.positions, frames.fingertips.reshape(-1, 10, 3)], axis=1)
        visible = torch.tensor(frames.tracked[:, OWNERS] & np.isfinite(points).all(axis=-1), device=self.betas.device)
        return self.signals(self.betas.new_tensor(points), self.betas.new_tensor(frames.orientations), visible)

    def observe(self, signals: Signals) -> HmdObservation:
        return self.task.observe(signals, self.betas.expand(len(signals.visible), -1))

    def estimate(self, signals: Signals, trail: Signals) -> WearerEstimate:
        """`trail` holds the signals now and at each of the network's lags."""
        own, lags = self._own, self.network.lags
        observation = own.observe(signals, self._own_betas.expand(len(signals.visible), -1))
        iterates = self.network.fitter(observation._replace(past=encode_past(trail, lags) if lags else None))
        fit = own.to_world(Parameters(iterates.rotations[-1], iterates.vector[-1]), observation)
        if own is not self.task:
            observation = self.observe(signals)
            rest = torch.eye(3).to(fit.vector).expand(len(fit.vector), 1, 3, 3)
            rotations = torch.cat([fit.rotations, rest], dim=1)[:, self._sources]
            translation = self.hang(self.orientations(rotations), signals.positions[:, 0])
            fit = onto_sensors(self.task, Parameters(rotations, translation), observation, self._damping)
        # To reach a hand, the network turns a collar further than people can.
        orientations = self.orientations(fit.rotations)
        chest = orientations[:, _CHEST, None]
        shrug = orientations[:, _COLLARS] - chest
        excess = (shrug.square().sum(dim=(2, 3), keepdim=True) / (2 * _MOST_SHRUG**2)).clamp(min=1)
        collars = from_6d(to_6d(chest + shrug * excess.rsqrt()))
        orientations = torch.cat([orientations[:, : _COLLARS.start], collars, orientations[:, _COLLARS.stop :]], dim=1)
        return WearerEstimate(orientations, fit, observation)

    def orientations(self, rotations: Float[Tensor, "frames joints 3 3"]) -> Float[Tensor, "frames 22 3 3"]:
        orientations: Tensor = self.task.trunk.tree(rotations[:, :BODY], self.bones)[0]
        return orientations

    def joints(self, orientations: Float[Tensor, "frames 22 3 3"]) -> Float[Tensor, "frames 22 3"]:
        """Before any translation."""
        tree = self.task.trunk.tree
        return tree.ancestors @ rotate(tree.of_parents(orientations), self.bones)

    def hang(
        self, orientations: Float[Tensor, "frames 22 3 3"], head: Float[Tensor, "frames 3"]
    ) -> Float[Tensor, "frames 3"]:
        """The translation that puts the head joint at `head`."""
        return head - self.joints(orientations)[:, TRACKED_JOINTS[0]]
