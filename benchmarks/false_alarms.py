"""How many candidates pure noise gives after refinement, against what `false_alarms` promises.

    python benchmarks/false_alarms.py FOLDER [--beams 20] [KIND...]

The kinds of bank get filterbanks of 2^20 samples, 128 channels and 2 bits, whose 30 best peaks or
so are refined. `orbit: any` gets series: `short`, `long`, `full` and the real `lovell` and `lofar`.
"""

import argparse
from pathlib import Path

import common as sky
import numpy as np
from common import write_series
from scipy import ndimage

from roemer.bank.build import build_bank
from roemer.config.model import Config
from roemer.formats.observation.reader import open_observation
from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.fold import FOLD
from roemer.jobs.stage import Focus, Task
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

DURATION_S = 2**20 * 256e-6
LIMITS = (0.001, 0.01, 0.1, 1, 10)
ORBITS = {"min_spin_period_ms": 15, "orbital_period_h": (6 / 16, 12 / 16)}
SEARCHES = ("isolated", "acceleration", "jerk", "circular", "elliptical")
SERIES = {  # samples, their spacing, and CPU seconds
    "short": (1 << 15, 8e-3, 0.15),
    "long": (1 << 21, 2e-3, 4.0),
    "full": (1 << 25, 128e-6, 45.0),
    "lovell": (0, 2e-3, 1.0),
    "lofar": (0, 0.0, 1.0),
}
LINES_HZ = {"lovell": (50, 100, 150), "lofar": (24.2, 48.3, 72.5, 100, 162.3)}


def real_noise(kind):
    """Without the pulsar's windows, and without the mains, which shuffling would spread."""
    if kind == "lofar":
        path, period_s = sky.DATA / "real/LOFAR_B1919+21.dat", 1.3373
        samples, tsamp_s = np.fromfile(path, "<f4"), open_observation(path).header.tsamp_s
    else:
        samples = np.fromfile(sky.DATA / "real/lovell_B1508+55.int8", np.int8)
        tsamp_s, period_s = 2e-3, 0.739681
        spectrum, hz = np.fft.rfft(samples), np.fft.rfftfreq(len(samples), tsamp_s)
        lines = np.flatnonzero(np.abs((hz + 25) % 50 - 25) < 0.015 * hz)
        spectrum[lines] = spectrum[lines - int(10 / hz[1])]
        samples = np.fft.irfft(spectrum, len(samples))
    bins = (np.arange(len(samples)) * tsamp_s / period_s % 1 * 50).astype(int)
    rest = samples - ndimage.median_filter(samples, round(0.2 * period_s / tsamp_s))
    peak = np.argmax([np.median(rest[bins == index]) for index in range(50)])
    return samples[(bins - peak + 4) % 50 > 8], tsamp_s


def any_false_alarms(path, kind, seeds, most, is_zapped):
    count, tsamp_s, seconds = SERIES[kind]
    real, tsamp_s = (None, tsamp_s) if count else real_noise(kind)
    search, found = {"orbit": "any", "cpu_hours": seconds / 3600}, []
    focus = None
    settings = {"sift": {"max_false_alarms": most}}
    if kind in LINES_HZ and is_zapped:
        zaplist = path.with_suffix(".zap")
        zaplist.write_text("".join(f"{hz - 3} {hz + 3}\n" for hz in LINES_HZ[kind]))
        settings["rfi"] = {"zaplist": zaplist}
    config = Config(manifest="", searches={"s": search}, **settings)
    for rng in map(np.random.default_rng, seeds):
        samples = rng.standard_normal(count)
        if not count:
            blocks = np.split(real, np.sort(rng.integers(0, len(real), 200)))
            samples = np.concatenate([blocks[index] for index in rng.permutation(len(blocks))])
        write_series(path, samples.astype("<f4"), tsamp_s)
        with (task := Task(config, open_observation(path), focus=focus)).files:
            found += [fold.chance.false_alarms for fold in task.result(FOLD)]
            whole = {(stage, "s"): {0: [(0, np.inf)]} for stage in ("search", "grow")}
            focus = focus or Focus(task.result(DEDISPERSE).plan, [0], whole)  # one layout for all
    path.unlink()
    return np.array(found)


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
    parser.add_argument("kinds", nargs="*", default=[*SEARCHES, *SERIES])
    parser.add_argument("--most", type=float, default=20, help="false alarms, with `orbit: any`")
    parser.add_argument("--zap", action="store_true", help="the real series' interference")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_intermixed_args()
    count, limits = given.beams, [limit for limit in LIMITS if limit <= given.most]
    print(f"| `false_alarms` below | {' | '.join(map(str, limits))} |")
    print(f"| promised in {count} beams | {' | '.join(f'{count * n:g}' for n in limits)} |")
    for kind in given.kinds:
        first = 1000 * (1 + [*SEARCHES, *SERIES].index(kind)) + 100_000 * given.seed
        seeds = range(first, first + count)
        if kind in SERIES:
            found = any_false_alarms(given.folder / "noise.tim", kind, seeds, given.most, given.zap)
        else:
            found = false_alarms(given.folder / "noise.fil", kind, seeds)
        # Where the model is right, the logarithms below a limit are exponential, with a mean of 1.
        depths = np.log(limits[-1] / found[found < limits[-1]].clip(1e-9))
        counts = " | ".join(str(np.sum(found < limit)) for limit in limits)
        print(f"| {kind} | {counts} | slope {1 / depths.mean():.2f} |", flush=True)


if __name__ == "__main__":
    main()
