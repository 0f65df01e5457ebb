import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import FINGERTIPS, LAYOUTS, keypoint_set
from lightning_fit.bodies.marker_labels import other_side
from lightning_fit.bodies.markers import place_markers
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.points import fit as points_fit
from lightning_fit.fitting.points.fit import fit_points
from lightning_fit.fitting.points.names import match_points
from lightning_fit.formats.points import PointRecording, read_points
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.problem import sequence
from tests.fakes.walker import stroll

SIDED = "FHD BHD SHO UPA ELB WRA WRB FIN ASI PSI THI KNE TIB ANK HEE TOE"
PLUG_IN_GAIT = ("C7", "T10", "CLAV", "STRN", *(side + label for side in "LR" for label in SIDED.split()))


@pytest.fixture(autouse=True)
def few_calibration_frames(monkeypatch):
    monkeypatch.setattr(points_fit, "DEFAULTS", replace(points_fit.DEFAULTS, calibration_frames=8))


def moving(body, frames=40, grip=0.0):
    """A tall subject who turns through half a circle's seam while swinging the limbs, at 30 frames a second."""
    time = torch.arange(frames) / 30
    poses = torch.zeros(frames, body.num_joints, 3)
    poses[:, 1:22] = load_gmm().mean
    poses[:, 0, 1] = 2.5 + time
    for joint, axis, size in [(1, 0, 0.4), (2, 0, -0.4), (4, 0, 0.3), (16, 1, 0.5), (17, 2, 0.4), (19, 1, 0.4)]:
        poses[:, joint, axis] += size * torch.sin(4 * time)
    poses[:, 22:25, 2] = -grip
    translation = torch.stack([time, 1.2 + 0 * time, 3 + 0 * time], dim=-1)
    return body.pose(from_rotvec(poses), translation, torch.tensor([1.0, -0.8, 0.5]))


def joint_errors(body, result, truth):
    return (body.play(result.motion).joints - truth.joints)[:, :22].norm(dim=-1)


def test_misplaced_markers_with_gaps_and_a_swap_give_the_true_joints(body, monkeypatch):
    monkeypatch.setattr(sequence, "_WINDOW", 16)  # so that windows meet inside the gap
    truth, generator = moving(body), torch.Generator().manual_seed(0)
    markers = place_markers(body, match_points(PLUG_IN_GAIT, body, {}, "").names)
    worn = markers.reseated(body, 0.5 * markers.slide[:, None] * torch.randn(len(PLUG_IN_GAIT), 3, generator=generator))
    positions = truth.points(worn.points).numpy()
    positions[torch.rand(positions.shape[:2], generator=generator) < 0.1] = np.nan
    positions[14:19] = np.nan
    positions[30, [0, 18]] = positions[30, [18, 0]]
    with pytest.warns(InputWarning, match="fewer than 4 points in frames 14-18"):
        result = fit_points(PointRecording(PLUG_IN_GAIT, positions, 30.0))
    errors = joint_errors(body, result, truth)
    assert errors.mean() < 0.012
    assert errors.max() < 0.04
    assert result.metrics["median_marker_mm"] < 2
    assert np.array_equal(np.isnan(result.motion.extras["point_errors"]), np.isnan(positions[..., 0]))


def test_a_recording_may_start_with_a_long_gap(body):
    truth = moving(body, 1).joints[:, :22].numpy()
    positions = np.concatenate([np.full((60, 22, 3), np.nan), truth])
    with pytest.warns(InputWarning, match="frames 0-59"):
        result = fit_points(PointRecording(BODY_JOINTS, positions, 1000.0))
    assert np.abs(body.play(result.motion).joints[:, :22].numpy() - truth).max() < 0.005


def test_unrelated_skeleton_poses_are_fitted_one_by_one(body):
    truth = moving(body)
    order = [30, 2, 17, 39]
    result = fit_points(PointRecording(BODY_JOINTS, truth.joints[order, :22].numpy(), 30.0), smoothing=0)
    assert (body.play(result.motion).joints - truth.joints[order])[:, :22].norm(dim=-1).max() < 0.006


