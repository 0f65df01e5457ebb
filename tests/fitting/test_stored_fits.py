"""The arrays that version 1's fits keep beside a motion or a mesh sequence must keep their names and their axes."""

from pathlib import Path

import numpy as np

from lightning_fit.exporting.observed import StoredObservations, world_from_file
from lightning_fit.formats.meshes import read_mesh_sequence
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.methods.npm.latents import NpmFit

FROZEN = Path(__file__).parents[1] / "frozen"


def observations(source):
    return StoredObservations(source.extras, len(source), world_from_file(source), FROZEN)


def test_a_depth_fit_has_its_codes_and_stands_upright():
    meshes = read_mesh_sequence(FROZEN / "depth_fit_v1.npz")
    assert [meshes.extras[key].shape for key in NpmFit._fields] == [(4,), (2, 6), (2, 3, 3), (2, 3)]
    assert meshes.upright().vertices[0].tolist() == [[0, 1, -2], [1, 1, -2], [0, 2, -2]]
    assert observations(meshes)[0].points.tolist() == [[0, 1, -2]]


def test_a_keypoint_fit_has_its_pixels_and_their_camera():
    ((view, pixels),) = observations(read_motion(FROZEN / "keypoint_fit_v1.npz"))[0].views
    assert view.size == (64, 48) and pixels.tolist() == [[32, 24]]
    np.testing.assert_allclose(view.project(np.array([[0, 1, 0], [0, 1.3, 0]]))[:, :2], [[32, 24], [32, 14]], atol=1e-3)
