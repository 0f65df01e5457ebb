"""Linear identity bases from a sample of T-posed adults, and the joint regressor that goes with them."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.optimize import nnls
from torch import Tensor

from lightning_fit.bodies.open_body.rig import FLIP, MIRRORED, NAMES, Joints, Vertices

NUM_BETAS = 32
NUM_FACE_IDENTITY = 64

_JOINT_SHARE = 3.0
"""How much the 22 body joints count beside the skin, so that limb lengths come early in the basis."""
_CANDIDATES = 160
_EXACT = 100.0


@dataclass(frozen=True)
class Identity:
    """Rows are the vertices and then the joints. Components have unit variance over the sample."""

    mean: Float[Tensor, "points 3"]
    body: Float[Tensor, "points 3 betas"]
    face: Float[Tensor, "points 3 face_identity"]


def fit_identity(
    vertices: Vertices, joints: Joints, faces: Int[Tensor, "faces 3"], head: Float[Tensor, "vertices"]
) -> Identity:
    """Split variation by the soft mask `head`, as in Hewitt et al.'s Procedural Humans, section 1.1.3.

    Body identity only carries the head about; face identity is what changes relative to the head joint.
    """
    count = vertices.shape[1]
    offsets = torch.cat([vertices, joints], dim=1)
    mean = offsets.mean(dim=0)
    offsets -= mean
    mask = torch.cat([head, torch.tensor([float(name.endswith("_eye")) for name in NAMES])])
    face = mask[:, None] * (offsets - offsets[:, count + NAMES.index("head"), None])
    offsets -= face

    areas = _vertex_areas(mean[:count], faces)
    importance = torch.cat([areas / areas.sum(), torch.zeros(len(NAMES))])
    # The face is judged on its features, which are finely meshed, as much as on the skull.
    face_basis = _components(face, importance.sqrt() * (mask > 0), NUM_FACE_IDENTITY)
    importance[count : count + 22] = _JOINT_SHARE / 22
    return Identity(mean, _components(offsets, importance, NUM_BETAS), face_basis)


def fit_joint_regressor(
    identity: Identity,
    expressions: Float[Tensor, "vertices 3 expressions"],
    mirror: Int[Tensor, "vertices"],
    surfaces: Bool[Tensor, "joints vertices"],
) -> Float[Tensor, "joints vertices"]:
    """Sparse convex weights on each joint's surface that follow it through identities and ignore expression."""
    count = len(mirror)
    still = torch.nn.functional.pad(expressions, (0, 0, 0, 0, 0, len(NAMES)))
    mean = identity.mean
    rows = torch.cat([_EXACT * mean[..., None], identity.body, identity.face, 0.3 * still], dim=-1).flatten(1).double()
    regressor = torch.zeros(len(NAMES), count)
    for joint, name in enumerate(NAMES):
        if name.startswith("right"):
            continue
        near = _spread_around(mean[count + joint], mean[:count], surfaces[joint])
        system = np.vstack([(rows[near] - rows[count + joint]).T.numpy(), np.ones(len(near))])
        weights, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(near))
        regressor[joint, near] = torch.from_numpy(weights / weights.sum()).float()
    regressor = regressor + regressor[MIRRORED][:, mirror]
    return regressor / regressor.sum(dim=1, keepdim=True)


def symmetrise(
    values: Float[Tensor, "points 3 ..."], mirror: Int[Tensor, "vertices"]
) -> Float[Tensor, "vertices 3 ..."]:
    """The rows of the vertices, made exactly symmetric."""
    return (values[: len(mirror)] + values[mirror] * FLIP.view(3, *[1] * (values.ndim - 2))) / 2


def _components(
    offsets: Float[Tensor, "samples points 3"], importance: Float[Tensor, "points"], count: int
) -> Float[Tensor, "points 3 count"]:
    """Weighted principal components, through the samples' Gram matrix."""
    used = importance > 0
    weighted = (offsets[:, used] * importance[used, None].sqrt()).flatten(1)
    scores = torch.linalg.eigh((weighted @ weighted.T).double()).eigenvectors.flip(1)[:, :count].float()
    basis = torch.tensordot(offsets, scores, dims=([0], [0])) / len(offsets) ** 0.5
    # An eigenvector's sign is arbitrary. Let the pattern of vertical moves fix it, so that a rebuild agrees.
    return basis * (basis[:, 1] * importance[:, None]).pow(3).sum(dim=0).sign()


def _vertex_areas(vertices: Float[Tensor, "vertices 3"], faces: Int[Tensor, "faces 3"]) -> Float[Tensor, "vertices"]:
    a, b, c = vertices[faces].unbind(1)
    areas = torch.linalg.cross(b - a, c - a).norm(dim=-1) / 6
    return torch.zeros(len(vertices)).index_add(0, faces.flatten(), areas.repeat_interleave(3))


def _spread_around(
    centre: Float[Tensor, "3"], vertices: Float[Tensor, "vertices 3"], allowed: Bool[Tensor, "vertices"]
) -> Int[Tensor, "candidates"]:
    """The nearest allowed vertex in each of many directions, which together enclose the centre."""
    ids = allowed.nonzero()[:, 0]
    offsets = vertices[ids] - centre
    distances = offsets.norm(dim=-1)
    steps = torch.arange(_CANDIDATES) + 0.5
    height, angle = 1 - 2 * steps / _CANDIDATES, steps * torch.pi * (3 - 5**0.5)
    ring = (1 - height**2).sqrt()
    directions = torch.stack([ring * angle.cos(), height, ring * angle.sin()], dim=-1)
    alignment = directions @ (offsets / distances[:, None]).T
    return ids[(distances.log() + 25 * (1 - alignment)).argmin(dim=1)].unique()
