"""Fold arrays that are made with plain NumPy, from a given ephemeris and with no search."""

from dataclasses import dataclass

import numpy as np
from memory_beam import band_header

from roemer.fold.passes import measure_signals
from roemer.formats.stores.sifted import Signal
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd

ORIGIN = Mjd(60000, 0.0)
COUNT, TSAMP_S = 200_000, 1e-3
TIMES_S = TSAMP_S * np.arange(COUNT)
EPOCH = ORIGIN.plus(100)


@dataclass
class ArrayBeam:
    samples: np.ndarray  # (channels, time)
    header: object
    in_order: bool = False

    def blocks(self, downsample, length, clip=True, stretch=None):
        for start in (stretch or range(self.samples.shape[1] // downsample * downsample))[
            :: length * downsample
        ]:
            part = self.samples[:, start : start + length * downsample]
            whole = part[:, : part.shape[1] // downsample * downsample]
            yield whole.reshape(len(whole), -1, downsample).sum(axis=2).astype(np.float32)


def pulses(turns, duty):
    return np.exp(-4 * np.log(2) * ((turns - np.rint(turns)) / duty) ** 2)


def scaled(signal, snr):
    signal = signal - signal.mean()
    return signal * snr / np.linalg.norm(signal)


def noise(seed, shape=COUNT):
    return np.random.default_rng(seed).standard_normal(shape)


def found(period_s, dm=0.0, harmonics=8, envelope=(0.0,) * 8, **motion):
    ephemeris = Ephemeris(period_s, EPOCH, dm, **motion)
    return Signal("s", 0, 0.0, 200.0, ephemeris, harmonics, 10.0, 1e-9, (0.0, 500.0), envelope)


def beam_of(samples):
    samples = np.atleast_2d(samples)
    header = band_header(samples.shape[1], len(samples), 200 / samples.shape[1], foff_mhz=-12.0)
    return ArrayBeam(samples, header)


def fold(samples, signal):
    (one,) = measure_signals(beam_of(samples), [signal])
    return one
