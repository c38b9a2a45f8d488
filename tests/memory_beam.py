"""Beams and series that are held in arrays."""

from pathlib import Path

import numpy as np

from roemer.formats.observation.header import Header
from roemer.formats.stores.series import DmPlan
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd


def band_header(nsamples, nchans, tsamp_s=1e-3, fch1_mhz=1500.0, foff_mhz=-4.0, **more):
    frequencies = fch1_mhz + foff_mhz * np.arange(nchans)
    start = Mjd(60000, 0.0)
    return Header(
        Path("beam.fil"), nsamples, nchans, 32, tsamp_s, start, frequencies, foff_mhz, **more
    )


class ArrayObservation:
    def __init__(self, samples, **header):
        self.samples = samples if samples.dtype == np.uint8 else samples.astype(np.float32)
        self.header = band_header(*samples.shape, **header)

    def read(self, start, count):
        return np.ascontiguousarray(self.samples[start : start + count])


class ArraySeries:
    """One DM trial, with no barycentric correction."""

    def __init__(self, samples, tsamp_s=1e-3):
        self.samples = samples.astype(np.float32)
        self.plan = DmPlan(np.zeros(1), np.ones(1, int), len(samples), tsamp_s, 0.0, 0.0, 0.0)
        self.clock = Clock.uncorrected(Mjd(60000, 0.0))

    def trial(self, index, start, stop):
        return self.samples[start:stop]


def red_noise(rng, count, tsamp_s, knee_hz, index):
    """White noise plus a power law. It is cut from a longer one, so that its ends do not meet."""
    spectrum = np.fft.rfft(rng.normal(size=4 * count))
    spectrum[1:] *= np.sqrt(1 + (knee_hz / np.fft.rfftfreq(4 * count, tsamp_s)[1:]) ** index)
    return np.fft.irfft(spectrum)[:count]
