import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from lightning_fit.bodies.floor import plant
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.layouts import SIDES
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.keypoints.fit import fit_keypoints
from lightning_fit.fitting.keypoints.sides import unswap
from lightning_fit.formats.cameras import read_camera
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.procrustes import align
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.problem import sequence
from tests.fakes.bodies import write_body
from tests.fakes.walker import stroll

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fit.common.errors.InputWarning")

SCALE = 150


@pytest.fixture(scope="module")
def model():
    return load_model("keypoints")


def walk(body, layout="body25", frames=48):
    """Someone striding across a level camera's view: their joints, and their keypoints with confidences."""
    time = torch.arange(frames) / 30
    swing, poses = torch.sin(6 * time), torch.zeros(frames, 22, 3)
    poses[:, 0, 1] = 0.9
    for side, sign in enumerate((1, -1)):
        poses[:, 1 + side, 0] = -0.1 - 0.35 * sign * swing
        poses[:, 4 + side, 0] = 0.35 + 0.25 * sign * torch.cos(6 * time)
        poses[:, 13 + side, 2], poses[:, 16 + side, 2] = -0.3 * sign, -1.05 * sign
        poses[:, 18 + side, 1] = -0.6 * sign + 0.3 * swing
    posed = body.pose(from_rotvec(poses), time[:, None] * torch.tensor([1.0, 0, 0]))
    points = posed.points(keypoint_set(body, LAYOUTS[layout])).numpy()
    pixels = 300 + SCALE * points[..., :2] * [1, -1]
    return posed.joints[:, :22], np.dstack([pixels, np.full(pixels.shape[:2], 0.9)])


def save(path, frames):
    people = [[{"pose_keypoints_2d": frame.ravel().tolist()}] if frame.any() else [] for frame in frames]
    path.write_text(json.dumps([{"people": each} for each in people]))
    return path


def joints(fit):
    return fit.body.play(fit.motion).joints[:, :22]


def roughness(points):
    return points.diff(n=2, dim=0).norm(dim=-1).mean().item()


@pytest.mark.parametrize("layout", ["coco18", "body25", "halpe26", "mediapipe33", "wholebody133"])
def test_a_walk_is_recovered_upright_and_on_the_floor(body, model, tmp_path, layout):
    truth, seen = walk(body, layout, frames=16)
    fit = fit_keypoints(save(tmp_path / "walk.json", seen), model=model, fps=30)
    found = joints(fit)
    assert fit.motion.betas.ndim == 1
    assert np.linalg.norm(fit.motion.extras["keypoints"] - seen[..., :2], axis=-1).mean() < 0.03 * SCALE
    assert (align(found, truth) - truth).norm(dim=-1).mean() < 0.05
    assert ((found - found[:, :1]) - (truth - truth[:, :1])).norm(dim=-1).mean() < 0.09
    assert (found[-1, 0, 0] - found[0, 0, 0]).item() == pytest.approx(0.5, abs=0.08)
    assert fit.body.play(fit.motion).vertices()[..., 1].amin(1).abs().median() < 0.04


def test_noise_is_smoothed_and_faults_are_repaired_and_named(body, tmp_path):
    truth, clean = walk(body)
    seen = clean + np.random.default_rng(0).normal(size=clean.shape) * [2, 2, 0]
    seen[20:24], seen[30, 3:] = 0, 0
    seen[10, 2:8] = seen[10, [5, 6, 7, 2, 3, 4]]
    path = save(tmp_path / "walk.json", seen)
    fit, rough = (fit_keypoints(path, fps=30, smoothing=amount) for amount in (1, 0))
    assert any("frames 20-23 and 30" in note for note in fit.warnings)
    assert any("swapped in frame 10," in note for note in fit.warnings)
    assert np.linalg.norm(fit.motion.extras["keypoints"] - clean[..., :2], axis=-1).mean(1).max() < 0.04 * SCALE
    assert roughness(joints(fit)) < min(roughness(joints(rough)) / 5, 3 * roughness(truth))


