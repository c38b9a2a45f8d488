"""While a span is a small part of an orbit, a path is a polynomial. Most of the time goes here."""

from typing import NamedTuple

import numpy as np

from roemer import simd
from roemer.arrays import Floats32, Ints
from roemer.grow import vectors
from roemer.grow.select import strongest
from roemer.grow.spans import Children, Span, one_turn
from roemer.grow.table import CURVATURE, Lines, Table, Words
from roemer.grow.vectors import BINS, BLOCKS, LINE, ROWS_PER_TURN, SCANNED, TAG_BITS, TERMS
from roemer.jit import kernel, kernel_using
from roemer.simd import LANES

POLISHED = 1.6  # paths for each that is kept
SCAN_HITS = 2.0  # points of the scan for each seed

_SCAN_ROOM = 4  # times a cell's fair part of the hits
_TAG = (1 << TAG_BITS) - 1
_ANY = np.zeros((0, TERMS), dtype=np.float32)


class Paths(NamedTuple):
    terms: Floats32  # (paths, TERMS)
    sums: Floats32
    cells: Words  # of frequency, in which each was sown

    def best(self, count: int, cells: int) -> "Paths":
        terms, sums, sown = self
        kept = strongest(sums, sown, terms, count, cells)
        return Paths(terms.take(kept, axis=0), sums.take(kept), sown.take(kept))


def seed_places(table: Table, span: Span, lattice: Floats32) -> Words:
    """Where each path of the lattice reads each chunk, from the first chunk's middle row."""
    terms = span.basis.transpose(1, 2, 0, 3).reshape(2, TERMS, -1)[:, :, : span.chunks]
    phases, rows = np.rint(lattice @ terms).astype(np.int32)
    rows += np.arange(span.chunks, dtype=np.int32) * table.lines.shape[1]
    return np.asarray(rows * LINE + phases % BINS)


