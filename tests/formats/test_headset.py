import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.headset import HeadsetRecording, read_headset, write_headset
from lightning_fit.formats.headset_columns import POSE_COLUMNS, recognise
from lightning_fit.formats.headset_poses import headset_frame

pytestmark = pytest.mark.filterwarnings("error::lightning_fit.common.errors.InputWarning")

X, Y, Z = np.eye(3)
LEVEL = [0, 0, 0, 1]
# Both hands held out ahead, palms down, by someone who looks along OpenXR's -Z.
HEAD, LEFT, RIGHT = [0, 1.6, 0, *LEVEL], [-0.2, 1.3, -0.5, *LEVEL], [0.2, 1.3, -0.5, *LEVEL]
ROW = ",".join(map(str, [*HEAD, *LEFT, *RIGHT]))


def write_csv(folder, times, heading="time", row=ROW, columns=POSE_COLUMNS):
    (folder / "take.csv").write_text("\n".join([",".join([heading, *columns]), *(f"{t},{row}" for t in times)]))
    return folder / "take.csv"


def turning(times):
    """The same person, walking along X at 1 m/s and turning at 1 rad/s."""
    still, times = headset_frame(HEAD, LEFT, RIGHT), np.asarray(times, float)
    turns = Rotation.from_rotvec(np.outer(times, Y)).as_matrix()
    positions = still.positions @ turns.mT + np.outer(times, X)[:, None]
    fingertips = positions[:, 1:, None] + np.linspace(0.01, 0.1, 15).reshape(5, 3)
    return HeadsetRecording(
        times, positions, turns[:, None] @ still.orientations, np.ones((len(times), 3), bool), fingertips
    )


def test_a_level_head_faces_ahead():
    head = headset_frame(HEAD).orientations[0]
    np.testing.assert_allclose([head @ Z, head @ Y, head @ X], [-Z, Y, -X], atol=1e-6)


def test_level_wrists_point_ahead_with_palms_down():
    """In the T pose, fingers point outwards, palms face -Y and thumbs point to +Z."""
    _, left, right = headset_frame(HEAD, LEFT, RIGHT).orientations
    np.testing.assert_allclose([left @ X, left @ -Y, left @ Z], [-Z, -Y, X], atol=1e-6)
    np.testing.assert_allclose([right @ -X, right @ -Y, right @ Z], [-Z, -Y, -X], atol=1e-6)


def test_upright_controllers_have_thumbs_up_and_palms_inwards():
    upright = Rotation.from_euler("x", 90, degrees=True).as_quat()
    frame = headset_frame(HEAD, [*LEFT[:3], *upright], [*RIGHT[:3], *upright], hands="grip")
    _, left, right = frame.orientations
    np.testing.assert_allclose([left @ X, left @ -Y, left @ Z], [-Z, X, Y], atol=1e-6)
    np.testing.assert_allclose([right @ -X, right @ -Y, right @ Z], [-Z, -X, Y], atol=1e-6)
    np.testing.assert_allclose(frame.positions[1:], [[-0.225, 1.3, -0.425], [0.225, 1.3, -0.425]], atol=1e-6)


def test_unity_turns_right_and_looks_down_with_positive_angles():
    half = np.sqrt(0.5)
    turned, bowed = (headset_frame([1, 2, 3, *q], axes="unity") for q in ([0, half, 0, half], [half, 0, 0, half]))
    np.testing.assert_allclose(turned.positions[0], [1, 2, -3])
    np.testing.assert_allclose([turned.orientations[0] @ Z, bowed.orientations[0] @ Z], [X, -Y], atol=1e-6)


@pytest.mark.parametrize("lost", [None, [np.nan] * 7, [0, 0, 0, *LEVEL], [1, 1, 1, 0, 0, 0, 0], [np.inf, 0, 0, *LEVEL]])
def test_every_way_to_lose_a_hand(lost):
    frame = headset_frame(HEAD, lost, RIGHT, np.ones((2, 5, 3)))
    assert frame.tracked.tolist() == [True, False, True]
    assert np.isnan([*frame.positions[1], *frame.orientations[1].ravel(), *frame.fingertips[0].ravel()]).all()
    assert (frame.fingertips[1] == 1).all()


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
@pytest.mark.parametrize(("axes", "hands"), [("openxr", "wrist"), ("unity", "grip")])
def test_a_recording_reads_back(name, axes, hands, tmp_path):
    recording = turning([0, 0.1, 0.15, 0.3])
    recording.tracked[1:3, 1] = False
    recording.positions[1:3, 1] = recording.orientations[1:3, 1] = recording.fingertips[1:3, 0] = np.nan
    write_headset(recording, tmp_path / name, axes, hands)
    with pytest.warns(InputWarning, match="the left hand is not tracked in frames 1-2"):
        again = read_headset(tmp_path / name, axes, hands)
    for field, values in vars(recording).items():
        np.testing.assert_allclose(getattr(again, field), values, atol=1e-5)


