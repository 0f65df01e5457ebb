import json

import numpy as np
import pytest
import torch

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import FINGERTIPS, LAYOUTS, keypoint_set
from lightning_fit.bodies.markers import place_markers
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.points import stages as point_stages
from lightning_fit.fitting.points.fit import fit_points
from lightning_fit.fitting.points.names import match_points
from lightning_fit.formats.points import PointRecording, read_points
from lightning_fit.geometry.rotations import from_rotvec

SIDED = "FHD BHD SHO UPA ELB WRA WRB FIN ASI PSI THI KNE TIB ANK HEE TOE"
PLUG_IN_GAIT = ("C7", "T10", "CLAV", "STRN", *(side + label for side in "LR" for label in SIDED.split()))


@pytest.fixture(autouse=True)
def few_calibration_frames(monkeypatch):
    monkeypatch.setattr(point_stages, "_CALIBRATION_FRAMES", 8)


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
    monkeypatch.setattr(point_stages, "_CHUNK", 16)  # so that windows meet inside the gap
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


def test_a_recording_may_start_with_a_long_gap(body, monkeypatch):
    monkeypatch.setattr(point_stages, "_CHUNK", 16)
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
    with pytest.warns(InputWarning, match="Check the labels, the unit"):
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


@pytest.mark.filterwarnings("ignore:.*left out")
def test_real_markers_on_a_dancer(shared_data):
    dance = read_points(shared_data / "c3d" / "cmu_05_13.c3d")
    result = fit_points(PointRecording(dance.names, dance.positions[::8], dance.fps / 8))
    assert result.protocol["points"].startswith("41 markers")
    assert result.metrics["median_marker_mm"] < 8
    (warning,) = result.warnings
    assert "289 points" in warning


@pytest.mark.filterwarnings("ignore:.*left out")
def test_joints_agree_with_those_that_plug_in_gait_computed(body, shared_data):
    static = read_points(shared_data / "c3d" / "vicon_static.c3d")
    result = fit_points(PointRecording(static.names, static.positions[:3], static.fps))
    joints = body.play(result.motion).joints[0].numpy()
    centres = {"LFEO": "left_knee", "RTIO": "right_ankle", "LHUP": "left_shoulder", "RHUO": "right_elbow"}
    for label, joint in centres.items():
        assert np.linalg.norm(joints[BODY_JOINTS.index(joint)] - static.positions[0, static.names.index(label)]) < 0.04


def test_clusters_on_one_leg_are_refused_by_name(cli, shared_data, tmp_path):
    outcome = cli("fit", "points", shared_data / "c3d" / "optitrack_walking.c3d", "--out", "leg.npz")
    assert outcome.exit_code == 2
    assert "Foot_Marker1" in outcome.stderr
    assert not (tmp_path / "leg.npz").exists()
