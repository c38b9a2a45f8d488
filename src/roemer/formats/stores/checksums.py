"""The files through which HDF5 writes and reads a store. It never sees a byte that has changed.

A store is a header in HDF5's user block, the HDF5 data, and a CRC-32 of each 8 KiB of those two.
A job that reads a few DM trials of a large store thus tests those alone.
"""

import os
import struct
from array import array
from io import FileIO, RawIOBase
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from roemer.errors import DamagedError, InputError
from roemer.formats.files import first_bytes, unreadable

MAGIC = b"roemer store, with checksums\n"
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"  # with which the stores of the first releases begin
USER_BLOCK_BYTES = 512

_HEADER = struct.Struct(f"<{len(MAGIC)}sQ")  # with the number of bytes that the checksums cover
_BLOCK = 8192
_STRIDE = 128 * _BLOCK
_OVERWRITTEN = _BLOCK + 1


def is_store(path: Path) -> bool:
    return first_bytes(path, len(MAGIC)).startswith((MAGIC, HDF5_MAGIC))


class _Positioned(RawIOBase):
    """What h5py asks of a file object, beside its bytes."""

    def __init__(self, file: FileIO, size: int) -> None:
        self._fd, self._at, self.size = file.fileno(), 0, size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self.size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at


class Writer(_Positioned):
    """It keeps a failure to itself, since HDF5 crashes on closing a file that it cannot write."""

    def __init__(self, file: FileIO) -> None:
        super().__init__(file, 0)
        self.failure: OSError | None = None
        # Each block's checksum, and how many of its first bytes that covers.
        self._sums, self._summed = array("I"), array("H")

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = os.pread(self._fd, len(view), self._at).ljust(len(view), b"\0")
        self._at += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        data, start = memoryview(buffer).cast("B"), self._at
        self._at += len(data)
        if self._at > self.size:
            self.truncate()
        self.write_at(data, start)
        return len(data)

    def write_at(self, data: memoryview, start: int) -> None:
        """Within its size. Threads may write apart: a block that they share is read again."""
        try:
            self._put(data, start)
        except OSError as error:
            self.failure = self.failure or error
        self._sum(data, start)

    def sync(self) -> None:
        """Wait until what has been written is on the disk. Threads may go on writing."""
        try:
            os.fsync(self._fd)
        except OSError as error:
            self.failure = self.failure or error

    def truncate(self, size: int | None = None) -> int:
        self.size = self._at if size is None else size
        if (more := _blocks(self.size) - len(self._sums)) > 0:
            self._sums.extend([0] * more)
            self._summed.extend([0] * more)
        return self.size

    def finish(self) -> None:
        """Only the few blocks that were not written in one sweep are read again."""
        if self.failure:
            raise self.failure
        os.ftruncate(self._fd, self.size)
        self._put(memoryview(_HEADER.pack(MAGIC, self.size)), 0)
        count = _blocks(self.size)
        for block in range(count):
            if self._summed[block] != _BLOCK or block in (0, count - 1):
                self._sums[block] = crc32(os.pread(self._fd, _BLOCK, block * _BLOCK))
        self._put(memoryview(np.asarray(self._sums, "<u4").tobytes()), self.size)

    def _put(self, data: memoryview, start: int) -> None:
        while data:
            count = os.pwrite(self._fd, data, start)
            data, start = data[count:], start + count

    def _sum(self, data: memoryview, start: int) -> None:
        head = min(-start % _BLOCK, len(data))
        first, count = _blocks(start), (len(data) - head) // _BLOCK
        tail = head + count * _BLOCK
        sums = [crc32(data[at : at + _BLOCK]) for at in range(head, tail, _BLOCK)]
        self._sums[first : first + count] = array("I", sums)
        self._summed[first : first + count] = array("H", [_BLOCK]) * count
        for part, at in ((data[:head], start), (data[tail:], start + tail)):
            block, offset = divmod(at, _BLOCK)
            if part and self._summed[block] == offset:
                self._sums[block] = crc32(part, self._sums[block])
                self._summed[block] += len(part)
            elif part:
                self._summed[block] = _OVERWRITTEN


class Reader(_Positioned):
    def __init__(self, file: FileIO, path: Path) -> None:
        super().__init__(file, os.fstat(file.fileno()).st_size)
        self._path = path
        self.failure: InputError | None = None
        """HDF5 may hide it, or wrap it in an error of its own."""
        start = self._get(0, _HEADER.size)
        self.has_checksums = not start.startswith(HDF5_MAGIC)
        if self.has_checksums:
            magic, covered = _HEADER.unpack(start.ljust(_HEADER.size))
            if magic != MAGIC:
                raise self._damaged("it begins as no store does" if start else "it is empty")
            if self.size != covered + 4 * _blocks(covered):
                raise self._damaged("it is cut short, or has been edited")
            self._sums, self.size = self._get(covered, self.size - covered), covered

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for done in range(0, len(view), _STRIDE):
            part = view[done : done + _STRIDE]
            data = self._tested(self._at + done, len(part))
            part[: len(data)], part[len(data) :] = data, bytes(len(part) - len(data))
        if not self.has_checksums and bytes(view[:5]) == b"GCOL\1":
            self._test_heap(self._at)
        self._at += len(view)
        return len(view)

    def test_all(self) -> None:
        for start in range(0, self.size * self.has_checksums, _STRIDE):
            self._tested(start, _STRIDE)

    def _tested(self, start: int, count: int) -> memoryview:
        if not self.has_checksums:
            return memoryview(self._get(start, count))
        first, skip = divmod(start, _BLOCK)
        stop = min(_blocks(start + count) * _BLOCK, self.size)
        data = memoryview(self._get(first * _BLOCK, max(stop - first * _BLOCK, 0)))
        sums = [crc32(data[at : at + _BLOCK]) for at in range(0, len(data), _BLOCK)]
        if struct.pack(f"<{len(sums)}I", *sums) != self._sums[4 * first : 4 * _blocks(stop)]:
            raise self._damaged(f"its checksums fail between bytes {start:,} and {stop:,}")
        return data[skip : skip + count]

    def _test_heap(self, start: int) -> None:
        """HDF5 walks for ever through a heap of strings in which an object has no size."""
        at, stop = start + 16, start + int.from_bytes(self._get(start + 8, 8), "little")
        while at + 16 <= stop:
            number, size = struct.unpack("<H6xQ", self._get(at, 16).ljust(16, b"\0"))
            step = 16 + -(-size // 8) * 8 if number else size
            if not 0 < step <= stop - at:
                raise self._damaged(f"its text is broken at byte {at:,}")
            at += step

    def _get(self, start: int, count: int) -> bytes:
        try:
            return os.pread(self._fd, count, start)
        except OSError as error:
            self.failure = unreadable(self._path, error)
            raise self.failure from error

    def _damaged(self, how: str) -> InputError:
        self.failure = self.failure or DamagedError(self._path, how)
        return self.failure


def _blocks(size: int) -> int:
    return -(-size // _BLOCK)
