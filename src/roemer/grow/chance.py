"""How often noise grows to a given S/N, and how often a pulsar survives.

Both follow from one fact. Given its S/N over the whole, noise builds up along a path just as a
pulsar does: as a Brownian bridge. So the false alarms are the peaks of a search of every orbit,
by Rice's formula, times the chance that a bridge stays above each span's cut. The cuts in turn are
where so many peaks of noise are left as the span keeps.
"""

import math
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.grow import kepler
from roemer.grow.kepler import ACCELERATION, JERK, N2, RATE
from roemer.grow.orbits import next_first
from roemer.grow.schedule import Schedule
from roemer.grow.spans import seed_axes
from roemer.grow.table import DUTY, pulse_harmonics
from roemer.grow.vectors import BINS, HARMONICS

# Fitted to injected pulsars and to noise.
_SOWN, _FOLLOWED = 0.8, 0.96  # the chance that a peak is found by the scan, and by each step
_TABLE_SNR = 0.97  # what the table keeps of a path's S/N
_KEPT_SNR = 0.98  # and what chunks and harmonics keep of a pulsar's
_FOLDED = 0.45  # of the two thinnest axes of eccentric orbits, along which many look alike
_STEEPER = 1.5  # the power of the bridges' survival that the peaks of noise follow
_PEAKS = 0.85  # that noise gives, for each that this model counts
_LEAST_RISE = 4.0  # in the logarithm of the count, for each 1 less of S/N

_BRIDGES, _ORBIT_DRAWS, _SPINS = 600, 48, 24
_SNRS = np.linspace(2, 16, 57)
_MOST_STARTS = 64  # that are simulated


