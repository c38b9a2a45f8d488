"""A survey on real SLURM daemons under random faults of every kind, many of them at once.

    python benchmarks/cluster_faults.py [FAULTS [SEED]]

It needs root and SLURM, as tests/cluster does. A survey that ends before the faults do is begun
again. Each must end with the candidates of a run that had no cluster, and none may hang. Like its
user, this starts `roemer run` again when it has been killed or has ended with a failure.
"""

import random
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from slurm_cluster import Cluster, why_not_available
from tiny_survey import candidates, change_config, run_here, write_beam, write_survey

from roemer.installation import bundled
from roemer.survey.status import survey_status
from roemer.terminal import counted

BEAMS = 8
MEAN_GAP_S = 3
HANG_S = 600  # with no job finished and no new fault
WEIGHTS = {"cancel": 3, "preempt": 4, "node": 2, "controller": 2, "driver": 1, "scratch": 1}


class Faults:
    """Each method causes one fault, and returns whether it hit anything."""

    def __init__(self, cluster, rng):
        self.cluster, self.rng, self.repairs, self.run = cluster, rng, {}, None

    def repair(self, before):
        for name, (due, action) in list(self.repairs.items()):
            if due <= before:
                del self.repairs[name]
                action()

    def _for_a_while(self, name, longest_s, action):
        self.repairs[name] = time.monotonic() + self.rng.uniform(1, longest_s), action
        return True

    def _running_job(self):
        if "controller" in self.repairs:
            return None, None
        listing = self.cluster.ask("squeue", "-h", "-pcpus", "--states=R", "--format=%i %N")
        return self.rng.choice(listing.splitlines()).split() if listing else (None, None)

    def cancel(self):
        job, _ = self._running_job()
        return job and self.cluster.ask("scancel", "--quiet", job) is not None

    def preempt(self):
        _, node = self._running_job()
        if node in self.cluster.daemons:
            self.cluster.preempt(node)
            return True
        return False

    def node(self):
        _, node = self._running_job()
        if "node" in self.repairs or node not in self.cluster.daemons:
            return False
        self.cluster.kill_node(node)
        return self._for_a_while("node", 20, lambda: self.cluster.start_nodes(wait=False))

    def controller(self):
        if "controller" in self.repairs:
            return False
        self.cluster.stop_controller(kill=self.rng.random() < 0.5)
        forgetting = self.rng.random() < 0.25
        return self._for_a_while(
            "controller", 12, lambda: self.cluster.start_controller(forgetting)
        )

    def driver(self):
        self.run.kill()
        return True

    def scratch(self):
        if "scratch" in self.repairs:
            return False
        filler = self.cluster.small_disk / "filler"
        with suppress(OSError):
            filler.write_bytes(bytes(shutil.disk_usage(filler.parent).free))
        return self._for_a_while("scratch", 10, filler.unlink)


def finished_jobs(config):
    with suppress(OSError):
        return sum(1 for _ in (config.parent / "results/work/beams").glob("*/[!.]*"))
    return 0


def survive(faults, config, profile, counts, plan, log):
    """One survey, to its end. Returns how each `roemer run` ended."""
    ends, rng = Counter(), faults.rng
    moved, progress = time.monotonic(), 0
    next_fault = moved + MEAN_GAP_S
    while not ends[0]:
        faults.run = faults.cluster.drive(config, profile, stderr=log)
        while faults.run.poll() is None:
            time.sleep(0.5)
            faults.repair(now := time.monotonic())
            if counts.total() < len(plan) and now >= next_fault:
                kind = plan[counts.total()]  # it waits its turn until there is something to hit
                # The job may end, or the controller may not yet answer.
                with suppress(subprocess.SubprocessError):
                    if getattr(faults, kind)():
                        counts[kind] += 1
                        print(f"fault {counts.total()}: {kind}", file=log, flush=True)
                        moved, next_fault = now, now + rng.expovariate(1 / MEAN_GAP_S)
            if progress != (progress := finished_jobs(config)):
                moved = now
            if now - moved > HANG_S:
                queue = faults.cluster.ask("squeue", "--all")
                sys.exit(f"The run hangs: {survey_status(config)['run']}\n{queue}See {log.name}")
        ends[faults.run.returncode] += 1
    return ends


def main(wanted=100, seed=0):
    if reason := why_not_available():
        sys.exit(reason)
    cluster, started = Cluster(min_job_age_s=2), time.monotonic()
    log_path = cluster.folder.with_suffix(".log")
    counts, ends, surveys, faults = Counter(), Counter(), 0, None
    try:
        cluster.start(disk_mb=16)
        faults = Faults(cluster, random.Random(seed))
        plan = faults.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=wanted)
        folder = cluster.folder / "home/survey"
        rows = [("p", f"{beam:02}", f"{beam:02}.fil") for beam in range(BEAMS)]
        for number, row in enumerate(rows):
            write_beam(folder / row[2], number)
        config = write_survey(
            folder,
            rows,
            searches={"plain": {"orbit": "isolated", "harmonics": 16}},
            cluster={"cpu_partition": "cpus", "cores_per_job": 2},
        )
        run_here(config)
        expected = candidates(config)
        assert len(expected) == BEAMS
        change_config(config, scratch=str(cluster.small_disk))
        profile = shutil.copytree(bundled("profiles/slurm"), folder / "profile")
        change_config(profile / "config.yaml", **{"latency-wait": 5})
        with log_path.open("a") as log:
            while counts.total() < wanted:
                shutil.rmtree(folder / "results")
                ends += survive(faults, config, profile, counts, plan, log)
                surveys += 1
                if candidates(config) != expected:
                    sys.exit(f"The candidates differ. See {log_path}")
    finally:
        if faults and faults.run:
            faults.run.kill()
            faults.repair(float("inf"))
        cluster.stop()
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
    print(f"{counts.total()} faults in {(time.monotonic() - started) / 60:.0f} minutes: {kinds}")
    print(f"{counted(surveys, 'survey')} of {BEAMS} beams: the same candidates, and no hang")
    print(f"`roemer run` was killed {ends[-9]} times, left beams failed {ends[1]} times,", end=" ")
    print(f"and did not start {ends[2]} times")
    causes = re.findall(r"^(?:failed .*?\): |error: )(.*)", log_path.read_text(), re.MULTILINE)
    for cause, count in Counter(re.sub(r"/\S+|[\d.e+-]*\d", "…", c) for c in causes).most_common():
        print(f"{count:5}  {cause[:110]}")
    log_path.unlink()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
