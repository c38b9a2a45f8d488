"""One range of spins and orbits, with the chunks, pulse and spans that suit it."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats, Ints
from roemer.coherent.rice import dimensions
from roemer.grow.limits import NEARLY_ROUND, Orbits, lattice_points
from roemer.grow.spans import SEED_SPACING, seed_frequencies
from roemer.grow.table import Template, make_template
from roemer.grow.vectors import BINS, LINE, SCANNED
from roemer.grow.volume import seed_radii_turns, widths_turns

FEWEST_CHUNKS, MOST_CHUNKS = 64, 4096
SLOWEST_TURNS = 4  # in a chunk
STRIP_BINS = 64  # the most that share a table, which then stays in the last cache

_CHUNK_DRIFT = 1.5  # Fourier bins, of the r.m.s. harmonic within one chunk
_SEED_SPANS = (8, 9, 11, 13, 16, 19, 22, 27, 32)  # chunks. A longer sum would overflow a byte.
_LONGEST_POLYNOMIAL_RAD, _LONGEST_POLYNOMIAL = 2.6, 512
_POLYNOMIAL_STEPS = 4  # in an octave of spans
_ORBIT_STEPS = (3, 4, 6)  # round, nearly round, and beyond
_LATTICE_EXCESS = 1.35  # of a real lattice over its ellipsoid's volume
_MOST_LATTICE = 1 << 19  # seeds in a turn per chunk, to bound the memory
_FEWEST_KNOTS, _KNOT_CROWDING, _INTERPOLATION_BINS = 12, 1.2, 0.15


@dataclass(frozen=True)
class Cell:
    """For one DM trial of one segment."""

    orbits: Orbits
    spin_hz: tuple[float, float]  # apparent
    duty: float  # of the table's pulse
    duration_s: float
    band_hz: float
    given_chunks: int = 0

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """A market looks its cells up millions of times."""
        return hash((self.orbits, self.spin_hz, self.duty, self.duration_s, self.band_hz))

    @cached_property
    def template(self) -> Template:
        return make_template(self.duty, int(2 * self.band_hz / sum(self.spin_hz)))

    @cached_property
    def needed_chunks(self) -> float:
        """So many that a pulsar's frequency is steady in each, and that seeds are polynomials."""
        steady = math.sqrt(self.orbits.drift_hz_s * self.template.sharpness / _CHUNK_DRIFT)
        return self.duration_s * max(steady, _SEED_SPANS[0] / self._longest_polynomial_s)

    @cached_property
    def chunks(self) -> int:
        """A power of two, so that cells can share their spectra."""
        power = math.ceil(math.log2(max(self.needed_chunks, FEWEST_CHUNKS)))
        return self.given_chunks or min(1 << power, MOST_CHUNKS)

    @property
    def chunk_s(self) -> float:
        return self.duration_s / self.chunks

    @cached_property
    def bins(self) -> range:
        """Of SCANNED turns per chunk each. It may be empty."""
        low, high = (min(hz, self.band_hz) * self.chunk_s for hz in self.spin_hz)
        first = max(math.floor(low), SLOWEST_TURNS)
        return range(first, math.ceil(high) if high > low else first, SCANNED)

    @cached_property
    def margin(self) -> int:
        """Turns per chunk by which a path may leave its bin."""
        return math.ceil(self.orbits.wander_hz(self.duration_s) * self.chunk_s) + 2

    @cached_property
    def spans(self) -> Ints:
        """The chunks of each polynomial span. The last is repeated, as the first orbit span."""
        longest = min(self._longest_polynomial_s / self.chunk_s, _LONGEST_POLYNOMIAL)
        spans = [*_SEED_SPANS, *_steps(_SEED_SPANS[-1], self.chunks, _POLYNOMIAL_STEPS)]
        spans = sorted({span for span in spans if span <= max(round(longest), _SEED_SPANS[0])})
        return np.array([*spans, *self.orbit_spans(spans[-1])])

    def orbit_spans(self, first: int) -> tuple[int, ...]:
        ecc = self.orbits.max_ecc
        return _steps(first, self.chunks, _ORBIT_STEPS[(ecc > 0) + (ecc > NEARLY_ROUND)])

    @cached_property
    def polynomial_spans(self) -> int:
        return int(np.flatnonzero(np.diff(self.spans) == 0)[0]) + 1

    def knots(self, span: ArrayLike) -> Ints:
        """Between which an orbit's phase is interpolated."""
        orbits, chunks = self.orbits, np.asarray(span)
        fourth = orbits.turns * BINS * (1 + 8 * orbits.max_ecc) / orbits.nearest**4
        step_rad = min((384 * _INTERPOLATION_BINS / (fourth + 1e-9)) ** 0.25, 0.5) / _KNOT_CROWDING
        needed = (chunks * self.chunk_s * orbits.n_rad_s / step_rad).astype(np.int64) + 2
        return np.asarray(np.minimum(chunks, np.maximum(needed, _FEWEST_KNOTS)))

    @cached_property
    def lattices(self) -> Floats:
        """The seeds in one turn per chunk, for each span that they may have."""
        spans = self.spans[: min(self.polynomial_spans, len(_SEED_SPANS))].astype(np.float64)
        width = self.template.width
        radii = seed_radii_turns(self.orbits, spans * self.chunk_s) * BINS / (SEED_SPACING * width)
        points = _LATTICE_EXCESS * lattice_points(radii) * seed_frequencies(spans, width)
        return np.asarray(points[: max(np.count_nonzero(points < _MOST_LATTICE), 1)])

    @property
    def is_sown(self) -> bool:
        """Whether its seeds can be scanned at all."""
        fits = min(len(self.bins), STRIP_BINS) * SCANNED // 2 + self.margin <= self.most_reach
        return bool(self.bins) and fits and bool(self.lattices[0] < _MOST_LATTICE)

    @property
    def most_reach(self) -> int:
        """Of a table, in turns per chunk. The kernels count its bytes in 32 bits."""
        return (2**31 // (self.chunks * LINE) - 1) // (2 * self.template.rows_per_turn)

    @cached_property
    def span_axes_turns(self) -> Floats:
        return self.axes_turns(self.spans)

    @cached_property
    def span_dimensions(self) -> Floats:
        return dimensions(self.span_axes_turns, 5, self.template.sharpness)

    def axes_turns(self, span: ArrayLike) -> Floats:
        """The r.m.s. phase across the range of frequency, and each axis of the orbits."""
        chunks = np.asarray(span, dtype=np.float64)
        frequency = SCANNED * len(self.bins) * chunks / math.sqrt(12)
        return np.column_stack([frequency, widths_turns(self.orbits, chunks * self.chunk_s)])

    @property
    def _longest_polynomial_s(self) -> float:
        return _LONGEST_POLYNOMIAL_RAD / self.orbits.n_rad_s / (1 + 0.5 * self.orbits.max_ecc)


make_cell = lru_cache(maxsize=1 << 14)(Cell)


@lru_cache(maxsize=1024)
def _steps(first: int, last: int, per_octave: int) -> tuple[int, ...]:
    count = math.ceil(per_octave * math.log2(last / first) - 0.2)
    return tuple(sorted({round(span) for span in np.geomspace(first, last, count + 1)} | {last}))
