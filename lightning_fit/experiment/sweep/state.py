"""What a sweep has done so far. It is the only thing that a resumed sweep needs, and is kept in `sweep.json`."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self, get_args

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.text import read_json
from lightning_fit.experiment.sweep.file import Objective

FORMAT_VERSION = 1
STATE_FILE = "sweep.json"

Status = Literal["running", "finished", "stopped", "failed"]


@dataclass
class Trial:
    number: int
    coordinates: dict[str, float]
    """Where the search placed it; see `space`."""
    values: dict[str, Any]
    status: Status = "running"
    history: list[float] = field(default_factory=list)
    """Every finite value of the sweep's metric that it has logged."""
    seconds: float = 0.0
    error: str = ""
    kept: float | None = None
    """The metric at the validation whose weights it kept, if those are not its last."""

    @property
    def name(self) -> str:
        return f"trial-{self.number:03d}"

    @property
    def score(self) -> float:
        """The last value logged, which is also what wandb ranks by; or with `keep=best`, that of the kept weights."""
        return self.history[-1] if self.kept is None else self.kept


@dataclass
class SweepState:
    fingerprint: str
    overrides: list[str]
    trials: list[Trial] = field(default_factory=list)

    def best(self, objective: Objective) -> Trial | None:
        """The best of the trials that ran to the end."""
        finished = [trial for trial in self.trials if trial.status == "finished"]
        return min(finished, key=lambda trial: objective.loss(trial.score), default=None)

    def save(self, folder: Path) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1, default=str)
        with atomic_path(folder / STATE_FILE) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / STATE_FILE
        stored = read_json(path)
        try:
            check_version(stored["format_version"], FORMAT_VERSION, path)
            trials = [Trial(**trial) for trial in stored["trials"]]
            for number, trial in enumerate(trials):
                trial.history = [float(value) for value in trial.history]
                trial.kept = None if trial.kept is None else float(trial.kept)
                unscored = trial.status in ("finished", "stopped") and not trial.history
                if trial.number != number or trial.status not in get_args(Status) or unscored:
                    raise ValueError(f"trial {number}")
            return cls(stored["fingerprint"], list(stored["overrides"]), trials)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or start anew with another out=.") from None
