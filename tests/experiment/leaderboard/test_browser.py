"""The page in headless Chromium."""

import io

import pytest
from PIL import Image

from lightning_fit.experiment.leaderboard.publish import leaderboard
from tests.browser import open_browser

MARKUP = "<img src=x onerror=\"document.title='ran'\"></script>"


@pytest.fixture
def browser(tmp_path):
    with open_browser(tmp_path) as send:
        yield send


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
