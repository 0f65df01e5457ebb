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
from lightning_fit.exporting.clip import Observations
from lightning_fit.exporting.write import export
from lightning_fit.formats.meshes import write_mesh
from lightning_fit.viewer.server import Viewer, open_viewer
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
        player.playing.value, player.frame.value = False, 10
        player.advance(5)
        assert "mean 100.0 mm" in player.status.content and player.scale.value == "200"
        player.alignment.value = "Centre"
        player.advance(0)
        assert "mean 0.0 mm" in player.status.content and player.scale.value == "2"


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
            return {"blue": blue > red + 40, "red": (red > green + 60) & (green < blue + 30)}[colour].sum()

        viewer.player.playing.value, viewer.player.scale.value = False, "80"
        with running(viewer):
            browser("url", url=viewer.url)
            eventually(lambda: "mean 0.0 mm" in text() and pixels("blue") > 3000)
            assert MARKUP in text()

            (slider,) = browser("element", using="css selector", value="[role=slider]").values()
            browser("execute/sync", script="document.querySelector('[role=slider]').focus()", args=[])
            browser(f"element/{slider}/value", text="\ue010")  # the End key
            eventually(lambda: "mean 100.0 mm" in text() and pixels("red") > 3000)
            assert pixels("blue") < 100

            viewer.player.playing.value = True
            eventually(lambda: "mean 100.0 mm" not in text())
            viewer.player.playing.value = False

        events = [json.loads(entry["message"])["message"] for entry in browser("se/log", type="performance")]
        asked = [
            event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"
        ]
        assert {url.split("/")[2] for url in asked if url.startswith("http")} == {viewer.url.split("/")[2]}
        assert [entry for entry in browser("se/log", type="browser") if entry["level"] == "SEVERE"] == []
