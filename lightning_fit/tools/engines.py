"""`pack MODEL OUT.onnx`: the live tracker and the keypoint fitter as graphs for engines and browsers.

The keypoint graph's input `keypoints` holds x and y in pixels and a confidence, for each of the 25 points in the
metadata's `keypoint_names`. A point that was not detected has a confidence of 0. The outputs have X to the right, Y up,
Z towards the camera and the pelvis at the origin:

- `rotations` (22, 3, 3) are relative to the parent, and `betas` (10,) are the shape.
- `joints` (22, 3) are in metres, and `projected` (25, 2) are the body's keypoints in pixels.
- `pelvis_pixel` (2,) and `pixels_per_metre` (1,) are the weak-perspective camera.
- `tilt` (2,) is the X and Z of the rotation vector from the level world to the view.
"""

import json
from pathlib import Path

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.errors import InputError, require
from lightning_fit.common.files import atomic_path
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.exporting.onnx.trace import export_onnx
from lightning_fit.fitting.hmd.live import FORMAT_VERSION, HeadsetTracker
from lightning_fit.fitting.inputs import BodySpec, load_method
from lightning_fit.formats.headset_poses import Axes, Hands
from lightning_fit.methods.fitter.hmd.module import HmdFitter
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.methods.fitter.task import Parameters

_KEYPOINT_OUTPUTS = ("rotations", "betas", "joints", "pelvis_pixel", "pixels_per_metre", "tilt", "projected")


def pack_onnx(
    model: str | Path,
    out: str | Path,
    height: float | None = None,
    axes: Axes = "openxr",
    hands: Hands = "wrist",
    body: BodySpec = None,
) -> Path:
    """Write a headset model or the keypoint fitter as one ONNX graph in standard operators.

    Args:
        model: A shipped name, a run folder or a checkpoint.
        out: The file to write.
        height: The wearer's, in metres. This, `axes` and `hands` are those of `HeadsetTracker`, and are built in.
        axes: Of the poses that the graph is given.
        hands: What its hand poses are.
        body: The body to build the graph on, in place of the model's own.
    """
    require("onnx", "onnx")
    method = load_model(model)
    if isinstance(method, HmdFitter):
        content = HeadsetTracker(model, height=height, axes=axes, hands=hands, body=body, runtime="torch").to_onnx()
    elif not isinstance(method, KeypointFitter):
        raise InputError(f"{model} has no ONNX form: the headset and keypoint fitters do. Pack it as .safetensors.")
    elif (height, axes, hands) != (None, "openxr", "wrist"):
        raise InputError(f"{model} fits keypoints, and --height, --axes and --hands are for headsets. Leave them out.")
    else:
        content = _keypoint_graph(
            method if body is None else load_method(model, KeypointFitter, "keypoints", body=body)
        )
    with atomic_path(out) as staged:
        staged.write_bytes(content)
    return Path(out)


def _keypoint_graph(method: KeypointFitter) -> bytes:
    def fit(keypoints: Float[Tensor, "points 3"]) -> tuple[Tensor, ...]:
        finite = keypoints.abs() < 1e9
        seen = keypoints.where(finite, 0) * finite.to(keypoints).amin(dim=1, keepdim=True)
        pixels, confidence = seen[None].split([2, 1], dim=-1)
        observation = method.observe(pixels, confidence[..., 0].clamp(0, 1), NAMES)
        last = Parameters(*(iterates[-1] for iterates in method.fitter(observation)))
        projection, crop = method.task.camera(last), observation.crop
        shift, log_scale, tilt, betas = projection.unknowns
        camera = crop.to_pixels(shift[:, None])[:, 0], log_scale.exp() * crop.unit[..., 0], tilt
        parts = last.rotations, betas, projection.posed.joints, *camera, crop.to_pixels(projection.points())
        return tuple(part[0] for part in parts)

    names = {"keypoint_names": NAMES, "joint_names": BODY_JOINTS, "parents": method.body.parents[: len(BODY_JOINTS)]}
    metadata = {key: json.dumps(value, default=int) for key, value in names.items()}
    example = torch.linspace(0.1, 1, 3 * len(NAMES)).view(-1, 3)
    return export_onnx(
        fit, {"keypoints": example}, _KEYPOINT_OUTPUTS, metadata | {"format_version": str(FORMAT_VERSION)}
    )
