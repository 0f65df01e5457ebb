import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from lightning_fit.bodies.landmark_sets import DENSE, DENSE_FACE, DENSE_HAND
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.rendered.row_store import ensure_rows, map_rows
from lightning_fit.datasets.rendered.store import SynthConfig, open_clips, open_stills

CONFIG = SynthConfig(people=2, size=48, closeup=32)
DIES_IN_THE_FOURTH_JOB = """
import os, pathlib, sys, numpy
from lightning_fit.datasets.rendered import row_store

class Fatal(numpy.ndarray):
    def tobytes(self):
        os._exit(9)

def work(jobs):
    for job in jobs:
        rows = numpy.full((2, 3), job, numpy.int32)
        yield {"a": rows, "b": rows.view(Fatal) if job == 3 else rows}

row_store._SAVE_SECONDS = -1
row_store.ensure_rows(pathlib.Path(sys.argv[1]), 6, work)
"""


@pytest.fixture(scope="module")
def reduced():
    return load_body("open-reduced")


def test_stored_parameters_land_on_the_stored_masks(reduced):
    stills = open_stills(CONFIG, reduced, "train")
    assert [len(crops) for crops in stills] == [24, 6, 6]
    for crops, landmarks in zip(stills, (DENSE, DENSE_HAND, DENSE_FACE), strict=True):
        rows, side = np.arange(len(crops)), crops.images.shape[1]
        pixels = crops.project(crops.posed(reduced, rows).points(landmarks.points(reduced)), rows).numpy()
        column, row = np.moveaxis(pixels.round().astype(int), -1, 0)
        assert (crops.masks[rows[:, None], row, column] > 0).mean() > 0.95
        assert 0.5 < np.ptp(pixels, axis=1).max(axis=1).mean() / side < 0.92
    copy = pickle.dumps(stills.bodies)
    assert len(copy) < 1000 and (pickle.loads(copy).images == stills.bodies.images).all()


def test_a_grown_set_is_the_one_rendered_at_once(reduced):
    config = replace(CONFIG, closeup=0)
    first, grown = (open_stills(config, reduced, "train", people) for people in (1, 2))
    assert len(first.bodies) == 12 and len(grown.hands) == 0 and first.bodies.fingerprint != grown.bodies.fingerprint
    np.testing.assert_array_equal(grown.bodies.images, open_stills(CONFIG, reduced, "train").bodies.images)


def test_a_clips_flow_leads_to_its_next_frame(reduced):
    clips = open_clips(CONFIG, reduced, "test", clips=1, frames=3, size=64, stride=2)
    assert clips.fps.tolist() == [15] * 3 and np.abs(clips.flow[2]).max() > 0
    pixels = clips.project(clips.posed(reduced, slice(2)).vertices(), slice(2)).numpy()
    column, row = pixels[0].round().astype(int).T
    moved = pixels[1] - pixels[0]
    assert np.median(np.abs(clips.flow[0, row, column] - moved)) < 0.5 * np.abs(moved).mean()


def test_rows_survive_a_kill_and_damage_is_named(tmp_path):
    folder, asked = tmp_path / "rows", []
    assert subprocess.run([sys.executable, "-c", DIES_IN_THE_FOURTH_JOB, folder]).returncode == 9

    def work(jobs):
        asked.extend(jobs)
        return (dict.fromkeys("ab", np.full((2, 3), job, np.int32)) for job in jobs)

    ensure_rows(folder, 6, work)
    assert asked == [3, 4, 5]
    assert [rows[:, 0].tolist() for rows in map_rows(folder, 6).values()] == [np.repeat(range(6), 2).tolist()] * 2
    (folder / "a.bin").write_bytes(b"short")
    with pytest.raises(InputError, match="damaged"):
        ensure_rows(folder, 7, work)
