"""The HDF5 container of all our bulk data: what it holds, in which version, and how it was made."""

import json
import threading
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from io import BytesIO, FileIO
from pathlib import Path
from typing import Any

import h5py

from roemer.errors import DamagedError, InputError, RoemerError
from roemer.formats.atomic import atomic_path
from roemer.formats.files import file_size, unreadable
from roemer.formats.stores.checksums import USER_BLOCK_BYTES, Reader, Writer
from roemer.version import __version__

Place = Path | BytesIO
"""Where a store lies: in a file, or in memory."""

REVISIONS: ContextVar[Mapping[str, int]] = ContextVar("revisions")
"""Of the stages that go into whatever the running job stores."""

_TESTED_WHOLE_BYTES = 4 * 2**20
_SHARED = "bank"  # one damaged store of this kind would fail every beam
_STREAMED = "series"  # it stays open while a job works, and any fault of that job passes through


class NewStore(h5py.File):  # type: ignore[misc]
    def __init__(self, file: Writer | BytesIO) -> None:
        super().__init__(file, "w", userblock_size=USER_BLOCK_BYTES)
        self._written = file
        self.lock = threading.Lock()
        """To be held for any use of HDF5 while other threads may `put`."""

    def reserve(self, name: str, shape: tuple[int, ...], dtype: type) -> int:
        """Make a dataset that is to be filled by `put`. Returns its offset in the file."""
        options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        dataset = self.create_dataset(name, shape, dtype, dcpl=options)
        offset = int(dataset.id.get_offset())
        self._written.seek(offset + dataset.nbytes - 1)
        self._written.write(b"\0")
        return offset

    def put(self, offset: int, data: memoryview) -> None:
        """Past HDF5, which lets one thread write at a time."""
        if isinstance(self._written, Writer):
            self._written.write_at(data.cast("B"), offset)
        else:
            with self.lock:
                self._written.seek(offset)
                self._written.write(data)

    def sync(self) -> None:
        if isinstance(self._written, Writer):
            self._written.sync()

    def raise_if_unwritten(self) -> None:
        """For a long job to stop at a full disk. Otherwise that is raised as the store closes."""
        if isinstance(self._written, Writer) and self._written.failure:
            raise self._written.failure


@contextmanager
def create_store(
    path: Place, kind: str, version: int, settings: Mapping[str, Any]
) -> Iterator[NewStore]:
    """Write a store, which appears at `path` only once it is whole."""
    with _new_file(path) as file, NewStore(file) as store:
        store.attrs["kind"] = kind
        store.attrs["format_version"] = version
        store.attrs["roemer_version"] = __version__
        store.attrs["settings"] = json.dumps(settings, sort_keys=True, default=str)
        store.attrs["revisions"] = json.dumps(REVISIONS.get({}))
        yield store


@contextmanager
def _new_file(path: Place) -> Iterator[Writer | BytesIO]:
    if isinstance(path, BytesIO):
        yield path
        return
    with atomic_path(path) as partial, FileIO(partial, "w+") as file:
        writer = Writer(file)
        try:
            yield writer
            writer.finish()
        except Exception as error:
            if isinstance(cause := writer.failure or error, OSError) and cause.errno:
                raise OSError(cause.errno, cause.strerror, cause.filename or str(path)) from error
            raise


@contextmanager
def open_store(path: Place, kind: str, version: int) -> Iterator[h5py.File]:
    """Read a store of this kind, in any format version up to `version`."""
    if isinstance(path, BytesIO):
        with h5py.File(path, "r") as store:
            yield store
        return
    with _opened(path) as (store, _):
        if store.attrs["kind"] != kind:
            raise InputError(f"{path} is not a roemer {kind} file.")
        if (found := store.attrs["format_version"]) > version:
            raise InputError(
                f"{path} has format version {found}, and roemer {__version__} reads up to "
                f"{version}. Upgrade roemer."
            )
        yield store


@contextmanager
def _opened(path: Path) -> Iterator[tuple[h5py.File, Reader]]:
    file_size(path)
    try:
        file = FileIO(path)
    except OSError as error:
        raise unreadable(path, error) from error
    with file:
        reader, is_suspect = Reader(file, path), True
        try:
            with _hdf5(reader) as store:
                if "kind" not in store.attrs:
                    raise InputError(f"{path} is not a roemer file.")
                # With no checksums, only a failure to make sense of it shows damage.
                is_suspect = store.attrs["kind"] != _STREAMED and not reader.has_checksums
                yield store, reader
        except Exception as error:
            if not reader.failure:
                if is_suspect and not isinstance(error, RoemerError | MemoryError):
                    how = " ".join(str(error).split())[:200]
                    raise DamagedError(path, f"it is cut short or unreadable ({how})") from error
                raise
        if reader.failure:
            raise reader.failure


def _hdf5(reader: Reader) -> h5py.File:
    try:
        return h5py.File(reader, "r")
    except Exception as error:
        # h5py's frames hold HDF5's handle on the reader. If that lives to the end, HDF5 calls
        # Python after Python has gone, and the process crashes.
        traceback.clear_frames(error.__traceback__)
        raise


def is_unchecked(store: h5py.File) -> bool:
    """Whether it is from a release that wrote no checksums."""
    return not store.userblock_size


def stored_settings(store: h5py.File) -> dict[str, Any]:
    """The settings that a store was made with."""
    return dict(json.loads(store.attrs["settings"]))


def tested_revisions(path: Path) -> dict[str, int]:
    """Raises InputError if the store is missing or damaged.

    A large one is tested only as far as this reads it, and the rest by the job that needs it.
    """
    with _opened(path) as (store, reader):
        if reader.size <= _TESTED_WHOLE_BYTES or store.attrs["kind"] == _SHARED:
            reader.test_all()
        return dict(json.loads(store.attrs.get("revisions", "{}")))


def stored_revisions(path: Path) -> dict[str, int] | None:
    """None if the store is missing or damaged."""
    try:
        return tested_revisions(path)
    except InputError:
        return None
