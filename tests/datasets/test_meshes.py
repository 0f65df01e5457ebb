import pickle

import h5py
import numpy as np
import pytest
import torch

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.parts import PART_NAMES
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.meshes.base import FeatureStore
from lightning_fit.datasets.meshes.folders import MeshFolderConfig, MeshFolderData
from lightning_fit.datasets.meshes.generated import BodyMeshConfig, BodyMeshData
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.geometry.procrustes import align
from tests.mesh_samples import bar, millimetres

STRAIGHT, FACES = bar(rings=12, around=6, radius=0.1)


def worm(subject, frame):
    """A tube whose thickness is its identity and whose bend is its pose."""
    vertices = STRAIGHT * [1, 1 + subject / 10, 1 + subject / 10]
    vertices[:, 1] += 0.04 * frame * (vertices[:, 0] - 1) ** 2
    return vertices.astype(np.float32)


def write_folders(root, subjects=4, frames=3):
    for subject in range(subjects):
        for frame in range(frames):
            write_mesh(worm(subject, frame), FACES, root / f"worm {subject}" / f"{frame}.obj")
    return root


def open_folder(root, **options):
    return MeshFolderData(MeshFolderConfig("meshes", str(root), **options), load_body("open-reduced"))


def scored(data, split):
    samples = data.eval_set(split, None)
    batch = samples.load(np.sort(np.concatenate(samples.chunks)))
    return batch.vertices.numpy(), batch.neutral.numpy()


def test_generated_batches_are_half_neutral_and_splits_share_nobody():
    data = BodyMeshData(BodyMeshConfig("bodies", identities=6, poses=10, batch_size=8), load_body("open-reduced"))
    batch = data.draw(0)
    assert (batch.features == batch.neutral_features).flatten(1).all(dim=1).tolist() == [True] * 4 + [False] * 4

    trained = data.template.space.decode(torch.tensor(data.store.fine[:6]).float())
    val, test = (samples.load(samples.chunks[0]) for samples in (data.eval_set(s, 6) for s in ("val", "test")))
    people = data.template.upright(torch.cat([trained, val.neutral, test.neutral]))
    assert torch.pdist(people.flatten(1)).min() > 0.1

    # A transferred mesh has its own person's shin, and not that of the person whose pose it took.
    shin = data.template.parts == PART_NAMES.index("left_shin")
    moved, own, other = (values[:, shin] for values in (test.transferred, test.neutral, test.neutral.roll(1, 0)))
    near, far = (millimetres(align(each, moved, scale=False), moved) for each in (own, other))
    assert near < far / 2


def test_features_are_extracted_once_and_mapped_from_disk(tmp_path, monkeypatch):
    first = open_folder(write_folders(tmp_path)).store
    assert isinstance(first.fine, np.memmap)
    assert first.fine.dtype == np.float16
    assert len(pickle.dumps(first)) < 1000
    with monkeypatch.context() as patch:
        patch.setattr(FeatureStore, "write", None)
        assert open_folder(tmp_path).store.folder == first.folder
    write_mesh(worm(0, 9), FACES, tmp_path / "worm 0" / "2.obj")
    assert not np.array_equal(open_folder(tmp_path).store.fine, first.fine)


