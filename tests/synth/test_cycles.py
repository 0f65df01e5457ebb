import os
import pickle
import signal
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import platformdirs
import pytest

from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.synth.cycles.install import SETUP_COMMAND, VARIABLE, find_blender
from lightning_fit.synth.cycles.process import BlenderProcess
from lightning_fit.synth.cycles.renderer import CyclesRenderer
from lightning_fit.synth.embree import EmbreeRenderer
from lightning_fit.synth.generator import Generator
from lightning_fit.synth.people.population import Population
from lightning_fit.synth.people.poses import PoseLibrary
from lightning_fit.synth.scene import Environment
from lightning_fit.synth.view import View

pytestmark = pytest.mark.skipif(os.name == "nt", reason="these tests use signals and shell scripts")


@pytest.fixture(scope="module")
def cycles():
    """The Blender that the variable names must work. Without it, the user's own is borrowed, if there is one."""
    place = os.environ.get(VARIABLE) or platformdirs.user_cache_path("lightning_fit") / "blender"
    if not os.environ.get(VARIABLE) and not place.is_dir():
        pytest.skip(f"no Blender; run `{SETUP_COMMAND}` or set {VARIABLE}")
    with CyclesRenderer(samples=4, blender=place) as renderer:
        yield renderer


@pytest.fixture(scope="module")
def generator(body):
    rng = np.random.default_rng(0)
    poses = rng.normal(0, 0.2, (22, 3)) + rng.normal(0, 0.03, (60, 22, 3))
    path = np.outer(np.arange(60), [0.03, 0, 0]) - [0, body.data.template[:, 1].min(), 0]
    motion = Motion(poses=np.float32(poses), translation=np.float32(path), betas=np.zeros(10, np.float32), fps=30)
    return Generator(Population(body), PoseLibrary(body, [motion]))


@pytest.fixture(scope="module")
def scene(generator):
    """Seen through pixels that are not square, off the optical axis."""
    scene = generator.shot(0, size=(96, 96)).scene()
    view = View.framing(scene.subject.vertices, (96, 96), 0.6, 0.3).cropped((12, 0, 92, 90), (72, 96))
    return replace(scene, view=view, background=None)


@pytest.fixture(scope="module")
def traced(cycles, scene):
    return cycles.render(scene)


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def test_the_two_renderers_agree(scene, traced):
    fast = EmbreeRenderer().render(scene)
    for field in fields(fast):
        ours, theirs = getattr(traced, field.name), getattr(fast, field.name)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), field.name
    both = traced.mask & fast.mask
    assert both.sum() > 500
    assert both.sum() / (traced.mask | fast.mask).sum() > 0.98
    assert (traced.parts == fast.parts)[both].mean() > 0.99
    assert np.abs(fast.flow[both]).mean() > 0.3
    for name, limit in {"depth": 1e-3, "normals": 0.05, "uv": 1e-3, "flow": 0.01}.items():
        assert np.percentile(np.abs(getattr(traced, name) - getattr(fast, name))[both], 99) < limit, name
        assert not getattr(traced, name)[~traced.mask].any()
    assert np.abs(traced.albedo - fast.albedo)[both].mean() < 0.1 * fast.albedo[both].mean()
    assert np.abs(traced.alpha - fast.alpha).sum() < 0.15 * both.sum()
    assert np.abs(traced.rgb.astype(int) - fast.rgb)[both].mean() < 20
    assert np.abs(traced.landmarks_2d - fast.landmarks_2d).max() < 1
    assert np.array_equal(traced.visible, fast.visible)


def test_visible_landmarks_lie_on_what_cycles_drew(scene, traced):
    probes = scene.view.project(scene.subject.landmarks.probes[traced.visible])[:, :2]
    drawn = np.argwhere(traced.alpha > 0)[:, ::-1]
    assert np.percentile(np.linalg.norm(probes[:, None] - drawn, axis=-1).min(axis=1), 98) < 1


