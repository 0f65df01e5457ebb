"""A motion on another body model: the same poses, with the shape and the path that keep the person where they were."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.shape import fit_betas, measure, rest_joints
from lightning_fit.bodies.shape_map import shape_map
from lightning_fit.formats.amass import poses_by_name

_ANCHORS = 256
"""Points of the skin that place the body. As many others measure the result."""
_CHUNK = 1024


def by_surface(motion: Motion, source: BodyModel, target: BodyModel) -> tuple[Motion, float]:
    """The motion on `target`, and the mean distance in metres between matching points of the two skins."""
    shapes = shape_map(source, target)
    moved = Motion(
        poses=poses_by_name(motion.poses, source.joint_names, target.joint_names),
        translation=motion.translation,
        betas=shapes(motion.betas),
        fps=motion.fps,
        body=target.name,
        gender=target.data.gender,
        extras=motion.extras,
    )
    theirs = source.regress(shapes.on_source.matrix[: 2 * _ANCHORS].toarray())
    ours = target.select(shapes.on_target[: 2 * _ANCHORS])
    translation, distance = motion.translation.copy(), 0.0
    for frames in (slice(start, start + _CHUNK) for start in range(0, len(motion), _CHUNK)):
        gaps = source.play(motion, frames).points(theirs) - target.play(moved, frames).points(ours)
        shift = gaps[:, :_ANCHORS].mean(dim=1)
        translation[frames] += shift.numpy(force=True)
        distance += float((gaps[:, _ANCHORS:] - shift[:, None]).norm(dim=-1).mean(dim=1).sum())
    return replace(moved, translation=translation), distance / len(motion)


def by_bones(motion: Motion, joints: Mapping[str, Float[np.ndarray, "frames 3"]], target: BodyModel) -> Motion:
    """Where the first body is not at hand, its `joints` give the bone lengths and the path of the hips."""
    lengths = measure(dict(joints))
    betas = fit_betas(target, lengths)
    rest = rest_joints(target, betas)
    hips, rest_hips = (joints["left_hip"] + joints["right_hip"]) / 2, (rest["left_hip"] + rest["right_hip"]) / 2
    to_hips = Rotation.from_rotvec(motion.poses[:, 0]).apply(rest_hips - rest["pelvis"])
    translation = (hips * measure(rest)["leg"] / lengths["leg"] - to_hips - rest["pelvis"]).astype(np.float32)
    poses = poses_by_name(motion.poses, tuple(joints), target.joint_names)
    return Motion(poses=poses, translation=translation, betas=betas, fps=motion.fps, body=target.name)
