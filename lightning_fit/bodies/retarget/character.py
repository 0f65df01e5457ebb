"""Retargeting in the other direction: from a motion of the body to somebody's character.

The calibration that reads a skeleton gives the body's pose while that skeleton stands. Each of the character's joints
then turns away from standing as the body's does from that pose, so limbs point exactly as the body's do. Travel is
scaled by the legs' length, and the legs give way by a few degrees so that a planted foot stays where it is.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.linalg import solveh_banded
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation, WorldPose
from lightning_fit.bodies.retarget.calibration import LEGS, BoneCalibration, Orientations
from lightning_fit.bodies.retarget.conventions import Conventions, detect, leg_length, likely_unit, standing_pose
from lightning_fit.bodies.retarget.names import SIDES, recognise
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.shape import Joints, measure, rest_joints
from lightning_fit.bodies.retarget.transfer import played, require_whole_body, sample_frames
from lightning_fit.bodies.retarget.vectors import Matrix, frame, swing, unit
from lightning_fit.geometry.conventions import y_up_from

Track = Float[np.ndarray, "frames 3"]
Turns = dict[int, Float[np.ndarray, "frames 3 3"]]

_SPINE = ("pelvis", "spine1", "spine2", "spine3")
_NEAR_PELVIS = 0.3
"""In legs' lengths. A joint above the pelvis in the tree and nearer than this is in the body, not on the floor."""
_HIGHEST_ANKLE = 0.3
_SOLE = 0.015
"""Between a foot's lowest joint and the floor, where only joints are known."""
_HEEL = 0.04
"""How far behind the ankle a foot meets the floor."""
_PLANTED_SPEED = 0.25
_MOST_SWING = np.radians(3.5)
"""How far a thigh or a shin may leave the body's direction to keep a foot in place."""
_RETURN_SECONDS, _SWING_STIFFNESS = 3.0, 0.01
"""A held foot returns to its natural place slowly, and a lifted one ten times as fast."""


