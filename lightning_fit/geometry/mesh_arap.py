"""Re-posing a mesh into its template's pose, as rigidly as possible (Sorkine and Alexa 2007)."""

from collections.abc import Iterable

import igl
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_template import PARTS, Template

_ITERATIONS = 10


def nearest_neutral_pose(meshes: Iterable[mesh.Vertices], template: Template) -> mesh.Vertices:
    """`neutral_pose` of whichever of one person's meshes a rigid motion brings nearest to the template."""

    def distance(vertices: mesh.Vertices) -> float:
        aligned = _centred(vertices) @ _turn(vertices, template.vertices).T
        return float(np.linalg.norm(aligned - _centred(template.vertices), axis=1).mean())

    return neutral_pose(min(meshes, key=distance), template)


def neutral_pose(vertices: mesh.Vertices, template: Template) -> mesh.Vertices:
    """The same person in the template's pose.

    The core of each part is turned, unchanged, to lie as the template's does. The parts are shifted
    to meet again at their seams, and libigl's ARAP fills in the surface between the cores.
    """
    vertices, parts, depths = vertices.astype(np.float64), template.parts, template.depths
    rotations, core = np.tile(np.eye(3), (PARTS, 1, 1)), np.zeros(len(vertices), bool)
    for part in np.unique(parts):
        members = parts == part
        core |= members & (depths >= np.median(depths[members]))
        rotations[part] = _turn(vertices[members], template.vertices[members])
    start = np.einsum("vij,vj->vi", rotations[parts], vertices) + _shifts(vertices, rotations, template)[parts]

    proper = np.linalg.norm(mesh.area_normals(vertices, template.faces), axis=1) > 1e-10 * template.size**2
    used, faces = mesh.submesh(template.faces[proper], np.ones(len(vertices), bool))
    handles = np.flatnonzero(core[used]).astype(np.int32)
    if len(handles) < len(used):
        data = igl.ARAPData()
        data.energy, data.max_iter = igl.ARAP_ENERGY_TYPE_SPOKES_AND_RIMS, _ITERATIONS
        igl.arap_precomputation(vertices[used], faces, 3, handles, data)
        start[used] = igl.arap_solve(start[used][handles], data, start[used])
    return (_centred(start) + template.vertices.mean(axis=0)).astype(np.float32)


def _centred(points: mesh.Vertices) -> mesh.Vertices:
    return points - points.mean(axis=0)


def _turn(points: mesh.Vertices, target: mesh.Vertices) -> Float[np.ndarray, "3 3"]:
    if len(points) < 3:
        return np.eye(3)
    return Rotation.align_vectors(_centred(target), _centred(points))[0].as_matrix()


def _shifts(
    vertices: mesh.Vertices, rotations: Float[np.ndarray, "parts 3 3"], template: Template
) -> Float[np.ndarray, "parts 3"]:
    """Least-squares translations under which two parts carry each edge between them to the same place."""
    edges = mesh.edges(template.faces)
    first, second = template.parts[edges].T
    gaps = np.einsum("eij,ej->ei", rotations[second] - rotations[first], vertices[edges].mean(axis=1))
    seam = first != second
    return np.linalg.lstsq(np.eye(PARTS)[first[seam]] - np.eye(PARTS)[second[seam]], gaps[seam])[0]
