import json
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.datasets.meshes.folders import MeshFolderConfig, MeshFolderData
from lightning_fit.formats.meshes import read_mesh, write_mesh
from lightning_fit.geometry.mesh import area_normals, closest_points, nearest_vertices, submesh
from lightning_fit.geometry.raycast import RayCaster
from tests.mesh_samples import LANDMARKS, bar, millimetres, person

HEAD_LANDMARKS = Path(__file__).parents[2] / "benchmarks" / "head_landmarks.json"
CAMERA = {"fx": 200, "fy": 200, "cx": 79.5, "cy": 79.5, "depth_unit_m": 0.0002}


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def places(body, posed, shift=0):
    return dict(zip(LANDMARKS, (posed.points(keypoint_set(body, LANDMARKS)).numpy() + shift).tolist(), strict=True))


def test_a_cloud_in_millimetres_with_free_vertices(cli, body, reduced):
    posed = person(body, "stride", 4, heading=2.5)
    surface = trimesh.Trimesh(posed.vertices().numpy(), body.data.faces, process=False)
    write_mesh(1000 * trimesh.sample.sample_surface(surface, 8000, seed=0)[0], np.zeros((0, 3), int), "cloud.ply")
    marks = {name: [1000 * value + 10 for value in point] for name, point in places(body, posed).items()}
    Path("cloud.json").write_text(json.dumps(marks), encoding="utf-16")
    result = cli("fit", "scan", "cloud.ply", "--free-vertices", "--out", "fit.obj", "--json")
    report = json.loads(result.stdout)
    assert "millimetres" in report["warnings"][0]
    assert report["metrics"]["pmd_mm"] < 3
    assert millimetres(read_mesh("fit.obj").vertices, person(reduced, "stride", 4, heading=2.5).vertices()) < 10


def test_a_depth_sequence_before_a_wall(cli, reduced):
    posed, flip = person(reduced, "stride", 6, heading=0.4), np.array([1, -1, -1])
    rows, columns = np.indices((160, 160)).reshape(2, -1)
    rays = np.stack([(columns - 79.5) / 200, (rows - 79.5) / 200, np.ones(len(rows))], axis=1)
    shifts = np.array([[-0.3, -0.9, -2.5], [-0.27, -0.9, -2.5]])
    Path("frames").mkdir()
    for name, shift in zip((9, 10), shifts, strict=True):
        hits = RayCaster((posed.vertices().numpy() + shift) * flip, reduced.data.faces).cast(np.zeros((1, 3)), rays)
        depth = np.full(len(rays), 3.45)
        depth[hits.ray] = hits.distance
        Image.fromarray((5000 * depth).round().astype(np.uint16).reshape(160, 160)).save(f"frames/{name}.png")
    marks = [
        {name: (flip * point).tolist() for name, point in places(reduced, posed, s + 0.015).items()} for s in shifts
    ]
    Path("joints.json").write_text(json.dumps(marks))
    Path("camera.json").write_text(json.dumps(CAMERA))
    result = cli("fit", "scan", "frames", "--camera", "camera.json", "--landmarks", "joints.json", "-o", "fit.npz")
    assert result.exit_code == 0, result.stderr
    saved = np.load("fit.npz")
    assert millimetres(saved["vertices"], posed.vertices().numpy() + shifts[:, None]) < 20
    assert np.allclose(*saved["shape_code"], atol=1e-5)


def test_the_open_head_registers_onto_a_real_scan(cli, body, shared_data):
    source = shared_data / "scans" / "lee_perry_smith_head.obj"
    result = cli(
        "acap", "register", source, "--landmarks", HEAD_LANDMARKS, "--region", "head", "-o", "head.ply", "--json"
    )
    assert json.loads(result.stdout)["metrics"]["folded_triangles"] == 0
    vertices, faces = read_mesh("head.ply")
    assert closest_points(vertices, *read_mesh(source)).distances.mean() < 0.01 * np.ptp(vertices[:, 1])

    head = np.intersect1d(body.data.groups["head"], body.data.groups["skin"])
    before = body.data.template[submesh(body.data.faces, np.isin(np.arange(body.num_vertices), head))[0]]
    assert ((area_normals(vertices, faces) * area_normals(before, faces)).sum(axis=1) > 0).all()


def test_build_converts_connectivity_and_adds_a_neutral_mesh(cli, body, reduced):
    write_mesh(person(body, "wave", 7).vertices().numpy(), body.data.faces, "raw/anna/wave.ply")
    write_mesh(person(reduced, "stride", 8).vertices().numpy(), reduced.data.faces, "raw/ben/stride.obj")
    on_reduced = nearest_vertices(
        np.array(list(places(reduced, person(reduced, "rest", 7)).values())),
        person(reduced, "rest", 7).vertices().numpy(),
    )
    on_full = nearest_vertices(reduced.data.template[on_reduced], body.data.template)
    Path("pairs.json").write_text(json.dumps(dict(zip(map(str, on_reduced), on_full.tolist(), strict=True))))
    result = cli("acap", "build", "raw", "--landmarks", "pairs.json", "--out", "built")
    assert "2 meshes of 2 people" in result.stdout, result.stderr
    assert millimetres(read_mesh("built/anna/wave.ply").vertices, person(reduced, "wave", 7).vertices()) < 20

    data = MeshFolderData(MeshFolderConfig("meshes", "built"), reduced)
    assert all(each.neutral for each in data.collection.people)
    assert np.array_equal(data.template.faces, reduced.data.faces)
    assert "not an empty folder" in cli("acap", "build", "raw", "--out", "built").stderr


FOUR = {"nose": 0, "left_wrist": 20, "right_wrist": 31, "left_ankle": 55}


@pytest.mark.parametrize(
    ("landmarks", "message"),
    [
        (None, "tube.obj has no landmarks"),
        ([[0, 0, 0]], "not a landmark file"),
        ([FOUR, FOUR], "2 scans"),
        (FOUR | {"nose": None}, "at least 4"),
        (FOUR | {"nose": 60}, "a vertex below 60"),
        (FOUR | {"nose": [0, "1", 2]}, "'nose'"),
        (FOUR | {"noze": 3}, "nearest names are nose"),
        (FOUR | {"99999": 3}, "beyond the model's"),
    ],
)
def test_bad_landmarks(cli, landmarks, message):
    write_mesh(*bar(rings=5), "tube.obj")
    if landmarks is not None:
        Path("tube.json").write_text(json.dumps(landmarks))
    result = cli("fit", "scan", "tube.obj", "--out", "fit.obj")
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert not Path("fit.obj").exists()


def test_bad_depth(cli):
    Image.new("RGB", (160, 160)).save("frame.png")
    Path("frame.json").write_text(json.dumps(FOUR))
    assert "--camera" in cli("fit", "scan", "frame.png", "-o", "fit.obj").stderr
    for camera, message in ((CAMERA, "16-bit"), (CAMERA | {"depth_unit_m": None}, "depth_unit_m")):
        Path("camera.json").write_text(json.dumps(camera))
        assert message in cli("fit", "scan", "frame.png", "--camera", "camera.json", "-o", "fit.obj").stderr
