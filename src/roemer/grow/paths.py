"""While a span is a small part of an orbit, a path is a polynomial. Most of the time goes here."""

from typing import NamedTuple

import numpy as np

from roemer import simd
from roemer.arrays import Floats32, Ints
from roemer.grow import select, vectors
from roemer.grow.select import strongest
from roemer.grow.spans import Children, Span, one_turn, seed_paths
from roemer.grow.table import Lines, Words
from roemer.grow.vectors import BINS, BLOCKS, LINE, SCANNED, TAG_BITS, TERMS
from roemer.jit import kernel, kernel_using
from roemer.simd import LANES

POLISHED = 1.6  # paths for each that is kept
SCAN_HITS = 2.0  # points of the scan for each seed

_SCAN_ROOM = 4  # times a bin's fair part of the hits
_TAG = (1 << TAG_BITS) - 1


class Paths(NamedTuple):
    terms: Floats32  # (paths, TERMS)
    sums: Floats32
    bins: Words  # of frequency, SCANNED turns per chunk wide, in which each was sown
    firsts: Words  # the first chunk of each span


class Seeds(NamedTuple):
    """The lattice that is scanned in each turn per chunk."""

    terms: Floats32
    rows: Words  # (paths, chunks), from the middle row
    phases: Words
    turn: Floats32  # the terms of one turn more
    rows_per_turn: int


class Step(NamedTuple):
    """From one span to the next. `firsts` and `places` go by a path's present first chunk."""

    span: Span
    children: Children
    firsts: Words
    places: Words  # among `children`


def make_seeds(span: Span, rows_per_turn: int) -> Seeds:
    terms, basis = seed_paths(span), span.basis.transpose(1, 2, 0, 3).reshape(2, TERMS, -1)
    phases, rows = np.rint(terms @ basis[:, :, : span.chunks]).astype(np.int32)
    return Seeds(terms, rows, phases % BINS, one_turn(span.chunks).astype("f4"), rows_per_turn)


@kernel
def next_first(first: int, old: int, span: int, chunks: int) -> int:
    """A span grows at one end, which needs fewer children than both. It heads for more room."""
    leftward = first > chunks - old - first
    return min(max(first - leftward * (span - old), 0), chunks - span)


