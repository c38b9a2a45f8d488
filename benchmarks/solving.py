"""How often `roemer solve` finds the orbit, and whether its errors and false alarms are true.

    python benchmarks/solving.py [--binaries 200] [--seed 2] [--days sidereal|two|list]

Half the binaries are the known ones with orbits under 12 h, and half are of five predicted classes.
Each is seen for a quarter of an orbit on three days in three weeks, at S/N 20, up to 7′ from the
beam's centre. Half have rows with an orbit, and half only a jerk that fits a part of the beam.
A fourth day has S/N 6.5, and a fifth is noise. Beams are simulated as folded sub-integrations, by
tests/solve/sky.py. Lists have 150 periods from six days in four years.
"""

import argparse
import csv
import math
import sys
import time
from collections import Counter, defaultdict, namedtuple
from functools import cache
from pathlib import Path

import numpy as np
from common import PREDICTED

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from places import PUBLIC_DATA
from solve import sky

from roemer.solve.aliases import solve_orbit
from roemer.solve.days import Source
from roemer.solve.periods import Periods
from roemer.solve.solution import solution_of

Trial = namedtuple("Trial", "kind outcome cpu_s sigmas faint")


@cache
def real_profiles():
    return [np.fft.rfft(np.loadtxt(at))[1:49] for at in sorted(PUBLIC_DATA.glob("profiles/*.txt"))]


@cache
def known_binaries():
    """Period, its derivative, Pb, x and e, from the ATNF catalogue."""
    with (PUBLIC_DATA / "lists/psr_catalog.txt").open() as file:
        titles, _, *rows = csv.reader(file, delimiter=";")
    names = "F0", "F1", "PB", "A1", "ECC"
    cells = [[row[titles.index(name)].replace("*", "0") for name in names] for row in rows]
    return [
        (1 / f0, -f1 / f0**2, pb_d * 86400, x_lts, ecc)
        for f0, f1, pb_d, x_lts, ecc in np.array(cells, dtype=float)
        if f0 and x_lts and 0 < pb_d < 0.5
    ]


