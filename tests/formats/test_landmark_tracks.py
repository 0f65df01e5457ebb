from pathlib import Path

import numpy as np
import pytest

from lightning_fit.common.errors import InputError
from lightning_fit.formats.landmark_tracks import read_landmark_track, write_landmark_track

FROZEN = Path(__file__).parents[1] / "frozen" / "landmark_track_v1.npz"


def test_the_frozen_example_reads_and_writes_back(tmp_path):
    write_landmark_track(read_landmark_track(FROZEN), tmp_path / "again.npz")
    track = read_landmark_track(tmp_path / "again.npz")
    assert (track.names, track.fps) == (("nose", "left_body_0"), 25)
    assert track.points.tolist() == [[[10, 20], [0, 0]]] and track.sigmas.tolist() == [[1.5, np.inf]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"names": ["nose", "nose"]}, "1 distinct names"),
        ({"sigmas": np.zeros((1, 2))}, "zero or less"),
        ({"fps": 0}, "'fps'"),
        ({"sigmas": None}, "no 'sigmas'"),
    ],
)
def test_a_fault_is_named(tmp_path, change, cause):
    np.savez(tmp_path / "bad.npz", **(dict(np.load(FROZEN)) | change))
    with pytest.raises(InputError, match=cause):
        read_landmark_track(tmp_path / "bad.npz")
