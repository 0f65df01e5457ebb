"""A whole body from a live headset, one frame a call.

tracker = HeadsetTracker(height=1.80)
for seconds, head, left, right in device:       # poses are x y z qx qy qz qw; None for a hand out of view
    frame = tracker.step(seconds, head, left, right)
"""

import json
import math
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.stature import betas_for_height, standing_height
from lightning_fit.common.compiling import compiled
from lightning_fit.common.errors import InputError, require
from lightning_fit.common.text import MAX_MAGNITUDE
from lightning_fit.exporting.onnx.trace import export_onnx
from lightning_fit.fitting.hmd.network import Wearer, load_network
from lightning_fit.fitting.hmd.streaming import TrackerStep
from lightning_fit.fitting.inputs import BodySpec, check_height
from lightning_fit.formats.headset_poses import Axes, Hands, Pose, check_conventions, device_arrays

FORMAT_VERSION = 1

_RESULTS = ("rotation_vectors", "translation", "joints", "next_state")
_LONGEST_PAUSE = 1e3

Step = Callable[[dict[str, np.ndarray]], Sequence[np.ndarray]]


class TrackedBody(NamedTuple):
    """Parameters as `Motion` has them, and the joints that they give. Right-handed and Y up, whatever the input."""

    poses: Float[np.ndarray, "*frames joints 3"]
    translation: Float[np.ndarray, "*frames 3"]
    joints: Float[np.ndarray, "*frames joints 3"]


class HeadsetTracker:
    """Follows one wearer. Positions are in metres over a floor at y = 0, and the head's is the device's own.

    Args:
        model: `hmd-temporal`, `hmd`, a run folder or a checkpoint.
        height: The wearer's, in metres. Unset, the body is an average one.
        axes: Those of the poses that `step` is given.
        hands: Whether hand poses are tracked wrists, or controllers' grip or aim poses.
        body: The open body by default, or an SMPL, SMPL+H or SMPL-X model.
        compile: Run through `torch.compile`, which takes minutes the first time.
        runtime: `onnx` runs each step in ONNX Runtime, and `torch` in PyTorch. `auto` is `onnx` where it is installed.
        lock_feet: Put the feet on the floor, and hold the planted ones still.
    """

    def __init__(
        self,
        model: str | Path = "hmd-temporal",
        *,
        height: float | None = None,
        axes: Axes = "openxr",
        hands: Hands = "wrist",
        body: BodySpec = None,
        compile: bool = False,
        runtime: Literal["auto", "onnx", "torch"] = "auto",
        lock_feet: bool = True,
    ) -> None:
        check_conventions(axes, hands)
        check_height(height)
        if runtime not in ("auto", "onnx", "torch") or (compile and runtime == "onnx"):
            raise InputError(f"The runtime is {runtime!r}. Use auto, torch, or (without compile) onnx.")
        network = load_network(model, body)
        self.body = network.body
        betas = torch.zeros(self.body.num_betas) if height is None else betas_for_height(self.body, height)
        self.betas = betas.numpy()
        self._step = TrackerStep(Wearer(network, betas), axes, hands, lock_feet)
        self._metadata = {"axes": axes, "hands": hands, "height_m": f"{standing_height(self.body, betas):.3f}"}
        if runtime == "auto":
            runtime = "onnx" if not compile and find_spec("onnx") and find_spec("onnxruntime") else "torch"
        self.runtime = runtime
        self._run = self._in_onnx_runtime() if runtime == "onnx" else self._in_torch(compile)
        self.reset()
        if compile or runtime == "onnx":  # now, and not while the first frame waits
            self._run({name: value.numpy() for name, value in self._step.inputs().items()})

    def reset(self) -> None:
        """Forget the past, before a new recording."""
        self._state, self._seconds = self._step.inputs()["state"].numpy(), -math.inf

    def step(
        self,
        seconds: float,
        head: Pose,
        left: Pose | None = None,
        right: Pose | None = None,
        fingertips: Float[np.ndarray, "2 5 3"] | None = None,
    ) -> TrackedBody:
        """The body at one moment.

        Args:
            seconds: The time, on any clock that rises.
            head: x, y, z in metres, then the quaternion's x, y, z, w.
            left: Likewise, or None while the hand is not tracked.
            right: Likewise.
            fingertips: In the world. The left hand's are first, thumb first, and NaN where unknown.
        """
        if not self._seconds < seconds < math.inf:
            raise InputError(f"Time must rise, but {seconds} follows {self._seconds}. To start again, call reset().")
        poses, tips = device_arrays(head, left, right, fingertips)
        place, turn = math.hypot(*poses[0, :3].tolist()), math.hypot(*poses[0, 3:].tolist())
        if not (place < MAX_MAGNITUDE and abs(turn - 1) < 0.1):
            raise InputError(f"The frame at {seconds} s has no head pose. Skip such frames: the tracker bridges them.")
        elapsed, self._seconds = min(seconds - self._seconds, _LONGEST_PAUSE), seconds
        inputs = {"seconds": np.array([elapsed]), "poses": poses, "fingertips": tips}
        with np.errstate(over="ignore"):
            inputs = {name: values.astype(np.float32) for name, values in inputs.items()}
        *body, self._state = self._run(inputs | {"state": self._state})
        return TrackedBody(*body)

    def to_onnx(self) -> bytes:
        """The tracker as one ONNX graph, with its state as an input and an output. See `docs/engines.md`."""
        rest = self.body.rest_joints(torch.tensor(self.betas))
        skeleton = {
            "joint_names": self.body.joint_names,
            "parents": self.body.parents,
            "rest_joints": rest.double().round(decimals=6).tolist(),
            "betas": self.betas.tolist(),
            "state_size": len(self._step.inputs()["state"]),
        }
        metadata = {"format_version": str(FORMAT_VERSION), **self._metadata}
        metadata |= {key: json.dumps(value, default=int) for key, value in skeleton.items()}
        return export_onnx(self._step, self._step.inputs(), self._step.OUTPUTS, metadata)

    def _in_onnx_runtime(self) -> Step:
        runtime = require("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        # Threads and rewriting both cost more than they gain on a graph of such small nodes.
        options.intra_op_num_threads = 1
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
        session = runtime.InferenceSession(self.to_onnx(), options, providers=["CPUExecutionProvider"])
        return lambda inputs: session.run(_RESULTS, inputs)

    def _in_torch(self, compile: bool) -> Step:
        step: Any = compiled(self._step.__call__) if compile else self._step

        @torch.inference_mode()
        def run(inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
            results = dict(zip(self._step.OUTPUTS, step(*map(torch.from_numpy, inputs.values())), strict=True))
            return [results[name].numpy() for name in _RESULTS]

        return run
