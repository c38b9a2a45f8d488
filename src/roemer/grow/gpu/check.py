"""For `roemer doctor`: whether a GPU grows the orbits that the CPU does, and how quickly."""

import time
from collections.abc import Callable, Sequence

from roemer.errors import UsageError
from roemer.formats.stores.peaks import Peaks
from roemer.formats.stores.series import DmPlan
from roemer.gpu.device import Device, open_device
from roemer.grow.cell import Cell
from roemer.grow.layout import Layout, Piece, Workload
from roemer.grow.limits import Orbits
from roemer.grow.schedule import Schedule

_SURPRISE_TOLERANCE = 0.05
_CELL_SAMPLE_S = 1.2e-7  # a cell's nominal time, for each sample
_CELLS_A_TRIAL, _THREADS = 3, 4  # for each trial that is timed
_TIMED_HZ = (100.0, 800.0)


def check_growth(
    grow: Callable[[Layout, Device | None, int], Peaks], plan: DmPlan, spin_hz: float, trials: int
) -> float:
    """The card's wall time for a nominal second. Raises UsageError if it loses the binary.

    `grow` takes a layout in the binary's series, a card or None, and a number of threads.
    """
    near = _layout(plan, (0.95 * spin_hz, 1.05 * spin_hz), 1, 1)
    timed = _layout(plan, _TIMED_HZ, _CELLS_A_TRIAL * trials, trials)
    with open_device() as device:
        best = [grow(near, one, 1)["surprise"].max(initial=0) for one in (None, device)]
        if not abs(best[0] - best[1]) < _SURPRISE_TOLERANCE * best[0]:
            raise UsageError(
                "The GPU and the CPU disagree on a grown binary: its surprise is "
                f"{best[1]:.1f} and {best[0]:.1f}. Do not search on this GPU; try another node."
            )
        grow(Layout(plan, 1, timed.pieces[:1], timed), device, 1)  # lays out the cells
        started = time.perf_counter()
        grow(timed, device, _THREADS)
        return (time.perf_counter() - started) / timed.seconds


def layout_of(plan: DmPlan, schedules: Sequence[Schedule], dm_indices: Sequence[int]) -> Layout:
    workload = Workload(tuple(schedules))
    seconds = workload.seconds(plan.nsamples)
    return Layout(plan, 1, [Piece(0, index, workload, seconds) for index in dm_indices])


def _layout(plan: DmPlan, spin_hz: tuple[float, float], cells: int, trials: int) -> Layout:
    """Orbits of a few observations, as large as those of `trial_orbits` and smaller."""
    schedules = []
    for index in range(cells):
        periods_s = (4 * plan.duration_s / (1 + index % 3), 8 * plan.duration_s)
        orbits = Orbits(
            periods_s, 0.1 * plan.duration_s / (1 + index), 2 / 3, 0.3 * (index % 4 == 0)
        )
        cell = Cell(orbits, spin_hz, 0.1, plan.duration_s, 0.5 / plan.tsamp_s)
        schedules.append(Schedule(cell, _CELL_SAMPLE_S * plan.nsamples))
    return layout_of(plan, schedules, [0] * trials)
