import pytest

from tests.experiment.support import PLUGIN, TOY, installed


@pytest.fixture(scope="module")
def toy():
    """The toy package's experiment, with the package installed."""
    with installed(PLUGIN):
        yield TOY


@pytest.fixture(scope="module")
def toy_run(toy, tmp_path_factory):
    """A finished, uninterrupted run of it."""
    from lightning_fit.experiment.training import train

    return train(toy, [f"out={tmp_path_factory.mktemp('runs') / 'toy'}"])
