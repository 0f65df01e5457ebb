"""The pose library of section 2.3 of Hewitt et al.'s Procedural Humans.

Captured motion is mostly standing, walking and calibration. Frames are sorted into coarse classes by a Gaussian
mixture, and drawn so that T-poses are rare and lively poses common. Hands, expression and gaze are spliced on.
"""

from collections.abc import Iterable

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.expressions import blend_shapes
from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.hands import random_hands
from lightning_fit.bodies.joints import BODY_JOINTS, EYE_JOINTS, HAND_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.pose_augment import PoseAugmentConfig, augment_poses
from lightning_fit.bodies.priors import PRIOR_JOINTS
from lightning_fit.bodies.proportions import Proportions
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.common.hashed_random import Draws
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.synth.people.pose_classes import PoseClasses

_FITTED_FRAMES = 6000
_VARIATIONS = PoseAugmentConfig(arms=0.4, legs=0.2, leaning=0.04)
_MIXED_FRAMES = 6
_SUPPORT_SPACING = 0.06
_EXPRESSIONS = 2048
_SMILE = {"mouthSmile": 1.0, "cheekSquint": 0.5, "mouthUpperUp": 0.4, "mouthLowerDown": 0.3, "jawOpen": 0.12}
_KEY_SECONDS = 0.8
_GAZE = (0.12, 0.22, 0.0)
"""Deviations of pitch, yaw and roll, in radians, as are those of the turns that a capture's joints are given."""
_TURNS = {"neck": (0.07, 0.15, 0.04), "head": (0.1, 0.2, 0.06), "left_wrist": (0.3, 0.1, 0.2)}
_TURNS["right_wrist"] = _TURNS["left_wrist"]


