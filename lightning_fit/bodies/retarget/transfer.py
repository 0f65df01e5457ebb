"""Retargeting: from takes on any humanoid skeleton to motions of a body.

- **Shape.** The first 16 betas are fitted to the lengths of the legs, arms and trunk and the widths of hips and
  shoulders, under a unit Gaussian prior.
- **Limbs** point exactly as the source's do. The hand takes the source's orientation, and the forearm about half of its
  twist.
- **Trunk.** A spine of any length is resampled to three joints, leaning as the line from hips to shoulders does.
  Collars that never move in the source follow the arms by up to 17 degrees.
- **Fingers** are carried over where they have three joints and a tip. Otherwise they are relaxed.
- **Feet** are levelled in the frames where the source plants them, and the body is placed by its lower ankle.
- **The floor** is where the body mostly rests, or else the lowest place where it does. Contacts within 5 cm of it are
  moved onto it, smoothed over 0.1 s.
- **CMU skeletons** get two repairs. The BVH releases lack the thorax and a third of each forearm, which are restored. A
  capture session's constant tilt of the pelvis and head and bend of the wrists, which come from marker placement, are
  removed.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from lightning_fit.bodies.floor import ground, rest_hands
from lightning_fit.bodies.hands import relaxed_hands
from lightning_fit.bodies.joints import BODY_JOINTS, HAND_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation, WorldPose
from lightning_fit.bodies.retarget.calibration import ARMS, LEGS, BoneCalibration, Orientations
from lightning_fit.bodies.retarget.conventions import detect, standing_pose
from lightning_fit.bodies.retarget.names import is_cmu, recognise
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.shape import Joints, fit_betas, measure, rest_joints
from lightning_fit.bodies.retarget.vectors import angle
from lightning_fit.common.errors import InputError

_SAMPLE_FRAMES = 3000
_CHUNK = 2048


class Retargeter:
    """One skeleton's way onto a body, learnt from all its takes so that they share a shape and a floor."""

    def __init__(self, body: BodyModel, takes: Sequence[Animation], options: RetargetOptions | None = None) -> None:
        require_whole_body(body)
        self.body, self.takes, self.options = body, takes, options or RetargetOptions()
        self.humanoid = recognise(takes[0], self.options.names)
        step = max(round(takes[0].fps / 30), 1)
        sample, later = sample_frames(takes, 0), sample_frames(takes, step)
        self.conventions = detect(sample, self.humanoid, self.options)

        pose = self.conventions.world(sample)
        lengths = measure({name: pose.positions[:, joint] for name, joint in self.humanoid.joints.items()})
        self.betas = fit_betas(body, lengths)
        self.rest = rest_joints(body, self.betas)
        self.scale = measure(self.rest)["leg"] / lengths["leg"]

        standing = standing_pose(sample, self.humanoid, self.conventions)
        self.calibration = BoneCalibration(sample, self.humanoid, standing, pose, self.rest)
        moves = np.linalg.norm(self.conventions.world(later).positions - pose.positions, axis=-1)
        self.calibration.level_feet(pose, moves * sample.fps / step)
        if is_cmu(sample):
            self.calibration.recentre_posture(pose, sum(len(take) / take.fps for take in takes))

    def motions(self) -> list[Motion]:
        """Every take on the body. Fingers that the source lacks are relaxed."""
        motions = [self._transfer(take) for take in self.takes]
        if not self.options.ground:
            return motions
        return [rest_hands(self.body, motion) for motion in ground(self.body, motions)]

    def limb_error(self, take: Animation, motion: Motion) -> float:
        """The mean angle between the source's upper arms, forearms, thighs and shins and the body's."""
        frames = slice(None, None, max(len(take) // _SAMPLE_FRAMES, 1))
        source = self.conventions.world(take[frames]).positions
        result = self.body.play(motion, frames).joints.numpy(force=True)
        bones = [bone for limb in (*ARMS, *LEGS) for bone in ((limb.root, limb.middle), (limb.middle, limb.end))]
        theirs, ours = self.humanoid.joints, BODY_JOINTS.index
        errors = [
            angle(source[:, theirs[end]] - source[:, theirs[start]], result[:, ours(end)] - result[:, ours(start)])
            for start, end in bones
        ]
        return float(np.mean(errors))

    def _transfer(self, take: Animation) -> Motion:
        poses, translations = [], []
        for start in range(0, len(take), _CHUNK):
            pose = self.conventions.world(take[start : start + _CHUNK])
            world = self.calibration.orient(pose)
            poses.append(self._local_rotations(world))
            translations.append(self._place(pose, world))
        return Motion(
            poses=np.concatenate(poses),
            translation=np.concatenate(translations).astype(np.float32),
            betas=self.betas,
            fps=take.fps,
            body=self.body.name,
            gender=self.body.data.gender,
        )

    def _local_rotations(self, world: Orientations) -> Float[np.ndarray, "frames joints 3"]:
        names = self.body.joint_names
        relaxed = dict(zip(HAND_JOINTS, relaxed_hands(), strict=True))
        poses = np.zeros((len(world["pelvis"]), len(names), 3), dtype=np.float32)
        for joint, (name, parent) in enumerate(zip(names, self.body.parents, strict=True)):
            if name in world:
                local = world[name] if parent < 0 else world[names[parent]].mT @ world[name]
                poses[:, joint] = Rotation.from_matrix(local).as_rotvec()
            elif name in relaxed:
                poses[:, joint] = relaxed[name]
        return poses

    def _place(self, pose: WorldPose, world: Orientations) -> Float[np.ndarray, "frames 3"]:
        """Put the ankles where the source's are, the lower one above all, so that other proportions do not slide."""
        rest, roots = self.rest, []
        targets = self.scale * pose.positions[:, self.humanoid.pair("ankle")]
        for leg, target in zip(LEGS, targets.swapaxes(0, 1), strict=True):
            chain = ("pelvis", leg.root, leg.middle, leg.end)
            roots.append(target - sum(world[a] @ (rest[b] - rest[a]) for a, b in pairwise(chain)))
        weights = softmax(-targets[..., 1] / 0.15, axis=1)
        return np.einsum("fs,sfc->fc", weights, np.array(roots)) - rest["pelvis"]


def require_whole_body(body: BodyModel) -> None:
    """Refuse hand and head models."""
    if body.joint_names[: len(BODY_JOINTS)] != BODY_JOINTS:
        raise InputError(f"{body.name} is not a whole body. Use the open body, or a SMPL, SMPL+H or SMPL-X file.")


def played(body: BodyModel, motion: Motion) -> tuple[Joints, Orientations]:
    """Every joint's positions and orientations in the world, by name."""
    posed = [body.play(motion, slice(start, start + _CHUNK)) for start in range(0, len(motion), _CHUNK)]
    joints = np.concatenate([chunk.joints.numpy(force=True) for chunk in posed]).swapaxes(0, 1).astype(np.float64)
    orientations = np.concatenate([chunk.orientations.numpy(force=True) for chunk in posed]).swapaxes(0, 1)
    return dict(zip(body.joint_names, joints, strict=True)), dict(zip(body.joint_names, orientations, strict=True))


def sample_frames(takes: Sequence[Animation], delay: int) -> Animation:
    """Frames spread over all takes, or the frames that come `delay` after those."""
    stride = max(sum(map(len, takes)) // _SAMPLE_FRAMES, 1)
    parts = [take[np.minimum(np.arange(0, max(len(take) - 4, 1), stride) + delay, len(take) - 1)] for take in takes]
    return replace(
        takes[0],
        translations=np.concatenate([part.translations for part in parts]),
        rotations=np.concatenate([part.rotations for part in parts]),
    )
