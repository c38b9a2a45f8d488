"""Opening a user's file, with a named cause when that fails."""

import itertools
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

import numpy as np

from roemer.arrays import Bytes
from roemer.errors import InputError, UsageError

_ARCHIVES = {
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"BZh91AY": "compressed with bzip2. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save it as text",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`",
}


def file_size(path: Path) -> int:
    """The size in bytes of an ordinary file. Pipes and devices could block for ever."""
    try:
        status = path.stat()
    except FileNotFoundError as error:
        cause = "is a link to nothing" if path.is_symlink() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.") from error
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}. Name an ordinary file.")
    return status.st_size


@contextmanager
def open_input(path: Path) -> Iterator[BufferedReader]:
    """Open an ordinary file for reading. Faults of the disk become InputError."""
    file_size(path)
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from error


def read_bytes(path: Path, offset: int, count: int) -> Bytes:
    """Exactly `count` bytes. Each call has its own descriptor, so threads need no lock."""
    data = np.empty(count, np.uint8)
    with open_input(path) as file:
        file.seek(offset)
        if file.readinto(data.data) < count:
            raise InputError(f"{path} has shrunk since it was opened. Check it, then rerun.")
    return data


def first_bytes(path: Path, most: int) -> bytes:
    with open_input(path) as file:
        return file.read(most)


def unused_path(parent: Path, name: str) -> Path:
    """With that name, or the name and a number."""
    names = (name if number == 1 else f"{name}-{number}" for number in itertools.count(1))
    return next(parent / name for name in names if not os.path.lexists(parent / name))


def refuse_archive(path: Path, start: bytes) -> None:
    """Name the wrapping of a file that begins with these bytes, if it has one."""
    for magic, advice in _ARCHIVES.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {advice}.")


def unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.")


@contextmanager
def writing_in(folder: Path, advice: str = "") -> Iterator[None]:
    """For the first use of a folder that the user named."""
    try:
        yield
    except OSError as error:
        raise UsageError(f"Cannot write in {folder}: {error.strerror}. {advice}".strip()) from error
