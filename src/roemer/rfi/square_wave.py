"""Take a noise diode's wave out of samples."""

import numpy as np

from roemer.arrays import Bytes, Floats, Floats32
from roemer.formats.stores.mask import Diode
from roemer.jit import kernel


def without_diode(samples: Bytes | Floats32, first: int, diode: Diode) -> Floats32:
    """They begin at sample `first` of the beam."""
    shares = shares_on(diode.clock, first, len(samples))
    rise, fall, period = diode.clock
    shares -= (fall - rise) / period
    if diode.blanks_steps:
        turns = np.arange((first - fall) // period, (first + len(samples)) / period + 1)
        at = np.floor(np.r_[rise + turns * period, fall + turns * period]).astype(int) - first
        shares[at[(at >= 0) & (at < len(shares))]] = np.nan
    rows = np.interp(first + np.arange(len(samples)), diode.knots, np.arange(len(diode.knots)))
    return _subtracted(samples, shares, rows, diode.heights)


def shares_on(clock: Floats, first: int, count: int) -> Floats:
    """The part of each sample during which the diode is on."""
    rise, fall, period = clock
    turns, since = np.divmod(np.arange(first, first + count + 1) - rise, period)
    return np.asarray(np.diff(turns * (fall - rise) + np.minimum(since, fall - rise)))


@kernel
def _subtracted(
    samples: Bytes | Floats32, shares: Floats, rows: Floats, heights: Floats32
) -> Floats32:
    result = np.empty(samples.shape, dtype=np.float32)
    for at in range(len(samples)):
        row = min(int(rows[at]), len(heights) - 2)
        later = np.float32(shares[at] * (rows[at] - row))
        earlier = np.float32(shares[at]) - later
        for channel in range(samples.shape[1]):
            wave = earlier * heights[row, channel] + later * heights[row + 1, channel]
            result[at, channel] = np.float32(samples[at, channel]) - wave
    return result
