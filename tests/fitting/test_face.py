"""`fit face` on generated landmarks, through a camera unlike the training data's."""

import json

import numpy as np
import pytest
import torch

from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.face.fit import fit_face
from lightning_fit.formats.face_landmarks import read_face_landmarks
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.problem import sequence
from tests.fakes.bodies import write_body

CAMERA = {"focal": 1500.0, "image_size": (1280, 720)}
FRAMES = 24


@pytest.fixture(scope="module")
def fitter():
    return load_model("face")


@pytest.fixture(scope="module")
def take(body):
    """A head 1.6 m away that turns and opens its mouth: its pixels, its yaw, and its jaw."""
    progress = torch.linspace(0, 1, FRAMES)
    poses, expression = torch.zeros(FRAMES, 54, 3), torch.zeros(FRAMES, 52)
    poses[:, 15, 1] = yaw = 0.7 * progress - 0.3
    expression[:, body.data.expression_names.index("jawOpen")] = jaw = 0.6 * progress
    identity = torch.randn(64, generator=torch.Generator().manual_seed(0))
    posed = body.pose(from_rotvec(poses), torch.tensor([0.15, -0.35, -1.6]), None, identity, expression)
    x, y, z = posed.points(keypoint_set(body, LAYOUTS["face669"])).numpy().transpose(2, 0, 1)
    return np.stack([640 - 1500 * x / z, 360 + 1500 * y / z], axis=-1), yaw.numpy(), jaw.numpy()


def check_motion(motion, body, take, tolerance):
    _, yaw, jaw = take
    forward = body.play(motion).orientations[:, 15, :, 2].numpy()
    np.testing.assert_allclose(np.arctan2(forward[:, 0], forward[:, 2]), yaw, atol=tolerance)
    # An opening that never changes could as well be a longer chin.
    opening = motion.expression[:, body.data.expression_names.index("jawOpen")]
    np.testing.assert_allclose(opening - opening.mean(), jaw - jaw.mean(), atol=2 * tolerance)


@pytest.mark.parametrize(("count", "tolerance"), [(669, 0.03), (70, 0.06), (68, 0.06)])
def test_a_take_is_recovered(tmp_path, fitter, body, take, count, tolerance):
    true = take[0][:, :count]
    np.save(tmp_path / "take.npy", true + np.random.default_rng(0).normal(0, 0.5, true.shape))
    fit = fit_face(tmp_path / "take.npy", model=fitter, fps=30, **CAMERA)
    check_motion(fit.motion, body, take, tolerance)
    assert np.linalg.norm(fit.motion.extras["keypoints"] - true, axis=-1).mean() < 0.5
    assert abs(body.play(fit.motion, slice(1)).vertices()[..., 1].min()) < 0.03


def test_gaps_and_wild_points_are_named_and_ridden_out(tmp_path, monkeypatch, fitter, body, take):
    monkeypatch.setattr(sequence, "_WINDOW", 10)
    pixels = take[0][:, :70] + np.random.default_rng(0).normal(0, 0.5, (FRAMES, 70, 2))
    pixels[9:12], pixels[4, 30], pixels[16, [8, 40]] = np.nan, (900, 100), (300, 600)
    np.savez(tmp_path / "take.npz", landmarks=pixels)
    with pytest.warns(InputWarning):
        fit = fit_face(tmp_path / "take.npz", model=fitter, fps=30, **CAMERA)
    assert any("too few face points are seen in frames 9-11" in warning for warning in fit.warnings)
    check_motion(fit.motion, body, take, 0.08)


