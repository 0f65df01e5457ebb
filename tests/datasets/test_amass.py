import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.motion.amass import AmassConfig, AmassData
from lightning_fit.datasets.motion.amass_protocols import Recording, assign_splits
from lightning_fit.geometry.rotations import from_rotvec
from tests.fakes.bodies import write_body
from tests.motion_samples import write_amass

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fit.common.errors.InputWarning")

FILES = {
    "BioMotionLab_NTroje/rub001/0000_treadmill norm_poses.npz": {"gender": np.bytes_("male")},
    "CMU/01/01_01_poses.npz": {"fps": 60.0},
    "CMU/01/01_02_poses.npz": {},
    "MPI_HDM05/dg/HDM_dg_01_poses.npz": {},
    "HumanEva/S1/Box_1_poses.npz": {"fps": 100.0},
    "Transitions/mazen/walk_stageii.npz": {},
    "DFaust_67/50002/hips_poses.npz": {},
}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("amass")
    for name, settings in FILES.items():
        write_amass(root / name, **settings)
    np.savez(root / "CMU/01/shape.npz", betas=np.zeros(16), gender="male")
    np.savez(root / "Transitions/mazen/male_stagei.npz", betas=np.zeros(16), gender="male")
    (root / "CMU/LICENSE.txt").write_text("Not a motion.")
    return root


@pytest.fixture(scope="module")
def male(tmp_path_factory):
    return load_body(write_body(tmp_path_factory.mktemp("models"), "smplh-amass", "male"))


def amass(root, body, **config):
    return AmassData(AmassConfig(name="amass", root=str(root), **config), body)


def subsets(store):
    return {split: [store.names[m].split("/")[0] for m in store.members(split)] for split in ("train", "val", "test")}


def first_sequence(data):
    batch = data.test_set().load(np.array([0]))
    return batch, data.body.pose(from_rotvec(batch.poses), batch.translation, batch.betas[:, None])


def test_the_standard_split_and_the_count_of_other_files(root, body):
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        store = amass(root, body, fps=31).store
    assert subsets(store) == {
        "train": ["bmlrub", "cmu", "cmu", "dfaust67"],
        "val": ["humaneva", "hdm05"],
        "test": ["transitions"],
    }
    assert store.lengths.tolist() == [6, 12, 6, 6, 8, 6, 6]
    assert "lacks mosh, sfu, ssm" in str(caught[0].message)
    assert "skipped 2 of 9 files" in str(caught[1].message)


@pytest.mark.parametrize("name", ["walk_poses.npz", "walk_stageii.npz"])
def test_both_releases_play_upright_on_the_floor_with_their_own_fingers(tmp_path, body, name):
    write_amass(tmp_path / "SSM/a" / name)
    batch, posed = first_sequence(amass(tmp_path, body, random_hands=False))
    torch.testing.assert_close(posed.orientations[0, 0, 0], torch.eye(3))
    torch.testing.assert_close(posed.joints[0, :, 0, 0], torch.arange(6) / 30, atol=1e-4, rtol=0)
    assert abs(posed.vertices()[0, 0, :, 1].min()) < 0.003
    assert (batch.poses[:, :, 22:52] == 0.125).all()
    assert not batch.betas.any()


def test_protocol_2(root, body):
    data = amass(root, body, protocol="hmd2")
    assert subsets(data.store) == {
        "train": ["bmlrub", "cmu", "hdm05"],
        "val": ["cmu"],
        "test": ["humaneva", "transitions"],
    }
    batch, _ = first_sequence(data)
    # 100 Hz is strided by two and called 60, and the first frame is dropped.
    torch.testing.assert_close(batch.poses[0, :, 18, 1], -0.01 * torch.arange(2, 24, 2))
    assert (data.protocol()["fps"], data.protocol()["amass"]) == ("60", "hmd2")
    assert amass(root, body, protocol="hmd2", rates={"HumanEva": 60}).test_set().samples == 23 + 11


def test_protocol_2_drops_takes_of_under_ten_frames(tmp_path, body):
    for frames in (9, 10):
        write_amass(tmp_path / f"HumanEva/S1/take{frames}_poses.npz", fps=60.0, frames=frames)
    assert amass(tmp_path, body, protocol="hmd2").store.names == ["humaneva/s1/take10"]


