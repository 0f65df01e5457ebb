"""Recordings are generated in a Z-up world, and written as users' tools write them."""

import json
import tomllib
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import torch

from lightning_fit.bodies.hands import relaxed_hands
from lightning_fit.bodies.landmark_sets import ALL, DENSE, LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.bodies.stature import standing_height
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.exporting.cast import read_people
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.fitting.landmarks import Sighting
from lightning_fit.fitting.multiview.capture import load_capture
from lightning_fit.fitting.multiview.fit import fit_multiview
from lightning_fit.formats.amass import Y_TO_Z_UP
from lightning_fit.formats.cameras import Rig, write_cameras
from lightning_fit.formats.landmark_tracks import LandmarkTrack, write_landmark_track
from lightning_fit.formats.video import open_video, write_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.procrustes import align
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.problem import sequence
from lightning_fit.tools.file_protocol import score_export, write_camera_files
from tests.fakes.bodies import write_body
from tests.fakes.walker import stroll

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fit.common.errors.InputWarning")

FRAMES, SIZE, NAMES = 12, (640, 480), LAYOUTS["body25b"]
TO_Z_UP = torch.from_numpy(Y_TO_Z_UP)


class StandIn(Detector):
    def find(self, image, people, known=()):
        return []


@pytest.fixture(scope="module")
def scene(body):
    poses = torch.zeros(FRAMES, 52, 3)
    poses[:, 1:22], poses[:, 22:] = load_gmm().mean, torch.from_numpy(relaxed_hands())
    time = torch.arange(FRAMES) / 30
    poses[:, 0, 1], poses[:, 18, 1] = 2 + time, -0.5 - 2 * time
    betas, translation = torch.tensor([0.5, -0.5]), torch.stack([time, 0 * time, 0 * time], 1)
    translation[:, 1] -= body.pose(from_rotvec(poses), translation, betas).vertices()[..., 1].min()
    posed = body.pose(from_rotvec(poses), translation, betas)
    ideal = Camera.looking_at([[0, 1.5, 4], [3.5, 2, -1.5], [-3, 1.2, -2.5]], (0, 1, 0), SIZE, 650).in_world(TO_Z_UP)
    cameras = Camera.create(SIZE, 650, None, ideal.rotation, ideal.translation, [-0.25, 0.08, 0, 0])
    return SimpleNamespace(
        rig=Rig(("cam_1", "cam_2", "cam_3"), cameras),
        joints=posed.joints[:, :22] @ TO_Z_UP.T,
        posed=posed,
        points=lambda names: posed.points(LandmarkSet(tuple(names)).points(body)) @ TO_Z_UP.T,
    )


def photograph(scene, points, noise=1.0):
    pixels = scene.rig.cameras.project(points[:, None]).numpy()
    return pixels + np.random.default_rng(0).normal(0, noise, pixels.shape)


def write_openpose(folder, people, seen=lambda person, frame, view: True, frames=(FRAMES,) * 3):
    """`people` hold pixels by frame and view. Their order changes from file to file."""
    for view, count in enumerate(frames):
        (folder / f"cam0{view + 1}_json").mkdir(parents=True)
        for frame in range(count):
            listed = [
                {
                    "pose_keypoints_2d": np.pad(pixels[frame, view], ((0, 0), (0, 1)), constant_values=0.9)
                    .ravel()
                    .tolist()
                }
                for person, pixels in enumerate(people)
                if seen(person, frame, view)
            ]
            content = json.dumps({"people": listed[:: (-1) ** (frame + view)]})
            (folder / f"cam0{view + 1}_json" / f"take_{frame}_keypoints.json").write_text(content)
    return folder


def scaled(rig, factor):
    return replace(rig, cameras=replace(rig.cameras, translation=factor * rig.cameras.translation))


def joints_of(fit):
    return fit.body.play(fit.motion).joints[:, :22] @ TO_Z_UP.T


