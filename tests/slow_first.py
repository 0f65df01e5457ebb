"""A pytest plugin for parallel runs: the longest files start first, so that the workers finish together."""

FIRST = (
    "tests/experiment/jobs/test_slurm.py",
    "tests/contract/",
    "tests/test_readme.py",
    "tests/experiment/test_processes.py",
    "tests/synth/test_cycles.py",
    "tests/viewer/",
    "tests/fitting/",
    "tests/methods/",
    "tests/experiment/",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: next((n for n, start in enumerate(FIRST) if item.nodeid.startswith(start)), len(FIRST)))
