"""Everything that is read from Anny, moved to our axes: Y up, facing +Z."""

import re
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from torch import Tensor

from lightning_fit.common.errors import require

# Anny's local changes as (pattern, mean, deviation); the first match counts, and a change that
# none matches stays at zero. Its phenotypes scale all limbs together, so lengths are varied
# widely here. The means lengthen its short thighs and forearms to a typical adult's.
_LOCAL_CHANGES = (
    (r"measure-upperleg-height", 0.2, 0.2),
    (r"measure-lowerleg-height", 0.0, 0.22),
    (r"measure-upperarm-length", 0.0, 0.25),
    (r"measure-lowerarm-length", 0.25, 0.25),
    (r"measure-(napetowaist|waisttohip)", 0.0, 0.25),
    (r"measure-(shoulder-dist|neck-height)", 0.0, 0.4),
    (r"(hip|torso)-scale-horiz", 0.0, 0.22),
    (r"(hand|foot)-scale-incr|fingers-length", 0.0, 0.15),
    (r"(nose|mouth)-trans-out|head-(trans|angle)", 0.0, 0.0),
    (r"-circ-|(arm|leg)-(fat|muscle)|-muscle-|buttocks|vshape|-tone-", 0.0, 0.17),
    (r"(hip|torso)-scale-depth|pregnant|fingers-diameter|neck-double", 0.0, 0.2),
    (r"forehead|head-back", 0.0, 0.15),
    (r"^(head|chin|nose|mouth|eyebrows|cheek|ear|eye)-", 0.0, 0.25),
)
_ADULT_YEARS = (20.0, 75.0)


@dataclass(frozen=True)
class Figures:
    """Bodies in Anny's own rest pose, an A with bent elbows."""

    vertices: Float[Tensor, "figures vertices 3"]
    bone_heads: Float[Tensor, "figures bones 3"]


class AnnySource:
    """Anny's mesh, rig, expressions and population of adults."""

    def __init__(self) -> None:
        self._anny = require("anny", "build")
        self._model = model = self._anny.Anny(
            local_changes="default",
            facial_actions="all",
            phenotypes="all",
            phenotype_blendshapes="original",
            skinning_method="lbs",
        ).float()
        self.faces: Int[Tensor, "faces 3"] = model.faces
        self.uvs: Float[Tensor, "uvs 2"] = model.texture_coordinates
        self.uv_faces: Int[Tensor, "faces 3"] = model.face_texture_coordinate_indices
        self.bone_names: list[str] = model.bone_labels
        self.bone_parents: list[int] = model.bone_parents
        self.bone_weights: Float[Tensor, "vertices bones"] = model.dense_vertex_bone_weights
        self.expression_names: list[str] = model.facial_action_labels
        rows = [model.blendshape_labels.index(f"facial_action:{n}") for n in self.expression_names]
        self.expressions: Float[Tensor, "expressions vertices 3"] = _y_up(model.blendshapes[rows])
        template = model.template_vertices
        self.mirror: Int[Tensor, " vertices"] = torch.from_numpy(
            KDTree(template).query(template * torch.tensor([-1, 1, 1]))[1]
        )

    def segment(self, *labels: str) -> Bool[Tensor, " vertices"]:
        """The vertices of the regions painted in Anny's segmentation texture."""
        from anny.face_segmentation import get_face_segmentation_mask

        mask = torch.zeros(len(self.mirror), dtype=torch.bool)
        mask[self.faces[get_face_segmentation_mask(self._model, labels)]] = True
        return mask

    def sample_adults(self, count: int, gender: tuple[float, float] | None = None) -> Figures:
        """Left-right symmetric adults from Anny's WHO-calibrated population; uses torch's seed.

        `gender` narrows the range of that phenotype, which runs from 0 (male) to 1 (female).
        """
        from anny.shape_distribution import SimpleShapeDistribution

        model = self._model
        years = torch.distributions.Uniform(*_ADULT_YEARS)
        population = SimpleShapeDistribution(model, years)
        if gender is not None:
            population.gender_distribution = torch.distributions.Uniform(*gender)
        _, phenotypes = population.sample(count)
        changes: dict[str, Tensor] = {}
        unsided: dict[str, Tensor] = {}
        for label in model.local_change_labels:
            name = re.sub(r"^[lr]-", "", label)
            mean, deviation = next(((m, d) for pattern, m, d in _LOCAL_CHANGES if re.search(pattern, name)), (0, 0))
            draw = (mean + deviation * torch.randn(count)).clamp(-1, 1)
            changes[label] = unsided.setdefault(name, draw)
        _, *inputs = model.get_tensor_inputs(None, phenotypes, changes, None)
        weights = model._get_phenotype_blendshape_coefficients(*inputs)
        heads = model.template_bone_heads + torch.tensordot(weights, model.bone_heads_blendshapes, dims=1)
        return Figures(_y_up(model.get_rest_vertices(weights)), _y_up(heads))


def _y_up(points: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3"]:
    x, y, z = points.unbind(-1)
    return torch.stack([x, z, -y], dim=-1)
