"""Short names for the array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes32 = NDArray[np.complex64]
Complexes = NDArray[np.complex128]


def aligned_floats(count: int) -> Floats32:
    """Not set to anything. They begin with a cache line, which vectors then do not straddle."""
    memory = np.empty(count + 16, dtype=np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:count]
