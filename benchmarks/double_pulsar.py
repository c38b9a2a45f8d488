"""The paper's test on the double pulsar, J0737−3039A, simulated: is it found at every phase?

    python benchmarks/double_pulsar.py FOLDER [--minutes 45 90]

One series holds 24 copies, which start at evenly spaced phases of the true orbit. Each has S/N 40
and a period of its own, from 22.0 to 23.4 ms; the true one is 22.7. Every template is tried. The
banks know the orbital period to 0.3%, as the paper's did, and nothing else of the orbit.
"""

import argparse
from pathlib import Path

import numpy as np
from population import SNR, measure

from roemer.orbit import kepler
from roemer.simulate.spec import BeamSpec

PHASES = np.arange(24) / 24
ORBITS = kepler.motions(
    n_rad_s=2 * np.pi / 8834.535,
    x_lts=1.415032,
    ecc=0.0877775,
    omega_rad=np.radians(87.0),
    phi_rad=2 * np.pi * PHASES,
)
SEARCH = {
    "orbit": "elliptical",
    "min_spin_period_ms": 22,
    "orbital_period_h": (2.450, 2.457),
    "max_companion_mass": 1.6,
    "max_eccentricity": 0.09,
}
# The paper's own bank for 90 minutes is as coarse, and has 16.9 million templates.
COARSE = {"mismatch": 0.6, "coverage": 0.6, "band_limit": 2}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=int, nargs="+", default=[45, 90])
    parser.add_argument("--cores", type=int, default=1)
    arguments = parser.parse_args()
    print(f"| Window | Templates | Found | Lowest σ | Folded S/N of {SNR}: lowest | Median |")
    print("| --- " * 6 + "|")
    for minutes in arguments.minutes:
        series = arguments.folder / "j0737.tim", BeamSpec(60 * minutes, 1280e-6)
        search = SEARCH | (COARSE if minutes > 60 else {})
        templates, found = measure(
            *series, search, lambda _: ORBITS, (0.022, 0.0234), 0.1, 1, arguments.cores
        )
        sigma, snr = found.T
        print(
            f"| {minutes} min | {templates:,} | {np.count_nonzero(sigma)} of {len(PHASES)} "
            f"| {sigma.min():.1f} | {snr.min():.1f} | {np.median(snr):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
