"""The survey tables of Balakrishnan et al. (2022), priced again by `roemer plan`.

    python benchmarks/prices.py [--hardest]

The paper's times are for 100 P100 GPUs and 500 cores. Ours are for the 500 cores alone, at the
paper's mismatch of 0.2, with the rates that `roemer doctor` saved or else the built-in ones.
"""

import sys
import tempfile
from pathlib import Path

import yaml

from roemer import plan_survey
from roemer.bank.estimate import MAX_TEMPLATES
from roemer.installation import bundled
from roemer.terminal import spoken_duration

CORES = 500
C, E = "circular", "elliptical"
# Minutes, orbital periods in hours, model, spin in ms, companion's mass, and the paper's time.
TABLES = {
    "htru-slow": [
        (72, 3, 12, C, 100, 8, "52 d"),
        (72, 3, 12, E, 100, 8, "4.5 y"),
        (72, 2, 12, C, 100, 8, "265 d"),
        (72, 2, 12, E, 100, 8, "1,808 y"),
        (36, 1.5, 6, C, 100, 8, "24 d"),
        (36, 1.5, 6, E, 100, 8, "0.45 y"),
        (36, 1, 6, C, 100, 8, "88 d"),
        (36, 1, 6, E, 100, 8, "164 y"),
        (18, 0.42, 3, C, 100, 8, "81 d"),
        (18, 0.42, 3, E, 100, 8, "298 y"),
    ],
    "htru-msp": [
        (72, 6, 12, C, 13, 8, "570 d"),
        (72, 6, 12, C, 20, 8, "313 d"),
        (36, 3, 6, C, 20, 8, "186 d"),
        (36, 2, 6, C, 20, 8, "487 d"),
        (18, 1, 3, C, 20, 8, "187 d"),
        (9, 0.42, 1.5, C, 20, 8, "157 d"),
    ],
    "terzan5": [
        (432, 36, 72, C, 10, 10, "1.3 d"),
        (432, 36, 72, E, 40, 10, "27 d"),
        (216, 18, 36, C, 10, 10, "0.24 d"),
        (216, 18, 36, E, 20, 10, "3.7 d"),
        (108, 9, 18, C, 10, 10, "0.06 d"),
        (108, 9, 18, E, 40, 100, "2.2 d"),
        (60, 5, 10, C, 10, 1000, "2.0 d"),
        (60, 5, 10, E, 15, 100, "1.8 d"),
        (30, 2.5, 5, C, 1, 1000, "0.14 d"),
        (30, 2.5, 5, E, 5, 10, "24 d"),
        (30, 1.5, 5, C, 10, 100, "1.7 d"),
        (30, 1.5, 5, E, 20, 10, "2.6 d"),
        (30, 1, 5, C, 5, 1.6, "0.9 d"),
        (30, 1, 5, E, 40, 1.6, "0.9 d"),
    ],
}


def price(
    preset, minutes, shortest_h, longest_h, orbit, spin_ms, companion, folder, keys=(), sections=()
):
    config = yaml.safe_load(bundled(f"config/presets/{preset}.yaml").read_text())
    search = {
        "orbit": orbit,
        "min_spin_period_ms": spin_ms,
        "orbital_period_h": [shortest_h, longest_h],
        "max_companion_mass": companion,
        "segments": round(config["expect"]["duration_s"] / 60 / minutes),
    }
    search, config = search | dict(keys), config | dict(sections)
    path = Path(folder, "config.yaml")
    path.write_text(yaml.safe_dump(config | {"searches": {"s": search}, "backend": "cpu"}))
    plan = plan_survey(path, cores=CORES)
    return plan["searches"]["s"], 3600 * plan["cpu_hours"] / CORES


def hardest_on_equal_terms():
    """Above DM 1,600 we would halve the sampling again. So the paper's 1,126 trials lie below."""
    folds = {"sift": {"max_false_alarms": 1000}}
    papers = folds | {
        "dm": {"values": [1.4 * trial for trial in range(1126)], "resolution_us": 1024}
    }
    rows = {
        "the paper's: 16 harmonics, 1,024 µs, 1,000 folds": (
            {"downsample": 16, "harmonics": 16},
            papers,
        ),
        "the same, with `harmonics: auto`": ({"downsample": 16}, papers),
        "`band_limit: 16`, 1,000 folds": ({"band_limit": 16}, folds),
        "the defaults": ({}, {}),
    }
    print("| Terms | Templates | DMs | Samples | roemer |\n" + "| --- " * 5 + "|")
    for label, changes in rows.items():
        with tempfile.TemporaryDirectory() as folder:
            search, wall_s = price("htru-slow", *TABLES["htru-slow"][3][:-1], folder, *changes)
        cells = [f"{search[key]:,}" for key in ("templates", "dm_trials", "samples")]
        print(f"| {label} | {' | '.join(cells)} | {spoken_duration(wall_s)} |", flush=True)


def main():
    hardest_on_equal_terms()
    if "--hardest" in sys.argv:
        return
    print()
    limits = "Survey | Minutes | Pb (h) | Orbit | Spin (ms) | M☉"
    print(f"| {limits} | Templates | DMs | Paper | roemer |\n" + "| --- " * 10 + "|")
    for preset, rows in TABLES.items():
        for *row, paper in rows:
            with tempfile.TemporaryDirectory() as folder:
                search, wall_s = price(preset, *row, folder)
            templates = search["templates"]
            minutes, shortest_h, longest_h, *rest = row
            cells = [preset, minutes, f"{shortest_h}–{longest_h}", *rest]
            cells += [f"{templates:,}{' †' * (templates > MAX_TEMPLATES)}"]
            cells += [f"{search['dm_trials']:,}", paper, spoken_duration(wall_s)]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
