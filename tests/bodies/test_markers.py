import igl
import numpy as np
import pytest
import torch

from lightning_fit.bodies.marker_labels import Meaning, read_labels
from lightning_fit.bodies.marker_sites import SITES
from lightning_fit.bodies.markers import STANDOFF, place_markers


@pytest.fixture(scope="module")
def markers(body):
    return place_markers(body, list(SITES))


def heights(body, points):
    mesh = body.data.template.astype(np.float64), body.data.faces
    return igl.signed_distance(points.double().numpy(), *mesh)[0]


def test_no_label_names_two_sites():
    for name, site in SITES.items():
        for label in site.labels.split():
            assert [meaning.site for meaning in read_labels([label, label.replace("_", "").upper()])] == [name, name]


@pytest.mark.parametrize(
    ("label", "meaning"),
    [
        ("L.Knee", Meaning("left_knee_outer", "left_knee")),
        ("r_knee_study", Meaning("right_knee_outer")),
        ("Medial Ankle Right", Meaning("right_ankle_inner")),
        ("ASIS_L", Meaning("left_asis")),
        ("WaistLFront", Meaning("left_waist_front")),
        ("left_index_finger_PIP", Meaning(joint="left_index2")),
        ("RKJC", Meaning(joint="right_knee", computed=True)),
        ("LFEO", Meaning(computed=True)),
        ("RTH1", Meaning()),
    ],
)
def test_labels_are_read_in_any_scheme(label, meaning):
    assert read_labels([label]) == [meaning]


def test_markers_stand_just_outside_the_skin_and_mirror_each_other(body, markers):
    np.testing.assert_allclose(heights(body, markers.homes), STANDOFF, atol=3e-3)
    homes = dict(zip(SITES, markers.homes.numpy(), strict=True))
    for name in (name for name in SITES if name.startswith("left_")):
        assert homes[name][0] > 0
        np.testing.assert_allclose(homes[name] * [-1, 1, 1], homes[name.replace("left_", "right_")], atol=3e-3)


@pytest.mark.parametrize(
    ("site", "joint"),
    [
        ("left_head_front", "head"),
        ("left_thigh", "left_hip"),
        ("right_forearm", "right_elbow"),
        ("left_heel", "left_ankle"),
    ],
)
def test_a_marker_rides_on_its_bone(body, markers, site, joint):
    assert body.joint_names[markers.points.weights[list(SITES).index(site)].argmax()] == joint


def test_a_moved_marker_is_put_back_on_the_skin(body):
    thigh = place_markers(body, ["left_thigh"])
    moved = thigh.reseated(body, torch.tensor([[0.03, 0.06, 0.0]]))
    assert heights(body, moved.points.template) == pytest.approx(STANDOFF, abs=1e-3)
    assert (moved.points.template - moved.homes)[0, 1] == pytest.approx(0.06, abs=0.01)
