"""`fit video`, on a generated clip whose truth is known."""

import json
import shutil
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from lightning_fit.bodies.load import load_body
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.checkpoints import find_model, load_model, save_weights
from lightning_fit.fitting.video import adaptation
from lightning_fit.fitting.video.fit import fit_video
from lightning_fit.formats.video import open_video, write_video
from lightning_fit.geometry.procrustes import align
from lightning_fit.methods.mocap.figure import LossBody
from tests.fakes.clips import SIZE, film, waving

FRAMES = 6


@pytest.fixture(scope="module")
def shots():
    return film(load_body("open-reduced"), waving(FRAMES))


def write_keypoints(path, keypoints):
    path.write_text(json.dumps([{"people": [{"pose_keypoints_2d": k.ravel().tolist()}]} for k in keypoints]))
    return path


@pytest.fixture(scope="module")
def take(tmp_path_factory, shots):
    """The arguments of `fit_video`, with a file for everything and the shipped weights on the reduced body."""
    folder = tmp_path_factory.mktemp("my täke")
    for kind in ("frames", "masks", "flow"):
        (folder / kind).mkdir()
    for number, shot in enumerate(shots, 7):  # 10 must sort after 9
        Image.fromarray(shot.image).save(folder / "frames" / f"{number}.png")
        Image.fromarray(shot.mask).save(folder / "masks" / f"{number}.png")
        (folder / "flow" / f"{number}.flo").write_bytes(b"PIEH" + np.int32(SIZE).tobytes() + shot.flow.tobytes())
    stored = find_model("mocap")
    tree = stored.configure(["body=open-reduced", "method.adapt.vertices=600"]).to_tree()
    save_weights(folder / "small.safetensors", stored.weights, tree)
    return {
        "source": folder / "frames",
        "keypoints": write_keypoints(folder / "keypoints.json", [shot.keypoints for shot in shots]),
        "layout": "body25b",
        "masks": folder / "masks",
        "flow": folder / "flow",
        "model": folder / "small.safetensors",
        "steps": 0,
        "smoothing": 0,
    }


def test_the_command_writes_an_upright_motion_and_an_overlay(cli, take, shots, tmp_path):
    write_video((shot.image for shot in shots), SIZE, 10, tmp_path / "take.mp4")
    options = [f"--{key}={take[key]}" for key in ("keypoints", "layout", "model")]
    outcome = cli(
        "fit", "video", "take.mp4", *options, "--steps=20", "-o", "a.npz", "-o", "a.mp4", "-o", "a.bvh", "--json"
    )
    assert outcome.exit_code == 0, outcome.stderr
    report, stored = json.loads(outcome.stdout), np.load("a.npz")
    assert (report["samples"], report["fps"], report["protocol"]["masks"]) == (FRAMES, 10, "computed")
    assert len(open_video("a.mp4")) == FRAMES

    misses = np.linalg.norm(stored["keypoints"] - [shot.keypoints[:, :2] for shot in shots], axis=-1)
    assert misses.mean() < 1 and report["metrics"]["reprojection_px"] == pytest.approx(misses.mean(), abs=0.2)
    joints, true = (
        torch.tensor(stored["joints"][:, :22]),
        LossBody(load_body("open-reduced"), 16)(waving(FRAMES)).joints,
    )
    assert (align(joints, true[:, :22]) - true[:, :22]).norm(dim=-1).mean() < 0.05
    assert joints[:, 15, 2].min() > 1.3 and joints[..., 2].min().abs() < 0.08
    assert (joints[-1, 0] - joints[0, 0])[0] == pytest.approx(0.15, abs=0.04)


def test_adapted_weights_serve_the_next_video(take, tmp_path):
    before = take["model"].read_bytes()
    adapted = fit_video(**take | {"steps": 15}, save_model=tmp_path / "mine.safetensors")
    again = fit_video(**take | {"model": tmp_path / "mine.safetensors"})
    np.testing.assert_allclose(again.motion.extras["keypoints"], adapted.motion.extras["keypoints"], atol=1e-2)
    # The root is left out: it holds the vertical, which comes from the network as it was loaded.
    apart = [np.abs(fit.motion.poses - adapted.motion.poses)[:, 1:].max() for fit in (again, fit_video(**take))]
    assert apart[0] < 1e-3 < 1e-2 < apart[1]
    assert take["model"].read_bytes() == before
    assert load_model(tmp_path / "mine.safetensors").config.adapt.steps > 15
    with pytest.raises(InputError, match="never altered"):
        fit_video(**take, save_model=asset("checkpoints") / "mine.safetensors")


