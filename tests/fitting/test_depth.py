"""Depth input, on ray-cast rooms whose camera and people are known."""

import json

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.training import train
from lightning_fit.fitting.depth.fit import fit_depth
from lightning_fit.fitting.depth.inputs import DepthOptions, read_depth_sequence
from lightning_fit.formats.depth import read_depth_camera
from lightning_fit.formats.meshes import read_mesh_sequence, write_mesh
from lightning_fit.geometry.conventions import Y_TO_Z_UP
from lightning_fit.geometry.mesh import closest_points
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.methods.baselines.depth_skinned import SkinnedConfig, SkinnedDepthFit
from lightning_fit.synth.depth_sensor import measure_depth

LENS = {"intrinsics": "200,200,119.5,89.5", "depth_unit": 0.001}
RAYS = np.stack([*(np.mgrid[:180, :240][::-1] - [[[119.5]], [[89.5]]]) / 200, np.ones((180, 240))], axis=-1)
EYE = np.array([0.3, 2.0, 3.2])
TO_WORLD = Rotation.from_euler("zx", [4, -20], degrees=True).as_matrix() @ np.diag([1, -1, -1])
"""The camera looks 20 degrees down, and is rolled by 4."""
ROOM = [trimesh.creation.box((12, 1, 12)).apply_translation((0, -0.5, 0))]
ROOM += [trimesh.creation.box((12, 6, 1)).apply_translation((0, 3, -1.5))]


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


@pytest.fixture(scope="module")
def person(reduced):
    pose = np.zeros((22, 3))
    pose[16, 2], pose[17, 2], pose[19, 1], pose[1, 0], pose[4, 0] = -1.1, 1.0, 0.9, -0.4, 0.5
    rotations = torch.tensor(Rotation.from_rotvec(pose).as_matrix()).float()
    vertices = reduced.pose(rotations).vertices().numpy()
    return trimesh.Trimesh(vertices - [0, vertices[:, 1].min(), 0], reduced.data.faces, process=False)


def at(mesh, x, z=0):
    return mesh.copy().apply_translation((x, 0, z))


def shoot(*meshes):
    """Depth in metres, with 0 for nothing."""
    scene, depth = trimesh.util.concatenate(meshes), np.zeros(RAYS.shape[:2])
    hits = RayCaster(scene.vertices, scene.faces).cast(EYE, RAYS @ TO_WORLD.T)
    depth.ravel()[hits.ray] = hits.distance
    return depth


def write_png(path, depth):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.rint(1000 * depth).astype(np.uint16)).save(path)
    return path


def seen(source, **options):
    """Each frame's points of the subject, back in the input's coordinates, and the sightings."""
    sightings = read_depth_sequence(source, DepthOptions(**options), 0.4)
    back = np.linalg.inv(sightings.to_upright)
    return [trimesh.transform_points(frame.points / 0.4, back) for frame in sightings.frames], sightings


def assert_on(points, mesh, frame=True):
    points = points @ TO_WORLD.T + EYE if frame else points
    assert closest_points(points, np.array(mesh.vertices), np.array(mesh.faces)).distances.max() < 0.002
    assert points[:, 1].min() < 0.1 and points[:, 1].max() > mesh.bounds[1, 1] - 0.06
    assert np.ptp(points[:, 0]) > mesh.extents[0] - 0.08


@pytest.fixture(scope="module")
def room(person):
    return shoot(person, *ROOM)


def test_floor_and_wall_go_and_a_tilted_camera_is_levelled(tmp_path, room, person):
    (points,), sightings = seen(write_png(tmp_path / "a.png", room), **LENS)
    assert_on(points, person)
    np.testing.assert_allclose(sightings.to_upright[1], [*TO_WORLD[1], EYE[1]], atol=0.005)
    x, _, z = sightings.frames[0].camera
    assert abs(x) < 1e-4 and z > 1


def test_without_a_floor_the_subject_shows_the_tilt(tmp_path, person):
    (points,), sightings = seen(write_png(tmp_path / "a.png", shoot(person)), **LENS)
    assert_on(points, person)
    assert not sightings.has_floor and sightings.to_upright[1, :3] @ TO_WORLD[1] > np.cos(np.radians(8))


