"""Runs of stored samples, and whether their integers are signed."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.formats.files import read_bytes

PROBE_PLACES = 8
_PROBE_VALUES = 2**17  # at each place


def read_values(
    path: Path, offset: int, first: int, count: int, nbits: int, dtype: str, high_first: bool
) -> NDArray[Any]:
    """Values `first` to `first + count` of a run that begins `offset` bytes into the file."""
    first_byte, skipped_bits = divmod(first * nbits if count else 0, 8)
    stored = read_bytes(path, offset + first_byte, (skipped_bits + count * nbits + 7) // 8)
    if nbits >= 8:
        return stored.view(dtype)
    from roemer.formats.observation.packing import (
        unpack,  # numba is slow to import, and headers don't need it
    )

    return unpack(stored, nbits, high_first)[skipped_bits // nbits :][:count]


def clipped_count(start: int, count: int, nsamples: int) -> int:
    """How many of the samples asked for exist."""
    if start < 0 or count < 0:
        raise ValueError(f"cannot read {count} samples from sample {start}")
    return max(min(count, nsamples - start), 0)


def probe_length(values_per_sample: int) -> int:
    """How many samples to inspect at each place."""
    return max(_PROBE_VALUES // values_per_sample, 2)


def looks_signed(stretches: Iterable[NDArray[Any]]) -> bool | None:
    """Whether integers, given as unsigned (time, ...) arrays, were written signed. None if unclear.

    Noise takes small steps. Read the wrong way, those that cross one particular value become
    leaps over the whole range: zero for signed data, mid-range for unsigned.
    """
    across_zero = across_middle = 0
    for stretch in stretches:
        full = 2 ** (8 * stretch.dtype.itemsize)
        values = stretch.astype(np.int32)
        across_zero += _leaps(values, full)
        across_middle += _leaps(values ^ (full // 2), full)
    if max(across_zero, across_middle) <= 2 * min(across_zero, across_middle) + 2:
        return None
    return across_zero > across_middle


def _leaps(values: NDArray[np.int32], full: int) -> int:
    steps = np.abs(np.diff(values, axis=0))
    # From one rail to the other is what clipping does, and says nothing.
    return int(np.count_nonzero((steps >= full * 7 // 8) & (steps < full - 1)))
