"""As-consistent-as-possible (ACAP) deformation features of triangle meshes.

The feature of a vertex is the linear map that takes its one-ring on a reference mesh to its one-ring
on a deformed mesh, split into a rotation and a symmetric stretch. It has nine values: a rotation
vector that varies smoothly over the surface, then S11 S12 S13 S22 S23 S33 of the stretch minus the
identity. The reference is zero, and features of large deformations still add and interpolate well.
Equation numbers are those of Jiang et al., "Disentangled Human Body Embedding Based on Deep
Hierarchical Neural Network".

    space = DeformationSpace(reference, faces)
    halfway = space.decode(space.encode(vertices) / 2)

Inside, 3 x 3 matrices keep their two axes first, so that each step is arithmetic on whole arrays.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from torch import Tensor

from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_consistency import consistent_rotations, nearest_equivalent
from lightning_fit.geometry.mesh_linear import SparseProduct, SparseSolve
from lightning_fit.geometry.rotations import to_rotvec

Features = Float[Tensor, "*batch vertices 9"]
Positions = Float[Tensor, "*batch vertices 3"]
Matrices = Float[Tensor, "3 3 *items"]

_NORMAL_WEIGHT = 0.05  # of the normal as an extra edge, against all the edges of the one-ring
_POLAR_STEPS = 7


class DeformationSpace:
    """The ACAP features of all meshes that share one reference's connectivity.

    Args:
        reference: The undeformed vertices, (vertices, 3).
        faces: Its triangles, (faces, 3).
        anchor: The vertex whose rotation is taken to be under half a turn.
        refinements: How often encoding feeds its round-trip error back in, since Eq. 1 alone smooths the mesh.
    """

    def __init__(self, reference: mesh.Vertices, faces: mesh.Faces, anchor: int = 0, refinements: int = 2) -> None:
        self.reference = np.asarray(reference, np.float64)
        self.faces = np.asarray(faces, np.int64)
        self.refinements = refinements
        self.edges = mesh.edges(self.faces)
        count = len(self.reference)
        weights = mesh.cotangent_weights(self.reference, self.faces)
        self.components: Int[np.ndarray, " vertices"] = csgraph.connected_components(weights)[1]
        self._anchors = np.unique(self.components, return_index=True)[1]
        self._anchors[self.components[anchor]] = anchor

        self._incidence = SparseProduct(mesh.incidence(self.faces, count))
        members = sparse.csr_array((np.ones(count), (self.components, np.arange(count))))
        self._component_means = SparseProduct(members / members.sum(axis=1)[:, None])
        normals = self._normals(torch.from_numpy(self.reference.T[..., None]))[..., 0].T.numpy()
        from_edges, from_normals, self._unobserved = _gradient_operators(self.reference, normals, weights)
        self._from_edges, self._from_normals = SparseProduct(from_edges), SparseProduct(from_normals)

        self.laplacian, divergence = _poisson_system(self.reference, weights, self.components)
        self._divergence = SparseProduct(divergence)
        self._solve = SparseSolve(self.laplacian + sparse.csr_array(([1.0], ([anchor], [anchor])), (count, count)))

    @torch.no_grad()
    def encode(self, vertices: Positions) -> Features:
        """Features of meshes (Eq. 1). Position is lost; orientation is kept."""
        points = vertices.reshape(-1, *vertices.shape[-2:])
        points = (points - points.mean(dim=1, keepdim=True)).permute(2, 1, 0).contiguous()
        gradients = self._apply(self._from_edges, points) + self._apply(self._from_normals, self._normals(points))
        gradients += torch.from_numpy(self._unobserved).to(points)[..., None]
        for _ in range(self.refinements):
            gradients += self._apply(self._from_edges, points - self._integrate(gradients))
        features = split_gradients(gradients).transpose(0, 1).contiguous()
        unwrapped = [consistent_rotations(each, self.edges, self._anchors) for each in features[..., :3].cpu().numpy()]
        features[..., :3] = torch.from_numpy(np.stack(unwrapped)).to(features)
        return features.reshape(*vertices.shape[:-1], 9)

    def decode(self, features: Features, like: Positions | None = None) -> Positions:
        """The meshes that best match features (Eq. 6), differentiably, with their mean at the origin.

        A separate component follows the nearest point of the rest, as eyes follow a head. With
        `like`, each component is instead centred where it is on those meshes.
        """
        count = features.shape[-2]
        flat = features.reshape(-1, count, 9).permute(2, 1, 0).contiguous()
        vertices = self._integrate(join_gradients(flat)).permute(2, 1, 0).reshape(*features.shape[:-1], 3)
        if like is None:
            return vertices
        gaps = (like - vertices).movedim(-2, 0)
        shifts = self._component_means(gaps.reshape(count, -1))[
            torch.from_numpy(self.components).to(gaps.device).long()
        ]
        return vertices + shifts.reshape(gaps.shape).movedim(0, -2)

    def _normals(self, points: Float[Tensor, "3 vertices batch"]) -> Float[Tensor, "3 vertices batch"]:
        """Normals that grow with the mesh as its edges do, so that uniform scaling is fitted exactly."""
        a, b, c = (points.index_select(1, corner) for corner in torch.as_tensor(self.faces.T, device=points.device))
        summed = torch.stack([self._incidence(axis) for axis in _cross(b - a, c - a)])
        return summed / summed.square().sum(dim=0).clamp_min(1e-36) ** 0.25

    @staticmethod
    def _apply(
        operator: SparseProduct, points: Float[Tensor, "3 vertices batch"]
    ) -> Float[Tensor, "3 3 vertices batch"]:
        return torch.stack([operator(axis).reshape(3, *axis.shape) for axis in points])

    def _integrate(self, gradients: Float[Tensor, "3 3 vertices batch"]) -> Float[Tensor, "3 vertices batch"]:
        solved = self._solve(torch.cat([self._divergence(row.flatten(0, 1)) for row in gradients], dim=1))
        return (solved - solved.mean(dim=0)).unflatten(1, (3, -1)).transpose(0, 1)


class PartFeatures:
    """The coarse feature: one affine map for each part of a mesh, in the same nine values (Eq. 2 to 4)."""

    def __init__(self, reference: mesh.Vertices, parts: Int[np.ndarray, " vertices"], count: int) -> None:
        members = np.eye(count)[parts].T
        self._means = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        centred = members[..., None] * (reference - (self._means @ reference)[:, None])
        scatter = centred.transpose(0, 2, 1) @ centred
        inverse = np.linalg.pinv(scatter, rcond=1e-9)
        self._fit = centred @ inverse
        self._unobserved = np.eye(3) - scatter @ inverse  # a flat or empty part keeps its missing directions

    @torch.no_grad()
    def encode(self, vertices: Positions, features: Features) -> Float[Tensor, "*batch parts 9"]:
        """Each part's rotation takes the number of turns that its vertices have in `features`."""
        fit, unobserved, means = (torch.from_numpy(a).to(vertices) for a in (self._fit, self._unobserved, self._means))
        maps = torch.einsum("...vi,pvj->...pij", vertices - vertices.mean(dim=-2, keepdim=True), fit) + unobserved
        coarse = split_gradients(maps.movedim((-2, -1), (0, 1)))
        rotvec = nearest_equivalent(coarse[..., :3].cpu().numpy(), (means @ features[..., :3]).cpu().numpy())
        coarse[..., :3] = torch.from_numpy(rotvec).to(coarse)
        return coarse


