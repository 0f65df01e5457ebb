"""Runs, sweeps, suites and wandb's agents on a real SLURM."""

import csv
import json
import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest

from lightning_fit.experiment.checkpoints import read_checkpoint
from lightning_fit.experiment.jobs import scheduler, slurm
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train
from tests.experiment.jobs.cluster import running_cluster
from tests.experiment.jobs.wandb_server import Sweep, serving
from tests.experiment.leaderboard.test_tutorial import blocks, commands
from tests.experiment.support import ALONE, COMMAND, Job, assert_same_model, logged, loopback

EXAMPLES = Path(__file__).parents[3] / "examples"
FAKE_TRAIN = (sys.executable, "-S", str(Path(__file__).parents[1] / "sweep/fake_train.py"))
HELD = ["trainer.max_steps=40", "method.step_seconds=0.05"]
"""While a file `hold` exists, the toy method waits after its 30th step."""


@pytest.fixture(scope="module")
def daemons():
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(daemons, monkeypatch, tmp_path):
    """An idle cluster. The working folder has `one.yaml` and `two.yaml`, for jobs of that many nodes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name, value in {**ALONE, **loopback()}.items():
        monkeypatch.setenv(name, value)
    Path("one.yaml").write_text("time: 60\nsignal_delay_s: 900\n")
    Path("two.yaml").write_text("nodes: 2\ntime: 1:00:00\nsignal_delay_s: 900\n")
    yield daemons
    daemons.clear()


@pytest.fixture(scope="module")
def uninterrupted(toy, tmp_path_factory):
    """What two processes must arrive at: one process that accumulates the same two batches."""
    out = tmp_path_factory.mktemp("runs") / "one"
    return train(toy, ["trainer.max_steps=40", "trainer.accumulate_grad_batches=2", f"out={out}"])


def without_gpus(example):
    lines = (EXAMPLES / example).read_text().splitlines(keepends=True)
    Path(example).write_text("".join(line for line in lines if "--gpus" not in line))
    return example


def release_after_signal():
    time.sleep(3)  # SLURM does not tell when a signal has arrived
    Path("hold").unlink()


def held(*runs):
    return lambda: all(len(logged(run)) >= 30 for run in runs)


def test_a_run_on_two_nodes_survives_preemption_and_the_loss_of_its_terminal(toy, uninterrupted, cluster, cli):
    Path("job").mkdir()
    Path("job/hold").touch()
    run, words = (
        Path("job/runs/toy").absolute(),
        ["train", toy, *HELD, "wandb.mode=offline", "--slurm", Path("two.yaml").absolute()],
    )
    with Job([*COMMAND, *words], Path("job")) as job:
        job.wait_until(held(run))
    (first,) = cluster.jobs()
    cluster.preempt()
    cluster.wait_until(lambda: cluster.fact(first, "Restarts") == "1")
    cluster.wait_until(lambda: "Passed SIGTERM" in (run / f"train.slurm/{first}_0_log.out").read_text())
    Path("job/hold").unlink()

    os.chdir("job")
    outcome = cli(*words, "resume=true")
    assert outcome.exit_code == 0 and f"following SLURM job {first}" in outcome.stdout, outcome
    output = (run / "train.log").read_text()
    assert "SIGTERM: stopped at step 3" in output and "Traceback" not in output
    assert_same_model(run, uninterrupted, tolerance=1e-5)
    assert logged(run, "lr") == logged(uninterrupted, "lr")
    result, expected = (Result.load(folder / "result.json") for folder in (run, uninterrupted))
    assert result.metrics == pytest.approx(expected.metrics, rel=1e-4) and result.hardware.startswith("2 x ")
    assert "centre_mm" in outcome.stdout and cluster.fact(first, "NodeList") == "n[1-2]"


def test_the_example_script_saves_and_requeues(toy, cluster):
    Path("hold").touch()
    job = cluster(
        "sbatch", "--parsable", "--ntasks-per-node=1", "--cpus-per-task=1", without_gpus("slurm.sh"), toy, *HELD
    )
    run = Path(f"runs/slurm-{job}")
    cluster.wait_until(lambda: held(run)() or not cluster.jobs())
    cluster("scancel", "--signal=USR1", job)
    release_after_signal()
    cluster.wait_until(lambda: cluster.fact(job, "JobState") not in ("RUNNING", "COMPLETING"))
    assert cluster.fact(job, "Restarts") == "1", Path(f"slurm-{job}.out").read_text()
    checkpoint = read_checkpoint(run / "last.ckpt")
    assert 30 <= checkpoint["global_step"] < 40 and checkpoint["Clouds"]["drawn"] == 2 * checkpoint["global_step"]


@pytest.fixture
def fake_sweep(cluster, monkeypatch):
    """Trials of a script that starts in milliseconds. The one whose x is `pause` waits, in its first start."""
    monkeypatch.setattr(scheduler, "PROGRAM", FAKE_TRAIN)
    monkeypatch.setattr("lightning_fit.experiment.sweep.runner.check_overrides", lambda *_: None)

    def write(values, **keys):
        command = ["lightning-fit", "train", "toy", "${args_no_hyphens}"]
        content = {"command": command, "method": "grid", "metric": {"name": "val/error"}, **keys}
        Path("sweep.yaml").write_text(json.dumps({**content, "parameters": {"x": {"values": values}}}))
        return "sweep", "sweep.yaml", "out=s"

    return write


def when_paused(monkeypatch, act):
    """Call `act` with the job's id, once, when a trial has paused."""
    poll, acted = slurm.SlurmProcess.poll, []

    def watch(process):
        if not acted and list(Path("s").glob(f"{process._job.log.stem}/paused")):
            acted.append(True)
            act(process._id)
        return poll(process)

    monkeypatch.setattr(slurm.SlurmProcess, "poll", watch)


