"""Work in batches of a fixed size, so that the number of threads cannot change a result."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def in_batches(
    work: Callable[[slice], Result], count: int, size: int, threads: int
) -> Iterator[Result]:
    """The results for consecutive slices of range(count), in order, holding few at a time."""
    batches = [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]
    if threads == 1 or len(batches) == 1:
        yield from map(work, batches)
        return
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(batches), 8 * threads):
            yield from pool.map(work, batches[first : first + 8 * threads])
