"""The fit: its derivatives against finite differences, and the shipped model on a rendered clip."""

import json

import numpy as np
import pytest
import torch
import trimesh

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import find_model
from lightning_fit.formats.meshes import MeshSequence, read_mesh_sequence, write_mesh_npz
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.methods.npm.config import AdamConfig
from lightning_fit.methods.npm.fit_adam import fit_adam
from lightning_fit.methods.npm.fit_newton import Candidate, ShapeState, cheapest_path
from lightning_fit.methods.npm.model import Encoding
from lightning_fit.methods.npm.parts import Rigid
from lightning_fit.methods.npm.tracking import Pose
from lightning_fit.metrics.volume import IoU
from lightning_fit.tools.npm import interpolate_npm, transfer_npm


@pytest.fixture(scope="module")
def shipped():
    stored = find_model("npm")
    clip = ["data.motion=sampled", "data.split=val", "data.clips=1", "data.clip_frames=4"]
    config = stored.configure([*clip, "method.fit.resolution=72"])
    return stored.build(config).requires_grad_(False), config


@pytest.fixture(scope="module")
def npm(shipped):
    return shipped[0]


@pytest.fixture(scope="module")
def clip(shipped):
    return next(iter(shipped[1].build_data().test_dataloader()))


@pytest.fixture(scope="module")
def fitted(npm, clip):
    """With frame 2 empty."""
    seen = clip.frames[2]
    return npm.fit(
        [*clip.frames[:2], DepthFrame(seen.points[:0], seen.camera, seen.depth, seen.projection), clip.frames[3]]
    )


@pytest.fixture(scope="module")
def state(npm, fitted):
    shape = ShapeState(npm.model, npm.model.pose, fitted.shape_code, npm.config.fit.newton)
    rotations = fitted.rotation[0] @ npm.model.pose.rotations(fitted.pose_codes[0])
    return shape, Pose(rotations.numpy(), fitted.translation[0].numpy())


def iou(meshes, clip):
    metric = IoU(100_000)
    metric.update(*meshes, clip.vertices[: len(meshes.vertices)], clip.faces, sequence=clip.sequence[0])
    return metric.summary().mean


def test_the_shipped_model_fits_an_unseen_person_across_an_empty_frame(npm, fitted, clip):
    meshes = npm.meshes(fitted)
    assert len(meshes.vertices) == 4 and iou(meshes, clip) > 0.75
    torch.testing.assert_close(fitted.pose_codes[2], fitted.pose_codes[[1, 3]].mean(0))


def test_a_sequence_of_empty_frames_is_refused(npm, clip):
    frame = clip.frames[0]
    with pytest.raises(InputError, match="No depth frame shows the subject"):
        npm.fit([DepthFrame(frame.points[:0], frame.camera, frame.depth, frame.projection)])


def test_the_pose_derivatives_match_finite_differences(state, clip):
    shape, pose = state
    tracker = shape.tracker
    rows = tracker.data_rows(clip.frames[0], pose)
    step = 2e-3 * np.random.default_rng(0).standard_normal(len(pose.stacked) + 3)
    ahead, behind = pose.moved(step), pose.moved(-step)
    moves = (tracker.surface.posed(ahead) - tracker.surface.posed(behind))[rows.point] / 2
    np.testing.assert_allclose(tracker.jacobian(pose, rows) @ step, (moves * rows.direction).sum(1), atol=2e-6)
    codes = [shape.decoder.code(torch.from_numpy(each.rotations)).numpy() for each in (ahead, behind)]
    np.testing.assert_allclose(step[:-3] @ tracker.code_jacobian(pose), (codes[0] - codes[1]) / 2, atol=2e-4)


def test_the_cheapest_path_passes_over_a_lone_better_frame(state):
    shape, pose = state
    far = pose._replace(translation=pose.translation + 0.1)
    jump = shape.tracker.transition(pose, far)
    for gain, expected in ((1.5, pose), (2.5, far)):  # a detour costs two jumps
        pools = [[Candidate(pose, 0.0)], [Candidate(pose, 0.0), Candidate(far, -gain * jump)], [Candidate(pose, 0.0)]]
        assert cheapest_path(shape.tracker, pools)[1] is expected


def test_the_paper_solver_recovers_from_a_poor_start(npm, fitted, clip):
    poor = fitted.frames(slice(2))
    poor = poor._replace(translation=poor.translation + torch.tensor([0.02, 0.02, -0.01]))
    placement = Rigid(poor.rotation[:, None], poor.translation[:, None])
    start = Encoding(poor.shape_code[None], poor.pose_codes[:, None], placement)
    with torch.no_grad():
        found = fit_adam(npm.model, clip.frames[:2], start, AdamConfig(60, 2, 4000, 600, pose_lr=3e-3, icp=10.0))
    assert iou(npm.meshes(poor), clip) < 0.6 and iou(npm.meshes(found), clip) > 0.72


