"""The arguments that all fitting functions share: a model, a body, a device, settings and numbers in a range."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.common.settings import Changes, configured

__all__ = [
    "BodySpec",
    "Changes",
    "DeviceSpec",
    "PersonSpec",
    "as_body",
    "as_device",
    "check_height",
    "check_options",
    "check_range",
    "configured",
    "load_method",
]

BodySpec = BodyModel | str | Path | None
DeviceSpec = torch.device | str | None
PersonSpec = int | Literal["all"] | None
Kind = TypeVar("Kind")

HEIGHTS = (0.5, 2.6)
"""The statures, in metres, that a user may state."""


def as_device(device: DeviceSpec) -> torch.device:
    """A device that works on this machine. None is the CPU, and `auto` is an accelerator where there is one."""
    if device == "auto":
        device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    try:
        chosen = torch.device("cpu" if device is None else "cuda" if device == "gpu" else device)
        torch.zeros(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch raises each of these, by backend
        cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")[:100]
        raise InputError(
            f"The device '{device}' cannot be used ({cause}). Give cpu, auto, or such as cuda:0."
        ) from None
    return chosen


def as_body(body: BodySpec, device: DeviceSpec = None) -> BodyModel:
    """A body on a device. None is the open body. The caller's own `BodyModel` is copied if it has to move."""
    if not isinstance(body, BodyModel):
        return load_body(body or "open").to(as_device(device))
    if device is None or body.joint_template.device == as_device(device):
        return body
    return BodyModel(body.data).to(as_device(device))


def load_method(
    model: Any,
    kind: type[Kind],
    purpose: str,
    *,
    body: BodySpec = None,
    overrides: Iterable[str] = (),
    device: DeviceSpec = None,
) -> Kind:
    """A trained method of the right class, in evaluation mode.

    Args:
        model: A shipped name, a run folder, a checkpoint, or the method itself, which is moved to `device` in place.
        kind: The class that the fit needs.
        purpose: What it must fit, for the message: "headset signals".
        body: The body to build it on, in place of the one that it was trained with.
        overrides: `key=value` changes to its config.
        device: Where to run it. By default a method stays where it is.
    """
    method, name = model, type(model).__name__
    if not isinstance(model, torch.nn.Module):
        from lightning_fit.experiment.checkpoints import load_model  # imports Lightning, which takes seconds

        spec = body.name if isinstance(body, BodyModel) else body
        changes = [] if spec is None else [f"body={spec}"]
        method, name = load_model(model, [*changes, *overrides]), str(model)
    if not isinstance(method, kind):
        raise InputError(f"{name} is not a model that fits {purpose}. `lightning-fit list` names those that ship.")
    module: Any = method
    if isinstance(body, BodyModel) and not torch.equal(body.mesh.template.cpu(), module.body.mesh.template.cpu()):
        raise InputError(f"{name} is built on another body than the one given. Pass the path of the body's file.")
    if device is not None:
        module.to(as_device(device))
    return method


def check_range(
    name: str, value: float | None, least: float = 0.0, most: float = math.inf, *, strict: bool = False
) -> None:
    """Refuse a number that is not finite or is out of its range. None passes. With `strict`, `least` is out."""
    if value is None or (math.isfinite(value) and least <= value <= most and not (strict and value == least)):
        return
    lower = f"above {least:g}" if strict else f"at least {least:g}"
    raise InputError(f"{name} is {value:g}. It must be {lower}{f' and at most {most:g}' if most < math.inf else ''}.")


def check_height(height: float | None) -> None:
    """Refuse a stature that is not a person's, in metres."""
    if height is not None and not HEIGHTS[0] <= height <= HEIGHTS[1]:
        example = height / 100 if HEIGHTS[0] <= height / 100 <= HEIGHTS[1] else 1.75
        raise InputError(f"The height is {height:g}. Give it in metres, such as --height {example:g}.")


def check_options(
    *,
    fps: float | None = None,
    smoothing: float | None = None,
    min_confidence: float | None = None,
    height: float | None = None,
) -> None:
    """Check the numbers that several kinds of fit take."""
    check_range("The frame rate (--fps)", fps, most=10_000, strict=True)
    check_range("The smoothing (--smoothing)", smoothing, most=1e6)
    check_range("The least confidence (--min-confidence)", min_confidence, most=1.0)
    check_height(height)
