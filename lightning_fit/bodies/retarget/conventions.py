"""Working out what a motion file leaves unsaid: its unit, its up axis, and the pose in which its figure stands."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.retarget.animation import Animation, WorldPose
from lightning_fit.bodies.retarget.names import SIDES, Humanoid
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.vectors import LEFT, UP, Matrix, Vector, angle, frame, match, snap, unit
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.geometry.conventions import AXES, UNITS, y_up_from

_TYPICAL_LEG = 0.83
_ADULT_LEG, _HUMAN_LEG = (0.62, 1.08), (0.3, 1.2)


@dataclass(frozen=True)
class Conventions:
    """How to read one skeleton's files."""

    up: str
    metres_per_unit: float
    rest: str

    def world(self, animation: Animation) -> WorldPose:
        """The animation in metres, Y up."""
        turn = y_up_from(self.up)
        positions, orientations = animation.world()
        return WorldPose(self.metres_per_unit * positions @ turn.T, turn @ orientations)


def detect(sample: Animation, humanoid: Humanoid, options: RetargetOptions) -> Conventions:
    """The conventions that the options give, and the rest from the frames."""
    positions = sample.world().positions
    leg = leg_length(sample, humanoid)
    zero = _still(sample, np.zeros_like(sample.rotations[0])).world().positions[0]
    rest = options.rest or ("zero" if _stands(zero, humanoid) else "mean")
    rest_up = _long_axis(zero, humanoid) if _stands(zero, humanoid) else np.zeros(3)
    up = options.up or sample.up or _up_axis(positions / leg, humanoid, rest_up, sample.source)
    return Conventions(up, _unit(leg, options, sample), rest)


def standing_pose(sample: Animation, humanoid: Humanoid, conventions: Conventions) -> WorldPose:
    """One frame of the figure standing straight, in metres, Y up and facing +Z. Its arms may be anywhere."""
    if conventions.rest == "mean":
        rotations = _straightened_mean(sample, humanoid)
    else:
        rotations = sample.rotations[0] if conventions.rest == "first" else np.zeros_like(sample.rotations[0])
    positions, orientations = _still(sample, rotations).world()
    left_hip, right_hip = positions[0, humanoid.pair("hip")]
    up, left = snap(_long_axis(positions[0], humanoid), 25), snap(left_hip - right_hip, 10)
    turn = match((up, left), (UP, LEFT))
    return WorldPose(conventions.metres_per_unit * positions @ turn.T, turn @ orientations)


def _still(sample: Animation, rotations: Float[np.ndarray, "joints 3"]) -> Animation:
    return replace(sample, translations=np.median(sample.translations, axis=0)[None], rotations=rotations[None])


def _long_axis(positions: Float[np.ndarray, "*frames joints 3"], humanoid: Humanoid) -> Vector:
    return unit(positions[..., humanoid.joints["head"], :] - positions[..., humanoid.pair("ankle"), :].mean(axis=-2))


