"""Decide which parts of a beam to trust, and how to level the rest."""

import logging
import warnings

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats32
from roemer.errors import InputError
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.observation.header import Header, Observation
from roemer.formats.stores.mask import Mask
from roemer.rfi.moments import Moments, measure_moments
from roemer.rfi.settings import RfiSettings

_LOG = logging.getLogger(__name__)

_MAX_CELLS = 1 << 22  # longer beams get longer intervals, so that the mask stays small
_MIN_INTERVAL_SAMPLES = 256
_MIN_INTERVALS = 8
_BASELINE_S = 64.0  # well above the longest spin period, which the levelling must not remove
_MAD_TO_SIGMA = 1.4826


def find_mask(observation: Observation, settings: RfiSettings, threads: int = 1) -> Mask:
    """Flag and level a filterbank. A time series is only brought to zero mean and unit variance."""
    header = observation.header
    interval = interval_samples(header, settings.interval_s)
    moments = measure_moments(observation, interval, threads)
    flagged = ~(moments.variance > 0)
    if flagged.all():
        raise InputError(f"{header.path} holds no signal: its samples are constant or not numbers.")
    if header.is_time_series:
        return Mask(interval, moments.mean, moments.variance**-0.5, clip_bursts=False)

    if settings.killfile is not None:
        user = read_channel_mask(settings.killfile, header)
        for warning in user.warnings:
            _LOG.warning(warning)
        flagged |= ~user.keep
        flagged |= [user.flagged(start, interval) for start in range(0, header.nsamples, interval)]
    window = round(_BASELINE_S / (interval * header.tsamp_s))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # dead channels are NaN throughout
        level = _running_median(np.where(flagged, np.nan, moments.mean), window)
        variance = _running_median(np.where(flagged, np.nan, moments.variance), window)
        flagged |= _outliers(moments, flagged, level, variance, settings.threshold_sigma)
    if flagged.all():
        raise InputError(
            f"{header.path}: every channel is flagged. Check the killfile, or raise "
            "rfi.threshold_sigma."
        )
    return Mask(
        interval,
        np.where(flagged, 0, level).astype(np.float32),
        np.where(flagged, 0, variance**-0.5).astype(np.float32),
        settings.zero_dm,
    )


def interval_samples(header: Header, interval_s: float) -> int:
    """A power of two, so that downsampling never mixes two intervals."""
    if header.is_time_series:
        return 1 << int(np.ceil(np.log2(max(header.nsamples, 1))))
    wanted = min(interval_s / header.tsamp_s, header.nsamples / _MIN_INTERVALS)
    least = max(_MIN_INTERVAL_SAMPLES, header.nsamples * header.nchans / _MAX_CELLS)
    return 1 << max(round(np.log2(max(wanted, 1))), int(np.ceil(np.log2(least))))


def _running_median(values: Floats32, window: int) -> Floats32:
    """Along time, past the NaNs. Unlike a mean, it follows a step in gain and ignores a burst."""
    smooth = np.full_like(values, np.nan)
    for channel, column in enumerate(values.T):
        present = np.isfinite(column)
        if present.sum() > window:
            size = max(window, _MIN_INTERVALS) | 1
            smooth[present, channel] = ndimage.median_filter(column[present], size, mode="reflect")
        elif present.any():
            smooth[present, channel] = np.median(column[present])
    return smooth


def _outliers(
    moments: Moments, flagged: Bools, level: Floats32, variance: Floats32, threshold: float
) -> Bools:
    """Cells, channels and intervals whose statistics noise does not explain."""
    root_count = np.sqrt(np.where(flagged, np.nan, moments.count))
    # Each is a unit Gaussian in clean data.
    mean = (moments.mean - level) / np.sqrt(variance) * root_count
    spread = np.log(moments.variance / variance) * root_count / np.sqrt(2)
    correlation = moments.correlation * root_count
    # What all channels share is a pulsar, red noise, or a burst for the zero-DM filter.
    mean -= np.nanmedian(mean, axis=1, keepdims=True)
    correlation -= np.nanmedian(correlation, axis=1, keepdims=True)

    cells = np.zeros_like(flagged)
    for score in (mean, spread, correlation):
        deviation = np.abs(score - np.nanmedian(score, axis=0))
        cells |= deviation > threshold * max(1.0, _MAD_TO_SIGMA * np.nanmedian(deviation))

    # A modulated carrier too weak for any one interval shows in the correlation of them all.
    kept = np.where(cells, np.nan, correlation)
    lasting = np.nanmean(kept, axis=0) * np.sqrt(np.isfinite(kept).sum(axis=0))
    lasting = np.abs(lasting - np.nanmedian(lasting))
    channels = lasting > threshold * max(1.0, _MAD_TO_SIGMA * np.nanmedian(lasting))
    channels |= cells.sum(axis=0) > (~flagged).sum(axis=0) / 2
    intervals = cells[:, ~channels].sum(axis=1) > (~flagged[:, ~channels]).sum(axis=1) / 2
    return np.asarray(cells | channels | intervals[:, None])
