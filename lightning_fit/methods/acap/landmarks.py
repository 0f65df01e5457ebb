"""Named points on a mesh that has no skeleton."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_template import Template

_WIDENING = 1.5


def landmark_regressor(template: Template, body: BodyModel, names: Sequence[str]) -> Float[Tensor, "points vertices"]:
    """Weights on the template's vertices. A name is a keypoint or joint of the body, or a vertex number."""
    count, rows = len(template.vertices), []
    for name in names:
        if name.isdecimal():
            if len(name) > 9 or int(name) >= count:
                raise InputError(f"The landmark {name} is beyond the model's {count:,} vertices, which count from 0.")
            rows.append(torch.from_numpy(np.eye(1, count, int(name), dtype=np.float32)))
        elif count != body.num_vertices:
            raise InputError(f"This model's mesh has no named points such as {name!r}. Use its vertex numbers.")
        else:
            rows.append(on_vertices(template, body, keypoint_matrix(body, [name])))
    return torch.cat(rows)


def on_vertices(
    template: Template, body: BodyModel, matrix: Float[np.ndarray, "points vertices_and_joints"]
) -> Float[Tensor, "points vertices"]:
    """Replace each joint by an average of the skin around it, exact in the rest pose."""
    count, joints = len(template.vertices), body.joint_template.cpu().numpy()
    regressor = matrix[:, :count].astype(np.float64)
    for joint in np.flatnonzero(matrix[:, count:].any(axis=0)):
        regressor += np.outer(matrix[:, count + joint], _surround(template.vertices, template.areas, joints[joint]))
    return torch.tensor(regressor, dtype=torch.float32)


def _surround(
    vertices: mesh.Vertices, areas: Float[np.ndarray, " vertices"], centre: Float[np.ndarray, " 3"]
) -> Float[np.ndarray, " vertices"]:
    """Affine weights nearest to a Gaussian average, whose width is set by how deep `centre` lies."""
    offsets = vertices - centre
    distances = np.linalg.norm(offsets, axis=1)
    width = _WIDENING * np.sort(distances)[:6].mean()
    kernel = areas * np.exp(-((distances / width) ** 2)) * (distances < 2 * width)
    basis = np.c_[np.ones(len(offsets)), offsets / width]
    return kernel * (basis @ np.linalg.lstsq(basis.T @ (kernel[:, None] * basis), np.eye(4)[0])[0])
