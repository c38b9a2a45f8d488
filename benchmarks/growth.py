"""What growth finds and costs on whole 72-minute series, beside plain segments.

    python benchmarks/growth.py FOLDER [CASE...] [--passes 1]

Pulsars of 3 to 3.5 ms and 10% duty are injected by `roemer inject`'s own code, in the hard corner:
orbits of 2 to 3 h, at half to all of the largest x. They go through every stage. One is found if it
is a `candidate` with at most 0.1 false alarms in 1,288 independent DM trials. The time is that of
the search and growth of one DM trial on one core. FOLDER/growth.png shows the cases run so far.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from completeness import half_found_snr
from matplotlib.figure import Figure

from roemer.config.model import Config
from roemer.fold.verdict import judge
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.reader import open_observation
from roemer.inject.beam import HeaderRecording, InjectedBeam
from roemer.inject.population import draw_pulsars
from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE, clean_beam
from roemer.jobs.fold import FOLD
from roemer.jobs.grow import GROW
from roemer.jobs.mask import MASK
from roemer.jobs.search import SEARCH
from roemer.jobs.stage import Task
from roemer.orbit import kepler
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

TSAMP_S, SAMPLES, DM_TRIALS, FALSE_ALARMS = 256e-6, 2**24, 1288, 0.1
HTRU = {"orbit": "circular", "min_spin_period_ms": 3, "orbital_period_h": [2, 12]}
HTRU |= {"max_companion_mass": 1.6, "harmonics": 16}
ECCENTRIC = {"orbit": "elliptical", "max_eccentricity": 0.1}
WEAK, STRONG = np.linspace(9, 13.5, 100), np.linspace(16, 26, 50)
# The searches of one case see the same pulsars.
CASES = {
    "eighths": (WEAK, [{"grow_from_segments": 8, "growth_effort": e} for e in (3, 1.5, 8)]),
    "plain": (STRONG, [{"segments": 8}, {"grow_from_segments": 8}]),
    "sixteen": (np.full(100, 16.0), [{"grow_from_segments": 8}]),
    "eccentric": (WEAK + 1, [ECCENTRIC | {"grow_from_segments": 8}]),
    "quarters": (WEAK - 0.5, [{"grow_from_segments": 4, "growth_effort": 1}]),
    "eccentric-quarters": (WEAK, [ECCENTRIC | {"grow_from_segments": 4, "growth_effort": 1}]),
}
DRAWN = {
    "plain": ("eighths alone", "ks"),
    "eighths": ("grown from eighths, at efforts 1.5, 3 and 8", "C0o-"),
    "quarters": ("grown from quarters", "C0D"),
    "eccentric": ("e up to 0.1, from eighths", "C1o"),
    "eccentric-quarters": ("e up to 0.1, from quarters", "C1D"),
}


def hard_corner(snrs, max_ecc, header, rng):
    count = len(snrs)
    pb_s = rng.uniform(2, 3, count) * 3600
    motions = kepler.motions(
        n_rad_s=2 * np.pi / pb_s,
        x_lts=kepler.max_projected_radius_lts(pb_s, 1.6, 1.4) * rng.uniform(0.5, 1, count),
        phi_rad=rng.uniform(0, 2 * np.pi, count),
        omega_rad=rng.uniform(0, 2 * np.pi, count),
        ecc=rng.uniform(0, max_ecc, count),
    )
    kinds, origin = [(snr, 0.1) for snr in snrs], beam_clock(header).origin
    return draw_pulsars(motions, kinds, (3e-3, 3.5e-3), header.dm, header.duration_s, origin, rng)


def is_own(fold, truth, origin):
    """Whether both make as many turns in the middle half of the fold's segment."""
    times_s = fold.signal.start_s + fold.signal.duration_s * np.array([0.25, 0.75])
    turns = truth.turns(origin, times_s) - fold.ephemeris.turns(origin, times_s)
    return bool(np.ptp(turns) < 1)


def config_of(change):
    return Config(manifest="", searches={"s": HTRU | change}, sift={"max_false_alarms": 0.1})


