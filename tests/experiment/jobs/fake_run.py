"""Stands in for `lightning-fit train hmd` without importing torch: it leaves a run's config, log and result."""

import json
import os
import sys
from pathlib import Path

options = dict(word.split("=", 1) for word in sys.argv[3:])
if os.environ["SLURM_PROCID"] == "0":
    folder, seed = Path(options["out"]), int(options.get("seed", 0))
    folder.mkdir(exist_ok=True)
    (folder / "config.yaml").write_text(f"base: hmd\ntrainer: {{num_nodes: {options['trainer.num_nodes']}}}\n")
    (folder / "metrics.csv").write_text("step,val/mpjpe_mm\n0,90\n")
    protocol = {"split": "val" if "trial" in folder.name else "test"}
    result = {"model": options["name"], "seed": seed, "protocol": protocol, "samples": 1, "metrics": {"mpjpe_mm": seed}}
    (folder / "result.json").write_text(json.dumps({"format_version": 1, **result}))
