"""A real SLURM of two nodes on this machine. Each claims 4 cores and 2 make-believe GPUs."""

import os
import shutil
import socket
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.isolation import isolated, wait_until

_CONF = """
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
# A requeued job waits for its credential to expire, by default for 120 s.
AuthInfo=socket={folder}/munge.sock,cred_expire=5
KillWait=10
StateSaveLocation={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdSpoolDir={folder}/%n
SlurmdPidFile={folder}/%n.pid
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
GresTypes=gpu
NodeName=DEFAULT CPUs=4 RealMemory=64000 Gres=gpu:2
NodeName=n1 NodeHostname=n1 NodeAddr=127.0.0.1 Port=17001
NodeName=n2 NodeHostname=n2 NodeAddr=127.0.0.1 Port=17002
PartitionName=long Nodes=n[1-2] Default=YES MaxTime=INFINITE State=UP
"""


@contextmanager
def private_slurm():
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "sbatch"))):
        pytest.skip("needs SLURM and munge")
    if not {0, 1} <= os.sched_getaffinity(0):
        pytest.skip("SLURM binds its tasks to the cores 0 and 1")
    # A socket's path must be short, which pytest's folders are not.
    with tempfile.TemporaryDirectory() as name, isolated() as cluster:
        folder, host = Path(name), socket.gethostname()
        (folder / "slurm.conf").write_text(_CONF.format(folder=folder, host=host.split(".")[0]))
        (folder / "gres.conf").write_text(f"Name=gpu File={folder}/gpu[0-1]\n")
        (folder / "hosts").write_text(f"127.0.0.1 localhost {host} n1 n2\n")
        for file in ("gpu0", "gpu1", "munge.key"):
            (folder / file).touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        cluster.environment["SLURM_CONF"] = str(folder / "slurm.conf")
        cluster.run("mount", "--bind", folder / "hosts", "/etc/hosts")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        cluster.run("munged", "--force", f"--socket={folder}/munge.sock", *files)
        cluster.run("slurmctld", "-c")
        for node in ("n1", "n2"):
            (folder / node).mkdir()
            cluster.run("slurmd", "-N", node)
        wait_until(lambda: cluster.run("sinfo", "-h", "-t", "idle", "-o", "%D").strip() == "2")
        yield cluster