class CharacterRetargeter:
    """The way from any motion onto one skeleton, which keeps its own axes, unit and proportions."""

    def __init__(self, skeleton: Animation, names: Mapping[str, str], movable: Collection[int]) -> None:
        """`skeleton` has the rest pose or a take, `names` any joints that are not recognised, and `movable` the joints
        whose translation the file can animate."""
        self.humanoid = recognise(skeleton, names, "--rig-joint")
        self._sample, self._movable = sample_frames([skeleton], 0), movable
        self._later = sample_frames([skeleton], 1)
        self._leg = leg_length(self._sample, self.humanoid)
        options = RetargetOptions(unit=likely_unit(self._leg, skeleton.unit or 1.0))
        self.conventions = detect(self._sample, self.humanoid, options)

    def animate(self, body: BodyModel, motion: Motion) -> Animation:
        """The motion on the character, in the character's world."""
        require_whole_body(body)
        betas = np.atleast_2d(motion.betas).mean(axis=0)
        rest = rest_joints(body, betas)
        # All that follows is in metres, with the character scaled so that its legs are as long as the body's.
        scaled = replace(self.conventions, metres_per_unit=measure(rest)["leg"] / self._leg)
        standing, sample = standing_pose(self._sample, self.humanoid, scaled), scaled.world(self._sample)
        calibration = BoneCalibration(self._sample, self.humanoid, standing, sample, rest)
        moves = np.linalg.norm(scaled.world(self._later).positions - sample.positions, axis=-1)
        calibration.level_feet(sample, moves * self._sample.fps)
        at_rest = {name: orientations[0] for name, orientations in calibration.orient(standing).items()}

        positions, world = played(body, motion)
        turns = self._turns({name: world[name] @ at_rest[name].T for name in at_rest})
        top = self._top(standing, measure(rest)["leg"])
        pelvis = turns[self.humanoid.spine[0]]
        turns[top] = pelvis

        at, joints = standing.positions[0], self.humanoid.joints
        hips = at[self.humanoid.pair("hip")].mean(axis=0)
        centre = (positions["left_hip"] + positions["right_hip"]) / 2
        sole = body.select(sole_vertices(body))
        floor = (sole.template + sole.basis[..., : len(betas)] @ sole.basis.new_tensor(betas))[:, 1].min().item()
        bones, shifts, weights = [], [], []
        for side, leg in zip(SIDES, LEGS, strict=True):
            hip, knee, ankle = (joints[name] for name in leg[:3])
            bones.append((turns[hip] @ (at[knee] - at[hip]), turns[knee] @ (at[ankle] - at[knee])))
            reached = centre + pelvis @ (at[hip] - hips) + bones[-1][0] + bones[-1][1]
            ours, theirs = self._soles(side, rest, floor, at_rest[leg.end], standing, sample)
            wanted = positions[leg.end][:, None] + ours @ world[leg.end].mT
            planted = _planted(wanted, motion, SIDES.index(side))
            shifts.append(_foot_shift(reached[:, None] + theirs @ world[leg.end].mT, wanted, planted, motion.fps))
            weights.append(np.log(0.05 + planted.max(axis=1)) - wanted[..., 1].min(axis=1) / 0.15)
        shares = softmax(np.array(weights), axis=0)[..., None]
        shift = (shares * shifts).sum(axis=0)
        for index, leg in enumerate(LEGS):
            for name, bone, step in zip(
                leg[:2], bones[index], _reach(*bones[index], shifts[index] - shift), strict=True
            ):
                turn = swing(bone, bone + step)
                turns[joints[name]] = turn @ turns[joints[name]]
                shifts[index] = shifts[index] - (np.matvec(turn, bone) - bone)
        place = centre + (shares * shifts).sum(axis=0) + pelvis @ (at[top] - hips)
        return self._animation(turns, standing, scaled, top, place, motion.fps)

    def _turns(self, turned: Orientations) -> Turns:
        """How each driven joint of the character is turned from standing, given the same for the body's joints."""
        humanoid = self.humanoid
        turns = {joint: turned[name] for name, joint in humanoid.joints.items() if name in turned}
        turns |= dict.fromkeys(humanoid.neck, turned["neck"])
        for joint, place in zip(humanoid.spine, np.linspace(0, len(_SPINE) - 1, len(humanoid.spine)), strict=True):
            blend = np.sum([max(1 - abs(level - place), 0) * turned[name] for level, name in enumerate(_SPINE)], axis=0)
            turns[joint] = frame(blend[..., 0], blend[..., 1])
        return turns

    def _top(self, standing: WorldPose, leg: float) -> int:
        """The joint that carries the whole body. In some rigs the thighs hang from the spine, or it beside them."""
        skeleton, at, pelvis = self._sample, standing.positions[0], self.humanoid.spine[0]
        top = max(set(skeleton.ancestry(pelvis)) & set(skeleton.ancestry(self.humanoid.joints["head"])))
        while (parent := skeleton.parents[top]) >= 0 and np.linalg.norm(at[parent] - at[pelvis]) < _NEAR_PELVIS * leg:
            if top in self._movable and parent not in self._movable:
                break
            top = parent
        return top

    def _soles(
        self, side: str, rest: Joints, floor: float, at_rest: Matrix, standing: WorldPose, sample: WorldPose
    ) -> tuple[Float[np.ndarray, "2 3"], Float[np.ndarray, "2 3"]]:
        """Where the heel and the ball meet the floor, from a flat foot's ankle: for the body, then the character."""
        joints, ankle, foot = self.humanoid.joints, f"{side}_ankle", f"{side}_foot"
        our_ball, our_height = rest[foot] - rest[ankle], rest[ankle][1] - floor
        offsets = (standing.positions[0] - standing.positions[0, joints[ankle]]) @ at_rest
        their_ball = offsets[joints[foot]] if foot in joints else our_ball
        below = [joint for joint in range(len(offsets)) if joints[ankle] in self._sample.ancestry(joint)]
        depth = -offsets[below, 1].min()
        their_height = depth + _SOLE if depth > _SOLE else our_height
        # A model stands on its floor, boots and all. A recorded take may hover, or sink.
        if len(sample.positions) == 1 and _SOLE < sample.positions[0, joints[ankle], 1] < _HIGHEST_ANKLE:
            their_height = sample.positions[0, joints[ankle], 1]

        def sole(ball: np.ndarray, height: float) -> Float[np.ndarray, "2 3"]:
            return np.array([[0, -height, -_HEEL], [ball[0], -height, ball[2]]])

        return sole(our_ball, our_height), sole(their_ball, their_height)

    def _animation(
        self, turns: Turns, standing: WorldPose, scaled: Conventions, top: int, place: Track, fps: float
    ) -> Animation:
        """Joints above `top` stay as the file has them, and other joints that are not driven stay as they stand."""
        skeleton, stands, first = self._sample, standing.orientations[0], scaled.world(self._sample[:1])
        above, upright = skeleton.ancestry(top)[:-1], y_up_from(scaled.up)
        translations = np.tile(np.median(skeleton.translations, axis=0), (len(place), 1, 1))
        translations[:, [*above, top]] = skeleton.translations[0, [*above, top]]
        rotations = np.zeros_like(translations)
        carriers: dict[int, int] = {}  # the nearest driven joint at or above each
        for joint, parent in enumerate(skeleton.parents):
            carriers[joint] = joint if joint in turns else carriers.get(parent, -1)
            if carriers[joint] < 0:
                rotations[:, joint] = skeleton.rotations[0, joint]
            elif joint not in turns:
                rotations[:, joint] = Rotation.from_matrix(stands[parent].T @ stands[joint]).as_rotvec()
            else:
                if joint == top:
                    outer = first.orientations[0, parent] if above else upright
                else:
                    outer = turns[carriers[parent]] @ stands[parent]
                rotations[:, joint] = Rotation.from_matrix(outer.mT @ turns[joint] @ stands[joint]).as_rotvec()
        mover = next((joint for joint in reversed([*above, top]) if joint in self._movable), 0)
        outer = first.orientations[0, skeleton.parents[mover]] if mover else upright
        translations[:, mover] += (place - first.positions[0, top]) @ outer / scaled.metres_per_unit
        return replace(skeleton, translations=translations, rotations=rotations, fps=fps)


