import pickle
import warnings

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.deforming import store as deforming_store
from lightning_fit.datasets.deforming.base import FlowBatch, SdfBatch, ViewBatch
from lightning_fit.datasets.deforming.bodies import AmassMeshConfig, AmassMeshData, ClothedConfig, ClothedData
from lightning_fit.datasets.deforming.cape import CapeConfig, CapeData
from lightning_fit.datasets.deforming.files import (
    Deforming4DConfig,
    Deforming4DData,
    DeformingFolderConfig,
    DeformingFolderData,
)
from lightning_fit.datasets.deforming.hands import HandConfig, HandData
from lightning_fit.datasets.deforming.views import glimpse
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.geometry.mesh import border_edges, closest_points
from lightning_fit.geometry.raycast import RayCaster
from tests.fakes.bodies import write_body
from tests.motion_samples import write_amass

SMALL = {"stored_sdf_points": 400, "stored_surface_points": 1024}
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def egg(number):
    """Each has its own size, and every other one its own topology."""
    ball = trimesh.creation.icosphere(1 + number % 2)
    return np.array(ball.vertices * [0.3, 0.7 + 0.05 * number, 0.2], np.float32), np.array(ball.faces)


def turn(frame):
    return Rotation.from_rotvec([0, 0, 0.1 * frame]).as_matrix().astype(np.float32)


def posed(number, frame):
    return egg(number)[0] @ turn(frame).T + np.float32([0.05 * frame, 1, 0])


def write_folders(root, identities=4, factor=1):
    for number in range(identities):
        vertices, faces = egg(number)
        write_mesh(factor * vertices, faces, root / f"egg {number}" / "Canonical.ply")
        for frame in (2, 10, 1):
            write_mesh(factor * posed(number, frame), faces, root / f"egg {number}" / "roll" / f"{frame}.obj")
    return root


def open_folders(root, body, **settings):
    return DeformingFolderData(DeformingFolderConfig("deforming", str(root), **SMALL | settings), body)


def write_anime(path, number, frames):
    """As the download has it: Z up, and offsets from the first frame."""
    vertices = np.stack([posed(number, frame) for frame in range(frames)])[..., [0, 2, 1]] * np.float32([1, -1, 1])
    faces = egg(number)[1]
    path.parent.mkdir(parents=True)
    header = np.array([frames, vertices.shape[1], len(faces)], "<i4")
    path.write_bytes(
        b"".join(a.tobytes() for a in (header, vertices[0], faces.astype("<i4"), vertices[1:] - vertices[0]))
    )


def write_cape(root, sequences, vertices=None, faces=None):
    (root / "misc").mkdir(parents=True)
    np.save(root / "misc" / "smpl_tris.npy", egg(0)[1] if faces is None else faces)
    for name, frames in sequences.items():
        folder = root / "sequences" / name
        folder.mkdir(parents=True)
        for frame in frames:
            meshes = (egg(0)[0], posed(0, frame)) if vertices is None else (vertices, vertices)
            np.savez(folder / f"{folder.name}.{frame:06d}.npz", v_cano=meshes[0], v_posed=meshes[1])


def first_clip(data, split="test"):
    samples = data.eval_set(split, None)
    return samples.load(samples.chunks[0])


@pytest.fixture(scope="module")
def eggs(tmp_path_factory, reduced):
    return open_folders(write_folders(tmp_path_factory.mktemp("eggs")), reduced, view_noise=0)


def test_the_largest_shape_nearly_fills_the_cube_and_identities_are_held_out(eggs):
    assert eggs.scale == pytest.approx(0.45 / 0.85, rel=0.01)
    assert (eggs.identities, eggs.pose_identity.tolist()) == (2, [0, 0, 0, 1, 1, 1])
    assert [[clip.name for clip in eggs.clips(split)] for split in ("val", "test")] == [["egg 2/roll"], ["egg 3/roll"]]


def test_signed_distances_agree_with_the_planes_of_a_convex_shape(eggs):
    batch = eggs.sdf_samples(RNG(0), np.array([1]), 1000)
    mesh, points, distance = trimesh.Trimesh(*eggs.canonical(1)), batch.points[0].numpy(), batch.distance[0].numpy()
    heights = (points @ mesh.face_normals.T - (mesh.face_normals * mesh.triangles_center).sum(axis=1)).max(axis=1)
    np.testing.assert_allclose(distance[heights < 0], heights[heights < 0], atol=1e-4)
    assert (distance >= heights - 5e-4).all() and 0.2 < (heights[:700] < 0).mean() < 0.6
    assert np.abs(distance[:700]).max() < 0.051 and distance[700:].mean() > 0.15


