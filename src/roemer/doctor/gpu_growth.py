"""For `roemer doctor`: whether a GPU grows the orbits that the CPU does, and how quickly."""

import time
from collections.abc import Sequence

import numpy as np

from roemer.errors import UsageError
from roemer.formats.stores.peaks import Peaks
from roemer.formats.stores.series import Series
from roemer.gpu.device import Device, open_device
from roemer.grow.cell import Cell
from roemer.grow.layout import Layout, Piece, Workload
from roemer.grow.limits import Orbits
from roemer.grow.schedule import Schedule
from roemer.grow.stage import Banded, grow_chunk
from roemer.search.gpu.whitening import CardWhitener
from roemer.search.layout import trial_of
from roemer.search.whitening import Whitener

_SURPRISE_TOLERANCE = 0.01
_CELL_SAMPLE_S = 1.2e-7  # a cell's nominal time, for each sample
_CELLS_A_TRIAL, _THREADS = 3, 4  # for each trial that is timed
_TIMED_HZ = (100.0, 800.0)


def check_growth(series: Series, spin_hz: float, trials: int) -> float:
    """The card's wall time for a nominal second. Raises UsageError if it loses the binary."""
    near = _layout(series, (0.95 * spin_hz, 1.05 * spin_hz), 1, 1)
    timed = _layout(series, _TIMED_HZ, _CELLS_A_TRIAL * trials, trials)
    with open_device() as device:
        best = [grown(series, near, one)["surprise"].max(initial=0) for one in (None, device)]
        if not abs(best[0] - best[1]) < 5 * _SURPRISE_TOLERANCE * best[0]:
            raise UsageError(
                "The GPU and the CPU disagree on a grown binary: its surprise is "
                f"{best[1]:.1f} and {best[0]:.1f}. Do not search on this GPU; try another node."
            )
        grown(series, Layout(timed.plan, 1, timed.pieces[:1], timed), device)  # lays out the cells
        started = time.perf_counter()
        grown(series, timed, device, _THREADS)
        return (time.perf_counter() - started) / timed.seconds


def grown(
    series: Series,
    layout: Layout,
    device: Device | None = None,
    threads: int = 1,
    false_alarms: float = 1.0,
    chunks: int = 1,
) -> Peaks:
    """In the whole band of a series' first rate, and in the first of so many chunks."""
    host = Whitener(series, None, False)
    white = CardWhitener(host, device) if device else host

    def whiten(piece: Piece) -> Banded:
        trial = trial_of(series.plan, 1, 0.5 / series.plan.tsamp_s, 0, piece.dm_index)
        samples = white.still_series(white.spectrum(trial)[0], trial.length)
        return lambda _: (samples, trial.tsamp_s, True)

    return grow_chunk(layout, series.clock, whiten, false_alarms, 0, chunks, threads, device).peaks


def layout_of(series: Series, schedules: Sequence[Schedule], dm_indices: Sequence[int]) -> Layout:
    workload = Workload(tuple(schedules))
    seconds = workload.seconds(series.plan.nsamples)
    return Layout(series.plan, 1, [Piece(0, index, workload, seconds) for index in dm_indices])


def _layout(series: Series, spin_hz: tuple[float, float], cells: int, trials: int) -> Layout:
    """Orbits of a few observations, as large as those of `trial_orbits` and smaller."""
    plan, schedules = series.plan, []
    for index in range(cells):
        periods_s = (4 * plan.duration_s / (1 + index % 3), 8 * plan.duration_s)
        orbits = Orbits(
            periods_s, 0.1 * plan.duration_s / (1 + index), 2 / 3, 0.3 * (index % 4 == 0)
        )
        cell = Cell(orbits, spin_hz, 0.1, plan.duration_s, 0.5 / plan.tsamp_s)
        schedules.append(Schedule(cell, _CELL_SAMPLE_S * plan.nsamples))
    return layout_of(series, schedules, [0] * trials)


def compare_grown(first: Peaks, second: Peaks) -> tuple[int, int]:
    """As `compare_peaks`. Rounding may send a path another way, so fewer are the same."""
    _, left, right = np.intersect1d(first["cell"], second["cell"], return_indices=True)
    one, other = first["surprise"][left], second["surprise"][right]
    same = int(np.sum(np.abs(one - other) <= _SURPRISE_TOLERANCE * one))
    return same, len(first) + len(second) - len(left) - same
