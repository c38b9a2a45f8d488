"""The HDF5 container of all our bulk data: what it holds, in which version, and how it was made."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py

from roemer import __version__
from roemer.errors import InputError
from roemer.formats.atomic import atomic_path

Place = Path | BytesIO
"""Where a store lies: in a file, or in memory."""

REVISIONS: ContextVar[Mapping[str, int]] = ContextVar("revisions")
"""Of the stages that go into whatever the running job stores."""


@contextmanager
def create_store(
    path: Place, kind: str, version: int, settings: Mapping[str, Any]
) -> Iterator[h5py.File]:
    """Write a store, which appears at `path` only once it is whole."""
    place = atomic_path(path) if isinstance(path, Path) else nullcontext(path)
    # Cluster file systems often refuse locks, and a finished store never changes.
    with place as partial, h5py.File(partial, "w", locking=False) as store:
        store.attrs["kind"] = kind
        store.attrs["format_version"] = version
        store.attrs["roemer_version"] = __version__
        store.attrs["settings"] = json.dumps(settings, sort_keys=True, default=str)
        store.attrs["revisions"] = json.dumps(REVISIONS.get({}))
        yield store


@contextmanager
def open_store(path: Place, kind: str, version: int) -> Iterator[h5py.File]:
    """Read a store of this kind, in any format version up to `version`."""
    if isinstance(path, Path) and not path.is_file():
        raise InputError(f"{path} does not exist.")
    try:
        store = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(f"{path} is cut short, unreadable or not HDF5: {error}") from error
    with store:
        if store.attrs.get("kind") != kind:
            raise InputError(f"{path} is not a roemer {kind} file.")
        if (found := store.attrs["format_version"]) > version:
            raise InputError(
                f"{path} has format version {found}, and roemer {__version__} reads up to "
                f"{version}. Upgrade roemer."
            )
        yield store


def stored_settings(store: h5py.File) -> dict[str, Any]:
    """The settings that a store was made with."""
    return dict(json.loads(store.attrs["settings"]))


def stored_revisions(path: Path) -> dict[str, int] | None:
    """None if the store is missing or cut short. HDF5 knows its length, and refuses a shorter."""
    try:
        with h5py.File(path, "r", locking=False) as store:
            is_ours = "kind" in store.attrs
            return dict(json.loads(store.attrs.get("revisions", "{}"))) if is_ours else None
    except (OSError, KeyError, RuntimeError):
        return None
