"""Short names for the array types in signatures, and arrays for vector code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes32 = NDArray[np.complex64]
Complexes = NDArray[np.complex128]


def aligned(
    count: int, dtype: DTypeLike, allocate: Callable[..., Bytes] = np.zeros
) -> NDArray[Any]:
    """On a cache line, so that vectors straddle none, and MKL gives every job the same bits."""
    size = count * np.dtype(dtype).itemsize
    raw = allocate(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype)
