"""How many candidates pure noise gives after refinement, against what `false_alarms` promises.

    python benchmarks/false_alarms.py FOLDER [--beams 20]

Each beam has 2^20 samples of 128 channels at 2 bits. Its 30 best peaks or so are refined.
"""

import argparse
from pathlib import Path

import numpy as np

from roemer.bank.build import build_bank
from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.jobs.bank import BANK
from roemer.jobs.fold import FOLD
from roemer.jobs.stage import Task
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

DURATION_S = 2**20 * 256e-6
LIMITS = (0.01, 0.1, 1, 10)
ORBITS = {"min_spin_period_ms": 15, "orbital_period_h": (6 / 16, 12 / 16)}
SEARCHES = ("isolated", "acceleration", "jerk", "circular", "elliptical")


def false_alarms(path, orbit, seeds):
    search = {"orbit": orbit} | ({} if orbit == "isolated" else ORBITS)
    settings = {"dm": {"values": (20, 21)}, "sift": {"max_false_alarms": 30}}
    config = Config(manifest="", searches={"s": search}, **settings)
    bank, found = build_bank(config.searches["s"], DURATION_S), []
    for seed in seeds:
        simulate_beam(path, BeamSpec(DURATION_S, nbits=2, seed=seed))
        task = Task(config, open_observation(path), results={(BANK.name, "s"): [bank]})
        with task.files:
            found += [fold.chance.false_alarms for fold in task.result(FOLD)]
    path.unlink()
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--beams", type=int, default=20, help="for each search")
    arguments = parser.parse_args()
    count = arguments.beams
    print(f"| `false_alarms` below | {' | '.join(map(str, LIMITS))} |\n" + "| --- " * 5 + "|")
    print(f"| promised in {count} beams | {' | '.join(f'{count * n:g}' for n in LIMITS)} |")
    for number, orbit in enumerate(SEARCHES, 1):
        seeds = range(1000 * number, 1000 * number + count)
        found = false_alarms(arguments.folder / "false_alarms.fil", orbit, seeds)
        print(f"| {orbit} | {' | '.join(str(np.sum(found < n)) for n in LIMITS)} |", flush=True)


if __name__ == "__main__":
    main()
