import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.exporting.clip import Footage, Observations
from lightning_fit.exporting.observed import transformed
from lightning_fit.exporting.write import export
from lightning_fit.formats.meshes import Mesh, MeshSequence, write_mesh
from lightning_fit.geometry.cameras import Camera
from lightning_fit.synth.view import View
from lightning_fit.viewer.stage import pin_rays, split_by_error
from lightning_fit.viewer.takes import open_take
from lightning_fit.viewer.truth import ComparedTruth
from tests.export_samples import swaying

SQUARE = Mesh(np.float32([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]), np.array([[0, 1, 2], [0, 2, 3]]))


@pytest.fixture(scope="module")
def walk():
    body = load_body("open-reduced")
    motion = swaying(body, frames=3)
    return motion, body, body.play(motion)


@pytest.fixture
def squares(tmp_path):
    """Opens a sequence of unit squares at these depths."""

    def saved(name, depths, fps=30.0, **extras):
        vertices = SQUARE.vertices + np.outer(depths, [0, 0, 1])[:, None]
        return open_take(*export(MeshSequence(vertices, SQUARE.faces, fps, extras), None, tmp_path / f"{name}.npz"))

    return saved


def test_a_saved_fit_plays_with_its_points_in_the_axes_of_its_joints(walk, tmp_path):
    motion, body, posed = walk
    points = posed.joints.numpy()[:, :5].copy()
    points[1, 0] = np.nan
    take = open_take(*export(motion, body, tmp_path / "a.npz", Observations(points)))
    np.testing.assert_allclose(take.mesh(2).vertices, posed.vertices()[2], atol=1e-5)
    np.testing.assert_allclose(take.observations[1].points, points[1, 1:], atol=1e-6)
    with np.load(tmp_path / "a.npz") as stored:
        np.testing.assert_allclose(stored["observed_points"][0], stored["joints"][0, :5], atol=1e-6)


@pytest.mark.parametrize("filmed", [False, True])
def test_saved_pixels_give_rays_through_the_points_that_made_them(walk, tmp_path, filmed):
    motion, body, posed = walk
    points = posed.joints[:, :22]
    if filmed:
        cameras = [Camera.looking_at(place, (0, 0, 1), (640, 480), 500) for place in ((0, 1, 6), (5, 2, 0))]
        cameras[0] = replace(cameras[0], distortion=torch.tensor([-0.2, *[0] * 11]))
        footage = [Footage(camera, points=camera.project(points).numpy()) for camera in cameras]
        seen = Observations(footage[0].points, footage=footage)
    else:
        views = [View.framing(frame, (640, 480)) for frame in points.numpy()]
        seen = Observations(np.stack([v.project(p)[:, :2] for v, p in zip(views, points.numpy(), strict=True)]), views)
    stored = open_take(*export(motion, body, tmp_path / "a.npz", seen)).observations[2].views
    assert len(stored) == 1 + filmed
    for view, pixels in stored:
        pins = pin_rays(view, pixels, points[2].numpy(), length=0.005)
        np.testing.assert_allclose(pins[:, 0], points[2], atol=1e-3)


def test_meshes_in_a_camera_s_axes_stand_upright_with_their_points_and_their_truth(tmp_path, squares):
    to_upright = np.diag([1.0, -1, -1, 1])
    to_upright[1, 3] = 2
    upright = transformed(SQUARE.vertices, to_upright)
    meshes = MeshSequence(SQUARE.vertices[None], SQUARE.faces, extras={"to_upright": to_upright})
    take = open_take(*export(meshes, None, tmp_path / "a.npz", Observations(upright[None])))
    np.testing.assert_allclose(take.mesh(0).vertices, upright)
    np.testing.assert_allclose(take.observations[0].points, upright)
    assert ComparedTruth(take, squares("truth", [0.25])).compare(take.mesh(0), 0).errors.tolist() == [0.25] * 4


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_long_sequence_is_not_read_into_memory(tmp_path, save):
    vertices = np.zeros((2000, 1000, 3), np.float32)
    vertices[:, 0, 0] = np.arange(2000)
    save(tmp_path / "long.npz", faces=SQUARE.faces, vertices=vertices)
    tracemalloc.start()
    try:
        take = open_take(tmp_path / "long.npz")
        assert [take.mesh(frame).vertices[0, 0] for frame in (1999, 7)] == [1999, 7]
        assert tracemalloc.get_traced_memory()[1] < vertices.nbytes / 10
    finally:
        tracemalloc.stop()


def test_a_folder_plays_in_natural_order_and_a_frame_is_read_when_shown(tmp_path):
    for number in (10, 2):
        write_mesh(SQUARE.vertices + number, SQUARE.faces, tmp_path / f"{number}.obj")
    (tmp_path / "11.obj").write_text("v nan 0 0")
    take = open_take(tmp_path, fps=5)
    assert (take.frames, take.fps, take.mesh(1).vertices.min()) == (3, 5, 10)
    with pytest.raises(InputError, match="NaN or infinite vertices in frame 2"):
        take.mesh(2)


def test_frames_pair_by_time_and_other_lengths_are_refused(squares):
    take = squares("fit", np.zeros(10))
    assert ComparedTruth(take, squares("fast", np.arange(20), 60)).compare(take.mesh(3), 3).errors.tolist() == [6] * 4
    with pytest.raises(InputError, match=r"10 frames at 30 a second, and .* has 20 at 30"):
        ComparedTruth(take, squares("long", np.arange(20)))


def test_alignments_and_a_truth_of_another_topology(squares, tmp_path):
    take = squares("fit", [0])
    truth, turn = ComparedTruth(take, squares("truth", [0.5])), Rotation.from_rotvec([0, 0.3, 0])
    turned = Mesh(2 * turn.apply(SQUARE.vertices).astype(np.float32), SQUARE.faces)
    assert truth.compare(SQUARE, 0, "Centre").errors.max() == 0
    assert truth.compare(turned, 0, "Procrustes").errors.max() < 1e-5 < truth.compare(turned, 0, "Centre").errors.min()

    write_mesh(np.float32([[-9, -9, 0.5], [9, -9, 0.5], [0, 9, 0.5]]), SQUARE.faces[:1], tmp_path / "wall.ply")
    compared = ComparedTruth(take, open_take(tmp_path / "wall.ply")).compare(SQUARE, 0)
    assert (compared.measure, compared.errors.tolist()) == ("to the true surface", pytest.approx([0.5] * 4))


def test_each_triangle_goes_to_the_band_of_its_error():
    parts = split_by_error(SQUARE, np.array([0, 0.9, 0, 30]))
    assert [len(part.faces) for part in parts] == [0, 0, 1, 0, 0, 0, 0, 1]
    np.testing.assert_array_equal(parts[7].vertices[parts[7].faces[0]], SQUARE.vertices[SQUARE.faces[1]])


def test_damaged_observations_and_other_files_are_named(squares, tmp_path):
    with pytest.raises(InputError, match="observed_intrinsics is missing"):
        squares("a", [0], observed_pixels=np.zeros((1, 1, 3, 2)))
    (tmp_path / "a.mp4").touch()
    with pytest.raises(InputError, match=r"Write the fit as \.npz"):
        open_take(tmp_path / "a.mp4")
