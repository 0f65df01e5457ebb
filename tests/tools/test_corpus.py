from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lightning_fit.bodies.priors import load_gmm
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.build_priors import write_priors
from lightning_fit.datasets.motion.cmu import CmuConfig, CmuData, retargeted
from lightning_fit.exporting.write import export
from lightning_fit.formats.cmu import find_subjects
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.tools.corpus.data import CorpusConfig, CorpusData
from tests.fakes.walker import stroll

MANIFEST = """
splits: {test: [lab/cy], val: [lab/bo]}
weights: {studio: 3}
ignore_joints: {studio: [left_wrist]}
"""


@pytest.fixture(scope="module")
def folder(body, tmp_path_factory):
    """Four subjects in two formats and at two rates, a file that is cut short, and a take that jumps."""
    root, walk = tmp_path_factory.mktemp("corpus"), stroll(body, 31)
    bent = replace(walk, poses=walk.poses.copy())
    bent.poses[:, 20, 2] = 0.7
    jumping = replace(walk, translation=walk.translation + np.outer(np.arange(31) > 15, [3, 0, 0]).astype(np.float32))
    takes = {"lab/al/walk.npz": bent, "lab/bo/walk.npz": walk, "lab/cy/walk.npz": walk, "lab/al/jump.npz": jumping}
    for name, motion in (takes | {"studio/di/walk.bvh": stroll(body, 61, 60.0)}).items():
        export(motion, body, [root / name])
    (root / "studio/di/cut.bvh").write_text((root / "studio/di/walk.bvh").read_text()[:900])
    (root / "corpus.yaml").write_text(MANIFEST)
    return root


def opened(body, root, **keys):
    data = CorpusData(CorpusConfig(name="corpus", root=str(root), **keys), body)
    with pytest.warns(InputWarning, match="2 broken takes"):
        assert data.store
    return data


def test_a_mixed_folder_is_split_resampled_and_reported(body, folder):
    for _ in range(2):  # the second time from the cache
        data = opened(body, folder)
        assert set(data.skipped) == {"lab/al/jump", "studio/di/cut"}
    splits = dict(zip(data.store.names, data.store.splits, strict=True))
    assert splits == {"lab/al/walk": "train", "lab/bo/walk": "val", "lab/cy/walk": "test", "studio/di/walk": "train"}
    found, true = (body.play(motion).joints[:, :22] for motion in (data.store.motion(3), stroll(body, 31)))
    assert (found - true).norm(dim=-1).mean() < 0.04


def test_weights_and_ignored_joints_reach_the_batches(body, folder):
    batch = opened(body, folder, batch_size=2000, mirror=0).train_batch(np.random.default_rng(0))
    assert (batch.sequence == 1).float().mean() == pytest.approx(0.75, abs=0.04)
    np.testing.assert_allclose(batch.poses[:, 0, 20, 2], 0.7, atol=1e-4)


def test_reclining_people_are_on_the_ground_and_face_up(body, folder):
    batch = opened(body, folder, batch_size=64, window=5, reclining=1).train_batch(np.random.default_rng(0))
    posed = body.pose(from_rotvec(batch.poses[:, -1]), batch.translation[:, -1], batch.betas)
    assert posed.joints[:, [0, 7, 8], 1].median(dim=0).values.tolist() == pytest.approx([0.12] * 3, abs=0.08)
    assert (posed.orientations[:, 0, 1, 2] > -0.01).all()


def test_without_a_manifest_subjects_stay_whole_and_the_command_draws_them(cli, folder, tmp_path):
    (tmp_path / "empty.yaml").write_text("{}")
    done = cli("data", "corpus", folder, "--manifest", "empty.yaml", "--sheet", "sheet.png")
    assert done.exit_code == 0, done.stderr
    assert "lab: 3 takes" in done.stdout and "Left out lab/al/jump: A joint jumps by 3." in done.stdout
    assert "splits are by take" not in done.stderr
    assert Image.open(tmp_path / "sheet.png").size == (8 * 192, 2 * 192)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("weight: {lab: 2}", "has the key weight"),
        ("weights: {lab: -1}", "above zero"),
        ("splits: {dev: [lab]}", "the split dev"),
        ("splits: {test: [5]}", "in quotes"),
        ("ignore_joints: {lab: [hand]}", "the joint hand"),
    ],
)
def test_a_bad_manifest_is_named(body, folder, tmp_path, text, cause):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        CorpusData(
            CorpusConfig(name="corpus", root=str(folder), manifest=str(tmp_path / "bad.yaml")), body
        ).open_store()


def test_raw_cmu_files_reproduce_the_standard_trials(body, shared_data):
    with pytest.warns(InputWarning, match="lacks 80 of the standard test trials"):
        raw = CmuData(CmuConfig(name="cmu", root=str(shared_data / "amc"), trials="standard"), body).store
    subject = [each for each in find_subjects(shared_data / "cmu") if each.number == 5]
    for place, take in enumerate(retargeted(subject, body, dict.fromkeys(raw.names, slice(None)))):
        ours, theirs = (body.play(motion).joints[:, :22] for motion in (raw.motion(place), take.motion))
        assert (ours - theirs).norm(dim=-1).mean() < 0.001


def test_a_motion_model_is_refused_too_little_motion(cli, folder, tmp_path):
    outcome = cli("data", "corpus", folder, "--motion-model", tmp_path / "model.npz")
    assert outcome.exit_code == 2 and "Add more recordings" in outcome.stderr and not list(tmp_path.iterdir())


def test_priors_are_fitted_to_the_training_split_alone(body, folder, tmp_path):
    """Only the training subject bends the left wrist. The studio's wrist is ignored, and moves as that one does."""
    data = opened(body, folder, mirror=0)
    write_priors(data, tmp_path / "priors.npz", components=1, steps=10)
    assert load_gmm(tmp_path / "priors.npz").mean[19, 2] == pytest.approx(0.7, abs=0.01)
    assert data.config.batch_size == CorpusConfig.batch_size
