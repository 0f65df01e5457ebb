"""Stands in for `lightning-fit train` without importing torch. Its score is (x - 0.3)² + 1 / report."""

import json
import os
import signal
import sys
import time
from pathlib import Path

options = dict(word.split("=", 1) for word in sys.argv[3:])
folder = Path(options["out"])
resumed = (folder / "paused").exists()
first_task = os.environ.get("SLURM_PROCID", "0") == "0"
folder.mkdir(exist_ok=True)
with (folder / "starts.jsonl").open("a") as starts:
    names = ("WANDB_RUN_GROUP", "WANDB_RUN_ID", "WANDB_PROJECT")
    print(json.dumps({"pid": os.getpid(), **options, **{name: os.getenv(name) for name in names}}), file=starts)
(folder / "config.yaml").write_text(f"x: {options['x']}\ndata: made-up\n")


def wait_for(path):
    deadline = time.monotonic() + 300
    while not path.exists():
        if time.monotonic() > deadline:
            sys.exit(f"error: {path} never came")
        time.sleep(0.01)


def save_and_exit(*_):
    (folder / "saved").touch()
    sys.exit(143)


for number in (signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN if options.get("deaf") else save_and_exit)
if not first_task:
    if options["x"] == "crash":  # as a rank does that waits for one which has failed
        wait_for(folder.parent / "go")
    sys.exit()
if options["x"] == "crash":
    sys.exit("error: it broke")
if options["x"] == "killed":
    os.kill(os.getpid(), signal.SIGKILL)
if "meet" in options:
    wait_for(folder.parent / options["meet"] / "config.yaml")

with (folder / "metrics.csv").open("w", buffering=1) as log:
    print("step,train/loss,val/error", file=log)
    for report in range(1, 5):
        print(f"{report},9,\n{report},,{(float(options['x']) - 0.3) ** 2 + 1 / report}", file=log)
        if report == 2 and options["x"] == options.get("pause") and not resumed:
            (folder / "paused").touch()
            wait_for(folder.parent / "go")
