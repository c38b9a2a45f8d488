"""A whole HTRU beam through `roemer run`: each stage's time, memory and disk beside `plan`'s.

    python benchmarks/beam.py FOLDER [--fraction 1] [--cores 2]

The beam, 17 GB with a binary in it, is simulated into FOLDER unless it is there. It is searched as
by the preset `htru`, at the DM trials around the binary's.
"""

import argparse
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from common import HTRU_PULSAR, htru_beam

import roemer
from roemer.jobs import STAGES

HTRU_S = 2**26 * 64e-6
CONFIG = """\
manifest: beams.csv
dm: {{min: 146, max: 152, resolution_us: 128}}
searches:
  all: {{orbit: any, cpu_hours: {cpu_hours}}}
"""
CPU_HOURS = 0.1  # about what the preset spends on these trials


def stage_of(file):
    """That makes it. Plots and tables are the last one's."""
    for stage in STAGES:
        if re.search(re.sub(r"\{\w+\}", ".+", stage.output) + "$", str(file)):
            return stage.name
    return STAGES[-1].name


def watched_run(config, cores):
    """The most megabytes that a job of each stage held, with its forks; and wrote, with scratch."""
    run = psutil.Popen([sys.executable, "-m", "roemer", "run", config, "--cores", str(cores)])
    memory_mb, files = Counter(), {}
    while run.poll() is None:
        with suppress(psutil.Error, OSError):
            for job in run.children(recursive=True):
                if "roemer.run.job" in (words := job.cmdline()):
                    forks = sum(fork.memory_full_info().uss for fork in job.children())
                    held = {stage_of(words[-2]): (job.memory_info().rss + forks) / 1e6}
                    memory_mb |= Counter(held)
            files |= {path: path.stat().st_size for path in config.parent.glob("results/**/*.*")}
        time.sleep(0.25)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, run.args)
    disk_mb = Counter()
    for path, size in files.items():
        disk_mb[stage_of(path)] += size / 1e6 * (not path.name.startswith("."))
    return memory_mb, disk_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fraction", type=float, default=1, help="of the 72 minutes")
    parser.add_argument("--cores", type=int, default=2)
    given = parser.parse_args()
    folder = given.folder / f"beam-{given.fraction:g}"
    folder.mkdir(parents=True, exist_ok=True)
    htru_beam(folder / "beam.fil", given.fraction * HTRU_S)
    (folder / "beams.csv").write_text("pointing,beam,path\nhtru,01,beam.fil\n")
    config = folder / "config.yaml"
    config.write_text(CONFIG.format(cpu_hours=given.fraction * CPU_HOURS))
    shutil.rmtree(folder / "results", ignore_errors=True)

    plan, started = roemer.plan_survey(config, cores=given.cores), time.monotonic()
    memory_mb, disk_mb = watched_run(config, given.cores)
    whole_s, cpu_s, wall_s = time.monotonic() - started, Counter(), Counter()
    (log,) = folder.glob("results/work/beams/*/log.txt")
    pattern = r"making (\S+).*?done: (\S+) CPU s, (\S+) s, (\d+) MB"
    for file, cpu, wall, megabytes in re.findall(pattern, log.read_text(), re.S):
        cpu_s[stage_of(file)] += float(cpu)
        wall_s[stage_of(file)] += float(wall)
        memory_mb |= Counter({stage_of(file): int(megabytes)})

    print("| Stage | CPU s | planned | Wall s | Memory (MB) | planned | Disk (MB) | planned |")
    print("| --- " * 8 + "|")
    for name in cpu_s:
        cost = plan["stages"][name]
        figures = cpu_s[name], 3600 * cost["cpu_hours"], wall_s[name], memory_mb[name]
        figures += 1e3 * cost["used_memory_gb"], disk_mb[name]
        figures += (1e6 * cost["written_tb"] + 1e3 * cost["kept_gb"],)
        print(f"| {name} |", " | ".join(f"{figure:,.1f}" for figure in figures), "|")
    print(f"\n{plan['searches']['all']['dm_trials']} DM trials.", end=" ")
    print(f"The run took {whole_s:.0f} s, and {86400 * plan['wall_days']:.0f} were planned.")
    rows = roemer.read_candidates(folder / "results/candidates.csv")
    print(
        rows[["period_s", "dm", "pb_s", "x_lts", "snr_fold", "false_alarms"]], HTRU_PULSAR, sep="\n"
    )


if __name__ == "__main__":
    main()
