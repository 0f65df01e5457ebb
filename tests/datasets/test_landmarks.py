import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.bodies.landmark_sets import ALL, DENSE
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.landmarks import framing as landmark_framing
from lightning_fit.datasets.landmarks.base import CropConfig
from lightning_fit.datasets.landmarks.folders import LandmarkFolderData
from lightning_fit.datasets.landmarks.framing import Example, Framer
from lightning_fit.datasets.landmarks.generated import LandmarkData, LandmarkDataConfig
from lightning_fit.datasets.landmarks.parts import BODY, HAND
from lightning_fit.synth.scenery import Scenery
from lightning_fit.tools.synthesize import synthesize


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def folder_data(folder, body, **settings):
    return LandmarkFolderData(
        CropConfig(root=str(folder), batch_size=4, crop=(32, 32), part_crop=(32, 32), **settings), body
    )


def share_on_the_person(example):
    columns, rows = example.points.round().astype(int).clip(0, np.array(example.mask.shape[::-1]) - 1).T
    return (cv2.dilate(example.mask, np.ones((3, 3)))[rows, columns] > 0).mean()


def test_labels_follow_the_image_through_every_augmentation(monkeypatch):
    """A red dot at the left wrist is labelled as that wrist, or as the right one where the crop is mirrored."""
    points = np.random.default_rng(0).uniform(20, 140, (len(ALL), 2)).astype(np.float32)
    wrists, image = ALL.index(["left_wrist", "right_wrist"]), np.zeros((160, 160, 3), np.uint8)
    points[wrists] = (100, 70), (60, 90)
    cv2.circle(image, (100, 70), 5, (255, 0, 0), cv2.FILLED)
    example = Example(image, image[..., 0].copy(), points, points)
    monkeypatch.setattr(Framer, "_background", lambda self, rng, size: np.zeros((*size[::-1], 3), np.uint8))
    monkeypatch.setattr(landmark_framing, "_OCCLUDED", 0)
    framer, rng, sides, empty = Framer(Scenery()), np.random.default_rng(0), [], 0
    for _ in range(150):
        crop, labels = framer(rng, example, BODY, (48, 64), lambda: example._replace(mask=None))
        red = np.argwhere(crop[..., 0] > 60)[:, ::-1]
        if np.isnan(labels).all():
            empty += 1
            assert not len(red)
        elif len(red) and np.abs(labels[wrists]).max() < 0.3:
            distances = np.linalg.norm(labels[wrists] * 64 + (23.5, 31.5) - red.mean(axis=0), axis=1)
            assert distances.min() < 1.5
            sides.append(distances.argmin())
    assert 0 < empty < 20 and 0.3 < np.mean(sides) < 0.7


def test_generated_crops_are_labelled_repeatable_and_tight(reduced):
    config = LandmarkDataConfig(
        people=1, size=40, closeup=24, crop=(32, 32), part_crop=(16, 16), batch_size=4, face_share=0
    )
    data = LandmarkData(config, reduced)
    first, again = data.draw(3), LandmarkData(config, reduced).draw(3)
    assert first.body.images.equal(again.body.images) and not first.body.images.equal(data.draw(4).body.images)
    assert first.hand.images.shape == (4, 16, 16, 3) and not len(first.face.images)
    for part in (BODY, HAND):
        assert min(map(share_on_the_person, data.source("train").examples(part, np.arange(3)))) > 0.95
    points = next(iter(data.test_dataloader())).body.points
    np.testing.assert_allclose((points.amax(dim=1) - points.amin(dim=1)).amax(dim=1), 1 / BODY.margin, rtol=1e-5)


def test_a_synth_folder_is_split_by_person_and_gives_both_hands(reduced, tmp_path):
    pictures = synthesize(tmp_path / "people", 3, views=2, size=64, passes=(), body="open-reduced")
    data = folder_data(tmp_path / "people", reduced)
    assert [data.source(split).people(BODY).tolist() for split in ("test", "val", "train")] == [[0, 0], [1, 1], [2, 2]]
    left, right = data.source("test").examples(HAND, np.arange(2))
    np.testing.assert_allclose(left.points[0], pictures[0].landmarks[ALL.index(["left_wrist"])][0])
    np.testing.assert_allclose(
        (63, 0) + right.points[0] * (-1, 1), pictures[1].landmarks[ALL.index(["right_wrist"])][0], atol=1e-4
    )
    np.testing.assert_array_equal(right.image, pictures[1].image[:, ::-1])
    assert data.draw(0).face.images.shape == (4, 32, 32, 3)


def test_synthbody_labels_only_the_joints_that_are_keypoints(reduced, tmp_path):
    joints = np.random.default_rng(0).uniform(20, 40, (52, 2))
    parts = np.zeros((64, 64), np.uint8)
    parts[4:61, 18:42] = 1
    Image.fromarray(np.dstack([200 * parts] * 3)).save(tmp_path / "img_0000010_000.jpg")
    Image.fromarray(parts).save(tmp_path / "segm_parts_0000010_000.png")
    landmarks = {"2D": joints.tolist(), "3D_world": np.zeros((52, 3)).tolist()}
    metadata = {"camera": {"resolution": [64, 64]}, "landmarks": landmarks}
    (tmp_path / "metadata_0000010_000.json").write_text(json.dumps(metadata))

    data = folder_data(tmp_path, reduced)
    batch = next(iter(data.test_dataloader()))
    knee, hip = batch.body.points[0, ALL.index(["left_knee", "left_hip"])]
    np.testing.assert_allclose(
        knee * 56 * BODY.margin, joints[JOINT_NAMES["smplh"].index("left_knee")] - (29.5, 32), atol=1e-3
    )
    assert hip.isnan().all() and not len(batch.face.images)
    with pytest.raises(InputError, match="nobody in its train split"):
        data.train_samples()


def test_synthbody_with_its_own_body_model_labels_everything(reduced, tmp_path):
    focal, ahead = [[50, 0, 32], [0, 50, 32], [0, 0, 1]], np.diag([1, -1, -1, 1])
    camera = {"resolution": [64, 64], "camera_to_image": focal, "world_to_camera": ahead.tolist()}
    landmarks = {"2D": np.zeros((52, 2)).tolist(), "3D_world": np.zeros((52, 3)).tolist()}
    parameters = {"pose": np.zeros((52, 3)).tolist(), "translation": [0, 0, -3], "body_identity": [0] * 16}
    Image.new("RGB", (64, 64)).save(tmp_path / "img_0000010_000.jpg")
    (tmp_path / "metadata_0000010_000.json").write_text(
        json.dumps({"camera": camera, "landmarks": landmarks, **parameters})
    )

    data = folder_data(tmp_path, BodyModel(replace(reduced.data, family="smplh")))
    (example,) = data.source("test").examples(BODY, np.arange(1))
    x, y, z = reduced.data.template[DENSE.vertices(reduced)].T
    np.testing.assert_allclose(example.points[ALL.index(DENSE)].T, 32 + 50 * np.array([x, -y]) / (3 - z), atol=1e-2)


def test_new_people_and_wider_poses_change_the_training_split_alone():
    usual, wider = LandmarkDataConfig(), LandmarkDataConfig(varied=0.9, people_seed=1)
    assert wider.source("test") == usual.source("test") and wider.source("val") == usual.source("val")
    assert (wider.source("train").seed, wider.source("train").varied) == (1, 0.9)
    with pytest.raises(InputError, match="varied poses"):
        LandmarkDataConfig(varied=2).source("train")
