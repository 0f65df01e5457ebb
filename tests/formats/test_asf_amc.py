import numpy as np
import pytest

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.asf_amc import read_amc
from lightning_fit.formats.cmu import find_subjects, read_packed
from tests.motion_samples import CMU_UNIT, NAMES, amc_text, asf_text, exercise, write_cmu_packed, write_cmu_site


@pytest.fixture
def take(tmp_path):
    (tmp_path / "07.asf").write_text(asf_text())
    (tmp_path / "07_02.amc").write_text(amc_text(exercise(6)))
    return tmp_path / "07_02.amc"


def assert_is_exercise(animation, frames=slice(None)):
    found = animation.world().positions[:, [animation.names.index(name) for name in NAMES]]
    np.testing.assert_allclose(CMU_UNIT * found, exercise(6)[frames].world().positions, atol=1e-5)


def test_joints_are_where_they_were_written(take):
    assert_is_exercise(read_amc(take))
    strided = read_amc(take, stride=4)
    assert_is_exercise(strided, slice(None, None, 4))
    assert strided.fps == 30


def test_files_as_people_save_them(take):
    for path in take.parent.iterdir():
        text = path.read_text().upper().replace(" ", "\t").replace("\n", " \r\n\r\n").replace(".", ",")
        path.write_bytes(f"Take two\n{text}".encode("utf-16"))
    assert_is_exercise(read_amc(take))


def test_real_trial_agrees_with_its_packed_copy(shared_data):
    packed = read_packed(shared_data / "cmu" / "subject_005.npz")["05_03"]
    loose = read_amc(shared_data / "amc" / "05_03.amc", stride=4)
    for theirs, ours in [("LeftFingerBase", "lhand"), ("Head", "head"), ("RightToeBase", "rtoes")]:
        expected = packed.world().positions[:, packed.names.index(theirs)]
        np.testing.assert_allclose(CMU_UNIT * loose.world().positions[:, loose.names.index(ours)], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("07_02.amc", lambda text: text[:-50], "frame 6.*truncated"),
        ("07_02.amc", lambda text: text[:40], "no frames"),
        ("07_02.amc", lambda text: text.replace("17.53937", "NaN"), "frame 1.*not finite"),
        ("07.asf", lambda text: text[:900], "no :hierarchy"),
        ("07.asf", lambda text: text[:-25], "truncated|not described"),
        ("07.asf", lambda text: text.replace("lfemur ltibia", "lfemur ltibia lhipjoint"), "two parents"),
        ("07.asf", lambda text: text.replace("dof rx", "dof rw"), "'rw' is not a channel"),
    ],
)
def test_damaged_files_are_named(take, name, change, cause):
    path = take.with_name(name)
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=f"{name}.*({cause})"):
        read_amc(take, stride=4)


def test_a_gap_in_the_frame_numbers_is_reported(take):
    take.write_text(take.read_text().replace("\n6\n", "\n9\n"))
    with pytest.warns(InputWarning, match="frame 9 follows frame 5"):
        read_amc(take)


def test_a_missing_skeleton_is_asked_for(take):
    take.with_name("07.asf").unlink()
    with pytest.raises(InputError, match=r"no 07\.asf beside it"):
        read_amc(take)


def test_subjects_captured_at_60_fps_keep_every_second_frame(tmp_path):
    usual, slow = find_subjects(write_cmu_site(tmp_path, {7: [3], 60: [3]}))
    assert [len(usual.read()["07_01"]), len(slow.read()["60_01"])] == [3, 6]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("01_01_trans", np.full((3, 3), np.inf), "not finite"), ("01_01_rotvec", np.zeros((2, 26, 3)), "shape")],
)
def test_damaged_packed_subjects_are_named(tmp_path, key, value, cause):
    path = write_cmu_packed(tmp_path, {1: [3]}) / "subject_001.npz"
    np.savez(path, **dict(np.load(path)) | {key: value})
    with pytest.raises(InputError, match=rf"subject_001\.npz: '{key}'.*{cause}"):
        read_packed(path)
