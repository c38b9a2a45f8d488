"""A time series in memory, made with plain NumPy, for the benchmarks of folding."""

from pathlib import Path

import numpy as np

from roemer.formats.observation.header import Header
from roemer.orbit.epoch import Mjd

DURATION_S, ORIGIN = 500.0, Mjd(60000, 0.0)


class SeriesBeam:
    """Unit noise and a pulse of this ideal S/N.

    `shape` is a Gaussian's duty cycle, or a profile in even bins. `shines` is a function of time.
    """

    def __init__(
        self, rng, ephemeris, snr, shape, tsamp_s=1e-3, duration_s=DURATION_S, shines=None
    ):
        count = round(duration_s / tsamp_s)
        self.header = Header(Path("beam.tim"), count, 1, 32, tsamp_s, ORIGIN, barycentric=True)
        nodes_s = np.linspace(0, duration_s, 20_000)
        turns = np.interp(np.arange(count) * tsamp_s, nodes_s, ephemeris.turns(ORIGIN, nodes_s))
        phase = (turns - np.rint(turns)).astype(np.float32)
        if np.ndim(shape):
            pulses = shape.astype(np.float32)[np.floor(phase * len(shape)).astype(int)]
        else:
            pulses = np.exp(-4 * np.log(2, dtype=np.float32) * (phase / shape) ** 2)
        pulses -= pulses.mean()
        if shines:
            pulses *= shines(np.arange(count) * tsamp_s)
        pulses *= snr / np.sqrt(np.sum(pulses**2))
        self.samples = pulses + rng.standard_normal(count, dtype=np.float32)
        self.ideal_snr = float(self.samples.astype(float) @ pulses / snr)  # in this noise

    def blocks(self, downsample, length, clip=True):
        whole = self.samples[: len(self.samples) // downsample * downsample]
        summed = whole.reshape(-1, downsample).sum(axis=1) / np.float32(np.sqrt(downsample))
        return (summed[None, start : start + length] for start in range(0, len(summed), length))