def leg_length(sample: Animation, humanoid: Humanoid) -> float:
    """Thigh and shin together, in the file's unit."""
    positions = sample[:: max(len(sample) // 30, 1)].world().positions

    def length(start: str, end: str) -> np.ndarray:
        bones = positions[:, humanoid.pair(end)] - positions[:, humanoid.pair(start)]
        return np.median(np.linalg.norm(bones, axis=-1), axis=0)

    bones = np.array([length(*ends) for ends in (("hip", "knee"), ("knee", "ankle"))])
    arms = np.array([length(*ends) for ends in (("shoulder", "elbow"), ("elbow", "wrist"))])
    hips = np.linalg.norm(np.subtract(*positions[0, humanoid.pair("hip")]))
    if min(bones.min(), arms.min(), hips) <= 1e-3 * bones.max():
        raise InputError(f"{sample.source}: a limb or the pelvis has no length. Export it again with its offsets.")
    return float(bones.sum(axis=0).mean())


def _stands(positions: Float[np.ndarray, "joints 3"], humanoid: Humanoid) -> bool:
    """False for rigs whose bones all lie along one axis until rotations bend them into a figure."""
    hips, ankles, shoulders = (positions[humanoid.pair(part)] for part in ("hip", "ankle", "shoulder"))
    trunk = shoulders.mean(axis=0) - hips.mean(axis=0)
    across = shoulders[0] - shoulders[1]
    errors = [
        *angle(hips - ankles, trunk),
        angle(positions[humanoid.joints["head"]] - hips.mean(axis=0), trunk),
        angle(across, hips[0] - hips[1]),
    ]
    return bool(max(errors) < np.radians(35) and np.linalg.norm(across) > 0.2 * np.linalg.norm(trunk))


def _straightened_mean(sample: Animation, humanoid: Humanoid) -> Float[np.ndarray, "joints 3"]:
    """The mean pose, with the trunk's rotations rounded to the right angles that such rigs are built from."""
    collars = [humanoid.joints[name] for side in SIDES if (name := f"{side}_collar") in humanoid.joints]
    trunk = {*humanoid.spine, *humanoid.neck, humanoid.joints["head"], *collars}
    means: list[Matrix] = []
    for joint in range(len(sample.names)):
        mean = Rotation.from_rotvec(sample.rotations[:, joint]).mean().as_matrix()
        means.append(frame(snap(mean[:, 0], 35), snap(mean[:, 1], 35)) if joint in trunk else mean)
    rotations = Rotation.from_matrix(np.array(means)).as_rotvec()
    rotations[sample.ancestry(humanoid.spine[0])] = 0
    return rotations


def _up_axis(positions: Float[np.ndarray, "frames joints 3"], humanoid: Humanoid, rest_up: Vector, source: str) -> str:
    """People are mostly upright, floors are mostly at zero, and rest poses mostly share the world's axes."""
    upright = _long_axis(positions, humanoid).mean(axis=0)
    scores = {}
    for name, axis in AXES.items():
        floor = np.median(np.abs((positions[:, list(humanoid.joints.values())] @ axis).min(axis=1)))
        unusual = name not in ("y", "z")
        scores[name] = upright @ axis - 0.6 * min(floor, 1.0) + 0.6 * max(rest_up @ axis, 0) - 0.3 * unusual
    best, second = sorted(scores, key=lambda name: -scores[name])[:2]
    if scores[best] - scores[second] < 0.3:
        message = f"{source}: the up axis could be {best} or {second}; {best} was used. Set it with --up."
        warnings.warn(message, InputWarning, stacklevel=2)
    return best


def likely_unit(leg: float, stated: float | None = None) -> float:
    """Metres in the unit of a leg this long.

    It is the stated unit if that gives a human leg, or else a common one that gives an adult's. In any other unit,
    the figure is given a typical leg.
    """
    if stated is not None and _HUMAN_LEG[0] < stated * leg < _HUMAN_LEG[1]:
        return stated
    fitting = [size for size in UNITS.values() if _ADULT_LEG[0] < size * leg < _ADULT_LEG[1]]
    return min(fitting, key=lambda size: abs(size * leg - _TYPICAL_LEG), default=_TYPICAL_LEG / leg)


def _unit(leg: float, options: RetargetOptions, sample: Animation) -> float:
    if (given := options.metres_per_unit()) is not None:
        if not 0.2 < given * leg < 2:
            raise InputError(
                f"{sample.source}: in the unit '{options.unit}' its legs are {given * leg:.3g} m long. "
                "Give another unit, or none to have it worked out."
            )
        return given
    size = likely_unit(leg, sample.unit)
    for name in () if size in UNITS.values() else ("m", "cm", "mm", "cmu"):
        if _HUMAN_LEG[0] < UNITS[name] * leg < _HUMAN_LEG[1]:
            warnings.warn(
                f"{sample.source}: the unit was guessed, by giving the figure a typical adult's legs. If it is in "
                f"{name}, with legs of {UNITS[name] * leg:.2f} m, give --unit {name}.",
                InputWarning,
                stacklevel=2,
            )
    return size
