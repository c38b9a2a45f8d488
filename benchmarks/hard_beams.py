"""Random beams of the kinds that lose a pulsar or list a false one, in plain NumPy.

Each kind takes a generator and returns a `Drawn`. None uses roemer's own simulator.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from roemer.formats.observation.header import Header
from roemer.formats.observation.sigproc import create_sigproc

TSAMP_S = 1e-3
SERIES_S = (np.arange(1 << 18) + 0.5) * TSAMP_S
BAND_S = SERIES_S[: 1 << 17]
FREQUENCIES_MHZ = 1500.0 - 8.0 * np.arange(32)
SERIES_DM = 50.0


@dataclass(frozen=True)
class Truth:
    period_s: float
    dm: float
    snr: float | None  # that an ideal fold of the good data gives; None if pulses vary


@dataclass(frozen=True)
class Drawn:
    samples: np.ndarray  # a series, or (times, channels)
    pulsars: tuple[Truth, ...] = ()

    def write(self, folder: Path) -> Path:
        samples = self.samples.reshape(len(self.samples), -1)
        if samples.shape[1] == 1:
            path, more = folder / "beam.tim", {"dm": SERIES_DM}
        else:
            path, more = folder / "beam.fil", {"frequencies_mhz": FREQUENCIES_MHZ, "foff_mhz": -8.0}
        if samples.dtype != np.uint8:
            samples = samples.astype(np.float32)
        header = Header(path, *samples.shape, 8 * samples.itemsize, TSAMP_S, **more)
        with create_sigproc(path, header) as append:
            append(samples)
        return path


def between(rng, low, high):
    return low * (high / low) ** rng.random()


def pulses(turns, duty):
    return np.exp(-0.5 * ((turns % 1 - 0.5).astype(np.float32) * (2.355 / duty)) ** 2)


def at_snr(signal, snr):
    return signal * (snr / np.linalg.norm(signal - signal.mean()))


def dispersed_s(dm):
    return BAND_S[:, None] - dm / 2.41e-4 * (FREQUENCIES_MHZ**-2 - FREQUENCIES_MHZ[0] ** -2)


def noisy(rng, signal):
    return signal + rng.standard_normal(signal.shape, dtype=np.float32)


def as_bytes(samples):
    return np.clip(np.rint(128 + 16 * samples), 0, 255).astype(np.uint8)


def steady(rng, snr, in_band=False, periods_s=(0.03, 0.5)):
    """A pulsar's signal, and the truth about it."""
    period_s, dm = between(rng, *periods_s), rng.uniform(30, 90) if in_band else SERIES_DM
    turns = (dispersed_s(dm) if in_band else SERIES_S) / period_s + rng.random()
    return at_snr(pulses(turns, rng.uniform(0.05, 0.12)), snr), Truth(period_s, dm, snr)


def wandering(rng, count, scale_s):
    """Smooth, with unit variance."""
    knots = rng.standard_normal(int(count * TSAMP_S / scale_s) + 4)
    return ndimage.map_coordinates(knots, [1 + np.arange(count) * TSAMP_S / scale_s])


def varying(rng, period_s, duty):
    """Pulses that change in strength and phase, and fade over minutes."""
    turns = SERIES_S / period_s + rng.random()
    number = turns.astype(int)
    strength = rng.lognormal(0, rng.uniform(0.2, 0.9), number[-1] + 1)[number]
    jitter = rng.normal(0, 0.4 * duty, number[-1] + 1)[number]
    return strength * pulses(turns + jitter, duty) * np.exp(wandering(rng, len(turns), 60) / 2)


def clean_band(rng):
    signal, truth = steady(rng, 25, in_band=True)
    return Drawn(as_bytes(noisy(rng, signal)), (truth,))


