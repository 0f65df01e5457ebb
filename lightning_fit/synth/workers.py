"""Numbered jobs that share a costly set-up, done in this process or in several."""

import multiprocessing
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from multiprocessing.util import Finalize
from typing import Any, TypeVar

import cv2

T = TypeVar("T")
Start = Callable[[], AbstractContextManager[Callable[[int], T]]]
"""Opens whatever the jobs need, and gives the function that does one. Each worker is sent it once."""

_start: Start[Any]
_job: Callable[[int], Any] | None = None


def run_jobs(start: Start[T], numbers: Sequence[int], workers: int) -> Iterator[T]:
    """The results, in order. Only a few are ever waiting to be taken."""
    if not numbers:
        return
    if min(workers, len(numbers)) <= 1:
        with start() as job:
            yield from map(job, numbers)
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(workers, len(numbers)), context, _enlist, (pickle.dumps(start),))
    try:
        waiting: deque[Future[T]] = deque()
        for number in numbers:
            waiting.append(pool.submit(_work, number))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
    finally:
        pool.shutdown(cancel_futures=True)


def _enlist(start: bytes) -> None:
    """A worker keeps to one thread, and does not outlive a parent that is killed."""
    global _start
    _start = pickle.loads(start)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    cv2.setNumThreads(1)

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _work(number: int) -> Any:
    """The set-up is made here and not in `_enlist`, so that its errors reach the caller."""
    global _job
    if _job is None:
        opened = ExitStack()
        _job = opened.enter_context(_start())
        Finalize(None, opened.close, exitpriority=0)
    return _job(number)
