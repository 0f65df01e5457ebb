import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import timm
import torch

from lightning_fit.bodies.landmark_sets import ALL, SPARSE
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.landmarks.base import LandmarkBatch, PartBatch
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.landmarks import guides
from lightning_fit.methods.landmarks.augment import augment
from lightning_fit.methods.landmarks.config import LandmarkConfig, LandmarkNetworkConfig
from lightning_fit.methods.landmarks.controls import choose_controls
from lightning_fit.methods.landmarks.losses import gaussian_nll, heatmap_divergence
from lightning_fit.methods.landmarks.module import LandmarkPrediction, LandmarkRegressor
from lightning_fit.methods.landmarks.muon import Muon, orthogonalise
from lightning_fit.methods.landmarks.network import LandmarkEstimate, LandmarkNetwork
from lightning_fit.methods.optim import OptimConfig

TINY = LandmarkNetworkConfig("test_resnet", size=(32, 32), frozen_stride=0, controls=4, width=32, layers=1)


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def regressor(body, **settings):
    torch.manual_seed(0)
    return LandmarkRegressor(LandmarkConfig(**{"body": TINY, "pretrained": False, **settings}), body)


def batch_of(images, points):
    rows = torch.arange(len(images))
    nothing = PartBatch(images[:0], points[:0], rows[:0])
    return LandmarkBatch(PartBatch(images, points, rows), nothing, nothing, rows)


def spots(count):
    """Bright squares, each with all the landmarks at its centre. The first picture is empty."""
    corners, images = torch.randint(2, 26, (count, 2)), torch.zeros(count, 32, 32, 3, dtype=torch.uint8)
    for image, (x, y) in zip(images[1:], corners[1:], strict=True):
        image[y : y + 4, x : x + 4] = 255
    points = ((corners + 2) / 32 - 0.5)[:, None].repeat(1, len(ALL), 1)
    points[0] = torch.nan
    return batch_of(images, points)


def test_the_likelihood_is_a_gaussians():
    error, sigma = np.array([0.3, -0.4]), 0.2
    expected = -scipy.stats.multivariate_normal(cov=sigma**2 * np.eye(2)).logpdf(error) - np.log(2 * np.pi)
    assert gaussian_nll(torch.tensor(error @ error), torch.tensor(sigma).log()) == pytest.approx(expected, rel=1e-5)


def test_heatmaps_are_scored_against_gaussians_on_the_points_inside():
    true = torch.tensor([[[0.2, -0.1], [0.7, 0.0], [torch.nan, torch.nan]]])
    heatmaps = torch.randn(1, 3, 48, generator=torch.Generator().manual_seed(0)).log_softmax(dim=-1)
    y, x = np.mgrid[:8, :6]
    target = np.exp(-((x - 3.7) ** 2 + (y - 2.7) ** 2) / (2 * 0.7**2)).ravel()
    assert heatmap_divergence(heatmaps.view(1, 3, 8, 6), true) == pytest.approx(
        scipy.stats.entropy(target, heatmaps[0, 0].exp()), rel=1e-4
    )


def test_control_points_place_the_dense_set_in_new_poses(body):
    chosen, blend = choose_controls(body, ALL, 96, ALL.index(SPARSE))
    poses = 0.4 * torch.randn(8, body.num_joints, 3, generator=torch.Generator().manual_seed(1))
    points = body.pose(from_rotvec(poses), torch.tensor([3.0, 1.0, -2.0])).points(ALL.points(body))
    assert chosen[:36].tolist() == list(range(36)) and len(chosen.unique()) == 96
    assert (blend @ points[:, chosen] - points).norm(dim=-1).mean() < 0.012


@pytest.mark.parametrize("shape", [(16, 64), (64, 16)])
def test_orthogonalising_nears_the_polar_factor(shape):
    matrix = 1e-4 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    polar = scipy.linalg.polar(matrix.numpy())[0]
    assert np.linalg.norm(orthogonalise(matrix).numpy() - polar, ord=2) < 0.4
    assert not orthogonalise(torch.zeros(shape)).any()


def test_muon_leaves_other_parameters_to_adam():
    ours, theirs = (torch.nn.Parameter(torch.arange(3.0)) for _ in range(2))
    for optimizer, values in ((Muon({}, [ours], OptimConfig(lr=0.1)), ours), (torch.optim.Adam([theirs], 0.1), theirs)):
        for _ in range(5):
            values.grad = values.detach().cos()
            optimizer.step()
    torch.testing.assert_close(ours, theirs)


def test_it_learns_where_a_spot_is_and_when_there_is_none(reduced):
    method = regressor(reduced, muon=True, augment=False)
    method.optim = OptimConfig(lr=0.01)
    optimizer = method.make_optimizer(fused=False)
    for _ in range(40):
        optimizer.zero_grad()
        sum(method.losses(spots(8)).values()).backward()
        optimizer.step()
    batch = spots(16)
    with torch.no_grad():
        found = method.eval().estimate("body", batch.body.images)
    assert (found.points - batch.body.points)[1:].norm(dim=-1).mean() < 0.08  # guessing the centre gives 0.29
    assert found.presence[0] < found.presence[1:].min()


def test_a_mirrored_crop_gives_the_mirrored_answer(reduced):
    method, images = regressor(reduced).eval(), spots(3).body.images
    method.setup("fit")
    with torch.no_grad():
        found, flipped = (method.estimate("body", crops, mirror=True) for crops in (images, images.flip(2)))
    torch.testing.assert_close(found.points, flipped.points[:, ALL.mirror] * torch.tensor([-1, 1]))


