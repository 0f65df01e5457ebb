"""A suite file names models to evaluate under the same overrides.

overrides: [data=cmu, data.split=test]
models:
  - hmd
  - hmd method.visibility=half
"""

import shlex
import warnings
from collections.abc import Iterable
from pathlib import Path

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.config_files import parse_overrides
from lightning_fit.experiment.report.tables import plain_console, printable
from lightning_fit.experiment.yaml_schema import Section, locate


def read_suite(spec: str | Path, overrides: Iterable[str] = ()) -> list[list[str]]:
    """The arguments of `eval` for each model. Its own overrides beat the suite's, and the caller's beat both."""
    top = Section.read(locate(spec, "configs/suites"))
    top.allow("overrides", "models")
    shared, overrides = [str(word) for word in top.get("overrides", list, [])], list(overrides)
    parse_overrides(overrides)
    jobs = []
    for line in top.get("models", list):
        try:
            if not isinstance(line, str):
                raise ValueError("It is not text")
            model, *own = shlex.split(line)
            parse_overrides([*shared, *own])
        except (ValueError, InputError) as error:
            problem = f"cannot be used at {line!r:.80}. {str(error).rstrip('.')}"
            raise top.error(problem, "Write each model as the words that would follow `lightning-fit eval`.") from None
        jobs.append([model, *shared, *own, *overrides])
    if not jobs:
        raise top.error("has no models", "List them under `models`.")
    return jobs


def run_suite(spec: str | Path, out: str | Path, overrides: Iterable[str] = ()) -> list[str]:
    """Evaluate every model into `out`, and return the names of those that could not be. The others still are."""
    jobs = read_suite(spec, overrides)
    from lightning.pytorch.utilities import rank_zero_only

    from lightning_fit.experiment.evaluation import evaluate

    failed = []
    for number, (model, *words) in enumerate(jobs, start=1):
        plain_console().print(printable(f"[{number}/{len(jobs)}] eval {shlex.join([model, *words])}"))
        try:
            evaluate(model, [*words, f"out={out}"])
        except InputError as error:
            failed.append(model)
            warnings.warn(f"{model} was not evaluated: {error}", InputWarning, stacklevel=2)
    if rank_zero_only.rank != 0:  # type: ignore[attr-defined]
        raise SystemExit  # Under DDP every rank runs the whole command, and only the first goes on to publish.
    if len(failed) == len(jobs):
        raise InputError(f"No model of the suite {spec} could be evaluated. See the warnings above.")
    return failed
