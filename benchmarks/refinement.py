"""What folding makes of pulse shapes, of binaries that a polynomial has found, and of grown orbits.

    python benchmarks/refinement.py [--pulsars 60] [--seed 1]

The loss is 1 − `snr_fold` over the S/N of the true profile at the true phases, in the same noise.
Binaries are those of population.py, at S/N 12 to 40. No search is run: each starts from the
acceleration or jerk that keeps the most of its fundamental, and counts as detected if that leaves
S/N 7.5.

A grown orbit starts from the truth with an error. What an ephemeris keeps is its S/N over the whole
series without the noise, as a share of the truth's. The measured profiles are read from
../shared/data/profiles, or from $ROEMER_TEST_DATA/profiles.
"""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import ORIGIN, SeriesBeam
from common import SERIES_S as DURATION_S
from scipy import fft, optimize

from roemer.fold.passes import measure_signals
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris, Orbit

BINARY_S, DETECTED_SNR = 4295.0, 7.5
LIMITS = {"acceleration": (289, 0), "jerk": (145, 0.1)}
DATA = Path(os.environ.get("ROEMER_TEST_DATA", Path(__file__).parents[2] / "shared/data"))
# Spin in ms, Pb in h, the companion's mass, and e.
ECCENTRIC = {
    "neutron stars": ((15, 60), (1.5, 5), (1.2, 1.4), (0.3, 0.9)),
    "black holes": ((100, 1500), (1, 12), (5, 30), (0.2, 0.9)),
}
EPOCH, PHASES = ORIGIN.plus(DURATION_S / 2), np.arange(2048) / 2048


def gaussian(phase, duty):
    return np.exp(-4 * np.log(2) * (((PHASES - phase + 0.5) % 1 - 0.5) / duty) ** 2)


def far_peaks(rng):
    phases = np.cumsum(rng.uniform(0.25, 0.37, rng.integers(2, 4)))
    return sum(rng.uniform(0.4, 1) * gaussian(phase, rng.uniform(0.02, 0.06)) for phase in phases)


def scattered(rng):
    tail = np.exp(-PHASES / rng.uniform(0.03, 0.2))
    return fft.irfft(fft.rfft(gaussian(0, 0.03)) * fft.rfft(tail))


def measured(rng):
    paths = sorted((DATA / "profiles").glob("*.txt"))
    return fft.irfft(fft.rfft(np.loadtxt(paths[rng.integers(len(paths))]))[:49], len(PHASES))


def briefly(rng):
    length_s = rng.uniform(0.125, 0.6) * DURATION_S
    start_s = rng.uniform(0, DURATION_S - length_s)
    return lambda times_s: (start_s < times_s) & (times_s < start_s + length_s)


def shape_loss(rng, shape, shines=None):
    truth = Ephemeris(0.1 * 5 ** rng.random(), EPOCH, 0.0)
    beam = SeriesBeam(rng, truth, rng.uniform(12, 25), shape, shines=shines)
    signal = Signal("s", 0, 0, DURATION_S, truth, 16, 8, 1e-3, (0, 0), (0,) * 8)
    fold = next(measure_signals(beam, [signal]))
    return 1 - fold.pulse.snr / beam.ideal_snr


