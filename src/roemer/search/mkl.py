"""MKL's Fourier transforms, straight from its wheel.

mkl_fft would plan and allocate on each call, hold one plan only, and be out of a kernel's reach.
"""

import ctypes
import weakref
from functools import cache
from importlib import metadata

# From mkl_dfti.h and mkl_service.h.
_COMPLEX, _REAL, _SEQUENTIAL = 32, 33, 1
_TRANSFORMS, _CONJUGATE_EVEN_STORAGE, _PLACEMENT = 7, 10, 11
_INPUT_STRIDES, _OUTPUT_STRIDES, _INPUT_DISTANCE, _OUTPUT_DISTANCE = 12, 13, 14, 15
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


class Plan:
    """A single-precision transform. A kernel calls `forward_address` with `handle` and the data."""

    def __init__(
        self, library: ctypes.CDLL, domain: int, length: int, *options: tuple[int, object]
    ) -> None:
        self._library, self._plan = library, ctypes.c_void_p()
        pointer = ctypes.byref(self._plan)
        self._call("DftiCreateDescriptor_s_1d", pointer, domain, ctypes.c_long(length))
        weakref.finalize(self, library.DftiFreeDescriptor, pointer)
        for option in options:
            self._call("DftiSetValue", self._plan, *option)
        self._call("DftiCommitDescriptor", self._plan)
        self.handle = int(self._plan.value or 0)
        self.forward_address = int(
            ctypes.cast(library.DftiComputeForward, ctypes.c_void_p).value or 0
        )

    @classmethod
    def real(cls, library: ctypes.CDLL, length: int) -> "Plan":
        """From one array to another, as NumPy's rfft."""
        options = (_PLACEMENT, _NOT_INPLACE), (_CONJUGATE_EVEN_STORAGE, _COMPLEX_COMPLEX)
        return cls(library, _REAL, length, *options)

    @classmethod
    def batch(
        cls, library: ctypes.CDLL, length: int, count: int, stride: int, distance: int
    ) -> "Plan":
        """Complex transforms in place. Element j of transform i is at i·distance + j·stride."""
        strides, apart = (ctypes.c_long * 2)(0, stride), ctypes.c_long(distance)
        return cls(
            library, _COMPLEX, length, (_TRANSFORMS, ctypes.c_long(count)),
            (_INPUT_STRIDES, strides), (_OUTPUT_STRIDES, strides),
            (_INPUT_DISTANCE, apart), (_OUTPUT_DISTANCE, apart),
        )  # fmt: skip

    def forward(self, *addresses: int) -> None:
        self._call("DftiComputeForward", self._plan, *map(ctypes.c_void_p, addresses))

    def backward(self, *addresses: int) -> None:
        self._call("DftiComputeBackward", self._plan, *map(ctypes.c_void_p, addresses))

    def _call(self, name: str, *arguments: object) -> None:
        if status := getattr(self._library, name)(*arguments):
            raise RuntimeError(f"MKL's {name} failed with status {status}")
