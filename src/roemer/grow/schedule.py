"""How a cell's budget of time is spent: where the seeds lie, and how many paths each span keeps.

The costs are nominal, and the same on every node, so the results are too. `benchmarks/growth.py`
fits them.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.coherent.rice import peak_snr
from roemer.grow.cell import Cell
from roemer.grow.limits import NEARLY_ROUND, Orbits
from roemer.grow.vectors import SCANNED

STRIP_BINS = 64  # the most that share a table, which then stays in the last cache
FEWEST_PATHS = 8  # of a strip
REGROWN_FRACTION = 0.04  # of the time, for a second look at what noise gives

_SCAN_FRACTION = 0.3  # of the budget, at most
_SEEDS_PER_POINT = 0.02  # beyond this, every peak is a seed
_MOST_POLYNOMIALS, _MOST_ORBITS = 1 << 18, 1 << 15  # in a bin, to bound the memory
_ROUNDS, _FOCUS, _LEAST_WEIGHT = 3, 1.0, 0.05
_LEAST_SNR, _ROOM_SNR = 7.0, 1.5


class Costs(NamedTuple):
    """In seconds. A pair is for one thing, and for each of its chunks, knots or harmonics."""

    whiten: float = 20e-9  # for a sample
    transform: float = 28e-9
    line: tuple[float, float] = (15e-9, 3e-9)
    lattice: float = 0.25e-6
    point: tuple[float, float] = (0.9e-9, 0.24e-9)
    polynomial: tuple[float, float] = (0.75e-6, 0.01e-6)
    orbit: tuple[float, float] = (0.6e-6, 0.09e-6)  # for each knot, and each chunk
    eccentric: tuple[float, float] = (1.7, 1.7)  # times that: nearly round, and beyond
    verdict: tuple[float, float] = (10e-6, 0.6e-6)
    regrow: float = 0.4e-3  # for each chunk
    call: float = 100e-6  # for each span of each strip
    strip: float = 2e-3
    cell: float = 0.012  # to lay out its spans, once in a job


COSTS = Costs()


class Spending(NamedTuple):
    """One row for each budget."""

    seeds: Ints  # the place of their span among the cell's
    starts: Ints  # at which they are scanned
    counts: Floats  # the paths that each span keeps, 0 before the seeds'. The last are judged.
    seconds: Floats


def table_s(cell: Cell, turns: int = 0) -> float:
    """Of so many turns, or of all its own. Cells of the same spins, chunks and pulse share it."""
    turns = turns or SCANNED * len(cell.bins) + 2 * cell.margin * _strips(cell)
    lines = turns * cell.template.rows_per_turn * cell.chunks
    return lines * (COSTS.line[0] + COSTS.line[1] * cell.template.harmonics)


def cut_snrs(cell: Cell, counts: Floats, starts: Ints) -> Floats:
    """What a pulsar needs in each span, where noise fills the room for so many paths."""
    places = np.minimum(starts[:, None], cell.chunks / cell.spans)
    log_counts = np.log(np.maximum(counts, 1) / places)
    cuts = peak_snr(cell.span_axes_turns, cell.template.sharpness, log_counts)
    # A part of a path has a higher peak of its own nearby.
    return np.asarray(np.sqrt(np.maximum(cuts**2 - 1 - cell.span_dimensions, 0)))


def spend(cell: Cell, budgets_s: Floats) -> Spending:
    """Seeds take the longest span whose scan is affordable; failing that, only some starts.

    A pulsar's chance grows with the logarithm of each count, so the spans get like times, less
    towards the end, where few paths of noise can keep up.
    """
    spans, points, path_s = cell.spans, cell.lattices * SCANNED * len(cell.bins), _path_s(cell)
    seed_spans, places = spans[: len(points)], np.arange(len(spans))
    budgets_s = budgets_s * (1 - REGROWN_FRACTION)
    start_s = points * (COSTS.point[0] + COSTS.point[1] * seed_spans)
    starts, lattice_s = -(-cell.chunks // seed_spans), COSTS.lattice * cell.lattices
    allowed_s = _SCAN_FRACTION * budgets_s
    seeds = ((start_s * starts + lattice_s <= allowed_s[:, None]) * places[: len(points)]).max(1)
    starts = np.minimum(starts[seeds], (allowed_s / start_s[seeds]).astype(np.int64).clip(1))
    is_grown = places >= seeds[:, None]
    fixed_s = start_s[seeds] * starts + lattice_s[seeds]
    fixed_s += _strips(cell) * (COSTS.strip + COSTS.call * is_grown.sum(axis=1))
    # Where steps are short, each gets less.
    steps = np.log2(spans / np.append(spans[0], spans[:-1]))
    weights = even = np.sqrt(np.where(steps > 0, steps, 0.25)) * is_grown
    parts = spans / cell.chunks
    for _ in range(_ROUNDS):
        counts = ((budgets_s - fixed_s) / weights.sum(axis=1))[:, None] * weights / path_s
        cuts = cut_snrs(cell, counts, starts)
        snrs = (cuts / np.sqrt(parts) * is_grown).max(axis=1, keepdims=True).clip(_LEAST_SNR)
        room = ((snrs + _ROOM_SNR) * np.sqrt(parts) - cuts) ** 2 / (2 * (1.2 - parts))
        risks = np.exp(
            -_FOCUS * (room - np.where(is_grown, room, np.inf).min(axis=1, keepdims=True)).clip(0)
        )
        weights = np.sqrt(weights * even * np.maximum(risks, _LEAST_WEIGHT))
    counts = ((budgets_s - fixed_s) / weights.sum(axis=1))[:, None] * weights / path_s
    sown = counts[np.arange(len(seeds)), seeds].clip(1e-9)
    counts *= np.minimum(_SEEDS_PER_POINT * points[seeds] * starts / sown, 1)[:, None]
    most = np.where(places < cell.polynomial_spans, _MOST_POLYNOMIALS, _MOST_ORBITS)
    counts = counts.clip(FEWEST_PATHS * _strips(cell), most * len(cell.bins)) * is_grown
    return Spending(seeds, starts, counts, (fixed_s + counts @ path_s) / (1 - REGROWN_FRACTION))


@dataclass(frozen=True)
class Schedule:
    """A cell with its budget, which leaves out the spectra and the table."""

    cell: Cell
    budget_s: float
    share: float = 1.0  # of growth's false alarms
    wider: tuple[Orbits, ...] = ()  # in each of which a hopeful orbit is grown again

    @cached_property
    def spending(self) -> Spending:
        return spend(self.cell, np.array([self.budget_s]))

    @cached_property
    def seconds(self) -> float:
        """Less than the budget where there are few paths to follow."""
        return float(self.spending.seconds[0])

    @property
    def regrow_s(self) -> float:
        """For one hopeful orbit."""
        return COSTS.regrow * self.cell.chunks * max(len(self.wider), 1)

    @property
    def spans(self) -> Ints:
        return self.cell.spans[self.spending.seeds[0] :]

    @property
    def polynomial_spans(self) -> int:
        return self.cell.polynomial_spans - int(self.spending.seeds[0])

    @property
    def counts(self) -> Floats:
        return np.asarray(self.spending.counts[0, self.spending.seeds[0] :])

    @property
    def firsts(self) -> Ints:
        """The first chunk of each span that is scanned for seeds."""
        room, count = self.cell.chunks - self.spans[0], int(self.spending.starts[0])
        is_whole = count * self.spans[0] >= self.cell.chunks
        places = np.linspace(0, 1, count) if is_whole else (np.arange(count) + 0.5) / count
        return np.asarray(np.rint(places * room), dtype=np.int64)


make_schedule = lru_cache(maxsize=1 << 14)(Schedule)


def _strips(cell: Cell) -> int:
    return math.ceil(len(cell.bins) / STRIP_BINS)


def _path_s(cell: Cell) -> Floats:
    spans, ecc = cell.spans, cell.orbits.max_ecc
    per_knot_s = COSTS.orbit[0] * (COSTS.eccentric[ecc > NEARLY_ROUND] if ecc else 1)
    path_s = per_knot_s * cell.knots(spans) + COSTS.orbit[1] * spans
    count = cell.polynomial_spans
    path_s[:count] = COSTS.polynomial[0] + COSTS.polynomial[1] * spans[:count]
    path_s[-1] += COSTS.verdict[0] + COSTS.verdict[1] * cell.chunks
    return np.asarray(path_s)
