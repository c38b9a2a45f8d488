"""The paper's comparison of four searches on a population of binaries, at full scale.

    python benchmarks/population.py FOLDER [--passes 3]

72 minutes, 10% duty, Pb 6 to 12 h, e = 0.1, companions up to 8 solar masses. Each pass hides 50
pulsars of S/N 40 in one noisy series, with periods from 14 to 16 ms, and tries every template. The
loss is 1 − S/N over that of isolated pulsars in an isolated search. A missed pulsar loses 1.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from roemer.bank.build import build_bank
from roemer.bank.space import OrbitSpace
from roemer.config.model import Config
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.reader import open_observation
from roemer.inject.beam import InjectedBeam
from roemer.inject.population import draw_pulsars
from roemer.inject.recovery import Recovery, folds_of
from roemer.jobs.bank import BANK
from roemer.jobs.mask import MASK, clean_beam
from roemer.jobs.stage import Task
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

DURATION_S, PULSARS, SNR = 2**26 * 64e-6, 50, 40
SPACE = OrbitSpace(DURATION_S, (6 * 3600, 12 * 3600), (0.1, 0.1), (0, 2 * np.pi))
DESIGN = {"min_spin_period_ms": 15}
ORBITS = DESIGN | {"orbital_period_h": (6, 12)}
# With the paper's limits, and its losses at the median and the 90th percentile.
SEARCHES = {
    "acceleration": (DESIGN | {"max_acceleration_ms2": 289}, "0.66 / 0.86"),
    "jerk": (DESIGN | {"max_acceleration_ms2": 145, "max_jerk_ms3": 0.1}, "0.35 / 0.73"),
    "circular": (ORBITS, "0.35 / 0.49"),
    "elliptical": (ORBITS, "0.19 / 0.33"),
}


def measure(path, spec, search, draw_motions, periods_s, duty, passes, threads=1):
    """The bank's size, and each pulsar's first-stage sigma and folded S/N."""
    config = Config(manifest="", searches={"s": search}, sift={"max_false_alarms": 0.1})
    bank, found = build_bank(config.searches["s"], spec.duration_s, threads=threads), []
    for seed in range(passes):
        simulate_beam(path, replace(spec, seed=seed))
        observation, rng = open_observation(path), np.random.default_rng(seed)
        task = Task(config, observation, threads, "s", results={(BANK.name, "s"): [bank]})
        header, mask = observation.header, task.result(MASK)
        motions, origin = draw_motions(rng), beam_clock(header).origin
        kinds = [(SNR, duty)] * len(motions)
        pulsars = draw_pulsars(motions, kinds, periods_s, 0, header.duration_s, origin, rng)
        beam = InjectedBeam(clean_beam(task), mask, pulsars)
        folds = Recovery(task).folds(beam, pulsars)
        for pulsar in pulsars:
            own = [(f.signal.sigma, f.pulse.snr) for f in folds_of(pulsar, folds, header)]
            found.append(np.max([(0, 0), *own], axis=0))
    path.unlink()
    return len(bank.motions), np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=list(SEARCHES))
    arguments = parser.parse_args()
    series = arguments.folder / "population.tim", BeamSpec(DURATION_S, 256e-6)
    terms = (0.014, 0.016), 0.1, arguments.passes, arguments.cores

    def binaries(rng):
        return SPACE.motions(SPACE.draw(SPACE.whole, PULSARS, rng))

    isolated = measure(*series, {"orbit": "isolated"}, lambda rng: 0 * binaries(rng), *terms)[1]
    print("| Search | Templates | Paper | First stage | Refined |\n" + "| --- " * 5 + "|")
    for name in arguments.searches:
        search, paper = SEARCHES[name]
        templates, found = measure(*series, search | {"orbit": name}, binaries, *terms)
        losses = np.percentile(1 - found / np.median(isolated, axis=0), [50, 90], axis=0)
        cells = " | ".join(f"{median:.2f} / {tail:.2f}" for median, tail in losses.T)
        print(f"| {name} | {templates:,} | {paper} | {cells} |", flush=True)
    sigma, snr = np.median(isolated, axis=0)
    print(f"Isolated pulsars of S/N {SNR}: {sigma:.1f}σ in the search, S/N {snr:.1f} folded.")


if __name__ == "__main__":
    main()
