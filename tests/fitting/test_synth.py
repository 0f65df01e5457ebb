import json
import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from lightning_fit.bodies.landmark_sets import ALL, DENSE, DENSE_FACE
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.parts import PART_NAMES
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.rendered.folders import open_labelled
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.formats.keypoints.coco import parse_annotations
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.video import open_video
from lightning_fit.synth import folder_writer
from lightning_fit.synth.workers import run_jobs
from lightning_fit.tools.synthesize import synthesize

FROZEN = Path(__file__).parents[1] / "frozen" / "synth"
TINY = {"body": "open-reduced", "size": 32, "passes": ["depth"]}
FLAGS = ("--body", "open-reduced", "--size", 32, "--passes", "depth")


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    passes = ("parts", "depth", "normals", "albedo", "uv", "flow", "mesh")
    return synthesize(
        tmp_path_factory.mktemp("a rig é"), 1, frames=2, views=3, size=(96, 128), passes=passes, body=TINY["body"]
    )


@pytest.fixture(scope="module")
def stills(tmp_path_factory):
    return synthesize(tmp_path_factory.mktemp("stills"), 4, **TINY)


def contents(folder):
    """The bytes of the files that hold no time."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*") if path.suffix != ".npz"}


def test_the_motion_and_the_calibration_reproduce_the_landmarks(rig):
    body, sample = load_body("open-reduced"), rig.folder / "0000000"
    points = body.play(read_motion(sample / "motion.npz")).points(ALL.points(body))
    cameras = read_cameras(sample / "cameras.toml")
    assert cameras.native and cameras.names == ("cam0", "cam1", "cam2") and len(rig) == 6
    assert len(open_video(sample / "images" / "cam2")) == len(list((sample / "meshes").iterdir())) == 2
    for index in range(len(rig)):
        _, frame, view = rig.place(index)
        np.testing.assert_allclose(rig[index].landmarks_3d, points[frame], atol=1e-4)
        np.testing.assert_allclose(rig[index].landmarks, cameras.cameras[view].project(points[frame]), atol=0.01)
    np.testing.assert_allclose(body.play(rig.motion(5)).points(ALL.points(body))[0], points[1], atol=1e-5)


def test_the_passes_agree_with_the_landmarks(rig):
    dense = ALL.index(DENSE)
    for view in range(3):
        now, later = rig.passes(view), rig.passes(view + 3)
        column, row = now.landmarks_2d.round().astype(int).T
        depth = rig.camera(view).to_camera(rig.camera(view).focal.new_tensor(now.landmarks_3d))[:, 2].numpy()
        covered = now.mask[row, column] & np.isin(np.arange(len(ALL)), dense)
        seen, hidden = covered & now.visible, covered & ~now.visible
        assert 0.15 < now.visible[dense].mean() < 0.6
        behind = depth - now.depth[row, column]
        assert np.median(np.abs(behind[seen])) < 0.03 < np.median(behind[hidden])
        moved = (later.landmarks_2d - now.landmarks_2d)[seen]
        assert np.median(np.abs(now.flow[row, column][seen] - moved)) < 0.2 * np.abs(moved).mean()
        assert np.median(now.parts[row, column][ALL.index(DENSE_FACE)]) == 1 + PART_NAMES.index("head")


def test_coco_annotations_describe_the_pictures(rig):
    document = json.loads((rig.folder / "annotations.json").read_text())
    assert len(parse_annotations(document).images) == len({entry["id"] for entry in document["images"]}) == 6
    for index, (image, annotation) in enumerate(zip(document["images"], document["annotations"], strict=True)):
        picture, chosen = rig[index], ALL.index(LAYOUTS["coco17"])
        assert (rig.folder / image["file_name"]).is_file() and (image["width"], image["height"]) == (96, 128)
        counts = annotation["segmentation"]["counts"]
        assert (picture.mask == np.repeat(np.arange(len(counts)) % 2, counts).reshape(96, 128).T).all()
        left, top, width, height = annotation["bbox"]
        assert picture.mask[top : top + height, left : left + width].sum() == annotation["area"] == picture.mask.sum()
        expected = np.column_stack([picture.landmarks[chosen], 1 + picture.visible[chosen]])
        np.testing.assert_allclose(np.reshape(annotation["keypoints"], (17, 3)), expected, atol=0.006)
    assert (rig.folder / "contact_sheet.jpg").is_file()


def test_shards_in_any_order_make_the_same_folder(stills, cli):
    assert "holds 2 of 4" in cli("synth", "out", "-n", 4, "--shard", "1/2", *FLAGS).stdout
    assert json.loads(cli("synth", "out", "-n", 4, "--shard", "0/2", "--json", *FLAGS).stdout)["images"] == 4
    assert contents(Path("out")) == contents(stills.folder)
    np.testing.assert_array_equal(open_labelled("out").passes(3).depth, stills.passes(3).depth)


def test_a_killed_job_resumes_without_touching_finished_samples(stills, tmp_path, monkeypatch):
    write = folder_writer.write_motion

    def die_in_third(motion, body, path):
        if path.parent.name == "0000002":
            shutil.copytree(path.parent, tmp_path / ".partial-killed" / "0000002")
            raise KeyboardInterrupt
        write(motion, body, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder_writer, "write_motion", die_in_third)
        synthesize(tmp_path, 4, **TINY)
    assert open_labelled(tmp_path).samples == [0, 1]
    first = (tmp_path / "0000000").stat().st_ino
    synthesize(tmp_path, 4, **TINY)
    assert contents(tmp_path) == contents(stills.folder) and (tmp_path / "0000000").stat().st_ino == first


def test_workers_return_results_in_order():
    assert list(run_jobs(partial(nullcontext, hex), range(20), 2)) == list(map(hex, range(20)))


def test_people_differ_between_samples_seeds_and_splits_but_not_framings(stills, rig, tmp_path):
    others = [
        synthesize(tmp_path / key, 1, **{key: value}, **TINY) for key, value in {"seed": 1, "split": "test"}.items()
    ]
    shapes = [stills.motion(index).betas for index in range(4)] + [other.motion(0).betas for other in others]
    assert len(np.unique(shapes, axis=0)) == 6
    np.testing.assert_array_equal(rig.motion(0).betas, shapes[0])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--size", "big"), "no size"),
        (("--size", "64x5"), "size is 5"),
        (("--frames", 10**9), "frames is 1000000000"),
        (("--shard", "4/4"), "count from 0"),
        (("--passes", "depht"), "no pass 'depht'"),
        (("--seed", -1), "seed is -1"),
        (("--split", "dev"), "train, val, test"),
        (("--renderer", "eevee"), "embree, cycles"),
        (("--renderer", "cycles"), "download blender"),
        (("--assets", "nowhere"), "nowhere"),
        (("--motion", "cmu", "--root", "nowhere"), "download cmu"),
        (("--root", "."), "reads no folder"),
    ],
)
def test_bad_settings_write_nothing(cli, monkeypatch, flags, cause):
    monkeypatch.delenv("LIGHTNING_FIT_BLENDER", raising=False)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    outcome = cli("synth", "out", *FLAGS, *flags)
    assert outcome.exit_code == 2 and cause in outcome.stderr and not Path("out").exists()


def test_a_folder_with_other_contents_is_left_alone(stills, tmp_path):
    with pytest.raises(InputError, match="seed 0 there, 5 now"):
        synthesize(stills.folder, 9, seed=5, **TINY)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        synthesize(tmp_path, **TINY)
    assert open_labelled(stills.folder).samples == [0, 1, 2, 3] and len(list(tmp_path.iterdir())) == 1


def test_version_1_stays_readable_and_a_newer_one_is_refused(tmp_path):
    folder = open_labelled(FROZEN)
    assert len(folder) == 1 and folder.names[0] == "nose" and folder.motion(0).poses.shape == (1, 54, 3)
    made, camera = folder.passes(0), folder.camera(0)
    assert made.rgb.shape == (24, 24, 3) and ((made.depth > 0) == made.mask).all()
    np.testing.assert_allclose(camera.project(camera.focal.new_tensor(made.landmarks_3d)), made.landmarks_2d, atol=0.01)

    (tmp_path / "synth.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        open_labelled(tmp_path)
