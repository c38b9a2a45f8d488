"""The counts and scaling laws of Balakrishnan et al. (2022): python benchmarks/bank_scaling.py"""

import math

from roemer.bank.metric import Metric, random_template_count
from roemer.bank.space import TURN, OrbitSpace

HOUR = 3600.0

# For each law: the setting that varies, its two values, and the settings that are held.
LAWS = {
    "frequency": ("frequency_hz", (10, 100), {}),
    "a sin i": ("x_lts", (1, 5), {}),
    "companion, 0.05 to 100": ("companion_msun", (0.05, 100), {}),
    "T, 0.1 to 0.2 orbits, longest Pb held": ("hours", (0.2, 0.4), {"longest_h": 20}),
    "T, 0.11 to 0.2 orbits": ("hours", (0.22, 0.4), {}),
    "T, 0.15 to 0.2 orbits": ("hours", (0.3, 0.4), {}),
    "T, 2 to 5 orbits": ("hours", (4, 10), {}),
    "T, 10 to 20 orbits": ("hours", (20, 40), {}),
    "shortest Pb, 0.11 to 0.2 orbits": ("shortest_h", (10, 18), {"hours": 2}),
}


def volume(
    ecc, hours=1.2, shortest_h=2, longest_h=None, frequency_hz=1000 / 15, x_lts=None, **masses
):
    """As in the paper, the longest period is ten durations unless it is given."""
    periods_s = (shortest_h * HOUR, (longest_h or 10 * hours) * HOUR)
    omega_rad, x_range = TURN if ecc else (0, 0), x_lts and (0, x_lts)
    space = OrbitSpace(hours * HOUR, periods_s, (0, ecc), omega_rad, x_lts=x_range, **masses)
    return Metric(space, frequency_hz).proper_volume()


def main():
    for duration_s in (4320, 4295):
        for ecc, dimensions in ((0, 3), (0.1, 5)):
            found, error = volume(ecc, duration_s / HOUR, 6, 12)
            count = random_template_count(found, dimensions, 0.2, 0.9)
            print(f"{duration_s} s, e ≤ {ecc}: V = {found:.4g} ± {error:.2g}, {count:,} templates")
    print(f"{'Power of':40}{'circular':>10}{'e ≤ 0.5':>10}")
    for name, (setting, (low, high), held) in LAWS.items():
        powers = []
        for ecc in (0, 0.5):
            first, last = (volume(ecc, **held, **{setting: value})[0] for value in (low, high))
            powers.append(math.log(last / first, high / low))
        print(f"{name:40}" + "".join(f"{power:10.2f}" for power in powers), flush=True)


if __name__ == "__main__":
    main()
