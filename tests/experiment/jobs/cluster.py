"""A real SLURM of two one-CPU nodes on loopback, with its own daemons, key, ports and folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

PATIENCE = 900
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun")

# A requeued job waits for its old credentials to expire, which takes two minutes by default.
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
MailProg=/bin/true
MessageTimeout=60
KillWait=300
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,sched_min_interval=0,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
SlurmdParameters=config_overrides
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=1
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=1
PartitionName=usual Nodes=n1,n2 Default=YES PriorityTier=1
PartitionName=urgent Nodes=n1,n2 PriorityTier=2 PreemptMode=OFF
"""


@dataclass
class Cluster:
    folder: Path

    def __call__(self, *command):
        return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout.strip()

    def jobs(self, states="PENDING,RUNNING,COMPLETING"):
        return self("squeue", "--noheader", f"--states={states}", "--format=%i", "--sort=i").split()

    def fact(self, job, name):
        return dict(word.split("=", 1) for word in self("scontrol", "show", "job", job).split() if "=" in word)[name]

    def preempt(self):
        """Take both nodes for a moment, with a job of higher priority."""
        self("sbatch", "--partition=urgent", "--nodes=2", "--output=/dev/null", "--wrap=true")

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, (self.folder / "controller.log").read_text()[-3000:]
            time.sleep(0.2)

    def clear(self):
        if jobs := self.jobs():
            subprocess.run(["scancel", "--full", "--signal=KILL", *jobs], capture_output=True)
            self.wait_until(lambda: not self.jobs())


@contextmanager
def running_cluster():
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    programs = {name: shutil.which(name, path=path) for name in PROGRAMS}
    if not all(programs.values()) or os.geteuid() != 0:
        pytest.skip("needs root, and the Debian packages slurmctld, slurmd, slurm-client and munge")
    host, hosts = socket.gethostname().partition(".")[0], Path("/etc/hosts").read_text().splitlines()
    if not any(line.split()[:1] == ["127.0.0.1"] and host in line.split() for line in hosts):
        pytest.skip(f"SLURM listens on the address of {host}, which /etc/hosts does not give as 127.0.0.1")

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))  # a socket's path is short
        folder.chmod(0o755)
        with ExitStack() as probes:
            ports = [probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(3)]
        (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder, ports=ports))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_", "SRUN_"))]:
            patch.delenv(name)
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        cluster, output = Cluster(folder), stack.enter_context((folder / "daemons.log").open("w"))

        def start(name, *arguments):
            daemon = stack.enter_context(subprocess.Popen([programs[name], *arguments], stdout=output, stderr=output))
            stack.callback(daemon.terminate)
            return daemon

        files = (f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed"))
        munge = start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        cluster.wait_until(lambda: (folder / "munge").exists() or munge.poll() is not None)
        daemons = [munge, start("slurmctld", "-D"), *(start("slurmd", "-D", "-N", node) for node in ("n1", "n2"))]

        def ready():
            assert all(daemon.poll() is None for daemon in daemons), (folder / "daemons.log").read_text()
            listing = subprocess.run(["sinfo", "-h", "-N", "-p", "usual", "-o", "%T"], capture_output=True, text=True)
            return listing.stdout.split() == ["idle", "idle"]

        cluster.wait_until(ready)
        stack.callback(cluster.clear)
        yield cluster
