"""Which way each of the body's bones points, given the source skeleton's.

Every body joint follows a source joint through a constant rotation, found from two directions: one along the bone,
and one across it (the line of the hips, a hinge, the knuckles, the sole). Limbs are then swung onto the source's
exactly, so only their roll depends on the calibration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.retarget.animation import Animation, WorldPose
from lightning_fit.bodies.retarget.names import SIDES, Humanoid
from lightning_fit.bodies.retarget.vectors import FORWARD, LEFT, UP, Matrix, Vector, angle, frame, match, swing, unit

Orientations = dict[str, Float[np.ndarray, "frames 3 3"]]


class Limb(NamedTuple):
    """Two bones and the hinge between them, whose axis is given in the body's rest pose."""

    root: str
    middle: str
    end: str
    hinge: Vector


ARMS = (
    Limb("left_shoulder", "left_elbow", "left_wrist", -UP),
    Limb("right_shoulder", "right_elbow", "right_wrist", UP),
)
LEGS = (Limb("left_hip", "left_knee", "left_ankle", LEFT), Limb("right_hip", "right_knee", "right_ankle", LEFT))

_STRAIGHT = np.radians(20)
"""A limb bent less than this does not show which way its hinge lies."""
_FOREARM_SHARE = 0.5
"""How much of the hand's twist the forearm takes, which keeps the skin at the wrist from pinching."""
_COLLAR_SHARE = np.radians(17)
"""Where the source's collars are fixed, how far the body's follow an arm that is at a right angle to them."""
_GAZE_DOWN = np.radians(5)


