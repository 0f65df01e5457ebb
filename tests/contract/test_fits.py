"""Every kind of fit on an accelerator, from a few generated frames."""

import json
from functools import cache

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image

import lightning_fit
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.motion import Motion
from lightning_fit.formats.cameras import Rig
from lightning_fit.formats.headset import HeadsetRecording, write_headset
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.formats.points import PointRecording
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.methods.fitter.hmd.signals import Headset
from tests.contract.pretend_device import DEVICE
from tests.fakes.clips import film, waving
from tests.fakes.walker import stroll
from tests.mesh_samples import LANDMARKS

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fit.common.errors.InputWarning")

FRAMES, SIZE = 6, (640, 480)
FEW_STEPS = ["fit.iterations=3"]
CAMERAS = Camera.looking_at([[0.5, 1.5, 4], [3.5, 2, -1.5], [-3, 1.2, -2.5]], (0, 1, 0), SIZE, 650)


@cache
def walker(name="open"):
    body = load_body(name)
    return body.play(stroll(body, FRAMES))


def points_of(names):
    return walker().points(keypoint_set(walker().body, names))


def write_openpose(path, keypoints):
    path.write_text(json.dumps([{"people": [{"pose_keypoints_2d": frame.ravel().tolist()}]} for frame in keypoints]))
    return path


def write_view(path, view, frames=FRAMES):
    pixels = CAMERAS.project(points_of(LAYOUTS["body25"])[:frames, None])[:, view].numpy()
    return write_openpose(path, np.pad(pixels, ((0, 0), (0, 0), (0, 1)), constant_values=0.9))


def hmd(folder, **options):
    posed, headset = walker(), Headset(walker().body)
    translation = posed.joints[:, 0] - posed.rest_joints[:, 0]
    positions, orientations, visible = headset.read(posed.rotations, translation, torch.zeros(1))
    positions[:, 0] += orientations[:, 0] @ headset.offset(torch.zeros(1))
    arrays = positions[:, :3], orientations, visible[:, :3], positions[:, 3:].unflatten(1, (2, 5))
    write_headset(HeadsetRecording(np.arange(FRAMES) / 30, *(each.numpy() for each in arrays)), folder / "take.csv")
    return lambda device: lightning_fit.fit_hmd(folder / "take.csv", device=device, **options)


def keypoints(folder):
    path = write_view(folder / "take.json", 0)
    return lambda device: lightning_fit.fit_keypoints(path, layout="body25", fps=30, image_size=SIZE, device=device)


def multiview(folder):
    rig = Rig(("cam1", "cam2", "cam3"), CAMERAS)
    for view, name in enumerate(rig.names):
        write_view(folder / f"{name}.json", view)
    return lambda device: lightning_fit.fit_multiview(folder, rig, layout="body25", fps=30, device=device)


def face(folder):
    marks = points_of(LAYOUTS["face669"][:70])[:3].numpy()
    x, y, z = (marks - marks.mean(axis=(0, 1)) - [0, 0, 0.6]).transpose(2, 0, 1)
    np.save(folder / "take.npy", np.stack([320 - 650 * x / z, 240 + 650 * y / z], axis=-1))
    return lambda device: lightning_fit.fit_face(folder / "take.npy", fps=30, focal=650, image_size=SIZE, device=device)


def points(folder):
    recording = PointRecording(walker().body.joint_names[:22], walker().joints[:, :22].numpy(), 30.0)
    return lambda device: lightning_fit.fit_points(recording, device=device)


def write_person(folder):
    posed = walker("open-reduced")
    write_mesh(posed.vertices()[0].numpy(), posed.body.data.faces, folder / "person.obj")
    return folder / "person.obj"


def mesh(folder):
    path = write_person(folder)
    return lambda device: lightning_fit.fit_mesh(path, body="open-reduced", device=device)


def mesh_embedding(folder):
    path = write_person(folder)
    return lambda device: lightning_fit.fit_mesh_embedding(path, device=device, config=FEW_STEPS)


def marker_embedding(folder):
    recording = PointRecording(LANDMARKS, points_of(LANDMARKS)[:1].numpy(), 30.0)
    return lambda device: lightning_fit.fit_marker_embedding(recording, device=device, config=FEW_STEPS)


def joint_embedding(folder):
    path = write_view(folder / "take.json", 0, frames=1)
    return lambda device: lightning_fit.fit_joint_embedding(
        path, layout="body25", image_size=SIZE, device=device, config=FEW_STEPS
    )


def scan(folder):
    surface = trimesh.Trimesh(walker().vertices()[0].numpy(), walker().body.data.faces, process=False)
    write_mesh(trimesh.sample.sample_surface(surface, 1000, seed=0)[0], np.zeros((0, 3), int), folder / "scan.ply")
    (folder / "scan.json").write_text(json.dumps(dict(zip(LANDMARKS, points_of(LANDMARKS)[0].tolist(), strict=True))))
    return lambda device: lightning_fit.fit_scan(folder / "scan.ply", folder / "scan.json", device=device)


def depth(folder, **options):
    posed, (rows, columns) = walker("open-reduced"), np.indices((120, 120)).reshape(2, -1)
    rays = np.stack([(columns - 59.5) / 150, (rows - 59.5) / 150, np.ones(len(rows))], axis=1)
    for frame, vertices in enumerate(posed.vertices()[:2].numpy()):
        in_camera = (vertices - [0, 0.9, 2.6]) * [1, -1, -1]
        hits, metres = RayCaster(in_camera, posed.body.data.faces).cast(np.zeros((1, 3)), rays), np.zeros(len(rays))
        metres[hits.ray] = hits.distance
        Image.fromarray(np.rint(1000 * metres).astype(np.uint16).reshape(120, 120)).save(folder / f"{frame}.png")
    lens = {"intrinsics": "150,150,59.5,59.5", "depth_unit": 0.001}
    return lambda device: lightning_fit.fit_depth(folder, **lens, device=device, **options)


def depth_skinned(folder):
    return depth(folder, model="depth-skinned", overrides=["method.headings=1", "method.start_poses=1"])


def video(folder):
    shots = film(load_body("open-reduced"), waving(3))
    (folder / "frames").mkdir()
    for number, shot in enumerate(shots):
        Image.fromarray(shot.image).save(folder / "frames" / f"{number}.png")
    options = {"keypoints": write_openpose(folder / "take.json", [shot.keypoints for shot in shots]), "steps": 2}
    return lambda device: lightning_fit.fit_video(folder / "frames", layout="body25b", fps=30, device=device, **options)


KINDS = [
    hmd,
    keypoints,
    multiview,
    face,
    points,
    mesh,
    mesh_embedding,
    marker_embedding,
    joint_embedding,
    scan,
    depth,
    depth_skinned,
    video,
]


def places(fit):
    """The joints, or the mean of each bare mesh."""
    if isinstance(fit.motion, Motion):
        return fit.body.play(fit.motion).joints[:, :22].numpy(force=True)
    return np.mean(fit.motion.vertices, axis=1, keepdims=True)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_fits_on_an_accelerator(kind, accelerator, tmp_path):
    fit = kind(tmp_path)
    with accelerator.active() as mode:
        result = fit(accelerator.device)
        result.save(tmp_path / "fit.glb")
        found = places(result)
    assert np.isfinite(found).all()
    if accelerator.device == DEVICE:  # its arithmetic is the CPU's own
        assert mode.operations > 200
    else:
        assert np.linalg.norm(found - places(fit("cpu")), axis=-1).mean() < 0.01