@kernel_using(simd, select, vectors)
def scan_seeds(
    lines: Lines, span: Span, seeds: Seeds, firsts: Words, min_sums: Words, bins: int, keep: int
) -> Paths:
    """The best paths in the spans at these chunks. A bin with too many raises its own floor."""
    chunks, rows, out = span.chunks, lines.shape[1], np.zeros(1, dtype=np.int32)
    places = (seeds.rows + np.arange(chunks, dtype=np.int32) * np.int32(rows)) * np.int32(LINE)
    places += seeds.phases
    lowest, stride = -(bins * SCANNED // 2), seeds.rows_per_turn * LINE
    room = int(_SCAN_ROOM * SCAN_HITS * keep / bins / len(firsts)) + 16
    hits, count = np.empty((bins * len(firsts) * room, 4), dtype=np.int32), 0
    for own_bin in range(bins):
        for start in range(len(firsts)):
            at = (firsts[start] * rows + rows // 2) * LINE + (lowest + own_bin * SCANNED) * stride
            least, begun = min_sums[start], count
            for point in range(len(places)):
                vectors.screen(
                    lines, at, stride, places, point * chunks, chunks, min(least, 120), out
                )
                reached = out[0]
                for turn in range(SCANNED if reached else 0):
                    if not reached >> turn & 1:
                        continue
                    ends = point * chunks, (point + 1) * chunks
                    vectors.fold_peak(lines, at + turn * stride, places, ends[0], ends[1], out)
                    while count - begun == room:
                        least, count = least + 1 + least // 16, begun
                        for hit in range(begun, begun + room):
                            for part in range(4):
                                hits[count, part] = hits[hit, part]
                            count += hits[hit, 0] >> TAG_BITS >= least
                    if out[0] >> TAG_BITS >= least:
                        hits[count, 0], hits[count, 1] = out[0], point
                        hits[count, 2], hits[count, 3] = own_bin * SCANNED + turn, firsts[start]
                        count += 1
    found = _empty(count)
    for hit in range(count):
        turns = np.float32(lowest + hits[hit, 2])
        for term in range(TERMS):
            found.terms[hit, term] = seeds.terms[hits[hit, 1], term] + turns * seeds.turn[term]
        found.terms[hit, 0] += hits[hit, 0] & _TAG
        found.sums[hit], found.bins[hit] = hits[hit, 0] >> TAG_BITS, hits[hit, 2] // SCANNED
        found.firsts[hit] = hits[hit, 3]
    found = best_paths(found, span.width, int(POLISHED * keep), bins)
    _polish(lines, span, found)
    return best_paths(found, span.width, keep, bins)


@kernel_using(simd, select, vectors)
def extend(lines: Lines, step: Step, paths: Paths, bins: int, keep: int) -> Paths:
    """The best ways in which these paths go on."""
    longer, parents, tags, sums = _branch(lines, step, paths)
    sown = paths.bins[parents]
    kept = strongest(sums, sown, sown, longer[:0], 0.0, int(POLISHED * keep), bins)
    found, offsets = _empty(len(kept)), step.children.offsets
    for path, index in enumerate(kept):
        parent, child = parents[index], tags[index] // LANES
        first = paths.firsts[parent]
        for term in range(TERMS):
            found.terms[path, term] = (
                longer[parent, term] + offsets[step.places[first], child, term]
            )
        found.terms[path, 0] += tags[index] % LANES
        found.sums[path], found.bins[path] = sums[index], sown[index]
        found.firsts[path] = step.firsts[first]
    _polish(lines, step.span, found)
    return best_paths(found, step.span.width, keep, bins)


@kernel_using(select)
def best_paths(paths: Paths, width: float, keep: int, bins: int) -> Paths:
    """One for each peak."""
    terms, sums, sown, firsts = paths
    return paths_at(paths, strongest(sums, sown, firsts, terms, width, keep, bins))


@kernel
def paths_at(paths: Paths, kept: Ints) -> Paths:
    found = _empty(len(kept))
    for path, index in enumerate(kept):
        for term in range(TERMS):
            found.terms[path, term] = paths.terms[index, term]
        found.sums[path], found.bins[path] = paths.sums[index], paths.bins[index]
        found.firsts[path] = paths.firsts[index]
    return found


@kernel
def _empty(count: int) -> Paths:
    terms, sums = np.empty((count, TERMS), dtype=np.float32), np.empty(count, dtype=np.float32)
    return Paths(terms, sums, np.empty(count, dtype=np.int32), np.empty(count, dtype=np.int32))


@kernel
def _starts(lines: Lines, span: Span) -> Words:
    """The place of each chunk's middle row, from the first's. The last stands in for padding."""
    starts, rows = np.empty(len(span.basis) * LANES, dtype=np.int32), lines.shape[1]
    for chunk in range(len(starts)):
        starts[chunk] = (min(chunk, span.chunks - 1) * rows + rows // 2) * LINE
    return starts


@kernel_using(simd, vectors)
def _branch(lines: Lines, step: Step, paths: Paths) -> tuple[Floats32, Words, Words, Floats32]:
    """The paths in the new terms; and the parent, tag and rough sum of each peak among children.

    A path is summed once, in blocks. Its children only turn the blocks.
    """
    extends, _, shifts, rows, edges = step.children
    terms, basis, starts = paths.terms, step.span.basis, _starts(lines, step.span)
    longer, reach = np.empty_like(terms), lines.shape[1] // 2
    places, out = np.empty_like(starts), np.zeros(1, dtype=np.int32)
    blocks = np.empty((BLOCKS, LINE), dtype=np.int16)
    most = len(terms) * (rows.shape[1] // 2) + 1
    parents, tags = np.empty(most, dtype=np.int32), np.empty(most, dtype=np.int32)
    sums, count = np.empty(most, dtype=np.float32), 0
    for path in range(len(terms)):
        own = step.places[paths.firsts[path]]
        base = step.firsts[paths.firsts[path]] * lines.shape[1] * LINE
        vectors.times(extends, own * extends[0].size, terms, path * TERMS, longer, path * TERMS)
        for group in range(len(basis)):
            vectors.locate(longer, path * TERMS, basis, group, starts, reach, places)
        for block in range(BLOCKS):
            low, high = edges[own, block], edges[own, block + 1]
            vectors.fold_block(lines, base, places, low, high, blocks, block)
        before = last = 0
        for row in range(rows.shape[1] - 1):
            out[0], low, high = 0, rows[own, row], rows[own, row + 1]
            if high:
                vectors.best_child(blocks, shifts, own * shifts[0].size, low, high, out)
            parents[count], tags[count], sums[count] = path, last & _TAG, last >> TAG_BITS
            count += (last > before) & (last >= out[0])
            before, last = last, out[0]
            if not high:
                break
    return longer, parents[:count], tags[:count], sums[:count]


@kernel_using(simd, vectors)
def _polish(lines: Lines, span: Span, paths: Paths) -> None:
    """A Newton step towards each peak. A path that no orbit could give gets a sum of 0."""
    terms, sums, _, firsts = paths
    reach, out = lines.shape[1] // 2, np.empty(2 * TERMS, dtype=np.float32)
    moved, starts, basis = np.empty_like(terms), _starts(lines, span), span.basis
    shrink, bounds, chunk_bytes = span.shrink, span.bounds, lines.shape[1] * LINE
    # Two short loops, so that the processor can overlap one path's loads with the last one's sums.
    for path in range(len(terms)):
        terms[path, 0] -= BINS * np.floor(terms[path, 0] / BINS)
        base = firsts[path] * chunk_bytes
        vectors.measure(lines, base, terms, path * TERMS, basis, len(basis), starts, reach, out)
        total = np.float32(0)
        for lane in range(LANES):
            total += out[TERMS + lane]
        gain = np.float32(span.width**2) / max(total, sums[path], np.float32(1))
        for term in range(TERMS):
            out[term] = terms[path, term] + gain * out[term]
        vectors.times(shrink, 0, out, 0, moved, path * TERMS)
    for path in range(len(terms)):
        base = firsts[path] * chunk_bytes
        vectors.measure(lines, base, moved, path * TERMS, basis, len(basis), starts, reach, out)
        vectors.times(bounds, 0, moved, path * TERMS, out, 0)
        total = size = np.float32(0)
        for lane in range(LANES):
            total += out[TERMS + lane]
            size += out[lane] * out[lane]
            terms[path, lane] = moved[path, lane]
        sums[path] = total if size <= 1 else 0
