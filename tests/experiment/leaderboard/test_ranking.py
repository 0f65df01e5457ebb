import math

import pytest

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.leaderboard.ranking import gather, rank


def standings(results, metric=None):
    boards = rank(gather(results.folder)[0], metric)
    return [[(entry.rank, entry.result.model) for entry in board.entries] for board in boards]


@pytest.mark.parametrize("key", ["data", "split", "body", "joints", "fps", "fingerprint", "visibility"])
def test_any_difference_of_protocol_makes_another_board(results, key):
    results("a", 70), results("b", 60), results("c", 1, {key: "other"})
    assert standings(results) == [[(1, "b"), (2, "a")], [(1, "c")]]


def test_another_sample_count_makes_another_board(results):
    results("a", 70), results("b", 60, samples=5)
    assert len(standings(results)) == 2


def test_ties_share_a_rank_and_a_result_without_a_score_has_none(results):
    results("nan", math.nan), results("a", 9), results("b", 9), results("c", 10)
    results("other", 1, metrics={"v2v_mm": 1.0})
    assert standings(results) == [[(1, "a"), (1, "b"), (3, "c"), (None, "nan"), (None, "other")]]


def test_the_metric_can_be_chosen_and_iou_ranks_highest_first(results):
    results("a", 1, metrics={"epe": 0.1, "iou": 0.7}), results("b", 1, metrics={"epe": 0.2, "iou": 0.8})
    assert standings(results) == [[(1, "a"), (2, "b")]]
    assert standings(results, "iou") == [[(1, "b"), (2, "a")]]
    with pytest.raises(InputError, match="epe, iou"):
        standings(results, "pck")


def test_a_repeated_evaluation_counts_once(results):
    results("a", 70, created="2026-02"), results("a", 70, created="2026-01"), results("a", 71)
    (board,) = rank(gather(results.folder)[0])
    assert [entry.file for entry in board.entries] == ["1/result.json", "3/result.json"]
