import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from torch.distributions import Normal, kl_divergence

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.parts import PART_NAMES
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.meshes.generated import BodyMeshConfig, BodyMeshData
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.geometry.cameras import project
from lightning_fit.geometry.procrustes import align
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.acap import optimise
from lightning_fit.methods.acap.config import AcapConfig
from lightning_fit.methods.acap.fit_mesh import fit_mesh
from lightning_fit.methods.acap.fit_points import fit_joints
from lightning_fit.methods.acap.landmarks import landmark_regressor
from lightning_fit.methods.acap.module import Acap
from lightning_fit.methods.acap.networks import AcapNetworkConfig
from lightning_fit.methods.acap.sparse_basis import learn_sparse_basis
from lightning_fit.methods.acap.terms import BendingPrior
from tests.mesh_samples import millimetres, person


@pytest.fixture(scope="module")
def data():
    return BodyMeshData(BodyMeshConfig("bodies", identities=6, poses=10, batch_size=8), load_body("open-reduced"))


@pytest.fixture(scope="module")
def shipped():
    return load_model("acap")


def small(data, variant="hierarchical", rank=None):
    torch.manual_seed(0)
    method = Acap(AcapConfig("acap", variant, AcapNetworkConfig(2, 3, 8, (8, 8), rank, rank)), data.body)
    method.prepare(data)
    return method.embedding


