"""`fit hmd` on what real devices give: unknown wearers, controllers, chairs, and feet that must stay put."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit import HeadsetTracker, InputError, InputWarning, fit_hmd
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.stature import betas_for_height, standing_height
from lightning_fit.fitting.hmd.calibration import calibrate
from lightning_fit.fitting.hmd.network import load_network
from lightning_fit.formats.headset import HeadsetRecording, read_headset, write_headset
from lightning_fit.formats.headset_poses import from_devices, to_devices
from lightning_fit.metrics.feet import SolePoints, at_standard_rate, lowest_heights, sliding_speeds
from lightning_fit.tools.file_protocol import recorded_trials, score_export, write_headset_file
from tests.fakes.bodies import write_body
from tests.fakes.walker import stroll

pytestmark = pytest.mark.filterwarnings("error::lightning_fit.common.errors.InputWarning")


@pytest.fixture(scope="module")
def network():
    return load_network("hmd-temporal")


@pytest.fixture(scope="module")
def walk(body, tmp_path_factory):
    return write_headset_file(stroll(body), tmp_path_factory.mktemp("walk"))


def player(seconds, eyes=1.65, headset_ahead=0.095):
    """Someone who looks about from one spot, and waves hands that point ahead with their thumbs up."""
    times = np.arange(30 * seconds) / 30
    look = Rotation.from_rotvec(np.outer(0.4 * np.sin(4 * times), [0, 1, 0]))
    poses = np.zeros((len(times), 3, 7))
    poses[:, 0] = np.hstack([look.apply([0, 0, -headset_ahead]) + np.array([0, eyes, 0.1]), look.as_quat()])
    for hand, x in ((1, -0.2), (2, 0.2)):
        poses[:, hand] = x, eyes - 0.5, -0.3, 0, 0, 0, 1
        poses[:, hand, 1] += 0.05 * np.sin(2 * times + hand)
    return HeadsetRecording(times, *from_devices(poses, np.full((len(times), 2, 5, 3), np.nan), "openxr", "aim"))


def saved(recording, folder, **conventions):
    write_headset(recording, folder / "a.csv", **conventions)
    return folder / "a.csv"


def feet_mm(result):
    """Hover and slide."""
    soles = at_standard_rate(SolePoints(result.body)(result.body.play(result.motion)), result.motion.fps)
    return 1000 * float(lowest_heights(soles).median()), 1000 * float(sliding_speeds(soles).median())


def wrist_bend(result):
    joints = result.body.play(result.motion).joints
    hands = (
        joints[:, [result.body.joint_names.index(f"{side}_middle1") for side in ("left", "right")]] - joints[:, 20:22]
    )
    return float(torch.cosine_similarity(hands, joints[:, 20:22] - joints[:, 18:20], dim=-1).acos().mean().rad2deg())


def knees(result):
    return np.degrees(np.linalg.norm(result.motion.poses[:, 4:6], axis=-1))


@pytest.mark.parametrize("causal", [False, True])
def test_a_standing_wearer_stands_on_the_floor(tmp_path, causal):
    result = fit_hmd(saved(player(1), tmp_path, hands="aim"), height=1.76, hands="aim", causal=causal)
    hover, slide = feet_mm(result)
    assert abs(hover) < 5 and knees(result).mean() < 22
    assert slide < (25 if causal else 20)  # the causal hold lets go slowly; a recorded walk slides about 50 mm/s
    assert result.motion.contacts.shape == (30, 4) and result.motion.contacts[10:].mean() > 0.7


@pytest.mark.parametrize("causal", [False, True])
def test_a_sitter_stays_in_the_chair(tmp_path, causal):
    recording = player(2, eyes=1.22)
    recording.positions[:, 0, 1] += 0.08 * np.sin(np.pi * recording.times)
    result = fit_hmd(saved(recording, tmp_path, hands="aim"), hands="aim", causal=causal)
    assert result.protocol["posture"] == "seated"
    assert 65 < knees(result).min() <= knees(result).max() < 115 and abs(feet_mm(result)[0]) < 10


def test_the_causal_fit_does_not_depend_on_what_follows(walk, tmp_path):
    recording = read_headset(walk)
    start = saved(HeadsetRecording(recording.times[:20], *recording[:20]), tmp_path)
    whole, part = (fit_hmd(path, height=1.73, causal=True).motion for path in (walk, start))
    np.testing.assert_allclose(part.poses, whole.poses[:20], atol=2e-3)


def test_the_live_tracker_locks_feet(walk):
    poses, slides = to_devices(read_headset(walk)[:], "openxr", "wrist")[0], []
    for lock in (False, True):
        tracker = HeadsetTracker(runtime="torch", lock_feet=lock)
        balls = np.stack([tracker.step(n / 30, *pose).joints[10:12] for n, pose in enumerate(poses)])[15:]
        slides.append(np.median(np.linalg.norm(np.diff(balls, axis=0)[..., ::2], axis=-1).min(axis=1)))
    assert slides[1] < slides[0] / 2


@pytest.mark.parametrize("height", [1.55, 1.95])
def test_height_is_found_from_a_walk(body, network, tmp_path, height):
    betas, motion = betas_for_height(body, height), stroll(body)
    motion = replace(motion, betas=betas.numpy())
    lift = lowest_heights(SolePoints(body)(body.play(motion))).numpy()
    motion = replace(motion, translation=motion.translation - lift[:, None] * np.float32([0, 1, 0]))
    found = calibrate(read_headset(write_headset_file(motion, tmp_path)), network, "", height=None, controllers=False)
    assert standing_height(body, found.wearer.betas) == pytest.approx(height, abs=0.05)


@pytest.mark.parametrize(("shift", "height"), [(1.0, 1.76), (0.15, 1.76), (-1.65, None)])
def test_a_floor_that_is_not_at_zero_is_found(network, shift, height):
    recording = player(1)
    shifted = replace(recording, positions=recording.positions + np.float32([0, shift, 0]))
    with pytest.warns(InputWarning, match="not the floor"):
        found = calibrate(shifted, network, "", height=height, controllers=False)
    assert float(found.report["floor_m"]) == pytest.approx(shift, abs=0.06)


def test_the_offsets_of_the_devices_are_found(network):
    recording = player(10, headset_ahead=0.17)
    assert float(calibrate(recording, network, "", height=1.76, controllers=False).report["headset_offset_m"]) == (
        pytest.approx(0.075, abs=0.015)
    )
    tilted = recording.orientations.copy()
    tilted[:, 1:] = tilted[:, 1:] @ Rotation.from_euler("y", [[60], [-60]], degrees=True).as_matrix()
    found = calibrate(replace(recording, orientations=tilted), network, "", height=1.76, controllers=True).recording
    fingers = np.vecdot(found.orientations[:, 1:, :, 0], recording.orientations[:, 1:, :, 0])
    assert np.degrees(np.arccos(fingers.mean())) < 25


def test_controllers_that_point_ahead_are_not_grips(tmp_path):
    with pytest.warns(InputWarning, match="--hands"):
        assert wrist_bend(fit_hmd(saved(player(1), tmp_path, hands="aim"), hands="grip")) < 45


@pytest.mark.parametrize("causal", [False, True])
def test_a_headset_alone_and_a_pause_are_survived(walk, tmp_path, causal):
    recording = read_headset(walk)
    recording.tracked[:, 1:] = False
    recording.times[35:] += 30
    with pytest.warns(InputWarning, match="not tracked|pauses"):
        result = fit_hmd(saved(recording, tmp_path), causal=causal)
    assert len(result.motion) == len(recording) and abs(feet_mm(result)[0]) < 10


def test_a_turn_or_shift_of_the_world_moves_the_body_with_it(walk, tmp_path):
    recording, turn = read_headset(walk), Rotation.from_euler("y", 2.1).as_matrix()
    fields = {name: getattr(recording, name) @ turn.T + [7, 0, -3] for name in ("positions", "fingertips")}
    results = map(
        fit_hmd, (walk, saved(replace(recording, orientations=turn @ recording.orientations, **fields), tmp_path))
    )
    here, there = (result.body.play(result.motion).joints.numpy() for result in results)
    np.testing.assert_allclose(there, here @ turn.T + [7, 0, -3], atol=2e-3)


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_the_shortest_recordings_are_fitted(tmp_path, frames):
    recording = player(1)
    short = HeadsetRecording(recording.times[:frames], *recording[:frames])
    result = fit_hmd(saved(short, tmp_path, hands="aim"), hands="aim")
    assert len(result.motion) == frames and result.metrics["sensor_mm"] < 5


@pytest.mark.parametrize("layout", ["smpl-1.0", "smplx-old"])
def test_the_shipped_model_drives_a_downloaded_body(body, walk, tmp_path, layout):
    theirs = load_body(write_body(tmp_path, layout))
    result, own = fit_hmd(walk, body=theirs), fit_hmd(walk)
    assert result.motion.poses.shape[1] == theirs.num_joints and result.metrics["sensor_mm"] < 3
    apart = theirs.play(result.motion).joints[:, :22] - body.play(own.motion).joints[:, :22]
    assert apart.norm(dim=-1).mean() < 0.03
    recording = read_headset(walk)
    live = HeadsetTracker(body=theirs, runtime="torch").step(0.0, *to_devices(recording[0], "openxr", "wrist")[0])
    np.testing.assert_allclose(live.joints[20:22], recording.positions[0, 1:], atol=0.005)


def test_a_real_player_stands_with_straight_wrists(shared_data, tmp_path):
    lines = (shared_data / "headset" / "beatsaber_vive_index_20s.csv").read_text().splitlines()
    (tmp_path / "a.csv").write_text("\n".join([lines[0], *lines[1:901:3]]))
    result = fit_hmd(tmp_path / "a.csv")
    assert (result.protocol["axes"], result.protocol["hands"]) == ("unity", "aim")
    assert float(result.protocol["height_m"]) == pytest.approx(1.95, abs=0.05)  # the player's own setting
    assert abs(feet_mm(result)[0]) < 15 and wrist_bend(result) < 45


def test_a_real_sitter_with_controllers_does_not_flip(shared_data):
    result = fit_hmd(shared_data / "headset" / "quest3_controllers_grip.csv")
    assert (result.protocol["hands"], result.protocol["posture"]) == ("grip", "seated")
    assert np.ptp(knees(result)) < 20 and wrist_bend(result) < 45


def test_a_recorded_walk_by_the_file_protocol(shared_data, tmp_path):
    """The release, which had no calibration and no contacts, was 116 mm off on the first 6 s of this."""
    truth = recorded_trials(shared_data / "cmu", seconds=6, names=["09_12"])["09_12"]
    fit_hmd(write_headset_file(truth, tmp_path)).save(tmp_path / "fit.npz")
    scores = score_export(tmp_path / "fit.npz", truth)
    assert scores["mpjpe_mm"] < 55 and scores["skate_mm_s"] < 160
    assert scores["slide_mm_s"] < 60 and abs(scores["hover_mm"]) < 5


def test_the_contacts_of_a_recorded_walk_are_those_of_its_feet(body, shared_data, tmp_path):
    """The truth is the speed of the recorded ankles and balls, which the fit never reads."""
    truth = recorded_trials(shared_data / "cmu", seconds=5, names=["09_12"])["09_12"]
    feet = body.play(truth).joints[:, [7, 10, 8, 11]].numpy()
    still = np.linalg.norm(np.gradient(feet, axis=0), axis=-1) * truth.fps < 0.3
    found = fit_hmd(write_headset_file(truth, tmp_path)).motion.contacts
    standing, true = (each.reshape(-1, 2, 2).any(axis=2) for each in (found, still))
    assert 0.4 < true.mean() < 0.8 and (standing == true).mean() > 0.85


def test_only_a_model_of_the_sequence_network_stands_in_for_it(walk):
    with pytest.raises(InputError, match="not a model of hmd-sequence"):
        fit_hmd(walk, config={"sequence": "hmd"})