def dropped_packets(rng):
    signal, truth = steady(rng, 25, in_band=True)
    samples, lost = as_bytes(noisy(rng, signal)), np.zeros(signal.shape, dtype=bool)
    length, width = round(between(rng, 3, 200)), rng.choice([2, 4, 8, 32])
    for _ in range(round(rng.uniform(0.01, 0.06) * lost.size / (length * width))):
        start, first = rng.integers(len(lost)), width * rng.integers(32 // width)
        lost[start : start + length, first : first + width] = True
    samples[lost] = rng.choice([0, 255])
    return Drawn(samples, (Truth(truth.period_s, truth.dm, 25 * np.sqrt(1 - lost.mean())),))


def wander_and_bursts(rng):
    common = rng.uniform(0.05, 0.4) * wandering(rng, len(BAND_S), between(rng, 3, 20))
    for start in rng.integers(len(BAND_S), size=rng.integers(3, 12)):
        common[start : start + round(between(rng, 20, 600))] += between(rng, 1, 5)
    return Drawn(as_bytes(noisy(rng, np.tile(common[:, None], 32))))


def _uneven(rng, in_band):
    signal, truth = steady(rng, 30, in_band)
    scale = np.ones(len(signal))
    for start in rng.integers(len(scale), size=6):
        scale[start : start + round(between(rng, 2e3, len(scale) / 6))] = between(rng, 1.5, 20)
    samples = signal + (rng.standard_normal(signal.shape).T * scale).T
    return samples, Truth(truth.period_s, truth.dm, 30 * np.sqrt(np.mean(scale**-2)))


def uneven_band(rng):
    samples, truth = _uneven(rng, in_band=True)
    return Drawn(samples, (truth,))


def leaping_series(rng):
    samples, truth = _uneven(rng, in_band=False)
    for start in rng.integers(len(samples), size=rng.integers(5, 60)):
        samples[start:] += rng.normal(0, between(rng, 3, 300))
    for start in rng.integers(len(samples), size=10):
        samples[start : start + round(between(rng, 1, 100))] += rng.normal(0, 100)
    return Drawn(samples, (truth,))


def slow_and_narrow(rng):
    period_s, snr = rng.uniform(8, 20), between(rng, 60, 3000)
    signal = at_snr(pulses(SERIES_S / period_s + rng.random(), 0.003), snr)
    return Drawn(noisy(rng, signal), (Truth(period_s, SERIES_DM, snr),))


def very_bright(rng):
    period_s = between(rng, 0.2, 3)
    bright = at_snr(varying(rng, period_s, between(rng, 0.008, 0.05)), 3000)
    weak, truth = steady(rng, 12, periods_s=(0.01, 0.3))
    return Drawn(noisy(rng, bright + weak), (Truth(period_s, SERIES_DM, None), truth))


def drifting_subpulses(rng):
    period_s, duty = between(rng, 0.3, 2), rng.uniform(0.03, 0.12)
    turns = SERIES_S / period_s
    drift = turns * (round(rng.uniform(1.5, 4) / duty) + 1 / rng.uniform(2.1, 20))
    signal = pulses(turns, duty) * (1 + np.cos(2 * np.pi * drift))
    samples = noisy(rng, at_snr(signal, between(rng, 50, 2000)))
    return Drawn(samples, (Truth(period_s, SERIES_DM, None),))


def nulling(rng):
    period_s = between(rng, 0.1, 2)
    number = (SERIES_S / period_s).astype(int)
    cycle = number / between(rng, 4.3, 60) + 0.1 * wandering(rng, len(number), 30)
    signal = pulses(SERIES_S / period_s, between(rng, 0.02, 0.1)) * (cycle % 1 < 0.5)
    samples = noisy(rng, at_snr(signal, between(rng, 50, 2000)))
    return Drawn(samples, (Truth(period_s, SERIES_DM, None),))


def scintillating(rng):
    period_s, dm = between(rng, 0.01, 0.2), rng.uniform(20, 80)
    spectrum = ndimage.gaussian_filter1d(rng.normal(size=(2, 32)), between(rng, 0.5, 4))
    signal = pulses(dispersed_s(dm) / period_s, rng.uniform(0.04, 0.12))
    signal *= np.sum(spectrum**2, axis=0) ** 2
    signal *= np.exp(wandering(rng, len(BAND_S), 30) / 2)[:, None]
    signal = at_snr(signal - signal.mean(axis=0), between(rng, 50, 500))
    return Drawn(noisy(rng, signal), (Truth(period_s, dm, None),))


def same_harmonics(rng):
    period_s, ratio = rng.uniform(0.03, 0.08), rng.choice([1, 1.5, 2, 3, 4])
    dms = rng.permutation([rng.uniform(12, 25), rng.uniform(80, 95)])
    truths = Truth(period_s, dms[0], 60), Truth(period_s / ratio, dms[1], 25)
    signal = sum(
        at_snr(pulses(dispersed_s(one.dm) / one.period_s + rng.random(), duty), one.snr)
        for one, duty in zip(truths, (0.05, 0.1), strict=True)
    )
    return Drawn(as_bytes(noisy(rng, signal)), truths)


def interpulse(rng):
    period_s, duty = between(rng, 0.05, 1), rng.uniform(0.03, 0.06)
    turns = SERIES_S / period_s
    signal = pulses(turns, duty) + rng.uniform(0.4, 0.75) * pulses(turns + 0.5, duty)
    return Drawn(noisy(rng, at_snr(signal, 40)), (Truth(period_s, SERIES_DM, None),))


def near_mains(rng):
    hz = rng.choice([50, 60]) * rng.integers(1, 3) + rng.choice([-1, 1]) * rng.uniform(0.05, 0.25)
    signal = at_snr(pulses(SERIES_S * hz, rng.uniform(0.2, 0.3)), 20)
    return Drawn(noisy(rng, signal), (Truth(1 / hz, SERIES_DM, 20),))


KINDS = (
    clean_band, dropped_packets, wander_and_bursts, uneven_band, leaping_series, slow_and_narrow,
    very_bright, drifting_subpulses, nulling, scintillating, same_harmonics, interpulse, near_mains,
)  # fmt: skip
