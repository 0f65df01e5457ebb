"""Carrying motion over to another shape, or to its mirror image, with the feet still on the floor."""

import numpy as np
from jaxtyping import Bool, Float

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.mirror import mirror_poses
from lightning_fit.bodies.model import BodyModel

Poses = Float[np.ndarray, "clips frames joints 3"]
Translation = Float[np.ndarray, "clips frames 3"]
Betas = Float[np.ndarray, "clips betas"]


class Proportions:
    """Where a body's pelvis is, and how high it stands, for any shape."""

    def __init__(self, body: BodyModel) -> None:
        soles = sole_vertices(body)
        self._joint_names = body.joint_names
        self._pelvis = body.joint_template[0].numpy(force=True)
        self._pelvis_basis = body.joint_basis[0, :, : body.num_betas].numpy(force=True).T
        self._floor = body.data.template[soles, 1].min()
        self._floor_basis = body.data.shape_basis[soles, 1].mean(axis=0)

    def pelvis(self, betas: Betas) -> Float[np.ndarray, "clips 1 3"]:
        """The pelvis at rest."""
        return (self._pelvis + betas @ self._pelvis_basis)[:, None]

    def height(self, betas: Betas) -> Float[np.ndarray, "clips 1 1"]:
        """The pelvis's height above the soles."""
        floor = (self._floor + betas @ self._floor_basis).astype(np.float32)
        return self.pelvis(betas)[..., 1:2] - floor[:, None, None]

    def reshape(self, translation: Translation, old: Betas, new: Betas) -> Translation:
        """The translation for another shape. The pelvis's path scales with the legs, so feet keep to the floor."""
        return self.height(new) / self.height(old) * (translation + self.pelvis(old)) - self.pelvis(new)

    def mirror(self, poses: Poses, translation: Translation, betas: Betas, chosen: Bool[np.ndarray, " clips"]) -> None:
        """Swap left and right in the chosen clips, in place."""
        poses[chosen] = mirror_poses(poses[chosen], self._joint_names[: poses.shape[2]])
        translation[chosen, :, 0] = -translation[chosen, :, 0] - 2 * self.pelvis(betas[chosen])[..., 0]
