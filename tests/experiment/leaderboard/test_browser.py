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


IN_VIEW = """
const inView = (cell) => {
  const box = cell.getBoundingClientRect(), y = box.top + box.height / 2;
  return [box.left + 2, box.right - 2].every((x) => cell.contains(document.elementFromPoint(x, y)));
};
const table = document.querySelector(arguments[0] + " table"), frame = table.parentElement;
frame.scrollIntoView({block: "center"});
frame.scrollLeft = arguments[1];
frame.dispatchEvent(new Event("scroll"));
const headings = [...table.rows[0].cells].map((cell) => cell.textContent);
return {
  shown: headings.filter((_, index) => inView(table.rows[1].cells[index])),
  sign: frame.previousElementSibling.hidden ? null : frame.previousElementSibling.textContent,
  meanings: Object.fromEntries([...table.rows[0].cells].map((cell) => [cell.textContent, cell.title])),
  pageScrolls: document.documentElement.scrollWidth > innerWidth,
};
"""


def test_a_name_stays_beside_its_score_and_hidden_columns_have_a_sign(results, browser):
    others = ["pa_mpjpe_mm", "v2v_mm", "v2v_head_mm", "v2v_hands_mm", "grpe_mm", "mpjre_deg", "mpjve_mm_s"]
    others += ["jitter_m_s3", "true_jitter_m_s3", "skate_mm_s", "slide_mm_s", "wa_mpjpe_mm", "hover_mm"]
    for name, error in (("hmd-temporal method.fitter.iterations=5 method.lead=0.1", 58.4), ("hmd", 65.0)):
        metrics = dict.fromkeys(["mpjpe_mm", *others], error)
        results(name, error, metrics=metrics, intervals=dict.fromkeys(metrics, (error - 5, error + 5)))
    results("hmd", 80, {"visibility": "half"})
    leaderboard(results.folder, wandb=False)
    browser("url", url=(results.folder / "leaderboard.html").as_uri())

    def look(section, scrolled=0):
        return browser("execute/sync", script=IN_VIEW, args=[section, scrolled])

    for width in (390, 1280):
        device = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser("goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=device)
        start, end = look("#board-1"), look("#board-1", 10_000)
        assert start["shown"][:3] == ["rank", "model", "mpjpe_mm"] and not start["pageScrolls"]
        assert start["sign"] == f"Scroll for {len(start['meanings']) - len(start['shown'])} more columns →"
        assert end["shown"][0] == "model" and end["shown"][-1] == "hover_mm"
        assert look("#overview")["shown"][:2] == ["model", "score"]
    assert look("#board-2")["sign"] is None
    assert all(start["meanings"][name] for name in others) and "per-joint position" in start["meanings"]["mpjpe_mm"]
    outcome = browser("execute/sync", script="return document.querySelector('.outcome').innerText", args=[])
    assert outcome.endswith("has the lowest mpjpe_mm, 58.4, which is 10% below hmd at 65.0.")
