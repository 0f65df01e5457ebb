import csv
import re
import shlex
import shutil
import subprocess
from pathlib import Path

TUTORIALS = Path(__file__).parents[3] / "docs/tutorials"
BRIEF = "trainer.max_steps=2 trainer.limit_val_batches=0 data.clips=8 data.batch_size=4 data.max_samples=500"
SMALL = "wandb.mode=disabled method.metric_vertices=16 method.fitter.widths=[8] trainer.enable_progress_bar=false"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (TUTORIALS / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    return [shlex.split(line)[1:] for block in blocks(page, "sh") for line in block.splitlines()]


def test_the_tutorial_ends_in_a_table_that_compiles(cli):
    for words in commands("publish-a-table.md"):
        outcome = cli(*words, *f"{BRIEF} {SMALL} seed=0,1".split() if words[0] == "train" else ["--no-wandb"])
        assert outcome.exit_code == 0, outcome.stderr
    rows = {row["model"]: row for row in csv.DictReader(Path("runs/study/leaderboard.csv").read_text().splitlines())}
    assert rows["two-iterations"]["seeds"] == "0 1" and 0 < float(rows["three-iterations"]["p_value"]) <= 1
    if shutil.which("pdflatex"):
        Path("paper.tex").write_text(blocks("publish-a-table.md", "latex")[0])
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True, input=b"")
