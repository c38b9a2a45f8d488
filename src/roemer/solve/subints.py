"""A whole beam's dedispersed series, folded along any path of phase into many short parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from roemer.arrays import Complexes, Floats, Floats32
from roemer.coherent.pulse import phasors
from roemer.fold.noise import harmonic_noise

Path = Callable[[Floats], Floats]  # turns of the pulsar, at seconds since the first sample

MAX_HARMONICS = 96
_ROWS, _NOISE_ROWS, _KNOTS = 1024, 64, 8193
_LEAST_HARMONICS = 16  # those above the Nyquist frequency help to measure the noise
_BINS_PER_HARMONIC = 4
_BLOCK = 1 << 20


@dataclass(frozen=True, eq=False)
class Subints:
    """Harmonics 1, 2, … of each part. Noise gives each harmonic of their sum a variance of 2."""

    times_s: Floats
    amplitudes: Complexes
    exposures: Floats  # each part's share of the noise
    gains: Floats  # by which each harmonic of the pulse was multiplied to get there

    def turned(self, turns: Floats) -> "Subints":
        """As if folded with so many more turns."""
        rotation = phasors(-2 * np.pi * turns, len(self.gains))
        return replace(self, amplitudes=self.amplitudes * rotation)

    def merged(self, rows: int) -> "Subints":
        starts = np.unique(np.linspace(0, len(self.times_s), rows + 1)[:-1].astype(int))
        weights = self.exposures + 1e-12
        moments, sums = np.add.reduceat([weights * self.times_s, weights], starts, axis=1)
        return Subints(moments / sums, np.add.reduceat(self.amplitudes, starts), sums, self.gains)

    def cut(self, harmonics: int) -> "Subints":
        return replace(
            self, amplitudes=self.amplitudes[:, :harmonics], gains=self.gains[:harmonics]
        )

    @property
    def profile(self) -> Complexes:
        return np.asarray(self.amplitudes.sum(axis=0))


def fold_series(
    read: Callable[[int, int], Floats32], count: int, tsamp_s: float, first_s: float, path: Path
) -> Subints:
    """Each part holds whole pairs of turns. The harmonics between the pulsar's show the noise."""
    knots = np.linspace(0, count, _KNOTS)
    pairs = path(first_s + knots * tsamp_s) / 2
    pairs -= np.floor(pairs[0])
    each = int(pairs[-1] / _ROWS) + 1
    rows = int(pairs[-1] / each) + 1
    harmonics = int(np.clip(count / (4 * (pairs[-1] - pairs[0])), 1, MAX_HARMONICS))
    kept = max(harmonics, _LEAST_HARMONICS)
    bins = 2 << (_BINS_PER_HARMONIC * kept).bit_length()
    sums, variances, moments = np.zeros(rows * bins), np.zeros(rows), np.zeros(rows)
    for start in range(0, count, _BLOCK):
        samples = read(start, min(start + _BLOCK, count))
        places = np.arange(start, start + len(samples), dtype=np.float64)
        cells = np.rint(np.interp(places, knots, pairs) * bins).astype(np.int64)
        row = (cells // (bins * each)).clip(0, rows - 1)
        sums += np.bincount(row * bins + (cells & (bins - 1)), samples, len(sums))
        power = np.diff(samples, prepend=samples[0]) ** 2  # which red noise does not enter
        variances += np.bincount(row, power, rows)
        moments += np.bincount(row, power * places, rows)
    halves = fft.rfft(sums.reshape(rows, bins))[:, 1 : 2 * kept + 1]
    filled = variances > 0
    middles = np.interp((np.arange(rows) + 0.5) * each, pairs, knots)
    middles[filled] = moments[filled] / variances[filled]
    exposures = variances / variances.sum()
    both = Subints(first_s + middles * tsamp_s, halves, exposures, np.ones(2 * kept))
    few = both.merged(_NOISE_ROWS)
    gains = np.sqrt(2 / harmonic_noise(few.amplitudes, few.exposures, kept)[:harmonics])
    amplitudes = halves[:, 1 : 2 * harmonics : 2] * gains
    return Subints(both.times_s, amplitudes, exposures, gains / gains.max())
