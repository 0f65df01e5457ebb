from pathlib import Path

import pytest

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.jobs.resources import read_resources


@pytest.fixture
def read(tmp_path):
    def write_and_read(text):
        (tmp_path / "cluster.yaml").write_text(text)
        return read_resources(tmp_path / "cluster.yaml")

    return write_and_read


def test_the_example_gives_each_gpu_a_task():
    resources = read_resources(Path(__file__).parents[3] / "examples/slurm.yaml")
    assert resources.placement == {"num_nodes": 2, "devices": 4} and resources.signal_delay_s == 120


def test_submitits_spelling_means_the_same_as_sbatchs(read):
    theirs = read("{timeout_min: 90, tasks_per_node: 2, slurm_partition: p, mem_gb: 1.5, gpus_per_node: 0}")
    assert theirs == read("{time: '1:30:00', ntasks-per-node: 2, partition: p, mem: 1536M}")


@pytest.mark.parametrize(
    ("time", "minutes"),
    [("45", 45), ("10:30", 11), ("4:00:00", 240), ("2-12", 3600), ("1-0:30", 1470), ("1-1:01:00", 1501)],
)
def test_times_are_read_as_sbatch_reads_them(read, time, minutes):
    assert read(f"time: {time}").options["time"] == minutes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node: 2", "Did you mean 'nodes'"),
        ("nodes: 0", "above 0"),
        ("time: 4h", "HOURS:MM:SS"),
        ("{time: 5, signal_delay_s: 300}", "no time to work"),
        ("{time: 5, timeout_min: 6}", "twice"),
        ("gpus_per_node: many", "TYPE:NUMBER"),
        ("setup: [module load cuda]", "never run"),
        ('partition: "a\\nb"', "one line"),
        ("sbatch: {wrap: hostname}", "cannot set"),
        ("sbatch: {nodes: 2}", "top level"),
        ("environment: {a b: 1}", "cannot name"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=f"cluster.yaml.*{message}"):
        read(text)


def test_without_slurm_the_command_says_so(cli, toy, monkeypatch):
    Path("cluster.yaml").write_text("nodes: 1")
    monkeypatch.setenv("PATH", "")
    outcome = cli("train", toy, "--slurm", "cluster.yaml")
    assert outcome.exit_code == 2 and "login node" in outcome.stderr and not Path("runs").exists()
