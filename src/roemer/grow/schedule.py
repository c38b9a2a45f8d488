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
from roemer.coherent import rice
from roemer.coherent.rice import peak_snr, peak_square
from roemer.grow.cell import STRIP_BINS, Cell
from roemer.grow.limits import NEARLY_ROUND, Orbits
from roemer.grow.vectors import SCANNED
from roemer.jit import kernel_using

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
    sharpness, strips, count = cell.template.sharpness, _strips(cell), len(budgets_s)
    seeds, starts = np.zeros((2, count), np.int64)
    made = Spending(seeds, starts, np.zeros((count, len(cell.spans))), 0 * budgets_s)
    _spend(
        budgets_s * (1 - REGROWN_FRACTION), cell.spans, cell.polynomial_spans, len(cell.bins),
        strips, cell.lattices, _path_s(cell), sharpness * cell.span_axes_turns, sharpness,
        cell.span_dimensions, (*COSTS.point, COSTS.lattice, COSTS.strip, COSTS.call), *made,
    )  # fmt: skip
    return made


@kernel_using(rice)
def _spend(
    budgets_s: Floats,
    spans: Ints,
    polynomial_spans: int,
    bins: int,
    strips: int,
    lattices: Floats,
    path_s: Floats,
    axes: Floats,
    sharpness: float,
    dimensions: Floats,
    costs_s: tuple[float, float, float, float, float],
    seeds: Ints,
    starts: Ints,
    counts: Floats,
    seconds: Floats,
) -> None:
    """Fills the last four. A market prices a hundred thousand budgets."""
    point_s, point_chunk_s, lattice_s, strip_s, call_s = costs_s
    chunks, last = spans[-1], len(spans)
    even, roots, cuts, room = np.empty(last), np.empty(last), np.empty(last), np.empty(last)
    for at in range(last):
        step = math.log2(spans[at] / spans[max(at - 1, 0)])
        even[at] = math.sqrt(step if step > 0 else 0.25)  # where steps are short, each gets less
        roots[at] = math.sqrt(spans[at] / chunks)
    for row, budget_s in enumerate(budgets_s):
        for first in range(len(lattices) - 1, -1, -1):
            points, every = lattices[first] * SCANNED * bins, -(-chunks // spans[first])
            start_s = points * (point_s + point_chunk_s * spans[first])
            if start_s * every + lattice_s * lattices[first] <= _SCAN_FRACTION * budget_s:
                break
        scanned = min(every, max(int(_SCAN_FRACTION * budget_s / start_s), 1))
        fixed_s = start_s * scanned + lattice_s * lattices[first]
        fixed_s += strips * (strip_s + call_s * (last - first))
        weights, own = even.copy(), counts[row]
        for done in range(_ROUNDS + 1):
            each_s, snr, least = (budget_s - fixed_s) / weights[first:].sum(), _LEAST_SNR, 1e300
            for at in range(first, last):
                own[at] = each_s * weights[at] / path_s[at]
            if done == _ROUNDS:
                break
            for at in range(first, last):  # as `cut_snrs`
                excess = math.log(sharpness * min(scanned, chunks / spans[at]) / max(own[at], 1))
                cuts[at] = math.sqrt(max(peak_square(axes[at], excess) - 1 - dimensions[at], 0))
                snr = max(snr, cuts[at] / roots[at])
            for at in range(first, last):
                gap = (snr + _ROOM_SNR) * roots[at] - cuts[at]
                room[at] = gap**2 / (2 * (1.2 - spans[at] / chunks))
                least = min(least, room[at])
            for at in range(first, last):
                risk = max(math.exp(-_FOCUS * (room[at] - least)), _LEAST_WEIGHT)
                weights[at] = math.sqrt(weights[at] * even[at] * risk)
        scale = min(_SEEDS_PER_POINT * points * scanned / max(own[first], 1e-9), 1)
        for at in range(first, last):
            most = bins * (_MOST_POLYNOMIALS if at < polynomial_spans else _MOST_ORBITS)
            own[at] = min(max(scale * own[at], FEWEST_PATHS * strips), most)
            fixed_s += own[at] * path_s[at]
        seeds[row], starts[row], seconds[row] = first, scanned, fixed_s / (1 - REGROWN_FRACTION)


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