def test_the_shadow_falls_away_from_the_sun(cycles, scene):
    radiance = np.full((32, 64, 3), 0.02, np.float32)
    radiance[7:9, 15:17] = 100  # 45 degrees up, and at +X before the turn
    view = View.framing(np.array([[-2, 0, -2], [2, 2, 2]]), (64, 64), 0.0, 1.3)
    lit = replace(scene, view=view, environment=Environment(radiance), turn=0.7, exposure=(1, 1, 1))
    shaded, plain = (cycles.render(each, ["rgb", "mask"]) for each in (lit, replace(lit, floor=False)))
    assert shaded.depth is None
    assert plain.rgb[0, 0].tolist() == [128] * 3

    sun, vertices = np.array([np.cos(0.7), 1, -np.sin(0.7)]), scene.subject.vertices
    expected = view.project(vertices - vertices[:, 1:2] * sun)[:, :2]
    dark = np.argwhere(plain.rgb.mean(axis=-1) - shaded.rgb.mean(axis=-1) > 25)[:, ::-1]
    assert len(dark) > 30
    assert np.linalg.norm(dark[:, None] - expected, axis=-1).min(axis=1).max() < 3


def test_a_picture_does_not_depend_on_the_ones_before(cycles, generator, scene, traced):
    other = generator.shot(1, size=(32, 40)).scene()
    subject = other.subject
    half = replace(subject, faces=subject.faces[::2], uvs=subject.uvs[::2], parts=subject.parts[::2])
    other = replace(other, subject=half)
    assert (cycles.render(other).mask == EmbreeRenderer().render(other, ["mask"]).mask).mean() > 0.995
    again = cycles.render(scene)
    assert np.abs(again.rgb.astype(int) - traced.rgb).max() <= 1
    np.testing.assert_allclose(again.albedo, traced.albedo, atol=1e-4)


def test_a_crash_is_named_and_the_next_picture_starts_afresh(cycles, scene, traced):
    assert pickle.loads(pickle.dumps(cycles))._process is None
    crashed = cycles._process
    os.kill(crashed._child.pid, signal.SIGKILL)
    with pytest.raises(InputError, match=f"SIGKILL.*memory.*{SETUP_COMMAND}"):
        cycles.render(scene)
    assert not crashed._folder.exists()
    assert np.array_equal(cycles.render(scene, ["parts"]).parts, traced.parts)


def test_a_missing_blender_names_the_command(monkeypatch, tmp_path):
    monkeypatch.delenv(VARIABLE, raising=False)
    with pytest.raises(InputError, match=f"not installed.*{SETUP_COMMAND}"):
        CyclesRenderer()
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    with pytest.raises(InputError, match=f"{VARIABLE} names.*{SETUP_COMMAND}"):
        CyclesRenderer()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "echo 'ImportError: libXi.so.6: cannot open shared object file' >&2; exit 1",
            "libXi.so.6 is missing.*apt-get",
        ),
        ("kill -TERM $$", "did not start.*SIGTERM"),
        ('echo "$1 $2 $5" >&2', "--background --factory-startup --python"),
    ],
)
def test_a_blender_that_does_not_start_says_why(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        BlenderProcess(find_blender(script(tmp_path / "blender", text)))


def test_a_python_without_bpy_says_so():
    with pytest.raises(InputError, match=f"No module named 'bpy'.*{SETUP_COMMAND}"):
        BlenderProcess(Path(sys.executable))


def test_a_failed_installation_leaves_nothing_and_takes_nothing(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(script(tmp_path / "python", "echo 'No space left' >&2; exit 1")))
    result = cli("data", "download", "blender", "--root", "new")
    assert (result.exit_code, "No space left" in result.stderr, Path("new").exists()) == (2, True, False)
    result = cli("data", "download", "blender", "--root", tmp_path)
    assert (result.exit_code, "something other" in result.stderr, Path("python").exists()) == (2, True, True)
