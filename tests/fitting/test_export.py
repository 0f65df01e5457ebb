import json
import warnings
from dataclasses import replace

import av
import numpy as np
import pytest
from PIL import Image

from lightning_fit.cli.fit.shared import run_fit
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.exporting import write as export_module
from lightning_fit.exporting.outputs import SUFFIXES
from lightning_fit.exporting.write import export
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.meshes import MeshSequence, read_mesh, read_mesh_sequence
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.synth.view import View
from tests.export_samples import random_body, swaying

HAND = random_body("mano")
MOTION = swaying(HAND, 3)
VERTICES = HAND.play(MOTION).vertices().numpy()


def orange(image):
    image = np.asarray(image).astype(int)
    return image[..., 0] - image[..., 2] > 40


def blue(image):
    image = np.asarray(image).astype(int)
    return image[..., 2] - image[..., 0] > 40


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_motion_goes_to_every_format(tmp_path):
    folder = tmp_path / "new földer"
    written = export(MOTION, HAND, [folder / f"a{suffix}" for suffix in SUFFIXES])
    assert (
        listing(folder)
        == sorted(p.name for p in written)
        == ["a.bvh", "a.glb", "a.mp4", "a.npz", "a.png", "a_obj", "a_ply"]
    )
    np.testing.assert_allclose(read_motion(folder / "a.npz").translation, MOTION.translation, atol=1e-5)
    for name in ("a_obj", "a_ply"):
        np.testing.assert_allclose(read_mesh_sequence(folder / name).vertices, VERTICES, atol=2e-6)


def test_bare_meshes_go_to_every_format_but_bvh(tmp_path):
    meshes = MeshSequence(VERTICES[:1], HAND.data.faces)
    with pytest.raises(InputError, match="BVH needs a skeleton"):
        export(meshes, None, tmp_path / "a.bvh")
    paths = [tmp_path / f"a{suffix.upper()}" for suffix in SUFFIXES if suffix != ".bvh"]
    assert export(meshes, None, paths) == paths
    np.testing.assert_array_equal(read_mesh(tmp_path / "a.PLY").vertices, VERTICES[0])
    np.testing.assert_array_equal(read_mesh_sequence(tmp_path / "a.NPZ").vertices, VERTICES[:1])
    assert blue(Image.open(tmp_path / "a.PNG")).mean() > 0.2


def test_a_video_keeps_time_and_shows_the_observations(tmp_path):
    motion = swaying(HAND, 12, fps=120.0)
    points = HAND.play(motion).joints.numpy()
    points[4] = np.nan
    export(motion, HAND, tmp_path / "a.mp4", Observations(points))
    with av.open(str(tmp_path / "a.mp4")) as video:
        assert video.streams.video[0].average_rate == 30
        frames = [frame.to_ndarray(format="rgb24") for frame in video.decode()]
    assert [orange(frame).any() for frame in frames] == [True, False, True]
    assert min(blue(frame).mean() for frame in frames) > 0.02


def test_pixels_are_drawn_through_the_fits_camera_over_its_image(tmp_path):
    view = View.framing(VERTICES[0], (300, 200))
    Image.new("RGB", (600, 400), "green").save(tmp_path / "photo.png")
    seen = Observations(view.project(VERTICES[0])[None, :, :2], [view], [tmp_path / "photo.png"])
    export(MeshSequence(VERTICES[:1], HAND.data.faces), None, tmp_path / "a.png", seen)
    image = np.array(Image.open(tmp_path / "a.png"))
    mesh, dots = (np.argwhere(mask(image)) for mask in (blue, orange))
    np.testing.assert_allclose([dots.min(axis=0), dots.max(axis=0)], [mesh.min(axis=0), mesh.max(axis=0)], atol=10)
    assert image[400, 20].tolist() == [0, 128, 0]


