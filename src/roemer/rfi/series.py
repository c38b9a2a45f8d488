"""The mask of a time series: its gaps, leaps in level, single bursts and changing noise."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats, Ints
from roemer.errors import InputError
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Gaps, Mask
from roemer.parallel import ordered_map
from roemer.rfi.bursts import MAD_TO_SIGMA, Bursts, binned, find_bursts, running_median, spans_of
from roemer.rfi.gaps import find_gaps
from roemer.rfi.settings import RfiSettings
from roemer.rfi.weights import (
    MIN_INTERVAL_BINS,
    interval_variances,
    inverse_variances,
    noise_weights,
    typical_variance,
)

_CHUNK_SAMPLES = 1 << 18
_MAX_BINS = 1 << 20  # a longer series is judged in bins of several samples
_LEAP_WIDTHS = (1, 8, 64)
_LEAP_SIGMA = 5.0
_PLATEAU_BINS = 16  # the shortest
_SETTLING_STEPS = 7
_WIDE_PULSE_BINS, _MAX_PULSE_FRACTION = 24, 0.5
_MAX_MEAN_COUNT = 20.0


def series_mask(
    observation: Observation, interval_samples: int, settings: RfiSettings, threads: int
) -> Mask:
    header = observation.header
    factor = 1 << int(np.ceil(np.log2(max(header.nsamples / _MAX_BINS, 1))))
    interval = max(interval_samples // factor, MIN_INTERVAL_BINS)
    values, present, gaps, holds_counts = _read_bins(observation, factor, threads)
    known = present > 0
    if not known.any() or np.ptp(values[known]) == 0:
        raise InputError(f"{header.path} holds no signal: its samples are constant or not numbers.")
    centre = np.median(values[known])
    values = np.where(known, values - centre, 0)

    # Where photons are counted, the noise is the source's own: its quiet times hold no signal.
    variance = np.full(-(-len(values) // interval), np.var(values[known]))
    cuts, bursts = np.zeros(0, dtype=np.int64), Bursts(*np.zeros((3, len(values)), dtype=bool))
    if not holds_counts and np.count_nonzero(known) >= 2 * MIN_INTERVAL_BINS:
        bin_s = factor * header.tsamp_s
        variance, cuts, bursts = _judge(values, present, interval, bin_s, settings.longest_period_s)
    typical = typical_variance(variance[:, None])
    weight, relative = noise_weights(factor * variance[:, None], factor * typical)
    present = np.where(bursts.single, 0, present)
    starts = np.arange(0, len(values), interval)
    missing = 1 - np.add.reduceat(present, starts) * factor / np.diff(
        np.r_[starts * factor, header.nsamples]
    )

    worth = present * np.repeat(relative[:, 0], interval)[: len(values)]
    knots, level, wander = _level(values, worth, cuts, bursts.slow, interval)
    return Mask(
        interval * factor,
        (knots + 0.5) * factor - 0.5,
        (centre + level[:, None]).astype(np.float32),
        (wander / np.sqrt(factor * typical)).astype(np.float32),
        weight,
        relative,
        missing[:, None].astype(np.float32),
        clip_bursts=False,
        gaps=_with_blanks(gaps, bursts.single, factor),
    )


def _read_bins(
    observation: Observation, factor: int, threads: int
) -> tuple[Floats, Floats, Gaps, bool]:
    """Each bin's mean and the fraction of it that is there; the gaps; whether these are counts."""
    header = observation.header

    def read(start: int) -> tuple[Floats, Floats, bytes, bool | None]:
        samples = observation.read(start, _CHUNK_SAMPLES)
        gaps, present = find_gaps(samples, header.nbits), np.abs(samples[:, 0]) < 1e18
        if gaps is not None:
            present &= ~gaps[:, 0]
        values = np.where(present, samples[:, 0], 0).astype(np.float64)
        means, counts = binned(values, present.astype(np.float64), factor)
        packed = b"" if gaps is None else Gaps.pack(gaps)
        return means, counts / factor, packed, _are_counts(values[present][:8192])

    chunks = ordered_map(read, range(0, header.nsamples, _CHUNK_SAMPLES), threads)
    means, fractions, packed, votes = zip(*chunks, strict=True)
    gaps = Gaps(_CHUNK_SAMPLES, {number: bits for number, bits in enumerate(packed) if bits})
    holds_counts = votes.count(True) > votes.count(False)
    return np.concatenate(means), np.concatenate(fractions), gaps, holds_counts


