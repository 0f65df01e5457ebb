import numpy as np
import pytest

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.datasets.video.crops import KEYPOINTS
from lightning_fit.datasets.video.generated import SynthClipData
from lightning_fit.fitting.detectors.base import Detector, Sighting
from lightning_fit.tools.detected_clips import DetectedClipConfig, DetectedClipData

COCO = LandmarkSet(LAYOUTS["coco17"])
ROWS = [KEYPOINTS.index(name) for name in COCO]


class Shifted(Detector):
    """Is two pixels off in these shots, and sees nobody in any other."""

    def __init__(self, shots):
        self.points = {shot.image.tobytes(): shot.keypoints[ROWS, :2] + 2 for shot in shots}

    def find(self, image, people, known=()):
        if (points := self.points.get(image.tobytes())) is None:
            return []
        return [Sighting(COCO, points, np.full(17, 0.1), (*points.min(axis=0), *points.max(axis=0)), 1.0)]


def test_clips_carry_the_detectors_points_and_those_it_loses_are_left_out():
    body = load_body("open-reduced")
    config = DetectedClipConfig(name="detected-clips", clips=2, frames=2, clip_size=48, crop=16, detector="shifted")
    (lost, _), (shots, truth) = (SynthClipData(config, body).read_clip("test", number) for number in range(2))
    first = DetectedClipData(config, body)
    first._detector = Shifted([lost[0], *shots])
    assert first.protocol()["keypoints"] == "shifted"
    (batch,) = DetectedClipData(config, body).test_dataloader()  # from the cache: no such detector is installed
    found = batch.evidence.keypoints.numpy()
    assert found[:, ROWS, :2] == pytest.approx(np.stack([shot.keypoints[ROWS, :2] + 2 for shot in shots]))
    assert (found[..., 2] > 0).sum() == 2 * 17 and batch.truth.joints.equal(truth.joints)
