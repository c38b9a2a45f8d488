"""The paper's tests at full scale: the double pulsar, and four searches on a population.

    python benchmarks/population.py FOLDER [--passes 3] [--minutes 45 90]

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
from roemer.inject.own_pulsars import draw_pulsars
from roemer.inject.recovery import Recovery, folds_of
from roemer.jobs.bank import BANK
from roemer.jobs.mask import MASK, clean_beam
from roemer.jobs.stage import Task
from roemer.orbit import kepler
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


PHASES = np.arange(24) / 24
J0737 = kepler.motions(
    n_rad_s=2 * np.pi / 8834.535,
    x_lts=1.415032,
    ecc=0.0877775,
    omega_rad=np.radians(87.0),
    phi_rad=2 * np.pi * PHASES,
)
J0737_SEARCH = {
    "orbit": "elliptical",
    "min_spin_period_ms": 22,
    "orbital_period_h": (2.450, 2.457),
    "max_companion_mass": 1.6,
    "max_eccentricity": 0.09,
}
# The paper's own bank for 90 minutes is as coarse, and has 16.9 million templates.
COARSE = {"mismatch": 0.6, "coverage": 0.6, "band_limit": 2}


def double_pulsar(arguments):
    """J0737−3039A, in 24 copies at even phases of its orbit, with periods from 22.0 to 23.4 ms.

    The banks know the orbital period to 0.3%, as the paper's did, and nothing else of the orbit.
    """
    print(f"| Window | Templates | Found | Lowest σ | Folded S/N of {SNR}: lowest | Median |")
    print("| --- " * 6 + "|")
    for minutes in arguments.minutes:
        series = arguments.folder / "j0737.tim", BeamSpec(60 * minutes, 1280e-6)
        search = J0737_SEARCH | (COARSE if minutes > 60 else {})
        templates, found = measure(
            *series, search, lambda _: J0737, (0.022, 0.0234), 0.1, 1, arguments.cores
        )
        sigma, snr = found.T
        print(
            f"| {minutes} min | {templates:,} | {np.count_nonzero(sigma)} of {len(PHASES)} "
            f"| {sigma.min():.1f} | {snr.min():.1f} | {np.median(snr):.1f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--searches", nargs="*", choices=SEARCHES, default=list(SEARCHES))
    parser.add_argument(
        "--minutes", type=int, nargs="*", default=[45, 90], help="of the double pulsar"
    )
    arguments = parser.parse_args()
    double_pulsar(arguments)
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
