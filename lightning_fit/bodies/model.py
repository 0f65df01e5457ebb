"""One skinned model for the open body, SMPL, SMPL+H, SMPL-X, MANO and FLAME.

Evaluation comes in stages, and each is paid for only when it is asked for:

    posed = body.pose(rotations, translation, betas)
    posed.joints                            # kinematics alone
    posed.points(body.select([10, 20]))     # two vertices
    posed.vertices()                        # the whole mesh
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.points import PointSet
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, rotate


class BodyModel(nn.Module):
    """A body as tensors. It has no parameters and adds nothing to a checkpoint.

    Args:
        data: The arrays of a model, as `load_body` reads them.
    """

    faces: Int[Tensor, "faces 3"]
    joint_template: Float[Tensor, "joints 3"]
    joint_basis: Float[Tensor, "joints 3 coefficients"]
    corrective_features: Int[Tensor, "features"]
    """Which of the 9 x joints entries of R - I move any vertex."""
    features_at_rest: Float[Tensor, "features"]

    def __init__(self, data: BodyData) -> None:
        super().__init__()
        self.data = data
        self.name, self.joint_names, self.parents = data.name, data.joint_names, data.parents
        self.num_joints, self.num_vertices = len(data.parents), len(data.template)
        self.tree = KinematicTree(data.parents)

        empty = np.zeros((self.num_vertices, 3, 0))
        bases = [empty if b is None else b for b in (data.shape_basis, data.face_basis, data.expression_basis)]
        self.num_betas, self.num_face_identity, self.num_expression = (basis.shape[-1] for basis in bases)
        correctives = empty if data.pose_basis is None else data.pose_basis
        active = np.flatnonzero(correctives.any(axis=(0, 1)))
        basis, moving = (
            _floats(*bases),
            _floats(correctives[..., :0], *(correctives[..., run] for run in _runs(active))),
        )
        self.mesh = PointSet(_floats(data.template), basis, moving, _floats(data.weights))

        if data.rest_joints is None or data.joint_basis is None:
            regressor = _floats(data.joint_regressor)
            joints, joint_basis = regressor @ self.mesh.template, torch.tensordot(regressor, self.mesh.basis, dims=1)
        else:
            joints, joint_basis = _floats(data.rest_joints), _floats(data.joint_basis)
        self.register_buffer("faces", torch.tensor(data.faces.astype(np.int64)), persistent=False)
        self.register_buffer("joint_template", joints, persistent=False)
        self.register_buffer("joint_basis", joint_basis, persistent=False)
        self.register_buffer("corrective_features", torch.tensor(active + 9), persistent=False)
        self.register_buffer("features_at_rest", _floats(active % 9 % 4 == 0), persistent=False)

    def select(self, vertex_ids: Sequence[int] | Int[np.ndarray, "points"] | Int[Tensor, "points"]) -> PointSet:
        """The given vertices, in the given order."""
        mesh = self.mesh
        ids = torch.as_tensor(vertex_ids, dtype=torch.long, device=mesh.template.device)
        return PointSet(mesh.template[ids], mesh.basis[ids], mesh.correctives[ids], mesh.weights[ids])

    def regress(self, matrix: Float[np.ndarray, "points columns"] | Float[Tensor, "points columns"]) -> PointSet:
        """Linear keypoints of the posed body. Columns are the vertices and, optionally, then the joints."""
        regressor = torch.as_tensor(matrix).to(self.joint_template)
        width = self.num_vertices + self.num_joints
        if regressor.shape[1] not in (self.num_vertices, width):
            raise InputError(f"A regressor for {self.name} has {self.num_vertices} columns, not {regressor.shape[1]}.")
        regressor = nn.functional.pad(regressor, (0, width - regressor.shape[1]))
        support = regressor[:, : self.num_vertices].ne(0).any(dim=0).nonzero()[:, 0]
        points = self.select(support)
        points.regressor = torch.cat([regressor[:, support], regressor[:, self.num_vertices :]], dim=1)
        return points

    def rest_joints(self, coefficients: Float[Tensor, "*batch leading"]) -> Float[Tensor, "*batch joints 3"]:
        """Joints at rest, for betas (and, after all of those, face identity and expression)."""
        with full_precision(coefficients):
            basis = self.joint_basis.flatten(0, 1)[:, : coefficients.shape[-1]]
            return nn.functional.linear(coefficients, basis, self.joint_template.flatten()).unflatten(-1, (-1, 3))

    def pose(
        self,
        rotations: Float[Tensor, "*batch leading_joints 3 3"],
        translation: Float[Tensor, "*batch 3"] | None = None,
        betas: Float[Tensor, "*batch leading_betas"] | None = None,
        face_identity: Float[Tensor, "*batch leading_face_identity"] | None = None,
        expression: Float[Tensor, "*batch leading_expression"] | None = None,
    ) -> "PosedBody":
        """Run the kinematics. Joints and coefficients that are left out stay at zero; the others broadcast."""
        batch, missing = rotations.shape[:-3], self.num_joints - rotations.shape[-3]
        if missing < 0:
            raise InputError(f"{self.name} has {self.num_joints} joints, but the pose has {rotations.shape[-3]}.")
        if missing:
            rotations = torch.cat([rotations, self.tree.world.view(3, 3).expand(*batch, missing, 3, 3)], dim=-3)

        pieces: list[Tensor] = []
        start = filled = 0
        for kind, values, size in (
            ("betas", betas, self.num_betas),
            ("face identity coefficients", face_identity, self.num_face_identity),
            ("expressions", expression, self.num_expression),
        ):
            if values is not None:
                if values.shape[-1] > size:
                    raise InputError(f"{self.name} has {size} {kind}, but {values.shape[-1]} were given.")
                pieces += [rotations.new_zeros(*batch, start - filled)] if start > filled else []
                pieces.append(values.expand(*batch, -1))
                filled = start + values.shape[-1]
            start += size
        coefficients = torch.cat(pieces or [rotations.new_zeros(*batch, 0)], dim=-1)
        coefficients = coefficients.to(torch.promote_types(coefficients.dtype, rotations.dtype))

        rest = self.rest_joints(coefficients)
        orientations, joints = self.tree(rotations, self.tree.bones(rest))
        if translation is not None:
            joints = joints + translation[..., None, :]
        return PosedBody(self, rotations, coefficients, rest, orientations, joints)

    def play(self, motion: Motion, frames: slice = slice(None)) -> "PosedBody":
        """Pose some frames of a motion."""

        def tensor(values: np.ndarray, rank: int) -> Tensor:
            return torch.tensor(values[frames] if values.ndim == rank else values).to(self.joint_template)

        face, expression = (None if v is None else tensor(v, 2) for v in (motion.face_identity, motion.expression))
        rotations = from_rotvec(tensor(motion.poses, 3))
        return self.pose(rotations, tensor(motion.translation, 2), tensor(motion.betas, 2), face, expression)


@dataclass(frozen=True, eq=False)
class PosedBody:
    """A body whose joints are placed, and whose surface can be had on demand."""

    body: BodyModel
    rotations: Float[Tensor, "*batch joints 3 3"]
    """Relative to the parent."""
    coefficients: Float[Tensor, "*batch leading_coefficients"]
    rest_joints: Float[Tensor, "*batch joints 3"]
    orientations: Float[Tensor, "*batch joints 3 3"]
    """In the world."""
    joints: Float[Tensor, "*batch joints 3"]

    def transforms(self) -> Float[Tensor, "*batch joints 3 4"]:
        """What each bone does to a point of the rest pose."""
        shift = self.joints - rotate(self.orientations, self.rest_joints)
        return torch.cat([self.orientations, shift[..., None]], dim=-1)

    def points(self, point_set: PointSet) -> Float[Tensor, "*batch points 3"]:
        batch, used = self.joints.shape[:-2], self.body.corrective_features
        features = self.rotations.flatten(-3).index_select(-1, used) - self.body.features_at_rest
        inputs = (self.coefficients, features, self.orientations, self.joints, self.rest_joints)
        with full_precision(self.joints):
            points = point_set(*(values.reshape(batch.numel(), *values.shape[len(batch) :]) for values in inputs))
        return points.view(*batch, len(point_set), 3)

    def vertices(self) -> Float[Tensor, "*batch vertices 3"]:
        return self.points(self.body.mesh)


def _floats(*arrays: np.ndarray) -> Tensor:
    """A float32 copy of some arrays side by side, with no other copy on the way."""
    joined = np.empty((*arrays[0].shape[:-1], sum(array.shape[-1] for array in arrays)), np.float32)
    return torch.from_numpy(np.concatenate(arrays, axis=-1, out=joined))


def _runs(places: Int[np.ndarray, " places"]) -> list[slice]:
    """Rising numbers as slices."""
    pieces = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    return [slice(piece[0], piece[-1] + 1) for piece in pieces if len(piece)]
