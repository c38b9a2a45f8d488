"""Hard beams of many kinds, and a 13-beam pointing with and without interference.

    python benchmarks/interference.py FOLDER [--draws 10] [--pointings 1] [--seed N]

Each run makes fresh random draws. Which rows are pulsars is known from the injection. Both versions
of a pointing have the same noise. The hard beams are made in plain NumPy.
"""

import argparse
import secrets
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from roemer.bank.build import build_bank
from roemer.compare.stage import compare_beams
from roemer.config.model import Config
from roemer.fold.stage import candidate_row
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import open_observation
from roemer.formats.observation.sigproc import create_sigproc
from roemer.formats.stores.bank import write_bank
from roemer.jobs.fold import FOLD
from roemer.jobs.stage import Task
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import max_projected_radius_lts
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar, RedNoise, Tone

TSAMP_S = 1e-3
SERIES_S = (np.arange(1 << 18) + 0.5) * TSAMP_S
BAND_S = SERIES_S[: 1 << 17]
FREQUENCIES_MHZ = 1500.0 - 8.0 * np.arange(32)
SERIES_DM = 50.0


@dataclass(frozen=True)
class Truth:
    period_s: float
    dm: float
    snr: float | None  # that an ideal fold of the good data gives; None if pulses vary


@dataclass(frozen=True)
class Drawn:
    samples: np.ndarray  # a series, or (times, channels)
    pulsars: tuple[Truth, ...] = ()

    def write(self, folder: Path) -> Path:
        samples = self.samples.reshape(len(self.samples), -1)
        if samples.shape[1] == 1:
            path, more = folder / "beam.tim", {"dm": SERIES_DM}
        else:
            path, more = folder / "beam.fil", {"frequencies_mhz": FREQUENCIES_MHZ, "foff_mhz": -8.0}
        if samples.dtype != np.uint8:
            samples = samples.astype(np.float32)
        header = Header(path, *samples.shape, 8 * samples.itemsize, TSAMP_S, **more)
        with create_sigproc(path, header) as append:
            append(samples)
        return path


def between(rng, low, high):
    return low * (high / low) ** rng.random()


def pulses(turns, duty):
    return np.exp(-0.5 * ((turns % 1 - 0.5).astype(np.float32) * (2.355 / duty)) ** 2)


def at_snr(signal, snr):
    return signal * (snr / np.linalg.norm(signal - signal.mean()))


def dispersed_s(dm):
    return BAND_S[:, None] - dm / 2.41e-4 * (FREQUENCIES_MHZ**-2 - FREQUENCIES_MHZ[0] ** -2)


def noisy(rng, signal):
    return signal + rng.standard_normal(signal.shape, dtype=np.float32)


def as_bytes(samples):
    return np.clip(np.rint(128 + 16 * samples), 0, 255).astype(np.uint8)


def steady(rng, snr, in_band=False, periods_s=(0.03, 0.5)):
    """A pulsar's signal, and the truth about it."""
    period_s, dm = between(rng, *periods_s), rng.uniform(30, 90) if in_band else SERIES_DM
    turns = (dispersed_s(dm) if in_band else SERIES_S) / period_s + rng.random()
    return at_snr(pulses(turns, rng.uniform(0.05, 0.12)), snr), Truth(period_s, dm, snr)


def wandering(rng, count, scale_s):
    """Smooth, with unit variance."""
    knots = rng.standard_normal(int(count * TSAMP_S / scale_s) + 4)
    return ndimage.map_coordinates(knots, [1 + np.arange(count) * TSAMP_S / scale_s])


def varying(rng, period_s, duty):
    """Pulses that change in strength and phase, and fade over minutes."""
    turns = SERIES_S / period_s + rng.random()
    number = turns.astype(int)
    strength = rng.lognormal(0, rng.uniform(0.2, 0.9), number[-1] + 1)[number]
    jitter = rng.normal(0, 0.4 * duty, number[-1] + 1)[number]
    return strength * pulses(turns + jitter, duty) * np.exp(wandering(rng, len(turns), 60) / 2)


def clean_band(rng):
    signal, truth = steady(rng, 25, in_band=True)
    return Drawn(as_bytes(noisy(rng, signal)), (truth,))


