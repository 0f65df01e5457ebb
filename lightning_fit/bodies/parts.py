"""The 16 anatomical parts of a body, read from its skinning weights."""

import numpy as np

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.mesh_template import Template

_LIMBS = {"upper_arm": "shoulder", "forearm": "elbow", "hand": "wrist", "thigh": "hip", "shin": "knee", "foot": "ankle"}
_FIRST_JOINTS = {
    "abdomen": "spine1",
    "pelvis": "pelvis",
    "chest": "spine3",
    "head": "neck",
    **{f"{side}_{limb}": f"{side}_{joint}" for limb, joint in _LIMBS.items() for side in ("left", "right")},
}
PART_NAMES = tuple(_FIRST_JOINTS)


def body_template(body: BodyModel) -> Template:
    """The body's rest mesh, each vertex in the part whose bones move it most."""
    starts = list(_FIRST_JOINTS.values())
    if not set(starts) <= set(body.joint_names):
        raise InputError(f"{body.name} is not a whole body. Use the open body, or an SMPL, SMPL+H or SMPL-X file.")
    part_of: list[int] = []
    for name, parent in zip(body.joint_names, body.parents, strict=True):
        part_of.append(starts.index(name) if name in starts else part_of[parent])
    parts = (body.data.weights @ np.eye(len(starts))[part_of]).argmax(axis=1)
    return Template(body.data.template.astype(np.float32), body.data.faces.astype(np.int64), parts)
