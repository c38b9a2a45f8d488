"""How every CPU kernel is compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk. Kernels release the GIL, so threads share them.

    The cache notices edits to a kernel's own file only. For one that calls into other files, see
    `kernel_using`.
    """
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(**options)(function))


def kernel_using(*modules: ModuleType) -> Callable[[Function], Function]:
    """As `kernel`, but compiled again whenever one of these modules changes."""
    digest = zlib.crc32(b"".join(Path(str(module.__file__)).read_bytes() for module in modules))

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{digest:08x}"  # the name of its file in the cache
        return kernel(function)

    return decorate