def test_flow_is_the_motion_of_the_surface_and_its_surroundings(eggs):
    batch = eggs.flow_samples(RNG(0), np.array([5, 1]), 200)
    assert batch.identity.tolist() == [1, 0]
    for before, after, frame in zip(batch.canonical.numpy(), batch.posed.numpy(), (10, 2), strict=True):
        gaps = after - before @ turn(frame).T
        assert np.ptp(gaps, axis=0).max() < 4e-4 and np.abs(gaps).max() < 0.03
    assert 0.008 < closest_points(batch.canonical[0].numpy(), *eggs.canonical(1)).distances.max() < 0.0102


def test_views_show_the_near_side_and_where_it_came_from(eggs):
    batch = eggs.views(RNG(0), np.array([2] * 16), 300)
    unturned = ((batch.points - batch.shift[:, None]) @ batch.rotation).numpy()
    assert np.ptp(unturned - batch.canonical.numpy() @ turn(10).T, axis=1).max() < 3e-4
    assert batch.normals[..., 2].mean(dim=1).min() > 0.5 and batch.points.mean(dim=1).abs().max() < 1e-5
    assert batch.rotation[:, 1, 1].min() > 0.9 and batch.rotation[:, 0, 0].min() < -0.5


def test_the_plan_decides_each_draw_and_a_copy_draws_the_same(eggs):
    copy = pickle.loads(pickle.dumps(eggs))
    copy.plan = [(0, "sdf"), (2, "flow"), (3, "view")]
    assert [type(copy.draw(number)) for number in range(1, 5)] == [SdfBatch, FlowBatch, ViewBatch, ViewBatch]
    torch.testing.assert_close(copy.draw(1), eggs.draw(1))


def test_a_clips_depth_lies_on_its_true_meshes_in_natural_order(eggs):
    batch = first_clip(eggs)
    centres = batch.vertices.mean(dim=1)
    np.testing.assert_allclose(centres.diff(dim=0).norm(dim=1) / batch.scale, [0.05, 0.4], atol=1e-4)
    for frame, vertices in zip(batch.frames, batch.vertices.numpy(), strict=True):
        assert len(frame.points) > 3000
        assert closest_points(frame.points, vertices, batch.faces.numpy()).distances.max() < 1e-5


def test_a_cap_on_samples_keeps_whole_clips_and_the_frames_numbers(eggs):
    samples = eggs.eval_set("all", 5)
    assert samples.samples == 5 and [samples.load(chunk).index.tolist() for chunk in samples.chunks] == [
        [3, 4, 5],
        [9, 10],
    ]


def test_preparation_resumes_and_notices_changed_files(tmp_path, reduced, monkeypatch):
    root, built, write = write_folders(tmp_path), [], deforming_store._write
    monkeypatch.setattr(deforming_store, "_write", lambda *args: (write(*args), built.append(args[0].name)))
    broken = root / "egg 1" / "roll" / "2.obj"
    write_mesh(*egg(0), broken)
    with pytest.raises(InputError, match=r"2\.obj .* connectivity"):
        open_folders(root, reduced).draw(0)
    write_mesh(*egg(1), broken)
    assert open_folders(root, reduced).poses == open_folders(root, reduced).poses == 6
    assert built == ["egg 0", "egg 1"]


def test_bad_folders_say_what_to_do(tmp_path, reduced):
    with pytest.raises(MissingDataError, match=r"data\.root"):
        open_folders(tmp_path / "absent", reduced).draw(0)
    root = write_folders(tmp_path, 3, factor=1000)
    with pytest.raises(InputError, match=r"data\.unit"):
        open_folders(root, reduced).draw(0)
    with pytest.raises(InputError, match=r"data\.scale"):
        open_folders(root, reduced, unit=0.001, scale=3).draw(0)
    (root / "egg 0" / "Canonical.ply").unlink()
    with pytest.raises(InputError, match=r"egg 0 has no canonical\.obj"):
        open_folders(root, reduced, unit=0.001).draw(0)


