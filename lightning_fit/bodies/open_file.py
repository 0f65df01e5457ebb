"""The shipped open body, as `data/open_body.npz` stores it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_fit.bodies.anatomy import named_keypoints
from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.joints import JOINT_NAMES, OPEN_PARENTS
from lightning_fit.common.files import check_version
from lightning_fit.common.pickles import load_npz

FORMAT_VERSION = 1
_BASES = ("shape_basis", "face_basis", "expression_basis")


def read_open_body(path: Path, reduced: bool = False) -> BodyData:
    """The full body, or the reduced one: a subset of its vertices on the very same skeleton."""
    stored = load_npz(path)
    check_version(stored.get("format_version"), FORMAT_VERSION, path)
    names, template, regressor = JOINT_NAMES["open"], stored["template"], stored["joint_regressor"]
    bases = [stored.pop(key).astype(np.float32) for key in _BASES]
    # Most features move nothing. Laid out feature by feature, their zeros are never written and take no memory.
    pose_basis = np.zeros((9 * (len(names) - 1), *template.shape), np.float32).transpose(1, 2, 0)
    pose_basis[..., stored["pose_features"]] = stored.pop("pose_basis")
    joints = regressor @ template
    joint_basis = np.concatenate([np.tensordot(regressor, basis, axes=1) for basis in bases], axis=-1)
    joint_basis[..., -bases[-1].shape[-1] :] = 0  # Expressions move no joint.

    mesh = "reduced_" if reduced else ""
    kept = stored["reduced_vertices"] if reduced else slice(None)
    pairs = zip(stored["landmark_names"].tolist(), stored[f"{mesh}landmarks"].tolist(), strict=True)
    landmarks = {name: dict.fromkeys(ends, 1 / len(set(ends))) for name, ends in pairs}
    groups = {key.removeprefix("group_"): ids for key, ids in stored.items() if key.startswith("group_")}
    data = BodyData(
        name="open-reduced" if reduced else "open",
        family="open",
        joint_names=names,
        parents=OPEN_PARENTS,
        template=template[kept],
        faces=stored[f"{mesh}faces"].astype(np.int64),
        weights=stored["weights"][kept],
        joint_regressor=stored[f"{mesh}joint_regressor"],
        shape_basis=bases[0][kept],
        face_basis=bases[1][kept],
        expression_basis=bases[2][kept],
        pose_basis=pose_basis[kept],
        rest_joints=joints,
        joint_basis=joint_basis,
        keypoints=named_keypoints(landmarks, names, joints, len(template[kept])),
        expression_names=tuple(stored["expression_names"].tolist()),
    )
    if not reduced:
        return replace(data, groups=groups, uvs=stored["uvs"], uv_faces=stored["uv_faces"].astype(np.int64))
    groups = {name: np.flatnonzero(np.isin(stored["reduced_vertices"], ids)) for name, ids in groups.items()}
    return replace(data, groups={name: ids for name, ids in groups.items() if len(ids)})
