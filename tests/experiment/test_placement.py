"""Which processes form a run, given what SLURM puts in their environment."""

import pytest
import torch
from lightning.pytorch.utilities import rank_zero_only

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import make_trainer, quiet_lightning

ONE_TASK = {"NTASKS": 1, "NTASKS_PER_NODE": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0, "STEP_ID": 0}
LAST_OF_FOUR = {"NTASKS": 4, "NNODES": 2, "PROCID": 3, "LOCALID": 1, "NODEID": 1, "STEP_ID": 0}
JOB_SCRIPT = {"NTASKS": 4, "NNODES": 2, "PROCID": 0, "LOCALID": 0, "NODEID": 0, "TASK_PID": 1}


@pytest.fixture
def slurm(monkeypatch):
    def enter(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name if name.startswith("WANDB") else f"SLURM_{name}", str(value))
        rank_zero_only.rank = variables["PROCID"]  # as Lightning reads it when it is imported

    yield enter
    rank_zero_only.rank = 0


@pytest.mark.parametrize(
    ("variables", "keys", "ranks", "rank", "started_by_slurm"),
    [
        (ONE_TASK, {"devices": 2}, 2, 0, False),
        (JOB_SCRIPT, {}, 1, 0, False),
        (JOB_SCRIPT, {"devices": 2}, 2, 0, False),
        (LAST_OF_FOUR, {}, 4, 3, True),
        (LAST_OF_FOUR, {"devices": 2, "num_nodes": 2}, 4, 3, True),
        (LAST_OF_FOUR, {"devices": 1}, 1, 0, False),
        (LAST_OF_FOUR | {"WANDB_SWEEP_ID": "a"}, {}, 1, 0, False),
        (LAST_OF_FOUR | {"WANDB_SWEEP_ID": "a"}, {"devices": 2}, 2, 0, False),
    ],
)
def test_the_ranks_of_a_run(slurm, variables, keys, ranks, rank, started_by_slurm):
    slurm(variables)
    with quiet_lightning():
        trainer = make_trainer({"accelerator": "cpu", **keys})
    assert (trainer.world_size, trainer.global_rank, rank_zero_only.rank) == (ranks, rank, rank)
    assert ranks == 1 or trainer.strategy.cluster_environment.creates_processes_externally == started_by_slurm


@pytest.mark.parametrize(
    ("more", "keys", "message"),
    [({}, {"devices": 4}, "4 tasks, but .* is 4 x 2"), ({"STEP_TASKS_PER_NODE": "3,1"}, {}, "unevenly")],
)
def test_other_numbers_of_tasks_are_refused(slurm, more, keys, message):
    slurm(LAST_OF_FOUR | more)
    with quiet_lightning(), pytest.raises(InputError, match=message):
        make_trainer({"accelerator": "cpu", **keys})


def test_a_stray_hpc_checkpoint_is_not_scored(slurm, toy_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stray = torch.load(toy_run / "last.ckpt", weights_only=True)
    stray["state_dict"]["rate"] += 0.5
    torch.save(stray, "hpc_ckpt_1.ckpt")
    slurm(ONE_TASK)
    assert evaluate(toy_run, ["out=x"]).metrics == Result.load(toy_run / "result.json").metrics