class PoseLibrary:
    """Draws stills and clips from recorded motion. They are for the mean shape, so pass them through `Person.perform`.

    Frames are sorted into coarse classes. Recorded fingers are kept, and others come from a model of hand synergies.

    Args:
        body: The body that the motions are of.
        motions: Motions on the floor. Clips keep their frame rate.
        lively: A frame's weight is its mean absolute joint angle to this power.
        balance: The weight is divided by the size of the frame's class to this power.
        t_pose: The weight is multiplied by this if the class is a T-pose.
        mirror: The share of samples that are mirrored.
        varied: The share of stills that go beyond what was recorded: mixed from several frames, sitting, reaching or
            lying.
    """

    def __init__(
        self,
        body: BodyModel,
        motions: Iterable[Motion],
        *,
        lively: float = 1.5,
        balance: float = 0.5,
        t_pose: float = 0.02,
        mirror: float = 0.5,
        varied: float = 0.4,
    ) -> None:
        require_whole_body(body)
        self.body, self.mirror, self.varied = body, mirror, varied
        self.motions = [motion for motion in motions if len(motion)]
        if not self.motions:
            raise InputError("The pose library has no frames. Give it at least one motion.")
        self._lengths = np.array([len(motion) for motion in self.motions])
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._proportions = Proportions(body)
        one_a_cell = np.unique(body.data.template // _SUPPORT_SPACING, axis=0, return_index=True)[1]
        self._supports = body.select(np.union1d(one_a_cell, sole_vertices(body)))

        angles = [motion.poses[:, PRIOR_JOINTS] for motion in self.motions]
        stride = max(self._lengths.sum() // _FITTED_FRAMES, 1)
        fitted = np.concatenate(
            [take[-start % stride :: stride] for take, start in zip(angles, self._starts, strict=True)]
        )
        liveliness = np.concatenate([np.abs(take).mean(axis=(1, 2)) for take in angles]).astype(float)
        if not np.isfinite(liveliness).all():
            raise InputError("A motion in the pose library has poses that are not numbers. Leave it out.")
        self.classes = PoseClasses(body, fitted)
        self.labels = np.concatenate([self.classes(take) for take in angles])
        """The class of every frame, with the motions end to end."""
        weights = (liveliness + 1e-3) ** lively / np.bincount(self.labels)[self.labels] ** balance
        weights *= np.where(self.classes.is_t_pose[self.labels], max(t_pose, 1e-12), 1)
        self.weights = weights / weights.sum()
        """How likely each frame is to be drawn."""
        self._totals: dict[int, np.ndarray] = {}

        self.expressions = _expression_library(body)
        activation = np.abs(self.expressions).sum(axis=1, dtype=float) + 1e-9
        self.expression_weights = activation / activation.sum()

    def still(self, rng: np.random.Generator) -> Motion:
        """One frame."""
        if rng.random() >= self.varied:
            return self.clip(rng, 1)
        drawn = [self._draw(rng, 1) for _ in range(_MIXED_FRAMES)]
        poses = np.concatenate([source.poses[rows, : len(BODY_JOINTS)] for source, rows in drawn])
        keys = torch.from_numpy(rng.integers(2**31, size=len(poses)))
        rotations = augment_poses(from_rotvec(torch.tensor(poses).float()), Draws(keys), _VARIATIONS)[:1]
        lowest = self.body.pose(rotations).points(self._supports)[..., 1].min().item()
        source, rows = drawn[0]
        poses = source.poses[rows].copy()
        poses[:, : len(BODY_JOINTS)] = to_rotvec(rotations).numpy()
        still = Motion(poses=poses, translation=np.array([[0, -lowest, 0]]), betas=np.zeros(1), fps=source.fps)
        return self._splice(rng, still, np.arange(1))

    def clip(self, rng: np.random.Generator, frames: int) -> Motion:
        """Consecutive frames round a drawn one. The middle one is over the origin, with its hips facing +Z.

        If no motion is long enough, one of the longest plays forwards and backwards.
        """
        if frames < 1:
            raise InputError(f"A clip needs at least one frame, not {frames}.")
        return self._splice(rng, *self._draw(rng, frames))

    def _splice(self, rng: np.random.Generator, source: Motion, rows: np.ndarray) -> Motion:
        """Some frames of a motion, with hands, gaze and expression, perhaps mirrored, and centred."""
        frames = len(rows)
        names, seconds = self.body.joint_names, np.arange(frames) / source.fps
        poses = np.zeros((frames, len(names), 3), np.float32)
        poses[:, : source.poses.shape[1]] = source.poses[rows, : len(names)]
        for name, deviations in _TURNS.items():
            poses[:, names.index(name)] += rng.standard_normal(3).clip(-2, 2) * deviations
        fingers = np.isin(names, HAND_JOINTS)
        if fingers.any() and not poses[:, fingers].any():
            poses[:, fingers] = random_hands(rng, seconds[None])[0]
        keys = int(seconds[-1] / _KEY_SECONDS) + 2
        gaze = _glide(rng.standard_normal((keys, 3)).clip(-2, 2) * _GAZE, seconds)
        poses[:, np.isin(names, EYE_JOINTS)] = gaze[:, None]
        if "jaw" in names:
            poses[:, names.index("jaw"), :1] = _glide(0.1 * np.abs(rng.standard_normal((keys, 1))), seconds)
        expression = _glide(self.expressions[rng.choice(_EXPRESSIONS, keys, p=self.expression_weights)], seconds)

        mean = np.zeros((1, self.body.num_betas), np.float32)
        betas = source.betas[None] if source.betas.ndim == 1 else source.betas[rows]
        betas = np.pad(betas, ((0, 0), (0, mean.shape[1] - betas.shape[1])))
        translation = self._proportions.reshape(source.translation[rows, None], betas, mean)[:, 0]
        self._proportions.mirror(poses[None], translation[None], mean, rng.random(1) < self.mirror)
        poses[:, 0], translation = _centred(poses[:, 0], translation, self._proportions.pelvis(mean)[0, 0])
        return Motion(
            poses=poses,
            translation=translation.astype(np.float32),
            betas=mean[0],
            fps=source.fps,
            body=self.body.name,
            gender=self.body.data.gender,
            expression=expression if self.body.num_expression else None,
        )

    def _draw(self, rng: np.random.Generator, frames: int) -> tuple[Motion, np.ndarray]:
        span = min(frames, self._lengths.max())
        if span not in self._totals:
            self._totals[span] = np.cumsum(self.weights * np.repeat(self._lengths >= span, self._lengths))
        frame = np.searchsorted(self._totals[span], rng.random() * self._totals[span][-1], side="right")
        take = np.searchsorted(self._starts, frame, side="right") - 1
        first = np.clip(frame - self._starts[take] - span // 2, 0, self._lengths[take] - span)
        there_and_back = np.concatenate([np.arange(span), np.arange(span - 2, 0, -1)])
        return self.motions[take], first + np.resize(there_and_back, frames)


def _expression_library(body: BodyModel) -> Float[np.ndarray, "expressions coefficients"]:
    """Random expressions, most of them mild. Where the shapes have names, a third are smiles."""
    rng, names = np.random.default_rng(0), body.data.expression_names
    strength = rng.random((_EXPRESSIONS, 1)) ** 2
    if not names:
        return (strength * rng.standard_normal((_EXPRESSIONS, body.num_expression))).astype(np.float32)
    expressions = strength * blend_shapes(rng, _EXPRESSIONS, names)
    smile = np.array([_SMILE.get(name.removesuffix("Left").removesuffix("Right"), 0) for name in names])
    smiles = expressions[::3]
    smiles[:] = 0.25 * smiles + 0.75 * smile * rng.random((len(smiles), 1))
    return expressions.astype(np.float32)


def _glide(keys: Float[np.ndarray, "keys values"], seconds: Float[np.ndarray, " frames"]) -> np.ndarray:
    """Ease from each key to the next."""
    passed, share = np.divmod(seconds / _KEY_SECONDS, 1)
    before, after = keys[passed.astype(int)], keys[passed.astype(int) + 1]
    return (before + (after - before) * np.sin(np.pi / 2 * share[:, None]) ** 2).astype(np.float32)


def _centred(
    root: Float[np.ndarray, "frames 3"], translation: Float[np.ndarray, "frames 3"], pelvis: Float[np.ndarray, " 3"]
) -> tuple[Float[np.ndarray, "frames 3"], Float[np.ndarray, "frames 3"]]:
    middle, turns, path = len(root) // 2, Rotation.from_rotvec(root), translation + pelvis
    left = turns[middle].apply([1, 0, 0])
    back = Rotation.from_rotvec([0, np.arctan2(left[2], left[0]), 0])
    return (back * turns).as_rotvec(), back.apply(path - path[middle] * (1, 0, 1)) - pelvis