def draw(rng, number, known, profiles):
    if number % 2:
        kind, (*ranges, eccs) = list(PREDICTED.items())[number // 2 % len(PREDICTED)]
        period_ms, pb_h, companion = (math.exp(rng.uniform(*np.log(ends))) for ends in ranges)
        period_s, pb_s, ecc = period_ms / 1e3, pb_h * 3600, rng.uniform(*eccs)
        size = sky.SUN_S * companion**3 / (1.4 + companion) ** 2 * (pb_s / (2 * math.pi)) ** 2
        x_lts = size ** (1 / 3) * math.sqrt(1 - rng.uniform(0, 0.95) ** 2)
        period_dot = 1e-15 if period_s > 0.1 else 1e-18 if period_s > 0.01 else 1e-20
    else:
        kind, (period_s, period_dot, pb_s, x_lts, ecc) = "known", known[rng.integers(len(known))]
        mass_function, companion = (2 * math.pi / pb_s) ** 2 * x_lts**3 / sky.SUN_S, 1.0
        for _ in range(30):
            companion = (mass_function * (1.4 + companion) ** 2) ** (1 / 3) / 0.87
    total = 1.4 + companion
    speed = (2 * math.pi / pb_s * total * sky.SUN_S) ** (1 / 3)
    pb_dot = -192 * math.pi / 5 * speed**5 * 1.4 * companion / total**2
    pb_dot *= (1 + 73 / 24 * ecc**2 + 37 / 96 * ecc**4) / (1 - ecc**2) ** 3.5
    if period_s > 0.1:
        parts = [(rng.uniform(0.3, 1), rng.uniform(0.01, 0.04), rng.normal(0, 0.03)) for _ in "abc"]
        shape = sky.gaussians(parts[: rng.integers(1, 4)], 64)
    else:
        shape = profiles[rng.integers(len(profiles))][: int(min(48, period_s / 128e-6))]
    off_deg = 7 / 60 * math.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
    ra, dec = sky.BEAM
    position = ra + off_deg.real / math.cos(math.radians(dec)), dec + off_deg.imag
    orbit = pb_s, x_lts, ecc, rng.uniform(0, 2 * math.pi), rng.uniform(0, pb_s)
    return kind, sky.Binary(period_s, *orbit, total, pb_dot, period_dot, position, tuple(shape))


def from_beams(binary, rng, how, row, faint):
    first = rng.integers(365)
    days = first + rng.choice(21, 5, replace=False)
    hours_s = rng.uniform(0, 8 * 3600, 5) * (how != "sidereal")
    starts_s, found = days * sky.SIDEREAL_DAY_S + hours_s, 2 if how == "two" else 3
    plan = [*[(20, row)] * found, *[(6.5, None), (0, None)] * (how == "random")]
    beams = [
        sky.observe(binary, start_s, binary.pb_s / 4, snr, rng, row)
        for start_s, (snr, row) in zip(starts_s, plan, strict=False)
    ]
    began_s = time.process_time()
    source = Source(beams, 0.0, sky.BEAM, sky.OFFSET_RAD)
    answer = source.solve()
    data = source.arrivals()
    solution = answer.verdict != "no fit" and solution_of(data, answer, answer.aliases[0])
    last = source.with_others(answer)
    cpu_s = time.process_time() - began_s
    if how == "random":
        faint["recovered"].append(beams[-2].toas is not None)
        faint["taken"].append(beams[-1].toas is not None)
        if last.verdict == "unique":
            best = solution_of(source.arrivals(), last, last.aliases[0])
            faint["right"].append(sky.is_right(binary, best, np.ptp(data.times_s)))
        if solution:
            faint["noise"] = sky.noise_figures(source, beams[-1], answer.aliases[0], rng, 10)
    return data, answer, solution, cpu_s


def from_list(binary, rng):
    """Each day has half an orbit. A sixth are outliers, and errors are 1,000 times too small."""
    starts_s = np.r_[0, 1460, rng.choice(1460, 4)] * 86400 + rng.uniform(0, 86400, 6)
    times_s = (starts_s[:, None] + np.linspace(0, binary.pb_s / 2, 25)).ravel()
    periods_s = binary.periods_s(times_s)
    swing_s = binary.period_s * binary.x_lts * 2 * math.pi / binary.pb_s
    periods_s += swing_s * rng.normal(size=150) * np.where(rng.random(150) < 1 / 6, 1, 0.01)
    began_s = time.process_time()
    data = Periods(sky.DAY + times_s / 86400, periods_s, np.full(150, 1e-5 * swing_s))
    answer = solve_orbit(data)
    solution = answer.verdict != "no fit" and solution_of(data, answer, answer.aliases[0])
    return data, answer, solution, time.process_time() - began_s


def trial(seed, number, how):
    rng, faint = np.random.default_rng([seed, number]), defaultdict(list)
    kind, binary = draw(rng, number, known_binaries(), real_profiles())
    row = "jerk" if number // 10 % 2 else "orbit"
    data, answer, solution, cpu_s = (
        from_list(binary, rng) if how == "list" else from_beams(binary, rng, how, row, faint)
    )
    right = solution and sky.is_right(binary, solution, np.ptp(data.times_s))
    outcome = answer.verdict + (", right" if right else ", wrong" if solution else "")
    if outcome != "unique, right":
        print(
            f"{number}: {binary.period_s * 1e3:.1f} ms, {binary.pb_s / 3600:.2f} h, x "
            f"{binary.x_lts:.3g}, e {binary.ecc:.2f}: {outcome}, {cpu_s:.1f} s.",
            answer.reason[:70],
            flush=True,
        )
    sigmas = sky.deviations(binary, solution, data.epoch) if outcome == "unique, right" else {}
    return Trial(kind, outcome, cpu_s, sigmas, faint)


def summarise(trials):
    for kind in ("known", *PREDICTED, "all"):
        counts = Counter(one.outcome for one in trials if kind in (one.kind, "all"))
        print(f"{kind:30} {dict(counts)}")
    for name in sorted({name for one in trials for name in one.sigmas}):
        sigmas = np.abs([one.sigmas[name] for one in trials if name in one.sigmas])
        within = ", ".join(f"{np.mean(sigmas < limit):.1%}" for limit in (1, 2, 3))
        print(f"{name:10} within 1, 2 and 3 errors: {within} of {len(sigmas)}")
    recovered, taken, right, noise = (
        np.concatenate([one.faint[name] for one in trials])
        for name in ("recovered", "taken", "right", "noise")
    )
    if len(noise):
        print(f"S/N 6.5 recovered: {recovered.sum():.0f}; noise taken: {taken.sum():.0f}")
        print(f"with those days: {len(right)} unique, {right.sum():.0f} of them right")
        below = {limit: int(np.sum(noise < limit)) for limit in (0.1, 0.01, 0.001)}
        print(f"of {len(noise)} more beams of noise, below these false alarms: {below}")
    seconds = [one.cpu_s for one in trials]
    print(f"CPU s: median {np.median(seconds):.1f}, most {max(seconds):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binaries", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2, help="the method was tuned on 1")
    parser.add_argument("--days", choices=("random", "sidereal", "two", "list"), default="random")
    options = parser.parse_args()
    if not PUBLIC_DATA.is_dir():
        print(f"Skipped: the catalogue and profiles are not in {PUBLIC_DATA}.")
        return
    summarise([trial(options.seed, number, options.days) for number in range(options.binaries)])


if __name__ == "__main__":
    main()