def grown_kept(rng, max_ecc, error_turns, eclipse):
    """What the grown and the listed ephemeris keep, and whether the listed one is an orbit."""
    pb_s, period_s = DURATION_S * 10 ** rng.uniform(-0.85, 0.7), rng.uniform(0.03, 0.06)
    x_lts, ecc = pb_s * 10 ** rng.uniform(-4.3, -3), max_ecc * rng.random() ** 0.5
    orbit = Orbit(pb_s, x_lts, ecc, rng.uniform(0, 360), EPOCH.plus(rng.uniform(0, pb_s)))
    truth, times_s = Ephemeris(period_s, EPOCH, 0.0, orbit), np.linspace(0, DURATION_S, 4096)
    behind = kepler.conjunction_phase(ecc, np.radians(orbit.omega_deg))

    def shines(at_s):
        orbits = (at_s - orbit.t0.seconds_since(ORIGIN)) / pb_s - behind
        return np.abs(orbits - np.rint(orbits)) >= eclipse / 2

    if (lit := shines(times_s)).mean() < 0.3:
        return grown_kept(rng, max_ecc, error_turns, eclipse)
    profile, direction = [gaussian(0, 0.1), far_peaks(rng)][rng.integers(2)], rng.normal(size=4)
    powers = np.abs(fft.rfft(profile)[1:16]) ** 2

    def misses(ephemeris):
        turns = ephemeris.turns(ORIGIN, times_s[lit]) * round(ephemeris.period_s / period_s)
        return turns - truth.turns(ORIGIN, times_s[lit])

    def kept(ephemeris):
        sums = np.exp(2j * np.pi * np.outer(np.arange(1, 16), misses(ephemeris))).mean(axis=1)
        return np.sqrt(powers @ np.abs(sums) ** 2 / powers.sum())

    def moved(size):
        pb, x, e, omega = size * direction
        off = Orbit(pb_s * (1 + pb / 9), x_lts * (1 + x), ecc * (1 + e / 9), 0, orbit.t0)
        near = replace(truth, orbit=replace(off, omega_deg=orbit.omega_deg + 57 * omega))
        return replace(
            near, period_s=1 / (1 / period_s - np.polyfit(times_s[lit], misses(near), 1)[0])
        )

    grown = moved(min(1e-4 * error_turns / misses(moved(1e-4)).std(), 0.2))
    beam = SeriesBeam(rng, truth, rng.uniform(12, 16), profile, shines=shines)
    envelope = (2 * np.pi / pb_s, x_lts, 6.3, 6.3, max_ecc, 0, 0, 0)
    signal = Signal("s", 0, 0, DURATION_S, grown, 16, 9, 1e-6, (0, 0), envelope, in_phase=True)
    fold = next(measure_signals(beam, [signal]))
    loss = 1 - fold.pulse.snr / beam.ideal_snr
    return kept(grown), kept(fold.ephemeris), bool(fold.ephemeris.orbit), loss


def apastron_kept(rng, periods_ms, pbs_h, masses, eccs):
    """As `grown_kept`, from a rounder orbit that fits only until periastron is near."""
    period_ms, pb_h, mass = (np.exp(rng.uniform(*np.log(e))) for e in (periods_ms, pbs_h, masses))
    x_lts = float(kepler.max_projected_radius_lts(3600 * pb_h, mass, 1.4)) * rng.uniform(0.5, 1)
    epoch, periastron = ORIGIN.plus(BINARY_S / 2), rng.uniform(0.6, 1)
    t0 = ORIGIN.plus(periastron * BINARY_S)
    orbit = Orbit(3600 * pb_h, x_lts, rng.uniform(*eccs), rng.uniform(0, 360), t0)
    truth, times_s = Ephemeris(period_ms / 1000, epoch, 0.0, orbit), np.linspace(0, BINARY_S, 512)
    duty = 0.1 if period_ms < 100 else 0.03
    powers, turns = np.abs(fft.rfft(gaussian(0, duty))[1:40]) ** 2, truth.turns(ORIGIN, times_s)

    def kept(ephemeris):
        misses = ephemeris.turns(ORIGIN, times_s) - turns
        sums = np.exp(2j * np.pi * np.outer(np.arange(1, 40), misses)).mean(axis=1)
        return np.sqrt(powers @ np.abs(sums) ** 2 / powers.sum())

    def moved(steps, ecc):
        period, pb, x, omega, t = steps
        other = orbit.pb_s * np.exp(pb), x_lts * np.exp(x), ecc, orbit.omega_deg + 57 * omega
        other = Orbit(*other, t0.plus(t * orbit.pb_s / 6))
        return replace(truth, period_s=truth.period_s * (1 + period / 1000), orbit=other)

    def misses(steps, ecc):
        off = (moved(steps, ecc).turns(ORIGIN, times_s) - turns)[: int(512 * lit)]
        return off - off.mean()

    lit, steps = rng.uniform(0.5, 0.9 * periastron), np.zeros(5)
    for ecc in orbit.ecc * np.linspace(1, rng.uniform(0.3, 0.9), 4)[1:]:
        steps = optimize.least_squares(misses, steps, bounds=(-3, 3), max_nfev=30, args=[ecc]).x
    grown = moved(steps, ecc)
    if misses(steps, ecc).std() > duty / 8 or kept(grown) > 0.8:
        return apastron_kept(rng, periods_ms, pbs_h, masses, eccs)
    beam = SeriesBeam(rng, truth, 14, duty, truth.period_s * duty / 1.37, BINARY_S)
    envelope, start = tuple(2 * np.abs(grown.motion(epoch))), time.process_time()
    signal = Signal("s", 0, 0, BINARY_S, grown, 16, 10, 1e-6, (0, 0), envelope, in_phase=True)
    fold = next(measure_signals(beam, [signal]))
    return kept(grown), kept(fold.ephemeris), time.process_time() - start