def one_pass(folder, case, seed):
    """For each search: which pulsars it found, and the seconds of its parts and its growth."""
    snrs, changes = CASES[case]
    simulate_beam(folder / "noise.tim", BeamSpec(SAMPLES * TSAMP_S, TSAMP_S, seed=seed))
    first = Task(config_of(changes[0]), open_observation(folder / "noise.tim"), search="s")
    header, rng = first.data.header, np.random.default_rng(seed)
    pulsars = hard_corner(snrs, changes[0].get("max_eccentricity", 0), header, rng)
    first.injected = InjectedBeam(clean_beam(first), first.result(MASK), pulsars)
    truths, origin = (
        list(map(HeaderRecording(header).ephemeris, pulsars)),
        beam_clock(header).origin,
    )
    with first.files:
        first.result(DEDISPERSE), first.result(BANK)
        started = time.process_time()
        first.result(SEARCH)  # which every search of a case shares
        parts_s = time.process_time() - started
        for change in changes:
            task = replace(first, config=config_of(change), results=dict(first.results))
            started = time.process_time()
            if "grow_from_segments" in change:
                task.result(GROW)
            growth_s = time.process_time() - started
            folds = [
                fold
                for fold in task.result(FOLD)
                if fold.chance.false_alarms * DM_TRIALS <= FALSE_ALARMS
                and judge(fold).verdict == "candidate"
            ]
            rows = [sum(is_own(fold, truth, origin) for fold in folds) for truth in truths]
            yield {"rows": rows, "listed": len(folds), "parts_s": parts_s, "growth_s": growth_s}


def summary(case, index, passes):
    snrs, changes = CASES[case]
    rows = np.concatenate([one[index]["rows"] for one in passes])
    parts_s, growth_s = (
        np.mean([one[index][s] for one in passes]) for s in ("parts_s", "growth_s")
    )
    is_split = np.ptp(snrs) > 0 and 0.1 < np.mean(rows > 0) < 0.9
    half = half_found_snr(np.tile(snrs, len(passes)), rows > 0) if is_split else np.nan
    return changes[index], rows, half, parts_s, growth_s


def report(case, passes):
    for index in range(len(CASES[case][1])):
        change, rows, half, parts_s, growth_s = summary(case, index, passes)
        lost = np.sum((summary(case, 0, passes)[1] > 0) & (rows == 0))
        print(
            f"{case} {change}: {np.sum(rows > 0)} of {len(rows)} found in "
            f"{sum(one[index]['listed'] for one in passes)} rows, half at S/N {half:.1f}; "
            f"{lost} lost that the first search found; {parts_s:.1f} + {growth_s:.1f} s, "
            f"{1 + growth_s / parts_s:.2f} times the parts'",
            flush=True,
        )


def draw(folder):
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for case, (label, style) in DRAWN.items():
        if (path := folder / f"{case}.json").exists():
            passes = json.loads(path.read_text())
            searches = range(1 if case == "plain" else len(CASES[case][1]))
            rows = [summary(case, index, passes) for index in searches]
            points = sorted((parts_s + growth_s, half) for _, _, half, parts_s, growth_s in rows)
            axes.plot(*zip(*points, strict=True), style, label=label)
    axes.set(
        xscale="log", xlabel="CPU seconds for a DM trial", ylabel="S/N at which half are found"
    )
    axes.xaxis.set_major_formatter("{x:g}")
    days = DM_TRIALS * 15990 / 500 / 86400
    top = axes.secondary_xaxis("top", functions=(lambda s: s * days, lambda d: d / days))
    top.set_xlabel("days for HTRU-South on 500 cores")
    top.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(folder / "growth.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--passes", type=int, default=1)
    parser.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for case in arguments.cases:
        seeds = range(arguments.seed, arguments.seed + arguments.passes)
        passes = [list(one_pass(arguments.folder, case, seed)) for seed in seeds]
        (arguments.folder / f"{case}.json").write_text(json.dumps(passes))
        report(case, passes)
    draw(arguments.folder)


if __name__ == "__main__":
    main()
