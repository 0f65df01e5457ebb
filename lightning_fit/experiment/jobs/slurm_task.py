"""What each task of a SLURM job runs: the job's command, and the requeue after it has saved.

submitit's own handler requeues at once, whereas a run can save only between two steps. So the command is a child
process, signals are passed on to it, and the job is requeued when it has exited.
"""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_REQUEUE_SECONDS = 10
"""Of the time between the warning and the limit, this much is kept for the requeue."""


def status_file(folder: Path, job_id: str) -> Path:
    """Holds the first task's exit status. SLURM itself forgets a job minutes after its end."""
    return folder / f"{job_id}_status.txt"


def ask_slurm(*command: str) -> str | None:
    """The output of one of SLURM's commands, or None if it fails, as it does while the controller is down."""
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None


def job_is_ending() -> bool:
    """Whether SLURM is taking this process's job off its nodes, for another reason than that it was cancelled."""
    if (job_id := os.environ.get("SLURM_JOB_ID")) is None:
        return False
    facts = dict(re.findall(r"(\w+)=(\S*)", ask_slurm("scontrol", "show", "job", job_id) or ""))
    if facts.get("JobState", "RUNNING") == "RUNNING":
        return facts.get("PreemptTime", "None") != "None"  # set during a pre-emption's grace time
    # While its processes end, a job is COMPLETING whatever the cause. Only a requeue counts a restart.
    requeued = int(facts.get("Restarts", 0)) > int(os.environ.get("SLURM_RESTART_COUNT", 0))
    return requeued or facts.get("Reason") == "TimeLimit" or facts.get("PreemptTime", "None") != "None"


@dataclass(frozen=True)
class SlurmTask:
    command: list[str]
    environment: dict[str, str]
    log: Path
    """For the first task. The others write to submitit's files."""
    folder: Path
    signal_delay_s: int
    max_requeues: int

    def __call__(self) -> None:
        job_id, first = os.environ["SLURM_JOB_ID"], os.environ.get("SLURM_PROCID", "0") == "0"
        with self.log.open("ab") if first else nullcontext() as output:
            status, signalled = self._run(output)
        if status and signalled:
            # After scancel, or a pre-emption that SLURM requeues by itself, the job is no longer running.
            if not first or (ask_slurm("squeue", "-h", "-j", job_id, "-o", "%T") or "RUNNING").strip() != "RUNNING":
                return
            if (problem := self._requeue(job_id)) is None:
                return
            with self.log.open("a", encoding="utf-8") as log:
                print(f"error: {problem} Repeat the command with resume=true.", file=log)
        if first:
            status_file(self.folder, job_id).write_text(f"{status}\n", encoding="utf-8")
        if status:
            sys.exit(status if status > 0 else 128 - status)  # srun then ends the tasks that are waiting for this one

    def _run(self, output: Any) -> tuple[int, bool]:
        """The command's exit status, and whether SLURM asked it to stop."""
        environment = {**_rendezvous(), **os.environ, **self.environment}
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)  # submitit's signal, at which the child would die unsaved
        child = subprocess.Popen(self.command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        signalled: list[float] = []

        def pass_on(number: int, _frame: Any) -> None:
            signalled.append(time.monotonic())
            child.send_signal(signal.SIGTERM if number == signal.SIGTERM else signal.SIGUSR1)
            os.write(2, f"Passed {signal.Signals(number).name} on to the command.\n".encode())

        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
            signal.signal(number, pass_on)
        patience = max(self.signal_delay_s - _REQUEUE_SECONDS, self.signal_delay_s / 2)
        while child.poll() is None:
            if signalled and time.monotonic() - signalled[0] > patience:
                child.kill()  # it goes on from its last regular checkpoint
            time.sleep(0.1)
        return child.returncode, bool(signalled) or child.returncode in (-signal.SIGUSR1, 128 + signal.SIGUSR1)

    def _requeue(self, job_id: str) -> str | None:
        """Why the job could not be requeued, if so."""
        if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= self.max_requeues:
            return f"The job was stopped again after {self.max_requeues} requeues, which is max_requeues."
        return "SLURM refused to requeue the job." if ask_slurm("scontrol", "requeue", job_id) is None else None


def _rendezvous() -> dict[str, str]:
    """Lightning takes the first node's name for its address, but only SLURM need be able to resolve that name."""
    if os.environ.get("SLURM_NTASKS", "1") == "1":
        return {}
    names = (ask_slurm("scontrol", "show", "hostnames") or "").split()
    address = re.search(r"NodeAddr=(\S+)", (names and ask_slurm("scontrol", "show", "node", names[0])) or "")
    return {"MASTER_ADDR": address[1]} if address else {}
