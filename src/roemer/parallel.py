"""Threads for kernels that release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, TypeVar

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


class Crew:
    """Threads that are kept for many short rounds of work."""

    def __init__(self, threads: int) -> None:
        self.threads, self._pool = threads, ThreadPoolExecutor(threads) if threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def for_each(self, function: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call `function` on every item, and return when all are done."""
        deque(self._pool.map(function, items) if self._pool else map(function, items), maxlen=0)


def for_each(function: Callable[[Item], object], items: Iterable[Item], threads: int) -> None:
    with Crew(threads) as crew:
        crew.for_each(function, items)
