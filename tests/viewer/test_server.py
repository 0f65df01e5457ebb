import base64
import io
import json
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lightning_fit.bodies.load import load_body
from lightning_fit.exporting.clip import Observations, Performer
from lightning_fit.exporting.write import export
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.viewer.server import Viewer, open_viewer
from lightning_fit.viewer.takes import open_take
from tests.browser import open_browser
from tests.export_samples import swaying

MARKUP = "<b onclick=x>é"
SOFTWARE_WEBGL = ("--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--window-size=760,620")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A fit that is exact in its first frame and 10 cm off in its last, and its truth."""
    folder, body = tmp_path_factory.mktemp("takes"), load_body("open-reduced")
    truth = swaying(body, frames=11, joints=1)
    fit = replace(truth, translation=truth.translation + np.linspace([0, 0, 0], [0.1, 0, 0], 11, dtype=np.float32))
    fit = replace(fit, contacts=np.outer(np.arange(11) < 5, [True, True, False, False]))
    seen = Observations(body.play(truth).joints.numpy()[:, :22])
    return *export(fit, body, folder / f"{MARKUP}.npz", seen), *export(truth, body, folder / "truth.npz")


@pytest.fixture(autouse=True)
def no_tunnel(monkeypatch):
    monkeypatch.setattr("viser._viser.ViserTunnel", lambda *_: pytest.fail("a public tunnel was asked for"))


def test_the_timeline_keeps_true_speed_loops_and_obeys_the_slider(files):
    with open_viewer(files[0], truth=files[1]) as (server, player):
        assert server.get_host() == "127.0.0.1" and server.request_share_url() is None
        player.advance(0.11)
        assert player.frame.value == 3 and "mean 30.0 mm" in player.status.content
        player.speed.value = "2"
        player.advance(0.15)
        assert player.frame.value == 1
        player.frame.value = 10
        player.advance(5)
        assert not player.playing.value
        assert "mean 100.0 mm" in player.status.content and player.scale.value in ("100", "150")
        player.alignment.value = "Centre"
        player.advance(0)
        assert "mean 0.0 mm" in player.status.content and player.scale.value == "0.1"


def test_several_people_come_and_go(tmp_path):
    body = load_body("open-reduced")
    motion = swaying(body, 2, joints=1)
    export(motion, body, tmp_path / "a.npz", people=[Performer(motion, 1), Performer(motion, 2)])
    take = open_take(tmp_path / "a.npz")
    assert [len(take.mesh(frame).vertices) // body.num_vertices for frame in range(take.frames)] == [0, 1, 2, 1]
    with open_viewer(tmp_path / "a.npz") as (_, player):
        player.advance(0.07)
        assert player.frame.value == 2


def test_a_bad_frame_pauses_with_its_message_as_text(tmp_path):
    write_mesh(np.eye(3), np.zeros((0, 3), int), tmp_path / "1.obj")
    (tmp_path / "2.obj").write_text("v <b>")
    with open_viewer(tmp_path, fps=1) as (_, player):
        player.advance(1)
        assert not player.playing.value and "&lt;b&gt;" in player.status.content


def test_the_command_prints_its_address_and_stops_at_ctrl_c(cli, files, monkeypatch):
    def interrupted(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Viewer, "run", interrupted)
    result = cli("view", files[0], "--port", 0)
    assert result.exit_code == 0 and result.stdout.startswith("Open http://127.0.0.1:")


def test_without_viser_the_command_says_how_to_install_it(cli, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "viser", None)
    result = cli("view", files[0])
    assert result.exit_code == 2 and "pip install '.[view]'" in result.stderr


@contextmanager
def running(viewer):
    stop = threading.Event()
    thread = threading.Thread(target=viewer.run, args=[stop])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def eventually(condition):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(TimeoutError):  # the driver gives a screenshot ten seconds, which a busy machine may need
            if condition():
                return
        time.sleep(1)
    pytest.fail("the page never showed it")


def test_in_chromium_the_body_is_drawn_in_its_error_s_colour(files, tmp_path):
    with open_viewer(files[0], truth=files[1]) as viewer, open_browser(tmp_path, *SOFTWARE_WEBGL) as browser:

        def text():
            return browser("execute/sync", script="return document.body.innerText", args=[])

        def pixels(colour):
            """How many of the scene's, left of the panel, are clearly of this colour."""
            png = base64.b64decode(browser("screenshot", method="GET"))
            red, green, blue = np.array(Image.open(io.BytesIO(png)).convert("RGB"), int)[:, :400].transpose(2, 0, 1)
            masks = {"blue": blue > red + 40, "red": (red > green + 60) & (green < blue + 30)}
            return (masks | {"green": (green > red + 60) & (green > blue + 60)})[colour].sum()

        viewer.player.playing.value, viewer.player.scale.value = False, "80"
        with running(viewer):
            browser("url", url=viewer.url)
            eventually(lambda: "mean 0.0 mm" in text() and pixels("blue") > 3000)
            assert MARKUP in text() and "Planted: left heel, left toe" in text() and pixels("green") > 30

            (slider,) = browser("element", using="css selector", value="[role=slider]").values()
            browser("execute/sync", script="document.querySelector('[role=slider]').focus()", args=[])
            browser(f"element/{slider}/value", text="\ue010")  # the End key
            eventually(lambda: "mean 100.0 mm" in text() and pixels("red") > 3000)
            assert pixels("blue") < 100 and not pixels("green") and "Planted: none" in text()

            viewer.player.playing.value = True
            eventually(lambda: "mean 100.0 mm" not in text())

            # The track is left of the box. A press and a drag to its start, then a typed number, each stop playback.
            (box,) = browser("element", using="css selector", value=".mantine-NumberInput-input").values()
            (track,) = browser("element", using="css selector", value=".mantine-Slider-track").values()
            origin = {"element-6066-11e4-a52e-4f735466cecf": track}
            moves = [{"type": "pointerMove", "origin": origin, "x": x, "y": 0} for x in (0, -120)]
            drag = [moves[0], {"type": "pointerDown", "button": 0}, moves[1], {"type": "pointerUp", "button": 0}]
            browser("actions", actions=[{"type": "pointer", "id": "mouse", "actions": drag}])
            eventually(lambda: not viewer.player.playing.value and viewer.player.frame.value == 0)
            viewer.player.speed.value, viewer.player.playing.value = "0.1", True
            eventually(lambda: viewer.player.frame.value > 0)
            browser(f"element/{box}/value", text="\ue009a\ue0007")  # select all, then type 7
            eventually(lambda: not viewer.player.playing.value)

        events = [json.loads(entry["message"])["message"] for entry in browser("se/log", type="performance")]
        asked = [
            event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"
        ]
        assert {url.split("/")[2] for url in asked if url.startswith("http")} == {viewer.url.split("/")[2]}
        assert [entry for entry in browser("se/log", type="browser") if entry["level"] == "SEVERE"] == []
