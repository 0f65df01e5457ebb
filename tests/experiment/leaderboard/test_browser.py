"""The page in headless Chromium, driven over WebDriver on loopback."""

import http.client
import io
import json
import os
import re
import shutil
import subprocess

import pytest
from PIL import Image

from lightning_fit.experiment.leaderboard.publish import leaderboard

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "<img src=x onerror=\"document.title='ran'\"></script>"


@pytest.fixture
def browser(tmp_path):
    """Sends a WebDriver command to a new session."""
    chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*FLAGS, f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * is_root]

    def send(path, method="POST", **body):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
        connection.request(method, path, json.dumps(body))
        with connection.getresponse() as response:
            value = json.load(response)["value"]
        connection.close()
        assert response.status == 200, value
        return value

    with subprocess.Popen([driver, "--port=0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            port = next(int(match[1]) for line in process.stdout if (match := re.search(r"fully on port (\d+)", line)))
            wanted = {
                "goog:chromeOptions": {"binary": chromium, "args": flags},
                "goog:loggingPrefs": {"browser": "ALL"},
            }
            session = "/session/" + send("/session", capabilities={"alwaysMatch": wanted})["sessionId"]
            try:
                yield lambda path, **body: send(f"{session}/{path}", **body)
            finally:
                send(session, "DELETE")
        finally:
            process.terminate()


def test_the_page_sorts_shows_its_pictures_and_keeps_names_as_text(results, browser):
    picture = io.BytesIO()
    Image.new("RGB", (12, 8)).save(picture, format="PNG")
    results("run-10", 9, previews={MARKUP: picture.getvalue()}), results("run-9", 100), results(MARKUP, 20)
    results("unscored", 1, metrics={"sensor_mm": 7.0}, curves={})
    leaderboard(results.folder, wandb=False)
    browser("url", url=(results.folder / "leaderboard.html").as_uri())

    def evaluate(expression):
        return browser("execute/sync", script=f"return {expression}", args=[])

    def models(after_clicking=None):
        if after_clicking:
            (button,) = browser("element", using="xpath", value=f"//button[.='{after_clicking}']").values()
            browser(f"element/{button}/click")
        return evaluate("[...document.querySelector('tbody').rows].map(row => row.cells[1].firstChild.data.trim())")

    assert models() == models("mpjpe_mm") == ["run-10", MARKUP, "run-9", "unscored"]
    assert models("mpjpe_mm") == ["run-9", MARKUP, "run-10", "unscored"]
    assert models("sensor_mm") == ["run-9", MARKUP, "unscored", "run-10"]
    assert models("model") == [MARKUP, "run-9", "run-10", "unscored"]

    assert evaluate("document.title") == "Leaderboard"
    assert evaluate("[...document.images].map(image => image.naturalWidth)") == [12]
    assert evaluate("[...document.querySelectorAll('polyline')].map(line => line.getBBox().height > 0)") == [True] * 3
    assert evaluate("performance.getEntriesByType('resource').length") == 0
    assert browser("se/log", type="browser") == []
