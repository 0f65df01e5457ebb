"""What the two renderers do alike once the rays are back: developing the picture, and finding the landmarks."""

from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from lightning_fit.synth.scene import Scene

_KNEE = 0.6
"""Exposed values above this roll off towards 1, as a camera's do, and are not clipped."""
_STEPS = 4095
_BRIGHTEST = 4.0
_GREY = 128


def to_srgb(linear: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
    linear = np.clip(linear, 0, 1)
    return np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def _response() -> Float[np.ndarray, " steps"]:
    """Display values in 0..255, at even steps of the root of the exposure, which resolves the shadows."""
    exposed = np.linspace(0, 1, _STEPS + 1) ** 2 * _BRIGHTEST
    rolled = _KNEE + (1 - _KNEE) * np.tanh((exposed - _KNEE) / (1 - _KNEE))
    return (255 * to_srgb(np.minimum(exposed, np.where(exposed > _KNEE, rolled, 1)))).astype(np.float32)


_RESPONSE = _response()


def tone(exposed: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
    """The sRGB value, in 0..255, that the camera records for an exposed linear one."""
    steps = np.sqrt(np.clip(exposed, 0, _BRIGHTEST) * np.float32(_STEPS**2 / _BRIGHTEST))
    return np.take(_RESPONSE, (steps + np.float32(0.5)).astype(np.intp))


def develop(
    scene: Scene,
    radiance: Float[np.ndarray, "height width 3"],
    alpha: Float[np.ndarray, "height width"],
    lit: Float[np.ndarray, "height width"] | None = None,
) -> UInt8[np.ndarray, "height width 3"]:
    """The radiance, premultiplied by `alpha`, over the background, which keeps the share `lit` of its light."""
    behind = np.full((*alpha.shape, 3), _GREY, np.uint8) if scene.background is None else scene.background
    kept = 1 - alpha if lit is None else (1 - alpha) * np.clip(lit, 0, 1) ** np.float32(1 / 2.2)
    picture = behind.reshape(-1, 3) * np.repeat(kept.astype(np.float32), 3).reshape(-1, 3)
    covered = np.flatnonzero(alpha > 0)
    share = np.take(alpha, covered)[:, None]
    exposed = np.take(radiance.reshape(-1, 3), covered, axis=0) * (np.array(scene.exposure, np.float32) / share)
    picture[covered] += share * tone(exposed)
    return np.minimum(picture + np.float32(0.5), 255).astype(np.uint8).reshape(behind.shape)


def locate_landmarks(scene: Scene) -> dict[str, Any]:
    """The three fields of `Passes` that describe landmarks."""
    subject, view = scene.subject, scene.view
    if subject.landmarks is None:
        return {}
    points, probes, slack = subject.landmarks
    pixels = view.project(points)[:, :2]
    visible = ((pixels >= -0.5) & (pixels < np.array(view.size) - 0.5)).all(axis=1)
    rays = probes - view.position
    hits = subject.caster.cast(view.position, rays)
    in_front = (1 - hits.distance) * np.linalg.norm(rays[hits.ray], axis=1)
    visible[hits.ray[in_front > slack[hits.ray]]] = False
    return {"landmarks_2d": pixels.astype(np.float32), "landmarks_3d": points, "visible": visible}
