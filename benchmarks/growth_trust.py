"""Growth's false alarms on simulated and real noise, its time on bad data, and a narrow range.

    python benchmarks/growth_trust.py FOLDER [PART...] [--beams 40]

The parts are `noise`, `real`, `budget`, `narrow` and `crossing`.
`real` reads the public series of the folder that ROEMER_TEST_DATA names, or ../shared/data.
`narrow` is the search of loki's notebook loki_ep_circular, and `crossing` has four pulsars in it.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from growth import is_own

from roemer.config.model import Config
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.reader import open_observation
from roemer.inject.beam import HeaderRecording
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.fold import FOLD
from roemer.jobs.grow import GROW
from roemer.jobs.sift import SIFT
from roemer.jobs.stage import Task
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Dropout, Interference, Pulsar, RedNoise, Tone

DEPTHS = np.array([0.01, 0.1, 1, 10])
DURATION_S, TSAMP_S = 262.144, 5e-4
# HTRU's problem, sixteen times smaller.
SMALL = {"orbit": "circular", "min_spin_period_ms": 6, "orbital_period_h": [0.12, 0.8]}
SMALL |= {"max_companion_mass": 1.6, "grow_from_segments": 8, "growth_effort": 15}
OCTAVE = {"max_spin_period_s": 0.0119}  # under an octave, so that every row is a grown one
LOKI = {
    "orbit": "circular",
    "min_spin_period_ms": 1000 / 143.5,
    "max_spin_period_s": 1 / 142.5,
    "orbital_period_h": [1074 / 3600, 1000],
    "max_companion_mass": 10,
    "min_pulsar_mass": 1.2,
    "grow_from_segments": 8,
    "growth_effort": 150,
}


def task_of(path, search, max_false_alarms=10):
    config = Config(
        manifest="", searches={"s": search}, sift={"max_false_alarms": max_false_alarms}
    )
    return Task(config, open_observation(path), search="s")


def timed_growth(task):
    task.result(DEDISPERSE)
    started = time.process_time()
    task.result(GROW)
    return time.process_time() - started


def print_counts(label, false_alarms, beams):
    counts = (np.array(false_alarms)[:, None] <= DEPTHS).sum(axis=0)
    print(f"{label}: {counts} rows below {DEPTHS}, where {beams * DEPTHS} are promised", flush=True)


def noise(folder, beams):
    searches = {"circular": SMALL, "elliptical": SMALL | OCTAVE | {"orbit": "elliptical"}}
    searches["circular, under an octave"] = SMALL | OCTAVE
    rows = {name: [] for name in searches}
    for seed in range(beams):
        simulate_beam(folder / "a.tim", BeamSpec(DURATION_S, TSAMP_S, seed=6000 + seed))
        for name, search in searches.items():
            with (task := task_of(folder / "a.tim", search)).files:
                rows[name] += [signal.false_alarms for signal in task.result(SIFT)]
    for name, false_alarms in rows.items():
        print_counts(name, false_alarms, beams)


def real(folder, beams):
    """Each has a bright pulsar, which shuffling blocks removes. Bursts, leaps and lines stay."""
    data = Path(os.environ.get("ROEMER_TEST_DATA", Path(__file__).parents[2] / "shared/data"))
    lofar = data / "real/LOFAR_B1919+21.dat"
    series = {
        "Lovell": (np.fromfile(data / "real/lovell_B1508+55.int8", np.int8), 2e-3),
        "LOFAR": (np.fromfile(lofar, "<f4"), open_observation(lofar).header.tsamp_s),
    }
    search = SMALL | {"orbital_period_h": [0.08, 0.5], "max_companion_mass": 8}
    search |= {"min_spin_period_ms": 24, "max_spin_period_s": 0.047, "growth_effort": 100}
    path, rng = folder / "a.tim", np.random.default_rng(1)
    for name, (samples, tsamp_s) in series.items():
        spectrum = np.fft.rfft(samples)  # shuffling would spread the mains over the band
        hz = np.fft.rfftfreq(len(samples), tsamp_s)
        is_line = (np.abs((hz + 25) % 50 - 25) < 0.01 * hz) & (name == "Lovell")
        spectrum[is_line] = spectrum[np.flatnonzero(is_line) - int(10 / hz[1])]
        samples = np.fft.irfft(spectrum, len(samples)) if is_line.any() else samples
        simulate_beam(path, BeamSpec(len(samples) * tsamp_s, tsamp_s))
        header, rows = path.read_bytes()[: -4 * len(samples)], []
        for _ in range(beams // 2):
            blocks = np.split(samples, np.sort(rng.integers(0, len(samples), 200)))
            shuffled = np.concatenate([blocks[index] for index in rng.permutation(len(blocks))])
            path.write_bytes(header + shuffled.astype("<f4").tobytes())
            with (task := task_of(path, search)).files:
                rows += [one.false_alarms for one in task.result(SIFT)]
        print_counts(name, rows, beams // 2)


def budget(folder, _):
    duration_s, search = 4 * DURATION_S, SMALL | {"orbital_period_h": [0.5, 3], "growth_effort": 20}
    orbit = Orbit(2000.0, 0.5, 0.0, 0.0, Mjd(60000, 0.0))
    tones = tuple(Tone(hz, 300, 5) for hz in np.geomspace(7, 160, 20).tolist())
    beams = {
        "first": {},  # which loads the kernels
        "white noise": {},
        "20 birdies": {"interference": Interference(tones)},
        "red noise": {"red_noise": RedNoise(30.0)},
        "half masked": {"interference": Interference(dropouts=(Dropout(200, duration_s / 2),))},
        "S/N 3,000": {"pulsars": (Pulsar(0.0071, 30, 3000, orbit=orbit),)},
    }
    seconds = {}
    for name, contents in beams.items():
        simulate_beam(folder / "a.tim", BeamSpec(duration_s, TSAMP_S, **contents))
        with (task := task_of(folder / "a.tim", search | OCTAVE)).files:
            seconds[name] = timed_growth(task)
    print({name: round(s / seconds["white noise"], 2) for name, s in list(seconds.items())[1:]})


def narrow(folder, beams, count=1):
    """So many pulsars in each beam, at random orbital phases."""
    found, seconds, rng = [], [], np.random.default_rng(7)
    x_lts = float(kepler.max_projected_radius_lts(1200, 8, 1.4))
    for seed in range(beams // 2 // count):
        pulsars = tuple(
            Pulsar(1 / hz, 30, 11, orbit=Orbit(1200.0, x_lts, 0.0, 0.0, Mjd(60000, t0_s)))
            for hz, t0_s in rng.uniform([142.5, 0], [143.5, 1200], (count, 2)).tolist()
        )
        simulate_beam(folder / "a.tim", BeamSpec(2**24 * 64e-6, 64e-6, seed=seed, pulsars=pulsars))
        with (task := task_of(folder / "a.tim", LOKI, 0.1)).files:
            seconds.append(timed_growth(task))
            header, folds = task.data.header, list(task.result(FOLD))
        truths, origin = map(HeaderRecording(header).ephemeris, pulsars), beam_clock(header).origin
        found += [any(is_own(fold, truth, origin) for fold in folds) for truth in truths]
    print(f"{sum(found)} of {len(found)} found, in {np.median(seconds):.1f} CPU s a beam")


def crossing(folder, beams):
    narrow(folder, beams, count=4)


def main():
    parts = {part.__name__: part for part in (noise, real, budget, narrow, crossing)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--beams", type=int, default=40)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts:
        parts[name](arguments.folder, arguments.beams)


if __name__ == "__main__":
    main()
