"""The pieces of an NPM, each against an independent reference."""

import copy

import numpy as np
import pytest
import torch
import trimesh
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.config import load_config
from lightning_fit.methods.npm.codes import CodeTable, RowAdam
from lightning_fit.methods.npm.config import EncoderConfig, MlpConfig, PoseConfig
from lightning_fit.methods.npm.encoders import VoxelEncoder, voxelise
from lightning_fit.methods.npm.latents import NpmFit, bridge
from lightning_fit.methods.npm.layers import ConditionedMlp, interpolate
from lightning_fit.methods.npm.model import NeuralParametricModel
from lightning_fit.methods.npm.pose import Flows, PartPose
from lightning_fit.methods.npm.prior import CodeMixture
from lightning_fit.methods.npm.shape import ShapeDecoder
from lightning_fit.methods.npm.surface import carry, extract_mesh, surface_points


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_each_row_moves_as_under_an_adam_of_its_own():
    """Row 3 is never used, and the others sit out some steps. Half way, the optimiser is saved and restored."""
    table, weight = torch.nn.Parameter(torch.randn(4, 3)), torch.nn.Parameter(torch.randn(3))
    alone = [torch.nn.Parameter(values.detach().clone()) for values in (*table, weight)]
    references = [torch.optim.Adam([values], lr=0.1, eps=1e-12) for values in alone]

    def fresh():
        return RowAdam([{"params": [weight], "lr": 0.1}, {"params": [table], "lr": 0.1, "rows": True}])

    optimizer = fresh()
    for step, rows in enumerate([[0, 1], [1], [2], [0, 2], [1], [2]]):
        if step == 3:
            state, optimizer = copy.deepcopy(optimizer.state_dict()), fresh()
            optimizer.load_state_dict(state)
        optimizer.zero_grad()
        (table[rows] * weight).sin().sum().backward()
        for row, gradient in [*((row, table.grad[row]) for row in rows), (4, weight.grad)]:
            alone[row].grad = gradient.clone()
            references[row].step()
        optimizer.step()
        torch.testing.assert_close(torch.cat([table, weight[None]]), torch.stack(alone))


def test_a_table_takes_its_length_from_a_checkpoint_and_knows_its_covariance():
    trained, loaded = CodeTable(3), CodeTable(3)
    trained.resize(500, 1.0)
    trained.weight.data = trained.weight.data @ torch.randn(3, 3) + 2
    trained.summarise()
    loaded.load_state_dict(trained.state_dict())
    covariance = np.cov(trained.weight.detach().numpy().T, bias=True)
    np.testing.assert_allclose(loaded.axes().T @ loaded.axes(), covariance, atol=2e-3 * covariance.max())


def test_the_mlp_equals_one_that_joins_the_code_to_every_point():
    mlp = ConditionedMlp(MlpConfig(width=16, layers=4, frequencies=2), code_size=5, outputs=3)
    code, embedded = torch.randn(2, 5), mlp.embed(torch.randn(2, 7, 3))
    hidden = joined = torch.cat([code[:, None].expand(-1, 7, -1), embedded], dim=-1)
    for index, layer in enumerate(mlp.layers):
        hidden = layer(torch.cat([joined, hidden], dim=-1) if index == 2 else hidden).relu()
    torch.testing.assert_close(mlp(code, embedded), mlp.last(hidden))


def test_grids_are_read_like_scipy():
    grids, where = torch.randn(2, 3, 4, 5, 6), 2 * torch.rand(2, 9, 3) - 1
    axes = [np.linspace(-1, 1, count) for count in grids.shape[2:]]
    for given, used in ((grids, grids), (grids[:1], grids[[0, 0]])):
        pairs = zip(used.permute(0, 2, 3, 4, 1).numpy(), where.numpy(), strict=True)
        expected = [RegularGridInterpolator(axes, values)(points) for values, points in pairs]
        np.testing.assert_allclose(interpolate(given, where), expected, atol=1e-5)


