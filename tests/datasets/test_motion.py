"""What all motion data sets share, on a small generated copy of the CMU database."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.motion import cmu
from lightning_fit.datasets.motion.augment import blend_poses
from lightning_fit.datasets.motion.base import MotionConfig
from lightning_fit.geometry.rotations import from_rotvec
from tests.fakes.bodies import write_body
from tests.motion_samples import write_cmu_packed, write_cmu_site

TRIALS = {1: [60, 30], 2: [10], 3: [12], 5: [21, 9], 10: [15]}
PLAIN = {"mirror": 0, "reshape": 0, "stretch": 1}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_cmu_packed(tmp_path_factory.mktemp("cmu"), TRIALS)


@pytest.fixture
def data(root, body):
    def make(root=root, body=body, seed=0, **config):
        return cmu.CmuData(MotionConfig(name="cmu", root=str(root), **config), body, seed)

    return make


def posed(body, batch):
    return body.pose(from_rotvec(batch.poses), batch.translation, batch.betas[:, None])


def lowest(body, batch):
    return posed(body, batch).points(body.select(sole_vertices(body)))[..., 1].amin(dim=-1)


def scored_frames(module):
    samples = module.test_set()
    batches = [samples.load(chunk) for chunk in samples.chunks]
    pairs = [pair for b in batches for pair in zip(b.index[b.scored].tolist(), b.poses[b.scored], strict=True)]
    assert len(pairs) == len(dict(pairs)) == samples.samples
    return dict(pairs)


def test_subjects_are_split(data):
    store = data().store
    splits = {split: [store.names[member] for member in store.members(split)] for split in ("train", "val", "test")}
    assert splits == {"train": ["01_01", "01_02", "02_01"], "val": ["03_01"], "test": ["05_01", "05_02", "10_01"]}
    assert data(split="all").test_set().samples == 157


def test_both_layouts_give_the_same_motion(data, tmp_path):
    trials = {5: [8, 5]}
    site, packed = (
        data(write(tmp_path / write.__name__, trials)).store for write in (write_cmu_site, write_cmu_packed)
    )
    assert site.names == packed.names
    np.testing.assert_allclose(site.poses, packed.poses, atol=1e-3)
    np.testing.assert_allclose(site.translation, packed.translation, atol=1e-3)


def test_evaluation_scores_each_frame_once_whatever_the_batching_and_seed(data):
    together, apart = scored_frames(data()), scored_frames(data(eval_frames=1, seed=7))
    assert sorted(together) == list(range(45))
    assert all(torch.allclose(together[index], apart[index], atol=1e-6) for index in together)
    assert sorted(scored_frames(data(max_samples=3))) == [7, 22, 37]
    assert data().protocol() == data(eval_frames=1, seed=7).protocol() != data(max_samples=3).protocol()


@pytest.mark.parametrize(("balance", "share"), [(0, 0.1), (0.5, 0.25), (1, 0.5)])
def test_a_short_subject_s_share_of_training(data, balance, share):
    assert (data(balance=balance, batch_size=4000).draw(0).sequence == 2).float().mean() == pytest.approx(
        share, abs=0.03
    )


def test_lively_favours_moving_legs_in_proportion(data):
    def speeds(lively):
        legs = data(window=2, batch_size=3000, lively=lively, **PLAIN).draw(0).poses[:, :, [1, 2, 4, 5]]
        return (30 * legs.diff(dim=1).norm(dim=-1).mean(dim=(1, 2))).clamp(max=3)

    plain, lively = speeds(0), speeds(100)
    weights = 1 + 100 * plain
    assert lively.mean() > plain.mean()
    assert float(lively.mean()) == pytest.approx(float(weights @ plain / weights.sum()), rel=0.04)


def test_windows_are_consecutive_and_padding_is_not_scored(data):
    module = data(window=16, batch_size=64, **PLAIN)
    batch = module.draw(0)
    short = batch.sequence == 2
    assert batch.scored[~short].all()
    assert (batch.index[~short].diff() == 1).all()
    assert batch.scored[short].sum(dim=1).unique().tolist() == [10]
    assert torch.equal(batch.poses[short, 15], batch.poses[short, 9])
    np.testing.assert_array_equal(batch.poses[:, :, :22], module.store.poses[batch.index])


def test_draws_repeat_and_differ(data):
    module = data(window=4)
    assert all(map(torch.equal, module.draw(3), pickle.loads(pickle.dumps(module)).draw(3)))
    assert not torch.equal(module.draw(3).poses, module.draw(4).poses)


def test_augmented_bodies_stay_on_the_floor(data, body):
    batch = data(window=8, reshape=1, stretch=2, batch_size=64).draw(0)
    assert posed(body, batch).joints[:, 0, 0, 1].std() > 0.03
    assert lowest(body, batch).abs().max() < 0.012


def test_mirroring_reflects_the_world(data, body):
    plain, mirrored = (posed(body, data(**PLAIN | {"mirror": share}).draw(0)).joints for share in (0, 1))
    torch.testing.assert_close(mirrored[:, 0, 20] * torch.tensor([-1, 1, 1]), plain[:, 0, 21], atol=1e-3, rtol=0)


def test_stretching_changes_the_speed(data):
    batch = data(window=9, stretch=2, batch_size=256).draw(0)
    spans = (batch.index[:, -1] - batch.index[:, 0])[batch.sequence == 0]
    assert (spans.min(), spans.max()) == (4, 15)


def test_blending_across_half_a_turn():
    ends = Rotation.from_euler("yx", [[175, 3], [-170, 5]], degrees=True)
    blended = blend_poses(*ends.as_rotvec()[:, None, None, None], np.array([[0.4]]))
    assert (Rotation.from_rotvec(blended[0, 0, 0]).inv() * Slerp([0, 1], ends)(0.4)).magnitude() < 0.005


@pytest.mark.parametrize("layout", ["smpl-1.0", "smplx-old"])
def test_a_user_s_body(data, tmp_path, layout):
    body = load_body(write_body(tmp_path, layout))
    batch = data(body=body, reshape=0, batch_size=16).draw(0)
    assert batch.poses.shape == (16, 1, body.num_joints, 3)
    assert not batch.poses[:, :, 22:24].any()
    assert lowest(body, batch).abs().max() < 0.01


def test_the_cache_is_built_once_and_follows_its_inputs(data, tmp_path, monkeypatch):
    builds, retargeted = [], cmu.retargeted
    monkeypatch.setattr(cmu, "retargeted", lambda *args: builds.append(1) or retargeted(*args))
    write_cmu_packed(tmp_path, {1: [5]})
    with ThreadPoolExecutor(3) as pool:
        stores = list(pool.map(lambda _: data(tmp_path).open_store(), range(3)))
    assert len(builds) == 1
    assert isinstance(stores[0].poses.base, np.memmap)
    write_cmu_packed(tmp_path, {1: [6]})
    assert data(tmp_path).store.lengths.tolist() == [6]

    (data(tmp_path).store.folder / "poses.bin").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"damaged.*Delete it"):
        data(tmp_path).open_store()


def test_a_missing_folder_says_where_it_looked(data, tmp_path):
    with pytest.raises(MissingDataError, match=r"nowhere.*data download cmu"):
        data(tmp_path / "nowhere").draw(0)


def test_a_truncated_subject_is_named(data, root, tmp_path):
    path = shutil.copytree(root, tmp_path / "copy") / "subject_002.npz"
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"subject_002\.npz"):
        data(path.parent).draw(0)


def test_an_empty_split_and_a_bad_setting(data, tmp_path):
    with pytest.raises(InputError, match="nothing in its train split, only in test"):
        data(write_cmu_packed(tmp_path, {5: [4]})).draw(0)
    with pytest.raises(InputError, match=r"data\.window is 0"):
        data(window=0)