def outcomes():
    return [(each["status"], each["error"]) for each in json.loads(Path("s/sweep.json").read_text())["trials"]]


def test_a_sweep_requeues_at_the_time_limit_and_records_a_failure(cluster, fake_sweep, cli, monkeypatch):
    when_paused(monkeypatch, lambda job: cluster("scancel", "--signal=USR1", job))
    outcome = cli(*fake_sweep([0.9, 0.3, "crash", 0.5]), "pause=0.3", "--slurm", "two.yaml")
    assert outcome.exit_code == 0 and "Best: s/trial-001" in outcome.stdout, outcome
    assert outcomes() == [("finished", ""), ("finished", ""), ("failed", "error: it broke"), ("finished", "")]
    starts = [json.loads(line) for line in Path("s/trial-001/starts.jsonl").read_text().splitlines()]
    assert Path("s/trial-001/saved").exists() and len(starts) == 4
    assert {(start["trainer.num_nodes"], start["WANDB_RUN_GROUP"]) for start in starts} == {("2", "s")}


def test_hyperband_cancels_a_weak_trial(cluster, fake_sweep, cli):
    words = fake_sweep([0.5, 0.9], early_terminate={"type": "hyperband", "min_iter": 2})
    assert cli(*words, "pause=0.9", "--slurm", "one.yaml", "--workers", 1).exit_code == 0
    assert outcomes() == [("finished", ""), ("stopped", "")] and Path("s/trial-001/saved").exists()
    assert not cluster.jobs()


