"""Which paths go on. Their number is fixed beforehand, so no kind of data changes the cost."""

import math

import numpy as np

from roemer.arrays import Floats32, Ints
from roemer.grow.table import Words
from roemer.jit import kernel

_CROWDING = 1.25
# A pulsar's own near misses outrank noise, and would crowd out its true path. So a bin may take
# more than its fair part, from a pool that adds at most half to the cost.
_SPARE, _SPARE_PARTS, _POOL_PART = 24, 8, 0.5

_RANKS = 4096
_SAME = 0.93  # of a peak's width, r.m.s. Paths that are closer are one peak.


@kernel
def strongest(
    scores: Floats32,
    bins: Words,
    firsts: Words,
    paths: Floats32,
    width: float,
    count: int,
    bin_count: int,
) -> Ints:
    """The best `count` with positive scores, in their present order.

    Each bin of frequency is sure of its fair part, so birdies and bright pulsars cannot take the
    room of the rest. If `paths` has rows, only the best of each peak counts, and
    paths are compared with those whose span begins at the same chunk.
    """
    kept, found = np.zeros(len(scores), dtype=np.bool_), 0
    if not len(scores):
        return np.flatnonzero(kept)
    taken, fair = np.zeros(bin_count, dtype=np.int32), math.ceil(_CROWDING * count / bin_count)
    same, pool = _SAME * width, int(_POOL_PART * count) + 2 * _SPARE
    mask = (1 << int(math.log2(min(count, len(paths)) + 1) + 2)) - 1
    heads, links = np.full(mask + 1, -1, dtype=np.int32), np.empty(len(paths), dtype=np.int32)
    for index in _best_first(scores):
        if found == count or not scores[index] > 0:
            break
        is_spare = taken[bins[index]] >= fair
        if is_spare and (not pool or taken[bins[index]] >= _SPARE_PARTS * fair + _SPARE):
            continue
        if len(paths):
            x, y = paths[index, 1] / (2 * same), paths[index, 2] / (2 * same)
            is_new, first = True, firsts[index]
            for corner in range(4):
                other = heads[_slot(x + corner // 2 - 0.5, y + corner % 2 - 0.5, first) & mask]
                while other >= 0:
                    apart = np.float32(0)
                    for term in range(1, 8):
                        apart += (paths[index, term] - paths[other, term]) ** 2
                    if apart < same**2 and firsts[other] == first:
                        is_new = False
                    other = links[other]
            if not is_new:
                continue
            slot = _slot(x, y, first) & mask
            links[index], heads[slot] = heads[slot], index
        kept[index] = True
        taken[bins[index]] += 1
        found, pool = found + (not is_spare), pool - is_spare
    return np.flatnonzero(kept)


@kernel
def _slot(x: float, y: float, z: int) -> int:
    return (math.floor(x) * 0x9E3779B1 + math.floor(y) * 0x85EBCA77 + z * 0xC2B2AE3D) >> 7


@kernel
def _best_first(scores: Floats32) -> Words:
    """A counting sort. Roots keep the ranks of noise apart beside a very bright signal."""
    ranks, ends = np.empty(len(scores), dtype=np.int32), np.zeros(_RANKS + 1, dtype=np.int32)
    scale = (_RANKS - 1) / math.sqrt(max(scores.max(), 1e-9))
    for index in range(len(scores)):
        ranks[index] = _RANKS - 1 - int(math.sqrt(max(scores[index], 0)) * scale)
        ends[ranks[index] + 1] += 1
    for rank in range(_RANKS):
        ends[rank + 1] += ends[rank]
    order = np.empty(len(scores), dtype=np.int32)
    for index in range(len(scores)):
        order[ends[ranks[index]]] = index
        ends[ranks[index]] += 1
    return order
