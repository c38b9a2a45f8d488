"""Decide which parts of a beam to trust, and how to level and weigh the rest."""

import logging
import warnings
from dataclasses import replace

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats, Floats32
from roemer.errors import InputError
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.observation.header import Header, Observation
from roemer.formats.stores.mask import Mask, interval_centres
from roemer.rfi.band import band_bursts, saturating_pulses
from roemer.rfi.bursts import MAD_TO_SIGMA, binned, bridged
from roemer.rfi.moments import Moments, measure_moments
from roemer.rfi.series import series_mask
from roemer.rfi.settings import RfiSettings
from roemer.rfi.weights import (
    noise_weights,
    typical_variance,
)

_LOG = logging.getLogger(__name__)

_MAX_CELLS = 1 << 22  # longer beams get longer intervals, so that the mask stays small
_MIN_INTERVAL_SAMPLES = 256
_MIN_INTERVALS = 8
_BASELINE_S = 64.0  # well above the longest spin period, which the levelling must not remove
_WANDER_WEIGHT = 0.25  # the mean of a noisier cell would bring its noise back at full weight
_NARROW_BAND = 4.0  # times the excess variance that a pulse gives a quarter of the channels
_WARN_MISSING, _WARN_LOST = 0.01, 0.25


def find_mask(observation: Observation, settings: RfiSettings, threads: int = 1) -> Mask:
    header = observation.header
    interval = interval_samples(header, settings.interval_s)
    find = series_mask if header.is_time_series else _filterbank_mask
    mask = find(observation, interval, settings, threads)
    return replace(mask, warnings=_losses(mask, header.gap_samples / header.nsamples))


def interval_samples(header: Header, interval_s: float) -> int:
    """A power of two, so that downsampling never mixes two intervals."""
    wanted = min(interval_s / header.tsamp_s, header.nsamples / _MIN_INTERVALS)
    least = max(_MIN_INTERVAL_SAMPLES, header.nsamples * header.nchans / _MAX_CELLS)
    return 1 << max(round(np.log2(max(wanted, 1))), int(np.ceil(np.log2(least))))


def _losses(mask: Mask, declared: float) -> tuple[str, ...]:
    """One warning at most, and none for the `declared` fraction, of which the reader has warned."""
    said = []
    missing, kept = mask.missing[:, mask.weight.any(axis=0)].mean(), mask.kept.mean()
    if missing - declared >= _WARN_MISSING:
        said.append(f"{missing:.1%} of the samples are dropped, saturated or otherwise missing.")
    if kept <= (1 - _WARN_LOST) * (1 - declared):
        said.append(
            f"{'In all, ' * bool(said)}{mask.flagged_fraction:.0%} of the beam is masked. With its "
            f"noisy stretches, a pulsar keeps about {np.sqrt(kept):.0%} of its S/N."
        )
    return (" ".join(said),) if said else ()


def _filterbank_mask(
    observation: Observation, interval: int, settings: RfiSettings, threads: int
) -> Mask:
    header = observation.header
    moments = measure_moments(observation, interval, threads)
    pulses = saturating_pulses(moments, header, interval, settings.longest_period_s)
    if pulses is not None:
        moments = measure_moments(observation, interval, threads, pulses)
    flagged = ~(moments.variance > 0)
    if flagged.all():
        raise InputError(f"{header.path} holds no signal: its samples are constant or not numbers.")
    if settings.killfile is not None:
        user = read_channel_mask(settings.killfile, header)
        for warning in user.warnings:
            _LOG.warning(warning)
        flagged |= ~user.keep
        flagged |= [user.flagged(start, interval) for start in range(0, header.nsamples, interval)]
    window = round(_BASELINE_S / (interval * header.tsamp_s))
    pulsed, bursts = band_bursts(moments, header, interval, settings.longest_period_s)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # dead channels are NaN throughout
        level = _running_median(np.where(flagged, np.nan, moments.mean), window)
        smooth = _running_median(np.where(flagged, np.nan, moments.variance), window)
        variance = smooth * _shared_noise(moments, smooth, settings.threshold_sigma)
        cells = _outlying_cells(moments, flagged, level, variance, settings.threshold_sigma)
        if pulsed.any():
            # Where most intervals hold a pulse, it is those between that stand out.
            near = ndimage.binary_dilation(pulsed)
            cells &= ~(near[:, None] & _is_broad(np.abs(moments.variance / smooth - 1)))
            variance[near] = smooth[near]
        flagged |= _widened(moments, flagged, cells, settings.threshold_sigma)
        variance[flagged] = np.nan
        typical = typical_variance(variance)
        weight, relative = noise_weights(variance, typical)
    if not weight.any():
        raise InputError(
            f"{header.path}: every channel is flagged. Check the killfile, or raise "
            "rfi.threshold_sigma."
        )
    deviation = np.sqrt(np.nan_to_num(typical))
    level, wander = _with_wander(moments, level, deviation, relative, interval)
    lengths = np.diff(np.r_[0 : header.nsamples : interval, header.nsamples])
    missing = (1 - np.nan_to_num(moments.count) / lengths[:, None]).astype(np.float32)
    knots = interval_centres(interval, len(level))
    return Mask(
        interval, knots, level, wander, weight, relative, missing,
        settings.zero_dm, moments.gaps, bursts, np.flatnonzero(pulsed),
    )  # fmt: skip


