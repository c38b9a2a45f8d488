"""What `roemer plan` expects, beside what `roemer inject` measures.

    python benchmarks/forecast.py FOLDER [NAME...]

Each of SEARCHES gets 160 pulsars of 10% duty within 8% of its design period, in a series of 268 s.
Each of SURVEYS gets 12 of each kind of the built-in population.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from roemer.config.file import load_config
from roemer.config.manifest import read_manifest
from roemer.cost.plan import plan_survey
from roemer.inject.completeness import inject
from roemer.inject.sources import Wanted, grid, population
from roemer.inject.summary import tally
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

ORBITS = {"min_spin_period_ms": 6, "orbital_period_h": [0.3, 0.8], "max_companion_mass": 1.6}
TIGHTER = ORBITS | {"orbit": "circular", "orbital_period_h": [0.12, 0.8]}
SEARCHES = {
    "isolated": {"orbit": "isolated", "min_spin_period_ms": 6},
    "isolated, 100 ms": {"orbit": "isolated", "min_spin_period_ms": 100},
    "isolated, 1 s": {"orbit": "isolated", "min_spin_period_ms": 1000},
    "isolated, 4 harmonics": {"orbit": "isolated", "min_spin_period_ms": 6, "harmonics": 4},
    "acceleration": ORBITS | {"orbit": "acceleration"},
    "jerk": ORBITS | {"orbit": "jerk"},
    "circular": ORBITS | {"orbit": "circular"},
    "circular, 16 harmonics": ORBITS | {"orbit": "circular", "harmonics": 16},
    "circular, quarters": TIGHTER | {"segments": 4},
    "grown": TIGHTER | {"grow_from_segments": 8, "growth_effort": 15},
}
SURVEYS = {
    "any": (BeamSpec(1074, series_dm=50), "tim", {"all": {"orbit": "any", "cpu_hours": 0.0015}}),
    "banks": (
        BeamSpec(131, 512e-6, 64, foff_mhz=-2),
        "fil",
        {"plain": {"orbit": "isolated"}, "tight": ORBITS | {"orbit": "circular"}},
    ),
}


def survey_of(folder, spec, suffix, searches, beams):
    for seed in range(beams):
        simulate_beam(folder / f"{seed}.{suffix}", replace(spec, seed=seed))
    rows = "".join(f"noise,{seed},{seed}.{suffix}\n" for seed in range(beams))
    (folder / "beams.csv").write_text(f"pointing,beam,path\n{rows}")
    config = {"manifest": "beams.csv", "searches": searches, "dm": {"max": 1000}}
    (folder / "config.yaml").write_text(json.dumps(config))
    return folder / "config.yaml", load_config(folder)


def injected(config, source):
    return [one for part in inject(config, read_manifest(config.manifest), source) for one in part]


def compare_limits(folder, name):
    path, config = survey_of(
        folder, BeamSpec(2**19 * 512e-6, 512e-6), "tim", {"s": SEARCHES[name]}, 8
    )
    planned = plan_survey(path)["searches"]["s"]["half_found_snr"]
    snrs, period_ms = planned * np.geomspace(0.75, 1.33, 8), SEARCHES[name]["min_spin_period_ms"]
    done = injected(
        config, grid(config, "s", Wanted(snrs, [0.1], 20, (period_ms, 1.08 * period_ms)))
    )
    one = tally(done, 0.1)
    return f"| {name} | S/N {planned} | {one.half_found_snr} ± {one.half_found_snr_error} |"


def compare_shares(folder, name):
    path, config = survey_of(folder, *SURVEYS[name], 3)
    done = injected(config, population(config, None, Wanted(count=12), None, []))
    planned, one = plan_survey(path)["population"]["found"], tally(done, 0.1)
    ends = f"{one.found_low:.0%} to {one.found_high:.0%}"
    return f"| {name} | {planned:.0%} | {one.found:.0%} ({ends}) |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=[*SEARCHES, *SURVEYS])
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    print("| Searches | Planned | Measured |\n| --- | --- | --- |")
    for name in arguments.names:
        compare = compare_limits if name in SEARCHES else compare_shares
        print(compare(arguments.folder, name), flush=True)


if __name__ == "__main__":
    main()
