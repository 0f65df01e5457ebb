from types import SimpleNamespace

import numpy as np
import pytest

from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, cached, fingerprint, spread


class Numbers(DataModule):
    def train_samples(self):
        return 10

    def train_batch(self, rng):
        return rng.random()

    def eval_set(self, split, max_samples):
        return EvalSet(range(3), int, samples=3, fingerprint="")


def on_rank(rank, world_size, seed=0):
    data = Numbers(DataConfig(batch_size=1), body=None, seed=seed)
    data.trainer = SimpleNamespace(global_rank=rank, world_size=world_size, accumulate_grad_batches=1)
    return data


def test_ranks_take_turns_along_one_stream():
    stream = list(on_rank(0, 1).train_dataloader())
    assert len(set(stream)) == 10 and not set(stream) & set(on_rank(0, 1, seed=1).train_dataloader())
    assert [list(on_rank(rank, 2).train_dataloader()) for rank in (0, 1)] == [stream[::2], stream[1::2]]
    resumed = on_rank(0, 1)
    resumed.load_state_dict({"drawn": 4})
    assert list(resumed.train_dataloader())[:6] == stream[4:]


@pytest.mark.parametrize(("ranks", "shares"), [(2, [[0, 2], [1, None]]), (4, [[0], [1], [2], [None]])])
def test_evaluation_repeats_nothing_to_fill_a_rank(ranks, shares):
    assert [list(on_rank(rank, ranks).test_dataloader()) for rank in range(ranks)] == shares


def test_spread_is_even_and_never_repeats():
    assert spread(100, 4).tolist() == [12, 37, 62, 87]
    assert all(len(set(spread(20, limit))) == min(limit, 20) for limit in range(1, 25))


def test_a_fingerprint_sees_all_of_an_array_but_not_its_dtype():
    index = np.arange(5000)
    assert fingerprint("a", index) == fingerprint("a", index.astype(np.int32))
    assert fingerprint("a", index) != fingerprint("a", np.where(index == 2500, 0, index))


def test_a_failed_cache_build_leaves_nothing():
    def fail(path):
        path.write_text("half")
        raise RuntimeError

    with pytest.raises(RuntimeError):
        cached("base/entry", fail)
    assert cached("base/entry", lambda path: path.write_text("whole")).read_text() == "whole"
    assert cached("base/entry", fail).read_text() == "whole"