def test_a_calibrated_lens_is_taken_out(tmp_path, fitter, body, take):
    lens = {"fx": 1500, "cx": 640, "cy": 360, "width": 1280, "height": 720, "k1": -0.6}
    (tmp_path / "lens.json").write_text(json.dumps(lens))
    rays = torch.nn.functional.pad(torch.tensor(take[0][:, :70] - [640, 360]).float() / 1500, (0, 1), value=1.0)
    pixels = Camera.create((1280, 720), 1500, (640, 360), distortion=[-0.6, 0, 0, 0]).project(rays).numpy()
    np.save(tmp_path / "take.npy", pixels)
    fit = fit_face(tmp_path / "take.npy", model=fitter, fps=30, camera=tmp_path / "lens.json")
    check_motion(fit.motion, body, take, 0.06)
    assert np.abs(fit.motion.extras["keypoints"] - pixels).mean() < 0.2 and not fit.warnings
    np.testing.assert_allclose(fit.observations.points, take[0][:, :70], atol=0.01)


def test_the_command_fits_openpose_frames_without_a_camera(cli, tmp_path, take):
    (tmp_path / "frames").mkdir()
    for number, pixels in enumerate(take[0][:3, :70]):
        person = {"pose_keypoints_2d": [], "face_keypoints_2d": np.c_[pixels, np.full(70, 0.9)].ravel().tolist()}
        (tmp_path / f"frames/a_{number:012}_keypoints.json").write_text(json.dumps({"people": [person]}))
    outcome = cli("fit", "face", "frames", "--fps", 25, "-o", "fit.npz", "-o", "fit.png", "--json")
    assert outcome.exit_code == 0, outcome.stderr
    assert json.loads(outcome.stdout)["metrics"]["reprojection_px"] < 1
    motion = read_motion(tmp_path / "fit.npz")
    assert (motion.expression.shape, motion.face_identity.shape, motion.fps) == ((3, 52), (64,), 25)
    np.testing.assert_allclose(motion.extras["keypoints"], take[0][:3, :70], atol=3)


def test_a_users_flame_needs_no_training(tmp_path, take):
    flame = write_body(tmp_path, "flame")
    np.savetxt(tmp_path / "000001_ldmks.txt", take[0][0, :70])
    fit = fit_face(tmp_path / "000001_ldmks.txt", body=flame)
    assert (fit.model, fit.motion.poses.shape, fit.motion.betas.shape) == ("face-lm", (1, 5, 3), (300,))
    assert fit.metrics["reprojection_percent"] < 1.5


def test_pts_files_count_from_one_and_sort_naturally(cli, tmp_path, take):
    for number, encoding in ((2, "utf-8-sig"), (10, "utf-16")):
        lines = "".join(f"{x + 1}\t{y + 1}\r\n" for x, y in take[0][number, :68])
        (tmp_path / f"f{number}.pts").write_text(f"version: 1\nn_points:  68\n{{\n{lines}}}\n\n", encoding)
    np.testing.assert_allclose(read_face_landmarks(tmp_path).points, take[0][[2, 10], :68], atol=1e-3)
    assert "face68" in cli("data", "check", "f2.pts").stdout


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 468, 2)), "468 landmarks a face. Give 68, 70 or 669"),
        (np.ones((2, 68, 3)), "x and y alone"),
        (np.zeros((2, 68, 2)), "no landmarks in any frame"),
        (np.full((68, 2), 0.5), "fractions of the image"),
        (np.full((68, 2), 50), "never has 20 well-spread points"),
        (np.array(["text"]), "holds no landmarks"),
    ],
)
def test_unusable_landmarks_are_refused(tmp_path, array, message):
    np.save(tmp_path / "bad.npy", array)
    with pytest.raises(InputError, match=rf"bad\.npy.*{message}"):
        fit_face(tmp_path / "bad.npy")


def test_an_openpose_file_whose_face_was_not_found_is_refused(cli, shared_data, tmp_path):
    outcome = cli("fit", "face", shared_data / "keypoints/openpose_body25_single.json", "-o", "fit.npz")
    assert outcome.exit_code == 2
    assert "no face keypoints" in outcome.stderr
    assert not (tmp_path / "fit.npz").exists()