def test_deforming_things_groups_animations_by_character(tmp_path, reduced):
    for name, number in {"AJ_Run": 0, "AJ_Jump_High": 0, "Bea_Run": 1, "Cy_Run": 2}.items():
        write_anime(tmp_path / "DeformingThings4D" / "humanoids" / name / f"{name}.anime", number, 3)
    data = Deforming4DData(Deforming4DConfig("deforming4d", str(tmp_path), scale=0.4, **SMALL), reduced)
    with pytest.warns(InputWarning, match="3 characters"):
        assert (data.identities, data.poses) == (1, 6)
    (clip,) = data.clips("test")
    np.testing.assert_allclose(clip.posed(), [posed(2, frame) for frame in range(3)], atol=1e-6)


def test_an_anime_header_is_checked_against_the_files_size(tmp_path, reduced):
    (path := tmp_path / "humanoids" / "a_b" / "a_b.anime").parent.mkdir(parents=True)
    path.write_bytes(np.array([10**9, 10**6, 10], "<i4").tobytes())
    with pytest.raises(InputError, match="1,000,000,000 frames"):
        Deforming4DData(Deforming4DConfig("deforming4d", str(tmp_path)), reduced).draw(0)


def test_cape_has_the_papers_splits_and_counts_what_it_skips(tmp_path, reduced):
    sequences = ["00032/shortlong_hips", "00032/longshort_hips", "00096/jerseyshort_tilt_twist", "00096/shortlong_hips"]
    write_cape(root := tmp_path / "cape_release", dict.fromkeys(sequences, (1, 2, 3, 6)))
    (root / "sequences/00032/shortlong_hips/shortlong_hips.000002.npz").write_bytes(b"PK")
    np.savez(root / "sequences/00032/shortlong_hips/shortlong_hips.000003.npz", v_posed=np.nan * egg(0)[0])
    np.savez(root / "sequences/00096/shortlong_hips/shortlong_hips.000001.npz", pose=np.zeros(72))
    write_anime(tmp_path / "things" / "humanoids" / "AJ_Run" / "AJ_Run.anime", 1, 5)
    data = CapeData(CapeConfig("cape", str(tmp_path), stride=1, deforming4d=str(tmp_path / "things"), **SMALL), reduced)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.bincount(data.pose_identity).tolist() == [4, 3, 3]
        clips = {split: [(clip.name, clip.frames) for clip in data.clips(split)] for split in ("val", "test")}
    assert clips == {"val": [("00032_longshort/longshort_hips", 4)], "test": [("00032_shortlong/shortlong_hips", 2)]}
    said = " ".join(str(warning.message) for warning in caught)
    assert (
        "9 frames are absent or damaged" in said and "1 damaged frames are left out, the first in 00096_short" in said
    )
    assert "1 damaged frames of CAPE are not evaluated" in said


def test_cape_opens_the_hips_as_the_body_model_would(tmp_path):
    body = load_body(write_body(tmp_path, "smpl-1.0"))
    write_cape(tmp_path, {"00096/shortlong_hips": [1]}, body.data.template, body.data.faces)
    data = CapeData(CapeConfig("cape", str(tmp_path)), body)
    rotations = Rotation.from_rotvec([[0, 0, 0], [0, 0, 0.5], [0, 0, -0.5]]).as_matrix()
    body.mesh.correctives.zero_()
    expected = body.pose(torch.tensor(rotations).float()).vertices()
    np.testing.assert_allclose(data.training_identities()[0].canonical().vertices, expected, atol=1e-5)


def test_clothed_people_differ_between_splits_and_hide_what_is_behind_them(reduced):
    data = ClothedData(
        ClothedConfig("clothed", identities=2, poses=8, clips=2, clip_frames=2, stored_sdf_points=400), reduced
    )
    shapes = [data.canonical_mesh(split, number).vertices for split in ("train", "val", "test") for number in (0, 1)]
    assert min(np.abs(a - b).max() for n, a in enumerate(shapes) for b in shapes[:n]) > 0.01
    assert all(f"/{split}_" in clip.name for split in ("val", "test") for clip in data.clips(split))

    surfaces = data.store.canonical(np.zeros(6, int))
    caster, hidden = RayCaster(*data.canonical(0)), []
    for points, columns, rotation, camera in zip(surfaces.points, *glimpse(surfaces, 300, RNG(0)), strict=True):
        hits = caster.cast(camera @ rotation, points.T[columns] - camera @ rotation)
        hidden.append((hits.distance < 0.97).sum() / 300)
    assert max(hidden) < 0.05

    batch = first_clip(data)
    nose_to_back = batch.vertices[1, reduced.data.template[:, 2].argmax()] - batch.vertices[1].mean(dim=0)
    assert len(batch.frames) == 2 and 0.5 < np.ptp(batch.frames[0].points[:, 1]) < 0.9 and nose_to_back[2] > 0


