"""MKL's Fourier transforms, straight from its wheel.

mkl_fft would plan and allocate on each call, and hold one plan only.
"""

import ctypes
import weakref
from functools import cache
from importlib import metadata

# From mkl_dfti.h and mkl_service.h.
_REAL, _SEQUENTIAL = 33, 1
_CONJUGATE_EVEN_STORAGE, _PLACEMENT = 10, 11
_COMPLEX_COMPLEX, _NOT_INPLACE = 39, 44


@cache
def load() -> ctypes.CDLL | None:
    """The library, or None where it is not installed."""
    try:
        files = metadata.files("mkl") or []
        path = next(file for file in files if file.name.startswith("libmkl_rt.so"))
        library = ctypes.CDLL(str(path.locate()))
    except (metadata.PackageNotFoundError, StopIteration, OSError):
        return None
    library.MKL_Set_Threading_Layer(_SEQUENTIAL)  # threads take whole templates instead
    return library


class RealPlan:
    """A single-precision transform from one array to another, as NumPy's rfft."""

    def __init__(self, library: ctypes.CDLL, length: int) -> None:
        self._library, self._plan = library, ctypes.c_void_p()
        pointer = ctypes.byref(self._plan)
        self._call("DftiCreateDescriptor_s_1d", pointer, _REAL, ctypes.c_long(length))
        weakref.finalize(self, library.DftiFreeDescriptor, pointer)
        self._call("DftiSetValue", self._plan, _PLACEMENT, _NOT_INPLACE)
        self._call("DftiSetValue", self._plan, _CONJUGATE_EVEN_STORAGE, _COMPLEX_COMPLEX)
        self._call("DftiCommitDescriptor", self._plan)

    def forward(self, *addresses: int) -> None:
        self._call("DftiComputeForward", self._plan, *map(ctypes.c_void_p, addresses))

    def backward(self, *addresses: int) -> None:
        self._call("DftiComputeBackward", self._plan, *map(ctypes.c_void_p, addresses))

    def _call(self, name: str, *arguments: object) -> None:
        if status := getattr(self._library, name)(*arguments):
            raise RuntimeError(f"MKL's {name} failed with status {status}")
