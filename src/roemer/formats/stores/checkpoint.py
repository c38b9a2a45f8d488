"""How far a long job has come, so that one that is preempted or killed goes on from there."""

import time
from collections.abc import Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from roemer.errors import InputError
from roemer.formats.stores.store import REVISIONS, create_store, open_store, stored_settings
from roemer.progress import reached
from roemer.version import __version__

EVERY_S = 60.0
CHECKPOINT_FILE: ContextVar[Path | None] = ContextVar("checkpoint_file", default=None)
"""That of the running job. Outside a job there is none, and nothing is kept."""

_KIND, _VERSION = "checkpoint", 1


class Checkpoint:
    """A count of the items of work that are done, and the arrays that they gave.

    One that is damaged, or of other work, counts for nothing.
    """

    def __init__(self, items: int) -> None:
        self._path = CHECKPOINT_FILE.get()
        self._work = {"items": items, "roemer": __version__, "revisions": dict(REVISIONS.get({}))}
        self._items, self._done = items, 0
        self._saved_at = time.monotonic()

    def load(self, *empty: NDArray[Any]) -> tuple[int, Sequence[NDArray[Any]]]:
        """`empty` is what no work gives."""
        if self._path:
            with (
                suppress(InputError, OSError, KeyError),
                open_store(self._path, _KIND, _VERSION) as store,
            ):
                arrays = [store[str(number)][()] for number in range(len(empty))]
                fits = all(a.dtype == b.dtype for a, b in zip(arrays, empty, strict=True))
                if fits and stored_settings(store) == self._work:
                    self._done = int(store.attrs["done"])
                    return self._done, arrays
        return 0, empty

    def is_due(self) -> bool:
        """To be asked once after each item, which also logs how far the job is."""
        self._done += 1
        reached(self._done, self._items)
        return bool(self._path) and time.monotonic() - self._saved_at >= EVERY_S

    def save(self, done: int, *arrays: NDArray[Any]) -> None:
        assert self._path
        # A disk that is full for a moment is no reason to lose the job.
        with (
            suppress(OSError),
            create_store(self._path, _KIND, _VERSION, self._work) as store,
        ):
            store.attrs["done"] = done
            for number, array in enumerate(arrays):
                store[str(number)] = array
        self._saved_at = time.monotonic()