def test_a_subject_is_found_in_noisy_depth_a_hand_s_breadth_from_a_wall(tmp_path, person):
    """Every edge pixel is blurred as well, which would tie them to it."""
    close = at(person, 0, -0.92 - person.bounds[0, 2])
    depth = measure_depth(ndimage.uniform_filter(shoot(close, *ROOM), 2), 200, np.random.default_rng(0))
    (points,), sightings = seen(write_png(tmp_path / "a.png", np.nan_to_num(depth)), **LENS)
    points = points @ TO_WORLD.T + EYE
    distances = closest_points(points, np.array(close.vertices), np.array(close.faces)).distances
    assert sightings.has_floor and np.ptp(points[:, 1]) > person.extents[1] - 0.25
    assert distances.mean() < 0.02 and distances.max() < 0.15


def test_pieces_that_a_limb_cuts_off_belong_to_the_subject_and_furniture_does_not(tmp_path, person):
    def box(size, *centre):
        return trimesh.creation.box(size).apply_translation(centre)

    folded_arms, fist = box((0.6, 0.08, 0.08), 0, 1.05, 0.24), box((0.12, 0.12, 0.12), 0.1, 1.6, 0.7)
    post = box((0.1, 0.7, 0.1), -0.1, 0.35, 0.8)
    (points,), _ = seen(write_png(tmp_path / "a.png", shoot(person, folded_arms, fist, post, *ROOM)), **LENS)
    _, y, z = (points @ TO_WORLD.T + EYE).T
    assert y.min() < 0.2 and y[z < 0.3].max() > person.bounds[1, 1] - 0.1
    assert y[z > 0.6].min() > 1.5


def test_a_sensor_on_its_side_needs_up(tmp_path, room):
    options = {"intrinsics": (200, 200, 89.5, 119.5), "depth_unit": 0.001, "up": "-x"}
    _, sightings = seen(write_png(tmp_path / "a.png", np.rot90(room)), **options)
    assert sightings.has_floor and sightings.to_upright[1, 3] == pytest.approx(EYE[1], abs=0.005)


def test_npy_frames_may_be_stacked_in_metres_with_nan(tmp_path, room, person):
    np.save(tmp_path / "a.npy", np.stack([np.where(room > 4.5, np.nan, room)] * 2).astype(np.float32))
    frames, _ = seen(tmp_path / "a.npy", **LENS | {"depth_unit": 1})
    assert len(frames) == 2
    assert_on(frames[1], person)


@pytest.mark.parametrize("axes", ["opencv", "opengl", "ros", "world"])
def test_clouds_in_any_usual_axes(tmp_path, room, person, axes):
    cloud = np.random.default_rng(0).permutation((RAYS * room[..., None]).reshape(-1, 3))
    turn = {"opencv": np.eye(3), "opengl": np.diag([1, -1, -1]), "ros": np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])}
    if axes == "world":
        write_mesh(1000 * (cloud @ TO_WORLD.T + EYE), np.zeros((0, 3), int), tmp_path / "a.ply")
        with pytest.raises(InputError, match="--viewpoint"):
            seen(tmp_path / "a.ply", depth_unit=0.001)
        (points,), sightings = seen(tmp_path / "a.ply", viewpoint=1000 * EYE, depth_unit=0.001)
        assert_on(points, person, frame=False)
    else:
        np.save(tmp_path / "a.npy", cloud @ turn[axes].T)
        (points,), sightings = seen(tmp_path / "a.npy")
        assert_on(points @ turn[axes], person)
    assert sightings.has_floor


def test_a_distant_sparse_cloud(tmp_path, person):
    cloud = (RAYS * shoot(person)[..., None]).reshape(-1, 3) + np.array([0, 0, 30])
    np.save(tmp_path / "a.npy", cloud[cloud[:, 2] > 30])
    (points,), _ = seen(tmp_path / "a.npy")
    assert_on(points - [0, 0, 30], person)


def test_a_box_or_a_mask_chooses_among_people(tmp_path, person):
    other = at(person, -1.1)
    path = write_png(tmp_path / "a.png", shoot(person, other, *ROOM))
    with pytest.warns(InputWarning, match="2 possible subjects"):
        assert_on(seen(path, **LENS)[0][0], person)
    assert_on(seen(path, **LENS, box="0,0,80,180")[0][0], other)
    sloppy = np.any([np.roll(shoot(other) > 0, shift, axis) for shift in (-2, 0, 2) for axis in (0, 1)], axis=0)
    Image.fromarray(sloppy).save(tmp_path / "mask.png")
    assert_on(seen(path, **LENS, mask=tmp_path / "mask.png")[0][0], other)


