import numpy as np
import pytest
import torch

from lightning_fit.bodies.floor import sole_vertices, support_points
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionConfig
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.motion.features import decode, encode
from lightning_fit.datasets.motion.mixture import WINDOW, MotionMixture
from lightning_fit.datasets.sampled import MODEL, SampledConfig, SampledData, draw_motions
from lightning_fit.datasets.sampled_build import training_windows
from lightning_fit.geometry.rotations import from_rotvec
from tests.motion_samples import write_cmu_packed


@pytest.fixture(scope="module")
def data(body):
    return SampledData(SampledConfig(name="sampled", clips=8), body)


def test_it_is_labelled_generated_and_small(data):
    assert data.protocol()["generated"] == "yes"
    assert asset(MODEL).stat().st_size < 2e6


def test_clips_move_like_people(data, body):
    samples = data.test_set()
    batch = samples.load(samples.chunks[0])
    posed = body.pose(from_rotvec(batch.poses), batch.translation, batch.betas[:, None])
    soles = posed.points(body.select(sole_vertices(body)))
    height, lowest = soles[:, :-1, :, 1].min(dim=-1)
    sliding = soles.diff(dim=1).norm(dim=-1).gather(-1, lowest[..., None]) * 30
    travel = (posed.joints[:, -1, 0] - posed.joints[:, 0, 0]).norm(dim=-1)
    knees = batch.poses[:, :, 4:6].rad2deg()
    assert height.abs().median() < 0.005
    assert sliding.median() < 0.15
    assert travel.min() < 0.5 < 3 < travel.max()
    assert -20 < knees[..., 0].min() < 90 < knees[..., 0].max() < 165
    assert posed.joints.diff(n=3, dim=1).norm(dim=-1).mean() * 30**3 < 100


def test_held_out_clips_depend_on_neither_seed_nor_training_size(data, body):
    other = SampledData(SampledConfig(name="sampled", clips=1), body, seed=5)
    first, second = (module.test_set().load(np.array([3])) for module in (data, other))
    assert data.protocol() == other.protocol()
    assert all(map(torch.equal, first, second))


def test_a_folder_is_not_silently_ignored(body):
    with pytest.raises(InputError, match="data=cmu"):
        SampledData(SampledConfig(name="sampled", root="somewhere"), body).draw(0)


def test_features_lose_only_the_place_and_the_heading():
    angle = np.linspace(1, 6, 200)
    poses = np.full((200, 22, 3), 0.1)
    poses[:, 0] = np.outer(angle, [0, 1, 0])
    pelvis = np.column_stack([-np.cos(angle), 1 + 0.1 * np.sin(angle), np.sin(angle)])
    decoded, path = decode(encode(poses, pelvis), facing=1)
    np.testing.assert_allclose(path, pelvis - pelvis[0] * [1, 0, 1], atol=2e-3)
    torch.testing.assert_close(*(from_rotvec(torch.tensor(p).float()) for p in (decoded, poses)))


def test_the_mixture_learns_to_continue_an_oscillation(tmp_path):
    rng = np.random.default_rng(0)
    phases = rng.uniform(0, 2 * np.pi, (600, 1)) + 0.3 * np.arange(WINDOW)
    MotionMixture.fit(np.stack([np.cos(phases), np.sin(phases)], -1), rng, 8, codes=4, rank=2).save(tmp_path / "m.npz")
    clips = MotionMixture.load(tmp_path / "m.npz").sample(rng, 20, 150)
    steps = np.diff(np.unwrap(np.arctan2(clips[..., 1], clips[..., 0])))
    assert np.abs(np.median(steps) - 0.3) < 0.01
    assert np.mean(np.abs(steps - 0.3) < 0.1) > 0.95


def test_the_model_is_fitted_to_training_subjects_alone(body, tmp_path):
    root = write_cmu_packed(tmp_path, {1: [WINDOW + 4], 3: [50], 5: [50]})
    windows = training_windows(CmuData(MotionConfig(name="cmu", root=str(root)), body), np.random.default_rng(0), 100)
    assert len(windows) == 5


def test_the_corpus_model_gives_other_clips_under_another_fingerprint(body):
    cmu, corpus = (SampledData(SampledConfig(name="sampled", model=model), body) for model in ("cmu", "corpus"))
    assert cmu.variant() != corpus.variant()
    (clip,) = draw_motions(MotionMixture.load(corpus._model_file), body, np.random.default_rng(0), 1)
    assert abs(np.median(support_points(body, clip)[..., 1].min(axis=1))) < 0.02
    with pytest.raises(InputError, match="'absent', which is not a file"):
        SampledData(SampledConfig(name="sampled", model="absent"), body).draw(0)