def test_voxels_are_a_histogram_around_the_mean_folded_into_channels():
    points = 0.8 * torch.rand(1, 200, 3) + 5
    voxels, centre = voxelise(points, EncoderConfig(resolution=12, patch=3))
    counts, _ = np.histogramdd((points - centre)[0].numpy(), bins=12, range=[(-0.5, 0.5)] * 3)
    unfolded = voxels[0].unflatten(0, (3, 3, 3)).permute(3, 0, 4, 1, 5, 2).reshape(12, 12, 12)
    np.testing.assert_array_equal(unfolded, counts > 0)


@pytest.mark.parametrize("resolution", [12, 15])
def test_the_first_convolution_equals_a_dense_one(resolution):
    config = EncoderConfig(resolution=resolution, patch=3)
    layer, (voxels, _) = VoxelEncoder(config, (5, 6), 8, 4)[0][0], voxelise(torch.rand(2, 300, 3), config)
    outputs = layer(voxels), torch.nn.functional.conv3d(voxels, layer.weight, stride=2, padding=1)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(each.square().mean(), layer.weight) for each in outputs))


def test_the_code_prior_is_the_best_gaussian_of_its_clusters():
    rng = np.random.default_rng(0)
    clusters = rng.normal(0, 1, (300, 3)), rng.normal(20, 0.3, (100, 3))
    whole, basis = np.cov(np.vstack(clusters).T, bias=True), 2 * np.eye(3)
    prior = CodeMixture.fit(np.vstack(clusters), basis, 0.04, 2)
    gaussians = [(len(c), c.mean(0), 0.9 * np.cov(c.T, bias=True) + 0.1 * whole + 0.01 * np.eye(3)) for c in clusters]
    codes = np.array([[0, 1, 0], [20, 19, 20], [9, 9, 8]])
    expected = -2 * np.max([np.log(n) + multivariate_normal(*moments).logpdf(codes) for n, *moments in gaussians], 0)
    np.testing.assert_allclose(np.diff([prior.best(code)[0] for code in codes]), np.diff(expected), rtol=1e-3)


def test_encoder_gradients_survive_half_precision_on_tiny_grids():
    config = EncoderConfig(resolution=16, patch=1)
    encoder, (voxels, _) = VoxelEncoder(config, (8, 16, 32), 16, 4), voxelise(0.2 * torch.randn(8, 512, 3), config)
    found = []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
            loss = (encoder(voxels).float() - 1).square().mean()
        found.append(torch.autograd.grad(loss, [p for p in encoder.parameters() if p.ndim == 5]))
    assert all(torch.cosine_similarity(a.flatten(), b.flatten(), dim=0) > 0.9 for a, b in zip(*found, strict=True))


class Spheres(ShapeDecoder):
    """The code is the radius."""

    def forward(self, code, points):
        return points.norm(dim=-1) - code


def test_the_surface_of_a_sphere():
    decoder, radius = Spheres(), torch.tensor([0.3])
    vertices, faces = extract_mesh(decoder, radius, 40)
    mesh = trimesh.Trimesh(vertices, faces, process=False)
    assert mesh.is_watertight and mesh.volume == pytest.approx(4 / 3 * np.pi * 0.3**3, rel=0.01)
    points, normals = surface_points(decoder, radius, 2000)
    torch.testing.assert_close(points, 0.3 * normals, atol=1e-5, rtol=0)
    assert np.histogram(normals[:, 1], bins=4, range=(-1, 1))[0] == pytest.approx([500] * 4, rel=0.15)  # Archimedes
    torch.testing.assert_close(carry(decoder, points, radius, radius + 0.005), 0.305 * normals, atol=1e-5, rtol=0)


