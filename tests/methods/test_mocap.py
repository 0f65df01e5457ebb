"""Pretraining learns, each loss improves a fit, and adaptation sees no label and changes no stored weight."""

import copy
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from lightning_utilities.core.apply_func import apply_to_collection

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.video.base import ClipBatch, Truth
from lightning_fit.datasets.video.crops import Evidence
from lightning_fit.datasets.video.masks_and_flow import as_evidence, cut_shots
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.config import load_config
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.methods.mocap.adaptation import SelfSupervision, descend
from lightning_fit.methods.mocap.config import DescentConfig
from lightning_fit.methods.mocap.estimate import decode, encode
from lightning_fit.methods.mocap.task import Prediction
from tests.fakes.clips import film, waving

TINY = Path(__file__).parents[1] / "contract" / "tiny" / "mocap.yaml"
FRAMES = 4


@pytest.fixture(scope="module")
def shipped():
    return load_model("mocap", ["body=open-reduced", "method.adapt.steps=25", "method.adapt.vertices=500"])


@pytest.fixture(scope="module")
def clip(shipped):
    return filmed(shipped, waving(FRAMES, betas=(0.5, -1.0, 1.0)))


def filmed(shipped, capture):
    posed, index = shipped.figure(capture), torch.arange(FRAMES)
    truth = Truth(posed.joints[:, :22], vertices=posed.vertices(), capture=capture)
    return ClipBatch(as_evidence(cut_shots(film(shipped.body, capture), 64)), truth, index >= 0, index, 0 * index)


def errors(method, clip, prediction):
    metrics = method.configure_metrics()
    method.update_metrics(metrics, clip, prediction)
    return {name: metric.summary().mean for name, metric in metrics.items()}


def test_decoding_undoes_encoding_far_from_the_axis(clip):
    capture = clip.truth.capture._replace(pelvis=clip.truth.capture.pelvis + torch.tensor([2.0, -1.0, 0.0]))
    torch.testing.assert_close(decode(encode(capture, clip.evidence), clip.evidence), capture, atol=1e-4, rtol=1e-4)


def test_what_each_error_aligns(shipped, clip):
    true = clip.truth.capture
    moved = errors(shipped, clip, Prediction(true._replace(pelvis=true.pelvis + 1)))
    assert max(value for name, value in moved.items() if "pretrained" not in name) < 0.01

    rotations = true.rotations.clone()
    rotations[:, 0] = about_y(torch.tensor(torch.pi)) @ rotations[:, 0]
    turned = errors(shipped, clip, Prediction(true._replace(rotations=rotations)))
    radius = clip.truth.vertices[..., ::2].norm(dim=-1).mean().item()
    assert turned["surface_mm"] == pytest.approx(2000 * radius, rel=1e-4)
    assert 100 < turned["reconstruction_mm"] < turned["mpjpe_mm"]
    assert max(turned["pa_mpjpe_mm"], turned["unrotated_surface_mm"]) < 0.01


def test_pretraining_learns():
    config = load_config(TINY, ["data.batch_size=32", "data.rendered=0.05", "method.network.width=64", "data.faults=0"])
    torch.manual_seed(0)
    method, data = config.build_method(), config.build_data()
    optimizer, batches = torch.optim.Adam(method.parameters(), 5e-3), [data.draw(number) for number in range(11)]
    before = method.losses(batches[-1])["points"].item()
    for batch in 3 * batches[:-1]:
        optimizer.zero_grad()
        sum(method.losses(batch).values()).backward()
        optimizer.step()
    assert method.losses(batches[-1])["points"].item() < 0.75 * before


