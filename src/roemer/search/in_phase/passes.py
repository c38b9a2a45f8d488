"""The passes over a whole DM trial, beside those of its templates. A card can take them over."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats32, Ints
from roemer.search.in_phase.amplitudes import Amplitudes
from roemer.search.in_phase.bursts import Sums
from roemer.search.in_phase.stretches import Stretches
from roemer.search.in_phase.sweep import Sweep
from roemer.search.task import Task
from roemer.search.whitening import Whitener

Result = TypeVar("Result")


class Passes:
    def __init__(self, whitener: Whitener) -> None:
        self.whitener = whitener

    def run(self, work: Callable[["Passes"], Result]) -> Result:
        """All the work on one trial."""
        return work(self)

    def threads(self, wanted: int) -> int:
        """That may share it."""
        return wanted

    def transform(self, task: Task) -> tuple[Sums, Amplitudes]:
        """Under the task's only template."""
        transform = task.lone_transform
        return Sums(transform.samples), Amplitudes(transform.spectrum)

    def sweep(
        self, sweep: Sweep, table: NDArray[np.int16], blocks: Ints, floor: float
    ) -> tuple[Ints, Floats32]:
        """The trials above `floor`: their places among those of these blocks, and their S/N."""
        snrs = sweep.run(table, blocks).ravel()
        at = np.flatnonzero(snrs > floor)
        return at, snrs[at]

    def stretches(
        self, samples: Floats32, tsamp_s: float, duration_s: float, count: int
    ) -> Stretches:
        return Stretches(samples, tsamp_s, duration_s, count)