def test_a_long_video_is_taken_in_parts_and_gaps_are_bridged(take, shots, tmp_path, monkeypatch):
    whole = fit_video(**take).motion.extras["keypoints"]
    monkeypatch.setattr(adaptation, "_MOST", 2)
    monkeypatch.setattr(adaptation, "_OVERLAP", 1)
    keypoints = [shot.keypoints * (number not in (0, 1, 4)) for number, shot in enumerate(shots)]
    with pytest.warns(InputWarning, match="nobody is seen in frames 0.*1 and 4"):
        fit = fit_video(**take | {"keypoints": write_keypoints(tmp_path / "gaps.json", keypoints)})
    parts = fit.motion.extras["keypoints"]
    assert np.abs(parts - whole)[2:].mean() < 0.5
    np.testing.assert_allclose(parts[0], parts[2], atol=1e-2)


def test_a_phone_video_is_turned_upright_and_evenly_timed(take, shots, tmp_path):
    with av.open(str(tmp_path / "phone.mov"), "w") as container:
        stream = container.add_stream("libx264", 10)
        stream.height, stream.width = SIZE
        stream.codec_context.time_base = Fraction(1, 10)
        stream.set_display_rotation(90)
        for shot, tick in zip(shots, (0, 1, 2, 3, 5, 6), strict=True):
            frame = av.VideoFrame.from_ndarray(cv2.rotate(shot.image, cv2.ROTATE_90_CLOCKWISE), format="rgb24")
            frame.pts = tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    motion = fit_video(**take | {"source": tmp_path / "phone.mov"}).motion
    points, steady = motion.extras["keypoints"], fit_video(**take).motion.extras["keypoints"]
    assert (len(motion), motion.fps) == (7, pytest.approx(10))
    assert np.abs(points[[0, 1, 2, 3, 5, 6]] - steady).mean() < 0.3
    np.testing.assert_allclose(points[4], (points[3] + points[5]) / 2, atol=0.2)


def spoil(kind, take, shots, folder):
    keypoints = np.stack([shot.keypoints for shot in shots])
    if kind == "video":
        (folder / "broken.mp4").write_bytes(bytes(100))
        return {"source": folder / "broken.mp4"}
    changed = {
        "few keypoints": keypoints[1:],
        "large keypoints": keypoints * (3, 3, 1),
        "small keypoints": keypoints * (0.3, 0.3, 1),
        "faint keypoints": keypoints * (1, 1, 0.1),
    }
    if kind in changed:
        return {"keypoints": write_keypoints(folder / "other.json", changed[kind])}
    fault, cue = kind.split()
    copy = shutil.copytree(take[cue], folder / cue)
    for path in sorted(copy.iterdir())[:2]:
        if fault == "few":
            path.unlink()
        elif cue == "masks":
            Image.new("L", (20, 30)).save(path)
        else:
            path.write_bytes(b"PIEH" + np.int32([1, 2]).tobytes() + bytes(16))
    return {cue: copy}


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("video", "broken.mp4 cannot be read as a video"),
        ("few keypoints", "keypoints for 5 frames, but .* has 6"),
        ("large keypoints", "reach to .* is 96 x 128"),
        ("small keypoints", "do not lie on the masks"),
        ("faint keypoints", "No person is in view"),
        ("few masks", "holds 4 masks, but .* has 6 frames"),
        ("small masks", "is 20 x 30, but .* is 96 x 128"),
        ("few flow", "holds 4 .flo files"),
        ("small flow", "is 1 x 2, but .* is 96 x 128"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(kind, message, take, shots, tmp_path):
    with pytest.raises(InputError, match=message):
        fit_video(**take | spoil(kind, take, shots, tmp_path), save_model=tmp_path / "mine.safetensors")
    assert not (tmp_path / "mine.safetensors").exists()