def test_the_command_with_a_bystander_a_short_camera_and_millimetres(scene, cli, tmp_path):
    subject = scene.points(NAMES)
    people = [
        photograph(scene, subject),
        photograph(scene, subject[:1].expand_as(subject) + torch.tensor([-0.8, -1.5, 0])),
    ]
    write_openpose(tmp_path / "my trial" / "pose", people, lambda person, _, view: not person or view == 0, (12, 12, 9))
    write_cameras(scaled(scene.rig, 1000), tmp_path / "calib.toml")
    outcome = cli("fit", "multiview", "my trial", "--cameras", "calib.toml", "-o", "fit.npz", "--json")
    summary, stored = json.loads(outcome.stdout), np.load(tmp_path / "fit.npz")
    assert summary["samples"] == FRAMES and summary["metrics"]["reprojection_px"] < 1.5
    assert all(any(words in note for note in summary["warnings"]) for words in ("is in mm", "cam03_json has 9"))
    assert np.linalg.norm(stored["joints"][:, :22] - scene.joints.numpy(), axis=-1).mean() < 0.015
    assert np.abs(stored["keypoints"] - people[0]).mean() < 1.2
    assert stored["frame_numbers"][-1].tolist() == [11, 11, -1]
    assert np.allclose(stored["calibration_from_joints"], 1000 * np.eye(3, 4), atol=0.01)
    assert np.allclose(stored["camera_from_joints"][..., 3], scene.rig.cameras.translation, atol=1e-4)


def test_each_of_two_people_is_followed_across_views_and_through_a_gap(scene, tmp_path):
    subject = scene.points(NAMES)
    people = [photograph(scene, subject), photograph(scene, 0.8 * subject.flip(0) + torch.tensor([0.2, 0.9, 0]))]
    write_openpose(tmp_path, people, lambda person, frame, view: person or view == 1 or frame not in (4, 5))
    for person, pixels in enumerate(people):
        seen = load_capture(tmp_path, scene.rig, person=person).landmarks(torch.arange(FRAMES))
        assert seen.seen[:, 1].all() and int(seen.seen.all(-1).sum()) == 3 * FRAMES - (0 if person else 4)
        assert np.abs(seen.pixels.numpy() - pixels)[seen.seen].max() < 1e-3
    with pytest.warns(InputWarning, match="several people"):
        load_capture(tmp_path, scene.rig)
    with pytest.raises(InputError, match="no person 2"):
        load_capture(tmp_path, scene.rig, person=2)


def test_everyone_is_fitted_in_one_world_and_only_while_they_are_there(scene, cli, tmp_path):
    subject, apart = scene.points(NAMES), torch.tensor([-0.4, 1.1, 0])
    people = [photograph(scene, subject), photograph(scene, subject + apart)]
    write_openpose(tmp_path / "take", people, lambda person, frame, _: not person or frame >= 4)
    write_cameras(scene.rig, tmp_path / "calib.toml")
    outcome = cli("fit", "multiview", "take", "--cameras", "calib.toml", "--person", "all", "--fps", 30, "-o", "a.npz")
    assert outcome.exit_code == 0, outcome.stderr
    first, second = read_people(tmp_path / "a.npz")
    assert [(one.first_frame, len(one.motion)) for one in (first, second)] == [(0, 12), (4, 8)]
    found = (second.motion.translation - first.motion.translation[4:]) @ Y_TO_Z_UP.T
    assert np.abs(found - apart.numpy()).max() < 0.03


def test_a_late_camera_is_reported_and_the_feet_are_planted(body, tmp_path):
    """By the file protocol, on a generated walk."""
    truth = stroll(body, 45, 30)
    fit = fit_multiview(tmp_path, write_camera_files(truth, tmp_path, late=3), body=body, fps=30, height=1.73)
    assert fit.protocol["clock_offset_frames"] == "cam3 +3.0" and fit.metrics["clock_offset_ms"] == pytest.approx(100)
    assert fit.motion.extras["frame_numbers"][0].tolist() == [0, 0, 3]
    assert fit.motion.contacts.any(axis=0).all() and not fit.motion.contacts.all(axis=0).any()
    assert standing_height(body, torch.tensor(fit.motion.betas)) == pytest.approx(1.73, abs=0.002)
    fit.save(tmp_path / "fit.npz")
    assert score_export(tmp_path / "fit.npz", truth)["mpjpe_mm"] < 12
    assert 0.008 < fit.diagnostics.held_out_error < 0.025  # the noise alone is 11 mm at this distance


def test_a_turned_and_shifted_world_in_another_unit_gives_the_same_fit(scene, body, tmp_path):
    write_openpose(tmp_path, [photograph(scene, scene.points(NAMES))], frames=(4, 4, 4))
    turn, shift = from_rotvec(torch.tensor([0, 0, 2.0])), torch.tensor([3.0, -5, 0])
    moved = scaled(replace(scene.rig, cameras=scene.rig.cameras.in_world(turn, shift)), 100)
    plain, other = (joints_of(fit_multiview(tmp_path, rig, body=body)) for rig in (scene.rig, moved))
    assert (plain @ turn.T + shift - other).abs().max() < 0.003


