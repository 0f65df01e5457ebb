"""The README's commands, as they stand, with arguments added that make them small."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import ezc3d
import numpy as np
import pytest
from PIL import Image

import lightning_fit
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.formats.video import write_video
from lightning_fit.viewer.server import Viewer

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
BLOCKS = [block for block in re.findall(r"```sh\n(.*?)```", README, re.DOTALL) if block.startswith("lightning-fit")]
FRAMES, SIZE = 4, 192

DATA = ["data.clips=8", "data.max_samples=8", "wandb.mode=disabled", "trainer.enable_progress_bar=false"]
TRAINING = [*DATA, "data.batch_size=4", "data.val_samples=4", "trainer.max_steps=2"]
SMALL = {
    "fit video": ["--steps", "3"],
    "synth": ["--frames", "2", "--views", "2"],
    "view": ["--port", "0"],
    "train": TRAINING,
    "eval": DATA,
    "sweep": ["--trials", "1", *TRAINING, "evaluate=false"],
}


def write_users_files(folder):
    """One generated person, as each kind of device would have recorded them."""
    made = lightning_fit.synthesize(folder / "made", count=1, frames=FRAMES, size=SIZE, passes=["depth"])
    motion, body = lightning_fit.read_motion(folder / "made/0000000/motion.npz"), lightning_fit.load_body()
    lightning_fit.export(replace(motion, expression=None), body, folder / "walk.bvh")
    write_video((frame.image for frame in made), (SIZE, SIZE), motion.fps, folder / "clip.mp4")

    columns = ",".join(f"head_{column}" for column in ("x", "y", "z", "qx", "qy", "qz", "qw"))
    (folder / "session.csv").write_text(f"time,{columns}\n0,0,1.7,0,0,0,0,1\n0.02,0,1.7,0,0,0,0,1\n")

    markers, joints = ezc3d.c3d(), body.play(motion).joints[:, :22].numpy()
    for key, value in {"RATE": [30], "LABELS": list(body.joint_names[:22]), "UNITS": ["m"]}.items():
        markers["parameters"]["POINT"][key]["value"] = value
    markers["data"]["points"] = np.concatenate([joints.T, np.ones((1, 22, FRAMES))])
    markers.write(str(folder / "dance.c3d"))

    (fx, _, cx), (_, fy, cy), _ = made.camera(0).matrix.tolist()
    (folder / "camera.json").write_text(json.dumps({"fx": fx, "fy": fy, "cx": cx, "cy": cy, "depth_unit_m": 0.001}))
    for name in ("openpose_frames", "depth_frames"):
        (folder / name).mkdir()
    for number in range(2):
        Image.fromarray((1000 * made.passes(number).depth).astype(np.uint16)).save(
            folder / f"depth_frames/{number}.png"
        )
        pixels = dict(zip(made.names, made[number].landmarks.tolist(), strict=True))
        person = {"pose_keypoints_2d": [value for name in LAYOUTS["coco18"] for value in (*pixels[name], 0.9)]}
        (folder / f"openpose_frames/{number}_keypoints.json").write_text(json.dumps({"people": [person]}))


@pytest.mark.parametrize("block", BLOCKS, ids=["own files", "generated", "research"])
def test_the_commands_run_in_order_and_write_their_files(block, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Viewer, "run", lambda self: None)  # it would play until Ctrl-C
    if "session.csv" in block:
        write_users_files(tmp_path)
    for line in block.splitlines():
        _, *words = shlex.split(line, comments=True)
        outcome = cli(*words, *SMALL.get(" ".join(words[:2]), SMALL.get(words[0], [])))
        assert outcome.exit_code == 0, f"{line}\n{outcome.stderr}"
        for name in re.findall(r"--out (\S+)", line):
            assert (tmp_path / name).stat().st_size > 0
    assert "leaderboard" not in block or "hmd" in (tmp_path / "runs/leaderboard.html").read_text(encoding="utf-8")
