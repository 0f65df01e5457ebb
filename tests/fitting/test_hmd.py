"""`fit hmd` and the streaming tracker, with the shipped models, on recordings simulated from sampled motion."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from lightning_fit import HeadsetTracker, InputError, InputWarning, fit_hmd, read_motion
from lightning_fit.bodies.stature import betas_for_height, standing_height
from lightning_fit.experiment.config import load_config
from lightning_fit.formats.headset import HeadsetRecording, write_headset
from lightning_fit.formats.headset_poses import to_devices
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.methods.fitter.hmd.signals import Headset
from tests.fakes.bodies import write_body

FRAMES = 60


@pytest.fixture(scope="module")
def wearer(body):
    """A recording, the true joints, and the wearer's height."""
    clip = load_config("hmd", ["data.clips=8", f"data.window={FRAMES}", "data.reshape=0", "data.stretch=1"])
    batch = clip.build_data().draw(0)
    bends = batch.poses[:, :, 1:7].abs().mean(dim=(1, 2, 3))
    upright = int((bends + (batch.translation[..., 1] - 1.16).abs().mean(dim=1)).argmin())
    rotations, translation, betas = from_rotvec(batch.poses[upright]), batch.translation[upright], batch.betas[upright]
    headset = Headset(body)
    positions, orientations, visible = headset.read(rotations, translation, betas)
    positions[:, 0] += rotate(orientations[:, 0], headset.offset(betas))
    arrays = positions[:, :3], orientations, visible[:, :3], positions[:, 3:].unflatten(1, (2, 5))
    recording = HeadsetRecording(np.arange(FRAMES) / 30, *(array.numpy() for array in arrays))
    return recording, body.pose(rotations, translation, betas).joints[:, :22].numpy(), standing_height(body, betas)


def saved(recording, path, **conventions):
    write_headset(recording, path, **conventions)
    return path


def joints_of(result):
    return result.body.play(result.motion).joints[:, :22].numpy()


def distance(first, second):
    return np.linalg.norm(first - second, axis=-1).mean()


def test_the_compiled_tracker_is_one_graph_whatever_is_seen_and_gives_the_same_body(wearer, monkeypatch):
    graphs = []
    monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=lambda graph, _: graphs.append(graph) or graph)
    )
    poses, tips = to_devices(wearer[0][:], "openxr", "wrist")
    poses[2, 1], tips[3] = np.nan, np.nan
    tracks = []
    for tracker in (HeadsetTracker(), HeadsetTracker(compile=True)):
        tracks.append([tracker.step(n / 30, *poses[n], tips[n]).joints for n in range(5)])
        tracker.reset()
        tracks[-1].append(tracker.step(0.0, poses[0, 0]).joints)
    np.testing.assert_allclose(*tracks, atol=1e-5)
    assert len(graphs) == 1


def test_a_height_gives_a_mesh_of_that_height(body):
    heights = body.pose(torch.eye(3)[None], betas=betas_for_height(body, 1.85)).vertices()[:, 1]
    assert float(heights.max() - heights.min()) == pytest.approx(1.85, abs=0.005)


@pytest.mark.parametrize("model", ["hmd", "hmd-temporal"])
def test_the_command_recovers_the_wearer(cli, tmp_path, body, wearer, model):
    recording, truth, height = wearer
    source = saved(recording, tmp_path / "walk.csv")
    outcome = cli(
        "fit", "hmd", source, "--out", "a.npz", "--out", "a.glb", "--model", model, "--height", height, "--json"
    )
    report = json.loads(outcome.stdout)
    assert report["samples"] == FRAMES and report["metrics"]["sensor_mm"] < 5
    joints = body.play(read_motion(tmp_path / "a.npz")).joints[:, :22].numpy()
    assert distance(joints[:, 20:], truth[:, 20:]) < 0.005
    assert distance(joints, truth) < 0.08


def test_conventions_and_frame_rate_do_not_change_the_body(tmp_path, wearer):
    recording, _, height = wearer
    plain = joints_of(fit_hmd(saved(recording, tmp_path / "a.csv"), height=height))
    conventions = {"axes": "unity", "hands": "grip"}
    unity = fit_hmd(saved(recording, tmp_path / "b.jsonl", **conventions), height=height, **conventions)
    assert distance(joints_of(unity), plain) < 0.001
    fast = fit_hmd(saved(recording.resampled(90), tmp_path / "c.csv"), height=height)
    assert fast.motion.fps == pytest.approx(90, rel=1e-3)
    assert distance(joints_of(fast)[::3], plain) < 0.015


def test_streaming_gives_what_the_causal_fit_of_the_file_does(tmp_path, wearer):
    recording, _, height = wearer
    tracker, (poses, tips) = HeadsetTracker(height=height), to_devices(recording[:], "openxr", "wrist")
    live = [
        tracker.step(1e9 + t, *pose, tip).joints[:22] for t, pose, tip in zip(recording.times, poses, tips, strict=True)
    ]
    causal = fit_hmd(saved(recording, tmp_path / "a.csv"), height=height, causal=True)
    assert distance(np.stack(live), joints_of(causal)) < 0.001

    with pytest.raises(InputError, match="Time must rise"):
        tracker.step(0.0, *poses[0])
    tracker.reset()
    with pytest.raises(InputError, match="no head pose"):
        tracker.step(0.0, None)
    np.testing.assert_allclose(tracker.step(0.0, *poses[0], tips[0]).joints[:22], live[0], atol=1e-5)


def test_lost_hands_are_named_and_survived(tmp_path, wearer):
    recording, truth, height = wearer
    tracked = recording.tracked.copy()
    tracked[20:35, 1:] = False
    blind = replace(recording, tracked=tracked, fingertips=np.full_like(recording.fingertips, np.nan))
    with pytest.warns(InputWarning, match="20-34"):
        joints = joints_of(fit_hmd(saved(blind, tmp_path / "a.csv"), height=height))
    assert distance(joints[20:35], truth[20:35]) < 0.12
    assert distance(joints[36:, 20:], truth[36:, 20:]) < 0.005


def test_height_and_floor_are_found_from_the_headset(tmp_path, wearer):
    recording, truth, height = wearer
    guessed = fit_hmd(saved(recording, tmp_path / "a.csv"))
    assert float(guessed.protocol["height_m"]) == pytest.approx(height, abs=0.08)

    drop = np.float32([0, recording.positions[0, 0, 1], 0])
    local = replace(recording, positions=recording.positions - drop, fingertips=recording.fingertips - drop)
    with pytest.warns(InputWarning, match="not the floor"):
        assert distance(joints_of(fit_hmd(saved(local, tmp_path / "b.csv"), height=height)), truth) < 0.12


@pytest.mark.parametrize(
    ("option", "message"), [(["--height", "180"], "in metres"), (["--model", "hmd-lbfgs-gmm"], "not a learned")]
)
def test_bad_options_leave_no_output(cli, tmp_path, wearer, option, message):
    outcome = cli("fit", "hmd", saved(wearer[0], tmp_path / "a.csv"), "--out", "a.npz", *option)
    assert outcome.exit_code == 2 and message in outcome.stderr and not (tmp_path / "a.npz").exists()


def test_a_body_that_the_shipped_network_does_not_fit_is_named(cli, tmp_path):
    result = cli("eval", "hmd", f"body={write_body(tmp_path, 'smpl-1.0')}")
    assert result.exit_code == 2 and "size mismatch" not in result.stderr
    assert "was trained on the body open" in result.stderr and "(smpl, 24 joints, 10 betas)" in result.stderr