def _are_counts(values: Floats) -> bool | None:
    """Small multiples of one step, from zero up, that scatter at least as Poisson's do."""
    if not len(values) or values.max() == values.min():
        return None
    if values.min() < 0:
        return False
    counts = values / np.diff(np.unique(np.r_[0, values])).min()
    is_whole = np.abs(counts - np.rint(counts)).max() < 0.01
    return bool(is_whole and counts.mean() < min(_MAX_MEAN_COUNT, 1.3 * counts.var()))


def _judge(
    values: Floats, present: Floats, interval: int, bin_s: float, longest_period_s: float
) -> tuple[Floats, Ints, Bursts]:
    """The variance of a bin in each interval, the bins at which the level leaps, and the bursts."""
    variance = interval_variances(values, present, interval)
    weights = inverse_variances(variance, present, interval)
    bursts = find_bursts(values, weights, bin_s, longest_period_s, rounds=3)
    cuts, blank = np.zeros(0, dtype=np.int64), np.zeros(len(values), dtype=bool)
    for _ in range(2):  # among many leaps, some pass for a train until the others are gone
        found, passing = _leaps(
            _joined(values, weights, cuts), weights, bursts, bin_s, longest_period_s
        )
        if not len(found):
            break
        cuts, blank = np.union1d(cuts, found), blank | passing
        weights[blank] = 0
        flat = values - _plateaus(values, weights > 0, cuts, interval)
        bursts = find_bursts(flat, weights, bin_s, longest_period_s, rounds=3)
    blank |= bursts.single
    # The flanks of bright pulses would pass for noise. Narrow ones stay in if little else is left.
    pulses = bursts.periodic
    if pulses.mean() > _MAX_PULSE_FRACTION:
        pulses = ndimage.binary_opening(pulses, np.ones(_WIDE_PULSE_BINS, dtype=bool))
    if (excluded := blank | pulses).any() and not excluded.all():
        variance = interval_variances(values, np.where(excluded, 0, present), interval)
    return variance, cuts, replace(bursts, single=blank)


def _leaps(
    values: Floats, weights: Floats, bursts: Bursts, bin_s: float, longest_period_s: float
) -> tuple[Ints, Bools]:
    """The first bin of each new level, and the bins on the way there."""
    calm = np.where(bursts.periodic, 0, weights)
    for first, last in spans_of(bursts.single):  # one that returns to its level is no leap
        sides = slice(max(0, first - _PLATEAU_BINS), first), slice(last, last + _PLATEAU_BINS)
        if all(weights[side].any() for side in sides):
            before, after = (np.average(values[side], weights=weights[side]) for side in sides)
            calm[first:last] *= (after - before) ** 2 * weights[first:last].max() > 1

    cuts, blank, flat = np.zeros(0, dtype=np.int64), np.zeros(len(values), dtype=bool), values
    for width in _LEAP_WIDTHS:
        found = []
        for first, last in _steps(flat, calm, width, bin_s, longest_period_s):
            found.append(cut := first + _best_split(flat[first:last], weights[first:last]))
            is_sharp = width == 1 and last - first <= _PLATEAU_BINS
            blank[slice(first, last) if is_sharp else slice(cut - 1, cut + 1)] = True
        if found:
            cuts = np.union1d(cuts, found)
            for first, last in pairwise([0, *cuts, len(values)]):
                blank[first:last] |= last - first < _PLATEAU_BINS
            calm[blank] = 0
            flat = _joined(values, np.where(blank, 0, weights), cuts)
    return cuts, blank


def _joined(values: Floats, weights: Floats, cuts: Ints) -> Floats:
    """Without the steps at these cuts, and otherwise unchanged."""
    steps, last_level = np.zeros(len(values)), None
    for first, last in pairwise([0, *cuts, len(values)]):
        if len(part := values[first:last][weights[first:last] > 0]):
            if last_level is not None:
                steps[first] = np.median(part[: 4 * _PLATEAU_BINS]) - last_level
            last_level = np.median(part[-4 * _PLATEAU_BINS :])
    return np.asarray(values - steps.cumsum())


