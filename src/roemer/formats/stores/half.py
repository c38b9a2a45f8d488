"""Half precision, as bit patterns. NumPy's own conversions take longer than dedispersion."""

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats32
from roemer.jit import kernel

_LARGEST, _SMALLEST = 0x477FE000, 0x38800000  # 65504 and 2⁻¹⁴, as float32
_REBIAS = (127 - 15) << 23


@kernel
def to_half(rows: Floats32) -> NDArray[np.uint16]:
    """Round to nearest. Values beyond the range are clipped, and subnormal ones become zero."""
    halves = np.empty(rows.shape, dtype=np.uint16)
    for row in range(len(rows)):
        words = np.ascontiguousarray(rows[row]).view(np.int32)
        for index in range(len(words)):
            size = min(np.int32(words[index] & 0x7FFFFFFF), np.int32(_LARGEST))
            half = (size - _REBIAS + 0xFFF + (size >> 13 & 1)) >> 13 if size >= _SMALLEST else 0
            halves[row, index] = half | (words[index] >> 16 & 0x8000)
    return halves


@kernel
def from_half(halves: NDArray[np.uint16]) -> Floats32:
    """The inverse of `to_half`."""
    words = np.empty(len(halves), dtype=np.uint32)
    for index in range(len(halves)):
        size = np.uint32(halves[index] & 0x7FFF)
        sign = np.uint32(halves[index] & 0x8000) << 16
        words[index] = sign | (np.uint32((size << 13) + _REBIAS) if size else np.uint32(0))
    return words.view(np.float32)