def split_gradients(gradients: Matrices) -> Float[Tensor, "*items 9"]:
    """Polar decomposition T = R S with det R = 1, as features whose angles lie in [0, pi]."""
    rotation = _polar_rotation(gradients)
    stretch = [(rotation[:, i] * gradients[:, j]).sum(dim=0) - float(i == j) for i in range(3) for j in range(i, 3)]
    rotvec = to_rotvec(rotation.movedim((0, 1), (-2, -1)))
    return torch.cat([rotvec, torch.stack(stretch, dim=-1)], dim=-1)


def join_gradients(features: Float[Tensor, "9 *items"]) -> Matrices:
    """T = R S, by Rodrigues' formula on the columns of S; smooth at zero rotation."""
    x, y, z, xx, xy, xz, yy, yz, zz = features
    angle = (x * x + y * y + z * z + 1e-12).sqrt()
    scale = (angle / 2).sin() / angle
    vector, scalar = torch.stack([x * scale, y * scale, z * scale])[:, None], (angle / 2).cos()
    stretch = torch.stack([xx + 1, xy, xz, xy, yy + 1, yz, xz, yz, zz + 1]).unflatten(0, (3, 3))
    turned = _cross(2 * vector, stretch)
    return stretch + scalar * turned + _cross(vector, turned)


