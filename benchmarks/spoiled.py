"""Searches of small beams that are spoilt by random mixtures of faults.

    python benchmarks/spoiled.py [--beams 300] [--first 40000]

`tests/spoiled_beams.py` makes them, one for each seed from the first on.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from spoiled_beams import Photons, searched, spoilt_beam

LEAST_IDEAL_SNR = 12  # below that, the faults have left no pulsar to find


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beams", type=int, default=300)
    parser.add_argument("--first", type=int, default=40_000)
    arguments, outcomes = parser.parse_args(), defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.beams):
        beam = spoilt_beam(seed)
        kind = "filterbanks" if beam.channels > 1 else "series"
        outcomes["photons" if isinstance(beam, Photons) else kind].append(one := searched(beam))
        if one.kept < 0.9 or one.false_rows:
            rows = [f"{row.period_s:.4f} s, {row.false_alarms:.1g}" for row in one.false_rows]
            kept = f"{one.snr:.1f} of {one.ideal_snr:.1f} at {beam.period_s:.3f} s"
            print(seed, kind, *beam.faults, kept, "warned" * bool(one.warnings), *rows, flush=True)
    print("\n| Kind | Beams | Found | S/N kept: median | Worst tenth | Lost over 10% ", end="")
    print("| Of those, warned | False rows |\n" + "| --- " * 8 + "|")
    for kind, own in sorted(outcomes.items()):
        left = [one for one in own if one.ideal_snr > LEAST_IDEAL_SNR]
        kept, poor = np.array([one.kept for one in left]), [one for one in left if one.kept < 0.9]
        print(
            f"| {kind} | {len(own)} | {np.count_nonzero(kept)} of {len(left)} "
            f"| {np.median(kept):.2f} | {np.quantile(kept, 0.1):.2f} | {len(poor)} "
            f"| {sum(bool(one.warnings) for one in poor)} "
            f"| {sum(len(one.false_rows) for one in own)} |"
        )


if __name__ == "__main__":
    main()