def _steps(
    values: Floats, weights: Floats, width: int, bin_s: float, longest_period_s: float
) -> list[tuple[int, int]]:
    """The spans in which means of `width` bins leap, other than at the edges of a pulse train."""
    means, totals = binned(values, weights, width)
    at = np.flatnonzero(known := totals > 0)
    if len(at) < 4 * _PLATEAU_BINS:
        return []
    # Across a gap, the whole change counts as one step.
    scale = np.sqrt(np.minimum(totals[at][1:], totals[at][:-1]))
    scale /= max(1.0, MAD_TO_SIGMA * np.median(np.abs(np.diff(means[at])) * scale) / np.sqrt(2))
    steps = np.diff(running_median(means, known)[at]) * scale
    if np.abs(steps).max() < _LEAP_SIGMA:
        return []
    single = find_bursts(steps, np.ones(len(steps)), width * bin_s, longest_period_s).single
    return [(at[start] * width, (at[stop] + 1) * width) for start, stop in spans_of(single)]


def _best_split(values: Floats, weights: Floats) -> int:
    before = np.cumsum(weights)[:-1]
    sums = np.cumsum((values - np.average(values, weights=weights)) * weights)[:-1]
    return 1 + int(np.argmax(sums**2 / np.maximum(before * (weights.sum() - before), 1e-300)))


def _plateaus(values: Floats, known: Bools, cuts: Ints, interval: int) -> Floats:
    """A level for each stretch between leaps, such that the rest joins up without a step.

    A receiver settles after a leap, so the level is followed closely there, and ever less so away
    from it.
    """
    lines = np.zeros(len(values))
    for first, last in pairwise([0, *cuts, len(values)]):
        if len(cuts) and len(at := first + np.flatnonzero(known[first:last])):
            reach = max(1, min(interval // 4, len(at) // 3))
            steps = reach * (2 ** np.arange(1, _SETTLING_STEPS) - 1)
            steps = steps[steps <= len(at) // 2]
            edges = [*steps] * bool(first) + [*(len(at) - steps)] * bool(last < len(values))
            parts = [part for part in np.split(at, sorted(edges)) if 2 * len(part) >= reach]
            places = [part.mean() for part in parts]
            levels = [np.median(values[part]) for part in parts]
            lines[first:last] = np.interp(np.arange(first, last), places, levels)
    return lines


def _level(
    values: Floats, worth: Floats, cuts: Ints, slow: Bools, interval: int
) -> tuple[Floats, Floats, Floats]:
    """Knots in bins, and at each the level, and the part of it that is given back as wander."""
    lines = _plateaus(values, worth > 0, cuts, interval)
    rest, bins = values - lines, np.arange(len(values), dtype=np.float64)
    means, totals = binned(rest, worth, interval)
    centres = binned(bins, worth, interval)[0]
    # The mean of a noisy or nearly empty interval would bring its noise back at full weight.
    known = totals >= min(0.25 * interval, np.quantile(totals[totals > 0], 0.5))
    bends = np.flatnonzero(np.abs(np.diff(lines, 2)) > 1e-12 * np.abs(lines).max()) + 1
    knots = np.unique(np.r_[centres[known], bends])
    level = np.interp(knots, bins, lines) + np.interp(knots, centres[known], means[known])
    calm = known & ~np.logical_or.reduceat(slow, np.arange(0, len(slow), interval))
    calm = calm if calm.any() else known
    wander = np.interp(knots, centres[calm], means[calm])
    return knots, level, wander - np.average(means[calm], weights=totals[calm])


def _with_blanks(gaps: Gaps, blank: Bools, factor: int) -> Gaps:
    chunks, bins = dict(gaps.chunks), _CHUNK_SAMPLES // factor
    for number in np.unique(np.flatnonzero(blank) // bins).tolist():
        missing = np.repeat(blank[number * bins : (number + 1) * bins], factor)[:, None]
        start = number * _CHUNK_SAMPLES
        if (known := gaps.between(start, start + len(missing), 1)) is not None:
            missing |= known
        chunks[number] = Gaps.pack(missing)
    return Gaps(_CHUNK_SAMPLES, chunks)
