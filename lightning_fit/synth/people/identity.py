"""Male, female and neutral identities in one model's coefficients: section 1.2 of Hewitt et al.'s Procedural Humans."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.shape_map import shape_map
from lightning_fit.common.assets import asset
from lightning_fit.common.files import check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.geometry.mesh import nearest_vertices
from lightning_fit.synth.people.chart import SkinChart

FORMAT_VERSION = 1

_TAIL = 2.5
_MATCHED_BETAS = 10
_LONGEST_OFFSET = 0.95


class Identities(NamedTuple):
    """A Gaussian over a body's betas and then its face identity: `offset + z @ matrix` for a unit normal z."""

    offset: Float[np.ndarray, " coefficients"]
    matrix: Float[np.ndarray, "free coefficients"]

    @classmethod
    def of(cls, gendered: BodyModel, body: BodyModel) -> "Identities":
        """The shapes of a gendered model, in the betas of `body`."""
        mapping = shape_map(gendered, body)
        return cls(mapping.offset, mapping.matrix)

    def sample(self, rng: np.random.Generator) -> Float[np.ndarray, " coefficients"]:
        return (self.offset + rng.standard_normal(len(self.matrix)).clip(-_TAIL, _TAIL) @ self.matrix).astype(
            np.float32
        )


def default_identities(chart: SkinChart) -> dict[str, Identities]:
    """All three genders for a neutral body, and its own for a gendered one."""
    body = chart.body
    size = body.num_betas + body.num_face_identity
    everyone = Identities(np.zeros(size), np.eye(size))
    if body.data.gender != "neutral":
        return {body.data.gender: everyone}
    path = asset("data/identities.npz")
    stored = load_npz(path)
    check_version(stored.get("format_version"), FORMAT_VERSION, path)
    male, female = (Identities(stored[f"{g}_mean"], stored[f"{g}_root"].astype(float)) for g in ("male", "female"))
    if body.data.family != "open":
        male, female = _split(chart, (male.offset - female.offset) / 2)
    return {"male": male, "female": female, "neutral": everyone}


def _split(chart: SkinChart, towards_male: Float[np.ndarray, " coefficients"]) -> tuple[Identities, Identities]:
    """Halve another model's unit Gaussian along the way in which the open body's men differ from its women."""
    source, body = load_body(), chart.body
    moves = source.mesh.basis[..., : len(towards_male)].numpy() @ towards_male
    moves = moves[nearest_vertices(chart.positions, source.data.template)]
    basis = body.data.shape_basis[..., :_MATCHED_BETAS]
    system = (basis - basis.mean(axis=0)).reshape(moves.size, -1)
    offset = np.zeros(body.num_betas + body.num_face_identity)
    offset[: basis.shape[-1]] = np.linalg.lstsq(system, (moves - moves.mean(axis=0)).ravel())[0]
    offset *= _LONGEST_OFFSET / max(float(np.linalg.norm(offset)), _LONGEST_OFFSET)
    # The two halves together keep the model's unit covariance.
    matrix = np.linalg.cholesky(np.eye(len(offset)) - np.outer(offset, offset)).T
    return Identities(offset, matrix), Identities(-offset, matrix)
