"""Bursts across the band of a filterbank: a pulsar's pulses, or interference."""

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.rfi.bursts import MAD_TO_SIGMA, find_bursts, spans_of
from roemer.rfi.moments import Moments
from roemer.rfi.weights import MIN_INTERVAL_BINS, interval_variances, inverse_variances

_LOCAL_DM, _NEARBY_DM = 1.0, 5.0
_MAX_TIMED_PULSES = 500


def band_bursts(
    moments: Moments, header: Header, interval: int, longest_period_s: float
) -> tuple[Bools, Ints]:
    """The intervals that hold a bright pulse of what may be a pulsar, and single bursts' spans."""
    halves, size = moments.halves.astype(np.float64), moments.bin_samples
    band, bin_s = halves.sum(axis=1), size * header.tsamp_s
    present, bins = (band != 0).astype(np.float64), max(interval // size, MIN_INTERVAL_BINS)
    weights = inverse_variances(interval_variances(band, present, bins), present, bins)
    bursts = find_bursts(band, weights, bin_s, longest_period_s, rounds=2)
    pulsed = np.logical_or.reduceat(bursts.periodic, np.arange(0, len(band), interval // size))
    if pulsed.any():
        sweep_s, middle = channel_sweep_s(header), header.nchans // 2
        bins_per_dm = (sweep_s[middle:].mean() - sweep_s[:middle].mean()) / bin_s
        dm, error = _lag_bins(halves, spans_of(bursts.periodic)) / [bins_per_dm, abs(bins_per_dm)]
        pulsed &= not (dm < max(3 * error, _LOCAL_DM) and dm + 3 * error < _NEARBY_DM)
    return pulsed, size * spans_of(bursts.single | bursts.slow)


def _lag_bins(halves: Floats, spans: Ints) -> Floats:
    """How much later the pulses come in the second half of the channels, and the error of that."""
    noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(halves, axis=0)), axis=0) / np.sqrt(2)
    total = weight = 0.0
    for first, last in spans[:: len(spans) // _MAX_TIMED_PULSES + 1]:
        around = halves[max(0, 2 * first - last) : 2 * last - first]
        pulse = halves[first:last] - np.median(around, axis=0)
        fluxes, bins = pulse.sum(axis=0), np.arange(last - first)
        if (fluxes > 3 * noise * np.sqrt(len(bins))).all():
            centres = bins @ pulse / fluxes
            variance = np.sum((bins[:, None] - centres) ** 2 * (noise / fluxes) ** 2) + 1e-12
            total, weight = total + (centres[1] - centres[0]) / variance, weight + 1 / variance
    return np.array([total / weight, weight**-0.5] if weight else [0.0, np.inf])
