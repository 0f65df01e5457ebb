"""Generated inputs of every kind, for trying each command without a recording."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.keypoints import LAYOUTS, keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.datasets.motion.mixture import MotionMixture
from lightning_fit.datasets.sampled import MODEL, draw_motions
from lightning_fit.exporting.write import export
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.formats.video import write_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.tools.file_protocol import write_camera_files, write_headset_file
from lightning_fit.tools.synthesize import synthesize

SAMPLES = {
    "truth.npz": "the motion that the files down to mesh.obj were made from",
    "walk.bvh": "that motion on a skeleton",
    "headset.csv": "a headset and two hands",
    "markers.trc": "optical markers",
    "keypoints.json": "2D keypoints in one camera",
    "rig": "keypoints in three cameras, and their calibration",
    "face.npy": "68 landmarks of a face",
    "scan.ply": "a cloud of points, with its landmarks in scan.json",
    "mesh.obj": "one posed mesh of the body",
    "video.mp4": "another, clothed person",
    "depth": "that person's depth frames, with their camera in depth_camera.json",
    "character.glb": "a rigged character with other proportions",
}
MOST_FRAMES = 180

_CANDIDATES = 16
_PICTURE_SIZE, _MOST_PICTURES = 256, 30
_SCAN_LANDMARKS = (
    "nose",
    "mid_hip",
    *(f"{s}_{j}" for s in ("left", "right") for j in ("elbow", "wrist", "knee", "ankle")),
)


def write_samples(folder: str | Path, frames: int = 90) -> None:
    """Write `SAMPLES` into a new or empty folder, with `frames` frames at 30 a second."""
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already holds something. Choose a new folder.")
    if not 2 <= frames <= MOST_FRAMES:
        raise InputError(f"Samples have 2 to {MOST_FRAMES} frames, and not {frames}.")
    body = load_body()
    truth = _walk(body, frames)
    with atomic_path(folder.absolute()) as staged:
        staged.mkdir()
        export(truth, body, [staged / name for name in ("truth.npz", "walk.bvh", "markers.trc")])
        write_headset_file(truth, staged)
        write_camera_files(truth, staged / "rig")
        (staged / "keypoints.json").write_bytes((staged / "rig" / "pose" / "cam1.json").read_bytes())
        _write_face(truth, body, staged / "face.npy")
        _write_surfaces(truth, body, staged)
        _write_pictures(min(frames, _MOST_PICTURES), staged)
        at_rest = {"poses": 0 * truth.poses[:1], "translation": 0 * truth.translation[:1]}
        export(replace(truth, betas=np.array([-2, 2, 2], np.float32), **at_rest), body, staged / "character.glb")


def _walk(body: BodyModel, frames: int) -> Motion:
    """Of a few generated clips, the one whose pace is nearest to a walk's."""
    clips = draw_motions(MotionMixture.load(asset(MODEL)), body, np.random.default_rng(0), _CANDIDATES)
    clip = min(clips, key=lambda clip: abs(np.linalg.norm(clip.translation[90] - clip.translation[0]) / 3 - 1))
    poses = np.pad(clip.poses[:frames], ((0, 0), (0, body.num_joints - clip.poses.shape[1]), (0, 0)))
    poses[:, finger_joints(body)] = relaxed_hands()
    return replace(clip, poses=poses, translation=clip.translation[:frames], contacts=None)


def _write_face(truth: Motion, body: BodyModel, path: Path) -> None:
    """The person turns their head and smiles, a metre from the camera."""
    wave = np.sin(np.linspace(0, np.pi, len(truth), dtype=np.float32))
    poses, expression = np.zeros_like(truth.poses), np.zeros((len(truth), body.num_expression), np.float32)
    poses[:, body.joint_names.index("head"), 1] = 0.4 * wave
    for name, weight in (("mouthSmileLeft", 0.8), ("mouthSmileRight", 0.8), ("jawOpen", 0.3)):
        expression[:, body.data.expression_names.index(name)] = weight * wave
    posed = body.play(replace(truth, poses=poses, translation=0 * truth.translation, expression=expression))
    points = posed.points(keypoint_set(body, LAYOUTS["face68"]))
    middle = points[0].mean(dim=0).numpy()
    np.save(
        path,
        Camera.looking_at(middle + np.array([0, 0, 1], np.float32), middle, (1280, 720), 1500).project(points).numpy(),
    )


def _write_surfaces(truth: Motion, body: BodyModel, folder: Path) -> None:
    posed = body.play(truth, slice(1))
    vertices, landmarks = posed.vertices()[0].numpy(), posed.points(keypoint_set(body, _SCAN_LANDMARKS))[0]
    write_mesh(vertices, body.data.faces, folder / "mesh.obj")
    skin = np.random.default_rng(0).permutation(body.data.groups["skin"])
    write_mesh(vertices[skin], np.zeros((0, 3), int), folder / "scan.ply")
    (folder / "scan.json").write_text(json.dumps(dict(zip(_SCAN_LANDMARKS, landmarks.tolist(), strict=True))))


def _write_pictures(frames: int, folder: Path) -> None:
    (folder / "depth").mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        made = synthesize(Path(scratch, "made"), 1, frames=frames, size=_PICTURE_SIZE, passes=["depth"], split="test")
        write_video(
            (made[n].image for n in range(frames)), (_PICTURE_SIZE,) * 2, made.motion(0).fps, folder / "video.mp4"
        )
        for frame in range(frames):
            depth = made.passes(frame).depth
            assert depth is not None
            Image.fromarray((1000 * depth).round().astype(np.uint16)).save(folder / "depth" / f"{frame:03d}.png")
        (fx, _, cx), (_, fy, cy), _ = made.camera(0).matrix.tolist()
    camera = {"fx": fx, "fy": fy, "cx": cx, "cy": cy, "depth_unit_m": 0.001}
    (folder / "depth_camera.json").write_text(json.dumps(camera))