def test_an_earlier_sequence_is_replaced_but_other_files_never_are(tmp_path):
    export(MOTION, HAND, tmp_path / "a.ply")
    export(swaying(HAND, 2), HAND, tmp_path / "a.ply")
    assert listing(tmp_path / "a_ply") == ["a_000000.ply", "a_000001.ply"]
    (tmp_path / "a_ply" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="holds something else"):
        export(MOTION, HAND, tmp_path / "a.ply")
    assert len(listing(tmp_path / "a_ply")) == 3


def test_a_failure_leaves_every_output_as_it_was(monkeypatch, tmp_path):
    def interrupted(motion, body, path):
        path.write_text("half")
        raise KeyboardInterrupt

    export(swaying(HAND, 2), HAND, tmp_path / "a.ply")
    (tmp_path / "a.bvh").write_text("earlier")
    monkeypatch.setattr(export_module, "write_glb", interrupted)
    with pytest.raises(KeyboardInterrupt):
        export(MOTION, HAND, [tmp_path / name for name in ("a.bvh", "a.ply", "a.npz", "a.glb")])
    assert listing(tmp_path) == ["a.bvh", "a_ply"]
    assert ((tmp_path / "a.bvh").read_text(), len(listing(tmp_path / "a_ply"))) == ("earlier", 2)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"translation": MOTION.translation * [[1], [np.nan], [1]]}, "NaN or infinity in frame 1"),
        ({"poses": MOTION.poses[:0]}, "0 frames"),
        ({"betas": np.zeros(300, np.float32)}, "300 were given"),
    ],
)
def test_a_broken_motion_is_refused(fields, message, tmp_path):
    with pytest.raises(InputError, match=message):
        export(replace(MOTION, **fields), HAND, tmp_path / "a.glb")
    assert listing(tmp_path) == []


def test_a_long_motion_is_posed_a_few_frames_at_a_time(monkeypatch, tmp_path):
    play, posed = HAND.play, []
    monkeypatch.setattr(
        HAND, "play", lambda motion, frames: posed.append(len(motion.poses[frames])) or play(motion, frames)
    )
    export(swaying(HAND, 100), HAND, tmp_path / "a.ply")
    assert len(listing(tmp_path / "a_ply")) == 100
    assert max(posed) <= 32


@records_warnings
def noisy_fit():
    print("chatter from a library")
    for _ in range(2):
        warnings.warn("frame 1 is empty", InputWarning, stacklevel=1)
    return FitResult(MOTION, HAND, "toy", {"error_mm": np.float32(1.5), "other_mm": np.nan}, {"task": "test"})


def test_a_fit_both_raises_and_keeps_its_warnings():
    with pytest.warns(InputWarning) as caught:
        assert noisy_fit().warnings == ("frame 1 is empty",)
    assert len(caught) == 1


def test_json_is_all_that_a_fit_prints(capsys, tmp_path):
    with pytest.warns(InputWarning):
        run_fit(noisy_fit, tmp_path / "input.csv", [tmp_path / "a.npz", tmp_path / "a.obj"], as_json=True)
    assert json.loads(capsys.readouterr().out) == {
        "format_version": 1,
        "model": "toy",
        "protocol": {"body": "mano", "task": "test"},
        "samples": 3,
        "metrics": {"error_mm": 1.5, "other_mm": None},
        "fps": 30,
        "quality": {"status": "ok", "findings": []},
        "warnings": ["frame 1 is empty"],
        "outputs": [str(tmp_path / "a.npz"), str(tmp_path / "a_obj")],
    }


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("a.abc", "no suffix that can be written"),
        ("input.npz", "overwrite the input"),
        ("input.npz/a.glb", "not a writable"),
    ],
)
def test_outputs_are_checked_before_the_fit(out, message, tmp_path):
    (tmp_path / "input.npz").touch()
    with pytest.raises(InputError, match=message):
        run_fit(pytest.fail, tmp_path / "input.npz", [tmp_path / "good.glb", tmp_path / out], as_json=False)