def test_faust_holds_out_its_last_twenty(tmp_path):
    for number in range(0, 100, 5):
        write_mesh(worm(number // 10, number % 10), FACES, tmp_path / f"training/registrations/tr_reg_{number:03d}.ply")
    data = open_folder(tmp_path)
    assert np.array_equal(scored(data, "test")[0], [worm(8, 0), worm(8, 5), worm(9, 0), worm(9, 5)])
    assert (data.store.identities, len(data.store)) == (7, 21)


def test_dfaust_has_time_last(tmp_path):
    with h5py.File(tmp_path / "registrations_m.hdf5", "w") as file:
        file["faces"] = FACES
        for number, subject in enumerate(("50002", "50007", "50026", "50027")):
            file[f"{subject}_one_leg_jump"] = np.stack([worm(number, frame) for frame in range(4)], axis=-1)
    assert np.array_equal(scored(open_folder(tmp_path, stride=2), "test")[0], [worm(1, 0), worm(1, 2)])
    (tmp_path / "registrations_f.hdf5").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"registrations_f\.hdf5"):
        open_folder(tmp_path).test_set()


def test_cape_pairs_frames_with_the_unposed_outfit_and_skips_damaged_ones(tmp_path):
    root = tmp_path / "cape_release"
    (root / "misc").mkdir(parents=True)
    np.save(root / "misc" / "smpl_tris.npy", FACES)
    for number, subject in enumerate(("00032", "00096", "00127")):
        folder = root / "sequences" / subject / "shortlong_tilt_twist"
        folder.mkdir(parents=True)
        for frame in (1, 4):
            np.savez(folder / f"{folder.name}.{frame:06d}.npz", v_posed=worm(number, frame), v_cano=worm(number, 0))
    (folder / f"{folder.name}.000009.npz").write_bytes(b"PK")
    with pytest.warns(InputWarning, match="000009"):
        vertices, neutral = scored(open_folder(tmp_path), "test")
    assert np.array_equal(vertices, [worm(0, 1), worm(0, 4)])
    assert np.array_equal(neutral, [worm(0, 0)] * 2)


@pytest.mark.parametrize("split", ["worm 0/0.obj", "worm 1/1.obj"])
def test_seam_splits_are_welded(tmp_path, split):
    write_folders(tmp_path)
    subject = int(split[5])
    write_mesh(worm(subject, subject)[FACES].reshape(-1, 3), np.arange(FACES.size).reshape(-1, 3), tmp_path / split)
    data = open_folder(tmp_path)
    assert len(data.template.vertices) == len(STRAIGHT)
    assert np.allclose(scored(data, "train")[0][4][data.template.faces], worm(1, 1)[FACES], atol=1e-5)


def test_bad_folders_are_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="holds no meshes"):
        open_folder(tmp_path).test_set()
    write_folders(tmp_path)
    with pytest.raises(InputError, match=r"data\.scale"):
        open_folder(tmp_path, scale=1000).train_samples()
    with pytest.raises(InputError, match="no subject 'eel'"):
        open_folder(tmp_path, test_subjects=["eel"]).test_set()
    write_mesh(*bar(rings=5), tmp_path / "worm 1" / "other.obj")
    with pytest.raises(InputError, match=r"other\.obj.*acap build"):
        open_folder(tmp_path).train_samples()


def test_a_model_learns_any_connectivity_and_carries_its_template(tmp_path):
    root = write_folders(tmp_path / "worms", subjects=5, frames=4)
    network = "{shape_size: 2, pose_size: 2, encoder_width: 16, decoder_widths: [16, 16]}"
    overrides = ["data=meshes", f"data.root={root}", "data.test_subjects=[worm 2]", "data.batch_size=8"]
    overrides += [f"method.network={network}", "method.fit.iterations=0", "wandb.mode=disabled", "optim.warmup_steps=1"]
    overrides += ["optim.lr=0.01", "trainer.limit_val_batches=0"]
    runs = [train("acap", [*overrides, f"trainer.max_steps={n}", f"out={tmp_path / str(n)}"]) for n in (1, 120)]
    before, after = (Result.load(run / "result.json").metrics["med_mm"] for run in runs)
    assert after < before / 1.5
    assert np.array_equal(load_model(runs[1]).embedding.template.faces, FACES)
    with pytest.raises(InputError, match="connectivity"):
        evaluate("acap", ["data=meshes", f"data.root={root}", f"out={tmp_path}"])


def test_clothed_meshes_belong_to_their_owners_and_are_a_protocol_of_their_own():
    body = load_body("open-reduced")
    bare, data = (BodyMeshData(BodyMeshConfig("bodies", identities=3, poses=7, clothed=c), body) for c in (False, True))
    identities, owners, meshes = data.training_meshes()
    head = torch.tensor(np.stack(list(meshes)))[:, data.template.parts == PART_NAMES.index("head")]
    spans = torch.cdist(head, head).flatten(1)
    assert torch.cdist(spans[identities:], spans[:identities]).argmin(dim=1).tolist() == owners.tolist()
    assert data.protocol()["clothed"] == "yes" and data.protocol()["fingerprint"] != bare.protocol()["fingerprint"]