def narrow_loss(rng, duty):
    """From a sum of 16 harmonics, whose frequency is off by up to a 32nd of a bin."""
    period_s, epoch = 0.3 * 30 ** rng.random(), ORIGIN.plus(DURATION_S / 2)
    beam = SeriesBeam(rng, Ephemeris(period_s, epoch, 0.0), rng.uniform(20, 60), duty, 2.5e-4)
    found = Ephemeris(1 / (1 / period_s + rng.uniform(-1, 1) / 32 / DURATION_S), epoch, 0.0)
    signal = Signal("s", 0, 0, DURATION_S, found, 16, 10, 1e-9, (0, 0), (0,) * 8)
    return 1 - next(measure_signals(beam, [signal])).pulse.snr / beam.ideal_snr


def best_polynomial(truth, max_jerk_ms3, rng):
    """The best of a grid around the tangents to the orbit, and the S/N that it keeps."""
    tau_s = np.linspace(-0.5, 0.5, 1024) * BINARY_S
    turns = truth.turns(ORIGIN, tau_s + BINARY_S / 2)
    unit = -1 / (truth.period_s * kepler.LIGHT_M_S)
    cubic = np.polyfit(tau_s, turns, 3)
    jerks = 6 * cubic[0] / unit + np.arange(-12, 13) * 2.5 / (unit * BINARY_S**3) * 6
    best = (0,)
    for jerk in np.unique(jerks.clip(-max_jerk_ms3, max_jerk_ms3)):
        rest = turns - unit * jerk * tau_s**3 / 6
        slopes = np.gradient(rest, tau_s)
        bends = np.gradient(slopes, tau_s)[2:-2]
        step = 2 / BINARY_S**2
        low, high = bends.min() - step * rng.random(), bends.max() + step
        for bend in np.arange(low, high, max(step, (high - low) / 150)):
            left = rest - bend * tau_s**2 / 2
            hz = np.median(np.gradient(left, tau_s))
            power = np.abs(fft.fft(np.exp(2j * np.pi * (left - hz * tau_s)), 4096)) / 1024
            offset_hz = fft.fftfreq(4096, tau_s[1] - tau_s[0])[power.argmax()]
            best = max(best, (power.max(), hz + offset_hz, bend, jerk))
    kept, hz, bend, jerk = best
    phase = hz * tau_s + bend * tau_s**2 / 2 + unit * jerk * tau_s**3 / 6
    # An ephemeris counts in emission time, which is the phase itself.
    cubic = np.polyfit(phase / hz, (tau_s - phase / hz) * kepler.LIGHT_M_S, 3)
    motion = 2 * cubic[1], 6 * cubic[0] if max_jerk_ms3 else None
    return Ephemeris(1 / hz, truth.epoch, 0.0, None, *motion), kept


