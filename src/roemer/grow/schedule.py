"""How a budget of time is spent: the spans, and how many paths each keeps.

The costs are nominal, and the same on every node, so the results are too.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.grow.limits import Orbits, lattice_points
from roemer.grow.spans import SEED_SPACING, Span, make_span, seed_axes, seed_frequencies
from roemer.grow.vectors import LINE, ROWS_PER_TURN, SCANNED

THRESHOLD_SNR = 10.0  # about the weakest pulsar that is worth following

_SHORTEST_SEED, _LONGEST_SEED = 8, 32  # chunks. A longer sum would overflow a byte.
_LONGEST_POLYNOMIAL_RAD, _LONGEST_POLYNOMIAL = 1.75, 512
_POLYNOMIAL_STEP, _CIRCULAR_STEP, _ECCENTRIC_STEP = 1.21, 1.17, 1.1
_SCAN_FRACTION = 0.25  # of the budget, at most
_STRIP_CELLS = 64  # their table stays in the last cache
_STRIP_S = 0.5  # a strip is what a thread takes at once
_SLOWEST_TURNS = 8  # in a chunk
_SLOW_WEIGHT = 0.1  # slow spins have few paths, and get more than their part
_FEWEST_POLYNOMIALS, _FEWEST_ORBITS = 16, 48  # of a strip
_MOST_POLYNOMIALS, _MOST_ORBITS = 1 << 19, 1 << 16  # at once, to bound the memory
_POLYNOMIAL_BYTES, _ORBIT_BYTES = 800, 2500  # for each that is kept
_SEEDS_PER_POINT = 0.02  # beyond this, every peak is a seed

# Seconds.
_SAMPLE_S = 45e-9  # to whiten and transform
_LINE_S = 45e-9
_SCAN_S, _SCAN_CHUNK_S = 1.0e-9, 0.35e-9  # for a point, and each of its chunks
_POLYNOMIAL_S, _POLYNOMIAL_CHUNK_S = 1.0e-6, 0.025e-6
_ORBIT_S, _ORBIT_CHUNK_S = 9e-6, 0.11e-6
_ECCENTRIC_COST = 1.6
_CALL_S = 100e-6


@dataclass(frozen=True)
class Strip:
    """A range of apparent spins, around `middle` turns per chunk."""

    middle: int
    cells: int
    margin: int  # turns by which a path may leave the range
    fraction: float  # of the paths

    @property
    def top(self) -> int:
        return self.middle + (self.cells * SCANNED + 1) // 2


@dataclass(frozen=True)
class Schedule:
    """For one DM trial of one segment."""

    orbits: Orbits
    duration_s: float
    spin_hz: tuple[float, float]
    band_hz: float
    budget_s: float
    pays_for_spectra: bool = True  # out of the budget. A narrow range of spins could not.

    @cached_property
    def chunks(self) -> int:
        return self.orbits.chunks(self.duration_s, self.spin_hz[1])

    @property
    def chunk_s(self) -> float:
        return self.duration_s / self.chunks

    @property
    def longest_period_s(self) -> float:
        return self.chunk_s / _SLOWEST_TURNS

    @cached_property
    def turns(self) -> tuple[int, int]:
        """The range of apparent spins, in whole cells. It may be empty."""
        low, high = (hz * self.chunk_s for hz in self.spin_hz)
        low = max(math.floor(low * (1 - self.orbits.speed)), _SLOWEST_TURNS)
        high = min(high * (1 + self.orbits.speed), self.band_hz * self.chunk_s)
        return low, low + SCANNED * max(math.ceil((high - low) / SCANNED), 0)

    @cached_property
    def polynomial_spans(self) -> list[int]:
        """The seeds take the longest span whose scan is affordable."""
        longest = min(self.chunks, _LONGEST_POLYNOMIAL)
        longest = min(longest, int(_LONGEST_POLYNOMIAL_RAD / (self.orbits.n_rad_s * self.chunk_s)))
        seed = _SHORTEST_SEED
        for span in (10, 12, 14, 16, 20, 24, 28, _LONGEST_SEED):
            if span > longest or self._scan_s(span) > _SCAN_FRACTION * self.budget_s:
                break
            seed = span
        return _ladder(seed, max(longest, seed), _POLYNOMIAL_STEP)

    @cached_property
    def orbit_spans(self) -> list[int]:
        step = _ECCENTRIC_STEP if self.orbits.max_ecc else _CIRCULAR_STEP
        return _ladder(self.polynomial_spans[-1], self.chunks, step)

    @cached_property
    def firsts(self) -> list[int]:
        """The first chunk of each span that is scanned for seeds."""
        span = self.polynomial_spans[0]
        places = np.linspace(0, self.chunks - span, -(-self.chunks // span))
        return [round(place) for place in places]

    @cached_property
    def strips(self) -> list[Strip]:
        (low, high), seed = self.turns, self.polynomial_spans[0]
        edges = np.arange(low, high + 1, SCANNED)
        if len(edges) < 2:
            return []
        weights = self._motions(seed, edges[1:].astype(np.float64))
        weights = np.r_[0, np.cumsum(weights + _SLOW_WEIGHT * weights[-1])]
        weights /= weights[-1]
        strips, last = [], len(edges) - 1
        while last:
            first = int(np.searchsorted(weights, weights[last] - _STRIP_S / self.budget_s))
            first = min(max(first, last - _STRIP_CELLS), last - 1)
            cells, margin = last - first, math.ceil(2 * self.orbits.speed * edges[last]) + 2
            middle = int(edges[first]) + cells * SCANNED // 2
            strips.append(Strip(middle, cells, margin, float(weights[last] - weights[first])))
            last = first
        return strips

    @cached_property
    def counts(self) -> Floats:
        """The paths that each polynomial span keeps, and then each orbit span.

        A pulsar's chance grows with the logarithm of each, so the spans get like times, less
        towards the end, where few paths of noise can keep up.
        """
        spans = np.array([*self.polynomial_spans, *self.orbit_spans])
        weights = np.maximum((1 - spans / self.chunks) ** 0.7, 0.2)
        if self.orbits.max_ecc:  # whose steps are shorter
            weights[len(self.polynomial_spans) :] *= 0.8
        spare_s = self.budget_s - self._fixed_s - self.pays_for_spectra * self._spectra_s
        spare_s = max(spare_s, 0.2 * self.budget_s)
        counts = spare_s * weights / weights.sum() / self._path_s
        most = _SEEDS_PER_POINT * self._points(self.polynomial_spans[0])
        return np.asarray(counts * min(1, most / max(counts[0], 1e-9)))

    def kept(self, strip: Strip) -> Ints:
        """`counts` for one strip. The polynomials are those of each first span."""
        polynomials, orbits = np.split(self.counts * strip.fraction, [len(self.polynomial_spans)])
        polynomials = (polynomials / len(self.firsts)).clip(_FEWEST_POLYNOMIALS, _MOST_POLYNOMIALS)
        return np.append(polynomials, orbits.clip(_FEWEST_ORBITS, _MOST_ORBITS)).astype(np.int64)

    @cached_property
    def all_kept(self) -> Floats:
        """`counts`, within the limits of the strips."""
        kept: Floats = np.sum([np.zeros(len(self.counts)), *map(self.kept, self.strips)], axis=0)
        kept[: len(self.polynomial_spans)] *= len(self.firsts)
        return kept

    @property
    def seconds(self) -> float:
        """What it should take. The budget is not all used where there are few paths to follow."""
        if not self.strips:
            return 0.0
        return self._spectra_s + self._fixed_s + float(self.all_kept @ self._path_s)

    @property
    def thread_mb(self) -> float:
        """The memory that one strip takes."""
        spans, most = len(self.polynomial_spans), 0.0
        for strip in self.strips[:1]:
            rows, kept = (
                ROWS_PER_TURN * (SCANNED * strip.cells + 2 * strip.margin),
                self.kept(strip),
            )
            most = (
                self.chunks * rows * LINE + _POLYNOMIAL_BYTES * kept[0] + _ORBIT_BYTES * kept[spans]
            )
        return most / 1e6

    def span(self, chunks: int, turns: float) -> Span:
        """For spins up to so many turns per chunk."""
        snr = 0.8 * max(THRESHOLD_SNR * math.sqrt(chunks / self.chunks), 3.5)
        return make_span(self.orbits, self.chunk_s, turns / self.chunk_s, chunks, snr)

    @cached_property
    def _path_s(self) -> Floats:
        return np.append(
            _POLYNOMIAL_S + _POLYNOMIAL_CHUNK_S * np.array(self.polynomial_spans),
            (_ORBIT_S + _ORBIT_CHUNK_S * np.array(self.orbit_spans))
            * (_ECCENTRIC_COST if self.orbits.max_ecc else 1),
        )

    @property
    def _spectra_s(self) -> float:
        return _SAMPLE_S * 2 * self.band_hz * self.duration_s

    @cached_property
    def _fixed_s(self) -> float:
        rows = ROWS_PER_TURN * sum(SCANNED * s.cells + 2 * s.margin for s in self.strips)
        calls = len(self.firsts) * len(self.polynomial_spans) + 3 * len(self.orbit_spans)
        return (
            _LINE_S * rows * self.chunks
            + _CALL_S * calls * len(self.strips)
            + self._scan_s(self.polynomial_spans[0])
        )

    def _scan_s(self, span: int) -> float:
        return self._points(span) * (_SCAN_S + _SCAN_CHUNK_S * span)

    def _points(self, span: int) -> float:
        low, high = self.turns
        motions = self._motions(span, np.linspace(low, high, 33)).mean()
        return float(motions * (high - low) * seed_frequencies(span) * -(-self.chunks // span))

    def _motions(self, span: int, turns: Floats) -> Floats:
        """About how many the seeds' lattice has at each spin."""
        top = self.turns[1]
        radii = np.outer(turns / top, seed_axes(self.span(span, top))[0])
        return lattice_points(radii / SEED_SPACING)


make_schedule = lru_cache(maxsize=64)(Schedule)


def spin_fraction(orbits: Orbits, spin_hz: tuple[float, float]) -> float:
    """Of the paths of a search of every spin up to the faster one, those within this range."""
    ratio = spin_hz[0] * (1 - orbits.speed) / (spin_hz[1] * (1 + orbits.speed))
    return (1 - ratio**3 + 3 * _SLOW_WEIGHT * (1 - ratio)) / (1 + 3 * _SLOW_WEIGHT)


def _ladder(first: int, last: int, step: float) -> list[int]:
    count = math.ceil(math.log(last / first, step))
    return sorted({round(span) for span in np.geomspace(first, last, count + 1)})
