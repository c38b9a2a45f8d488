"""How every CPU kernel is compiled."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


class _CompiledFiles(IndexDataCacheFile):  # type: ignore[misc]
    """One file for each signature and type of CPU, which begins with its own checksum.

    Numba's own files are numbered, with an index that is written apart. Two nodes that save at
    once can then leave one's code under the other's name, for good.
    """

    def _name(self, key: object) -> str:
        return f"{Path(self._index_name).stem}.{sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def _checksum(self, code: bytes) -> bytes:
        return sha256(repr((self._version, self._source_stamp)).encode() + code).digest()

    def save(self, key: object, data: object) -> None:
        code = self._dump(data)
        with self._open_for_write(self._data_path(self._name(key))) as file:
            file.write(self._checksum(code) + code)

    def load(self, key: object) -> object:
        with suppress(OSError), Path(self._data_path(self._name(key))).open("rb") as file:
            checksum, code = file.read(sha256().digest_size), file.read()
            if checksum == self._checksum(code):
                return pickle.loads(code)
        return None


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CompiledFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):  # a full quota costs the next job its compiling, and no more
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk. Kernels release the GIL, so threads share them.

    The cache notices edits to a kernel's own file only. For one that calls into other files, see
    `kernel_using`.
    """
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # nowhere to write a cache
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def kernel_using(*modules: ModuleType) -> Callable[[Function], Function]:
    """As `kernel`, but compiled again whenever one of these modules changes."""
    digest = zlib.crc32(b"".join(Path(str(module.__file__)).read_bytes() for module in modules))

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{digest:08x}"  # the name of its file in the cache
        return kernel(function)

    return decorate
