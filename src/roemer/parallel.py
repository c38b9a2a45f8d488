"""Threads for kernels that release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Like `map`. It works only a little ahead of its consumer, which bounds the memory."""
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def in_batches(
    work: Callable[[slice], Result], count: int, size: int, threads: int
) -> Iterator[Result]:
    """For consecutive slices of range(count). Their size is fixed, so threads change no result."""
    batches = [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]
    return ordered_map(work, batches, min(threads, len(batches)))


def for_each(function: Callable[[Item], object], items: Iterable[Item], threads: int) -> None:
    """Call `function` on every item, and return when all are done."""
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        deque((pool.map if threads > 1 else map)(function, items), maxlen=0)