def test_the_learned_fitters_protocol_has_its_three_subsets_and_a_stable_split(root, body):
    assert {name.split("/")[0] for name in amass(root, body, protocol="fitter").store.names} == {"cmu", "hdm05"}
    takes = [Recording("kit", "3", f"walk{number}") for number in range(2000)]
    tested = [
        {r for r, split in assign_splits(some, "fitter", None).items() if split == "test"}
        for some in (takes, takes[::2])
    ]
    assert 70 < len(tested[0]) < 130 and tested[1] == tested[0] & set(takes[::2])


def test_protocol_1_takes_the_lists_as_published(root, body, tmp_path):
    with pytest.raises(InputError, match=r"data\.lists.*AvatarPoser"):
        amass(root, body, protocol="hmd1").open_store()
    for name, lines in {
        "BioMotionLab_NTroje/train": ["BioMotionLab_NTroje/rub001/0000_treadmill norm_poses.npz"],
        "CMU/train": ["CMU/01/01_01_poses.npz", "CMU/01/shape.npz"],
        "CMU/test": ["CMU/01/01_02_poses.npz", "CMU/02/shape.npz", "CMU/02/02_01_poses.npz"],
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}_split.txt").write_text("".join(f"/data/amass/{line}\r\n" for line in lines))
    with pytest.warns(InputWarning, match="lacks cmu/02/02_01, so"):
        store = amass(root, body, protocol="hmd1", lists=str(tmp_path)).store
    assert dict(zip(store.names, store.splits, strict=True)) == {
        "bmlrub/rub001/0000_treadmill_norm": "train",
        "cmu/01/01_01": "val",
        "cmu/01/01_02": "test",
    }


@pytest.mark.parametrize("shapes", ["zero", "recorded"])
def test_on_the_release_s_own_model_joints_are_the_file_s(tmp_path, male, shapes):
    file = np.load(write_amass(tmp_path / "HumanEva/S1/box_poses.npz", fps=60.0))
    poses, trans, betas = (torch.tensor(file[key]).float() for key in ("poses", "trans", "betas"))
    x, y, z = male.pose(from_rotvec(poses.view(-1, 52, 3)), trans, betas * (shapes == "recorded")).joints.unbind(-1)
    _, posed = first_sequence(amass(tmp_path, male, protocol="hmd2", shapes=shapes, random_hands=False))
    torch.testing.assert_close(posed.joints[0], torch.stack([x, z, -y], dim=-1)[1:])


def test_recorded_shapes_are_carried_to_a_body_of_another_gender(tmp_path, male):
    write_amass(tmp_path / "SSM/a/walk_poses.npz")
    neutral = BodyModel(replace(male.data, gender="neutral", shape_basis=-2 * male.data.shape_basis[..., ::-1]))
    with pytest.raises(InputError, match=r"data\.gendered\.male="):
        amass(tmp_path / "SSM", neutral, shapes="recorded").open_store()
    _, expected = first_sequence(amass(tmp_path / "SSM", male, shapes="recorded"))
    _, found = first_sequence(amass(tmp_path / "SSM", neutral, shapes="recorded", gendered={"male": male.name}))
    torch.testing.assert_close(found.joints, expected.joints, atol=1e-4, rtol=0)


def test_every_damaged_file_is_named(tmp_path, body):
    good = write_amass(tmp_path / "CMU/01/good_poses.npz")
    good.with_name("cut_poses.npz").write_bytes(good.read_bytes()[:999])
    good.with_name("blank_poses.npz").touch()
    write_amass(good.with_name("none_poses.npz"), frames=0)
    write_amass(good.with_name("nan_poses.npz"), trans=np.full((24, 3), np.nan))
    with pytest.raises(InputError) as caught:
        amass(tmp_path, body).open_store()
    named = [line.split("_poses.npz")[0].rsplit("/")[-1] for line in str(caught.value).splitlines()]
    assert named == ["blank", "cut", "nan", "none"]


def test_a_missing_folder_says_how_to_get_the_data(tmp_path, body):
    with pytest.raises(MissingDataError, match=r"nowhere.*amass\.is\.tue\.mpg\.de"):
        amass(tmp_path / "nowhere", body).open_store()
