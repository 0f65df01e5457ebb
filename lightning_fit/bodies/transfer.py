"""A body model on another mesh, after section 1.1.3 of Hewitt et al., *Procedural Humans for Computer Vision*."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.mesh import Faces, Vertices, nearest_vertices
from lightning_fit.geometry.surface_map import SurfaceMap

Basis = Float[np.ndarray, "vertices 3 coefficients"]


def transfer(
    body: BodyModel, vertices: Vertices, faces: Faces, only: str | None = None, rigid: Collection[str] = ()
) -> BodyData:
    """The body with a new template, each vertex of which moves as the nearest point of the old one does.

    `only` is a vertex group that alone is read from. The groups in `rigid` are carried about by the betas without
    changing shape, and have no pose correctives.
    """
    data = body.data
    source = SurfaceMap.nearest(vertices, data.template, data.faces, None if only is None else _mask(data, only))
    moved = resample(body, source, faces, vertices)
    for group in rigid:
        mask = source(_mask(data, group))
        if not mask.any():
            raise InputError(f"No vertex of the mesh lies on the {group} of {data.name}, so that cannot be held rigid.")
        correctives = None if moved.pose_basis is None else moved.pose_basis * (1 - mask[:, None, None])
        moved = replace(moved, shape_basis=hold_rigid(moved.shape_basis, mask), pose_basis=correctives)
    return moved


def resample(body: BodyModel, source: SurfaceMap, faces: Faces, template: Vertices | None = None) -> BodyData:
    """The body at some points of its surface. Its joints stay exactly as they are; its UV map is lost.

    Bases, weights and groups are interpolated. The regressor and the keypoints, whose weights must still sum to one,
    move to the nearest new vertex.
    """
    data = body.data
    template = (source(data.template) if template is None else template).astype(np.float32)
    nearest = nearest_vertices(data.template, template)
    regressor = np.zeros((body.num_joints, len(template)), np.float32)
    np.add.at(regressor.T, nearest, data.joint_regressor.T)
    columns = [*nearest.tolist(), *range(len(template), len(template) + body.num_joints)]
    groups = {name: source.group(members) for name, members in data.groups.items()}
    face, expression, pose = (
        None if basis is None else source(basis) for basis in (data.face_basis, data.expression_basis, data.pose_basis)
    )
    return replace(
        data,
        template=template,
        faces=faces.astype(np.int64),
        weights=source(data.weights),
        joint_regressor=regressor,
        shape_basis=source(data.shape_basis),
        face_basis=face,
        expression_basis=expression,
        pose_basis=pose,
        rest_joints=body.joint_template.numpy(force=True),
        joint_basis=body.joint_basis.numpy(force=True),
        groups={name: members for name, members in groups.items() if len(members)},
        keypoints={name: renumbered(row, columns) for name, row in data.keypoints.items()},
        uvs=None,
        uv_faces=None,
    )


def hold_rigid(basis: Basis, mask: Float[np.ndarray, " vertices"]) -> Basis:
    """Under a soft mask, each blend shape becomes its mean there: that part is moved, but not deformed."""
    return basis + mask[:, None, None] * (masked_mean(basis, mask) - basis)


def masked_mean(basis: Basis, mask: Float[np.ndarray, " vertices"]) -> Float[np.ndarray, "3 coefficients"]:
    return np.tensordot(mask / mask.sum(), basis, axes=1)


def renumbered(keypoint: dict[int, float], columns: list[int]) -> dict[int, float]:
    """A keypoint on new columns. Weights that land on the same one add up."""
    moved: dict[int, float] = {}
    for column, weight in keypoint.items():
        moved[columns[column]] = moved.get(columns[column], 0.0) + weight
    return moved


def _mask(data: BodyData, group: str) -> Bool[np.ndarray, " vertices"]:
    if group not in data.groups:
        raise InputError(f"{data.name} has no vertex group {group!r}. Choose from {', '.join(data.groups)}.")
    return np.isin(np.arange(len(data.template)), data.groups[group])
