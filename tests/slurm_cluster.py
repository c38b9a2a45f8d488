"""Real slurmctld and slurmd daemons on loopback, with a CPU and a GPU partition.

Surveys run on them as `nobody`, from whom the partitions are hidden.
"""

import hashlib
import ipaddress
import os
import pwd
import re
import shlex
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from tiny_survey import command, wait_for

from roemer.installation import bundled

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "squeue", "unshare", "setpriv")
NODES = ("cpu1", "cpu2", "gpu1")
GPU_TYPE = "a100-80gb"
USER = "nobody"

_FILTERS = ("SQUEUE", "SINFO_")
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
MinJobAge={min_job_age_s}
FirstJobId={first_job_id}
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
EnforcePartLimits=ALL
SlurmdTimeout=15
KillWait=2
ReturnToService=2
GresTypes=gpu
NodeName=DEFAULT CPUs=2 RealMemory=16000
NodeName=cpu1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]}
NodeName=cpu2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]}
NodeName=gpu1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[3]} Gres=gpu:{gpu_type}:2
PartitionName=other Nodes=cpu1 Default=YES
PartitionName=cpus Nodes=cpu1,cpu2 Hidden=YES
PartitionName=gpus Nodes=gpu1 Hidden=YES
PartitionName=staff Nodes=cpu1 AllowGroups=root
PartitionName=urgent Nodes=cpu1,cpu2,gpu1 PriorityTier=10 PreemptMode=OFF
"""

# Bash reads this as a job's step starts. The job waits here while a test holds it.
_HOLD = """\
[ -z "$SLURM_STEP_ID" ] || for hold in {folder}/holds/*; do
    case "$BASH_EXECUTION_STRING" in $(cat "$hold" 2>/dev/null))
        echo "$SLURM_JOB_ID $$" > {folder}/held/$(basename "$hold")
        while [ -e "$hold" ]; do sleep 0.2; done
    esac
done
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
    """Everything lies in `folder`, which the user can reach, and goes with it at `stop`."""

    def __init__(self, min_job_age_s=3600):
        self.folder = folder = Path(tempfile.mkdtemp(prefix="slurm-")).resolve()
        self.small_disk = folder / "disk"
        self.daemons = {}
        self.environment = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": _SEARCH_PATH,
            "BASH_ENV": str(folder / "hold.sh"),
            "XDG_CONFIG_HOME": str(folder / "home"),
        }
        self._settings = {
            "folder": folder,
            "host": socket.gethostname().split(".")[0],
            "ports": _free_ports(4),
            "gpu_type": GPU_TYPE,
            "min_job_age_s": min_job_age_s,
            "first_job_id": 1,
        }

    def start(self, disk_mb=4):
        folder = self.folder
        folder.chmod(0o755)
        for name in ("state", "holds", "held", "home", "disk"):
            (folder / name).mkdir()
        size = f"size={disk_mb}m"
        subprocess.run(["mount", "-t", "tmpfs", "-o", size, "tmpfs", self.small_disk], check=True)
        (folder / "slurm.conf").write_text(_CONFIG.format(**self._settings))
        # SLURM schedules any character device as a GPU.
        for gpu in range(2):
            os.mknod(folder / f"gpu{gpu}", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        gres = f"NodeName=gpu1 Name=gpu Type={GPU_TYPE} File={folder}/gpu[0-1]\n"
        (folder / "gres.conf").write_text(gres)
        (folder / "hold.sh").write_text(_HOLD.format(folder=folder))
        (folder / "enter.sh").write_text(_view_of_the_installation(folder))
        (folder / "munge.key-file").write_bytes(os.urandom(128))
        (folder / "munge.key-file").chmod(0o600)
        files = [
            f"--{n}={folder}/munge.{n}" for n in ("socket", "key-file", "pid-file", "seed-file")
        ]
        self._spawn("munged", "munged", "--foreground", "--force", *files)
        wait_for((folder / "munge.socket").exists, "munged", 30)
        self.start_controller()
        self.start_nodes()

    def drive(self, config, profile="slurm", **options):
        """Start `roemer run` as the user, on a survey that lies in `folder`."""
        user, home = pwd.getpwnam(USER), self.folder / "home"
        _copy_compiled_kernels(home / "numba")
        owned = [home, self.folder / "held", config.parent]
        # Jobs of an earlier run may remove files meanwhile.
        subprocess.run(["chown", "-R", "--quiet", "--no-dereference", USER, *owned], check=False)
        names = {"HOME": str(home), "USER": USER, "LOGNAME": USER}
        caches = {"XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": str(home / "numba")}
        become = ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
        return subprocess.Popen(
            [*self._entering(), *become, *command("run", config, "--profile", profile)],
            env=os.environ | self.environment | names | caches,
            cwd=home,
            **options,
        )

    def start_controller(self, forgetting=False):
        if forgetting:
            self._settings["first_job_id"] += 10_000  # nodes refuse an id that they have seen
            (self.folder / "slurm.conf").write_text(_CONFIG.format(**self._settings))
        if "slurmctld" not in self.daemons:
            self._spawn("slurmctld", "slurmctld", "-D", *["-c"] * forgetting)

    def stop_controller(self, kill=False):
        daemon = self.daemons.pop("slurmctld")
        (daemon.kill if kill else daemon.terminate)()
        daemon.wait()

    def preempt(self, *nodes):
        """Every job on these nodes, with a job of higher priority."""
        place = ["--partition=urgent", f"--nodelist={','.join(nodes)}", f"--nodes={len(nodes)}"]
        self.ask("sbatch", *place, "--exclusive", "--chdir=/", "--output=/dev/null", "--wrap=true")

    def start_nodes(self, wait=True):
        for node in NODES:
            if node not in self.daemons:
                self._spawn(node, "slurmd", "-D", "-b", "-N", node)  # as after a reboot
        if wait:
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
        if os.path.ismount(self.small_disk):
            subprocess.run(["umount", "--lazy", self.small_disk], check=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def drain(self):
        for hold in (self.folder / "holds").iterdir():
            hold.unlink()
        if jobs := self.ask("squeue", "--noheader", "--format=%i").split():
            self.ask("scancel", "--quiet", *jobs)
            wait_for(lambda: not self.ask("squeue", "--noheader"), "an empty queue", 60)

    def ask(self, *command):
        usual = {name: os.environ[name] for name in os.environ if name[:6] not in _FILTERS}
        environment = usual | self.environment
        return subprocess.check_output(command, env=environment, text=True, timeout=60)

    def records(self, folder):
        """SLURM's own record of each job of the survey in `folder`, oldest first."""
        lines = self.ask("scontrol", "show", "job", "--oneliner").splitlines()
        jobs = [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines if str(folder) in line]
        return sorted(jobs, key=lambda job: int(job["JobId"]))

    def hold(self, name, pattern):
        """Stall the jobs whose command matches, once they are on their nodes."""
        (self.folder / "held" / name).unlink(missing_ok=True)
        (self.folder / "holds" / name).write_text(pattern)

    def held_job(self, name, other_than=None):
        """The SLURM id and the pid of the job that a hold has caught."""
        path = self.folder / "held" / name

        def caught():
            words = path.read_text().split() if path.exists() else []
            return words and words[0] != other_than and words

        job, pid = wait_for(caught, f"the {name} job")
        return job, int(pid)

    def release(self, name):
        (self.folder / "holds" / name).unlink()

    def node_of(self, job):
        return self.ask("squeue", "-h", "-j", job, "-o", "%N").strip()

    def kill_node(self, node):
        """As a power cut would: its slurmd, and every step and process of its jobs."""
        daemon = self.daemons.pop(node)
        daemon.kill()
        daemon.wait()
        marks = {f"SLURM_CONF={self.folder}/slurm.conf", f"SLURMD_NODENAME={node}"}
        steps, tasks = set(), set()
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if marks <= set(os.fsdecode((process / "environ").read_bytes()).split("\0")):
                    tasks.add(int(process.name))
                    parent = re.search(r"PPid:\s+(\d+)", (process / "status").read_text())[1]
                    if Path(f"/proc/{parent}/comm").read_text().strip() == "slurmstepd":
                        steps.add(int(parent))
        for pid in (*steps, *tasks):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def _spawn(self, name, *command):
        with (self.folder / f"{name}.log").open("ab") as log:
            self.daemons[name] = subprocess.Popen(
                [*self._entering(), *command],
                env=os.environ | self.environment,
                stdout=log,
                stderr=log,
            )

    def _entering(self):
        return ["unshare", "--mount", "sh", "-e", self.folder / "enter.sh"]

    def _is_up(self):
        assert all(daemon.poll() is None for daemon in self.daemons.values()), self.folder
        with suppress(subprocess.CalledProcessError):
            states = set(self.ask("sinfo", "--noheader", "--format=%T").split())
            return states <= {"idle", "mixed", "allocated"}
        return False


def _view_of_the_installation(folder):
    """A script for a mount namespace, since Python or the checkout may lie in root's home.

    There, a closed folder is covered by one that holds only them. The machine stays as it is.
    """
    needed = {Path(sys.base_prefix), Path(sys.prefix), bundled("Snakefile").parent}
    needed = sorted({path.resolve() for path in needed})
    covers, moves, binds = set(), [], []
    for number, path in enumerate(needed):
        if closed := [above for above in path.parents if not above.stat().st_mode & stat.S_IXOTH]:
            source, held = shlex.quote(str(path)), f"{folder}/view{number}"
            binds.append(f"mkdir -p {held}; mount --bind {source} {held}")
            covers.add(f"mount -t tmpfs -o mode=755 tmpfs {shlex.quote(str(closed[-1]))}")
            moves.append(f"mkdir -p {source}; mount --bind {held} {source}")
    return "\n".join(["umask 022", *binds, *sorted(covers), *moves, 'exec "$@"', ""])


def _copy_compiled_kernels(cache):
    """Numba reads no cache that it cannot write, and compiling again would take a minute."""
    package = Path(sys.modules["roemer"].__file__).parent
    for file in package.rglob("__pycache__/*.nb[ic]"):
        source = file.parents[1]
        folder = cache / f"{source.name}_{hashlib.sha1(bytes(source)).hexdigest()}"
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / file.name).exists():
            shutil.copy(file, folder)


def _free_ports(count):
    with ExitStack() as held:
        sockets = [held.enter_context(socket.socket()) for _ in range(count)]
        for listener in sockets:
            listener.bind(("127.0.0.1", 0))
        return [listener.getsockname()[1] for listener in sockets]