def jointed_rods(count, rng):
    """Rods along x of three links, with ball joints at x = -0.1 and 0.1, times a length that is the shape code."""
    length = rng.uniform(0.8, 1.2, (count, 1, 1))
    unit = rng.uniform(-1, 1, (count, 256, 3)) * [0.3, 0.03, 0.03]
    points = posed = unit * length
    for side in (-1, 1):
        joint, turn = side * 0.1 * length * [1, 0, 0], Rotation.from_rotvec(rng.normal(0, 0.5, (count, 3))).as_matrix()
        posed = np.where(side * unit[..., :1] > 0.1, (points - joint) @ turn.mT + joint, posed)
    posed = posed @ Rotation.random(count, rng).as_matrix().mT + rng.normal(0, 1, (count, 1, 3))
    return Flows(*(torch.tensor(v, dtype=torch.float32) for v in (length[:, 0] - 1, unit / 0.35, points, posed)))


@torch.no_grad()
def test_parts_joints_and_codes_come_from_flows_alone():
    rods = jointed_rods(96, np.random.default_rng(0))
    decoder, codes = PartPose(PoseConfig(parts=3, cells=(36, 8, 8)), shape_size=1), torch.zeros(96, 12)
    whole = decoder.initialise(lambda rows: Flows(*(v[rows] for v in rods)), codes, torch.full((3,), 0.35))
    middles = torch.tensor([[[0.0, 0, 0], [-0.2, 0, 0], [0.2, 0, 0]]]) / 0.35
    assert decoder.weights(middles)[0].argmax(-1).tolist() in ([0, 1, 2], [0, 2, 1])
    bound = decoder.bind(rods.shape_code, rods.canonical, rods.anchors)
    assert (whole.apply(decoder(bound, codes)) - rods.posed).norm(dim=-1).mean() < 0.002
    torch.testing.assert_close(decoder(bound, decoder.code(torch.eye(3).expand(96, 3, 3, 3))), rods.canonical)
    torch.testing.assert_close(
        decoder.code(whole.rotation[:, None] @ decoder.rotations(codes)), codes, atol=1e-3, rtol=0
    )


def test_gaps_are_bridged_at_a_steady_rate_and_ends_are_held():
    turns = torch.tensor(Rotation.from_rotvec([[0, 0.3, 0], [0, 1.2, 0]]).as_matrix(), dtype=torch.float32)
    values = torch.tensor([[0.0], [3.0]])
    full = bridge(NpmFit(torch.ones(2), values, turns, values.expand(2, 3)), torch.tensor([1, 4]), 6)
    assert full.pose_codes[:, 0].tolist() == full.translation[:, 2].tolist() == pytest.approx([0, 0, 1, 2, 3, 3])
    np.testing.assert_allclose(Rotation.from_matrix(full.rotation).magnitude(), [0.3, 0.3, 0.6, 0.9, 1.2, 1.2], 1e-5)


def test_the_paper_preset_has_the_paper_sizes():
    with torch.device("meta"):
        model = NeuralParametricModel(load_config("npm-paper").method)
    assert [layer.out_features for layer in model.shape.mlp.layers] == [512] * 8
    assert [layer.out_features for layer in model.pose.mlp.layers] == [1024] * 8
    for encoder in (model.shape_encoder, model.pose_encoder):
        assert (encoder[-3].in_features, encoder[-3].out_features) == (256 * 4**3, 512)
    assert model.shape_codes.weight.shape[1] == model.pose_codes.weight.shape[1] == 256


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method.pose.decoder=mlp", "method.fit.solver=adam"),
        ("method.shape.size=0", "method.shape.size is 0"),
        ("method.fit.newton.noise=0", "must be positive"),
        ("method.fit.adam.icp=-1", "zero or more"),
        ("method.encoders.pose_channels=[]", "pose_channels"),
        ("method.encoders.resolution=50", "multiple"),
        ("method.pose.parts=1", "at least 2"),
    ],
)
def test_impossible_settings_are_named(setting, message):
    with pytest.raises(InputError, match=message):
        load_config("npm", [setting])
