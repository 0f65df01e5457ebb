"""Training and evaluation of the body embedding."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.parts import body_template
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.meshes.base import FeatureBatch, MeshBatch, MeshData
from lightning_fit.geometry.mesh_template import Template
from lightning_fit.geometry.procrustes import align
from lightning_fit.methods.acap.config import AcapConfig
from lightning_fit.methods.acap.embedding import Losses, Meshes, build_embedding
from lightning_fit.methods.acap.fit_mesh import fit_mesh
from lightning_fit.methods.acap.optimise import decode
from lightning_fit.methods.base import Method, Preview, SavedRows
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import PointError
from lightning_fit.metrics.surface import PointMeshDistance, ShareWithin

_CURVE_MM = (2, 5, 10, 20)
_PCA_VALUES = 2**27  # half a gigabyte
_PREVIEWS = 4
_FITTED, _TRUE = (0.35, 0.55, 0.85), (0.7, 0.7, 0.7)
_TEMPLATE_KEYS = ("template_vertices", "template_faces", "template_parts")


class MeshPrediction(NamedTuple):
    """Fits by Eq. 15 and, from a disentangled model, each encoded shape with the fitted pose of the sample before."""

    vertices: Meshes
    neutral: Meshes
    transferred: Meshes | None


class Acap(Method[Any, MeshPrediction]):
    """The template is the body's, until training data or a checkpoint brings its own."""

    Config = AcapConfig
    config: AcapConfig
    tunable = False
    has_unused_parameters = False
    template_faces: Tensor

    def __init__(self, config: AcapConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        network = config.network
        sizes = network.shape_size, network.pose_size, network.encoder_width, *network.decoder_widths
        optional = network.encoder_rank, network.decoder_rank, config.loss.vertices
        if any(size is not None and size < 1 for size in (*sizes, *optional, config.pca_samples)):
            raise InputError("Sizes under method.network, method.loss.vertices and method.pca_samples start at 1.")
        self._adopt(body_template(body), self.device)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is None:
            if stage == "fit":
                raise InputError("acap derives its first weights from the data set: give Trainer.fit datamodule=.")
            return
        if not isinstance(data, MeshData):
            raise InputError(
                f"acap works on meshes, and data={data.config.name} has none. Use data=bodies, "
                "with data.motion=cmu or amass for recorded poses, or data=meshes."
            )
        if stage == "fit":
            self.body.cpu()  # the statistics are fitted on the CPU, and Lightning moves the module afterwards
            self._adopt(data.template)
            self.prepare(data)
        elif not data.template.same_connectivity(self.embedding.template):
            raise InputError(
                f"The meshes of {data.config.root or data.body.name} do not have this model's connectivity. "
                "Convert them with 'lightning-fit acap build', or train a model on them."
            )

    def prepare(self, data: MeshData) -> None:
        """Fit the feature ranges and principal components, the same on every rank."""
        store = data.store
        count = min(self.config.pca_samples, len(store), _PCA_VALUES // store.fine[0].size)
        samples = store.rows(np.random.default_rng(0).choice(len(store), count, replace=False))
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.embedding.prepare(store, samples)

    def losses(self, batch: FeatureBatch) -> Losses:
        return self.embedding.losses(batch, self.progress)

    def predict(self, batch: MeshBatch) -> MeshPrediction:
        model = self.embedding
        posed, neutral = fit_mesh(model, batch.vertices), fit_mesh(model, batch.neutral)
        transferred = None
        if model.shape_size:
            transferred = decode(model, model.transfer(model.encode(batch.vertices), posed.codes.roll(1, 0)))
        return MeshPrediction(posed.vertices(model), neutral.vertices(model), transferred)

    def configure_metrics(self) -> dict[str, SequenceMean]:
        errors: dict[str, SequenceMean] = {name: PointError() for name in ("med_mm", "neutral_med_mm", "transfer_mm")}
        curve = {f"within_{limit}mm_percent": ShareWithin(limit / 1000) for limit in _CURVE_MM}
        return {**errors, "pmd_mm": PointMeshDistance(), **curve}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: MeshBatch, prediction: MeshPrediction) -> None:
        inputs: dict[str, tuple[Tensor, ...]] = {
            "med_mm": (prediction.vertices, batch.vertices),
            "neutral_med_mm": (prediction.neutral, batch.neutral),
            "pmd_mm": (batch.vertices, prediction.vertices, self.template_faces),
        }
        distances = (prediction.vertices - batch.vertices).norm(dim=-1)
        inputs |= {f"within_{limit}mm_percent": (distances,) for limit in _CURVE_MM}
        if prediction.transferred is not None and batch.transferred is not None and len(distances) > 1:
            # The codes hold no position or orientation, so the transferred mesh is moved rigidly onto the true one.
            inputs["transfer_mm"] = align(prediction.transferred, batch.transferred, scale=False), batch.transferred
        for name, values in inputs.items():
            metrics[name].update(*values, sequence=batch.sequence)

    def protocol(self) -> dict[str, str]:
        return {"task": "mesh embedding", "codes": str(self.embedding.size)}

    def previews(self, batch: MeshBatch, prediction: MeshPrediction) -> list[Preview]:
        faces, previews = self.embedding.template.faces, []
        for index, true, fitted in zip(batch.index[:_PREVIEWS], batch.vertices, prediction.vertices, strict=False):
            floor, aside = true.new_tensor([0, float(true[:, 1].min()), 0]), true.new_tensor([0.5, 0, 0])
            meshes = [(true - floor - aside, _TRUE), (fitted - floor + aside, _FITTED)]
            caption = f"Mesh {int(index)}, true (grey) and fitted (blue)"
            previews.append(Preview(caption, [(points.cpu().numpy(), faces, colour) for points, colour in meshes]))
        return previews

    def export_prediction(self, batch: MeshBatch, prediction: MeshPrediction) -> dict[str, Tensor]:
        return {"index": batch.index} | {name: v for name, v in prediction._asdict().items() if v is not None}

    def export_inputs(self, batch: MeshBatch) -> dict[str, Tensor]:
        """An embedding is scored on how well it reproduces the meshes that it is given."""
        return {"index": batch.index, "sequence": batch.sequence, "vertices": batch.vertices, "neutral": batch.neutral}

    def import_prediction(self, batch: MeshBatch, saved: SavedRows) -> MeshPrediction:
        transferred = saved("transferred", batch.index) if self.embedding.shape_size else None
        return MeshPrediction(saved("vertices", batch.index), saved("neutral", batch.index), transferred)

    def _adopt(self, template: Template, device: torch.device | None = None) -> None:
        # During `setup`, `self.device` is where Lightning will move the module later.
        device = device or self.body.faces.device
        self.embedding = build_embedding(self.config, template).to(device).train(self.training)
        for key, array in zip(_TEMPLATE_KEYS, (template.vertices, template.faces, template.parts), strict=True):
            self.register_buffer(key, torch.tensor(array, device=device))

    def _load_from_state_dict(self, state_dict: dict[str, Float[Tensor, "..."]], prefix: str, *args: Any) -> None:
        """Runs before the layers load, so they can still be resized for the stored template."""
        stored = [state_dict.get(prefix + key) for key in _TEMPLATE_KEYS]
        arrays = [values.cpu().numpy() for values in stored if values is not None]
        current = self.embedding.template
        if len(arrays) == 3 and not all(map(np.array_equal, arrays, (current.vertices, current.faces, current.parts))):
            self._adopt(Template(*arrays))
        super()._load_from_state_dict(state_dict, prefix, *args)