def test_windows_join_without_a_seam(body, model, tmp_path, monkeypatch):
    path = save(tmp_path / "walk.json", walk(body)[1])
    whole = joints(fit_keypoints(path, model=model, fps=30))
    monkeypatch.setattr(sequence, "_WINDOW", 23)
    assert (joints(fit_keypoints(path, model=model, fps=30)) - whole).norm(dim=-1).max() < 0.01


def test_legs_that_stay_exchanged_are_put_back_and_others_are_left(body):
    names, clean = LAYOUTS["body25"], walk(body, frames=90)[1]
    clean[..., :2] += np.random.default_rng(0).normal(0, 1.5, (90, 25, 2))
    left, right = (
        [n for n, name in enumerate(names) if re.fullmatch(f"{s}_(knee|ankle|heel|.*toe)", name)] for s in SIDES
    )
    frames, seen = np.r_[20:32, 55:70][:, None], clean.copy()
    seen[frames, left + right] = seen[frames, right + left]
    for given in (seen, clean):
        np.testing.assert_array_equal(unswap(given[..., :2], given[..., 2], names, 30)[0], clean[..., :2])


def test_two_people_keep_their_distance_and_a_walk_at_the_camera_its_length(body, tmp_path):
    first = plant(body, stroll(body, 45))
    second = replace(first, poses=first.poses[:20], translation=first.translation[:20] + np.float32([3.5, 0, 0]))
    camera = Camera.looking_at((1.5, 1.4, 6), (1.5, 0.9, 0), (1920, 1080), 1400)
    seen = [camera.project(body.play(one).points(keypoint_set(body, LAYOUTS["body25"]))) for one in (first, second)]
    frames = [[seen[0][n], *([seen[1][n - 25]] if n >= 25 else [])] for n in range(45)]
    people = [[{"pose_keypoints_2d": pad(one, (0, 1), value=0.9).ravel().tolist()} for one in each] for each in frames]
    (tmp_path / "two.json").write_text(json.dumps([{"people": each} for each in people]))
    fit = fit_keypoints(tmp_path / "two.json", fps=30, person="all", camera=camera)
    one, other = (person.motion.translation for person in fit.people)
    assert [(person.first_frame, len(person.motion)) for person in fit.people] == [(0, 45), (25, 20)]
    assert np.linalg.norm(other[0] - one[0]) == pytest.approx(3.5, rel=0.1)
    assert one[-1, 2] - one[0, 2] == pytest.approx(first.translation[-1, 2] - first.translation[0, 2], rel=0.1)


def test_a_steep_and_rolled_real_camera_gives_a_level_world(shared_data):
    folder = shared_data / "multiview" / "pose2sim_balancing"
    fit = fit_keypoints(folder / "pose" / "cam01_json", fps=60, image_size=(1080, 1920))
    true_up = read_camera(f"{folder / 'Calib_qualisys.toml'}#cam01").rotation[:, 2].numpy()
    assert np.degrees(np.arccos(fit.observations.views[0].camera_from_world[:3, 1] @ true_up)) < 10
    assert fit.metrics["reprojection_percent"] < 2.5


def test_someone_upside_down_is_followed_and_queried(body, tmp_path):
    seen = walk(body, frames=12)[1] * [-1, -1, 1] + [800, 800, 0]
    fit = fit_keypoints(save(tmp_path / "walk.json", seen), fps=30)
    assert np.linalg.norm(fit.motion.extras["keypoints"] - seen[..., :2], axis=-1).mean() < 0.03 * SCALE
    assert "upside down" in fit.warnings[0] and not fit.motion.contacts.any()


def test_annotations_are_fitted_each_alone(body, model, tmp_path):
    people = walk(body, "coco17", frames=3)[1] * [[[1, 1, 2]], [[3, 3, 2]], [[1, 1, 0]]]
    people[2, 0, 2] = 2

    def fit(ids):
        annotations = [{"id": 70 - 9 * n, "image_id": 1, "keypoints": people[n].ravel().tolist()} for n in ids]
        (tmp_path / "labels.json").write_text(json.dumps({"annotations": annotations}))
        return fit_keypoints(tmp_path / "labels.json", model=model)

    everyone, alone = fit([0, 1, 2]), fit([1])
    assert everyone.motion.extras["annotation_id"].tolist() == [70, 61, 52]
    assert everyone.motion.betas.shape[0] == 3
    assert np.isfinite(everyone.motion.extras["keypoints"]).all()
    assert "annotation 52" in everyone.warnings[0]
    np.testing.assert_allclose(everyone.motion.poses[1], alone.motion.poses[0], atol=2e-3)


