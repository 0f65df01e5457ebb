import re

import numpy as np
import pybvh
import pytest

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.asf_amc import read_amc
from lightning_fit.formats.bvh import read_bvh
from tests.motion_samples import MIXAMO, exercise, write_bvh

TWO_JOINTS = """HIERARCHY
ROOT Bip01 Pelvis {
  OFFSET 0 0 0
  CHANNELS 4 Xposition Yposition Zposition Zrotation
  JOINT Tip { OFFSET 2 0 0 CHANNELS 3 Xposition Yposition Zposition
    End Site { OFFSET 1 0 0 }
  }
}
MOTION
Frames: 1
Frame Time: 0.016667
"""


def positions(animation):
    return dict(zip(animation.names, animation.world().positions.swapaxes(0, 1), strict=True))


@pytest.fixture
def clean(tmp_path):
    return write_bvh(tmp_path / "take.bvh", exercise(5))


@pytest.mark.parametrize("order", ["XYZ", "ZXY", "YZX", "ZYX"])
def test_every_rotation_order_gives_the_joints_that_were_written(tmp_path, order):
    found = positions(read_bvh(write_bvh(tmp_path / "take.bvh", exercise(5), order=order)))
    for name, expected in positions(exercise(5)).items():
        np.testing.assert_allclose(found[MIXAMO[name]], 100 * expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["cmu_daz_10_03", "fair_dab"])
def test_real_files_agree_with_pybvh(shared_data, name):
    path = shared_data / "bvh" / f"{name}.bvh"
    found, reference = positions(read_bvh(path)), pybvh.read_bvh_file(path)
    for joint, expected in zip(reference.joint_names, reference.joint_positions().swapaxes(0, 1), strict=True):
        np.testing.assert_allclose(found[joint], expected, atol=2e-3)


def test_cmu_bvh_gets_its_missing_segments_back(shared_data):
    bvh = positions(read_bvh(shared_data / "bvh" / "cmu_05_03.bvh")[1:])
    amc = positions(read_amc(shared_data / "amc" / "05_03.amc"))
    for theirs, original in [("LeftFingerBase", "lhand"), ("Head", "head"), ("RightFoot", "rfoot")]:
        assert np.abs(bvh[theirs] - amc[original]).max() * 56.444 < 5


@pytest.mark.parametrize("channel", ["2.5", "0.5"], ids=["in place of the offset", "added to the offset"])
def test_position_channels_on_inner_joints(tmp_path, channel):
    path = tmp_path / "two.bvh"
    path.write_text(f"{TWO_JOINTS}0 1 0 90 {channel} 0 0\n")
    animation = read_bvh(path)
    assert (animation.names, animation.fps) == (("Bip01 Pelvis", "Tip", ""), 60)
    np.testing.assert_allclose(animation.world().positions[0], [[0, 1, 0], [0, 3.5, 0], [0, 4.5, 0]], atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.lower(),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace("\n", " \r\n\r\n"),
        lambda text: text.replace(".", ","),
        lambda text: "Root motion of take 3\n" + text,
        lambda text: re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]):.8e}", text),
    ],
    ids=["case", "tabs", "blank lines", "decimal commas", "title", "exponents"],
)
def test_files_as_people_save_them(clean, change):
    expected = read_bvh(clean)
    clean.write_bytes(change(clean.read_text()).encode("utf-16"))
    found = read_bvh(clean)
    assert found.fps == 30
    np.testing.assert_allclose(found.world().positions, expected.world().positions, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: "", "empty"),
        (lambda text: "v 0 0 0", "not BVH"),
        (lambda text: text[:400], "truncated"),
        (lambda text: text[:-60], r"line \d+: \d+ values .* truncated"),
        (lambda text: text.replace("Frames: 5", "Frames: 1000000000"), "5 of 1,000,000,000 frames"),
        (lambda text: text.replace("99.00000", "nan"), r"line \d+: 'nan' is not finite"),
        (lambda text: text.replace("0.033333", "0"), "Frame Time"),
        (lambda text: text.replace("}\nMOTION", "MOTION"), "closing brace"),
        (lambda text: text.replace("Zrotation", "Wrotation"), "line 5"),
        (lambda text: text.replace("MOTION", "ROOT Other\n{\nOFFSET 0 0 0\n}\nMOTION"), "second skeleton"),
        (lambda text: text[: text.index("0.033333") + 9], "no frames"),
    ],
)
def test_damaged_files_are_named(clean, change, cause):
    clean.write_text(change(clean.read_text()))
    with pytest.raises(InputError, match=rf"take\.bvh.*{cause}"):
        read_bvh(clean)


def test_frames_beyond_the_header_are_kept(clean):
    clean.write_text(clean.read_text().replace("Frames: 5", "Frames: 4"))
    with pytest.warns(InputWarning, match="All were read"):
        assert len(read_bvh(clean)) == 5
