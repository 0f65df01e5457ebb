"""The body as the losses see it: its keypoints and a coarse, even mesh, posed in front of the camera."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import dijkstra
from torch import Tensor, nn

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.datasets.video.base import JOINTS, BodyInCamera
from lightning_fit.datasets.video.crops import KEYPOINTS
from lightning_fit.geometry.mesh import area_normals, edge_lengths, unit
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.geometry.rotations import from_rotvec


class LossBody(nn.Module):
    """Poses a `BodyInCamera`, with relaxed hands and the pelvis at the origin."""

    extremities: Float[Tensor, "joints 3 3"]

    def __init__(self, body: BodyModel, vertices: int) -> None:
        super().__init__()
        self.body = body
        self.vertex_ids, self.faces = coarse_mesh(body.data.template, body.data.faces, vertices)
        self.surface, self.keypoints = body.select(self.vertex_ids), keypoint_set(body, KEYPOINTS)
        rest = np.zeros((body.num_joints, 3), np.float32)
        if fingers := finger_joints(body):
            rest[fingers] = relaxed_hands()
        self.register_buffer("extremities", from_rotvec(torch.from_numpy(rest[JOINTS:])), persistent=False)

    def forward(self, capture: BodyInCamera) -> PosedBody:
        rotations = torch.cat([capture.rotations, self.extremities.expand(len(capture.betas), -1, -1, -1)], dim=1)
        return self.body.pose(rotations, -self.body.rest_joints(capture.betas)[:, 0], capture.betas)


def coarse_mesh(
    vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"], count: int
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, "coarse_faces 3"]]:
    """Vertices that lie as far apart as they can, and the triangles left when all others collapse onto the nearest.

    Body models spend half of their vertices on the head and the hands, which would outweigh the rest in every loss.
    """
    columns, distances, kept = np.ascontiguousarray(vertices.T), np.full(len(vertices), np.inf, np.float32), [0]
    for _ in range(min(count, len(vertices)) - 1):
        np.minimum(distances, np.square(columns - columns[:, kept[-1], None]).sum(axis=0), out=distances)
        kept.append(int(distances.argmax()))
    ids = np.unique(kept)
    *_, sources = dijkstra(edge_lengths(vertices, faces), indices=ids, min_only=True, return_predecessors=True)
    corners = sources[faces]
    whole = (corners >= 0).all(axis=1) & (corners != np.roll(corners, 1, axis=1)).all(axis=1)
    return ids, np.searchsorted(ids, corners[whole])


def visible_vertices(
    vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"], least_cosine: float = 0.0
) -> Bool[np.ndarray, " vertices"]:
    """The corners of the triangles that a ray from the camera, at the origin, to their centre meets first.

    `least_cosine` leaves out triangles that are seen at a glancing angle.
    """
    centres = vertices[faces].mean(axis=1)
    facing = np.flatnonzero(-(unit(area_normals(vertices, faces)) * unit(centres)).sum(axis=1) > least_cosine)
    hits = RayCaster(vertices, faces).cast(np.zeros(3), centres[facing])
    visible = np.zeros(len(vertices), bool)
    visible[faces[hits.face[hits.face == facing[hits.ray]]]] = True
    return visible
