import inspect
import json
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import lightning_fit
from lightning_fit import problem

ROOT = Path(__file__).parents[1]
RESULTS = runpy.run_path(ROOT / "docs" / "scripts" / "results.py")
PAGES = [
    ROOT / "README.md",
    ROOT / "data" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *ROOT.glob("docs/tutorials/*.md"),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", ["README.md", "docs/hmd.md", "docs/bodies.md", "docs/solvers.md", "docs/synth.md"])
def test_the_first_python_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)[0], {}
    exec(code, names)
    assert {"result", "frame", "posed", "solution"} & names.keys()


def test_the_reference_has_every_public_name_and_each_function_describes_its_arguments():
    listed = re.findall(r"^::: (\S+)$", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    packages = (lightning_fit, problem)
    assert {f"{package.__name__}.{name}" for package in packages for name in package.__all__} <= set(listed)
    values = [pkgutil.resolve_name(path) for path in listed]
    released = json.loads((ROOT / "tests" / "frozen" / "released.json").read_text(encoding="utf-8"))["names"]
    for path in (path for path in released if "." not in path.partition(":")[2]):
        value = pkgutil.resolve_name(path)
        assert not (inspect.isclass(value) or inspect.isfunction(value)) or value in values, path
    for function in filter(inspect.isfunction, values):
        missing = [name for name in inspect.signature(function).parameters if f"{name}:" not in function.__doc__]
        assert not missing, function.__name__


def test_the_results_page_is_what_the_cards_and_the_measurements_give():
    assert (ROOT / "docs" / "results.md").read_text(encoding="utf-8") == RESULTS["render"](), "it is out of date"


def test_a_kept_result_loses_its_machine_and_gives_a_rows_cells():
    command = "lightning-fit eval hmd data.root=/data/cmu 'data.include=[lab/*]' wandb.mode=disabled"
    metrics, intervals = {"mpjpe_mm": 65.3712, "hover_mm": -0.21}, {"mpjpe_mm": [58.31, 71.64]}
    kept = RESULTS["portable"](
        {"command": command, "samples": 2000, "metrics": metrics, "intervals": intervals, "previews": {"a": "AA=="}}
    )
    assert "previews" not in kept
    assert [RESULTS["cell"](kept, key) for key in ("mpjpe_mm+", "hover_mm:.1f", "samples", "command")] == [
        "65.4 (58.3 to 71.6)",
        "-0.2",
        "2,000",
        "`lightning-fit eval hmd data.root=PATH 'data.include=[lab/*]'`",
    ]
    with pytest.raises(LookupError, match="absent: mpjpe_mm"):
        RESULTS["with_figures"]("| {{absent: mpjpe_mm}} |")


def test_every_kept_result_is_on_the_page():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/measured/*.md"))
    assert {path.stem for path in RESULTS["KEPT"].glob("*.json")} == set(re.findall(r"\{\{([^:}]+):", text))


def figures(text):
    """The numbers in prose and tables, without those in code, links' targets and names such as `07_01`."""
    text = re.sub(r"`[^`]*`|\]\([^)]*\)", "", text)
    return [number.replace(",", "") for number in re.findall(r"(?<![\w.-])\d[\d,]*(?:\.\d+)?(?![\w-]|\.\d)", text)]


def test_each_figure_in_the_readme_is_on_the_results_page_where_its_row_links_to():
    results = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    sections = dict(section.split("\n", 1) for section in results.split("\n## ")[1:])
    readme = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Results")[2].partition("\n## ")[0]
    rows = [line for line in readme.splitlines() if line.startswith(("|", "-")) and figures(line)]
    assert rows
    for row in rows:
        linked = re.findall(r"docs/results\.md#([\w-]+)|docs/(\w+)\.md#results", row)
        measured = [float(figure) for link in linked for figure in figures(sections["".join(link)])]
        for figure in figures(row):
            rounding = 0.5001 * 10 ** -len(figure.partition(".")[2])
            assert any(abs(float(figure) - value) <= rounding for value in measured), f"{figure} in {row}"