def _cross(a: Float[Tensor, "3 *#items"], b: Float[Tensor, "3 *#items"]) -> Float[Tensor, "3 *items"]:
    (ax, ay, az), (bx, by, bz) = a, b
    return torch.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def _polar_rotation(gradients: Matrices) -> Matrices:
    """Higham's scaled Newton iteration; the few inverted or flattened maps go to the much slower SVD."""
    rotation = gradients
    for _ in range(_POLAR_STEPS):
        a, b, c = rotation
        cofactors = torch.stack([_cross(b, c), _cross(c, a), _cross(a, b)])
        determinant = (a * cofactors[0]).sum(dim=0)
        scale = determinant.rsqrt().sqrt()  # not a number for an inverted map
        previous, rotation = rotation, rotation * (scale / 2) + cofactors / (2 * scale * determinant)
    failed = ~((rotation - previous).abs().sum(dim=(0, 1)) < 1e-3)
    if failed.any():
        import roma  # which is slow to import, and seldom needed here

        rotation[:, :, failed] = roma.special_procrustes(gradients[:, :, failed].movedim(2, 0)).movedim(0, 2)
    return rotation


def _gradient_operators(
    reference: mesh.Vertices, normals: mesh.Vertices, weights: sparse.csr_array
) -> tuple[sparse.sparray, sparse.sparray, Float[np.ndarray, "3 3 vertices"]]:
    """Eq. 1 in closed form: T is linear in the deformed vertices and normals, plus a constant.

    The normal is an extra edge, without which a flat one-ring leaves T undetermined. Where even
    that is not enough (a lone vertex, a ring without area), the constant completes T to the identity.
    """
    count, ring = len(reference), weights.tocoo()
    spokes = reference[ring.col] - reference[ring.row]
    scatter = np.zeros((count, 3, 3))
    np.add.at(scatter, ring.row, ring.data[:, None, None] * spokes[:, :, None] * spokes[:, None])
    size, length = np.trace(scatter, axis1=1, axis2=2), (normals**2).sum(axis=1)
    weighted = normals * np.where(length > 1e-6 * size, _NORMAL_WEIGHT * size / np.maximum(length, 1e-300), 0)[:, None]
    scatter += weighted[:, :, None] * normals[:, None]
    inverse = np.linalg.pinv(scatter, rcond=1e-7, hermitian=True)

    per_spoke = np.einsum("eij,ej->ie", inverse[ring.row], ring.data[:, None] * spokes)
    blocks = [sparse.csr_array((values, (ring.row, ring.col)), shape=weights.shape) for values in per_spoke]
    from_edges = sparse.vstack([block - sparse.diags_array(block.sum(axis=1)) for block in blocks])
    from_normals = sparse.vstack([sparse.diags_array(values) for values in np.einsum("vij,vj->iv", inverse, weighted)])
    return from_edges, from_normals, (np.eye(3) - scatter @ inverse).transpose(1, 2, 0)


def _poisson_system(
    reference: mesh.Vertices, weights: sparse.csr_array, components: Int[np.ndarray, " vertices"]
) -> tuple[sparse.csr_array, sparse.sparray]:
    """Eq. 6 as `laplacian @ p = divergence @ T`: every spoke i -> j asks that p_j - p_i = T_i (q_j - q_i).

    Each component but the largest hangs from that one by a single spoke, which places it and
    cannot distort it.
    """
    ring = weights.tocoo()
    order = np.argsort(components, kind="stable")
    largest, *others = sorted(np.split(order, np.flatnonzero(np.diff(components[order])) + 1), key=len, reverse=True)
    tree, bridges = KDTree(reference[largest]), np.zeros((len(others), 2), int)
    for bridge, members in zip(bridges, others, strict=True):
        distances, nearest = tree.query(reference[members])
        bridge[:] = largest[nearest[distances.argmin()]], members[distances.argmin()]
    start, end = np.r_[ring.row, bridges[:, 0]], np.r_[ring.col, bridges[:, 1]]

    identity = sparse.eye_array(len(reference), format="csr")
    difference = identity[end] - identity[start]
    weighted = difference.T @ sparse.diags_array(np.r_[ring.data, np.ones(len(bridges))])
    divergence = [weighted @ sparse.diags_array(axis) @ identity[start] for axis in (difference @ reference).T]
    return (weighted @ difference).tocsr(), sparse.hstack(divergence)