def test_smoothing_calms_the_motion_across_gaps_and_windows(scene, body, tmp_path, monkeypatch):
    monkeypatch.setattr(sequence, "_WINDOW", 5)
    write_openpose(tmp_path, [photograph(scene, scene.points(NAMES), 3)], lambda _, frame, view: frame not in (6, 7))
    rough, calm = (fit_multiview(tmp_path, scene.rig, body=body, up="z", smoothing=amount) for amount in (0, 1))
    assert any("frames 6-7" in note for note in calm.warnings)
    errors = [joints_of(fit) - scene.joints for fit in (rough, calm)]
    assert errors[1].norm(dim=-1).mean() < min(errors[0].norm(dim=-1).mean(), 0.02)
    assert errors[1].diff(n=2, dim=0).norm(dim=-1).mean() < 0.5 * errors[0].diff(n=2, dim=0).norm(dim=-1).mean()


def test_a_bumped_camera_is_corrected_in_a_world_that_is_the_first_camera(scene, body, tmp_path):
    write_openpose(tmp_path, [photograph(scene, scene.points(NAMES))])
    cameras = scene.rig.cameras.in_world(scene.rig.cameras.rotation[0], scene.rig.cameras.translation[0])
    bumps = from_rotvec(torch.tensor([[0, 0, 0], [0.03, -0.02, 0], [0, 0, 0]]))
    bumped = replace(
        cameras, rotation=bumps @ cameras.rotation, translation=(bumps @ cameras.translation[..., None])[..., 0]
    )
    rig = replace(scene.rig, cameras=bumped)
    refined = fit_multiview(tmp_path, rig, body=body, refine_cameras=True)
    assert refined.metrics["reprojection_px"] < 1.6  # the bump moved that camera's image by 23 px
    assert (joints_of(refined) - scene.joints)[..., 2].abs().max() < 0.05


def test_one_view_on_a_downloaded_body(scene, tmp_path):
    write_openpose(tmp_path / "take", [photograph(scene, scene.points(NAMES))], frames=[FRAMES])
    fit = fit_multiview(tmp_path / "take", scene.rig, body=write_body(tmp_path, "smpl-1.0", "female"))
    assert fit.metrics["reprojection_px"] < 3 and any("cam_2, cam_3" in note for note in fit.warnings)
    assert (align(joints_of(fit), scene.joints) - scene.joints).norm(dim=-1).mean() < 0.05


def test_dense_tracks_give_the_surface_and_are_weighed_by_their_sigmas(scene, body, tmp_path):
    pixels = photograph(scene, scene.points(DENSE)[:3])
    sigmas = np.ones(pixels.shape[:-1])
    pixels[:, 0, 1::2], sigmas[:, 0, 1::2] = pixels[:, 0, 1::2] + 8, 100
    for view, name in enumerate(scene.rig.names):
        write_landmark_track(LandmarkTrack(DENSE.names, pixels[:, view], sigmas[:, view], 30), tmp_path / f"{name}.npz")
    fit = fit_multiview(tmp_path, scene.rig, body=body)
    assert fit.motion.expression.shape == (3, body.num_expression)
    assert (body.play(fit.motion).vertices() - scene.posed.vertices()[:3]).norm(dim=-1).mean() < 0.005