def test_adaptation_helps_without_labels_and_leaves_the_weights(shipped):
    """On a high kick to the side. The mean pose leaves nothing to gain."""
    kick = waving(FRAMES, betas=(0.5, -1.0, 1.0))
    kick.rotations[:, [1, 2, 17]] = from_rotvec(torch.tensor([[0, 0, 1.2], [0, 0, -0.5], [0, 0, -1.3]]))
    clip = filmed(shipped, kick)
    weights = copy.deepcopy(shipped.state_dict())
    with torch.no_grad():
        prediction = shipped.predict(clip)
        poisoned = apply_to_collection(clip.truth, torch.Tensor, lambda tensor: tensor * torch.nan)
        torch.testing.assert_close(shipped.predict(clip._replace(truth=poisoned)), prediction, rtol=0, atol=0)
    torch.testing.assert_close(shipped.state_dict(), weights, rtol=0, atol=0)
    found = errors(shipped, clip, prediction)
    assert found["surface_mm"] < 0.9 * found["surface_pretrained_mm"]


def test_adaptation_is_handed_nothing_but_what_a_camera_gives(shipped, clip):
    assert Evidence._fields == ("images", "keypoints", "windows", "size", "masks", "flow")
    method = copy.copy(shipped)
    method.config = replace(shipped.config, adapt=replace(shipped.config.adapt, steps=1, layers="all"))
    assert method.predict(clip._replace(truth=None)).final.pelvis.isfinite().all()
    assert not torch.equal(method.adapt(clip.evidence).weights["trunk.0.weight"], shipped.network.trunk[0].weight)


def test_masks_tell_the_girth_that_keypoints_miss(shipped, clip):
    def error(**weights):
        betas = torch.zeros(1, 3, requires_grad=True)
        losses = SelfSupervision(shipped.figure, clip.evidence, DescentConfig(steps=30, lr=0.2, motion=0, **weights))
        descend(lambda: clip.truth.capture._replace(betas=betas.expand(FRAMES, -1)), [betas], losses)
        return (betas - clip.truth.capture.betas[0]).norm()

    assert error(keypoints=0, silhouette=1, clothing=0.01) < 0.5 * clip.truth.capture.betas[0].norm()


def test_flow_alone_carries_a_pose_through_a_clip(shipped, clip):
    true = clip.truth.capture
    steps = torch.zeros(FRAMES - 1, 3, requires_grad=True)

    def capture():
        moves = torch.cat([torch.zeros(1, 3), steps.cumsum(0)])
        rotations = true.rotations.clone()
        rotations[:, 0] = true.rotations[0, 0] @ from_rotvec(moves * torch.tensor([0, 1, 0]))
        return true._replace(rotations=rotations, pelvis=true.pelvis[0] + moves * torch.tensor([1, 0, 0]))

    config = DescentConfig(steps=40, lr=0.02, keypoints=0, silhouette=0, motion=1)
    descend(capture, [steps], SelfSupervision(shipped.figure, clip.evidence, config))
    torch.testing.assert_close(steps.detach().sum(0)[:2], torch.tensor([0.15, 0.3]), rtol=0.15, atol=0)


def test_direct_optimisation_gains_from_the_true_rotation(shipped, clip):
    def error(start):
        settings = [f"method.start={start}", "method.adapt.steps=15", "method.adapt.vertices=100"]
        method = load_config("mocap-direct", settings).build_method(shipped.body)
        return errors(method, clip, method.predict(clip))["mpjpe_mm"]

    assert error("rotation-translation") < min(error("random"), 80)


def test_the_keypoint_fitter_is_scored_in_the_cameras_axes(shipped, clip):
    method = load_config("mocap-keypoints").build_method(shipped.body).eval()
    with torch.no_grad():
        assert errors(method, clip, method.predict(clip))["mpjpe_mm"] < 60


def test_the_papers_network_runs(clip):
    method = load_config("mocap-paper", ["method.adapt.vertices=16"]).build_method(load_body("open-reduced"))
    assert [layer.out_channels for layer in method.network.trunk[:30:6]] == [32, 64, 128, 256, 512]
    with torch.no_grad():
        assert method.network(clip.evidence).betas.shape == (FRAMES, 10)


@pytest.mark.parametrize("setting", ["adapt.lr=-1", "adapt.refresh=0", "network.channels=[]", "supervision.pose=.nan"])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(InputError, match=f"method.{setting.partition('.')[0]}"):
        load_config("mocap", [f"method.{setting}"])
