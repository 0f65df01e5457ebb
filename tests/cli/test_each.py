import csv
import json
from pathlib import Path

import numpy as np
import pytest

from lightning_fit.cli.fit.each import TAKES, find_takes
from tests.motion_samples import exercise, write_bvh


@pytest.fixture
def takes(tmp_path):
    (tmp_path / "takes/day2").mkdir(parents=True)
    for name, frames in (("=a", 4), ("b", 5), ("day2/b", 6)):
        write_bvh(tmp_path / f"takes/{name}.bvh", exercise(frames))
    (tmp_path / "takes/notes.txt").write_text("by the window")
    return Path("takes")


def test_a_folder_goes_on_past_a_failure_and_resumes(cli, takes):
    (takes / "a cut.bvh").write_text((takes / "b.bvh").read_text()[:-100])
    first = cli("convert", "--each", takes, "out")
    assert first.exit_code == 2 and "1 of 4 takes failed" in first.stderr and "day2/b" in first.stdout
    rows = {row["take"]: row for row in csv.DictReader(Path("out/lightning-fit-convert.csv").read_text().splitlines())}
    assert {name: row["frames"] for name, row in rows.items()} == {"'=a": "4", "a cut": "", "b": "5", "day2/b": "6"}
    assert "truncated" in rows["a cut"]["note"] and len(np.load("out/day2/b.npz")["poses"]) == 6

    write_bvh(takes / "a cut.bvh", exercise(3))
    write_bvh(takes / "b.bvh", exercise(7))
    second = cli("convert", "--each", takes, "out", "--json")
    assert second.exit_code == 0 and second.stderr.count("done already") == 2
    assert [take["samples"] for take in json.loads(second.stdout)["takes"]] == [4, 3, 7, 6]
    Path("out/b.npz").unlink()
    assert cli("convert", "--each", takes, "out").stderr.count("done already") == 3
    assert "done already" not in cli("convert", "--each", takes, "out", "--fps", "50").stderr
    assert cli("convert", "--each", "out", "again/{name}.bvh").exit_code == 0 and Path("again/day2/b.bvh").exists()


@pytest.mark.parametrize(
    ("arguments", "written"),
    [
        (["--each", "takes/day2"], ["takes/day2/fits/b.npz"]),
        (["--each", "takes/day2", "-o", "x/{name}_fit.bvh", "-o", "y"], ["x/b_fit.bvh", "y/b.npz"]),
        (["--each", "takes/day2", "takes/day2/*.npz"], ["takes/day2/b.npz"]),
        (["takes/b.bvh", "takes/day2/b.bvh", "--each", "x", "-o", ".bvh"], ["x/b.bvh", "x/day2/b.bvh"]),
        (["takes/day2", "--each", "x"], ["x/b.npz"]),
    ],
)
def test_where_outputs_go_and_that_they_never_become_takes(cli, takes, tmp_path, arguments, written):
    before = set(tmp_path.rglob("*.*"))
    assert [cli("convert", *arguments).exit_code for _ in range(2)] == [0, 0]
    new = {path for path in set(tmp_path.rglob("*.*")) - before if path.stem != "lightning-fit-convert"}
    assert new == {tmp_path / name for name in written}
    found = find_takes(takes.rename("moved"), TAKES["convert"])
    assert [path.name for path in found] == ["=a.bvh", "b.bvh", "b.bvh"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["convert", "--each", "takes", "takes/{name}.bvh"], "would be overwritten"),
        (["convert", "--each", "absent"], "not a folder"),
        (["fit", "scan", "--each", "takes"], "holds no takes"),
        (["fit", "scan", "a.ply", "b.ply", "-o", "c.npz"], "--each"),
        (["fit", "scan", "a.ply"], "-o"),
    ],
)
def test_mistakes_are_refused(cli, takes, arguments, cause):
    result = cli(*arguments)
    assert result.exit_code == 2 and cause in result.stderr


def test_a_folder_of_frames_is_one_take(tmp_path):
    for name in ("walk/0.json", "walk/1.json", "run.c3d", "subject2/jump.trc", ".hidden.trc"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [path.name for path in find_takes(tmp_path, TAKES["points"])] == ["run.c3d", "jump.trc", "walk"]
