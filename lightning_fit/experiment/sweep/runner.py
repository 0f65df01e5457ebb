"""Runs or resumes a whole sweep.

>>> folder = sweep("sweeps/hmd.yaml", ["data=cmu"], trials=20, workers=2)
>>> (folder / "best.yaml").read_text()
"""

import dataclasses
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, natural_key
from lightning_fit.common.text import yaml_text
from lightning_fit.experiment.config_files import Text, flatten, parse_overrides
from lightning_fit.experiment.folders import RUNS, file_name, new_run
from lightning_fit.experiment.jobs import scheduler
from lightning_fit.experiment.jobs.launch import without
from lightning_fit.experiment.jobs.workers import choose_workers, refuse_launchers
from lightning_fit.experiment.report.tables import plain_console
from lightning_fit.experiment.sweep.file import SweepFile, read_sweep
from lightning_fit.experiment.sweep.space import Choice
from lightning_fit.experiment.sweep.state import STATE_FILE, SweepState
from lightning_fit.experiment.sweep.summary import print_progress, summarise
from lightning_fit.experiment.sweep.trials import Trials

DEFAULT_TRIALS = 20
SLURM_WORKERS = 4
"""Few enough that Bayesian search and Hyperband learn from the trials before."""

_PROBES = 16


def sweep(
    file: str | Path,
    overrides: Iterable[str] = (),
    trials: int | None = None,
    workers: int | None = None,
    slurm: str | Path | None = None,
) -> Path:
    """Run a wandb sweep file, and print how its trials did.

    Args:
        file: A sweep file, or the name of a shipped one.
        overrides: `out=` and `resume=` apply to the sweep. Every other goes to each trial, and pins a swept parameter.
        trials: Trials in all, earlier ones included. By default the file's `run_cap`, its whole grid, or 20.
        workers: Trials at a time. By default one on this machine, and four on SLURM.
        slurm: A YAML file of the resources for each trial. Without one, trials use this machine.

    Returns:
        The sweep's folder.
    """
    if (workers is not None and workers < 1) or (trials is not None and trials < 1):
        raise InputError("A sweep needs at least one trial and one worker.")
    refuse_launchers("A sweep")
    words = [override.removeprefix("--") for override in overrides]
    given = flatten(parse_overrides(words))
    resume = Text(given.get("resume", "false")).parse()
    if not isinstance(resume, bool):
        raise InputError(f"resume cannot be {resume!r}. Write resume=true or resume=false.")
    spec = _pinned(read_sweep(file), words)
    fresh = SweepState(spec.fingerprint, without(words, "out", "resume"))
    check_overrides(spec, fresh.overrides)
    count = workers or (1 if slurm is None else SLURM_WORKERS)
    pool = choose_workers(slurm, count, [*spec.overrides({}), *words], alone=False)

    total = trials or spec.run_cap or spec.grid_size or DEFAULT_TRIALS
    total = min(total, spec.grid_size or total)
    folder = _choose_folder(given.get("out"), f"{file_name(spec.name)}-sweep", fresh, resume)
    console = plain_console()
    with scheduler.sole_use(folder / ".lock", "A sweep"):
        state = _starting_state(folder, fresh, resume)
        console.print(f"{spec.method.capitalize()} search of up to {total} trials in {folder}")
        try:
            scheduler.run(Trials(spec, state, folder, total, lambda trial: print_progress(console, spec, trial)), pool)
        except KeyboardInterrupt:
            summarise(console, spec, state, folder)
            console.print("Interrupted. Add resume=true to the same command to go on.")
            raise
        summarise(console, spec, state, folder)
    if state.best(spec.objective) is None:
        first = next((trial for trial in state.trials if trial.error), state.trials[0])
        raise InputError(f"{spec.path}: no trial finished. See {folder / first.name}.log, which ends: {first.error}")
    return folder


def export(file: str | Path, overrides: Iterable[str], out: Path) -> None:
    """Write the sweep with these overrides in its command, for `wandb sweep`, which takes none."""
    words = [override.removeprefix("--") for override in overrides]
    if without(words, "out", "resume") != words:
        raise InputError("wandb's agent gives each trial a folder of its own. Leave out= and resume= off.")
    if out.exists():
        raise InputError(f"{out} exists. Delete it, or choose another name.")
    spec = _pinned(read_sweep(file), words)
    check_overrides(spec, words)
    with atomic_path(out) as temporary:
        temporary.write_text(yaml_text(spec.with_overrides(words)), encoding="utf-8")


def _pinned(spec: SweepFile, overrides: list[str]) -> SweepFile:
    given = flatten(parse_overrides(overrides))
    free = {key: each for key, each in spec.parameters.items() if given.keys().isdisjoint((key, f"{key}.name"))}
    return dataclasses.replace(spec, parameters=free)


def check_overrides(spec: SweepFile, overrides: list[str]) -> None:
    """Refuse a sweep that the config accepts at no probed point, such as one with a misspelt key.

    A value that is wrong only in some trials is left to fail there.
    """
    from lightning_fit.experiment.config import load_config

    errors = []
    for values in probe_values(spec):
        try:
            load_config(spec.experiment, [*spec.overrides(values), *overrides])
            return
        except InputError as error:
            errors.append(error)
    raise InputError(f"{spec.path}: {errors[0]}")


def probe_values(spec: SweepFile) -> Iterator[dict[str, Any]]:
    """A few points across the space. Later parameters step faster, so that the choices meet in varied pairs."""
    for probe in range(_PROBES):
        values = {}
        for position, (key, parameter) in enumerate(spec.parameters.items()):
            if isinstance(parameter, Choice):
                count = len(parameter.values)
                values[key] = parameter.value((probe + position * (probe // count)) % count)
            else:
                values[key] = parameter.value((probe + 0.5) / _PROBES)
        yield values


def _choose_folder(out: str | None, name: str, fresh: SweepState, resume: bool) -> Path:
    """`out`; or the latest folder of this very sweep, when resuming; or a new one."""
    if out is not None:
        return Path(out).expanduser()
    if resume:
        for path in sorted(RUNS.glob(f"*/{STATE_FILE}"), key=lambda path: natural_key(path.parent), reverse=True):
            ours = re.fullmatch(rf"{re.escape(name)}(-\d+)?", path.parent.name)
            if ours and _same_search(SweepState.load(path.parent), fresh):
                return path.parent
    return new_run(None, name).path


def _starting_state(folder: Path, fresh: SweepState, resume: bool) -> SweepState:
    if not (folder / STATE_FILE).exists():
        if any(folder.glob("trial-*")):
            raise InputError(f"{folder} holds trials but no {STATE_FILE}. Restore it, or choose another out=DIR.")
        return fresh
    if not resume:
        raise InputError(f"{folder} already holds a sweep. Add resume=true to continue it, or choose another out=DIR.")
    state = SweepState.load(folder)
    if not _same_search(state, fresh):
        raise InputError(
            f"{folder} holds a sweep of another file or with other overrides ({' '.join(state.overrides) or 'none'}). "
            "Repeat its command to resume it, or choose another out=DIR."
        )
    return state


def _same_search(first: SweepState, second: SweepState) -> bool:
    return (first.fingerprint, sorted(first.overrides)) == (second.fingerprint, sorted(second.overrides))
