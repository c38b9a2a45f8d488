"""Real single-precision transforms on buffers that are used again: MKL if installed, else SciPy."""

import threading
from functools import lru_cache

import numpy as np

from roemer.arrays import Complexes32, Floats32, aligned
from roemer.search import mkl

_LENGTH_STEPS = (8, 9, 10, 12, 14, 15)  # times a power of two: at most 20% of padding


def fast_length(samples: float) -> int:
    """The shortest quick length that holds every sample. It is a multiple of 32."""
    unit = max(32, 1 << max(0, int(np.ceil(samples) - 1).bit_length() - 4))
    return min(step * unit for step in (*_LENGTH_STEPS, 16) if step * unit >= samples)


class RealFft:
    """Transforms between `samples` and `spectrum`, unscaled. Each thread needs its own."""

    def __init__(self, length: int) -> None:
        self.samples: Floats32 = aligned(length, np.float32)
        self.spectrum: Complexes32 = aligned(length // 2 + 1, np.complex64)
        library = mkl.load()
        self._plan = mkl.RealPlan(library, length) if library else None

    def forward(self) -> None:
        if self._plan:
            self._plan.forward(self.samples.ctypes.data, self.spectrum.ctypes.data)
        else:
            from scipy import fft

            self.spectrum[:] = fft.rfft(self.samples)

    def inverse(self) -> None:
        if self._plan:
            self._plan.backward(self.spectrum.ctypes.data, self.samples.ctypes.data)
        else:
            from scipy import fft

            self.samples[:] = fft.irfft(self.spectrum, len(self.samples), norm="forward")


_of_thread = threading.local()


def thread_fft(length: int) -> RealFft:
    """This thread's transform of that length. The last four lengths are kept."""
    if not hasattr(_of_thread, "plan"):
        _of_thread.plan = lru_cache(maxsize=4)(RealFft)
    fft: RealFft = _of_thread.plan(length)
    return fft


def library_name() -> str:
    return "MKL" if mkl.load() else "SciPy"