def test_preview_cameras_reproduce_the_keypoints(body, model, tmp_path):
    fit = fit_keypoints(save(tmp_path / "walk.json", walk(body, frames=4)[1]), model=model, fps=30)
    points = fit.body.play(fit.motion).points(keypoint_set(body, LAYOUTS["body25"])).numpy()
    for view, in_world, pixels in zip(fit.observations.views, points, fit.motion.extras["keypoints"], strict=True):
        np.testing.assert_allclose(view.project(in_world)[:, :2], pixels, atol=1.5)


def test_a_downloaded_body_takes_the_fit(body, tmp_path):
    path = save(tmp_path / "walk.json", walk(body, frames=4)[1])
    fit = fit_keypoints(path, body=write_body(tmp_path, "smpl-1.0", "female"), fps=30)
    assert (fit.motion.poses.shape, fit.motion.gender) == ((4, 24, 3), "female")
    assert fit.metrics["reprojection_percent"] < 1


def test_too_few_points_everywhere_is_an_error(body, model, tmp_path):
    seen = walk(body, "coco18", frames=2)[1]
    seen[:, 4:] = 0
    with pytest.raises(InputError, match=r"walk\.json.*never has 6"):
        fit_keypoints(save(tmp_path / "walk.json", seen), model=model)


def test_the_command_writes_a_motion_file(body, cli, tmp_path):
    seen = walk(body, "body25b", frames=3)[1]
    options = ["--out", "walk.npz", "--out", "walk.png", "--fps", 25, "--json"]
    done = cli("fit", "keypoints", save(tmp_path / "walk.json", seen), *options)
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout)["protocol"]["layout"] == "body25b"
    with np.load(tmp_path / "walk.npz") as stored:
        assert stored["mocap_framerate"] == 25
        assert np.linalg.norm(stored["keypoints"] - seen[..., :2], axis=-1).mean() < 3
        assert (stored["joints"][:, 15, 2] > 1.3).all(), "the head is up, in a file whose up is Z"


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (["--layout", "coco17"], "body25 or body25b"),
        (["--person", "3"], "--person"),
        (["--image-size", "big"], "1920x1080"),
    ],
)
def test_bad_options_leave_nothing_behind(body, cli, tmp_path, options, remedy):
    done = cli("fit", "keypoints", save(tmp_path / "walk.json", walk(body, frames=1)[1]), "--out", "x.npz", *options)
    assert done.exit_code == 2
    assert remedy in done.stderr
    assert not (tmp_path / "x.npz").exists()


def test_real_coco_people_are_met_within_two_percent(model, shared_data):
    path = shared_data / "keypoints" / "coco_person_keypoints.json"
    labels = {entry["id"]: entry for entry in json.loads(path.read_text())["annotations"] if entry["num_keypoints"]}
    extras = fit_keypoints(path, model=model).motion.extras
    assert extras["annotation_id"].tolist() == list(labels)
    shares = []
    for label, fitted in zip(labels.values(), extras["keypoints"], strict=True):
        points = np.reshape(label["keypoints"], (17, 3))
        if label["num_keypoints"] >= 10:
            seen = points[:, 2] > 0
            error = np.linalg.norm(fitted - points[:, :2], axis=-1)[seen].mean()
            shares.append(error / np.ptp(points[seen, :2], axis=0).max())
    assert np.median(shares) < 0.02


@pytest.mark.parametrize(
    ("name", "fps"),
    [
        ("keypoints/openpose_body25_single.json", None),
        ("keypoints/openpose_coco18_v1.json", None),
        ("keypoints/blazepose_squats_2d.json", 5),
    ],
)
def test_real_detections_are_met(model, shared_data, name, fps):
    assert fit_keypoints(shared_data / name, model=model, fps=fps).metrics["reprojection_percent"] < 2.5
