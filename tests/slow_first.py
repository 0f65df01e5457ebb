"""A pytest plugin for parallel runs: the longest files start first, so that the workers finish together."""

import gc

import pytest

FIRST = (
    "tests/experiment/jobs/test_slurm.py",
    "tests/contract/",
    "tests/experiment/test_processes.py",
    "tests/test_",
    "tests/synth/test_cycles.py",
    "tests/viewer/",
    "tests/fitting/",
    "tests/methods/",
    "tests/experiment/",
)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported lives to the end, so the garbage collector need never search its million objects."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: next((n for n, start in enumerate(FIRST) if item.nodeid.startswith(start)), len(FIRST)))
