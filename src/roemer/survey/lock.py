"""One driver to a survey, with no lock that outlives it."""

import fcntl
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from roemer.errors import UsageError
from roemer.formats.files import writing_in
from roemer.survey.layout import Layout
from roemer.survey.records import read_record, write_record

# Many cluster file systems lock within one node only, so a driver also keeps its record fresh.
_HEARTBEAT_S = 20
_SILENT_AFTER_S = 90
_PATIENCE_S = 2.0  # `status` holds the lock for an instant, and a killed run takes one to end


@contextmanager
def hold_lock(layout: Layout) -> Iterator[int]:
    """Yields the lock's descriptor. A child that inherits it holds the lock until it too ends."""
    with writing_in(layout.results, "Name another `results` folder."):
        layout.work.mkdir(parents=True, exist_ok=True)
        fd = os.open(layout.work / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline = time.monotonic() + _PATIENCE_S
        while (taken := _is_taken(fd, fcntl.LOCK_EX)) and time.monotonic() < deadline:
            time.sleep(0.1)
        record = last_driver(layout)
        if taken or _beats(record, locks_work=taken is not None):
            who = f" (process {record['pid']} on {record['host']})" if record else ""
            late = "" if taken else f" If it has just died, wait {_SILENT_AFTER_S} seconds."
            raise UsageError(
                f"Another `roemer run`{who} is already running in {layout.results}. "
                f"Follow it with `roemer status`, or stop it first.{late}"
            )
        yield fd
    finally:
        os.close(fd)


def last_driver(layout: Layout) -> dict[str, Any]:
    """The record of a driver that is running or was killed. Otherwise it is empty."""
    return read_record(layout.work / "driver.json")


def is_running(layout: Layout) -> bool:
    try:
        with (layout.work / "lock").open("rb") as lock:
            taken = _is_taken(lock.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False
    return taken or _beats(last_driver(layout), locks_work=taken is not None)


@contextmanager
def announcing(layout: Layout, activity: Callable[[], dict[str, Any]]) -> Iterator[None]:
    """Keep the driver's record up to date with what `activity` returns."""
    path = layout.work / "driver.json"
    identity = {"host": socket.gethostname(), "pid": os.getpid()}
    stop = threading.Event()

    def announce() -> None:
        beat = time.time() // _HEARTBEAT_S * _HEARTBEAT_S
        write_record(path, identity | {"beat": beat} | activity())

    def keep_announcing() -> None:
        while not stop.wait(1):
            with suppress(OSError):  # a full disk is for the jobs to report
                announce()

    announce()
    thread = threading.Thread(target=keep_announcing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        # If the block fails, the next driver must learn of jobs that may be left in the queue.
        with suppress(OSError):
            write_record(path, identity | {"beat": 0} | activity())
    path.unlink(missing_ok=True)


def _is_taken(fd: int, mode: int) -> bool | None:
    """Take the lock if it is free. None where the file system has no locks."""
    try:
        fcntl.flock(fd, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _beats(record: dict[str, Any], locks_work: bool) -> bool:
    if not record or (locks_work and record["host"] == socket.gethostname()):
        return False
    return bool(time.time() - record["beat"] < _SILENT_AFTER_S)
