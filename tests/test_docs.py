import inspect
import re
from pathlib import Path

import pytest

import lightning_fit

ROOT = Path(__file__).parents[1]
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
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(lightning_fit.__all__)
    for function in filter(inspect.isfunction, (getattr(lightning_fit, name) for name in listed)):
        missing = [name for name in inspect.signature(function).parameters if f"{name}:" not in function.__doc__]
        assert not missing, function.__name__