def test_amass_subjects_are_identities_with_their_recorded_shapes(tmp_path):
    body = load_body(write_body(tmp_path / "model", "smplh-amass", "male"))
    for name, beta in {"CMU/01/a": 1.0, "CMU/01/b": 1.0, "CMU/02/a": -1.0, "SSM_synced/x/a": 0.5}.items():
        write_amass(tmp_path / "amass" / f"{name}_poses.npz", betas=beta * np.eye(16)[0])
    data = AmassMeshData(
        AmassMeshConfig("amass-meshes", str(tmp_path / "amass"), shapes="recorded", clip_frames=6), body
    )
    with pytest.warns(InputWarning, match="lacks"):
        identities = data.training_identities()
    assert [len(list(identity.posed())) for identity in identities] == [12, 6]
    head = body.data.groups["head"]
    first, second = (identity.canonical().vertices[head] for identity in identities)
    np.testing.assert_allclose(first - second, 2 * body.data.shape_basis[head, :, 0], atol=1e-3)
    assert [clip.frames for clip in data.clips("test")] == [6]


@pytest.mark.parametrize("kind", ["open", "mano-right"])
def test_hands_are_closed_point_up_and_curl_towards_the_camera(kind, body, tmp_path):
    model = body if kind == "open" else load_body(write_body(tmp_path, kind))
    data = HandData(HandConfig("hands", identities=1, poses=20, **SMALL), model)
    vertices, faces = data.canonical(0)
    assert 0.4 < np.ptp(vertices[:, 1]) < 0.9 and (kind != "open" or not len(border_edges(faces)))
    batch = data.flow_samples(RNG(0), np.arange(20), 200)
    flow = (batch.posed - batch.canonical)[batch.canonical[..., 1] > 0.15].mean(dim=0)
    assert flow[1] < -0.02 and flow[2] > 0.02


def test_cape_is_read_without_its_translation(tmp_path, reduced):
    write_cape(tmp_path, {"00032/shortlong_hips": [1, 2]})
    for number, path in enumerate(sorted(tmp_path.rglob("*.npz"))):
        frame, shift = dict(np.load(path)), np.array([number, 0.5, 2.0])
        np.savez(path, v_cano=frame["v_cano"], v_posed=frame["v_posed"] + shift, transl=shift)
    (clip,) = CapeData(CapeConfig("cape", str(tmp_path)), reduced).clips("test")
    np.testing.assert_allclose(clip.posed(), [posed(0, 1), posed(0, 2)], atol=1e-5)


def test_dfaust_is_evaluated_sequence_by_sequence_without_a_rest_pose(tmp_path, reduced):
    with pytest.importorskip("h5py").File(tmp_path / "registrations_m.hdf5", "w") as file:
        file["faces"] = egg(0)[1]
        for name in ("50002_hips", "50004_hips", "50007_hips", "50007_jumping_jacks"):
            file[name] = np.stack([posed(0, frame) for frame in range(2)], axis=-1)
    data = DeformingFolderData(DeformingFolderConfig("deforming", str(tmp_path), test_subjects=["50007"]), reduced)
    assert [clip.name for clip in data.clips("test")] == ["50007/50007_hips", "50007/50007_jumping_jacks"]
    assert all(len(frame.points) for frame in first_clip(data).frames)
    with pytest.raises(InputError, match="no rest poses"):
        data.train_samples()


def test_a_sensor_makes_a_protocol_of_its_own_whose_points_lie_near_the_truth(reduced):
    ideal, kinect = (
        ClothedData(ClothedConfig("clothed", clips=1, clip_frames=1, sensor=name), reduced)
        for name in ("ideal", "kinect")
    )
    assert kinect.protocol().items() - ideal.protocol().items() >= {("sensor", "kinect"), ("wall", "0.1 m")}
    assert kinect.protocol()["fingerprint"] != ideal.protocol()["fingerprint"] == "d9d17495eab3"
    batch = next(iter(kinect.test_dataloader()))
    points, true = batch.frames[0].points, batch.vertices[0].numpy()
    millimetres = 1000 * closest_points(points, true, batch.faces.numpy()).distances / batch.scale
    assert 1 < millimetres.mean() < 5 and np.ptp(points[:, 1]) > 0.95 * np.ptp(true[:, 1])