def test_smoothing_takes_out_noise(body):
    truth, names = moving(body, 24), LAYOUTS["body25"]
    noise = np.random.default_rng(0).normal(0, 0.02, (24, 25, 3))
    recording = PointRecording(names, truth.points(keypoint_set(body, names)).numpy() + noise, 30.0)
    rough, smooth = (joint_errors(body, fit_points(recording, smoothing=s), truth).mean() for s in (0, 1))
    assert smooth < 0.9 * rough


def test_points_on_the_fingers_bend_them(body):
    truth, names = moving(body, 2, grip=1.0), (*LAYOUTS["coco17"], *FINGERTIPS, "left_index1", "left_index2")
    result = fit_points(PointRecording(names, truth.points(keypoint_set(body, names)).numpy(), 30.0))
    assert result.motion.poses[0, 22:25, 2].sum() == pytest.approx(-3, abs=0.5)


@pytest.mark.parametrize(
    ("labels", "kind", "names"),
    [
        ("Anna_LASI Anna_rasi Anna_C7 Anna_LKNE Anna_RKNE Anna_LHEE", "markers", "left_asis right_asis c7"),
        ("WaistLFront BackRight LHeel LKneeOut HeadTop Chest", "markers", "left_waist_front right_back left_heel"),
        ("LHeel RBigToe MidHip Nose LKnee RKnee", "keypoints", "left_heel right_big_toe mid_hip"),
        ("Pelvis FootLeft knee.R L_Hip R_Hip Head", "joints", "pelvis left_ankle right_knee"),
        (
            "rig:LeftFoot rig:LeftArm rig:Spine1 rig:LeftUpLeg rig:Hips rig:Head",
            "joints",
            "left_ankle left_shoulder spine2",
        ),
    ],
)
def test_names_are_read_in_their_own_convention(body, labels, kind, names):
    matches = match_points(labels.split(), body, {}, "")
    assert (matches.kind, matches.names[:3], matches.columns) == (kind, names.split(), list(range(6)))


def test_unusable_recordings_are_refused(body):
    nothing = np.full((3, 22, 3), np.nan, np.float32)
    with pytest.raises(InputError, match="no frame has 4"):
        fit_points(PointRecording(BODY_JOINTS, nothing, 30.0))
    with pytest.raises(InputError, match=r"nearest names are .*left_knee"):
        match_points(BODY_JOINTS, body, {"head": "left_nee"}, "")
    with pytest.raises(InputError, match="no point called 'hat'"):
        match_points(BODY_JOINTS, body, {"hat": "head"}, "")


def test_a_wrong_unit_is_noticed(body):
    with pytest.warns(InputWarning, match="mostly lie"), pytest.raises(InputError, match="Check the labels, the unit"):
        fit_points(PointRecording(BODY_JOINTS, 10 * moving(body, 1).joints[:, :22].numpy(), 30.0))


def test_the_command_takes_labels_and_says_which_limbs_are_guessed(body, cli, tmp_path):
    names = ["root", *BODY_JOINTS[1:18]]
    np.savez(tmp_path / "walk.npz", joints=moving(body, 2).joints[:, :18].numpy(), names=names, fps=30)
    outcome = cli("fit", "points", "walk.npz", "--out", "fit.npz", "--label", "root=pelvis", "--json")
    report = json.loads(outcome.stdout)
    assert report["protocol"]["points"] == "18 joints of 18 points"
    assert report["metrics"]["median_joint_mm"] < 3
    assert "left arm or the right arm" in report["warnings"][0]
    assert np.load(tmp_path / "fit.npz")["point_errors"].shape == (2, 18)


def test_real_markers_on_a_dancer(shared_data):
    dance = read_points(shared_data / "c3d" / "cmu_05_13.c3d")
    result = fit_points(PointRecording(dance.names, dance.positions[::8], dance.fps / 8))
    assert result.protocol["points"].startswith("41 markers")
    assert result.metrics["median_marker_mm"] < 5
    assert list(result.motion.extras["point_names"]) == list(dance.names[:41])
    assert result.warnings == ()
    assert result.body.play(result.motion).points(result.body.select(sole_vertices(result.body)))[..., 1].min() > -0.01


