"""Clips from the generator, from SURREAL and from Human3.6M, and the masks and flow that are computed for them."""

from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.video.crops import KEYPOINTS
from lightning_fit.datasets.video.h36m import H36mConfig, H36mData
from lightning_fit.datasets.video.masks_and_flow import as_evidence, cut_shots
from lightning_fit.datasets.video.surreal import SurrealConfig, SurrealData
from lightning_fit.experiment.config import load_config
from lightning_fit.methods.mocap.losses import sample
from tests.fakes.bodies import write_body
from tests.fakes.clips import film, waving, write_h36m, write_surreal

TINY = Path(__file__).parents[1] / "contract" / "tiny" / "mocap.yaml"
WRIST = KEYPOINTS.index("left_wrist")


@pytest.fixture(scope="module")
def small():
    return load_body("open-reduced")


def first_clip(data):
    return next(iter(data.test_dataloader()))


def at_keypoints(pictures, evidence):
    return sample(pictures.float(), evidence.in_window(evidence.keypoints[..., :2])[: len(pictures)])


def test_computed_masks_and_flow_are_near_the_true_ones(small):
    shots = film(small, waving(12), (144, 128))[:2]
    true = as_evidence(cut_shots(shots, 32))
    found = as_evidence(cut_shots([shot._replace(mask=None, flow=None) for shot in shots], 32))
    person, segmented = true.masks > 127, found.masks > 127
    assert (person & segmented).sum() / (person | segmented).sum() > 0.8
    inside = true.masks[0] == 255
    error = (found.flow - true.flow)[0].norm(dim=0)[inside]
    assert error.isfinite().float().mean() > 0.8
    assert error.nanmedian() < 0.3 * true.flow[0].norm(dim=0)[inside].median()
    assert found.flow[-1].isnan().all()


def test_generated_parameters_agree_with_the_pictures():
    data = load_config(TINY, ["data.batch_size=16", "data.rendered=1"]).build_data()
    clip = first_clip(data)
    keypoints = data.keypoints_of(clip.truth.capture, (48, 48))
    np.testing.assert_allclose(keypoints[:, 5:17], clip.evidence.keypoints[:, 5:17], atol=0.05)
    assert at_keypoints(clip.evidence.masks[:, None], clip.evidence)[:, 5:17].mean() > 180

    # With each picture replaced by its mask, keypoints must lie on it whether or not the sample was mirrored.
    data._stills.images = np.repeat(data._stills.masks[..., None], 3, axis=-1)
    pictures, capture, size = data.draw_stills(np.random.default_rng(0))
    x, y = data.keypoints_of(capture, size)[:, 5:17, :2].round().astype(int).transpose(2, 0, 1)
    assert np.stack(pictures)[np.arange(16)[:, None], y, x].mean(axis=(1, 2)).min() > 150
    assert (capture.up[:, 1] < -0.5).all()


def test_thinning_keeps_whole_clips_and_noise_lowers_the_confidence():
    data = load_config(TINY, ["data.max_samples=4", "data.keypoint_noise=0.01"]).build_data()
    (clip,) = data.test_dataloader()
    assert (len(clip.scored), clip.scored.sum(), data.test_set().samples) == (6, 4, 4)
    assert clip.evidence.keypoints[..., 2].unique() == pytest.approx(0.6)


@pytest.fixture(scope="module")
def surreal(tmp_path_factory):
    root = tmp_path_factory.mktemp("SURREAL")
    models = {gender: load_body(write_body(root / "smpl", "smpl-1.0", gender)) for gender in ("male", "female")}
    for split, frames in (("test", 3), ("train", 1)):
        write_surreal(root / "cmu" / split / "run0" / "01_01", models["female"], frames)
    return root, models["female"]


def test_surreal_is_unmirrored(surreal):
    root, model = surreal
    clip = first_clip(SurrealData(SurrealConfig(root=str(root), flow="exact"), model))
    capture, evidence = clip.truth.capture, clip.evidence
    assert torch.linalg.det(capture.rotations[:, 0]) == pytest.approx(1, abs=1e-5)
    posed = model.pose(capture.rotations, betas=capture.betas)
    torch.testing.assert_close((posed.joints - posed.joints[:, :1])[:, :22], clip.truth.joints, atol=1e-3, rtol=0)
    assert at_keypoints(evidence.masks[:, None], evidence)[:, WRIST].min() > 254
    assert at_keypoints(evidence.images, evidence)[:, WRIST].min() > 200
    assert evidence.flow[0, :, 60, 60].tolist() == pytest.approx([3, 1])  # stored reversed, then mirrored


def test_surreal_trains_on_smpl_and_scores_the_joints_of_any_body(surreal, small):
    root, model = surreal
    config = SurrealConfig(root=str(root), batch_size=5, faults=0)
    evidence = SurrealData(config, model).draw(0).evidence
    assert len(evidence.images) == 5 and at_keypoints(evidence.images, evidence)[:, WRIST].mean() > 120

    clip = first_clip(SurrealData(config, small))
    assert (
        clip.truth.vertices is None and at_keypoints(clip.evidence.masks[:, None], clip.evidence)[:, WRIST].min() > 254
    )
    with pytest.raises(InputError, match="body=SMPL_FILE"):
        SurrealData(config, small).draw(0)
    with pytest.raises(InputError, match=r"SMPL_FEMALE\.pkl"):
        SurrealData(SurrealConfig(root=str(root), smpl=str(root / "cmu")), model).draw(0)


def test_human36m(tmp_path, small):
    pytest.importorskip("cdflib")
    capture = waving(6)
    names = ["mid_hip"] * 32
    for first, side in ((1, "right"), (6, "left")):
        names[first : first + 3] = (f"{side}_{part}" for part in ("hip", "knee", "ankle"))
    for first, side in ((17, "left"), (25, "right")):
        names[first : first + 3] = (f"{side}_{part}" for part in ("shoulder", "elbow", "wrist"))
    names[13], names[15] = "neck", "head_top"
    method = load_config(TINY).build_method(small)
    joints, shots = method.figure(capture).points(keypoint_set(small, names)), film(small, capture)
    pixels = capture.project(joints, torch.tensor([[47.5, 63.5]])).numpy()
    for subject, action in (("S9", "Walking 1"), ("S11", "Directions"), ("S11", "_ALL")):
        images = [shot.image for shot in shots]
        write_h36m(tmp_path / subject, f"{action}.54138969", images, (joints + capture.pelvis[:, None]).numpy(), pixels)

    data = H36mData(H36mConfig(root=str(tmp_path), frames=2), small)
    (clip,) = data.test_dataloader()
    np.testing.assert_allclose(clip.evidence.keypoints[1, 5:17], shots[2].keypoints[5:17], atol=1e-3)
    found, true = method._compared(capture.rows(slice(0, 3, 2)), clip)["mpjpe"]
    torch.testing.assert_close(found, true, atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="evaluation only"):
        data.train_samples()
    next(tmp_path.glob("S9/*/D2_Positions/*")).write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"D2_Positions.*Download it again"):
        first_clip(data)


@pytest.mark.parametrize("kind", [SurrealData, H36mData])
def test_a_missing_download_says_where_it_looked(kind, tmp_path, small):
    with pytest.raises(MissingDataError, match=tmp_path.name):
        kind(kind.Config(root=str(tmp_path)), small).test_set()
