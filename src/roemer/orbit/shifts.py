"""Undo whole-sample delays and add: the one operation of dedispersion."""

import numpy as np

from roemer.arrays import Floats32, Ints
from roemer.jit import kernel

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
    for trial in range(len(sums)):
        shift = shifts[trial]
        end = min(sums.shape[1], length - shift.min())
        for tile in range(max(0, -shift.max()), end, _TILE):
            for row in range(len(starts)):
                first, last = max(tile, -shift[row]), min(tile + _TILE, end, length - shift[row])
                if first < last:
                    offset = starts[row] + shift[row]
                    total, part = sums[trial, first:last], source[offset + first : offset + last]
                    for index in range(len(total)):
                        total[index] += part[index]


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