def binary_loss(rng, limits):
    """With whether it gained an orbit, and the CPU seconds."""
    while True:
        pb_s, snr = rng.uniform(6, 12) * 3600, rng.uniform(12, 40)
        x_lts = rng.random() * float(kepler.max_projected_radius_lts(pb_s, 8, 1.4))
        orbit = Orbit(pb_s, x_lts, 0.1, rng.uniform(0, 360), ORIGIN.plus(rng.uniform(0, pb_s)))
        truth = Ephemeris(rng.uniform(0.014, 0.016), ORIGIN.plus(BINARY_S / 2), 0.0, orbit)
        found, kept = best_polynomial(truth, limits[1], rng)
        if 0.85 * kept * snr > DETECTED_SNR:
            break
    beam, start = SeriesBeam(rng, truth, snr, 0.1, 7.7e-4, BINARY_S), time.process_time()
    envelope = (0, 0, 0, 0, 0, *limits, 0)
    signal = Signal("s", 0, 0, BINARY_S, found, 2, 0.85 * kept * snr, 1e-3, (0, 0), envelope)
    (fold,) = measure_signals(beam, [signal])
    loss = 1 - fold.pulse.snr / beam.ideal_snr
    return loss, bool(fold.ephemeris.orbit), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pulsars", type=int, default=60, help="for each row")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, draws = np.random.default_rng(arguments.seed), range(arguments.pulsars)
    print("| Pulsars | Median loss | 90th percentile | Worst | Given an orbit | CPU s |")
    print("| --- " * 6 + "|")

    def cells(losses):
        return " | ".join(f"{loss:.3f}" for loss in np.percentile(losses, [50, 90, 100]))

    for duty in (0.003, 0.01):
        print(f"| {duty:.1%} duty | {cells([narrow_loss(rng, duty) for _ in draws])} | | |")
    shapes = {"two or three far peaks": far_peaks, "scattered": scattered}
    for name, draw in (shapes | ({"measured profiles": measured} if DATA.exists() else {})).items():
        print(f"| {name} | {cells([shape_loss(rng, draw(rng)) for _ in draws])} | | |")
    losses = [shape_loss(rng, 0.08, briefly(rng)) for _ in draws]
    print(f"| lit for 12 to 60% of the time | {cells(losses)} | | |")
    for name, limits in LIMITS.items():
        losses, orbits, seconds = np.transpose([binary_loss(rng, limits) for _ in draws])
        print(
            f"| {name} | {cells(losses)} | {orbits.mean():.0%} | {seconds.mean():.1f} |", flush=True
        )

    print("\n| Grown orbits | Kept before | After | Worst after | Worst change | Median loss |")
    print("| --- " * 6 + "|")
    for name, arguments in {
        "e up to 0.9, nearly exact": (0.9, 0.003, 0),
        "e up to 0.9, 0.03 turns off": (0.9, 0.03, 0),
        "round, eclipsed for a third, 0.015 turns off": (0, 0.015, 1 / 3),
    }.items():
        before, after, orbits, loss = np.transpose([grown_kept(rng, *arguments) for _ in draws])
        assert orbits.all()
        figures = before.mean(), after.mean(), after.min(), min(after - before), np.median(loss)
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)

    print("\n| Lost at periastron | Kept before | After | Over 0.9 | Worst change | CPU s |")
    print("| --- " * 6 + "|")
    for name, (periods_ms, pbs_h, masses, eccs) in ECCENTRIC.items():
        kept = [apastron_kept(rng, periods_ms, pbs_h, masses, eccs) for _ in draws]
        before, after, seconds = np.transpose(kept)
        figures = *np.mean([before, after, after > 0.9], axis=1), min(after - before)
        print(f"| {name} | {' | '.join(f'{f:.2f}' for f in (*figures, seconds.mean()))} |")


if __name__ == "__main__":
    main()
