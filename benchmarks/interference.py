"""Hard beams of many kinds, and a 13-beam pointing with and without interference.

    python benchmarks/interference.py FOLDER [--draws 10] [--pointings 1] [--seed N]

Each run makes fresh random draws. Which rows are pulsars is known from the injection. Both versions
of a pointing have the same noise.
"""

import argparse
import secrets
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from hard_beams import KINDS

from roemer.bank.build import build_bank
from roemer.compare.stage import compare_beams
from roemer.config.model import Config
from roemer.fold.stage import candidate_row
from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.bank import write_bank
from roemer.jobs.fold import FOLD
from roemer.jobs.stage import Task
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import max_projected_radius_lts
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec, Interference, Pulsar, RedNoise, Tone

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