def test_the_subject_is_followed_past_a_bystander_and_through_empty_frames(tmp_path, person):
    bystander = at(person, -0.9)
    scenes = {1: [at(person, 0.3), bystander, *ROOM], 2: [bystander, *ROOM], 10: [at(person, 1.3), bystander, *ROOM]}
    for number, meshes in scenes.items():
        write_png(tmp_path / f"{number}.png", shoot(*meshes))
    write_png(tmp_path / "9.png", np.zeros((180, 240)))
    with pytest.warns(InputWarning) as caught:
        frames, _ = seen(tmp_path, **LENS)
    assert "not seen in frames 1-2" in str(caught[-1].message) and not len(frames[1]) + len(frames[2])
    assert_on(frames[3], at(person, 1.3))


def test_a_cloud_without_points_is_an_empty_frame(tmp_path, person):
    cloud = (RAYS * shoot(person)[..., None]).reshape(-1, 3)
    for name, points in {"0.ply": cloud[:0], "1.ply": cloud}.items():
        write_mesh(points, np.zeros((0, 3), int), tmp_path / name)
    with pytest.warns(InputWarning, match="not seen in frame 0"):
        assert [len(points) > 0 for points in seen(tmp_path)[0]] == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--intrinsics FX,FY,CX,CY"),
        ({"intrinsics": LENS["intrinsics"]}, "Pass --depth-unit"),
        (LENS | {"depth_unit": 1}, r"plausible size.*--depth-unit"),
        (LENS | {"depth_unit": 0.0002}, "plausible size"),
        (LENS | {"depth_unit": 0.005}, "plausible size"),
        (LENS | {"depth_unit": -1}, "--depth-unit is -1"),
        (LENS | {"intrinsics": "200,200,119.5"}, "the numbers FX,FY,CX,CY"),
        (LENS | {"intrinsics": "0.8,1.1,0.5,0.5"}, "in pixels"),
        (LENS | {"intrinsics": "525,525,319.5,239.5"}, "too small"),
        (LENS | {"box": "300,0,400,100"}, "holds no pixel"),
        (LENS | {"up": "sky"}, "an axis such as -y"),
        (LENS | {"viewpoint": "0,0,1"}, "for point clouds"),
    ],
)
def test_missing_or_wrong_settings_say_what_to_pass(tmp_path, room, options, message):
    with pytest.raises(InputError, match=message):
        seen(write_png(tmp_path / "a.png", room), **options)


def test_bad_files_are_named(tmp_path, room):
    def refused(path, message, **options):
        with pytest.raises(InputError, match=message):
            seen(path, **LENS | options)

    refused(tmp_path / "absent.png", "does not exist")
    refused(write_png(tmp_path / "blank.png", 0 * room), "no measured depth")
    Image.new("L", (24, 18)).save(tmp_path / "small.png")
    refused(tmp_path / "small.png", "not 16-bit")
    refused(write_png(tmp_path / "a.png", room), "24 x 18", mask=tmp_path / "small.png")
    refused(tmp_path / "a.png", "3 masks for 1 frames", mask=tmp_path)
    np.save(tmp_path / "a.npy", np.zeros((9, 9, 3)))
    refused(tmp_path / "a.npy", "one cloud a file")
    refused(tmp_path, r"both \.npy and \.png")
    np.save(tmp_path / "a.npy", np.array([{}]))
    refused(tmp_path / "a.npy", "not a readable array")
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<u2", "fortran_order": False, "shape": (10**9, 480, 640)})
    refused(tmp_path / "a.npy", "not a readable array")


def test_camera_files_of_open3d_and_realsense(tmp_path):
    path = tmp_path / "camera.json"
    for document in (
        {"width": 640, "height": 480, "intrinsic_matrix": [500, 0, 0, 0, 510, 0, 320, 240, 1]},
        {"width": 640, "height": 480, "fx": 500, "fy": 510, "ppx": 320, "ppy": 240},
    ):
        path.write_text(json.dumps(document))
        camera = read_depth_camera(path, 0.001)
        assert camera.matrix.tolist() == [[500, 0, 320], [0, 510, 240], [0, 0, 1]]
    with pytest.raises(InputError, match="1280 x 720"):
        camera.points(np.ones((720, 1280)), "frame")
    with pytest.raises(InputError, match="depth_unit_m"):
        read_depth_camera(path)