def sow(
    table: Table,
    first: int,
    span: Span,
    lattice: Floats32,
    places: Words,
    cells: int,
    floor: int,
    count: int,
) -> Paths:
    """The best paths in the span at chunk `first`, over `cells` × SCANNED turns per chunk."""
    lowest = -(cells * SCANNED // 2)
    starts = table.starts(first, len(span.basis) * LANES)
    at = int(starts[0]) + lowest * ROWS_PER_TURN * LINE
    room = int(_SCAN_ROOM * SCAN_HITS * count / cells) + 32
    turn = one_turn(span.chunks).astype(np.float32)
    found = Paths(*_scan(table.lines, at, places, floor, cells, room, lattice, turn, lowest))
    found = found.best(int(POLISHED * count), cells)
    _polish(table.lines, starts, span.basis, span.shrink, span.bounds, found.terms, found.sums)
    return found.best(count, cells)


def extend(
    table: Table, first: int, span: Span, children: Children, paths: Paths, cells: int, count: int
) -> Paths:
    """The best ways in which these paths go on, over the longer span at chunk `first`."""
    starts, tried = table.starts(first, len(span.basis) * LANES), int(POLISHED * count)
    longer, parents, tags, sums = _branch(table.lines, starts, span.basis, children, paths.terms)
    sown = paths.cells.take(parents)
    kept = strongest(sums, sown, _ANY, tried, cells)
    terms = _offspring(longer, children.offsets, parents, tags, kept)
    found = Paths(terms, sums.take(kept), sown.take(kept))
    _polish(table.lines, starts, span.basis, span.shrink, span.bounds, found.terms, found.sums)
    return found.best(count, cells)


@kernel_using(simd, vectors)
def _scan(
    lines: Lines,
    at: int,
    places: Words,
    floor: int,
    cells: int,
    room: int,
    lattice: Floats32,
    turn: Floats32,
    lowest: int,
) -> tuple[Floats32, Floats32, Words]:
    """Every point that reaches `floor`. A cell with more than `room` raises its own floor."""
    span, out = places.shape[1], np.zeros(1, dtype=np.int32)
    hits, count = np.empty((cells * room, 3), dtype=np.int32), 0
    for cell in range(cells):
        start, least, first = at + cell * SCANNED * ROWS_PER_TURN * LINE, floor, count
        for point in range(len(places)):
            vectors.screen(lines, start, places, point * span, span, min(least, 120), out)
            reached = out[0]
            for step in range(SCANNED if reached else 0):
                if not reached >> step & 1:
                    continue
                own = start + step * ROWS_PER_TURN * LINE
                vectors.fold_peak(lines, own, places, point * span, (point + 1) * span, out)
                while count - first == room:
                    least, count = least + 1 + least // 16, first
                    for hit in range(first, first + room):
                        for part in range(3):
                            hits[count, part] = hits[hit, part]
                        count += hits[hit, 0] >> TAG_BITS >= least
                if out[0] >> TAG_BITS >= least:
                    hits[count, 0], hits[count, 1] = out[0], point
                    hits[count, 2] = cell * SCANNED + step
                    count += 1
    terms = np.empty((count, TERMS), dtype=np.float32)
    sums, sown = np.empty(count, dtype=np.float32), np.empty(count, dtype=np.int32)
    for hit in range(count):
        turns = np.float32(lowest + hits[hit, 2])
        for term in range(TERMS):
            terms[hit, term] = lattice[hits[hit, 1], term] + turns * turn[term]
        terms[hit, 0] += hits[hit, 0] & _TAG
        sums[hit], sown[hit] = hits[hit, 0] >> TAG_BITS, hits[hit, 2] // SCANNED
    return terms, sums, sown


@kernel_using(simd, vectors)
def _branch(
    lines: Lines, starts: Words, basis: Floats32, children: Children, terms: Floats32
) -> tuple[Floats32, Words, Words, Floats32]:
    """The paths in the new terms; and the parent, tag and rough sum of each peak among children.

    A path is summed once, in blocks. Its children only turn the blocks.
    """
    extend, _, shifts, rows, edges = children
    longer, reach = np.empty_like(terms), lines.shape[1] // 2
    places, out = np.empty_like(starts), np.zeros(1, dtype=np.int32)
    blocks = np.empty((BLOCKS, LINE), dtype=np.int16)
    most = len(terms) * (len(rows) // 2) + 1
    parents, tags = np.empty(most, dtype=np.int32), np.empty(most, dtype=np.int32)
    sums, count = np.empty(most, dtype=np.float32), 0
    for path in range(len(terms)):
        vectors.times(extend, terms, path * TERMS, longer, path * TERMS)
        for group in range(len(basis)):
            vectors.locate(longer, path * TERMS, basis, group, starts, reach, places)
        for block in range(BLOCKS):
            vectors.fold_block(lines, places, edges[block], edges[block + 1], blocks, block)
        before = last = 0
        for row in range(len(rows)):
            out[0] = 0
            if row + 1 < len(rows):
                vectors.best_child(blocks, shifts, rows[row], rows[row + 1], out)
            parents[count], tags[count], sums[count] = path, last & _TAG, last >> TAG_BITS
            count += (last > before) & (last >= out[0])
            before, last = last, out[0]
    return longer, parents[:count], tags[:count], sums[:count]


@kernel
def _offspring(
    longer: Floats32, offsets: Floats32, parents: Words, tags: Words, kept: Ints
) -> Floats32:
    terms = np.empty((len(kept), TERMS), dtype=np.float32)
    for path, index in enumerate(kept):
        parent, child = parents[index], tags[index] // LANES
        for term in range(TERMS):
            terms[path, term] = longer[parent, term] + offsets[child, term]
        terms[path, 0] += tags[index] % LANES
    return terms


@kernel_using(simd, vectors)
def _polish(
    lines: Lines,
    starts: Words,
    basis: Floats32,
    shrink: Floats32,
    bounds: Floats32,
    terms: Floats32,
    sums: Floats32,
) -> None:
    """A Newton step towards each peak. A path that no orbit could give gets a sum of 0."""
    reach, out = lines.shape[1] // 2, np.empty(2 * TERMS, dtype=np.float32)
    moved = np.empty_like(terms)
    # Two short loops, so that the processor can overlap one path's loads with the last one's sums.
    for path in range(len(terms)):
        terms[path, 0] -= BINS * np.floor(terms[path, 0] / BINS)
        vectors.measure(lines, terms, path * TERMS, basis, len(basis), starts, reach, out)
        total = np.float32(0)
        for lane in range(LANES):
            total += out[TERMS + lane]
        gain = np.float32(1 / CURVATURE) / max(total, sums[path], np.float32(1))
        for term in range(TERMS):
            out[term] = terms[path, term] + gain * out[term]
        vectors.times(shrink, out, 0, moved, path * TERMS)
    for path in range(len(terms)):
        vectors.measure(lines, moved, path * TERMS, basis, len(basis), starts, reach, out)
        vectors.times(bounds, moved, path * TERMS, out, 0)
        total = size = np.float32(0)
        for lane in range(LANES):
            total += out[TERMS + lane]
            size += out[lane] * out[lane]
            terms[path, lane] = moved[path, lane]
        sums[path] = total if size <= 1 else 0
