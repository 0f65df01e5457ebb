"""A flat-shaded person before a textured wall, and the same in the layouts of SURREAL and Human3.6M."""

import cv2
import numpy as np
import torch
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.datasets.video.base import BodyInCamera, exact, level
from lightning_fit.datasets.video.crops import KEYPOINTS
from lightning_fit.datasets.video.masks_and_flow import Shot
from lightning_fit.formats.video import write_video
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.mocap.figure import LossBody

SIZE = (96, 128)


def waving(frames, betas=(0.0,)):
    """Someone who steps sideways, turns and lifts an arm, 4 m from the camera."""
    time = torch.linspace(0, 1, frames)
    poses = torch.zeros(frames, 22, 3)
    poses[:, 1:] = load_gmm().mean
    poses[:, 16, 2] += 0.7 * time
    poses[:, 0, 1] = 0.3 + 0.3 * time
    rotations = from_rotvec(poses)
    rotations[:, 0, 1:] *= -1
    pelvis = torch.tensor([-0.1, -0.05, 4.0]) + time[:, None] * torch.tensor([0.15, 0, 0])
    return BodyInCamera(
        rotations, torch.tensor([betas]).expand(frames, -1), pelvis, torch.full((frames,), 240.0), level(pelvis)
    )


def film(body, capture, size=SIZE):
    """Shots with exact keypoints, masks and flow, by casting a ray through every pixel."""
    posed, centre = LossBody(body, 16)(capture), (torch.tensor([size]) - 1) / 2
    meshes, pixels = posed.vertices() + capture.pelvis[:, None], capture.project(posed.vertices(), centre).numpy()
    keypoints = exact(capture.project(posed.points(keypoint_set(body, KEYPOINTS)), centre).numpy())
    grid = np.indices(size[::-1])[::-1].reshape(2, -1).T
    rays = np.column_stack([(grid - centre.numpy()) / float(capture.focal[0]), np.ones(len(grid))])
    wall = cv2.resize(np.random.default_rng(0).integers(0, 110, (24, 24, 3), np.uint8), size)
    shots = []
    for frame, mesh in enumerate(meshes.numpy()):
        caster = RayCaster(mesh, body.data.faces)
        hits = caster.cast(np.zeros(3), rays)
        image, mask, flow = wall.reshape(-1, 3).copy(), np.zeros(len(grid), np.uint8), np.zeros(grid.shape, np.float32)
        image[hits.ray] = 200 + 50 * np.sin(30 * caster.interpolate(body.data.template, hits))
        mask[hits.ray] = 255
        flow[hits.ray] = caster.interpolate(pixels[min(frame + 1, len(pixels) - 1)] - pixels[frame], hits)
        image, mask, flow = (part.reshape(*size[::-1], *part.shape[1:]) for part in (image, mask, flow))
        shots.append(Shot(image, keypoints[frame], mask, flow))
    return shots


def write_surreal(folder, model, frames):
    """One clip, seen by the data set's own mirrored camera. Its pictures show a dot on the left wrist alone."""
    rng, zrot, place = np.random.default_rng(0), 0.7, np.array([7.0, -1.0, -1.0])
    poses, betas = 0.2 * rng.normal(size=(frames, 24, 3)), rng.normal(size=10)
    poses[:, 0] += (np.pi / 2, 0, 0)
    turned = poses.copy()
    world_from_body = Rotation.from_rotvec([np.pi / 2, 0, 0]) * Rotation.from_rotvec([0, 0, zrot])
    turned[:, 0] = (world_from_body * Rotation.from_rotvec(poses[:, 0])).as_rotvec()
    posed = model.pose(from_rotvec(torch.tensor(turned).float()), betas=torch.tensor(betas).float())
    joints = (posed.joints - posed.joints[:, :1]).numpy() + np.array([0.3, -1.0, -0.6])
    seen = (joints - place) @ np.array([[0, 0, -1], [0, 1, 0], [-1, 0, 0]]).T
    pixels = 600 * seen[..., :2] / seen[..., 2:] + (160, 120)

    folder.mkdir(parents=True)
    stem = f"{folder}/{folder.name}_c0001"
    arrays = {"pose": poses.reshape(frames, 72).T, "shape": np.tile(betas, (frames, 1)).T, "joints3D": joints.T}
    arrays |= {"joints2D": pixels.T, "gender": np.zeros((frames, 1), np.uint8), "zrot": np.full((frames, 1), zrot)}
    savemat(
        f"{stem}_info.mat",
        {key: a.squeeze() if frames == 1 else a for key, a in arrays.items()} | {"camLoc": place[:, None]},
    )
    dots = [
        cv2.circle(np.zeros((240, 320), np.uint8), wrist.astype(int).tolist(), 5, 21, -1) for wrist in pixels[:, 20]
    ]
    savemat(f"{stem}_segm.mat", {f"segm_{n}": dot for n, dot in enumerate(dots, 1)})
    savemat(
        f"{stem}_gtflow.mat", {f"gtflow_{n + 1}": np.full((240, 320, 2), (3, 1), np.float32) for n in range(frames)}
    )
    write_video((np.dstack([12 * dot] * 3) for dot in dots), (320, 240), 30, f"{stem}.mp4")


def write_h36m(subject, name, images, joints, pixels):
    """`joints` and `pixels` are 32 a frame, in metres and in pixels."""
    from cdflib.cdfwrite import CDF

    write_video(images, images[0].shape[1::-1], 50, subject / "Videos" / f"{name}.mp4")
    for kind, values in (("D3_Positions_mono", 1000 * joints), ("D2_Positions", pixels)):
        (subject / "MyPoseFeatures" / kind).mkdir(parents=True, exist_ok=True)
        rows = values.reshape(1, len(values), -1).astype(np.float32)
        layout = {"Variable": "Pose", "Data_Type": 21, "Num_Elements": 1, "Rec_Vary": True, "Dim_Sizes": rows.shape[1:]}
        with CDF(subject / "MyPoseFeatures" / kind / f"{name}.cdf", {"Majority": "row_major"}) as file:
            file.write_var(layout, var_data=rows)