@pytest.mark.filterwarnings("ignore:.*left out")
def test_joints_agree_with_those_that_plug_in_gait_computed(body, shared_data):
    static = read_points(shared_data / "c3d" / "vicon_static.c3d")
    result = fit_points(PointRecording(static.names, static.positions[:3], static.fps))
    joints = body.play(result.motion).joints[0].numpy()
    centres = {"LFEO": "left_knee", "RTIO": "right_ankle", "LHUP": "left_shoulder", "RHUO": "right_elbow"}
    for label, joint in centres.items():
        assert np.linalg.norm(joints[BODY_JOINTS.index(joint)] - static.positions[0, static.names.index(label)]) < 0.04


@pytest.fixture(scope="module")
def walk(body):
    """The true body in twelve frames of a stride, and its Plug-in Gait markers."""
    truth = body.play(stroll(body, 12, 12.0))
    markers = place_markers(body, match_points(PLUG_IN_GAIT, body, {}, "").names)
    return truth, truth.points(markers.points).numpy()


def test_unknown_markers_are_attached_and_other_points_left_out(body, walk):
    truth, positions = walk
    known = ("C7", "CLAV", "LASI", "RASI", "LPSI", "RPSI")
    names = [name if name in known else f"M{column}" for column, name in enumerate(PLUG_IN_GAIT)]
    knee, wrists = truth.joints[:, 4].numpy(), positions[:, [PLUG_IN_GAIT.index("LWRA"), PLUG_IN_GAIT.index("LWRB")]]
    others = np.stack([knee, wrists.mean(axis=1), knee + 0.01, 0 * knee + [0.4, 0, 0.5]], axis=1)
    recording = PointRecording((*names, "P1", "P2", "LKJC", "plate"), np.concatenate([positions, others], axis=1), 12.0)
    with pytest.warns(InputWarning, match="left out 1 point with no steady place on the skin: plate"):
        result = fit_points(recording)
    assert list(result.motion.extras["point_names"]) == names
    assert joint_errors(body, result, truth).mean() < 0.025


def test_exchanged_labels_are_put_back(body, walk):
    truth, positions = walk
    positions, knees = positions.copy(), [PLUG_IN_GAIT.index(name) for name in ("LKNE", "RKNE")]
    positions[6:, knees] = positions[6:, knees[::-1]]
    with pytest.warns(InputWarning, match="LKNE and RKNE in frames 6-11"):
        assert joint_errors(body, fit_points(PointRecording(PLUG_IN_GAIT, positions, 12.0)), truth).max() < 0.02


@pytest.mark.parametrize("on_skin", [True, False])
def test_the_data_tell_markers_from_joints_of_the_same_names(body, walk, on_skin):
    parts = {"Shoulder": "acromion", "Elbow": "elbow_outer", "Wrist": "wrist_back", "Hip": "trochanter"}
    parts |= {"Knee": "knee_outer", "Ankle": "ankle_outer", "Heel": "heel"}
    names = tuple(f"{side}.{part}" for side in "LR" for part in parts)
    sites = [
        f"{side}_{site if on_skin else part.lower()}" for side in ("left", "right") for part, site in parts.items()
    ]
    points = place_markers(body, sites).points if on_skin else keypoint_set(body, sites)
    result = fit_points(PointRecording(names, walk[0].points(points).numpy()[::4], 3.0), smoothing=0)
    assert result.protocol["points"] == f"14 {'markers' if on_skin else 'keypoints'} of 14 points"


@pytest.mark.parametrize(("parts", "fault"), [("", "mirror image"), ("hip knee ankle foot", "the legs fit only")])
def test_exchanged_sides_are_found_by_trying_them(body, walk, parts, fault):
    names = tuple(
        other_side(name) if not parts or name.endswith(tuple(parts.split())) else name for name in BODY_JOINTS
    )
    with pytest.warns(InputWarning, match=fault):
        result = fit_points(PointRecording(names, walk[0].joints[:, :22].numpy(), 12.0))
    assert joint_errors(body, result, walk[0]).max() < 0.01


