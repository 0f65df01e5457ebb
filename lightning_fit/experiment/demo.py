"""The whole path in a minute or two, with no download: train, evaluate beside the shipped model, and report."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_only

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.folders import RunFolder
from lightning_fit.experiment.leaderboard.publish import print_boards
from lightning_fit.experiment.leaderboard.ranking import Entry, rank
from lightning_fit.experiment.leaderboard.views import BoardView
from lightning_fit.experiment.report.pages import render_page, write_files
from lightning_fit.experiment.report.tables import plain_console
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train

SHIPPED = "hmd"
REPORT = "report.html"

_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "enable_progress_bar")


def demo(overrides: Iterable[str] = ()) -> Path:
    """Run the `demo` experiment with these overrides, and return the path of its report."""
    overrides = list(overrides)
    config = load_config("demo", overrides)
    if not config.evaluate or config.trainer.get("fast_dev_run"):
        raise InputError("The demo reports an evaluation. To train without one, run 'lightning-fit train demo'.")
    run = RunFolder(train("demo", overrides))
    results = [Result.load(run.result)]
    try:
        same = _same_protocol(config, results[0], overrides)
        results.append(evaluate(SHIPPED, [*same, f"name={SHIPPED} (shipped)", f"out={run.path}"]))
    except InputError as error:
        warnings.warn(f"The shipped model is left out: {error}", InputWarning, stacklevel=2)
    _report(results, run.path)
    return run.path / REPORT


def _same_protocol(config: Experiment, result: Result, overrides: list[str]) -> list[str]:
    """Overrides that put another model through the evaluation that gave `result`."""
    data = config.data
    same = [f"data={data.name}", f"data.split={data.split}", f"data.max_samples={data.max_samples}"]
    same += [f"trainer.{key}={value}" for key, value in config.trainer.items() if key in _PLACEMENT]
    for override in overrides:
        key = override.removeprefix("--").partition("=")[0]
        if key.startswith("data.") or key.removeprefix("method.") in result.protocol:
            same.append(override)
    return same


@rank_zero_only
def _report(results: list[Result], folder: Path) -> None:
    views = [BoardView(board) for board in rank(Entry(result, "") for result in results)]
    generated = results[0].protocol.get("generated") == "yes"
    write_files(folder, {REPORT: render_page("demo.html", title="Demo", views=views, generated=generated)})
    console = plain_console()
    print_boards(console, views)
    console.print(f"Report: {folder / REPORT}")
