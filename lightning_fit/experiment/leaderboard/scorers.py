"""Rows of a leaderboard that a function scores, such as the files that a `fit` command exports.

A scorer takes its row's `key=value` words as a dict, and returns a `Result` for each row of the board. If its module
has a function `check` of the same argument, a dry run calls that. A suite file can name nothing but a scorer of this
table; an installed package adds its own through the entry-point group `lightning_fit.scorers`.
"""

import dataclasses
import hashlib
import json
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.config_files import parse_overrides
from lightning_fit.experiment.folders import RUNS, file_name
from lightning_fit.experiment.registry import Registry
from lightning_fit.experiment.results import Result

SCORERS: Registry[Any] = Registry(
    "scorer", "lightning_fit.scorers", {"files": "tools.file_protocol:score", "videos": "tools.real_videos:score"}
)


def score(name: str, words: Iterable[str] = ()) -> list[Result]:
    """Run a scorer, and save its results under `out=DIR`, by default `runs/results`."""
    from lightning_fit.experiment import provenance

    options = _options(words)
    if options.get("out") == "":
        raise InputError("out is empty. Give a folder, or leave it out.")
    folder = Path(options.pop("out", RUNS / "results")).expanduser()
    command = shlex.join(["lightning-fit", "score", name, *(f"{key}={value}" for key, value in options.items())])
    results = []
    for result in SCORERS[name](dict(options)):
        results.append(dataclasses.replace(result, command=result.command or command, created=provenance.now()))
        identity = json.dumps([result.model, result.protocol, result.seed, name, options], sort_keys=True)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        results[-1].save(folder / f"result-{file_name(result.model)}-{digest}.json")
    return results


def check(name: str, words: Iterable[str]) -> None:
    """Raise the `InputError` that the scorer can foresee."""
    if (own_check := getattr(sys.modules[SCORERS[name].__module__], "check", None)) is not None:
        own_check(_options(words))


def _options(words: Iterable[str]) -> dict[str, str]:
    words = list(words)
    parse_overrides(words)
    return dict(word.removeprefix("--").split("=", 1) for word in words)