@pytest.fixture(scope="module")
def saved(npm, fitted, tmp_path_factory):
    """Two fits in a camera's axes, as `fit depth` writes them: the clip's, and one made of training codes."""
    folder, to_upright = tmp_path_factory.mktemp("fits"), np.diag([1.0, -1, -1, 1]).astype(np.float32)
    to_upright[1, 3] = 1.2
    table = npm.model.shape_codes.weight
    other = fitted.frames([0])._replace(
        shape_code=table[(table - fitted.shape_code).norm(dim=1).argmax()], pose_codes=npm.model.pose_codes.weight[:1]
    )
    for name, fit in (("clip", fitted), ("other", other)):
        vertices, faces = (values.numpy() for values in npm.meshes(fit))
        extras = {key: values.numpy() for key, values in fit._asdict().items()} | {"to_upright": to_upright}
        vertices = (vertices / npm.units_per_metre - to_upright[:3, 3]) @ to_upright[:3, :3]
        write_mesh_npz(MeshSequence(vertices, faces, 25.0, extras), folder / f"{name}.npz")
    return folder / "clip.npz", folder / "other.npz"


def volume(meshes, frame=0):
    return trimesh.Trimesh(meshes.vertices[frame], meshes.faces, process=False).volume


def test_transfer_keeps_one_volume_and_the_other_poses(npm, saved, tmp_path):
    clip, other = map(read_mesh_sequence, saved)
    np.testing.assert_allclose(transfer_npm(saved[0], saved[0], model=npm).motion.vertices, clip.vertices, atol=1e-4)
    result = transfer_npm(saved[1], saved[0], model=npm)
    moved = result.motion
    assert abs(volume(moved) - volume(other)) < 0.6 * abs(volume(clip) - volume(other))  # poses change it by 3%
    np.testing.assert_array_equal(moved.extras["shape_code"], other.extras["shape_code"])
    np.testing.assert_array_equal(moved.extras["pose_codes"], clip.extras["pose_codes"])
    np.testing.assert_allclose(moved.vertices[..., 1].max(1), clip.vertices[..., 1].max(1), atol=1e-4)  # Y is down
    (written,) = result.save(tmp_path / "moved.npz")
    assert len(transfer_npm(saved[0], written, model=npm).motion) == 4


def test_interpolation_runs_from_one_shape_to_the_other_on_one_mesh(npm, saved):
    clip, other = map(read_mesh_sequence, saved)
    blend = interpolate_npm(*saved, steps=5, model=npm).motion
    np.testing.assert_allclose(blend.vertices[0], clip.vertices[0], atol=1e-4)
    assert volume(blend, -1) == pytest.approx(volume(other), rel=0.05)
    posed = interpolate_npm(saved[0], saved[0], frames=(0, 3), steps=2, vary="pose", model=npm).motion
    assert np.ptp(posed.vertices[1] - clip.vertices[3], axis=0).max() < 1e-4


def test_files_without_this_model_s_codes_are_refused(npm, saved, tmp_path):
    meshes = read_mesh_sequence(saved[0])
    for extras, message in (
        ({}, "holds no shape and pose codes"),
        (meshes.extras | {"pose_codes": meshes.extras["pose_codes"][:, 1:]}, "not this model's"),
        (meshes.extras | {"pose_codes": -3 * meshes.extras["pose_codes"]}, "not this model's"),
        (meshes.extras | {"shape_code": np.nan * meshes.extras["shape_code"]}, "damaged"),
    ):
        write_mesh_npz(MeshSequence(meshes.vertices, meshes.faces, 30.0, extras), tmp_path / "bad.npz")
        with pytest.raises(InputError, match=message):
            transfer_npm(tmp_path / "bad.npz", saved[0], model=npm)
    with pytest.raises(InputError, match="has no frame 4"):
        interpolate_npm(*saved, frames=(4, 0), model=npm)


def test_the_commands(cli, saved):
    outcome = cli("npm", "transfer", saved[0], saved[1], "--out", "moved.npz", "--json")
    assert outcome.exit_code == 0 and json.loads(outcome.stdout)["samples"] == 1
    assert cli("npm", "interpolate", *saved, "--steps", 2, "--vary", "shape", "--out", "blend.npz").exit_code == 0
    assert len(read_mesh_sequence("blend.npz")) == 2
    assert cli("npm", "transfer", *saved, "--out", saved[0]).exit_code == 2
