"""`fit video` on whole scenes: several people, a camera that pans, and real footage."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.stature import standing_height
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.exporting.cast import read_people
from lightning_fit.fitting.detectors.base import Detector, Sighting
from lightning_fit.fitting.video.camera_motion import BackgroundTracker
from lightning_fit.fitting.video.fit import fit_video
from lightning_fit.fitting.video.people import Census, choose_people
from lightning_fit.formats.video import Video, open_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.tools import real_videos
from tests.fakes.walker import stroll

NAMES = LandmarkSet(LAYOUTS["body25b"])
SIZE, FOCAL, FPS = (320, 240), 300.0, 15.0
STILL = Camera.looking_at((6.0, 1.6, 1.0), (0.0, 1.0, 1.0), SIZE, FOCAL)


def sighting(points):
    return Sighting(NAMES, points, np.full(len(NAMES), 0.5), (*points.min(axis=0), *points.max(axis=0)), 1.0)


class Scripted(Detector):
    """Knows where everyone is in each frame. The tracking is the real one."""

    def __init__(self, frames):
        self.frames, self.now = frames, -1

    def find(self, image, people, known=()):
        return [sighting(points) for points in self.frames[self.now]]

    def track_people(self, frames, *args):
        def counted():
            for self.now, image in enumerate(frames):
                yield image

        return super().track_people(counted(), *args)


def walk(body, frames, shift=(0, 0, 0)):
    motion = stroll(body, frames, FPS)
    return body.play(replace(motion, translation=motion.translation + np.float32(shift))).points(
        keypoint_set(body, NAMES.names)
    )


def wall(turn):
    """A distant texture, as a camera sees it after a turn."""
    texture = cv2.resize(np.random.default_rng(0).integers(0, 255, (60, 90, 3), np.uint8), (900, 600))
    wide = Camera.create((900, 600), FOCAL).matrix.numpy()
    return cv2.warpPerspective(texture, STILL.matrix.numpy() @ turn @ np.linalg.inv(wide), SIZE)


def save_frames(folder, images):
    folder.mkdir()
    for number, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{number}.png", compress_level=0)
    return folder


def pelvis(result):
    return result.body.play(result.motion).joints[:, 0].numpy()


def test_people_who_come_and_go_share_one_world(body, tmp_path):
    near, far = (STILL.project(walk(body, 30, shift)).numpy() for shift in ((1.5, 0, 0.6), (-1.5, 0, -1.2)))
    script = [[near[n]] * (n < 26) + [far[n]] * (n >= 10) for n in range(30)] + [[]] * 5
    folder = save_frames(tmp_path / "frames", [wall(np.eye(3))] * 35)
    fit = fit_video(folder, detector=Scripted(script), person="all", fps=FPS, steps=0, camera=STILL)
    first, second = fit.people
    assert [(one.first_frame, len(one.motion)) for one in fit.people] == [(0, 26), (10, 20)]
    assert np.linalg.norm(pelvis(first)[10:] - pelvis(second)[:16], axis=1).mean() == pytest.approx(3.5, abs=0.35)
    assert fit.protocol["camera"] == "still" and not fit.warnings
    assert [one.first_frame for one in read_people(fit.save(tmp_path / "both.npz")[0])] == [0, 10]


def test_a_pan_that_follows_a_walker_leaves_them_their_travel(body, tmp_path):
    points = walk(body, 30)
    cameras = Camera.looking_at(
        (4.0, 1.4, 1.0), points.mean(dim=1) * torch.tensor([1, 0, 1]) + torch.eye(3)[1], SIZE, FOCAL
    )
    turns = (cameras.rotation @ cameras.rotation[15].T).numpy()
    script = [[pixels] for pixels in cameras.project(points).numpy()]
    fit = fit_video(save_frames(tmp_path / "pan", map(wall, turns)), detector=Scripted(script), fps=FPS, steps=0)
    assert fit.protocol["camera"] == "turning" and fit.motion.extras["focal_px"] == pytest.approx(FOCAL, rel=0.03)
    assert np.linalg.norm(pelvis(fit)[-1] - pelvis(fit)[0]) == pytest.approx(1.1 * 29 / FPS, rel=0.1)


def test_a_shaking_camera_is_followed_and_a_passing_lorry_is_no_pan():
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.01, (8, 3))).as_matrix()
    shaken, passed, lens = BackgroundTracker(SIZE), BackgroundTracker(SIZE), Camera.create(SIZE, FOCAL)
    for number, turn in enumerate(turns):
        shaken.add(wall(turn) * np.uint8(number != 7), [])  # the last frame is black
        image = wall(np.eye(3))
        image[:90] = np.roll(image[:90], 3 * number, axis=1)
        passed.add(image, [])
    found = shaken.finish(lens, known=True).rotations
    assert Rotation.from_matrix(found[:7] @ turns[0] @ turns[:7].mT).magnitude().max() < np.radians(0.1)
    np.testing.assert_array_equal(found[7], found[6])
    assert passed.finish(lens, known=True).rotations is None


def test_a_zoom_is_reported():
    tracker = BackgroundTracker(SIZE)
    for zoom in np.linspace(1, 1.2, 8):
        tracker.add(wall(np.diag([zoom, zoom, 1])), [])
    assert tracker.finish(Camera.create(SIZE, FOCAL), known=False).travels


def test_someone_hidden_is_known_again_and_a_successor_is_followed(body, tmp_path):
    points, census = STILL.project(walk(body, 1))[0].numpy(), Census(10)
    red, blue = (np.full((*SIZE[::-1], 3), colour, np.uint8) for colour in ((200, 0, 0), (0, 0, 200)))
    both = {0: sighting(points), 9: sighting(points * 0.7)}
    script = [(red, both)] * 8 + [(red, {})] * 15 + [(red, {1: both[0]})] * 8 + [(blue, {2: both[0]})] * 8
    for image, people in [*script, (blue, {3: both[9]})]:  # the last is a stray
        census.add(image, people)
    people, video = census.people(), Video(tmp_path, SIZE, 10, np.arange(40) / 10)
    assert [(one.start, len(one), one.seen.sum()) for one in people] == [(0, 31, 16), (31, 8, 8), (0, 8, 8)]
    with pytest.warns(InputWarning, match="shows 3 people.*Only 0, 1 are fitted"):
        assert choose_people(people, None, video) == people[:2]
    assert choose_people(people, 2, video) == people[2:]
    with pytest.raises(InputError, match=r"no person 3\. Choose with --person from: 0 \(frames 0 to 30"):
        choose_people(people, 3, video)


def test_nobody_is_shown_in_empty_frames(body, tmp_path):
    script = [[]] * 6 + [[pixels] for pixels in STILL.project(walk(body, 3)).numpy()]
    folder = save_frames(tmp_path / "frames", [wall(np.eye(3))] * 9)
    with pytest.warns(InputWarning, match="nobody is seen in frames 0-5"):
        fit = fit_video(folder, detector=Scripted(script), fps=4, steps=0, height=1.6, config={"contact.weight": 0})
    (stored,) = read_people(fit.save(tmp_path / "late.npz")[0])
    assert stored.present.tolist() == [False] * 6 + [True] * 3
    assert standing_height(body, torch.tensor(stored.motion.betas)) == pytest.approx(1.6, abs=0.01)


def excerpt(path, numbers, folder):
    return save_frames(folder, (frame.image for frame in open_video(path).frames(numbers)))


def test_a_signer_stands_upright_with_fingers_and_expression(blazepose, shared_data, body, tmp_path):
    fit = fit_video(excerpt(shared_data / "video/intel_asl_book.mkv", range(44, 48), tmp_path / "frames"), steps=10)
    joints = dict(zip(body.joint_names, body.play(fit.motion).joints[0].numpy(), strict=True))
    trunk = joints["neck"] - joints["left_ankle"] / 2 - joints["right_ankle"] / 2
    assert trunk[1] > 0.98 * np.linalg.norm(trunk) > 1.1 and abs(joints["left_ankle"][1]) < 0.15
    assert np.abs(fit.motion.poses[:, finger_joints(body)] - relaxed_hands()).max() > 0.2
    assert fit.motion.expression.any() and not fit.warnings


def test_one_photograph_meets_its_labels(blazepose, shared_data, cli):
    (labelled,) = (
        np.reshape(one["keypoints"], (17, 3))
        for one in json.loads((shared_data / "images/person_keypoints.json").read_text())["annotations"]
        if one["image_id"] == 785
    )
    with open("lens.json", "w") as file:  # noqa: PTH123
        json.dump({"fx": 900, "fy": 900, "cx": 320, "cy": 212}, file)
    options = "--body=open-reduced", "--camera=lens.json", "--steps=10", "-o", "a.npz", "-o", "a.png"
    outcome = cli("fit", "video", shared_data / "images/000000000785.jpg", *options)
    assert outcome.exit_code == 0, outcome.stderr
    stored = np.load("a.npz")
    found = stored["keypoints"][0, [list(stored["keypoint_names"]).index(name) for name in LAYOUTS["coco17"]]]
    assert np.linalg.norm(found - labelled[:, :2], axis=1).mean() < 0.04 * np.ptp(labelled[:, 1])
    assert (stored["focal_px"], str(stored["body"])) == (900, "open-reduced")


def test_a_real_recording_agrees_with_its_triangulation(blazepose, shared_data, tmp_path):
    reference = real_videos.read_references(shared_data / "multiview/pose2sim_balancing")["cam01"]
    fit = fit_video(excerpt(reference.video, range(0, 100, 6), tmp_path / "frames"), fps=10, config={"parts": False})
    errors = real_videos.measure_motion(
        fit.motion, reference._replace(joints=reference.joints[::6], known=reference.known[::6])
    )
    assert errors["pa_mpjpe_mm"] < 60 and errors["slide_mm_s"] < 100


def test_published_results_are_scored_beside_ours(shared_data):
    wham, _ = real_videos.score({"data.root": str(shared_data), "outside": "true"})
    assert list(wham.metrics.values()) == pytest.approx([37, 7.5, 7], abs=0.2) and wham.model.startswith("WHAM")
    with pytest.raises(InputError, match="no folder opencap_run"):
        real_videos.check({"data.root": str(shared_data), "clip": "opencap_run"})
