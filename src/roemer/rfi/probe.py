"""A look at a few places in a beam: what kind of data it holds, and which channels see sky."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bools, Bytes, Floats, Floats32
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Diode
from roemer.rfi.gaps import find_gaps, gaps_in_counts, with_nans
from roemer.rfi.robust import Array, median
from roemer.rfi.square_wave import without_diode

_PLACES, _PLACE_CELLS, _MIN_ROWS, _MAX_ROWS = 8, 1 << 16, 128, 1 << 13
_MIN_CHANGES, _MAX_SERIES_ROWS = 256, 1 << 19  # a faint source is read until it shows so many
_MAX_MEAN_COUNT = 20.0
_FEW_VALUES, _FAINT = 4, 1 / 8


@dataclass(frozen=True, eq=False)
class Probe:
    level: Floats32  # of each channel, roughly
    scale: Floats32  # brings a channel's noise to about 1, and is 0 for one that is not used
    fades: Bools  # the channels that see the sky only at times, for which `scale` holds
    faint: Bools  # those that are used, though far quieter than any of the rest
    has_patches: bool  # whether gaps must be looked for across channels
    run_samples: float = 0.0  # how long a series of counts keeps one value, or 0 for other data
    diode: Diode | None = None  # known only after a first pass

    def usable(self, samples: Bytes | Floats32, missing: Bools | None, first: int) -> Array:
        """With NaN where they are missing, and without the diode. They begin at sample `first`."""
        samples = samples if missing is None else with_nans(samples, missing)
        return without_diode(samples, first, self.diode) if self.diode else samples

    def gaps(self, samples: Bytes | Floats32, nbits: int) -> Bools | None:
        if self.run_samples:
            return gaps_in_counts(samples, self.run_samples)
        return find_gaps(samples, nbits, self.scale > 0, self.has_patches)


def probe_beam(observation: Observation, keep: Bools) -> Probe:
    """`keep` is false for the channels that the user drops."""
    header = observation.header
    if mean := header.mean_count:  # an event list, whose gaps could hide it from a few looks
        level, scale = np.array([[mean], [mean**-0.5]], dtype=np.float32)
        none = np.zeros(1, dtype=bool)
        return Probe(level, scale, none, none, False, -1 / np.expm1(-2 * mean))
    rows = int(np.clip(_PLACE_CELLS // header.nchans, _MIN_ROWS, _MAX_ROWS))
    places, run_samples = _read(observation, rows), 0.0
    while header.is_time_series:
        run_samples, changes = _run_samples(places)
        if changes >= _MIN_CHANGES or rows >= min(_MAX_SERIES_ROWS, header.nsamples / _PLACES):
            break
        places = _read(observation, rows := 8 * rows)
    has_patches, means, variances, values = False, [], [], []
    for samples in places:
        if not run_samples and (missing := find_gaps(samples, header.nbits, keep)) is not None:
            has_patches |= bool(missing[:, ~missing.all(axis=0)].any())
            samples = with_nans(samples, missing)
        values.append(samples[: 2 * _MIN_ROWS].astype(np.float32))
        present = np.isfinite(samples)
        known, count = np.where(present, samples, 0).astype(np.float64), present.sum(axis=0)
        means.append(known.sum(axis=0) / count)
        variances.append(np.sum((known - means[-1]) ** 2 * present, axis=0) / count)
    levels, deviations = np.array(means), np.sqrt(variances)
    deviations[~(deviations > 0) | ~keep] = np.nan
    is_dark = np.array(list(map(_without_sky, values, levels, deviations)))
    keep = keep & (~is_dark.any(axis=0) | (np.sum((deviations > 0) & ~is_dark, axis=0) >= 2))
    level, deviation = (median(np.where(is_dark, np.nan, part), 0) for part in (levels, deviations))
    # A channel that is constant in all these places is dead, unless the others are too.
    scale = keep / np.where(deviation > 0, deviation, np.inf if (deviation > 0).any() else 1.0)
    dark = median(np.where(is_dark, deviations, np.nan), 0)
    fades = (dark < deviation / 4) & (2 * is_dark.sum(axis=0) >= _PLACES - 2)
    level, scale = np.nan_to_num(level).astype(np.float32), scale.astype(np.float32)
    return Probe(level, scale, fades, _faint(scale), has_patches, run_samples)


def _read(observation: Observation, rows: int) -> list[Bytes | Floats32]:
    total = observation.header.nsamples
    rows = min(rows, -(-total // _PLACES))
    return [observation.read(int(at), rows) for at in np.linspace(0, total - rows, _PLACES)]


def _run_samples(places: list[Bytes | Floats32]) -> tuple[float, int]:
    """If most places hold photon counts, how long a value lasts, or else 0; and the changes seen.

    Counts may be a rate, and have a background taken off. But neighbours are often equal, or as
    good as equal, and they stray upwards. Padding has no part in that: it follows no change.
    """
    votes, changes, runs = 0, 0, []
    for samples in places:
        values = samples[np.isfinite(samples)].astype(np.float64)
        steps = np.abs(np.diff(values))
        if len(steps) < 16 or not steps.any():
            continue
        moves = steps > 1e-3 * np.partition(steps, -2)[-2]
        if moves[:-2].sum() < 4:
            continue
        ties, photon = 1 - moves[2:][moves[:-2]].mean(), np.quantile(steps[moves], 0.1)
        excess = (values[1:-1] - (values[:-2] + values[2:]) / 2) / photon
        mean_count, skew = np.mean(excess**2) / 1.5, np.mean(excess**3) / 0.75
        is_sparse = ties > 0.6 and np.median(steps[moves]) < 10 * photon and mean_count < 2
        is_dense = ties > 0.05 and mean_count < _MAX_MEAN_COUNT and 0.4 < skew / mean_count < 3
        votes += 1 if is_sparse or is_dense else -1
        changes += moves.sum()
        runs.append(len(steps) / moves.sum() if is_sparse else 1 / (1 - min(ties, 0.9)))
    return float(np.median(runs)) if votes > 0 else 0.0, changes


def _without_sky(values: Array, level: Floats, deviation: Floats) -> Bools:
    """The channels whose noise is only their digitiser's, as told from those with the most."""
    alive = np.flatnonzero(deviation > 0)
    if len(alive) < 2:
        return np.zeros(len(level), dtype=bool)
    few, eighth = max(2, len(level) // 32), max(2, len(level) // 8)
    ordered = np.sort(values.T[alive])
    kinds = 1 + np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], axis=1)
    known = np.count_nonzero(ordered == ordered, axis=1)
    middle = ordered[np.arange(len(alive)), known // 2]
    commonest = np.count_nonzero(ordered == middle[:, None], axis=1) / known
    flickers = (kinds <= _FEW_VALUES) & (np.sort(kinds)[-few:][0] >= np.maximum(4 * kinds, 10))
    flickers |= (kinds <= 2 * _FEW_VALUES) & (np.sort(kinds)[-eighth:][0] >= 10 * _FEW_VALUES)
    flickers |= (commonest > 0.8) & (np.sort(commonest)[:eighth][-1] < 0.6)
    flickers &= known >= _MIN_ROWS / 2

    # By the radiometer equation, all channels of sky have one ratio of level to noise.
    white = np.sqrt(median(np.diff(values, axis=0) ** 2, 0) / 0.91)  # which bursts do not raise
    deviation = np.where(white > 0, np.minimum(white, deviation), deviation)
    ratio, loud = level / deviation, alive[np.argsort(deviation[alive])[-eighth:]]
    sky_ratio = np.median(ratio[loud])
    is_dark = (deviation < deviation[loud].min() / 4) & (sky_ratio > 3) & (ratio < sky_ratio / 3)
    is_dark[alive] |= flickers
    return np.asarray(is_dark)


def _faint(scale: Floats32) -> Bools:
    """They may hold no sky. But the rest may as well hold interference, so the user must say."""
    used = np.sort(scale[scale > 0])
    eighth = max(2, len(scale) // 8)
    leaps = eighth + np.flatnonzero(used[eighth - 1 : -1] < _FAINT * used[eighth:])
    return np.asarray(scale >= (used[leaps[0]] if len(leaps) else np.inf))