def dropped_packets(rng):
    signal, truth = steady(rng, 25, in_band=True)
    samples, lost = as_bytes(noisy(rng, signal)), np.zeros(signal.shape, dtype=bool)
    length, width = round(between(rng, 3, 200)), rng.choice([2, 4, 8, 32])
    for _ in range(round(rng.uniform(0.01, 0.06) * lost.size / (length * width))):
        start, first = rng.integers(len(lost)), width * rng.integers(32 // width)
        lost[start : start + length, first : first + width] = True
    samples[lost] = rng.choice([0, 255])
    return Drawn(samples, (Truth(truth.period_s, truth.dm, 25 * np.sqrt(1 - lost.mean())),))


def wander_and_bursts(rng):
    common = rng.uniform(0.05, 0.4) * wandering(rng, len(BAND_S), between(rng, 3, 20))
    for start in rng.integers(len(BAND_S), size=rng.integers(3, 12)):
        common[start : start + round(between(rng, 20, 600))] += between(rng, 1, 5)
    return Drawn(as_bytes(noisy(rng, np.tile(common[:, None], 32))))


def _uneven(rng, in_band):
    signal, truth = steady(rng, 30, in_band)
    scale = np.ones(len(signal))
    for start in rng.integers(len(scale), size=6):
        scale[start : start + round(between(rng, 2e3, len(scale) / 6))] = between(rng, 1.5, 20)
    samples = signal + (rng.standard_normal(signal.shape).T * scale).T
    return samples, Truth(truth.period_s, truth.dm, 30 * np.sqrt(np.mean(scale**-2)))


def uneven_band(rng):
    samples, truth = _uneven(rng, in_band=True)
    return Drawn(samples, (truth,))


def leaping_series(rng):
    samples, truth = _uneven(rng, in_band=False)
    for start in rng.integers(len(samples), size=rng.integers(5, 60)):
        samples[start:] += rng.normal(0, between(rng, 3, 300))
    for start in rng.integers(len(samples), size=10):
        samples[start : start + round(between(rng, 1, 100))] += rng.normal(0, 100)
    return Drawn(samples, (truth,))


def slow_and_narrow(rng):
    period_s, snr = rng.uniform(8, 20), between(rng, 60, 3000)
    signal = at_snr(pulses(SERIES_S / period_s + rng.random(), 0.003), snr)
    return Drawn(noisy(rng, signal), (Truth(period_s, SERIES_DM, snr),))


def very_bright(rng):
    period_s = between(rng, 0.2, 3)
    bright = at_snr(varying(rng, period_s, between(rng, 0.008, 0.05)), 3000)
    weak, truth = steady(rng, 12, periods_s=(0.01, 0.3))
    return Drawn(noisy(rng, bright + weak), (Truth(period_s, SERIES_DM, None), truth))


def drifting_subpulses(rng):
    period_s, duty = between(rng, 0.3, 2), rng.uniform(0.03, 0.12)
    turns = SERIES_S / period_s
    drift = turns * (round(rng.uniform(1.5, 4) / duty) + 1 / rng.uniform(2.1, 20))
    signal = pulses(turns, duty) * (1 + np.cos(2 * np.pi * drift))
    samples = noisy(rng, at_snr(signal, between(rng, 50, 2000)))
    return Drawn(samples, (Truth(period_s, SERIES_DM, None),))


def nulling(rng):
    period_s = between(rng, 0.1, 2)
    number = (SERIES_S / period_s).astype(int)
    cycle = number / between(rng, 4.3, 60) + 0.1 * wandering(rng, len(number), 30)
    signal = pulses(SERIES_S / period_s, between(rng, 0.02, 0.1)) * (cycle % 1 < 0.5)
    samples = noisy(rng, at_snr(signal, between(rng, 50, 2000)))
    return Drawn(samples, (Truth(period_s, SERIES_DM, None),))


def scintillating(rng):
    period_s, dm = between(rng, 0.01, 0.2), rng.uniform(20, 80)
    spectrum = ndimage.gaussian_filter1d(rng.normal(size=(2, 32)), between(rng, 0.5, 4))
    signal = pulses(dispersed_s(dm) / period_s, rng.uniform(0.04, 0.12))
    signal *= np.sum(spectrum**2, axis=0) ** 2
    signal *= np.exp(wandering(rng, len(BAND_S), 30) / 2)[:, None]
    signal = at_snr(signal - signal.mean(axis=0), between(rng, 50, 500))
    return Drawn(noisy(rng, signal), (Truth(period_s, dm, None),))


def same_harmonics(rng):
    period_s, ratio = rng.uniform(0.03, 0.08), rng.choice([1, 1.5, 2, 3, 4])
    dms = rng.permutation([rng.uniform(12, 25), rng.uniform(80, 95)])
    truths = Truth(period_s, dms[0], 60), Truth(period_s / ratio, dms[1], 25)
    signal = sum(
        at_snr(pulses(dispersed_s(one.dm) / one.period_s + rng.random(), duty), one.snr)
        for one, duty in zip(truths, (0.05, 0.1), strict=True)
    )
    return Drawn(as_bytes(noisy(rng, signal)), truths)


def interpulse(rng):
    period_s, duty = between(rng, 0.05, 1), rng.uniform(0.03, 0.06)
    turns = SERIES_S / period_s
    signal = pulses(turns, duty) + rng.uniform(0.4, 0.75) * pulses(turns + 0.5, duty)
    return Drawn(noisy(rng, at_snr(signal, 40)), (Truth(period_s, SERIES_DM, None),))


def near_mains(rng):
    hz = rng.choice([50, 60]) * rng.integers(1, 3) + rng.choice([-1, 1]) * rng.uniform(0.05, 0.25)
    signal = at_snr(pulses(SERIES_S * hz, rng.uniform(0.2, 0.3)), 20)
    return Drawn(noisy(rng, signal), (Truth(1 / hz, SERIES_DM, 20),))


KINDS = (
    clean_band, dropped_packets, wander_and_bursts, uneven_band, leaping_series, slow_and_narrow,
    very_bright, drifting_subpulses, nulling, scintillating, same_harmonics, interpulse, near_mains,
)  # fmt: skip


DURATION_S, CHANNELS = 262.144, 32
CONFIG = Config(
    manifest="unused",
    dm={"max": 80},
    sift={"max_false_alarms": 1},
    searches={
        "plain": {"orbit": "isolated"},
        "tight": {
            "orbit": "circular",
            "min_spin_period_ms": 22,
            "orbital_period_h": [0.3, 0.6],
            "max_companion_mass": 1.4,
        },
    },
)
PLAIN = Config(
    manifest="unused",
    dm={"max": 100},
    sift={"max_false_alarms": 0.1},
    searches={"plain": {"orbit": "isolated"}},
)
SURE_FALSE_ALARMS = 0.01
# The Parkes multibeam: a centre and two rings, as offsets in arcminutes and degrees.
FEEDS = [(0, 0), *((29.1, 60 * k) for k in range(6)), *((50.8, 30 + 60 * k) for k in range(6))]


def beam_spec(rng, feed):
    pb_s = rng.uniform(0.3, 0.6) * 3600
    x_lts = float(max_projected_radius_lts(pb_s, 1.4, 1.4)) * rng.uniform(0.5, 1)
    orbit = Orbit(pb_s, x_lts, 0.0, 0.0, Mjd(60000, rng.uniform(0, pb_s)))
    pulsar = Pulsar(0.022 * 3 ** rng.random(), rng.uniform(15, 75), rng.uniform(12, 20), 0.1, orbit)
    offset_deg, angle = feed[0] / 60, np.radians(feed[1])
    return BeamSpec(
        DURATION_S, 1e-3, CHANNELS, 1576.0, -10.0, 4, 60000.0,
        90 + offset_deg * np.cos(angle), 0.1 + offset_deg * np.sin(angle),
        seed=int(rng.integers(2**31)), pulsars=(pulsar,),
    )  # fmt: skip


def spoilt(spec):
    typical = Interference.typical(DURATION_S, CHANNELS)
    more = Tone(1.7, snr=40, harmonics=6), Tone(133.3, snr=25, drift_hz_s=-4e-4)
    return replace(
        spec, red_noise=RedNoise(1.0), interference=replace(typical, tones=typical.tones + more)
    )


def search(folder, specs, banks):
    beam, inputs = folder / "b.fil", {"bank": {name: [path] for name, path in banks.items()}}
    tables = [folder / f"{number:02d}.csv" for number in range(len(specs))]
    for spec, table in zip(specs, tables, strict=True):
        simulate_beam(beam, spec)
        places = {"results": folder, "plots": folder / table.stem, "table": table}
        names = {"pointing": "P", "beam": table.stem}
        task = Task(CONFIG, open_observation(beam), inputs=inputs, arguments=names | places)
        with task.files:
            FOLD.run(task, table)
    compare_beams(tables, {}, None, folder)
    rows = pd.read_csv(folder / "candidates.csv")
    hidden = [specs[number].pulsars[0] for number in rows["beam"]]
    near = np.abs(rows["period_s"] / [pulsar.period_s for pulsar in hidden] - 1) < 5e-3
    return rows.assign(pulsar=near & (np.abs(rows["dm"] - [pulsar.dm for pulsar in hidden]) < 10))


def pointings(folder, rng, count):
    banks = {name: folder / f"{name}.h5" for name in CONFIG.searches}
    for name, path in banks.items():
        write_bank(path, build_bank(CONFIG.searches[name], DURATION_S))
    print("| Pointing | Found of 13 | Judged rfi | Others above the last | Rows | Of them rfi |")
    print("| --- " * 6 + "|")
    for number in range(count):
        specs = [beam_spec(rng, feed) for feed in FEEDS]
        for label, beams in (("clean", specs), ("spoilt", [spoilt(spec) for spec in specs])):
            rows = search(folder / f"{label}{number}", beams, banks)
            pulsars, is_rfi = rows[rows["pulsar"]], rows["verdict"] == "rfi"
            print(
                f"| {number}, {label} | {pulsars['beam'].nunique()} "
                f"| {(is_rfi & rows['pulsar']).sum()} "
                f"| {pulsars.index.max() + 1 - len(pulsars)} | {len(rows)} | {is_rfi.sum()} |",
                flush=True,
            )


def hard_beam(folder, drawn):
    """Counts of the pulsars found, other candidates and harmonics; and S/N over the ideal."""
    task = Task(PLAIN, open_observation(drawn.write(folder)))
    with task.files:
        rows = [candidate_row(fold, task.data.header, "P", "1") for fold in FOLD.make(task)]
    sure = [row for row in rows if row.false_alarms < SURE_FALSE_ALARMS]
    left, ratios, found = [row for row in sure if row.verdict == "candidate"], [], 0
    for truth in drawn.pulsars:
        same = [row for row in left if abs(row.period_s / truth.period_s - 1) < 2e-3]
        # A slow pulsar fixes its DM loosely.
        if same := [row for row in same if abs(row.dm - truth.dm) < 30]:
            left.remove(same[0])
            found += 1
            ratios += [same[0].snr_fold / truth.snr] if truth.snr else []
    return found, len(left), sum(row.verdict == "harmonic" for row in sure), ratios


def hard_kinds(folder, seed, draws, names):
    print("| Kind | Found | Other candidates | Harmonic rows | S/N kept, median |")
    print("| --- " * 5 + "|")
    for number, kind in enumerate(KINDS):
        if names and kind.__name__ not in names:
            continue
        pulsars, results = 0, []
        for draw in range(draws):
            drawn = kind(np.random.default_rng([seed, number, draw]))
            pulsars += len(drawn.pulsars)
            results.append(hard_beam(folder, drawn))
        found, others, harmonics, ratios = zip(*results, strict=True)
        ratios = np.concatenate(ratios)
        print(
            f"| {kind.__name__.replace('_', ' ')} | {sum(found)} of {pulsars} | {sum(others)} "
            f"| {sum(harmonics)} | {f'{np.median(ratios):.2f}' if len(ratios) else ''} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pointings", type=int, default=1)
    parser.add_argument("--draws", type=int, default=10, help="of each kind of hard beam")
    parser.add_argument("--kinds", nargs="*", choices=[kind.__name__ for kind in KINDS])
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    print(f"--seed {arguments.seed} repeats these draws.\n")
    if arguments.draws:
        hard_kinds(arguments.folder, arguments.seed, arguments.draws, arguments.kinds)
        print()
    if arguments.pointings:
        pointings(arguments.folder, np.random.default_rng(arguments.seed), arguments.pointings)


if __name__ == "__main__":
    main()
