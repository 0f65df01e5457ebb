import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from lightning_fit.bodies.landmark_sets import ALL, DENSE, DENSE_HAND
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.landmarks.parts import PARTS
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.fitting.landmarks import LandmarkDetector
from lightning_fit.formats.video import open_video
from lightning_fit.geometry.crops import Crop
from lightning_fit.methods.landmarks.config import LandmarkConfig, LandmarkNetworkConfig
from lightning_fit.methods.landmarks.locator import Locator
from lightning_fit.methods.landmarks.module import LandmarkRegressor
from lightning_fit.methods.landmarks.network import LandmarkEstimate


class BoxFinder(LandmarkRegressor):
    """Stands in for trained networks: it lays the landmarks along the diagonal of the most central white box."""

    def estimate(self, name, crops, mirror=False):
        along = np.linspace(0, 1, len(self.network(name).landmarks))[:, None]
        points, presence = np.tile(along - 0.5, (len(crops), 1, 2)), np.full(len(crops), -9.0)
        for row, crop in enumerate(crops.numpy()):
            _, _, boxes, centres = cv2.connectedComponentsWithStats((crop[..., 0] > 127).astype(np.uint8))
            if len(boxes) > 1:
                box = boxes[1 + np.abs(centres[1:] / len(crop) - 0.5).sum(axis=1).argmin()] / len(crop)
                points[row], presence[row] = box[:2] + along * box[2:4] - 0.5, 9
        return LandmarkEstimate(torch.tensor(points), torch.full(points.shape[:2], -5.0), torch.tensor(presence))


@pytest.fixture(scope="module", params=["dense", "sparse"])
def finder(request):
    network = LandmarkNetworkConfig("test_resnet", size=(64, 64), head="linear")
    config = LandmarkConfig(body=network, sparse_body=network if request.param == "sparse" else None)
    return LandmarkDetector(BoxFinder(config, load_body("open-reduced")))


def picture(*boxes):
    image = np.zeros((120, 240, 3), np.uint8)
    for left, top, right, bottom in boxes:
        image[top:bottom, left:right] = 255
    return image


def test_detection_finds_each_person_once_with_the_largest_first(finder, tmp_path):
    boxes = [(170, 10, 200, 110), (20, 50, 40, 100)]
    Image.fromarray(picture(*boxes)).save(tmp_path / "two people.png")
    people = finder.detect(tmp_path / "two people.png", max_people=4)
    np.testing.assert_allclose([person.box for person in people], boxes, atol=2.5)
    assert people[0].keypoints().shape == (17, 3) and people[0].select(DENSE).points.shape == (1428, 2)
    assert finder.detect(picture()) == []


def test_numbers_stay_with_people_who_move_vanish_and_arrive(finder):
    def frame(time):
        walker = [] if 6 <= time < 9 else [(10 + 3 * time, 30, 30 + 3 * time, 100)]
        return picture(*walker, *([(190, 10, 220, 110)] if time >= 4 else []))

    tracked = list(finder.track_people(map(frame, range(24)), max_people=2))
    assert [0 in people for people in tracked] == [not 6 <= time < 9 for time in range(24)]
    assert all(abs(people[0].box[0] - 10 - 3 * time) < 2.5 for time, people in enumerate(tracked) if 0 in people)
    assert sorted(tracked[-1]) == [0, 1] and tracked[-1][1].box[0] == pytest.approx(190, abs=2.5)


def test_a_track_begins_when_somebody_comes_and_survives_a_cut(finder):
    frames = [picture()] * 3 + [picture((20, 20, 50, 100))] * 5 + [picture((180, 20, 210, 100))] * 2
    lefts = [None if person is None else round(person.box[0], -1) for person in finder.track(frames)]
    assert lefts[:3] == [None] * 3 and lefts[5:] == [20, 20, 20, 180, 180]


def test_a_small_bystander_does_not_take_over_while_the_subject_is_hidden(finder):
    subject, bystander = (20, 10, 60, 110), (180, 40, 200, 90)
    frames = [picture(subject, bystander), picture(bystander), picture(bystander), picture(subject, bystander)]
    assert [person and round(person.box[0], -1) for person in finder.track(frames)] == [20, None, None, 20]


@pytest.mark.parametrize("image", [np.zeros((9, 9), np.uint8), np.zeros((9, 9, 3)), np.zeros((0, 9, 3), np.uint8)])
def test_an_array_that_is_no_rgb_image_is_refused(finder, image):
    with pytest.raises(InputError, match="uint8"):
        finder.detect(image)


def test_another_kind_of_model_is_refused():
    with pytest.raises(InputError, match="is a hmd model"):
        LandmarkDetector.load("hmd")


@pytest.fixture(scope="module")
def shipped():
    return LandmarkDetector.load(smallest=0.5, guide=None)


@pytest.fixture(scope="module")
def scenes(shipped):
    source = RenderSource(seed=2, split="val")
    generator = source.generator(shipped.model.body)
    with source.rendering() as renderer:
        scenes = [generator.shot(index, size=(400, 400)).scene() for index in range(3)]
        return [(scene, renderer.render(scene, ("rgb", "landmarks"))) for scene in scenes]


def test_the_shipped_model_finds_new_people_and_nobody_else(shipped, scenes):
    errors = []
    for _, made in scenes:
        (person,) = shipped.detect(made.rgb)
        distances = np.linalg.norm(person.points - made.landmarks_2d, axis=1)
        errors.append(distances.mean() / Crop.around(made.landmarks_2d).side)
    assert np.mean(errors) < 0.05
    assert shipped.detect(scenes[0][0].background) == []


def test_the_right_hand_is_the_left_hand_of_the_mirror_image(shipped, scenes):
    locator, hands, changed = Locator(shipped.model), ALL.index(DENSE_HAND | DENSE_HAND.opposite()), []

    def flipped(points):
        return points[ALL.mirror] * np.float32([-1, 1]) + np.float32([399, 0])

    for _, made in scenes[:2]:
        (rough,) = locator.follow(made.rgb, [PARTS["body"].crop(made.landmarks_2d, (96, 144))])
        reflection = replace(rough, points=flipped(rough.points), sigmas=rough.sigmas[ALL.mirror])
        refined = locator.add_parts(made.rgb, rough).points
        mirrored = locator.add_parts(made.rgb[:, ::-1].copy(), reflection).points
        assert np.abs(flipped(mirrored) - refined)[hands].mean() < 0.5
        changed.append(np.abs(refined - rough.points)[hands].mean())
    assert max(changed) > 1


def test_guided_by_blazepose_it_follows_real_limbs_with_the_right_sides(blazepose, shared_data):
    folder, detector = shared_data / "multiview/pose2sim_balancing", LandmarkDetector.load()
    frames = open_video(folder / "videos/cam01.mp4").frames([40, 41])
    *_, person = detector.track(frames)
    people = json.loads(sorted((folder / "pose/cam01_json").iterdir())[41].read_text())["people"]
    labels = [np.reshape(one["pose_keypoints_2d"], (25, 3))[:17] for one in people]
    true = max(labels, key=lambda points: np.ptp(points[points[:, 2] > 0.5, 1]) if (points[:, 2] > 0.5).any() else 0)
    errors = np.linalg.norm(person.keypoints()[:, :2] - true[:, :2], axis=1)[true[:, 2] > 0.5]
    assert errors.mean() < 0.05 * person.size and person.mask is person.guide.mask


def test_without_blazepose_it_stands_alone_and_fetches_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("LIGHTNING_FIT_BLAZEPOSE", str(tmp_path))
    assert LandmarkDetector.load().guide is None and not any(tmp_path.iterdir())
