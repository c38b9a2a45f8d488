"""Runs of stored samples."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bytes
from roemer.formats.files import read_bytes

_FEW_BYTES = 2**16  # a look at a file does not repay the import of Numba


def read_values(
    path: Path, offset: int, first: int, count: int, nbits: int, dtype: str, high_first: bool
) -> NDArray[Any]:
    """Values `first` to `first + count` of a run that begins `offset` bytes into the file."""
    first_byte, skipped_bits = divmod(first * nbits if count else 0, 8)
    stored = read_bytes(path, offset + first_byte, (skipped_bits + count * nbits + 7) // 8)
    if nbits >= 8:
        return stored.view(dtype)
    if len(stored) <= _FEW_BYTES and "numba" not in sys.modules:
        table = unpack_plain(np.arange(256, dtype=np.uint8), nbits, high_first)
        samples = table.view(f"u{8 // nbits}").take(stored).view(np.uint8)
        return samples[skipped_bits // nbits :][:count]
    from roemer.formats.observation.packing import unpack

    return unpack(stored, nbits, high_first)[skipped_bits // nbits :][:count]


def unpack_plain(packed: Bytes, nbits: int, high_first: bool = False) -> Bytes:
    """What `packing.unpack` computes."""
    shifts = np.arange(0, 8, nbits, dtype=np.uint8)[:: -1 if high_first else 1]
    return ((packed[:, None] >> shifts) & np.uint8(2**nbits - 1)).ravel()


def clipped_count(start: int, count: int, nsamples: int) -> int:
    """How many of the samples asked for exist."""
    if start < 0 or count < 0:
        raise ValueError(f"cannot read {count} samples from sample {start}")
    return max(min(count, nsamples - start), 0)