class BoneCalibration:
    """The constant rotations between one source skeleton and one shaped body."""

    def __init__(
        self,
        skeleton: Animation,
        humanoid: Humanoid,
        standing: WorldPose,
        sample: WorldPose,
        rest: dict[str, Float[np.ndarray, " 3"]],
    ) -> None:
        """`standing` is one frame of the source upright, `sample` frames of it moving, `rest` the body's joints."""
        self.skeleton, self.joints, self.standing, self.rest = skeleton, humanoid.joints, standing, rest
        self.follows: dict[str, list[tuple[int, Matrix]]] = {}
        """Source joints and rotations from the body's frame to theirs, weighted where there are several."""
        self._calibrate_trunk(humanoid)
        self.fixed_collars = [side for side in SIDES if self._is_fixed(f"{side}_collar", humanoid.spine[-1], sample)]
        for limb in (*ARMS, *LEGS):
            self._calibrate_hinge(limb, sample)
        for side in SIDES:
            self._calibrate_hand(side)
            self._calibrate_foot(side)

    def orient(self, pose: WorldPose) -> Orientations:
        """The world orientation of each body joint that the source drives."""
        world = {}
        for name, sources in self.follows.items():
            blend = np.sum([pose.orientations[:, joint] @ rotation for joint, rotation in sources], axis=0)
            world[name] = frame(blend[..., 0], blend[..., 1]) if len(sources) > 1 else blend
        for limb in (*ARMS, *LEGS):
            world[limb.root] = self._aim(world[limb.root], limb.root, limb.middle, pose)
            world[limb.middle] = self._aim(world[limb.root], limb.middle, limb.end, pose)
        for arm in ARMS:
            world[arm.middle] = _share_twist(world[arm.middle], world[arm.end], self._bone(arm.middle, arm.end))
        for side in self.fixed_collars:
            collar, upper_arm = world[f"{side}_collar"], (f"{side}_shoulder", f"{side}_elbow")
            pull = np.cross(self._bone(*upper_arm), np.matvec(collar.mT, self._source_bone(*upper_arm, pose)))
            world[f"{side}_collar"] = collar @ Rotation.from_rotvec(_COLLAR_SHARE * pull).as_matrix()
        for name in self.rest:
            if name in self.joints and name not in BODY_JOINTS:
                world[name] = self._aim_finger(name, world, pose)
        return world

    def level_feet(self, sample: WorldPose, speeds: Float[np.ndarray, "frames joints"]) -> None:
        """Make soles flat in the frames where the source plants them. Rest poses seldom have them so."""
        world = self.orient(sample)
        for side in SIDES:
            ankle = self.joints[f"{side}_ankle"]
            height, still = sample.positions[:, ankle, 1], speeds[:, ankle] < 0.4
            if still.any():
                planted = still & (height < np.percentile(height[still], 25) + 0.015)
                for name in (f"{side}_ankle", f"{side}_foot"):
                    self._recentre(name, world, UP, UP, planted, limit=np.radians(35))

    def recentre_posture(self, sample: WorldPose, seconds: float) -> None:
        """Remove a capture session's constant tilt of the pelvis and head, and its constant bend of the wrists.

        These come from where the markers were stuck, and reach 50 degrees in the CMU database. A few seconds of
        motion may hold a real posture instead, so the correction grows with the session's length.
        """
        world, positions = self.orient(sample), sample.positions
        upright = angle(self._trunk(lambda name: positions[:, self.joints[name]]), UP) < np.radians(15)
        gaze = Rotation.from_rotvec(-_GAZE_DOWN * LEFT).apply(UP)
        strength = seconds * upright.mean() / (seconds * upright.mean() + 2)
        self._recentre("pelvis", world, UP, UP, upright, strength)
        self._recentre("head", world, UP, gaze, upright, strength)
        for arm in ARMS:
            forearm, always = self._source_bone(arm.middle, arm.end, sample), np.ones_like(upright)
            self._recentre(arm.end, world, forearm, self._bone(arm.middle, arm.end), always, seconds / (seconds + 2))

    def _recentre(
        self,
        name: str,
        world: Orientations,
        seen: Vector,
        wanted: Vector,
        frames: Bool[np.ndarray, " frames"],
        strength: float = 1.0,
        limit: float = np.pi / 2,
    ) -> None:
        """Turn a joint so that the world direction `seen` is typically `wanted` in its own frame."""
        if frames.any():
            typical = np.median(np.matvec(world[name].mT, unit(seen))[frames], axis=0)
            if angle(typical, wanted) < limit:
                turn = (Rotation.from_matrix(swing(wanted, typical)) ** strength).as_matrix()
                self.follows[name] = [(joint, rotation @ turn) for joint, rotation in self.follows[name]]

    def _follow(self, name: str, weights: dict[int, float], when_standing: Matrix) -> None:
        """Tie a body joint to source joints, given how it is turned while the source stands."""
        orientations = self.standing.orientations[0]
        self.follows[name] = [(joint, w * orientations[joint].T @ when_standing) for joint, w in weights.items() if w]

    def _calibrate_trunk(self, humanoid: Humanoid) -> None:
        lean = match((self._trunk(self.rest.__getitem__), LEFT), (self._trunk(self._standing_at), LEFT))
        for level, name in enumerate(("pelvis", "spine1", "spine2", "spine3")):
            place = level * (len(humanoid.spine) - 1) / 3
            self._follow(name, {joint: max(1 - abs(at - place), 0) for at, joint in enumerate(humanoid.spine)}, lean)
        chest, head = humanoid.spine[-1], self.joints["head"]
        neck = humanoid.neck or [chest, head]
        self._follow("neck", dict.fromkeys(neck, 1 / len(neck)), np.eye(3))
        self._follow("head", {head: 1}, np.eye(3))
        for side in SIDES:
            self._follow(f"{side}_collar", {self.joints.get(f"{side}_collar", chest): 1}, lean)

    def _is_fixed(self, name: str, chest: int, sample: WorldPose) -> bool:
        """Whether a joint is absent, or never leaves its standing pose."""
        orientations = np.concatenate([self.standing.orientations, sample.orientations])
        relative = orientations[:, chest].mT @ orientations[:, self.joints.get(name, chest)]
        return bool(np.abs(relative - relative[0]).max() < 0.02)

    def _calibrate_hinge(self, limb: Limb, sample: WorldPose) -> None:
        """Roll the upper bone so that the body's hinge lies where the source is seen to bend."""
        joint, bone = self.joints[limb.root], self._bone(limb.root, limb.middle)
        standing_bone = self._source_bone(limb.root, limb.middle, self.standing)[0]
        upper, lower = (
            self._source_bone(limb.root, limb.middle, sample),
            self._source_bone(limb.middle, limb.end, sample),
        )
        evidence = np.cross(upper, lower) * np.maximum(angle(upper, lower) - _STRAIGHT, 0)[:, None]
        seen = self.standing.orientations[0, joint] @ np.matvec(sample.orientations[:, joint].mT, evidence).mean(axis=0)
        assumed = swing(bone, standing_bone) @ limb.hinge
        self._follow(limb.root, {joint: 1}, match((bone, limb.hinge), (standing_bone, seen + 1e-3 * assumed)))

    def _calibrate_hand(self, side: str) -> None:
        elbow, wrist = f"{side}_elbow", f"{side}_wrist"
        knuckles = [f"{side}_{finger}1" for finger in ("index", "middle", "pinky")]
        forearm = self._bone(elbow, wrist)
        if all(name in self.joints for name in knuckles):
            palm = (forearm, FORWARD)
            if knuckles[0] in self.rest:
                palm = (self._bone(wrist, knuckles[1]), self._bone(knuckles[2], knuckles[0]))
            index, middle, pinky = map(self._standing_at, knuckles)
            when_standing = match(palm, (middle - self._standing_at(wrist), index - pinky))
        else:
            when_standing = swing(forearm, self._source_bone(elbow, wrist, self.standing)[0])
        self._follow(wrist, {self.joints[wrist]: 1}, when_standing)

    def _calibrate_foot(self, side: str) -> None:
        knee, ankle, foot = (f"{side}_{part}" for part in ("knee", "ankle", "foot"))
        sole_up = swing(self._bone(knee, ankle), self._source_bone(knee, ankle, self.standing)[0]) @ UP
        tips = [self.joints[foot]] if foot in self.joints else self.skeleton.children(self.joints[ankle])
        ahead = self.standing.positions[0, tips].mean(axis=0) - self._standing_at(ankle) if tips else np.zeros(3)
        if np.linalg.norm(np.cross(ahead, sole_up)) < 0.02:
            ahead = FORWARD
        when_standing = match((UP, self._bone(ankle, foot)), (sole_up, ahead))
        self._follow(ankle, {self.joints[ankle]: 1}, when_standing)
        self._follow(foot, {self.joints.get(foot, self.joints[ankle]): 1}, when_standing)

    def _aim(self, orientation: Matrix, start: str, end: str, pose: WorldPose) -> Matrix:
        return swing(orientation @ self._bone(start, end), self._source_bone(start, end, pose)) @ orientation

    def _aim_finger(self, name: str, world: Orientations, pose: WorldPose) -> Matrix:
        finger, number = name[:-1], int(name[-1])
        parent = world[f"{finger}{number - 1}" if number > 1 else f"{name.split('_')[0]}_wrist"]
        if number < 3:
            return self._aim(parent, name, f"{finger}{number + 1}", pose)
        tip = pose.positions[:, self.skeleton.children(self.joints[name])[0]] - pose.positions[:, self.joints[name]]
        if not tip.any():
            return parent
        return swing(parent @ self._bone(f"{finger}2", name), tip) @ parent

    def _bone(self, start: str, end: str) -> Vector:
        return unit(self.rest[end] - self.rest[start])

    def _source_bone(self, start: str, end: str, pose: WorldPose) -> Vector:
        return unit(pose.positions[:, self.joints[end]] - pose.positions[:, self.joints[start]])

    def _standing_at(self, name: str) -> Vector:
        return self.standing.positions[0, self.joints[name]]

    @staticmethod
    def _trunk(at: Callable[[str], Vector]) -> Vector:
        return at("left_shoulder") + at("right_shoulder") - at("left_hip") - at("right_hip")


def _share_twist(forearm: Matrix, hand: Matrix, axis: Vector) -> Matrix:
    relative = Rotation.from_matrix(forearm.mT @ hand).as_quat()
    twist = 2 * np.arctan2(relative[:, :3] @ axis, relative[:, 3])
    # The sine keeps the forearm from jumping when a noisy hand passes through half a turn.
    return forearm @ Rotation.from_rotvec(np.outer(_FOREARM_SHARE * np.sin(twist), axis)).as_matrix()