def _planted(sole: Float[np.ndarray, "frames 2 3"], motion: Motion, side: int) -> Float[np.ndarray, "frames 2"]:
    """From 0 to 1: whether the heel and the ball stand still, on the floor or on anything else."""
    if len(sole) < 2 or motion.betas.ndim == 2:
        return np.zeros(sole.shape[:2])
    speed = np.linalg.norm(np.gradient(sole, axis=0), axis=-1) * motion.fps
    still = np.exp(-np.square(speed / _PLANTED_SPEED))
    if motion.contacts is not None:
        still = np.maximum(still, motion.contacts[:, 2 * side : 2 * side + 2])
    return gaussian_filter1d(still, 0.02 * motion.fps, axis=0, mode="nearest")


def _foot_shift(
    sole: Float[np.ndarray, "frames 2 3"],
    wanted: Float[np.ndarray, "frames 2 3"],
    planted: Float[np.ndarray, "frames 2"],
    fps: float,
) -> Track:
    """The least shift of a foot that gives it the body's height and, while it is planted, the body's velocity."""
    shift = np.zeros((len(sole), 3))
    if len(sole) > 1:
        weights = (planted[1:] + planted[:-1]) / 2
        pull = np.vecmat(weights, np.diff(wanted - sole, axis=0))
        stiffness = np.pad(weights.sum(axis=1) + _SWING_STIFFNESS, 1)
        bands = [-stiffness[:-1], stiffness[:-1] + stiffness[1:] + (_RETURN_SECONDS * fps) ** -2]
        shift = solveh_banded(np.array(bands), -np.diff(np.pad(pull, ((1, 1), (0, 0))), axis=0))
    shift[:, 1] = wanted[..., 1].min(axis=1) - sole[..., 1].min(axis=1)
    return shift


def _reach(thigh: Track, shin: Track, move: Track) -> list[Track]:
    """The small sideways steps of both bones' ends that move the ankle, by damped least squares.

    A straight leg cannot change its length, so an error in height is put up with before one along the floor.
    """
    bones = (thigh, shin)
    across = [np.eye(3) - unit(bone)[:, :, None] * unit(bone)[:, None] for bone in bones]
    force = np.linalg.solve(across[0] + across[1] + np.diag([1e-3, 0.05, 1e-3]), move[..., None])
    steps = [(projection @ force)[..., 0] for projection in across]
    swings = np.max(
        [np.linalg.norm(s, axis=-1) / np.linalg.norm(b, axis=-1) for s, b in zip(steps, bones, strict=True)], 0
    )
    return [step * (_MOST_SWING / np.maximum(swings, _MOST_SWING))[:, None] for step in steps]
