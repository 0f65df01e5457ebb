"""Training as jobs: several seeds of one experiment, or a run on SLURM.

>>> folder = launch("hmd", ["data=cmu", "seed=0,1,2"], slurm="cluster.yaml")
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.experiment.config_files import flatten, parse_overrides
from lightning_fit.experiment.folders import RUNS, RunFolder, file_name, new_run
from lightning_fit.experiment.jobs.scheduler import RunningJob, sole_use
from lightning_fit.experiment.jobs.workers import choose_workers, launches_processes, refuse_launchers, run_jobs
from lightning_fit.experiment.report.tables import plain_console, printable
from lightning_fit.experiment.results import Result

if TYPE_CHECKING:
    from lightning_fit.experiment.config import Experiment

_LOG = "train.log"
_LOCK = ".jobs.lock"
_SEEDS = "seed-*"


def without(overrides: Iterable[str], *keys: str) -> list[str]:
    """The overrides that set none of these keys."""
    return [word for word in overrides if word.removeprefix("--").partition("=")[0] not in keys]


def listed_seeds(overrides: Iterable[str]) -> list[int] | None:
    """The seeds of `seed=0,1,2`, or None if no list is given."""
    text = str(flatten(parse_overrides(overrides)).get("seed", ""))
    if "," not in text and not text.startswith("["):
        return None
    words = [word.strip() for word in text.removeprefix("[").removesuffix("]").rstrip(", ").split(",")]
    if not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
        raise InputError(f"Cannot read seed={text}. Write whole numbers with commas between them: seed=0,1,2.")
    seeds = [int(word) for word in words]
    if len(set(seeds)) < len(seeds):
        raise InputError(f"seed={text} repeats a seed, which would count one run twice. Name each once.")
    return seeds


def checked_config(experiment: str | Path, overrides: Sequence[str]) -> "Experiment":
    """The config of a run that is about to be sent off, or of each of its seeds."""
    from lightning_fit.experiment.config import load_config

    config = load_config(experiment, overrides if listed_seeds(overrides) is None else without(overrides, "seed"))
    if not config.kind.trainable:
        raise InputError(f"{experiment} is a baseline, with nothing to train. Run 'lightning-fit eval {experiment}'.")
    return config


def training_jobs(
    experiment: str | Path, overrides: Sequence[str], config: "Experiment", folder: Path, name: str
) -> dict[Path, RunningJob]:
    """The job of each run folder: `folder` itself, or `folder/seed-K` for a list of seeds."""
    words = ["train", str(experiment), *without(overrides, "out", "resume", "name"), f"name={name}"]
    if (seeds := listed_seeds(overrides)) is None:
        return {folder: RunningJob(name, [*words, f"out={folder}", "resume=true"], folder / _LOG)}
    words = [*without(words, "seed", "wandb.group"), f"wandb.group={config.wandb.group or folder.resolve().name}"]
    runs = {seed: folder / f"seed-{seed}" for seed in seeds}
    return {
        run: RunningJob(f"{name} seed={seed}", [*words, f"seed={seed}", f"out={run}", "resume=true"], run / _LOG)
        for seed, run in runs.items()
    }


def launch(
    experiment: str | Path, overrides: Iterable[str] = (), slurm: str | Path | None = None, workers: int | None = None
) -> Path:
    """Train each seed, here or on SLURM, and wait for them.

    Args:
        experiment: A shipped name or a YAML file.
        overrides: `key=value` words. `seed=0,1,2` makes a run for each seed, all under one name and wandb group.
        slurm: A YAML file of the resources for each run. Without one, runs use this machine.
        workers: Runs at a time. By default one on this machine, and all of them on SLURM.

    Returns:
        The run folder, or for a list of seeds the folder that holds a `seed-K` run folder for each.
    """
    overrides = list(overrides)
    refuse_launchers("Training with several seeds or --slurm")
    config = checked_config(experiment, overrides)
    pool = choose_workers(slurm, workers, overrides, alone=not launches_processes(config.trainer))
    folder = _choose_folder(config, file_name(config.name or Path(experiment).stem), listed_seeds(overrides))
    jobs = training_jobs(experiment, overrides, config, folder, config.name or folder.resolve().name)
    try:
        with sole_use(folder / _LOCK, "Training"):
            failed = run_jobs(list(jobs.values()), pool)
    except KeyboardInterrupt:
        plain_console().print(printable(f"Interrupted. Add out={folder} resume=true to the same command to go on."))
        raise
    finally:
        _discard_if_unused(folder)
    if failed:
        names = ", ".join(job.name for job in failed)
        raise InputError(f"{names} did not finish. Mend the cause above, and add out={folder} resume=true to go on.")
    return folder


def print_seeds(folder: Path) -> None:
    """The seeds' results as one row."""
    from lightning_fit.experiment.leaderboard.publish import print_boards
    from lightning_fit.experiment.leaderboard.ranking import Entry, rank
    from lightning_fit.experiment.leaderboard.views import BoardView

    files = [RunFolder(path).result for path in folder.glob(_SEEDS)]
    if entries := [Entry(Result.load(file), str(file)) for file in files if file.exists()]:
        print_boards(plain_console(), [BoardView(board) for board in rank(entries)])


def _choose_folder(config: "Experiment", stem: str, seeds: list[int] | None) -> Path:
    """`out`; or the latest folder of this very experiment, when resuming; or a new one."""

    def runs_in(folder: Path) -> list[RunFolder]:
        return [RunFolder(path) for path in (folder, *folder.glob(_SEEDS)) if _is_started(RunFolder(path))]

    def differences(folder: Path) -> set[str]:
        started = runs_in(folder)
        if any((run.path == folder) != (seeds is None) for run in started):
            return {"seed"}
        tree = config.to_tree()
        changed = {key for run in started if run.config.exists() for key in run.differences(tree)}
        # A run stores its paths in absolute form. The job itself compares those.
        return changed - {"body"} - ({"seed"} if seeds else set())

    if config.out is not None:
        folder = Path(config.out).expanduser()
        if runs_in(folder) and not config.resume:
            raise InputError(
                f"{folder} already holds a run. Add resume=true to continue it, or choose another out=DIR."
            )
        if changed := differences(folder):
            raise InputError(
                f"{folder} holds a run with other values for {', '.join(sorted(changed))}. "
                "Repeat its command to resume it, or choose another folder with out=DIR."
            )
        return folder
    if config.resume:
        for folder in sorted(RUNS.glob("*"), key=lambda path: natural_key(path.name), reverse=True):
            if re.fullmatch(rf"{re.escape(stem)}(-\d+)?", folder.name) and runs_in(folder) and not differences(folder):
                return folder
    return new_run(None, stem).path


def _is_started(run: RunFolder) -> bool:
    """Also while its job waits in the queue."""
    return run.is_taken() or (run.path / _LOG).with_suffix(".slurm").exists()


def _discard_if_unused(folder: Path) -> None:
    if folder.is_dir() and all(path.name == _LOCK for path in folder.iterdir()):
        (folder / _LOCK).unlink(missing_ok=True)
        folder.rmdir()