class Chances:
    """For one DM trial of one segment."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._spans = np.array([*schedule.polynomial_spans, *schedule.orbit_spans])
        low, high = schedule.turns
        self._turns = low + (np.arange(_SPINS) + 0.5) / _SPINS * (high - low)
        numbers = np.arange(1, HARMONICS + 1)
        powers = pulse_harmonics(DUTY, HARMONICS) ** 2
        powers = powers * (np.outer(self._turns, numbers) < schedule.band_hz * schedule.chunk_s)
        powers[:, 0] += 1e-9
        self._curvatures = powers @ (2 * np.pi / BINS * numbers) ** 2 / powers.sum(axis=1)
        widths = [self._polynomial_widths(span) for span in schedule.polynomial_spans]
        widths += [self._orbit_widths(span) for span in schedule.orbit_spans]
        self._log_trials = np.array(list(map(self._rice, self._spans, widths)))
        # How steeply the trials grow with the S/N is the number of free parameters.
        slopes = np.gradient(self._log_trials, np.log(_SNRS), axis=1)
        self._dimensions = slopes[:, np.searchsorted(_SNRS, 7)]

    def log_trials(self, snr: Floats) -> Floats:
        """Of the peaks that noise grows beyond this S/N, over the chance of that in one trial."""
        survival = _STEEPER * np.log(self._survival.clip(1e-3))
        mean = _SNRS + 1 / _SNRS  # of those peaks
        chances = special.log_ndtr(-_SNRS)
        counts = self._log_trials[-1] + np.interp(mean, _SNRS, survival) + chances
        # Few weak peaks survive, but the lists then fill with paths that are no peaks.
        rise = _LEAST_RISE * _SNRS
        counts = np.maximum.accumulate((counts + rise)[::-1])[::-1] - rise
        return np.asarray(np.interp(snr, _SNRS, counts - chances) + math.log(_PEAKS))

    def half_found_snr(self, threshold_snr: float) -> float:
        """Of pulsars whose harmonics all lie within the band."""
        noise = special.ndtri((np.arange(200) + 0.5) / 200)
        peaks = np.sqrt((_SNRS[:, None] * _KEPT_SNR + noise) ** 2 + self._dimensions[-1])
        found = (np.interp(peaks, _SNRS, self._survival) * (peaks > threshold_snr)).mean(axis=1)
        return float(np.interp(0.5, np.maximum.accumulate(found), _SNRS))

    @cached_property
    def cuts(self) -> Floats:
        """The S/N of the weakest path that each span keeps."""
        schedule, spans, cuts = self._schedule, self._spans, np.zeros(len(self._spans))
        steps = np.sqrt(np.diff(spans, prepend=0))
        walks = np.cumsum(np.random.default_rng(0).normal(size=(_BRIDGES, len(spans))) * steps, 1)
        peaks = self._log_trials + special.log_ndtr(-_SNRS)
        for level, (span, kept) in enumerate(zip(spans, schedule.all_kept, strict=True)):
            # As the spans grow they overlap, and lists of orbits then lose their duplicates.
            is_orbit = level >= len(schedule.polynomial_spans)
            starts = len(schedule.firsts) if not is_orbit or span < schedule.chunks else 1
            parts = spans[:level] / span
            bridges = (walks[:, :level] - walks[:, [level]] * parts) / np.sqrt(spans[:level])
            sums = bridges + (_SNRS + 1 / _SNRS)[:, None, None] * np.sqrt(parts)
            reached = (self._peak(sums, parts) >= cuts[:level]).all(axis=2).mean(axis=1)
            left = np.exp(peaks[level]) * reached * starts * _SOWN * _FOLLOWED**level
            cuts[level] = np.interp(-kept, -np.maximum.accumulate(left[::-1])[::-1], _SNRS)
        return cuts

    @cached_property
    def _survival(self) -> Floats:
        """The chance that a peak of each of `_SNRS` over the whole is reached from some seed."""
        schedule, spans, chunks = self._schedule, self._spans, self._schedule.chunks
        firsts = [np.array(schedule.firsts)[:: -(-len(schedule.firsts) // _MOST_STARTS)]]
        for old, span in pairwise(spans):
            firsts.append(next_first(firsts[-1], old, span, chunks))
        first = np.transpose(firsts)
        steps = np.random.default_rng(1).normal(size=(_BRIDGES, chunks))
        walks = np.pad(np.cumsum(steps - steps.mean(axis=1, keepdims=True), 1), ((0, 0), (1, 0)))
        bridges, parts = (walks[:, first + spans] - walks[:, first]) / spans**0.5, spans / chunks
        # For each bridge and seed, the least S/N over the whole that passes every cut.
        needed = np.sqrt((self.cuts**2 - self._dimensions * (1 - parts)).clip(0))
        least = ((needed - bridges) / parts**0.5)[:, :, :-1].max(axis=2) / _TABLE_SNR
        alive = (least < _SNRS[:, None, None]).sum(axis=2) * len(schedule.firsts) / len(first)
        return np.asarray(1 - ((1 - _SOWN * _FOLLOWED ** (len(spans) - 1)) ** alive).mean(axis=1))

    def _peak(self, snrs: Floats, parts: Floats) -> Floats:
        """A part of a path has a higher peak of its own nearby."""
        return np.asarray(np.sqrt(snrs.clip(0) ** 2 + self._dimensions[: len(parts)] * (1 - parts)))

    def _rice(self, span: int, widths: Floats) -> Floats:
        """The logarithm of the trials in one span, at each of `_SNRS`.

        `widths` is (draws, axes): the extent in bins of the fastest spin's paths. An axis much
        shorter than a peak is wide counts once.
        """
        low, high = self._schedule.turns
        sharpness = np.outer(_SNRS**2, self._curvatures) / (2 * np.pi)
        squares = (widths * (self._turns / high)[:, None, None]) ** 2
        motions = np.sqrt(np.prod(1 + sharpness[..., None, None] * squares, axis=3)).mean(axis=2)
        spins = (high - low) * BINS * math.sqrt((span**2 - 1) / 12)
        return np.asarray(np.log((sharpness * motions).mean(axis=1) * BINS * spins))

    def _polynomial_widths(self, span: int) -> Floats:
        radii = seed_axes(self._schedule.span(span, self._schedule.turns[1]))[0]
        return 1.7 * radii[None]  # of a box that is as large as the ellipsoid

    def _orbit_widths(self, span: int) -> Floats:
        """Around each of some orbits, drawn evenly over the parameters."""
        schedule, rng = self._schedule, np.random.default_rng(2)
        top = schedule.turns[1]
        limits = kepler.make_limits(schedule.orbits, schedule.chunk_s, top, top)
        n2 = np.linspace(limits.least_n2, limits.most_n2, 257)
        largest = limits.x_per_spin * limits.spin * limits.most_n2
        sizes = largest * (n2 / limits.most_n2) ** (1 - limits.x_exponent / 2)
        areas = np.pi * sizes**2 * np.sqrt(n2) + 1e-300
        picks = np.searchsorted(
            np.cumsum(areas) / areas.sum(), (np.arange(_ORBIT_DRAWS) + 0.5) / _ORBIT_DRAWS
        )
        # Golden-ratio sequences fill two discs more evenly than random draws.
        even = (np.arange(_ORBIT_DRAWS)[:, None] * np.sqrt([2, 3, 5, 7]) + rng.random(4)) % 1
        size, ecc = (np.sqrt(even[:, :2]) * np.exp(2j * np.pi * even[:, 2:])).T
        size, ecc, n = size * sizes[picks], ecc * limits.ecc, np.sqrt(n2[picks])
        paths = np.c_[0 * n, 0 * n, size.real, size.imag * n, n * n, ecc.real, ecc.imag]
        times = np.linspace(0, span, 2 * min(span, 64) + 1)[1::2].copy()
        traced, widths = np.empty((len(times), RATE + 1)), []
        for path, pick in zip(paths, picks, strict=True):
            kepler.trace(path, limits.spin, times, -span / 2, traced)
            extents = np.full(kepler.PARAMETERS, math.sqrt(math.pi) * limits.ecc)
            extents[ACCELERATION] = math.sqrt(math.pi) * sizes[pick]
            extents[JERK] = extents[ACCELERATION] * math.sqrt(path[N2])
            extents[N2] = np.ptp(n2) * areas.mean() / areas[pick]
            extents[:ACCELERATION] = 1
            # What phase and frequency leave of the other parameters.
            rest = np.linalg.qr(traced[:, : limits.free] * extents[: limits.free]).R[2:, 2:]
            widths.append(np.linalg.svd(rest, compute_uv=False) / math.sqrt(len(times)))
        return np.asarray(widths * np.array([1, 1, 1, _FOLDED, _FOLDED])[: limits.free - 2])


@lru_cache(maxsize=64)
def chances_of(schedule: Schedule) -> Chances:
    return Chances(schedule)
