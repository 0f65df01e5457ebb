import json
import struct

import numpy as np
from PIL import Image

from lightning_fit.common.assets import asset
from lightning_fit.formats.video import write_video
from lightning_fit.tools.check.run import check
from lightning_fit.tools.synthesize import synthesize
from tests.export_samples import random_body
from tests.fakes.clips import write_h36m, write_surreal

PICTURES = [np.full((24, 32, 3), 40 * shade, np.uint8) for shade in range(3)]


def found(path):
    return [(finding.kind, finding.problem or finding.summary) for finding in check(path).findings]


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def write_pictures(folder, images):
    folder.mkdir()
    for number, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{number}.png")
    return folder


def test_video_frames_depth_and_flow(tmp_path):
    write_video(PICTURES, (32, 24), 25, tmp_path / "a.mp4")
    (tmp_path / "b.flo").write_bytes(b"PIEH" + struct.pack("<ii4f", 2, 1, 3, 4, 0, 0))
    np.save(tmp_path / "c.npy", np.full((2, 24, 32), 1.5))
    np.save(tmp_path / "d.npy", np.zeros((5, 3)))
    depth = write_pictures(tmp_path / "depth", [np.full((24, 32), value, np.uint16) for value in (2000, 0, 3000)])
    write_pictures(tmp_path / "frames", PICTURES)
    assert found(tmp_path) == [
        ("video", "3 frames at 25 fps, 32 x 24"),
        ("optical flow", "2 x 1, up to 5 px"),
        ("depth", "2 frames of 32 x 24, median depth 1.5 units"),
        ("point cloud", "5 points"),
        ("depth", "3 frames of 32 x 24, median depth 2500 units"),
        ("pictures", "3 pictures of 32 x 24"),
    ]
    assert "1 frame with no depth" in check(depth).findings[0].warnings[0]

    for name in ("a.mp4", "b.flo", "c.npy", "depth/2.png", "frames/1.png", "frames/2.png"):
        cut(tmp_path / name)
    problems = check(tmp_path).problems
    assert all(
        name in problem for name, problem in zip(["a.mp4", "b.flo", "c.npy", "2.png", "1.png"], problems, strict=True)
    )
    assert "1 more such problem" in problems[-1]


def test_a_synth_folder_is_one_input(tmp_path):
    synthesize(tmp_path, 1, views=2, size=16, passes=(), body="open-reduced")
    assert check(tmp_path).datasets == {"landmark-folder": "Contents: 2 generated pictures of 1 person"}
    cut(tmp_path / "0000000/masks/cam1/0000.png")
    ((kind, problem),) = found(tmp_path)
    assert kind == "synth folder" and "cam1/0000.png" in problem


def test_synthbody(tmp_path):
    (folder := tmp_path / "synth_body").mkdir()
    Image.fromarray(PICTURES[0]).save(folder / "img_0000000_000.jpg")
    camera = {"resolution": [32, 24], "camera_to_image": np.eye(3).tolist(), "world_to_camera": np.eye(4).tolist()}
    metadata = {"camera": camera, "landmarks": {"2D": [[1, 2]] * 52, "3D_world": [[1, 2, 3]] * 52}}
    (folder / "metadata_0000000_000.json").write_text(json.dumps(metadata))
    assert found(tmp_path) == [("SynthBody", "1 generated picture of 1 person")]


def test_deforming_things_and_a_header_that_claims_a_billion_frames(tmp_path):
    (folder := tmp_path / "humanoids/amy_walk").mkdir(parents=True)
    body = np.eye(3, dtype="<f4").tobytes() + struct.pack("<3i", 0, 1, 2) + bytes(36)
    (folder / "amy_walk.anime").write_bytes(struct.pack("<3i", 2, 3, 1) + body)
    assert found(tmp_path) == [("DeformingThings4D animation", "2 frames, 3 vertices")]
    assert check(tmp_path).datasets == {"deforming4d": "Animations: humanoids 1"}
    (folder / "amy_walk.anime").write_bytes(struct.pack("<3i", 10**9, 3, 1) + body)
    assert "1,000,000,000 frames" in check(tmp_path).problems[0]


def test_surreal_and_a_clip_without_its_masks(tmp_path):
    write_surreal(tmp_path / "cmu/val/run0/01_01", random_body("smpl"), 2)
    assert ("SURREAL clip", "2 frames, female") in found(tmp_path)
    assert check(tmp_path).datasets == {"surreal": "Clips: val 1"}
    next(tmp_path.rglob("*_segm.mat")).unlink()
    assert "_segm.mat is missing" in check(tmp_path).problems[0]


def test_human36m(tmp_path):
    (tmp_path / "S9/Videos").mkdir(parents=True)
    write_h36m(tmp_path / "S9", "Walking.54138969", PICTURES, np.ones((3, 32, 3)), np.ones((3, 32, 2)))
    report = check(tmp_path)
    assert (report.datasets, report.problems) == ({"h36m": "Videos: S9 1"}, [])
    assert ("Human3.6M poses", "3 frames, in 3D") in found(tmp_path)


def test_a_checkpoint_whole_and_cut(tmp_path):
    (copy := tmp_path / "model.safetensors").write_bytes(asset("checkpoints/hmd.safetensors").read_bytes())
    assert found(copy)[0][1].startswith("method hmd, body open, ")
    cut(copy)
    assert "truncated" in found(copy)[0][1]
