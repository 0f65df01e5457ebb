"""The README's commands, as they stand, with arguments added that make them small."""

import re
import shlex
from pathlib import Path

import pytest

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
BLOCKS = [block for block in re.findall(r"```sh\n(.*?)```", README, re.DOTALL) if block.startswith("lightning-fit")]

DATA = ["data.clips=8", "data.max_samples=8", "wandb.mode=disabled", "trainer.enable_progress_bar=false"]
TRAINING = [*DATA, "data.batch_size=4", "data.val_samples=4", "trainer.max_steps=2"]
SMALL = {"train": TRAINING, "eval": DATA, "sweep": ["--trials", "1", *TRAINING, "evaluate=false"]}


@pytest.mark.parametrize("block", BLOCKS, ids=["own files", "research"])
def test_the_commands_run_in_order_and_write_their_files(block, cli, tmp_path):
    for line in block.splitlines():
        _, *words = shlex.split(line, comments=True)
        outcome = cli(*words, *(["--frames", "6"] if words[0] == "data" else SMALL.get(words[0], [])))
        assert outcome.exit_code == 0, f"{line}\n{outcome.stderr}"
        for name in re.findall(r"--out (\S+)", line):
            assert (tmp_path / name).stat().st_size > 0
    assert "leaderboard" not in block or "hmd" in (tmp_path / "runs/leaderboard.html").read_text(encoding="utf-8")
