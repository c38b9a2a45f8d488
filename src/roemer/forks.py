"""Processes for work in Python, which threads cannot share."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from threading import Thread
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_task: Callable[[int], Any]


def forked_map(
    function: Callable[[Item], Result], items: Sequence[Item], processes: int
) -> list[Result]:
    """Like `map`. The processes inherit the function and the items, and pickle only the results.

    No other thread may be at work. Forking is safe on Linux only, so elsewhere this is `map`.
    """
    if (count := min(processes, len(items))) < 2 or sys.platform != "linux":
        return [function(item) for item in items]
    task, context = (lambda index: function(items[index]),), multiprocessing.get_context("fork")
    with ProcessPoolExecutor(count, context, _begin, task) as pool:
        return list(pool.map(_run, range(len(items))))


def _begin(task: Callable[[int], Any]) -> None:
    global _task
    _task = task
    Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
    os._exit(1)


def _run(index: int) -> Any:
    return _task(index)
