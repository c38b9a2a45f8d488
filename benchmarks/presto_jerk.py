"""PRESTO's jerk search beside a circular search, on the same series of binaries.

    python benchmarks/presto_jerk.py FOLDER [--series 1] [--noise 4]

accelsearch must be on the PATH. Each series lasts 262 s and holds 24 pulsars of 10% duty and 15 to
30 ms, in circular orbits. Each program's threshold is the one that lets through one candidate for
each series of pure noise. CPU times are of one thread, from the series to the refined candidates.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from roemer.bank.build import build_bank
from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.inject.own_pulsars import draw_motions, draw_pulsars
from roemer.jobs.bank import BANK
from roemer.jobs.fold import FOLD
from roemer.jobs.stage import Task
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

TSAMP_S, PULSARS, PERIODS_S, SNRS = 1e-3, 24, (0.015, 0.030), (7, 9, 12)
DURATION_S = 2**18 * TSAMP_S
ORBITS_SEEN = ((0.1, 0.2), (0.25, 0.5))  # in one series
COMPANION_MSUN = 0.5
ZMAX, WMAX, HARMONICS = 100, 300, 8


def write_series(path, seed, pulsars=()):
    nowhere = {"telescope": None, "ra_deg": None, "dec_deg": None}
    simulate_beam(path, BeamSpec(DURATION_S, TSAMP_S, seed=seed, pulsars=pulsars, **nowhere))


def by_presto(path):
    """Each candidate's frequency and strength, and the CPU time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    reach = "-zmax", ZMAX, "-wmax", WMAX, "-numharm", HARMONICS, "-sigma", 1
    command = ["accelsearch", *map(str, reach), path.name]
    subprocess.run(command, cwd=path.parent, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    listing, found = path.with_name(f"{path.stem}_ACCEL_{ZMAX}_JERK_{WMAX}"), []
    if listing.exists():
        lines = listing.read_text().splitlines()
        rows = [line.split() for line in lines[3 : lines.index("", 3)]]
        found = [(float(row[6].split("(")[0]), float(row[1])) for row in rows]
    for file in path.parent.glob(f"{listing.name}*"):
        file.unlink()
    return found, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def by_roemer(path, config, bank):
    started = time.process_time()
    task = Task(config, open_observation(path), results={(BANK.name, "s"): [bank]})
    with task.files:
        found = [(fold.apparent_hz, -fold.chance.false_alarms) for fold in task.result(FOLD)]
    return found, time.process_time() - started


def threshold_of(noise_runs):
    strengths = sorted((one for found, _ in noise_runs for _, one in found), reverse=True)
    return strengths[len(noise_runs)] if len(strengths) > len(noise_runs) else -np.inf


def count_found(found, threshold, pulsars):
    """A candidate at twice or half the spin frequency counts too."""
    hz = np.array([frequency for frequency, strength in found if strength > threshold])
    ratios = np.array([[0.5], [1], [2]])
    return sum((np.abs(hz * ratios * pulsar.period_s - 1) < 0.002).any() for pulsar in pulsars)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--series", type=int, default=1, help="for each S/N and kind of orbit")
    parser.add_argument("--noise", type=int, default=4, help="series that set the thresholds")
    arguments = parser.parse_args()
    if not shutil.which("accelsearch"):
        print("PRESTO's accelsearch is not on the PATH.", file=sys.stderr)
        return
    path = arguments.folder / "binaries.dat"

    def on_noise(search):
        runs = []
        for seed in range(arguments.noise):
            write_series(path, seed)
            runs.append(search(path))
        return runs

    presto_noise = on_noise(by_presto)
    columns = " | ".join(f"S/N {snr}" for snr in SNRS)
    print(f"| Orbit seen | Search | {columns} | CPU s, noise | CPU s, pulsars |")
    print("| --- " * (4 + len(SNRS)) + "|", flush=True)
    for kind, (least, most) in enumerate(ORBITS_SEEN):
        search = {
            "orbit": "circular",
            "min_spin_period_ms": 1e3 * PERIODS_S[0],
            "orbital_period_h": (DURATION_S / most / 3600, DURATION_S / least / 3600),
            "max_companion_mass": COMPANION_MSUN,
        }
        config = Config(manifest="", searches={"s": search})
        bank = build_bank(config.searches["s"], DURATION_S)
        programs = {
            "accelsearch": by_presto,
            "roemer": lambda path, config=config, bank=bank: by_roemer(path, config, bank),
        }
        noise = {"accelsearch": presto_noise, "roemer": on_noise(programs["roemer"])}
        counts, seconds = defaultdict(int), defaultdict(list)
        for snr in SNRS:
            for number in range(arguments.series):
                rng, origin = np.random.default_rng([kind, snr, number]), Mjd(60000, 0.0)
                motions = draw_motions(config.searches["s"], PULSARS, DURATION_S, 1, origin, rng)
                kinds = [(snr, 0.1)] * PULSARS
                pulsars = draw_pulsars(motions, kinds, PERIODS_S, 0, DURATION_S, origin, rng)
                write_series(path, int(rng.integers(1000, 2**31)), tuple(pulsars))
                for name, program in programs.items():
                    found, cpu_s = program(path)
                    counts[name, snr] += count_found(found, threshold_of(noise[name]), pulsars)
                    seconds[name].append(cpu_s)
        for name, runs in noise.items():
            cells = [f"{counts[name, snr] / (PULSARS * arguments.series):.0%}" for snr in SNRS]
            cells += [f"{np.median(s):.1f}" for s in ([cpu_s for _, cpu_s in runs], seconds[name])]
            print(f"| {least} to {most} | {name} | {' | '.join(cells)} |", flush=True)
        limits = ", ".join(f"{name} {abs(threshold_of(runs)):.2g}" for name, runs in noise.items())
        print(f"{len(bank.motions):,} templates. Thresholds: {limits}", file=sys.stderr)
    path.unlink()
    path.with_suffix(".inf").unlink()


if __name__ == "__main__":
    main()
