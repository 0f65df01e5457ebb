"""Conventions and faults of headset files, on a generated walk and on the shared recordings."""

import json
import struct
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.headset import HeadsetRecording, read_headset, read_take, write_headset
from lightning_fit.formats.headset_columns import POSE_COLUMNS
from lightning_fit.formats.headset_poses import headset_frame, to_devices
from tests.fakes.walker import stroll

pytestmark = pytest.mark.filterwarnings("error::lightning_fit.common.errors.InputWarning")

FRAMES = 45


@pytest.fixture(scope="module")
def walk(body):
    """On a diagonal, so that no axis is special."""
    posed, tracked = body.play(stroll(body, FRAMES)), [15, 20, 21]
    positions, turn = posed.joints[:, tracked].numpy(), Rotation.from_euler("y", 0.6).as_matrix()
    positions[:, 0] = posed.joints[:, 52:].mean(dim=1)
    poses = positions @ turn.T + [1, 0, 2], turn @ posed.orientations[:, tracked].numpy()
    return HeadsetRecording(
        np.arange(FRAMES) / 30, *poses, np.ones((FRAMES, 3), bool), np.full((FRAMES, 2, 5, 3), np.nan)
    )


def logged(walk, axes="openxr", hands="wrist"):
    return to_devices(walk[:], axes, hands)[0]


def saved(folder, poses, columns=POSE_COLUMNS):
    rows = np.column_stack([np.arange(len(poses)) / 30, poses.reshape(len(poses), -1)])
    np.savetxt(folder / "a.csv", rows, "%.6f", ",", header=",".join(["time", *columns]), comments="")
    return folder / "a.csv"


def assert_same(recording, walk, metres=1e-4):
    np.testing.assert_allclose(recording.positions, walk.positions, atol=metres)
    np.testing.assert_allclose(recording.orientations, walk.orientations, atol=metres)


def moved(poses, turn, shift=0):
    """Rigidly, by one rotation or by one for each frame."""
    poses = poses.copy()
    for device in poses.swapaxes(0, 1):
        device[:] = np.hstack([turn.apply(device[:, :3]) + shift, (turn * Rotation.from_quat(device[:, 3:])).as_quat()])
    return poses


def from_head(poses, turned):
    turn = Rotation.from_quat(poses[:, 0, 3:]).inv() if turned else Rotation.identity()
    return np.concatenate([poses[:, :1], moved(poses[:, 1:], turn, -turn.apply(poses[:, 0, :3]))], axis=1)


@pytest.mark.parametrize(("axes", "hands"), [("openxr", "wrist"), ("unity", "wrist"), ("unity", "grip")])
def test_usual_conventions_are_found_quietly(walk, tmp_path, axes, hands):
    take = read_take(saved(tmp_path, logged(walk, axes, hands)))
    assert take.reading == (axes, hands, ())
    assert_same(take.recording, walk)


@pytest.mark.parametrize(
    ("axes", "ahead", "right"),
    [("unreal", [1, 0, 0], [0, 1, 0]), ("ros", [1, 0, 0], [0, -1, 0]), ("z-up", [0, 1, 0], [1, 0, 0])],
)
def test_axes_with_z_up_are_found_and_named(walk, tmp_path, axes, ahead, right):
    place = 3 * np.array(ahead) + 2 * np.array(right) + [0, 0, 1]
    np.testing.assert_allclose(headset_frame([*place, 0, 0, 0, 1], axes=axes).positions[0], [2, 1, -3])
    with pytest.warns(InputWarning, match=f"--axes {axes}"):
        assert_same(read_headset(saved(tmp_path, logged(walk, axes))), walk)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda poses: poses[:, [0, 2, 1]], "left and right hands are exchanged"),
        (lambda poses: poses[..., [0, 1, 2, 6, 3, 4, 5]], "order w, x, y, z"),
        (lambda poses: poses[:, [0, 2, 1]][..., [0, 1, 2, 6, 3, 4, 5]], "order w, x, y, z|exchanged"),
        (lambda poses: poses * [1, 1, -1, 1, 1, 1, 1], "mirrored in the positions"),
        (lambda poses: poses * [100, 100, 100, 1, 1, 1, 1], "centimetres"),
        (lambda poses: poses * [1000, 1000, 1000, 1, 1, 1, 1], "millimetres"),
        (lambda poses: from_head(poses, turned=False), "positions are relative to the head"),
        (lambda poses: from_head(poses, turned=True), "poses are relative to the head"),
        (lambda poses: moved(poses, Rotation.from_euler("x", np.pi / 2)), "up axis is z"),
    ],
)
def test_a_mistake_is_undone_and_named(walk, tmp_path, mistake, message):
    with pytest.warns(InputWarning, match=message):
        assert_same(read_headset(saved(tmp_path, mistake(logged(walk)))), walk)


def test_someone_who_lies_down_is_no_mistake(walk, tmp_path):
    poses = logged(walk)
    poses[..., :3] -= poses[:, :1, :3]
    lying = moved(poses, Rotation.from_euler("yx", [-0.6, -np.pi / 2]), [0.4, 0.3, 1.6])
    assert read_take(saved(tmp_path, lying)).reading == ("openxr", "wrist", ())


def test_a_headset_alone_needs_its_unit(walk, tmp_path):
    path = saved(tmp_path, logged(walk)[:, :1] * [100, 100, 100, 1, 1, 1, 1], POSE_COLUMNS[:7])
    with pytest.raises(InputError, match="--unit cm"):
        read_headset(path)
    with pytest.warns(InputWarning, match="not tracked in any frame"):
        np.testing.assert_allclose(read_headset(path, unit="cm").positions[:, 0], walk.positions[:, 0], atol=1e-4)


