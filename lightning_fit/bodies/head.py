"""The head of a body as a face model of its own, which costs nothing for the limbs that it leaves out."""

import numpy as np
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.joints import EYE_JOINTS
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_matrix
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.common.errors import InputError

LANDMARKS = LAYOUTS["face669"]


class Head(nn.Module):
    """Neck, head, the jaw if it is a joint, and two eyes. At rest the neck joint is at the origin.

    Identity is the body's face identity where it has one, as the open body does, and else its betas.
    """

    def __init__(self, body: BodyModel) -> None:
        super().__init__()
        data = body.data
        if data.expression_basis is None or "face" not in data.groups or body.name == "open-reduced":
            raise InputError(f"{body.name} has no detailed face with expressions. Use the open body, FLAME or SMPL-X.")
        wanted = body.joint_names if data.family == "flame" else ("neck", "head", "jaw", *EYE_JOINTS)
        self.joints = [joint for joint, name in enumerate(body.joint_names) if name in wanted]
        """Their places among the body's joints."""
        self.model = BodyModel(_cut_out(body, self.joints))
        self.num_identity, self.num_expression = self.model.num_betas, self.model.num_expression
        groups = self.model.data.groups
        self.surface, self.landmarks = self.model.select(groups["head"]), self.model.select(groups["landmarks"])

    def pose(
        self,
        rotations: Float[Tensor, "*batch joints 3 3"],
        translation: Float[Tensor, "*batch 3"],
        identity: Float[Tensor, "*batch identity"],
        expression: Float[Tensor, "*batch expression"],
    ) -> PosedBody:
        return self.model.pose(rotations, translation, identity, expression=expression)


def _cut_out(body: BodyModel, joints: list[int]) -> BodyData:
    """The head's vertices, and then the landmarks as loose vertices, so that no regressor stands in their way."""
    data, head = body.data, body.data.groups["head"]
    assert data.expression_basis is not None
    blend = keypoint_matrix(body, LANDMARKS)[:, : body.num_vertices]
    corners = np.flatnonzero(blend.any(axis=0))

    def kept(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[head], np.tensordot(blend[:, corners], values[corners], axes=1)])

    weights = kept(data.weights[:, joints])
    weights[:, 0] += 1 - weights.sum(axis=1)
    features = (9 * (np.array(joints[1:])[:, None] - 1) + np.arange(9)).ravel()
    identity, first = (data.shape_basis, 0) if data.face_basis is None else (data.face_basis, body.num_betas)
    rest = body.joint_template[joints].numpy(force=True)
    return BodyData(
        name=f"the head of {body.name}",
        family=data.family,
        joint_names=tuple(body.joint_names[joint] for joint in joints),
        parents=(-1, *(joints.index(body.parents[joint]) for joint in joints[1:])),
        template=kept(data.template) - rest[0],
        faces=np.searchsorted(head, data.faces[np.isin(data.faces, head).all(axis=1)]),
        weights=weights,
        joint_regressor=np.zeros((len(joints), len(weights))),
        shape_basis=kept(identity),
        expression_basis=kept(data.expression_basis),
        pose_basis=None if data.pose_basis is None else kept(data.pose_basis[..., features]),
        rest_joints=rest - rest[0],
        joint_basis=body.joint_basis[joints, :, first:].numpy(force=True),
        groups={
            "head": np.arange(len(head)),
            "face": np.searchsorted(head, data.groups["face"]),
            "landmarks": len(head) + np.arange(len(LANDMARKS)),
        },
        keypoints={name: {len(head) + place: 1.0} for place, name in enumerate(LANDMARKS)},
        expression_names=data.expression_names,
    )