@pytest.mark.parametrize(
    ("heading", "meaning"),
    [
        ("HeadPosX", ("head_x", 1)),
        ("HMD.rotation.w", ("head_qw", 1)),
        ("LeftHand_Rot_X", ("left_qx", 1)),
        ("right_wrist_pz (cm)", ("right_z", 0.01)),
        ("LControllerQuatY", ("left_qy", 1)),
        ("left_little_tip_y", ("left_pinky_y", 1)),
        ("RightHandIsTracked", ("right_tracked", 1)),
        ("left_trigger", None),
        ("head_velocity_x", None),
        ("left_thumbstick_x", None),
        ("left_index_qx", None),
        ("head_q0", None),
    ],
)
def test_headings(heading, meaning):
    assert recognise(heading) == meaning


def test_nested_json_lines(tmp_path):
    record = {
        "t": 0,
        "head": HEAD,
        "left": {"position": LEFT[:3], "orientation": LEFT[3:], "fingertips": [[1, 2, n] for n in range(5)]},
        "right": {"position": dict(zip("xyz", RIGHT, strict=False)), "rotation": {"w": 1, "x": 0, "y": 0, "z": 0}},
    }
    later = record | {"t": 0.1, "left": None, "right": record["right"] | {"tracked": False}}
    (tmp_path / "a.jsonl").write_text(f"{json.dumps(record)}\n{json.dumps(later)}\n")
    with pytest.warns(InputWarning, match="not tracked in frame 1"):
        recording = read_headset(tmp_path / "a.jsonl")
    np.testing.assert_allclose(recording.orientations[0], headset_frame(HEAD, LEFT, RIGHT).orientations)
    np.testing.assert_allclose(recording.positions[0], [HEAD[:3], LEFT[:3], RIGHT[:3]], atol=1e-6)
    assert recording.fingertips[0, 0, :, 2].tolist() == [0, 1, 2, 3, 4]
    assert recording.tracked[1].tolist() == [True, False, False]


def test_clocks(tmp_path):
    milliseconds = 1_700_000_000_000 + np.round(np.arange(400) * 1000 / 72).astype(int)
    assert read_headset(write_csv(tmp_path, milliseconds, "Time (ms)")).fps == 72
    with pytest.warns(InputWarning, match="read as ns"):
        assert read_headset(write_csv(tmp_path, milliseconds * 10**6, "timestamp")).fps == 72
    assert read_headset(write_csv(tmp_path, [5, 6, 8], "frame"), fps=10).times.tolist() == pytest.approx([0, 0.1, 0.3])
    with pytest.warns(InputWarning, match="left out line 3"):
        assert len(read_headset(write_csv(tmp_path, [0, 0.1, 0.1, 0.2]))) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 0.2, 0.1]}, "line 4: 'time' goes backwards"),
        ({"times": [0, ""]}, "line 3 has no value"),
        ({"times": [0, 0]}, "same time"),
        ({"times": [0, 1, 2]}, "no clear unit"),
        ({"heading": "take"}, "--fps"),
        ({"heading": "HeadPosX"}, "both mean head_x"),
        ({"columns": [name.replace("head_qw", "other") for name in POSE_COLUMNS]}, "no column for head_qw"),
        ({"row": ROW.replace("1.6", "160")}, "in metres"),
        ({"row": ROW.replace("1.6,0,0", "1.6,0,35")}, "line 2: the rotation of the head is not a unit quaternion"),
        ({"row": ROW.replace("1.6", "")}, "no frame with a whole head pose"),
    ],
)
def test_bad_recordings_are_refused(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_headset(write_csv(tmp_path, **{"times": [0, 0.1]} | arguments))


@pytest.mark.parametrize(("written", "read"), [("unity", "openxr"), ("openxr", "unity")])
def test_the_wrong_axes_are_noticed(written, read, tmp_path):
    write_headset(turning([0, 0.1]), tmp_path / "a.csv", written)
    with pytest.warns(InputWarning, match=f"read with --axes {read}"):
        read_headset(tmp_path / "a.csv", read)


def test_uneven_times_are_resampled():
    even = turning([0, 0.013, 0.02, 0.05, 0.061, 0.1]).resampled(50)
    for field, values in vars(turning(np.arange(6) / 50)).items():
        np.testing.assert_allclose(getattr(even, field), values, atol=2e-4)


def test_resampling_bridges_the_head_but_not_the_hands():
    whole = turning(np.r_[0:5, 40:45] / 50)
    tracked = whole.tracked.copy()
    tracked[[0, 2], 0] = tracked[3, 1] = False
    even = replace(whole, tracked=tracked).resampled()
    assert (len(even), even.tracked[:, 0].all()) == (45, True)
    np.testing.assert_allclose(even.positions[:, 0, 0], np.arange(45).clip(min=1) / 50, atol=1e-6)
    assert not even.tracked[7:38, 1:].any()
    assert even.tracked[:5, 1].tolist() == [True, True, True, False, True]
    assert np.isnan(even.fingertips[3, 0]).all()


def test_a_jump_in_time_allocates_nothing():
    with pytest.raises(InputError, match="over the limit"):
        turning([0, 0.01, 0.02, 1e9]).resampled()