def test_the_floor_and_a_person_in_a_real_kinect_frame(shared_data):
    camera = shared_data / "depth" / "five_people_camera.json"
    (points,), sightings = seen(camera.with_name("five_people_depth.png"), camera=camera, box=(140, 90, 250, 480))
    np.testing.assert_allclose(-sightings.to_upright[1], json.loads(camera.read_text())["floor_plane"], atol=0.02)
    assert 1.55 < sightings.frames[0].points[:, 1].max() / 0.4 < 1.85 and np.ptp(points[:, 0]) < 0.7


def test_the_skinned_baseline_gives_a_rigged_motion_on_the_floor(tmp_path, reduced, person, room):
    baseline = SkinnedDepthFit(SkinnedConfig("depth-skinned", keyframes=1, headings=2, start_poses=2), reduced)
    for name, depth in {"0": room, "1": 0 * room, "2": shoot(at(person, 0.06), *ROOM)}.items():
        write_png(tmp_path / "frames" / f"{name}.png", depth)
    with pytest.warns(InputWarning, match="not seen in frame 1"):
        fit = fit_depth(tmp_path / "frames", model=baseline, **LENS)
    truth = np.stack([at(person, x).vertices for x in (0, 0.03, 0.06)])
    vertices, to_input = reduced.play(fit.motion).vertices().numpy(), fit.motion.extras["input_from_joints"]
    in_camera = vertices @ Y_TO_Z_UP.T @ to_input[:, :3].T + to_input[:, 3]
    assert np.linalg.norm(in_camera @ TO_WORLD.T + EYE - truth, axis=-1).mean(axis=1).max() < 0.04
    np.testing.assert_allclose(fit.motion.vertices, in_camera, atol=1e-4)
    assert fit.metrics["pmd_mm"] < 6 and abs(vertices[..., 1].min()) < 0.015 and fit.quality.ok
    assert fit.save(tmp_path / "fit.bvh")[0].read_text().startswith("HIERARCHY")


@pytest.mark.parametrize("model", ["npm", "depth-skinned"])
def test_a_kick_at_the_camera_is_followed(shared_data, model):
    source = shared_data.parent / "cases/generated/depth_kick.npy"
    fit = fit_depth(source, intrinsics=(285.7, 285.7, 160, 120), depth_unit=0.001, model=model, upright=True)
    vertices = fit.motion.vertices[0] if fit.body is None else fit.body.play(fit.motion).vertices()[0].numpy()
    toe = fit.observations.points[0, :, 2].max()
    assert vertices[:, 2].max() == pytest.approx(toe, abs=0.15) and toe > 0.75
    assert fit.quality.measures["error_mm"] < 15
    if model == "npm":  # the other leg stands on the floor, and not in it
        assert vertices[:, 2].max() == pytest.approx(toe, abs=0.04) and abs(vertices[:, 1].min()) < 0.02


def test_the_command_writes_meshes_and_codes(cli, tmp_path, room, request):
    tiny = request.config.rootpath / "tests" / "contract" / "tiny" / "npm.yaml"
    run = train(tiny, ["wandb.mode=disabled", "evaluate=false", "trainer.limit_val_batches=0", "out=run"])
    frame = write_png(tmp_path / "frame.png", room)
    lens = ("--intrinsics", LENS["intrinsics"], "--model", run)
    outcome = cli("fit", "depth", frame, *lens, "-o", "fit.npz")
    assert outcome.exit_code == 2 and "--depth-unit" in outcome.stderr and not (tmp_path / "fit.npz").exists()

    outcome = cli("fit", "depth", frame, *lens, "--depth-unit", 0.001, "-o", "fit.npz", "-o", "fit.obj", "--json")
    assert json.loads(outcome.stdout)["protocol"]["floor"] == "found"
    cli("fit", "depth", frame, *lens, "--depth-unit", 0.001, "--upright", "-o", "upright.npz")
    fit, upright = read_mesh_sequence("fit.npz"), read_mesh_sequence("upright.npz")
    assert {"shape_code", "pose_codes", "rotation", "translation", "model", "to_upright"} <= fit.extras.keys()
    np.testing.assert_allclose(fit.upright().vertices, upright.upright().vertices, atol=1e-5)
