"""Named points on a mesh that has no skeleton."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from scipy.sparse import csgraph
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_template import Template

_WIDENING = 1.2


def landmark_regressor(
    template: Template, body: BodyModel, names: Sequence[str], joints: bool = False
) -> Float[Tensor, "points vertices"]:
    """Weights on the template's vertices. A name is a keypoint or joint of the body, or a vertex number.

    Where a name is both, as the hips are, it is the keypoint unless `joints` is set.
    """
    count = len(template.vertices)
    regressor = torch.zeros(len(names), count)
    for row, name in zip(regressor, names, strict=True):
        if name.isdecimal():
            if len(name) > 9 or int(name) >= count:
                raise InputError(f"The landmark {name} is beyond the model's {count:,} vertices, which count from 0.")
            row[int(name)] = 1
        elif not np.array_equal(template.faces, body.data.faces):
            raise InputError(f"This model's mesh has no named points such as {name!r}. Use its vertex numbers.")
        else:
            weights = keypoint_matrix(body, [name])[0]
            if joints and name in body.joint_names:
                weights = np.eye(1, len(weights), count + body.joint_names.index(name), dtype=np.float32)[0]
            used = np.flatnonzero(weights[count:])
            inside = surround(template, body.joint_template.cpu().numpy()[used])
            row += torch.from_numpy(weights[:count]) + torch.from_numpy(weights[count + used]) @ inside
    return regressor


def surround(template: Template, points: Float[np.ndarray, "points 3"]) -> Float[Tensor, "points vertices"]:
    """Points on or under the template's skin, such as joints, as averages of the skin around them.

    The weights are the affine ones nearest to a Gaussian that is as wide as the point lies deep, and
    they are exact on the template. The Gaussian follows the surface, so it does not leap to another limb.
    """
    graph = mesh.edge_lengths(template.vertices, template.faces)
    regressor = np.zeros((len(points), len(template.vertices)), np.float32)
    for row, point in zip(regressor, points, strict=True):
        offsets = template.vertices.astype(np.float64) - point
        distances = np.linalg.norm(offsets, axis=1)
        width = _WIDENING * np.sort(distances)[:6].mean()
        connected = np.isfinite(csgraph.dijkstra(graph, indices=distances.argmin(), limit=4 * width))
        kernel = template.areas * np.exp(-((distances / width) ** 2)) * (connected & (distances < 2 * width))
        basis = np.c_[np.ones(len(offsets)), offsets / width]
        row[:] = kernel * (basis @ np.linalg.lstsq(basis.T @ (kernel[:, None] * basis), np.eye(4)[0], rcond=1e-4)[0])
    return torch.from_numpy(regressor / regressor.sum(axis=1, keepdims=True))
