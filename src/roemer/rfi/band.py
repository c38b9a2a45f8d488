"""Bursts across the band of a filterbank: a pulsar's pulses, or interference."""

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.rfi.bursts import MAD_TO_SIGMA, Bursts, find_bursts, spans_of
from roemer.rfi.moments import Moments
from roemer.rfi.weights import MIN_INTERVAL_BINS, interval_variances, inverse_variances

_LOCAL_DM, _NEARBY_DM = 1.0, 5.0
_MAX_TIMED_PULSES = 500


def band_bursts(
    moments: Moments, header: Header, interval: int, longest_period_s: float
) -> tuple[Bools, Ints]:
    """The intervals that hold a bright pulse of what may be a pulsar, and single bursts' spans."""
    halves, size = moments.halves.astype(np.float64), moments.bin_samples
    bursts = _bursts(halves, size, header, interval, longest_period_s)
    pulsed = np.logical_or.reduceat(bursts.periodic, np.arange(0, len(halves), interval // size))
    if pulsed.any():
        dm, error = _rough_dm(halves, size, header, bursts)
        pulsed &= not (dm < max(3 * error, _LOCAL_DM) and dm + 3 * error < _NEARBY_DM)
    return pulsed, size * spans_of(bursts.single | bursts.slow)


def saturating_pulses(
    moments: Moments, header: Header, interval: int, longest_period_s: float
) -> Ints | None:
    """The spans of a train of dispersed pulses, if some of them were taken for gaps."""
    if not moments.saturated.any():
        return None
    halves, size = (moments.halves + moments.saturated).astype(np.float64), moments.bin_samples
    bursts = _bursts(halves, size, header, interval, longest_period_s)
    if not moments.saturated[bursts.periodic].any():
        return None
    dm, error = _rough_dm(halves, size, header, bursts)
    return size * spans_of(bursts.periodic) if dm > max(3 * error, _LOCAL_DM) else None


def _bursts(
    halves: Floats, size: int, header: Header, interval: int, longest_period_s: float
) -> Bursts:
    band = halves.sum(axis=1)
    present, bins = (band != 0).astype(np.float64), max(interval // size, MIN_INTERVAL_BINS)
    weights = inverse_variances(interval_variances(band, present, bins), present, bins)
    return find_bursts(band, weights, size * header.tsamp_s, longest_period_s, rounds=2)


def _rough_dm(halves: Floats, size: int, header: Header, bursts: Bursts) -> Floats:
    """Of the periodic bursts, and its error."""
    sweep_s, middle = channel_sweep_s(header), header.nchans // 2
    bins_per_dm = (sweep_s[middle:].mean() - sweep_s[:middle].mean()) / (size * header.tsamp_s)
    lag = _lag_bins(halves, spans_of(bursts.periodic))
    return np.asarray(lag / [bins_per_dm, abs(bins_per_dm)])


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
