"""The arrays that version 1's fits keep beside a motion or a mesh sequence must keep their names and their axes."""

from pathlib import Path

import numpy as np
import torch

from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.exporting.observed import StoredObservations, world_from_file
from lightning_fit.formats.meshes import read_mesh_sequence
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.methods.npm.latents import NpmFit
from lightning_fit.tools.npm import transfer_npm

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


def test_a_fit_by_the_released_npm_still_decodes_to_its_meshes():
    path = FROZEN / "released_npm_fit.npz"
    again = transfer_npm(path, path, model=load_model("npm", ["method.fit.resolution=48"])).motion
    np.testing.assert_allclose(again.vertices, read_mesh_sequence(path).vertices, atol=1e-4)


def test_codes_of_the_released_acap_still_decode_to_their_meshes():
    stored = np.load(FROZEN / "released_acap_codes.npz")
    vertices = load_model("acap").embedding.decode(torch.from_numpy(stored["codes"]))
    np.testing.assert_allclose(vertices.detach()[:, ::10], stored["vertices"], atol=1e-4)
