"""The `half_found_snr` of `roemer plan`, beside what `roemer inject` measures.

    python benchmarks/forecast.py FOLDER

Each search gets 160 pulsars of 10% duty within 8% of its design period, in a series of 268 s.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from common import half_found_snr

from roemer.config.file import load_config
from roemer.config.manifest import read_manifest
from roemer.cost.plan import plan_survey
from roemer.inject.completeness import inject
from roemer.inject.sources import Wanted, grid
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


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("searches", nargs="*", default=list(SEARCHES))
    arguments = parser.parse_args()
    (folder := arguments.folder).mkdir(parents=True, exist_ok=True)
    for seed in range(8):
        simulate_beam(folder / f"{seed}.tim", BeamSpec(2**19 * 512e-6, 512e-6, seed=seed))
    rows = "".join(f"noise,{seed},{seed}.tim\n" for seed in range(8))
    (folder / "beams.csv").write_text(f"pointing,beam,path\n{rows}")
    print("| Search | Planned | Measured |\n| --- | --- | --- |")
    for name in arguments.searches:
        path = folder / "config.yaml"
        path.write_text(json.dumps({"manifest": "beams.csv", "searches": {"s": SEARCHES[name]}}))
        planned, config = plan_survey(path)["searches"]["s"]["half_found_snr"], load_config(path)
        snrs = (planned * np.geomspace(0.75, 1.33, 8)).tolist()
        period_ms = SEARCHES[name]["min_spin_period_ms"]
        source = grid(config, "s", Wanted(snrs, [0.1], 20, (period_ms, 1.08 * period_ms)))
        done = [
            one for part in inject(config, read_manifest(config.manifest), source) for one in part
        ]
        found = [one.is_found(0.1) for one in done]
        measured = half_found_snr(np.array([one.snr for one in done]), found)
        print(f"| {name} | {planned} | {measured:.1f} |", flush=True)


if __name__ == "__main__":
    main()
