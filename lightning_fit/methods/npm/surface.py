"""The zero level of a shape code: as loose points for the fit, and as a mesh at the end."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lightning_fit.geometry import mesh
from lightning_fit.methods.npm.shape import ShapeDecoder

CHUNK = 2**16
"""Points decoded at once, which bounds the memory of the paper's wide networks."""

_SEARCH_RESOLUTION = 64
_PROJECTIONS = 3
_INVERSIONS = 12
_LEAP = 0.003


class OrientedPoints(NamedTuple):
    points: Float[Tensor, "points 3"]
    normals: Float[Tensor, "points 3"]


@torch.no_grad()
def distances(decoder: ShapeDecoder, code: Float[Tensor, " size"], points: Float[Tensor, "*batch 3"]) -> Tensor:
    values = [decoder(code[None], chunk[None])[0] for chunk in points.reshape(-1, 3).split(CHUNK)]
    return torch.cat(values).view(points.shape[:-1])


def surface_points(decoder: ShapeDecoder, code: Float[Tensor, " size"], count: int) -> OrientedPoints:
    """An even sample in random order: points of the cells near the surface, moved onto it by Newton's method."""
    nodes, spacing = _lattice(decoder, _SEARCH_RESOLUTION)
    away = distances(decoder, code, nodes).abs()
    near = nodes[away <= away.min() + spacing / 2]
    rng = np.random.default_rng(0)
    chosen = torch.as_tensor(np.resize(rng.permutation(len(near)), count), device=code.device)
    points = near[chosen] + spacing * torch.as_tensor(rng.uniform(-0.5, 0.5, (count, 3))).to(near)
    return _project(decoder, code, points, spacing)


@torch.no_grad()
def carry(
    decoder: ShapeDecoder, vertices: Float[Tensor, "vertices 3"], source: Tensor, target: Tensor
) -> Float[Tensor, "vertices 3"]:
    """Vertices on the surface of the shape code `source`, moved to the like places on a nearby code's."""
    anchors = decoder.anchors(source[None], vertices[None])[0]
    for _ in range(_INVERSIONS):
        vertices = vertices + decoder.box.reach * (anchors - decoder.anchors(target[None], vertices[None])[0]) / 2
    return _project(decoder, target, vertices, _LEAP).points


def extract_mesh(
    decoder: ShapeDecoder, code: Float[Tensor, " size"], resolution: int
) -> tuple[Float[Tensor, "vertices 3"], Int[Tensor, "faces 3"]]:
    """Marching cubes. The mesh is closed and faces outwards; specks apart from the main surface are dropped."""
    from skimage.measure import marching_cubes

    nodes, spacing = _lattice(decoder, resolution)
    volume = distances(decoder, code, nodes).cpu().numpy()
    # A decoder in its first steps has no inside yet, and gives the region of its lowest values.
    level = 0.0 if volume.min() < 0 else float(np.quantile(volume, 0.02)) + 1e-6
    padded = np.pad(volume - level, 1, constant_values=spacing)
    vertices, faces, *_ = marching_cubes(padded, 0.0, allow_degenerate=False)
    kept, faces = mesh.submesh(faces, _large_pieces(faces, len(vertices)))
    steps = (nodes[1, 1, 1] - nodes[0, 0, 0]) * torch.as_tensor(vertices[kept] - 1).to(nodes)
    return nodes[0, 0, 0] + steps, torch.as_tensor(faces.astype(np.int64), device=code.device)


def _large_pieces(faces: mesh.Faces, count: int) -> np.ndarray:
    edges = faces[:, [0, 1, 1, 2]].reshape(-1, 2)
    _, piece = connected_components(mesh.edge_graph(edges, np.ones(len(edges)), count), directed=False)
    sizes = np.bincount(piece)
    return sizes[piece] >= 0.005 * sizes.max()


def _lattice(decoder: ShapeDecoder, resolution: int) -> tuple[Float[Tensor, "x y z 3"], float]:
    sides = (2 * decoder.box.reach).tolist()
    spacing = max(sides) / (resolution - 1)
    return decoder.box.lattice(tuple(max(round(side / spacing), 1) + 1 for side in sides)), spacing


def _project(decoder: ShapeDecoder, code: Tensor, points: Tensor, limit: float) -> OrientedPoints:
    """Newton steps of at most `limit` towards the surface."""
    if len(points) > CHUNK // 4:
        parts = [_project(decoder, code, chunk, limit) for chunk in points.split(CHUNK // 4)]
        return OrientedPoints(*map(torch.cat, zip(*parts, strict=True)))
    for _ in range(_PROJECTIONS):
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            distance = decoder(code[None].detach(), points[None])[0]
            (gradient,) = torch.autograd.grad(distance.sum(), points)
        slope = gradient.norm(dim=-1, keepdim=True).clamp_min(1e-6)
        normals = gradient / slope
        points = points.detach() - normals * (distance.detach()[:, None] / slope).clamp(-limit, limit)
    return OrientedPoints(points, normals)
