"""What folding makes of narrow pulses, and of binaries that a polynomial has found.

    python benchmarks/refinement.py [--pulsars 60] [--seed 1]

The loss is 1 − `snr_fold` over the S/N of the true profile at the true phases, in the same noise.
Binaries are those of population.py, at S/N 12 to 40. No search is run: each starts from the
acceleration or jerk that keeps the most of its fundamental, and counts as detected if that leaves
S/N 7.5.
"""

import argparse
import time

import numpy as np
from scipy import fft
from series_beam import DURATION_S, ORIGIN, SeriesBeam

from roemer.fold.passes import measure_signals
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris, Orbit

BINARY_S, DETECTED_SNR = 4295.0, 7.5
LIMITS = {"acceleration": (289, 0), "jerk": (145, 0.1)}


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
    for name, limits in LIMITS.items():
        losses, orbits, seconds = np.transpose([binary_loss(rng, limits) for _ in draws])
        print(
            f"| {name} | {cells(losses)} | {orbits.mean():.0%} | {seconds.mean():.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