def test_the_paper_preset_has_the_layers_of_table_8(data):
    config = load_config("acap-paper").method
    with torch.device("meta"):
        network = Acap(config, data.body).embedding.network
    shapes = [tuple(layer.weight.T.shape) for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
    wide, branches = 9 * data.body.num_vertices, [(50, 400), (400, 800), (72, 400), (400, 800)]
    assert shapes == [(wide, 400), (400, 400), (400, 122), (400, 122), *branches, (800, 144), *branches, (800, wide)]


def test_training_features_are_scaled_to_095(data):
    model, everything = small(data), data.store.rows(np.arange(len(data.store)))
    scaled = model.coarse_scaler(everything.coarse)
    varied = everything.coarse.std(dim=0) > 0.01
    assert torch.allclose(scaled.amax(dim=0)[varied], torch.tensor(0.95), atol=1e-4)
    assert torch.allclose(scaled.amin(dim=0)[varied], torch.tensor(-0.95), atol=1e-4)
    assert torch.allclose(model.coarse_scaler.restore(scaled), everything.coarse, atol=1e-6)


def test_skinning_is_convex_and_local_whatever_it_learns(data):
    skinning = small(data).network.skinning
    torch.nn.init.normal_(skinning.logits, std=5)
    weights = skinning.weights()
    assert weights.min() >= 0
    assert torch.allclose(weights.sum(dim=1), torch.tensor(1.0))
    used = weights[data.template.parts == PART_NAMES.index("left_forearm")].any(dim=0)
    assert {PART_NAMES[part] for part in used.nonzero()} == {"left_upper_arm", "left_forearm", "left_hand"}


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize(("progress", "neutral", "posed"), [(0.7, 2.5e3, 2.5e4), (0.75, 1e3, 1e4)])
def test_the_loss_is_equation_13_in_both_stages(data, rank, progress, neutral, posed):
    model, batch = small(data, rank=rank), data.draw(0)
    torch.manual_seed(1)
    found = sum(model.losses(batch, progress).values())

    torch.manual_seed(1)
    posterior = Normal(*model.network.encoder(model.fine_scaler(batch.features)))
    codes, expected = posterior.rsample(), kl_divergence(posterior, Normal(0, 1)).sum(dim=1).mean()
    for weight, given, (fine, coarse) in ((posed, codes, batch[:2]), (neutral, model.neutral(codes), batch[2:])):
        decoded = model.network.decode(given)
        expected = expected + weight * torch.nn.functional.l1_loss(decoded.fine, model.fine_scaler(fine))
        expected = expected + 0.6 * weight * torch.nn.functional.l1_loss(decoded.coarse, model.coarse_scaler(coarse))
    assert found.item() == pytest.approx(expected.item(), rel=1e-4)


def test_a_linear_path_starts_as_a_model_that_keeps_shape_and_pose_apart(data):
    """Six people in ten poses fit into its codes whole."""
    method = Acap(AcapConfig("acap", network=AcapNetworkConfig(5, 10, 8, (8, 8), 4, 4, linear_path=True)), data.body)
    method.prepare(data)
    model, batch = method.embedding.requires_grad_(False), data.store.rows(np.arange(6, 16))
    codes = model.network.encode(model.fine_scaler(batch.features))[0]
    found = model.fine_scaler.restore(model.network.decode(codes, with_neutral=True).fine)
    assert (found - torch.cat([batch.features, batch.neutral_features])).abs().mean() < 1e-3
    assert (model.coarse(model.neutral(codes)) - batch.neutral_coarse).abs().mean() < 1e-3


def test_the_clothed_model_follows_clothes_that_the_bare_one_cannot(shipped):
    data = BodyMeshData(BodyMeshConfig("bodies", clothed=True, split="val", max_samples=2), shipped.body)
    true = next(iter(data.test_dataloader())).vertices
    models = load_model("acap-clothed").embedding, shipped.embedding
    clothed, bare = (millimetres(fit_mesh(model, true).vertices(model).detach(), true) for model in models)
    assert clothed < min(4, 0.7 * bare)


def test_ablations_lack_what_they_should(data):
    assert set(small(data, "baseline").losses(data.draw(0), 0)) == {"shape_kl", "pose_kl", "posed", "neutral"}
    entangled = small(data, "meshvae")
    assert set(entangled.losses(data.draw(0), 0)) == {"kl", "posed"}
    with pytest.raises(InputError, match="does not separate"):
        entangled.neutral(torch.zeros(1, 5))


def test_pca_matches_scikit_learn(data):
    model, meshes = small(data, "pca"), data.template.space.decode(torch.tensor(data.store.fine[:]).float())
    reference = PCA(5, svd_solver="full").fit(flat := meshes.flatten(1).numpy())
    expected = reference.inverse_transform(reference.transform(flat)).reshape(meshes.shape)
    assert millimetres(model.subspace(model.subspace.coordinates(meshes)).detach(), expected) < 0.1


def test_the_sparse_basis_is_local_and_explains_its_examples(data):
    meshes = torch.tensor(np.stack(list(data.training_meshes().meshes)))
    basis = learn_sparse_basis(data.template, meshes, per_part=6)
    assert (basis.components.norm(dim=-1) > 0).float().mean(dim=1).max() < 0.3
    features = data.template.features(meshes)[0].flatten(1)
    components = basis.components.flatten(1)
    explained = torch.linalg.lstsq(components.T, features.T).solution.T @ components
    assert (features - explained).square().sum() < 0.15 * features.square().sum()


def test_the_shipped_model_meets_its_targets_on_sampled_motion(tmp_path):
    metrics = evaluate("acap", ["data.motion=sampled", "data.max_samples=4", f"out={tmp_path}"]).metrics
    assert metrics["med_mm"] < 8
    assert metrics["transfer_mm"] < 20


def test_equation_15_recovers_a_mesh_of_the_model_anywhere(shipped):
    model = shipped.embedding
    with torch.no_grad():
        true = model.decode(model.sample(1)) @ from_rotvec(torch.tensor([2.0, 1, -1])) + 5
        assert millimetres(fit_mesh(model, true).vertices(model), true) < 1


def test_a_shared_shape_is_one_shape_across_memory_blocks(shipped, monkeypatch):
    monkeypatch.setattr(optimise, "_block_size", lambda model: 2)
    monkeypatch.setattr(optimise, "decode", lambda model, codes: model.decode(codes))
    model = shipped.embedding
    true = torch.stack([person(shipped.body, pose, 5).vertices() for pose in ("rest", "stride", "wave")])
    placement = fit_mesh(model, true, shared_shape=True)
    assert torch.allclose(placement.codes[:, :50], placement.codes[0, :50], atol=1e-5)
    assert millimetres(placement.vertices(model).detach(), true) < 4


def test_bending_is_read_from_the_coarse_feature(shipped):
    model = shipped.embedding
    with torch.no_grad():
        codes = model.encode(torch.stack([person(shipped.body, p, 0).vertices() for p in ("stride", "wave")]))
        flexion = BendingPrior(model, 1).flexion(codes)
    assert np.allclose(flexion, [[0.7, 0, 0.5, 0], [0, 1.0, 0, 0.3]], atol=0.2)


def test_equation_16_finds_a_person_who_faces_away(shipped):
    names, model, focal, centre = LAYOUTS["coco17"], shipped.embedding, torch.full((2,), 1000.0), torch.zeros(2)
    true = person(shipped.body, "stride", 2, heading=2.4).points(keypoint_set(shipped.body, names))
    true = true * torch.tensor([1, -1, -1]) + torch.tensor([0, 1, 4])
    regressor, pixels = landmark_regressor(model.template, shipped.body, names), project(true, focal, centre)
    placement = fit_joints(model, regressor, pixels[None], torch.ones(1, 17), focal, centre)
    found = regressor @ placement.vertices(model)[0].detach()
    assert (project(found, focal, centre) - pixels).norm(dim=-1).mean() < 2
    assert millimetres(align(found, true), true) < 70