def test_headings_tell_the_kind_of_hand_pose(walk, tmp_path):
    columns = [name.replace("left_", "left_aim_").replace("right_", "right_aim_") for name in POSE_COLUMNS]
    assert_same(read_headset(saved(tmp_path, logged(walk, hands="aim"), columns)), walk)


def test_recentring_is_undone_each_time(walk, tmp_path):
    poses = logged(walk)
    poses[15:] = moved(poses[15:], Rotation.from_euler("y", 1.5), [0.5, 0, 0])
    poses[35:] = moved(poses[35:], Rotation.from_euler("y", -0.2), [0, -1.6, 1])
    with pytest.warns(InputWarning, match="at frames 15 and 35, as when it is recentred"):
        assert_same(read_headset(saved(tmp_path, poses)), walk, 0.02)


def test_a_glitch_of_the_head_moves_nothing_else(walk, tmp_path):
    poses = logged(walk)
    poses[20, 0, :3] += 0.7
    with pytest.warns(InputWarning, match="the head leaps away and back in frame 20"):
        assert_same(read_headset(saved(tmp_path, poses)).resampled(), walk, 0.01)


def test_a_frozen_hand_is_dropped(walk, tmp_path):
    poses = logged(walk)
    poses[20:36, 1] = poses[20, 1]
    with pytest.warns(InputWarning, match="the left hand is frozen while the head moves in frames 21-35"):
        assert np.flatnonzero(~read_headset(saved(tmp_path, poses)).tracked[:, 1]).tolist() == list(range(21, 36))


def test_a_pause_is_a_cut_and_not_a_recentring(walk, tmp_path):
    later = np.arange(FRAMES) >= 25
    paused = replace(walk, times=walk.times + 20 * later, positions=walk.positions + later[:, None, None] * [1, 0, 0])
    write_headset(paused, tmp_path / "a.csv")
    with pytest.warns(InputWarning, match="pauses"):
        take = read_take(tmp_path / "a.csv")
    assert take.cuts == pytest.approx([25 / 30], abs=1e-4)
    assert_same(take.recording, paused)


def replay(poses, name="player"):
    """A BS Open Replay as the oldest recorders wrote it, with lengths in characters."""

    def strings(*texts):
        return b"".join(struct.pack("<i", len(text)) + text.encode() for text in texts)

    header = struct.pack("<IBB", 0x442D3D69, 1, 0) + strings("0.4", "1.29", "17", "1", name, "steam", *"abcdefg")
    header += struct.pack("<i", 99) + strings("Standard", "Default", "") + struct.pack("<f?4f", 18, False, 1.7, 0, 0, 0)
    rows = [(0.0, poses[5]), *((n / 30, pose) for n, pose in enumerate(poses))]
    frames = b"".join(struct.pack("<fi21f", time, 30, *pose.ravel()) for time, pose in rows)
    return header + struct.pack("<Bi", 1, len(rows)) + frames


@pytest.mark.parametrize("name", ["player", "Zo\N{LATIN SMALL LETTER E WITH DIAERESIS}\N{SNOWMAN}"])
def test_a_beat_saber_replay(walk, tmp_path, name):
    content, path = replay(logged(walk, "unity", "aim"), name), tmp_path / "a.bsor"
    path.write_bytes(content + b"\x02\0\0\0\0")
    assert_same(read_headset(path), walk)
    path.write_bytes(content[:-100])
    with pytest.warns(InputWarning, match="44 of its 46 frames"):
        assert len(read_headset(path)) == FRAMES - 2
    for damaged, cause in [(content[:60], "cut short"), (b"ScoreSaber", "not a BS Open Replay"), (b"", "not a BS")]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=cause):
            read_headset(path)


def test_an_aframe_recording_with_a_broken_pose_is_refused(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"camera": {"poses": [{"timestamp": 0, "position": [0, 1.6, 0]}]}}))
    with pytest.raises(InputError, match="poses under 'camera'"):
        read_headset(tmp_path / "a.json")


def test_real_replays_agree_with_their_transcriptions(shared_data):
    folder = shared_data / "headset"
    ours, theirs = (read_take(folder / f"aframe_webvr.{suffix}") for suffix in ("json", "csv"))
    assert ours.reading == theirs.reading
    assert_same(ours.recording, theirs.recording, 0.03)
    whole, part = (read_take(folder / f"beatsaber_vive_index{end}") for end in (".bsor", "_20s.csv"))
    assert whole.reading == part.reading == ("unity", "aim", ())
    first = np.abs(whole.recording.positions - part.recording.positions[0]).sum(axis=(1, 2)).argmin()
    assert_same(whole.recording[first : first + len(part.recording)], part.recording)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("dance_swapLR", "exchanged"),
        ("dance_wxyz_values", "w, x, y, z"),
        ("dance_hands_relative_to_head", "relative to the head"),
        ("dance_recentre_eyelevel", "frame 54"),
        ("walk_recentre", "0.69 m and 90 degrees"),
        ("walk_zup", "Z up"),
    ],
)
def test_mistakes_in_recorded_motion(shared_data, name, message):
    folder = shared_data.parent / "cases" / "derived"
    if not folder.is_dir():
        pytest.skip(f"no cases at {folder}")
    with pytest.warns(InputWarning, match=message):
        mended = read_headset(folder / f"hmd_{name}.csv")
    clean = read_headset(folder / f"hmd_{name.split('_')[0]}_clean.csv")
    assert np.linalg.norm(mended.positions - clean.positions, axis=-1).mean() < 0.02
