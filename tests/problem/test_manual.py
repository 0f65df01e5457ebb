import re
from pathlib import Path

import pytest


def test_the_page_s_examples_do_what_they_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[2] / "docs" / "problem.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    body = names["body"]
    assert (body.play(names["fit"].motion).joints - names["true"].joints)[:, :22].norm(dim=-1).mean() < 0.03
    tip = body.play(names["held"].motion).points(names["keypoint_set"](body, ["left_middle_tip"]))
    assert tip[:, 0, 1:].mean(0).tolist() == pytest.approx([1.35, 0.2], abs=0.02)
    assert (tmp_path / "take.glb").is_file()
