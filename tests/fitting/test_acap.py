import json

import numpy as np
import pytest
import torch

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.markers import place_markers
from lightning_fit.fitting.embedding.meshes import interpolate_meshes, load_embedding, sample_bodies
from lightning_fit.fitting.embedding.points import fit_marker_embedding
from lightning_fit.fitting.points.names import match_points
from lightning_fit.formats.meshes import read_mesh, write_mesh
from lightning_fit.formats.points import PointRecording
from lightning_fit.geometry.mesh import area_normals, folded_triangles
from lightning_fit.geometry.procrustes import align
from tests.mesh_samples import bar, millimetres, person


@pytest.fixture(scope="module")
def model():
    return load_embedding("acap")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two people in two poses: `1 stride.obj` and so on."""
    folder, body = tmp_path_factory.mktemp("meshes"), load_body("open-reduced")
    for seed in (1, 2):
        for pose in ("stride", "wave"):
            write_mesh(person(body, pose, seed).vertices().numpy(), body.data.faces, folder / f"{seed} {pose}.obj")
    return folder


def rigid_error(found, path):
    true = torch.tensor(read_mesh(path).vertices)
    return millimetres(align(torch.tensor(found), true, scale=False), true)


def test_fit_mesh_takes_the_full_body_split_at_its_seams_in_centimetres(cli, body, model):
    vertices = person(body, "wave", 1, heading=2).vertices().numpy()
    split = np.zeros((len(body.data.uvs), 3))
    split[body.data.uv_faces] = 100 * vertices[body.data.faces]
    write_mesh(split, body.data.uv_faces, "split.ply")
    result = cli("fit", "mesh", "split.ply", "--model", "acap", "--out", "fit.npz", "--json")
    report, saved = json.loads(result.stdout), np.load("fit.npz")
    assert "centimetres" in report["warnings"][0]
    error = millimetres(saved["vertices"][0], person(model.body, "wave", 1, heading=2).vertices())
    assert report["metrics"]["med_mm"] == pytest.approx(error, abs=0.05)
    assert error < 4

    decoded = model.embedding.decode(torch.tensor(np.hstack([saved["shape_code"], saved["pose_code"]])))
    assert millimetres(decoded.numpy() @ saved["rotation"][0].T + saved["translation"], saved["vertices"]) < 0.01


def test_transfer_takes_the_pose_of_one_and_the_shape_of_the_other(cli, folder):
    """These made-up poses are unlike the recorded ones, on which `tests/methods` checks the 20 mm target."""
    result = cli("acap", "transfer", folder / "1 stride.obj", folder / "2 wave.obj", "--out", "moved.obj")
    assert result.exit_code == 0, result.stderr
    errors = {path.stem: rigid_error(read_mesh("moved.obj").vertices, path) for path in folder.iterdir()}
    assert errors["1 wave"] == min(errors.values()) < 35


def test_bilinear_corners_are_each_person_in_each_pose(folder, model):
    grid = interpolate_meshes(folder / "1 stride.obj", folder / "2 wave.obj", steps=2, bilinear=True, model=model)
    errors = [
        rigid_error(found, path) for found, path in zip(grid.motion.vertices, sorted(folder.iterdir()), strict=True)
    ]
    assert max(errors[0], errors[3]) < 4
    assert max(errors) < 25


def test_halfway_between_two_poses_no_limb_shrinks(cli, folder):
    cli("acap", "interpolate", folder / "1 stride.obj", folder / "1 wave.obj", "--steps", 3, "--out", "blend.npz")
    saved = np.load("blend.npz")
    areas = [np.linalg.norm(area_normals(each, saved["faces"]), axis=1) for each in saved["vertices"]]
    assert np.percentile(areas[1] / np.minimum(areas[0], areas[2]), 5) > 0.9
    assert millimetres(saved["vertices"][1], saved["vertices"][0]) > 50


def test_samples_repeat_differ_and_have_human_proportions(cli, model):
    cli("acap", "sample", "--count", 16, "--neutral", "--seed", 4, "--out", "people.npz")
    neutral, template = np.load("people.npz")["vertices"], model.embedding.template
    assert np.allclose(neutral, sample_bodies(16, seed=4, neutral=True, model=model).motion.vertices)
    heights = neutral[..., 1].max(axis=1)
    assert np.allclose(neutral[..., 1].min(axis=1), 0, atol=1e-5)
    assert 1.2 < heights.min() < heights.max() - 0.1 < 2.2
    assert np.allclose(np.ptp(neutral[..., 0], axis=1) / heights, 1, atol=0.15)
    posed = sample_bodies(16, model=model).motion.vertices
    assert np.mean([folded_triangles(each, template.vertices, template.faces).mean() for each in posed]) < 0.01


def test_markers_with_a_lost_frame(model):
    sites = ("FHD", "BHD", "SHO", "ELB", "WRA", "FIN", "ASI", "PSI", "KNE", "ANK", "HEE", "TOE")
    labels = [side + site for site in sites for side in "LR"]
    posed = person(model.body, "stride", 3, heading=-2)
    points = posed.points(place_markers(model.body, match_points(labels, model.body, {}, "").names).points).numpy()
    positions = np.stack([points, points * np.nan, points + np.float32([0.04, 0, 0])])
    positions[0, 3] = np.nan
    with pytest.warns(UserWarning, match="frame 1"):
        fit = fit_marker_embedding(PointRecording(tuple(labels), positions, 30), model=model)
    assert millimetres(fit.motion.vertices[1], posed.vertices().numpy() + np.float32([0.02, 0, 0])) < 20
    assert np.ptp(fit.motion.extras["shape_code"], axis=0).max() < 1e-5


def test_real_2d_joints(cli, shared_data):
    source = shared_data / "keypoints" / "openpose_body25_single.json"
    result = cli("fit", "keypoints", source, "--model", "acap", "--layout", "body25", "--out", "fit.npz", "--json")
    assert json.loads(result.stdout)["metrics"]["reprojection_percent"] < 2
    assert np.load("fit.npz")["keypoints"].shape[2] == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit mesh tube.obj --model acap -o x.obj", "tube.obj has 60 vertices"),
        ("fit mesh tube.obj --model acap --body open -o x.obj", "--body"),
        ("fit points tube.obj --model acap -o x.bvh", "skeleton"),
        ("acap transfer tube.obj other.obj -o tube.obj", "overwrite"),
        ("acap sample --count 1000000000 -o x.obj", "count"),
        ("acap interpolate tube.obj tube.obj --steps 1 -o x.obj", "steps"),
    ],
)
def test_bad_input(cli, tmp_path, command, message):
    write_mesh(*bar(rings=5), "tube.obj")
    result = cli(*command.split())
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["tube.obj"]
