"""The command in real processes: launchers, signals and kills. Everything talks over loopback."""

import json
import signal
import sys

import pytest
import wandb

from lightning_fit.experiment.checkpoints import read_checkpoint
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.training import train
from tests.experiment.support import COMMAND, Job, assert_same_model, logged, loopback, wandb_records

SLOW = ["trainer.max_steps=40", "method.step_seconds=0.05", "resume=true"]


@pytest.fixture
def hold(tmp_path):
    """Until this file is removed, the job in its folder cannot finish, however late the test interrupts it."""
    path = tmp_path / "job" / "hold"
    path.parent.mkdir()
    path.touch()
    return path


@pytest.fixture(scope="module")
def one_process(toy, tmp_path_factory):
    """What two processes must arrive at: one process that accumulates the same two batches."""
    out = tmp_path_factory.mktemp("runs") / "one"
    return train(toy, ["trainer.max_steps=40", "trainer.accumulate_grad_batches=2", f"out={out}"])


def test_two_processes_stop_on_sigterm_and_resume_under_torchrun(toy, one_process, hold, tmp_path):
    run = tmp_path / "job/runs/toy"
    with Job(
        [*COMMAND, "train", toy, *SLOW, "trainer.devices=2", "wandb.mode=offline"], tmp_path / "job", **loopback()
    ) as job:
        job.wait_until(lambda: logged(run))
        job.process.send_signal(signal.SIGTERM)  # to rank 0 alone
        hold.unlink()
        output = job.finish(128 + signal.SIGTERM)
    assert output.count("Add resume=true") == 1 and "Traceback" not in output
    assert len(list(run.glob("wandb/offline-run-*"))) == 1
    assert 0 < read_checkpoint(run / "last.ckpt")["global_step"] < 40

    network = loopback()
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*torchrun, f"--master-port={network['MASTER_PORT']}", "-m", "lightning_fit", "train", toy, *SLOW]
    with Job(command, tmp_path / "job", **network) as job:
        assert job.finish().count("Run folder") == 1
    assert list(run.parent.iterdir()) == [run]
    assert_same_model(run, one_process, tolerance=1e-5)
    result, expected = (Result.load(folder / "result.json") for folder in (run, one_process))
    assert result.metrics == pytest.approx(expected.metrics, rel=1e-4)
    assert result.protocol == expected.protocol and result.hardware.startswith("2 x ")


def test_a_killed_run_resumes_with_its_optimiser_schedule_and_wandb_id(toy, one_process, hold, tmp_path):
    run = tmp_path / "run"
    settings = [*SLOW, "trainer.accumulate_grad_batches=2", "checkpoint_every=2", "wandb.mode=offline", f"out={run}"]
    with Job([*COMMAND, "train", toy, *settings], tmp_path / "job") as job:
        job.wait_until(lambda: len(logged(run)) >= 25)
        job.process.kill()
        job.finish(-signal.SIGKILL)
    assert not (run / "model.safetensors").exists()
    (killed,) = run.glob("wandb/offline-run-*")

    train(toy, [*settings, "evaluate=false"])
    assert_same_model(run, one_process)
    assert logged(run, "lr") == logged(one_process, "lr")
    wandb.teardown()  # waits for the run's file to be closed
    (resumed,) = set(run.glob("wandb/offline-run-*")) - {killed}
    records = wandb_records(next(resumed.glob("*.wandb")))
    (identity,) = {record.run.run_id for record in records if record.HasField("run")}
    assert identity == json.loads((run / "run.json").read_text())["wandb_id"] and killed.name.endswith(identity)
