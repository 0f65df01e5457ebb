"""A motion as animation tools think of it: one bind pose, and tracks that move it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.geometry.mesh import vertex_normals

TOLERANCE = 5e-4
"""Metres by which an export may differ from the model where its format forces an approximation."""

COLOURS = ((0.50, 0.67, 0.90), (0.90, 0.56, 0.66), (0.90, 0.82, 0.45), (0.68, 0.58, 0.90), (0.45, 0.82, 0.84))
"""Of the first person, the second and so on, in sRGB."""


def linear_colour(person: int) -> list[float]:
    """A person's colour as materials take it."""
    return [round(channel**2.2, 3) for channel in COLOURS[person % len(COLOURS)]]


@dataclass(frozen=True, eq=False)
class RiggedMotion:
    """The bind pose is the body at rest, in the motion's mean shape and with no expression."""

    body: BodyModel
    vertices: Float[np.ndarray, "vertices 3"]
    joints: Float[np.ndarray, "joints 3"]
    poses: Float[np.ndarray, "frames joints 3"]
    translation: Float[np.ndarray, "frames 3"]
    blend_names: list[str]
    """The blend shapes that are animated: expressions, and betas where each row is another person."""
    blend_weights: Float[np.ndarray, "frames blends"]
    vertex_blends: Float[np.ndarray, "vertices 3 blends"]
    joint_blends: Float[np.ndarray, "joints 3 blends"]
    fps: float
    unrelated_rows: bool
    """Whether each row is another person, so that nothing lies between two of them."""
    first_frame: int = 0
    shown: Bool[np.ndarray, " all_frames"] | None = None
    """Among several people: the frames of the shared clock in which this one is there."""

    @classmethod
    def of(cls, motion: Motion, body: BodyModel) -> Self:
        mean_betas = np.atleast_2d(motion.betas).mean(axis=0)
        bind = np.zeros(body.num_betas + body.num_face_identity, np.float32)
        bind[: len(mean_betas)] = mean_betas
        if motion.face_identity is not None:
            bind[body.num_betas :][: len(motion.face_identity)] = motion.face_identity

        names: list[str] = []
        columns: list[int] = []
        weights = [np.zeros((len(motion), 0), np.float32)]
        if motion.betas.ndim == 2 and np.ptp(motion.betas, axis=0).any():
            names += [f"shape_{index}" for index in range(len(mean_betas))]
            columns += range(len(mean_betas))
            weights.append(motion.betas - mean_betas)
        if motion.expression is not None:
            count = motion.expression.shape[-1]
            names += body.data.expression_names[:count] or [f"expression_{index}" for index in range(count)]
            columns += range(len(bind), len(bind) + count)
            weights.append(np.broadcast_to(motion.expression, (len(motion), count)))

        template, basis, joints, joint_basis = (
            tensor.cpu().numpy()
            for tensor in (body.mesh.template, body.mesh.basis, body.joint_template, body.joint_basis)
        )
        return cls(
            body=body,
            vertices=template + basis[..., : len(bind)] @ bind,
            joints=joints + joint_basis[..., : len(bind)] @ bind,
            poses=np.pad(motion.poses, ((0, 0), (0, body.num_joints - motion.poses.shape[1]), (0, 0))),
            translation=motion.translation,
            blend_names=names,
            blend_weights=np.hstack(weights),
            vertex_blends=basis[..., columns],
            joint_blends=joint_basis[..., columns],
            fps=motion.fps,
            unrelated_rows=motion.betas.ndim == 2,
        )

    @property
    def frames(self) -> Int[np.ndarray, " frames"]:
        """Where the rows lie on the shared clock."""
        return self.first_frame + np.arange(len(self.poses))

    @property
    def bones(self) -> Float[np.ndarray, "joints 3"]:
        """Each joint's offset from its parent in the bind pose; the root's is from the origin."""
        return self._from_parents(self.joints)

    @property
    def normals(self) -> Float[np.ndarray, "vertices 3"]:
        return unit_normals(self.vertices, self.body.data.faces)

    def children(self, joint: int) -> list[int]:
        return [child for child, parent in enumerate(self.body.parents) if parent == joint]

    def bone_track(self, joint: int) -> Float[np.ndarray, "frames 3"]:
        """A joint's offset from its parent in each frame. The root's is its position in the world."""
        track = self.bones[joint] + self.blend_weights @ self._from_parents(self.joint_blends)[joint].T
        return track if joint else track + self.translation

    def stretch(self, joint: int) -> float:
        """How far a joint ever gets from its place in the bind pose, relative to its parent."""
        return float(np.linalg.norm(self.bone_track(joint) - self.bones[joint], axis=-1).max())

    def influences(
        self, multiple: int
    ) -> tuple[Int[np.ndarray, "vertices bones"], Float[np.ndarray, "vertices bones"]]:
        """Each vertex's joints and weights, strongest first, padded with zeros to a multiple of this many."""
        weights = self.body.data.weights
        weights = np.pad(np.where(weights > 1e-5, weights, 0), ((0, 0), (0, multiple - 1))).astype(np.float64)
        count = multiple * -(-np.count_nonzero(weights, axis=-1).max() // multiple)
        joints = np.argsort(-weights, axis=-1, kind="stable")[:, :count]
        strongest = np.take_along_axis(weights, joints, axis=-1) / weights.sum(axis=-1, keepdims=True)
        return np.where(strongest > 0, joints, 0), strongest

    def _from_parents(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[:1], values[1:] - values[list(self.body.parents[1:])]])


def continuous_quaternions(rotvecs: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 4"]:
    """x, y, z, w. Neighbours share a hemisphere, so that even a player that blends components turns the short way."""
    quaternions = Rotation.from_rotvec(rotvecs.astype(np.float64)).as_quat()
    opposed = np.vecdot(quaternions[1:], quaternions[:-1]) < 0
    quaternions[1:][np.cumsum(opposed) % 2 == 1] *= -1
    return quaternions.astype(np.float32)


def unit_normals(
    vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]
) -> Float[np.ndarray, "vertices 3"]:
    """Formats want every normal to have unit length, even that of a vertex in no triangle."""
    normals = vertex_normals(vertices.astype(np.float64), faces)
    normals[np.linalg.norm(normals, axis=-1) < 0.5] = [0, 1, 0]
    return normals
