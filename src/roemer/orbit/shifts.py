"""Undo whole-sample delays and add: the one operation of dedispersion."""

import numpy as np

from roemer.arrays import Floats32, Ints
from roemer.jit import kernel

_index = np.uint64  # an unsigned index needs no check for wrapping, which would stop vectorising
_TILE = 2048  # samples of the sum that stay in the L1 cache


def add_shifted_reference(rows: Floats32, shifts: Ints, sums: Floats32) -> None:
    """sums[k, t] += Σ rows[r, t + shifts[k, r]], over the r for which that sample exists."""
    for total, row_shifts in zip(sums, shifts, strict=True):
        for row, shift in zip(rows, row_shifts, strict=True):
            source = np.arange(len(total)) + shift
            exists = (source >= 0) & (source < len(row))
            total[exists] += row[source[exists]]


@kernel
def add_shifted(source: Floats32, starts: Ints, length: int, shifts: Ints, sums: Floats32) -> None:
    """As `add_shifted_reference`, where row r is `source[starts[r]:][:length]`.

    A flat source lets any set of rows be passed without a copy, and still be vectorised.
    """
    rows = len(starts)
    for trial in range(len(sums)):
        shift = shifts[trial]
        end = min(sums.shape[1], length - shift.min())
        for tile in range(max(0, -shift.max()), end, _TILE):
            stop = min(tile + _TILE, end)
            for row in range(0, rows, 4):
                # Where four rows all exist, they are added in one pass over the sum.
                low, high = (tile, stop) if row + 4 <= rows else (stop, stop)
                for one in range(row, min(row + 4, rows)):
                    low, high = max(low, -shift[one]), min(high, length - shift[one])
                if low < high:
                    a = _index(starts[row] + shift[row] + low)
                    b = _index(starts[row + 1] + shift[row + 1] + low)
                    c = _index(starts[row + 2] + shift[row + 2] + low)
                    d = _index(starts[row + 3] + shift[row + 3] + low)
                    for step in range(_index(high - low)):
                        four = (
                            source[a + step]
                            + source[b + step]
                            + source[c + step]
                            + source[d + step]
                        )
                        sums[trial, _index(low) + step] += four
                else:
                    low = high = stop
                for one in range(row, min(row + 4, rows)):
                    for first, last in ((tile, low), (high, stop)):
                        first, last = max(first, -shift[one]), min(last, length - shift[one])
                        at = _index(starts[one] + shift[one] + first)
                        for step in range(_index(max(0, last - first))):
                            sums[trial, _index(first) + step] += source[at + step]


@kernel
def halve_rate(block: Floats32) -> Floats32:
    """Add neighbouring samples of each row, keeping the variance of white noise."""
    pairs = block.shape[1] // 2
    halved = np.empty((len(block), (block.shape[1] + 1) // 2), dtype=np.float32)
    scale = np.float32(np.sqrt(0.5))
    for row in range(len(block)):
        source, target = block[row], halved[row]
        for index in range(pairs):
            target[index] = (source[2 * index] + source[2 * index + 1]) * scale
        if pairs < len(target):
            target[pairs] = source[2 * pairs] * scale
    return halved
