"""Connectivity conversion (Eq. 14): the body's mesh, or its head, registered onto any scan.

It needs no trained model. The prior is a sparse basis learned on the spot, as in the paper, from 70
examples of shape and 70 of pose; here the body model makes them.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from scipy.sparse import csgraph

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.parts import body_template
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.meshes.generated import BodyMeshConfig, BodyMeshData
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.fitting.scan.inputs import Scans, read_scans
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_template import Template, template_from_examples
from lightning_fit.methods.acap.fit_scan import fit_scans
from lightning_fit.methods.acap.landmarks import landmark_regressor
from lightning_fit.methods.acap.sparse_basis import SparseBasis, learn_sparse_basis
from lightning_fit.methods.acap.terms import SparsePrior

_EXAMPLES = 70
_SPARSITY = 4.0


class Registered(NamedTuple):
    """A template on one scan, in that scan's coordinates."""

    vertices: mesh.Vertices
    distance: float
    """The mean distance from the template's visible surface to the scan, as a share of the template's size."""
    folded: int


@dataclass(frozen=True, eq=False)
class Registration:
    """A template and its deformation prior, made once for any number of scans."""

    body: BodyModel
    kept: Int[np.ndarray, " vertices"]
    basis: SparseBasis

    @classmethod
    @torch.no_grad()
    def of_body(cls, body: BodyModel) -> "Registration":
        data = BodyMeshData(BodyMeshConfig("bodies", identities=_EXAMPLES, poses=_EXAMPLES), body)
        examples = torch.tensor(np.stack(list(data.training_meshes().meshes)))
        return cls(body, np.arange(body.num_vertices), learn_sparse_basis(data.template, examples))

    @classmethod
    @torch.no_grad()
    def of_head(cls, body: BodyModel) -> "Registration":
        """The skin of the head, with examples of face shape and of expression."""
        data = body.data
        graph = mesh.edge_lengths(data.template, data.faces)
        components = csgraph.connected_components(graph)[1]
        skin = components == np.bincount(components).argmax()
        kept, faces = mesh.submesh(data.faces, skin & np.isin(np.arange(len(skin)), data.groups["head"]))

        rng = np.random.default_rng(0)
        shapes = [rng.standard_normal((2 * _EXAMPLES, size)) for size in (body.num_betas, body.num_face_identity)]
        expressions = rng.random((2 * _EXAMPLES, body.num_expression)) * (
            rng.random((2 * _EXAMPLES, body.num_expression)) < 0.2
        )
        expressions[:_EXAMPLES] = 0
        for values in shapes:
            values[_EXAMPLES:] = 0
        coefficients = (torch.tensor(values).float() for values in (*shapes, expressions))
        examples = body.pose(torch.eye(3).expand(2 * _EXAMPLES, 1, 3, 3), None, *coefficients).points(body.select(kept))
        template = template_from_examples(data.template[kept], faces, examples[:: _EXAMPLES // 8])
        return cls(body, kept, learn_sparse_basis(template, examples))

    @property
    def template(self) -> Template:
        return self.basis.template

    def metres_per_unit(self, observed: Scans) -> float:
        """The scale at which the scan's landmarks spread as widely as the template's."""
        return observed.spread_ratio(self._regressor(observed).numpy() @ self.template.vertices)

    def register(self, observed: Scans, scale: float) -> list[Registered]:
        """The scans are multiplied by `scale` for the fit, and the results divided by it."""
        observed, template = observed.scaled(scale), self.template
        landmarks = torch.tensor(observed.landmarks).float()
        fit = fit_scans(
            self.basis, SparsePrior(_SPARSITY), observed.scans, self._regressor(observed), landmarks, free_vertices=True
        )
        results = []
        for vertices, scan in zip(fit.vertices.numpy(), observed.scans, strict=True):
            distance = np.average(scan.distances(vertices), weights=template.areas * template.exposed) / template.size
            folded = mesh.folded_triangles(vertices, template.vertices, template.faces).sum()
            results.append(Registered(vertices / np.float32(scale), float(distance), int(folded)))
        return results

    def _regressor(self, observed: Scans) -> torch.Tensor:
        regressor = landmark_regressor(body_template(self.body), self.body, observed.names)[:, self.kept]
        for name, share in zip(observed.names, regressor.sum(dim=1), strict=True):
            if abs(share - 1) > 0.01:
                raise InputError(f"The landmark {name!r} is not on the skin of the head. Leave it out.")
        return regressor


@records_warnings
def register_scan(
    source: str | Path,
    landmarks: str | Path | None = None,
    *,
    body: str | Path = "open",
    region: Literal["body", "head"] = "body",
) -> FitResult:
    """The body's mesh moved onto a scan, with no trained model.

    Args:
        source: An .obj or .ply scan of any scale, or a folder of them.
        landmarks: A JSON file of named places on the scan. By default, the one of the same name beside it.
        body: `open`, `open-reduced`, or a model's file.
        region: Whether the scan is of a whole body or of a head.
    """
    observed, model = read_scans(source, landmarks), load_body(body)
    registration = Registration.of_head(model) if region == "head" else Registration.of_body(model)
    results = registration.register(observed, registration.metres_per_unit(observed))
    return FitResult(
        MeshSequence(np.stack([result.vertices for result in results]), registration.template.faces),
        None,
        "registration",
        metrics={
            "distance_percent": 100 * float(np.mean([result.distance for result in results])),
            "folded_triangles": sum(result.folded for result in results),
        },
        protocol={"body": model.name, "region": region},
        observations=Observations(observed.landmarks),
    )
