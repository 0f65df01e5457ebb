"""Whatever is done to a motion file, reading it gives finite motion or an `InputError`."""

import re

import numpy as np
import pytest

from lightning_fit.bodies.retarget.conventions import detect
from lightning_fit.bodies.retarget.names import recognise
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.common.errors import InputError
from lightning_fit.formats.asf_amc import read_amc
from lightning_fit.formats.bvh import read_bvh
from tests.motion_samples import amc_text, asf_text, exercise, write_bvh

TRIALS = 60
INTRUDERS = [
    "",
    "",
    "0",
    "-1",
    "1e11",
    "nan",
    "{",
    "}",
    "end",
    "begin",
    "root",
    "\n",
    "JOINT",
    "OFFSET",
    "7\n",
    ":root",
]


@pytest.mark.filterwarnings("ignore::lightning_fit.common.errors.InputWarning")
@pytest.mark.parametrize("name", ["a.bvh", "a.asf", "a.amc"])
def test_mutated_files(tmp_path, name):
    write_bvh(tmp_path / "a.bvh", exercise(2))
    (tmp_path / "a.asf").write_text(asf_text())
    (tmp_path / "a.amc").write_text(amc_text(exercise(2)))
    pieces, rng, refused = re.split(r"(\s+)", (tmp_path / name).read_text()), np.random.default_rng(0), 0
    for _ in range(TRIALS):
        start = rng.integers(len(pieces))
        intruder = rng.choice([*INTRUDERS, rng.choice(pieces)])
        (tmp_path / name).write_text("".join([*pieces[:start], intruder, *pieces[start + rng.choice([1, 1, 9]) :]]))
        try:
            animation = read_bvh(tmp_path / name) if name == "a.bvh" else read_amc(tmp_path / "a.amc")
            conventions = detect(animation, recognise(animation, {}), RetargetOptions())
        except InputError as error:
            refused += 1
            assert str(tmp_path) in str(error)
        else:
            assert np.isfinite(conventions.world(animation).positions).all()
    assert TRIALS / 2 < refused < TRIALS
