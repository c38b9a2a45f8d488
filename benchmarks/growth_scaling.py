"""How growth's time and memory depend on the DM trials, and on the width of a range of spins.

    python benchmarks/growth_scaling.py FOLDER

Each run is a process of its own, on one thread. Its memory is the whole process's peak.
"""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from growth_trust import DURATION_S, OCTAVE, SMALL, TSAMP_S, task_of, timed_growth

from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.jobs.stage import Task
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

DM_TRIALS = (2, 8, 32)
WIDTHS = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16)  # of the fastest spin


def measure(path, search, dm_trials):
    with (first := task_of(path.with_suffix(".tim"), SMALL | OCTAVE)).files:
        timed_growth(first)  # which loads the kernels
    dms = {"values": [0.5 * index for index in range(dm_trials)]}
    config = Config(manifest="", searches={"s": search}, dm=dms)
    with (task := Task(config, open_observation(path), search="s")).files:
        seconds = timed_growth(task)
    return f"{seconds:.2f} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    (folder := parser.parse_args().folder).mkdir(parents=True, exist_ok=True)
    for name in ("a.tim", "a.fil"):
        simulate_beam(folder / name, BeamSpec(DURATION_S, TSAMP_S, nchans=16))
    runs = {f"{count} DM trials": (folder / "a.fil", SMALL | OCTAVE, count) for count in DM_TRIALS}
    for width in WIDTHS:
        search = SMALL | {"max_spin_period_s": 0.006 / (1 - width), "growth_effort": 500}
        runs[f"{width:.1%} of the spins"] = folder / "a.tim", search, 1
    print("| Run | CPU s | MB |\n| --- | --- | --- |")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for label, run in runs.items():
            print(f"| {label} | {pool.submit(measure, *run).result()}", flush=True)


if __name__ == "__main__":
    main()