def test_the_data_say_which_side_of_the_wrist_is_lateral(body, walk):
    renamed = {"WRA": ".Wrist.Med", "WRB": ".Wrist.Lat"}
    names = tuple(name[0] + renamed.get(name[1:], name[1:]) for name in PLUG_IN_GAIT)
    result = fit_points(PointRecording(names, walk[1][::4], 3.0), smoothing=0)
    assert (body.play(result.motion).orientations - walk[0].orientations[::4])[:, 20:22].abs().max() < 0.4


def test_a_tilted_world_is_levelled(body, walk):
    joints = walk[0].joints[:, :22]
    tilted = joints @ from_rotvec(torch.tensor([0.35, 0, 0])).T + 2
    with pytest.warns(InputWarning, match=r"tilted by (19|20|21) degrees"):
        result = fit_points(PointRecording(BODY_JOINTS, tilted.numpy(), 12.0))
    assert (body.play(result.motion).joints[:, :22] - joints)[..., 1].abs().max() < 0.03


def test_a_static_trial_gives_the_shape_and_a_turn_of_the_world_changes_nothing(body, walk):
    static, turn = PointRecording(PLUG_IN_GAIT, walk[1][:2], 12.0), from_rotvec(torch.tensor([0, 2.0, 0]))
    first, second = (
        fit_points(PointRecording(PLUG_IN_GAIT[1:], positions[4:8, 1:], 12.0), static=static, height=1.7)
        for positions in (walk[1], walk[1] @ turn.T.numpy() + [3, 0, -2])
    )
    assert np.array_equal(first.motion.betas, second.motion.betas)
    assert first.quality.measures["height_m"] == pytest.approx(1.7, abs=0.015)
    moved = body.play(first.motion).joints @ turn.T + torch.tensor([3, 0, -2])
    assert (body.play(second.motion).joints - moved).abs().max() < 0.002


def test_a_cut_does_not_drag_the_frames_beside_it(body, walk):
    joints = walk[0].joints[:, :22] + (torch.arange(12) >= 6)[:, None, None] * torch.tensor([3.0, 0, 0])
    with pytest.warns(InputWarning, match="jumps"):
        result = fit_points(PointRecording(BODY_JOINTS, joints.numpy(), 12.0))
    assert (body.play(result.motion).joints[:, :22] - joints).norm(dim=-1).max() < 0.015


def test_a_fast_recording_keeps_its_detail_and_gets_contacts(body):
    truth = body.play(stroll(body, 62, 120.0))
    result = fit_points(PointRecording(BODY_JOINTS, truth.joints[:, :22].numpy(), 120.0), config={"contact.weight": 0})
    assert joint_errors(body, result, truth).max() < 0.01
    assert result.motion.contacts.shape == (62, 4)


@pytest.mark.filterwarnings("ignore:.*no known point is on")
def test_clusters_give_the_joint_centres_that_the_laboratory_computed(body, shared_data):
    whole = read_points(shared_data / "markers" / "opensim_walking2.c3d")
    positions = whole.positions[np.isfinite(whole.positions).all(axis=(1, 2))][::16]
    result = fit_points(PointRecording(whole.names, positions, whole.fps / 16), config={"calibration_frames": 24})
    assert list(result.motion.extras["point_names"]) == [name for name in whole.names if not name.endswith("JC")]
    joints = body.play(result.motion).joints.numpy()
    for label, joint in {"LKJC": 4, "RKJC": 5, "LAJC": 7, "RAJC": 8}.items():
        assert np.linalg.norm(joints[:, joint] - positions[:, whole.names.index(label)], axis=-1).mean() < 0.025


def test_clusters_on_one_leg_are_refused_by_name(cli, shared_data, tmp_path):
    outcome = cli("fit", "points", shared_data / "c3d" / "optitrack_walking.c3d", "--out", "leg.npz")
    assert outcome.exit_code == 2
    assert "Foot_Marker1" in outcome.stderr
    assert not (tmp_path / "leg.npz").exists()