def _running_median(values: Floats32, window: int) -> Floats32:
    """Along time, past the NaNs. Unlike a mean, it follows a step in gain and ignores a burst."""
    present, size = np.isfinite(values), max(window, _MIN_INTERVALS) | 1
    is_long, smooth = present.sum(axis=0) > window, np.empty_like(values)
    smooth[:, ~is_long] = np.nanmedian(values[:, ~is_long], axis=0)
    smooth[~present] = np.nan
    for channel in np.flatnonzero(is_long):
        rows = present[:, channel]
        smooth[rows, channel] = ndimage.median_filter(values[rows, channel], size, mode="reflect")
    return smooth


def _shared_noise(moments: Moments, smooth: Floats32, threshold: float) -> Floats32:
    """The factor by which the whole band's noise differs in each interval, or 1 if it may not.

    It is taken from the steps between samples, so that a burst still stands out against it.
    """
    white = 1 - moments.correlation
    logs = np.log(moments.variance / smooth * white / np.nanmedian(white, axis=0))
    shared = np.nanmedian(logs, axis=1, keepdims=True)
    error = np.sqrt(5 / np.nansum(np.where(np.isfinite(logs), moments.count, 0), axis=1))
    is_clear = np.abs(shared) > np.maximum(threshold * error[:, None], 0.03)
    return np.exp(np.where(is_clear, shared, 0))


def _outlying_cells(
    moments: Moments, flagged: Bools, level: Floats32, variance: Floats32, threshold: float
) -> Bools:
    """The cells whose statistics noise does not explain."""
    root_count = np.sqrt(np.where(flagged, np.nan, moments.count))
    # Each is a unit Gaussian in clean data.
    mean = (moments.mean - level) / np.sqrt(variance)
    spread = np.log(moments.variance / variance) * root_count / np.sqrt(2)
    # What all channels share is a pulsar, red noise, or a burst for the zero-DM filter.
    mean = (mean - np.nanmedian(mean, axis=1, keepdims=True)) * root_count
    cells = np.zeros_like(flagged)
    for score in (mean, spread, _own_correlation(moments, flagged)):
        deviation = np.abs(score - np.nanmedian(score, axis=0))
        cells |= deviation > threshold * max(1.0, MAD_TO_SIGMA * np.nanmedian(deviation))
    return cells


def _own_correlation(moments: Moments, flagged: Bools) -> Floats32:
    correlation = np.where(flagged, np.nan, moments.correlation)
    correlation -= np.nanmedian(correlation, axis=1, keepdims=True)
    return np.asarray(correlation * np.sqrt(moments.count))


def _widened(moments: Moments, flagged: Bools, cells: Bools, threshold: float) -> Bools:
    """The cells, and the channels and intervals that are mostly bad."""
    # A modulated carrier too weak for any one interval shows in the correlation of them all.
    kept = np.where(cells, np.nan, _own_correlation(moments, flagged))
    lasting = np.nanmean(kept, axis=0) * np.sqrt(np.isfinite(kept).sum(axis=0))
    lasting = np.abs(lasting - np.nanmedian(lasting))
    channels = lasting > threshold * max(1.0, MAD_TO_SIGMA * np.nanmedian(lasting))
    channels |= cells.sum(axis=0) > (~flagged).sum(axis=0) / 2
    intervals = cells[:, ~channels].sum(axis=1) > (~flagged[:, ~channels]).sum(axis=1) / 2
    return np.asarray(cells | channels | intervals[:, None])


def _is_broad(excess: Floats32) -> Bools:
    """Whether much of the band has such an excess variance, in that interval or the next."""
    shared = np.nan_to_num(np.nanquantile(excess, 0.75, axis=1))
    return np.asarray(excess < _NARROW_BAND * ndimage.maximum_filter1d(shared, 3)[:, None])


def _with_wander(
    moments: Moments, level: Floats32, deviation: Floats, relative: Floats32, interval: int
) -> tuple[Floats32, Floats32]:
    """The level with the quicker changes that the channels share, and those changes."""
    known = relative >= _WANDER_WEIGHT
    counts = np.where(known, moments.count * relative, 0)
    offsets = np.where(known, moments.mean - level, 0) / np.where(deviation > 0, deviation, 1)
    totals = counts.sum(axis=1)
    wander = (offsets * counts).sum(axis=1) / np.maximum(totals, 1)
    # The mean of an interval with a gap in it does not hold at its middle.
    present = np.asarray(moments.halves.any(axis=1), dtype=np.float64)
    times = (np.arange(len(present), dtype=np.float64) + 0.5) * moments.bin_samples - 0.5
    times, counted = binned(times, present, interval // moments.bin_samples)
    good = (totals >= 0.25 * np.median(totals[totals > 0])) & (counted > 0)
    knots = interval_centres(interval, len(level))
    wander = np.interp(knots, times[good], wander[good]) if good.any() else 0 * wander
    for channel in np.flatnonzero(np.isnan(level).any(axis=0)):
        level[:, channel] = bridged(level[:, channel], np.isfinite(level[:, channel]))
    return (level + np.outer(wander, deviation)).astype(np.float32), wander.astype(np.float32)
