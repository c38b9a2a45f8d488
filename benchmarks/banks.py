"""Build banks for the paper's cases, and check each with code that shares nothing with roemer.

python benchmarks/banks.py [--threads N] [CASE...]     sizes, times and coverage
python benchmarks/banks.py --methods PLOT.png          the placement methods side by side
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from roemer.bank.build import build_bank
from roemer.bank.estimate import estimate_templates
from roemer.bank.request import BankRequest

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from bank_oracle import MODELS, Oracle, draw_orbits

DURATION_S = 4295.0
# Spin period in ms, orbital periods in hours, largest eccentricity.
CASES = {
    "circular": (15, (6, 12), 0.0),
    "elliptical": (15, (6, 12), 0.1),
    "slow": (100, (2, 12), 0.1),
}


def request(case, method="covering"):
    spin_ms, hours, ecc = CASES[case]
    return BankRequest(
        orbit="elliptical" if ecc else "circular",
        min_spin_period_ms=spin_ms,
        orbital_period_h=hours,
        max_eccentricity=ecc,
        method=method,
    )


def timed(asked, threads):
    wall, cpu = time.perf_counter(), time.process_time()
    bank = build_bank(asked, DURATION_S, threads=threads)
    checked = bank.verification
    print(
        f"{asked.orbit}, {asked.method}: {len(bank.motions):,} templates in "
        f"{time.perf_counter() - wall:.0f} s ({time.process_time() - cpu:.0f} s of CPU, peak "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB so far); coverage "
        f"{checked.coverage:.3f}, hard corner {checked.hard_corner_coverage:.3f}, worst cell "
        f"{min(cell['coverage'] for cell in checked.cells):.3f}",
        flush=True,
    )
    return bank


def check_independently(case, bank):
    spin_ms, (low, high), ecc = CASES[case]
    tenth, most = (low, low + (high - low) / 10), (ecc, ecc)
    parts = {
        "overall": draw_orbits(10_000, (low, high), (0, ecc)),
        "overall, log Pb, cos i, e max": draw_orbits(10_000, (low, high), most, steep=True),
        "hard corner": draw_orbits(10_000, tenth, most, (0.9, 1)),
        "hard corner, log Pb, cos i": draw_orbits(10_000, tenth, most, (0.9, 1), steep=True),
        "shortest tenth, sin i 0.5-0.7, e max": draw_orbits(5000, tenth, most, (0.5, 0.7)),
        "sin i < 0.3": draw_orbits(5000, (low, high), (0, ecc), (0, 0.3)),
        "longest half, e = 0": draw_orbits(5000, ((low + high) / 2, high)),
        "shortest Pb, edge-on, e max": draw_orbits(2000, (low, low), most, (1, 1)),
    }
    oracles = [Oracle(bank.motions, DURATION_S, 1000 / spin_ms, model) for model in MODELS]
    print(f"  {'':38}" + "".join(f"{model:>12}" for model in MODELS))
    for name, orbits in parts.items():
        print(f"  {name:38}" + "".join(f"{oracle.coverage(orbits):12.3f}" for oracle in oracles))


def compare_methods(picture, threads):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    groups = {
        "All orbits": draw_orbits(10_000, (6, 12)),
        "Hard corner": draw_orbits(10_000, (6, 6.6), sin_i=(0.9, 1)),
    }
    for method in ("covering", "random", "stochastic"):
        bank = timed(request("circular", method), threads)
        oracle = Oracle(bank.motions, DURATION_S, 1000 / 15, "exact")
        for panel, (title, orbits) in zip(panels, groups.items(), strict=True):
            losses = np.sort(oracle.mismatch(orbits))
            label = f"{method}, {len(bank.motions):,} templates"
            panel.plot(losses, np.linspace(0, 1, len(losses)), label=label)
            panel.set(title=title, xlabel="Mismatch", xlim=(0, 0.9), ylim=(0, 1.01))
    for panel in panels:
        panel.plot(0.2, 0.9, "k+", label="asked")
    panels[0].set_ylabel("Fraction of signals covered")
    panels[0].legend(loc="lower right", frameon=False)
    figure.savefig(picture, dpi=90)
    timed(request("elliptical", "random"), threads)


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--methods", type=Path, metavar="PLOT")
    options = parser.parse_args()
    if options.methods:
        compare_methods(options.methods, options.threads)
        return
    for case in options.cases or CASES:
        start = time.process_time()
        estimate = estimate_templates(request(case), DURATION_S)
        print(f"{case}: estimated {estimate:,} in {time.process_time() - start:.1f} s of CPU")
        check_independently(case, timed(request(case), options.threads))


if __name__ == "__main__":
    main()