def test_interrupting_a_sweep_cancels_its_jobs(cluster, fake_sweep, cli, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start by ignoring it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    when_paused(monkeypatch, lambda job: signal.raise_signal(signal.SIGINT))
    assert cli(*fake_sweep([0.9]), "pause=0.9", "--slurm", "one.yaml").exit_code == 130
    assert outcomes() == [("running", "")] and Path("s/trial-000/saved").exists() and not cluster.jobs()


def test_requeues_are_limited(cluster, fake_sweep, cli, monkeypatch):
    Path("one.yaml").write_text("max_requeues: 0")
    when_paused(monkeypatch, lambda job: cluster("scancel", "--signal=USR2", job))  # submitit's own signal
    outcome = cli(*fake_sweep([0.9]), "pause=0.9", "--slurm", "one.yaml")
    assert outcome.exit_code == 2 and "max_requeues" in outcome.stderr and Path("s/trial-000/saved").exists()


def test_a_suite_is_scored_on_the_cluster_and_ranked(uninterrupted, cluster, cli):
    Path("suite.yaml").write_text(json.dumps({"models": [f"'{uninterrupted}' name=there"]}))
    outcome = cli("leaderboard", "Zoë's runs", "--suite", "suite.yaml", "--slurm", "one.yaml", "--no-wandb")
    assert outcome.exit_code == 0, outcome
    (row,) = csv.DictReader(Path("Zoë's runs/leaderboard.csv").read_text().splitlines())
    assert float(row["centre_mm"]) == pytest.approx(Result.load(uninterrupted / "result.json").metrics["centre_mm"])


def test_the_tutorials_commands_reach_the_leaderboard(cluster, cli, monkeypatch):
    monkeypatch.setattr(scheduler, "PROGRAM", (sys.executable, "-S", str(Path(__file__).with_name("fake_run.py"))))
    Path("cluster.yaml").write_text(blocks("cluster.md", "yaml")[0].replace("gpus_per_node: 4", ""))
    for words in commands("cluster.md"):
        outcome = cli(*words)
        assert outcome.exit_code == 0, outcome
    rows = {row["model"]: row["seeds"] for row in csv.DictReader(Path("runs/leaderboard.csv").read_text().splitlines())}
    assert rows == {"hmd": "0", "tuned": "0 1", **{f"hmd-00{number}": "0" for number in range(4)}}
    assert "num_nodes" not in Path("runs/hmd-sweep/best.yaml").read_text()


@pytest.mark.parametrize(
    ("resources", "words", "message"),
    [("partition: absent", [], "invalid partition"), ("nodes: 2", ["trainer.devices=4"], "makes it 1")],
)
def test_what_the_cluster_cannot_run_is_refused_and_leaves_nothing(toy, cluster, cli, resources, words, message):
    Path("one.yaml").write_text(resources)
    outcome = cli("train", toy, *words, "--slurm", "one.yaml")
    assert outcome.exit_code == 2 and message in outcome.stderr and "one.yaml" in outcome.stderr
    assert not list(Path().glob("runs/*"))


def test_wandb_agents_on_every_task_stop_early_and_are_preempted(toy, uninterrupted, cluster, monkeypatch):
    words = [str(toy), *HELD, "wandb.mode=auto", "evaluate=false", "${args_no_hyphens}"]
    config = {"program": "lightning-fit", "command": ["${env}", "${program}", "train", *words]}
    # The weak trial cannot finish by itself, and the good one waits while `hold` exists.
    weak = "weak", {"trainer.devices": 2, "trainer.max_steps": 10**6, "method.step_seconds": 0}
    good = "good", {"trainer.accumulate_grad_batches": 2}
    Path("hold").touch()
    with serving(Sweep(config, [weak, good])) as sweep:
        for name, value in sweep.environment.items():
            monkeypatch.setenv(name, value)
        options = ["--parsable", "--ntasks=2", "--cpus-per-task=1", "--output=agents.log"]
        job = cluster(
            "sbatch", *options, without_gpus("slurm-agents.sh"), "--max-consecutive-failed-runs=1", "lab/project/sweep"
        )

        def output():
            return Path("agents.log").read_text() if Path("agents.log").exists() else ""

        def wait_until(condition):
            cluster.wait_until(lambda: condition() or "failed runs" in output() or not cluster.jobs())
            assert condition() and "failed runs" not in output(), output()

        wait_until(lambda: logged(Path("runs/toy-weak")))
        sweep.to_stop.add("weak")
        wait_until(lambda: "finished run: weak" in output())
        wait_until(held(Path("runs/toy-good")))
        cluster.preempt()
        wait_until(lambda: "CANCELLED AT" in output())
        release_after_signal()
        wait_until(lambda: 143 in sweep.runs["good"].exit_codes)
        assert sweep.runs["good"].preempted and not sweep.runs["weak"].preempted
        sweep.waiting.append(good)  # as the server does with a run that was pre-empted
        wait_until(lambda: sweep.runs["good"].exit_codes[-1] == 0)
        cluster.clear()

    assert sweep.runs["weak"].exit_codes == [0]
    assert not re.search(r'File ".*lightning_fit/', output())  # the agents print tracebacks of their own at SIGTERM
    assert cluster.fact(job, "Restarts") == "1" and not sweep.strays
    assert read_checkpoint(Path("runs/toy-weak/last.ckpt"))["Clouds"]["drawn"] > len(logged(Path("runs/toy-weak")))
    assert_same_model(Path("runs/toy-good"), uninterrupted)
    for name, run in sweep.runs.items():
        losses = [(row["trainer/global_step"], row["train/loss"]) for row in run.history if "train/loss" in row]
        local = logged(Path(f"runs/toy-{name}"))
        assert set(losses) <= set(local) and losses[-1] == local[-1] and run.sweep == "sweep"
        assert len(losses) >= len(local) - 3  # SIGTERM ends wandb's service before the step is over