def test_videos_of_other_rates_and_sizes_are_tracked_and_drawn_on(scene, body, tmp_path, monkeypatch):
    """A stand-in for the network reads the truth. The second camera runs twice as fast, at half the size."""
    pixels = photograph(scene, scene.points(ALL))
    for view, (rate, size) in enumerate(((15, SIZE), (30, (320, 240)), (15, SIZE))):
        frames = [np.zeros((*size[::-1], 3), np.uint8)] * (rate // 5)
        write_video(frames, size, rate, tmp_path / f"cam{view + 1}.mp4")

    def track_people(self, video, most, parts, fps):
        for frame in video:
            points = (pixels[round(30 * frame.time), int(video.path.stem[-1]) - 1] + 0.5) * video.size[0] / SIZE[
                0
            ] - 0.5
            yield {0: Sighting(ALL, points, np.ones(len(ALL)), (*points.min(0), *points.max(0)), 1.0)}

    monkeypatch.setattr(StandIn, "track_people", track_people)
    fit = fit_multiview(tmp_path, scene.rig, body=body, model=StandIn())
    assert fit.motion.fps == 15 and fit.motion.extras["frame_numbers"][:3, 1].tolist() == [0, 2, 4]
    assert (joints_of(fit)[:3] - scene.joints[:6:2]).norm(dim=-1).mean() < 0.01
    fit.save(tmp_path / "out" / "overlay.mp4")
    assert len(open_video(tmp_path / "out" / "overlay.mp4")) == len(fit.motion)


def test_openpose_hands_are_read_beside_the_body(scene, tmp_path):
    hand = LAYOUTS["left_hand21"]
    write_openpose(tmp_path, [photograph(scene, scene.points(NAMES))], frames=(1, 1, 1))
    for view, file in enumerate(sorted(tmp_path.glob("*/*.json"))):
        content, pixels = json.loads(file.read_text()), photograph(scene, scene.points(hand), 0)[0, view]
        content["people"][0]["hand_left_keypoints_2d"] = np.column_stack([pixels, np.ones(21)]).ravel().tolist()
        file.write_text(json.dumps(content))
    capture = load_capture(tmp_path, scene.rig)
    assert capture.names == (*NAMES, *hand[1:])
    assert (capture.triangulated(hand[1:]).points[0] - scene.points(hand[1:])[0]).abs().max() < 1e-3


def test_bad_input_is_named(scene, cli, tmp_path):
    folder = write_openpose(tmp_path / "take", [photograph(scene, scene.points(NAMES))])
    cameras = scene.rig.cameras
    askew = replace(cameras, centre=cameras.centre + torch.tensor([[0, 0], [0, 200], [0, -200]]))
    for rig, options, cause in (
        (scaled(scene.rig, 1 / 0.0254), {}, "Pass --unit"),
        (scene.rig, {"unit": "mm"}, r"0\.001\d* m tall"),
        (scene.rig, {"unit": "furlong"}, "not a unit"),
        (scene.rig, {"up": "north"}, "not an up axis"),
        (scene.rig, {"min_confidence": 0.95}, "Lower --min-confidence"),
        (scene.rig, {"smoothing": -1}, "--smoothing"),
        (replace(scene.rig, cameras=askew), {}, "no two cameras agree"),
    ):
        with pytest.raises(InputError, match=cause):
            fit_multiview(folder, rig, **options)
    assert load_capture(folder, scaled(scene.rig, 1 / 0.0254), unit=0.0254).unit == 0.0254
    with pytest.warns(InputWarning, match="camera cam_3 has moved"):
        load_capture(folder, replace(scene.rig, cameras=Camera.stack([cameras[0], cameras[1], askew[2]])))

    write_cameras(scene.rig, tmp_path / "calib.toml")
    write_video([np.zeros((640, 480, 3), np.uint8)], (480, 640), 30, folder / "cam01.mp4")
    for arguments, cause in (
        (("--cameras", "absent.toml", "-o", "fit.npz"), "absent.toml does not exist"),
        (("--cameras", "calib.toml", "-o", "fit.npz"), "calibrated at 640 x 480"),
        (("--cameras", "calib.toml", "-o", "take/cam01.mp4"), "would overwrite"),
    ):
        outcome = cli("fit", "multiview", "take", *arguments)
        assert outcome.exit_code == 2 and cause in " ".join(outcome.stderr.split())
    assert not (tmp_path / "fit.npz").exists()


def test_the_real_recording(shared_data, body):
    folder = shared_data / "multiview" / "pose2sim_balancing"
    fit = fit_multiview(folder, folder / "Calib_qualisys.toml", body=body)
    assert (len(fit.motion), fit.motion.fps) == (100, 60) and fit.metrics["reprojection_px"] < 16
    assert fit.quality.ok and all("several people" in note for note in fit.warnings)

    # The same figure for one camera, from the raw files and through OpenCV. It is the one with no bystander.
    calibration = tomllib.loads((folder / "Calib_qualisys.toml").read_text())["cam_04"]
    lens = [np.array(calibration[key]) for key in ("rotation", "translation", "matrix", "distortions")]
    points = body.play(fit.motion).points(LandmarkSet(NAMES).points(body)).double().numpy() @ Y_TO_Z_UP.T
    files = sorted((folder / "pose" / "cam04_json").iterdir())
    raw = np.concatenate([json.loads(file.read_text())["people"][0]["pose_keypoints_2d"] for file in files]).reshape(
        -1, 3
    )
    errors = np.linalg.norm(cv2.projectPoints(points.reshape(-1, 3), *lens)[0][:, 0] - raw[:, :2], axis=1)
    assert np.median(errors[raw[:, 2] > 0.3]) < 16
