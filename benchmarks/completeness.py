"""The S/N at which half the pulsars are found, and the cost, as each default is changed.

    python benchmarks/completeness.py FOLDER [--count 4] [--rows 10] [--duty ...] [--snr ...]

Pulsars of 15 to 30 ms in elliptical orbits are hidden in noise by `roemer inject`'s own code. The
beams are a sixteenth as long as the paper's, and so are the orbits; the loss to a bank depends on
its mismatch, not its size. False alarms are counted over DMs 0 to 1,000. The cost is the samples
transformed in one beam of the paper's own case, where the bank has its true size.
"""

import argparse
from pathlib import Path

import numpy as np
from common import half_found_snr

from roemer.bank.estimate import estimate_templates
from roemer.config.expected import expected_header
from roemer.config.manifest import Beam
from roemer.config.model import Config, ExpectedData
from roemer.dedisperse.plan import plan_trials
from roemer.inject import completeness
from roemer.inject.sources import Wanted, grid
from roemer.jobs.bank import segment_s
from roemer.jobs.search_size import size_of
from roemer.simulate.beam import simulate_beam
from roemer.simulate.spec import BeamSpec

FALSE_ALARMS = 0.1
DUTIES = (0.02, 0.05, 0.1, 0.3)
SNRS = (6.5, 7.5, 8.5, 9.5, 11, 13, 16, 20)
DMS = (12.3, 15.1, 17.7, 20.9)  # each has a beam of its own
SEARCH = {"orbit": "elliptical", "min_spin_period_ms": 15}
HTRU = ExpectedData(duration_s=4295, tsamp_us=64, nchans=1024, fch1_mhz=1581.8, foff_mhz=-0.390625)
CHANGES = [
    {},
    {"harmonics": 16},
    {"share_transforms": False},
    {"mismatch": 0.1},
    {"mismatch": 0.3},
    {"mismatch": 0.45},
    {"band_limit": 2},
    {"band_limit": 8},
    {"band_limit": 8, "mismatch": 0.45},
    {"max_false_alarms": 1000},
]


def make_config(change, hours):
    search = SEARCH | {"orbital_period_h": hours} | change
    sift = {key: search.pop(key) for key in ["max_false_alarms"] if key in search}
    return Config(manifest="", searches={"s": search}, dm={"max": 1000}, sift=sift)


def cost(change):
    config = make_config(change, (6, 12))
    header, search = expected_header(HTRU), config.searches["s"]
    size = size_of(plan_trials(header, config.dm), search)
    return size.total_samples * estimate_templates(search, segment_s(header, search))


def inject(folder, change, count, snrs=SNRS, duties=DUTIES):
    config, injections = make_config(change, (6 / 16, 12 / 16)), []
    for seed, dm in enumerate(DMS):
        beam = Beam("noise", str(seed), f"noise{seed}.fil", folder)
        if not (path := beam.files()[0]).exists():
            simulate_beam(path, BeamSpec(4295 / 16, seed=seed))
        source = grid(config, "s", Wanted(snrs, duties, count, dm=dm, seed=seed))
        for done in completeness.inject(config, [beam], source):
            injections += done
    return injections


def print_row(label, injections, is_found, relative_cost):
    cells = []
    for duty in sorted({one.duty_cycle for one in injections}):
        own = [one for one in injections if one.duty_cycle == duty]
        snr = half_found_snr(np.array([one.snr for one in own]), list(map(is_found, own)))
        cells.append(f"{snr:.1f}" if snr < SNRS[-1] else f"> {SNRS[-1]}")
    print(f"| {label} | {' | '.join(cells)} | {relative_cost:.2g} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=4, help="of each kind, in each beam")
    parser.add_argument("--rows", type=int, default=len(CHANGES), help="only the first of them")
    parser.add_argument("--duty", type=float, nargs="+", default=DUTIES)
    parser.add_argument("--snr", type=float, nargs="+", default=SNRS)
    arguments, usual = parser.parse_args(), cost({})
    duties = sorted(arguments.duty)
    print(f"| Settings | {' | '.join(f'{duty:.0%} duty' for duty in duties)} | Samples |")
    print("| --- " * (2 + len(duties)) + "|")
    for change in CHANGES[: arguments.rows]:
        keys = change and {"harmonics": 16} | change
        injections = inject(arguments.folder, keys, arguments.count, arguments.snr, duties)
        label = ", ".join(f"`{key}: {str(value).lower()}`" for key, value in change.items())
        row = injections, lambda one: one.is_found(FALSE_ALARMS), cost(change) / usual
        print_row(label or "the defaults", *row)
        if change == {"harmonics": 16}:
            print_row("first stage alone", injections, in_first_stage, 1)


def in_first_stage(one):
    return one.search_false_alarms is not None and one.search_false_alarms <= FALSE_ALARMS


if __name__ == "__main__":
    main()
