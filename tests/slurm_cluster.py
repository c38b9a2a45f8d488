"""Real slurmctld and slurmd daemons on loopback, with a CPU and a GPU partition."""

import ipaddress
import os
import re
import shlex
import shutil
import signal
import socket
import stat
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

from tiny_survey import wait_for

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "squeue")
NODES = ("cpu1", "cpu2", "gpu1")

_SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])

_CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
AccountingStorageType=accounting_storage/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
SlurmdTimeout=15
KillWait=2
ReturnToService=2
GresTypes=gpu
NodeName=DEFAULT CPUs=2 RealMemory=16000
NodeName=cpu1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]}
NodeName=cpu2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]}
NodeName=gpu1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[3]} Gres=gpu:a100:2
PartitionName=other Nodes=cpu1 Default=YES
PartitionName=cpus Nodes=cpu1,cpu2
PartitionName=gpus Nodes=gpu1
"""

# Snakemake's job step drops SLURM_CONF. A job also waits here while a test holds it.
_SRUN = """\
#!/bin/sh
export SLURM_CONF={folder}/slurm.conf
comment=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %k)
for hold in {folder}/holds/*; do
    case "$comment" in $(cat "$hold" 2>/dev/null))
        echo "$SLURM_JOB_ID $$" > {folder}/held/$(basename "$hold")
        while [ -e "$hold" ]; do sleep 0.2; done
    esac
done
exec {srun} "$@"
"""


def why_not_available():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=_SEARCH_PATH)]:
        return f"SLURM is not installed: no {', '.join(missing)}"
    if os.geteuid() != 0:
        return "the test cluster's daemons need root"
    host = socket.gethostname()
    with suppress(OSError):
        if ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
            return None
    return f"SLURM listens at the address of {host}, which /etc/hosts must give as 127.0.0.1"


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.daemons = {}
        self.environment = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": f"{folder}/bin{os.pathsep}{_SEARCH_PATH}",
        }

    def start(self):
        folder = self.folder
        for name in ("bin", "state", "holds", "held"):
            (folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        config = _CONFIG.format(folder=folder, host=host, ports=_free_ports(4))
        (folder / "slurm.conf").write_text(config)
        # SLURM schedules any character device as a GPU.
        for gpu in range(2):
            os.mknod(folder / f"gpu{gpu}", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        gres = f"NodeName=gpu1 Name=gpu Type=a100 File={folder}/gpu[0-1]\n"
        (folder / "gres.conf").write_text(gres)
        srun = shlex.quote(shutil.which("srun", path=_SEARCH_PATH))
        (folder / "bin/srun").write_text(_SRUN.format(folder=folder, srun=srun))
        (folder / "bin/srun").chmod(0o755)
        (folder / "munge.key-file").write_bytes(os.urandom(128))
        (folder / "munge.key-file").chmod(0o600)
        files = [
            f"--{n}={folder}/munge.{n}" for n in ("socket", "key-file", "pid-file", "seed-file")
        ]
        self._spawn("munged", "munged", "--foreground", "--force", *files)
        wait_for((folder / "munge.socket").exists, "munged", 30)
        self._spawn("slurmctld", "slurmctld", "-D")
        self.start_nodes()

    def start_nodes(self):
        for node in NODES:
            if node not in self.daemons:
                self._spawn(node, "slurmd", "-D", "-N", node)
        wait_for(self._is_up, f"the nodes to register; see the logs in {self.folder}", 90)

    def stop(self):
        with suppress(subprocess.CalledProcessError, AssertionError):
            if "slurmctld" in self.daemons:
                self.drain()
        for daemon in reversed(self.daemons.values()):
            daemon.terminate()
            try:
                daemon.wait(10)
            except subprocess.TimeoutExpired:
                daemon.kill()
                daemon.wait()

    def drain(self):
        for hold in (self.folder / "holds").iterdir():
            hold.unlink()
        if jobs := self.ask("squeue", "--noheader", "--format=%i").split():
            self.ask("scancel", "--quiet", *jobs)
            wait_for(lambda: not self.ask("squeue", "--noheader"), "an empty queue", 60)

    def ask(self, *command):
        environment = os.environ | self.environment
        return subprocess.check_output(command, env=environment, text=True, timeout=60)

    def records(self, folder):
        """SLURM's own record of each job of the survey in `folder`, oldest first."""
        lines = self.ask("scontrol", "show", "job", "--oneliner").splitlines()
        jobs = [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines if str(folder) in line]
        return sorted(jobs, key=lambda job: int(job["JobId"]))

    def hold(self, name, comment_pattern):
        """Stall the jobs whose comment matches, once they are on their nodes."""
        (self.folder / "held" / name).unlink(missing_ok=True)
        (self.folder / "holds" / name).write_text(comment_pattern)

    def held_job(self, name):
        """The SLURM id and the pid of the job that a hold has caught."""
        path = self.folder / "held" / name
        job, pid = wait_for(lambda: path.exists() and path.read_text().split(), f"the {name} job")
        return job, int(pid)

    def release(self, name):
        (self.folder / "holds" / name).unlink()

    def kill_node_of(self, job, pid):
        """As a power cut would: its slurmd, and the job's processes from `pid` up to its step."""
        daemon = self.daemons.pop(self.ask("squeue", "-h", "-j", job, "-o", "%N").strip())
        chain = [pid]
        while Path(f"/proc/{chain[-1]}/comm").read_text().strip() != "slurmstepd":
            status = Path(f"/proc/{chain[-1]}/status").read_text()
            chain.append(int(re.search(r"PPid:\s+(\d+)", status)[1]))
        daemon.kill()
        daemon.wait()
        for process in reversed(chain):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)

    def _spawn(self, name, *command):
        with (self.folder / f"{name}.log").open("ab") as log:
            self.daemons[name] = subprocess.Popen(
                command, env=os.environ | self.environment, stdout=log, stderr=log
            )

    def _is_up(self):
        assert all(daemon.poll() is None for daemon in self.daemons.values()), self.folder
        with suppress(subprocess.CalledProcessError):
            states = set(self.ask("sinfo", "--noheader", "--format=%T").split())
            return states <= {"idle", "mixed", "allocated"}
        return False


def _free_ports(count):
    with ExitStack() as held:
        sockets = [held.enter_context(socket.socket()) for _ in range(count)]
        for listener in sockets:
            listener.bind(("127.0.0.1", 0))
        return [listener.getsockname()[1] for listener in sockets]