def test_errors_are_shares_of_the_tight_box_and_a_failure_is_not_skipped(reduced):
    method, batch = regressor(reduced), spots(3)
    batch.body.points[:, 0] += torch.tensor([0.1, 0.5])

    def score(shift):
        metrics, found = method.configure_metrics(), batch.body.points.nan_to_num() + torch.tensor(shift)
        method.update_metrics(metrics, batch, LandmarkPrediction(LandmarkEstimate(found, found[..., 0], torch.ones(3))))
        return metrics["error_pct"].summary()

    assert score([0.03, 0.04])[::2] == (pytest.approx(10, rel=1e-4), 2)
    assert score([torch.nan, 0]).mean == np.inf


@pytest.mark.parametrize(("backbone", "head"), [("mobilenetv2_050", "linear"), ("mobilenetv2_050", "heatmaps")])
def test_frozen_stages_keep_their_weights_and_statistics(backbone, head):
    network = LandmarkNetwork(
        LandmarkNetworkConfig(backbone, (32, 32), head=head, width=32, layers=0), SPARSE, SPARSE
    ).train()
    stem, before = network.backbone.features["bn1"], network.backbone.features["bn1"].running_mean.clone()
    found = network(torch.rand(2, 3, 32, 32))
    found.points.sum().backward()
    assert found.points.shape == (2, 36, 2) and found.log_sigmas.shape == (2, 36)
    assert stem.weight.grad is None and stem.running_mean.equal(before)
    assert network.backbone.features["blocks_2"].training


def test_only_the_start_of_training_downloads(reduced, monkeypatch):
    create = timm.create_model

    def offline(name, pretrained, **options):
        if pretrained:
            raise RuntimeError("no network")
        return create(name, **options)

    monkeypatch.setattr(timm, "create_model", offline)
    trained, method = regressor(reduced), regressor(reduced, pretrained=True)
    with pytest.raises(InputError, match=r"method\.pretrained=false"):
        method.setup("fit")
    trained.setup("fit")
    method.load_state_dict(trained.state_dict())
    method.setup("fit")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backbone": "resnet81"}, "nearest names"),
        ({"backbone": "hf-hub:a/b"}, "names a source"),
        ({"size": (96, 100)}, "of 8"),
    ],
)
def test_a_bad_network_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        LandmarkNetwork(LandmarkNetworkConfig(**settings), SPARSE, SPARSE)


def test_crops_of_another_shape_than_the_networks_are_refused(reduced):
    with pytest.raises(InputError, match=r"data\.crop=\[32,32\]"):
        regressor(reduced).predict(batch_of(torch.zeros(2, 48, 32, 3, dtype=torch.uint8), torch.zeros(2, len(ALL), 2)))


def test_augmentation_changes_every_image_and_moves_nothing():
    torch.manual_seed(0)
    images = spots(11).body.images[1:].permute(0, 3, 1, 2) / 255 * 0.7 + 0.1
    changed = augment(images.clone(), shaken=0.3)
    assert (changed != images).flatten(1).any(dim=1).all() and 0 <= changed.min() <= changed.max() <= 1
    brightest = changed.mean(dim=1).flatten(1).argmax(dim=1, keepdim=True)
    assert (images[:, 0].flatten(1).gather(1, brightest) > 0.5).all()


def test_a_guide_conditions_a_gaussian_on_the_keypoints_that_it_has():
    views = torch.randn(50, 5, generator=torch.Generator().manual_seed(0)).double()
    model = guides.GuideModel.of(views, torch.arange(3), torch.tensor([3, 4]))
    guide = torch.tensor([[[0.1, -0.2, 0.3], [0.4, 0.1, 0.1], [torch.nan] * 3], [[0, 0, torch.inf]] * 3]).double()
    prior = model.condition(guide)
    # The same posterior, in information form.
    information = np.linalg.inv(guides._BODY_IN_CROP**2 * (views.T @ views).numpy() / 50 + guides._PLACE_VARIANCE)
    precisions = np.array([0.3**-2, 0.1**-2, 0, 0, 0])
    covariance = np.linalg.inv(information + np.diag(precisions))
    means = covariance[:, :2] @ (precisions[:2, None] * guide[0, :2, :2].numpy())
    np.testing.assert_allclose(prior.means[0], means[3:], atol=1e-3)
    np.testing.assert_allclose(1 / prior.precisions[0], covariance.diagonal()[3:] + guides._LEAST_DEVIATION**2, 1e-2)
    assert not prior.precisions[1].any()


def test_a_guide_draws_the_landmarks_to_it_and_is_mirrored_with_the_crop(reduced):
    method, images = regressor(reduced, guided=0.5).eval(), spots(2).body.images
    method.setup("fit")
    guide = torch.tensor([0.125, -0.125, 0.01]).repeat(2, len(SPARSE), 1)
    guide[1, :, 2] = torch.inf
    with torch.no_grad():
        alone, guided = (method.estimate("body", images, True, given).points for given in (None, guide))
    assert (guided[0] - guide[0, 0, :2]).norm(dim=-1).mean() < 0.02
    torch.testing.assert_close(guided[1], alone[1])
    assert sum(method.losses(spots(4)).values()).isfinite()
