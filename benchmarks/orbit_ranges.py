"""How often the 90% ranges of a candidate's orbit hold the truth.

    python benchmarks/orbit_ranges.py [--binaries 100] [--seed 1]

Each binary has a 10% pulse of 15 to 30 ms, S/N 12 to 40, a companion of 0.2 to 8 solar masses and
any inclination and phase. It is folded from a template that is off by a mismatch of about 0.1.
"""

import argparse
import math
import time
from dataclasses import replace

import numpy as np
from common import ORIGIN, SeriesBeam
from common import SERIES_S as DURATION_S

from roemer.fold.binary import fitting_orbits
from roemer.fold.orbits import NoOrbitsError
from roemer.fold.passes import measure_signals
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.kepler import mass_function_msun

# The part of an orbit, the range of e, and whether the beam holds a periastron.
KINDS = [(part, eccs, False) for part in (0.1, 0.3, 1) for eccs in ((0, 0), (0, 0.8))]
KINDS += [(5, (0, 0.8), False), (0.08, (0.3, 0.8), True)]


def draw(rng, fraction, eccs, at_periastron):
    """A binary of which the beam holds about this fraction of an orbit, and its template."""
    pb_s = DURATION_S / fraction * rng.uniform(0.8, 1.25)
    x_lts = kepler.max_projected_radius_lts(pb_s, 0.2 * 40 ** rng.random(), 1.4)
    x_lts = float(x_lts) * math.sqrt(1 - rng.random() ** 2)
    t0 = ORIGIN.plus(rng.uniform(0, DURATION_S if at_periastron else pb_s))
    orbit = Orbit(pb_s, x_lts, rng.uniform(*eccs), rng.uniform(0, 360), t0)
    truth = Ephemeris(rng.uniform(0.015, 0.03), ORIGIN.plus(DURATION_S / 2), 0.0, orbit)
    times_s = np.linspace(0, DURATION_S, 200)

    def off(step):
        wrong = replace(truth, orbit=replace(orbit, t0=t0.plus(step * pb_s)))
        turns = wrong.turns(ORIGIN, times_s) - truth.turns(ORIGIN, times_s)
        line = np.polyfit(times_s, turns, 1)
        wrong = replace(wrong, period_s=1 / (1 / wrong.period_s - line[0]))
        return wrong, 2 * np.pi * np.std(turns - np.polyval(line, times_s))

    template = off(np.clip(1e-4 * rng.normal(0, 0.3) / off(1e-4)[1], -0.02, 0.02))[0]
    largest = float(kepler.max_projected_radius_lts(1.25 * DURATION_S / fraction, 8, 1.4))
    envelope = (2.5 * math.pi * fraction / DURATION_S, largest, 6.3, 6.3, eccs[1], 0, 0, 0)
    return truth, Signal("s", 0, 0, DURATION_S, template, 4, 10, 1e-9, (0, 0), envelope)


def coverage(rng, kind, binaries):
    """For each binary that gets ranges: whether each holds the truth, its ratio, and the CPU s."""
    for _ in range(binaries):
        truth, signal = draw(rng, *kind)
        (fold,) = measure_signals(SeriesBeam(rng, truth, rng.uniform(12, 40), 0.1), [signal])
        start = time.process_time()
        try:
            orbits = fitting_orbits(fold)
        except NoOrbitsError:
            continue
        pb_s, x_lts = truth.orbit.pb_s, truth.orbit.x_lts
        true = pb_s, x_lts, mass_function_msun(2 * math.pi / pb_s, x_lts)
        samples = orbits.pb_s, orbits.x_lts, orbits.mass_function_msun
        low, high = np.transpose([orbits.range_of(values) for values in samples])
        yield *((low <= true) & (true <= high)), high[0] / low[0], time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--binaries", type=int, default=100, help="for each row")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    print("| Part of an orbit | e | With ranges | Pb | x | Mass function | Pb ratio | CPU s |")
    print("| --- " * 8 + "|")
    for kind in KINDS:
        rows = np.array(list(coverage(rng, kind, arguments.binaries)))
        part, eccs = f"{kind[0]}{', with periastron' * kind[2]}", "{} to {}".format(*kind[1])
        held = " | ".join(f"{value:.0%}" for value in rows[:, :3].mean(axis=0))
        rest = f"{np.median(rows[:, 3]):.4g} | {rows[:, 4].mean():.2f}"
        print(f"| {part} | {eccs} | {len(rows)} | {held} | {rest} |", flush=True)


if __name__ == "__main__":
    main()
