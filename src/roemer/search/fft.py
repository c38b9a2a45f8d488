"""Real single-precision transforms on buffers that are used again: MKL if installed, else SciPy."""

import ctypes
import threading
import weakref
from functools import cache, lru_cache
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from roemer.arrays import Complexes32, Floats32

# From mkl_dfti.h and mkl_service.h.
_REAL, _CONJUGATE_EVEN_STORAGE, _COMPLEX_COMPLEX = 33, 10, 39
_PLACEMENT, _NOT_INPLACE, _SEQUENTIAL = 11, 44, 1

_LENGTH_STEPS = (8, 9, 10, 12, 14, 15)  # times a power of two: at most 20% of padding


def fast_length(samples: float) -> int:
    """The shortest quick length that holds every sample. It is a multiple of 32."""
    unit = max(32, 1 << max(0, int(np.ceil(samples) - 1).bit_length() - 4))
    return min(step * unit for step in (*_LENGTH_STEPS, 16) if step * unit >= samples)


def aligned_zeros(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """On a cache line, so that MKL is quick and gives the same bits in every job."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype)


class RealFft:
    """Transforms between `samples` and `spectrum`, unscaled. Each thread needs its own."""

    def __init__(self, length: int) -> None:
        self.samples: Floats32 = aligned_zeros(length, np.float32)
        self.spectrum: Complexes32 = aligned_zeros(length // 2 + 1, np.complex64)
        self._mkl = _load_mkl()
        if self._mkl is not None:
            self._plan = plan = ctypes.c_void_p()
            self._call(
                "DftiCreateDescriptor_s_1d", ctypes.byref(plan), _REAL, ctypes.c_long(length)
            )
            weakref.finalize(self, self._mkl.DftiFreeDescriptor, ctypes.byref(plan))
            self._call("DftiSetValue", plan, _PLACEMENT, _NOT_INPLACE)
            self._call("DftiSetValue", plan, _CONJUGATE_EVEN_STORAGE, _COMPLEX_COMPLEX)
            self._call("DftiCommitDescriptor", plan)
            self._buffers = [ctypes.c_void_p(a.ctypes.data) for a in (self.samples, self.spectrum)]

    def forward(self) -> None:
        if self._mkl is not None:
            self._call("DftiComputeForward", self._plan, *self._buffers)
        else:
            from scipy import fft

            self.spectrum[:] = fft.rfft(self.samples)

    def inverse(self) -> None:
        if self._mkl is not None:
            self._call("DftiComputeBackward", self._plan, *reversed(self._buffers))
        else:
            from scipy import fft

            self.samples[:] = fft.irfft(self.spectrum, len(self.samples), norm="forward")

    def _call(self, name: str, *arguments: object) -> None:
        if status := getattr(self._mkl, name)(*arguments):
            raise RuntimeError(f"MKL's {name} failed with status {status}")


_of_thread = threading.local()


def thread_fft(length: int) -> RealFft:
    """This thread's transform of that length. The last two lengths are kept."""
    if not hasattr(_of_thread, "plan"):
        _of_thread.plan = lru_cache(maxsize=2)(RealFft)
    fft: RealFft = _of_thread.plan(length)
    return fft


def library_name() -> str:
    return "SciPy" if _load_mkl() is None else "MKL"


@cache
def _load_mkl() -> ctypes.CDLL | None:
    """MKL from its wheel. mkl_fft would plan and allocate on each call, and hold one plan only."""
    try:
        files = metadata.files("mkl") or []
        path = next(file for file in files if file.name.startswith("libmkl_rt.so"))
        mkl = ctypes.CDLL(str(path.locate()))
    except (metadata.PackageNotFoundError, StopIteration, OSError):
        return None
    mkl.MKL_Set_Threading_Layer(_SEQUENTIAL)  # threads take whole templates instead
    return mkl
