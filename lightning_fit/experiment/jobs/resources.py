"""The file that `--slurm` names: what each job asks of the cluster.

Keys are those of `sbatch`, with hyphens or underscores. submitit's spellings of them are accepted too.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_fit.experiment.yaml_schema import Section

_COUNTS = ("nodes", "ntasks_per_node", "cpus_per_task", "cpus_per_gpu")
_WORDS = ("partition", "account", "qos", "constraint", "gres", "gpus_per_node", "mem", "mem_per_cpu", "mem_per_gpu")
_MORE_WORDS = ("job_name", "exclude", "nodelist", "comment", "mail_type", "mail_user")
_OWN = ("time", "mem_gb", "exclusive", "signal_delay_s", "max_requeues", "environment", "sbatch")
_SUBMITIT = {
    "timeout_min": "time",
    "tasks_per_node": "ntasks_per_node",
    "name": "job_name",
    "additional_parameters": "sbatch",
    "max_num_timeout": "max_requeues",
}
_RESERVED = (
    "array",
    "chdir",
    "error",
    "no_requeue",
    "ntasks",
    "open_mode",
    "output",
    "requeue",
    "signal",
    "wait",
    "wrap",
)
_TIME = re.compile(r"(?:(\d{1,4})-)?(\d{1,6})(?::(\d\d?))?(?::(\d\d?))?", re.ASCII)


@dataclass(frozen=True)
class Resources:
    path: Path
    options: dict[str, Any]
    """Options of `sbatch` that submitit knows by name. `time` is in minutes."""
    sbatch: dict[str, Any]
    """Any others."""
    environment: dict[str, str]
    signal_delay_s: int
    """How long before its time limit a job is told to save."""
    max_requeues: int

    @property
    def placement(self) -> dict[str, int]:
        """The trainer's keys that give each task one device. A job of one task may start several itself."""
        nodes, tasks = self.options["nodes"], self.options["ntasks_per_node"]
        return {"num_nodes": nodes, "devices": tasks} if nodes * tasks > 1 else {"num_nodes": 1}


def read_resources(path: str | Path) -> Resources:
    """Read and check a resources file."""
    top = _in_sbatch_spelling(Section.read(Path(path).expanduser()))
    if "setup" in top.entries:
        remedy = "Jobs inherit this shell's environment: load modules before the command, or use `environment`."
        raise top.error("has `setup`, but commands are never run from a file", remedy)
    top.allow(*_COUNTS, *_WORDS, *_MORE_WORDS, *_OWN)
    options: dict[str, Any] = {"nodes": 1, "time": _minutes(top)}
    options |= {key: top.number(key, above=0, kind=int) for key in _COUNTS if top.entries.get(key) is not None}
    options |= {key: _word(top, key) for key in (*_WORDS, *_MORE_WORDS) if top.entries.get(key) is not None}
    gpus = options.get("gpus_per_node", "0").rpartition(":")[2]
    if not gpus.isdecimal():
        raise top.error(f"has '{options['gpus_per_node']}' for `gpus_per_node`", "Write a number, or TYPE:NUMBER.")
    if not int(gpus):
        options.pop("gpus_per_node", None)
    options.setdefault("ntasks_per_node", int(gpus) or 1)
    if (gigabytes := top.number("mem_gb", default=None, above=0)) is not None:
        options["mem"] = f"{math.ceil(gigabytes * 1024)}M"
    if top.get("exclusive", bool, False):
        options["exclusive"] = True

    # SLURM may send the signal up to a minute early.
    latest = 60 * options["time"] - 61
    delay = top.number("signal_delay_s", default=max(1, min(120, latest // 2)), above=0, kind=int)
    if delay > latest:
        problem = f"leaves no time to work: jobs save {delay} s before their limit of {options['time']} min"
        raise top.error(problem, "Raise `time`, or lower `signal_delay_s`.")
    requeues = top.number("max_requeues", default=100, above=-1, kind=int)
    return Resources(top.path, options, _other_options(top), _environment(top), delay, requeues)


def _in_sbatch_spelling(top: Section) -> Section:
    entries: dict[str, Any] = {}
    for written, value in top.entries.items():
        key = str(written).replace("-", "_").removeprefix("slurm_")
        key = _SUBMITIT.get(key, key)
        if key in entries:
            raise top.error(f"gives `{key}` twice, once as `{written}`", "Remove one.")
        entries[key] = int(value) if isinstance(value, str) and re.fullmatch(r"[1-9][0-9]{0,8}", value) else value
    return Section(entries, top.path)


def _minutes(top: Section) -> int:
    """`time`, in any of sbatch's forms."""
    written = top.get("time", object, 240)
    if (match := _TIME.fullmatch(str(written))) is not None:
        days, *parts = match.groups()
        numbers = [int(part) for part in parts if part is not None]
        units = (3600, 60, 1) if days is not None or len(numbers) == 3 else (60, 1)
        seconds = 86400 * int(days or 0) + sum(number * unit for number, unit in zip(numbers, units, strict=False))
        if seconds:
            return math.ceil(seconds / 60)
    raise top.error(f"has {written!r:.60} for `time`", "Write minutes, HOURS:MM:SS or DAYS-HOURS.")


def _word(section: Section, key: Any) -> str:
    """A line break would end the `#SBATCH` line, and what followed it would be run."""
    value = section.entries[key]
    if type(value) not in (str, int, float) or not str(value).isprintable():
        raise section.error(f"has {value!r:.60} for `{key}`", "It must be one line of text, or a number.")
    return str(value)


def _other_options(top: Section) -> dict[str, Any]:
    if top.entries.get("sbatch") is None:
        return {}
    section, options = top.section("sbatch"), {}
    for written, value in section.entries.items():
        key = str(written).replace("-", "_")
        if not re.fullmatch(r"[a-z][a-z_]*", key) or key in _RESERVED:
            raise section.error(
                f"cannot set '{written}'",
                "Use sbatch's long options, other than those for a job's tasks, signals and files.",
            )
        if key in (*_COUNTS, *_WORDS, *_MORE_WORDS, "time"):
            raise section.error(f"has '{written}'", "Move it to the top level of the file.")
        if value is not False:
            options[key] = True if value is True else _word(section, written)
    return options


def _environment(top: Section) -> dict[str, str]:
    if top.entries.get("environment") is None:
        return {}
    section = top.section("environment")
    for name in section.entries:
        if not re.fullmatch(r"[A-Za-z_]\w*", str(name), re.ASCII):
            raise section.error(f"has '{name}', which cannot name a variable", "Write NAME: value.")
    return {
        name: str(value).lower() if isinstance(value, bool) else _word(section, name)
        for name, value in section.entries.items()
    }
