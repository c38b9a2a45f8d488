"""Fit each channel's level and noise, and flag the cells that they do not explain."""

import numpy as np

from roemer.arrays import Bools, Floats, Floats32
from roemer.rfi.cells import Cells
from roemer.rfi.level import curves, find_jumps, short_stretches, smooth_means
from roemer.rfi.moments import Moments
from roemer.rfi.probe import Probe
from roemer.rfi.robust import MAD_TO_SIGMA, median
from roemer.rfi.weights import Worth, cell_noise, weigh, weigh_counts

_MIN_COUNT, _MIN_SHARE = 12, 1 / 16  # of a cell's samples
_UNLIKE_OCTAVES = 3.0


def fit(
    moments: Moments,
    probe: Probe,
    cells: Cells,
    keep: Bools,
    scintles: Bools,
    gross_cycles: float,
    threshold: float,
) -> tuple[Floats32, Worth, Floats]:
    """The level's curves and the weights, in the probe's units; and how much of a change in each
    cell's mean the level would follow, from 0 to 1.

    In `scintles`, bright pulses outweigh all else that is not white, so that is their fainter kin.
    """
    count, lengths = moments.count, np.diff(cells.edges).astype(np.float32)[:, None]
    if is_counts := probe.run_samples > 0:
        known = count > 0
        noise, worth = weigh_counts(moments.variance, count, probe.run_samples)
    else:
        enough = np.maximum(_MIN_COUNT, _MIN_SHARE * (lengths - moments.in_pulses))
        known = keep & (count >= enough) & (moments.white > 0)
        noise = cell_noise(np.where(known, moments.white, np.nan), count)
    mean = np.where(known, moments.mean, np.nan)
    times = (cells.edges[:-1, None] + cells.edges[1:, None]) / 2 + moments.centre
    breaks, slopes = find_jumps(mean, (noise / count).astype(np.float32), times)
    # A pulse that is measured with the rest is neither a jump nor interference.
    pulsed = cells.pulsed & (not cells.without_pulses)
    after_gap = np.r_[known[:1], ~known[:-1]]
    breaks &= after_gap if is_counts else ~(pulsed | np.roll(pulsed, 1))[:, None]
    breaks |= cells.cuts[:, None]

    if not is_counts:
        slopes = np.where(breaks | after_gap, np.nan, slopes).astype(np.float32)
        onward = np.roll(slopes, -1, axis=0)
        slopes = (np.fmin(slopes, onward) + np.fmax(slopes, onward)) / 2
        slopes[~((slopes * lengths) ** 2 > 25 * noise / count)] = 0  # it may be the noise's
        mean -= slopes * moments.centre
        sloping = (slopes * lengths) ** 2 / 12 / moments.white
        excess = np.where(known, moments.variance / moments.white - 1 - sloping, np.nan)
        outliers, factor = _unexplained(excess, 1 / count + (0.1 * sloping) ** 2, pulsed, threshold)
        outliers &= ~scintles
        noise = np.where(known & ~outliers, noise * factor, np.nan)
        worth = weigh(noise, mean + probe.level * probe.scale, lengths[:, 0], probe.fades)

    unused = worth.weight == 0
    mean[unused] = np.nan
    error = np.where(cells.restless[:, None] | unused, np.inf, noise / count)
    short, terms = short_stretches(mean, error, breaks, cells.edges, cells.cuts)
    smooth, red = smooth_means(mean, error, breaks, gross_cycles)
    smooth = np.where(np.isnan(short), smooth, short)
    jumped = (breaks & ~unused).sum(axis=1) / np.maximum((~unused).sum(axis=1), 1)
    followed = np.where(cells.restless, 1, np.where(np.isnan(terms), np.fmax(red, jumped), terms))
    # A long cell would carry on the slope of far shorter ones beside it, and swing widely.
    breaks |= np.abs(np.diff(np.log2(lengths), axis=0, prepend=np.nan)) > _UNLIKE_OCTAVES
    return curves(smooth, breaks | unused | np.roll(unused, 1, axis=0), lengths), worth, followed


def _unexplained(
    excess: Floats32, error: Floats32, pulsed: Bools, threshold: float
) -> tuple[Bools, Floats32]:
    """The cells to flag, and the factor by which the noise of the others exceeds the white noise.

    `excess` is the variance that neither white noise nor the level explains, over the white. What
    all channels share adds up in their sum, and is weighted down. What is a channel's own is
    flagged, since interference that is not white harms more than its variance says.
    """
    known = np.isfinite(excess)
    channels = np.count_nonzero(known, axis=1).astype(np.float32)
    shared = median(excess, 1)
    usual = median(shared, 0)
    band = np.where(pulsed, 0, (shared - usual) * channels)
    least = np.maximum(threshold * channels**0.5 * 1.25 * median(error, 1) ** 0.5, 1)
    least = np.maximum(least, 4 * np.nanquantile(np.abs(band), 0.75))
    factor = (np.where(band > least, 1 + band, 1) * (1 + usual.clip(-0.5, 1)))[:, None]
    if excess.shape[1] < 4:
        return np.zeros_like(known), factor

    scores = (excess - shared[:, None]) / np.sqrt(error + (0.1 * (shared - usual)[:, None]) ** 2)
    scores[pulsed] = 0
    deviation = np.abs(scores - median(scores, 0))
    cells = deviation > threshold * np.fmax(1, MAD_TO_SIGMA * median(median(deviation, 0), 0))
    # A modulated carrier too weak for any one cell shows in them all.
    kept = known & ~cells
    lasting = np.sum(scores, axis=0, where=kept) / np.sqrt(kept.sum(axis=0))
    lasting = np.abs(lasting - median(lasting, 0))
    bad = lasting > threshold * np.fmax(1, MAD_TO_SIGMA * median(lasting, 0))
    bad |= cells.sum(axis=0) > known.sum(axis=0) / 2
    return np.asarray(cells | bad), factor
