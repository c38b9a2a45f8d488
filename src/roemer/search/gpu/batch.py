"""The card's buffers, and the way of a batch of templates through them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import float32, float64, int32, uint64
from numpy.polynomial import legendre
from numpy.typing import NDArray

from roemer.arrays import Floats, Ints
from roemer.search.gpu.kernels import BLOCK, GAUSS_NODES, RUN, Kernels
from roemer.search.harmonics import CELL, STAGES
from roemer.search.task import Task

HIT = np.dtype(
    [("stage", "i4"), ("index", "i4"), ("template", "i4"), ("power", "f4"), ("powers", "f4", 16)]
)

# Bytes on the card for each sample of a transform.
TRIAL_BYTES = 16  # four phases at most
TEMPLATE_BYTES = 13  # series 4, cuFFT's work area 4, powers 4 and 1
BEST_BYTES = (8 * STAGES + 1) / CELL

_FIRST_CAPACITY = 1 << 16  # hits
_BATCHES_A_ROUND = 32  # the host waits for the card once in each round
_MAX_SCALE = 4.0  # steps of the 8-bit screen for a unit of power
_QUADRATURE = np.array(legendre.leggauss(GAUSS_NODES))


class LoadedTrial:
    """All that the card needs of a task. It is copied on the current stream, and waited for."""

    def __init__(self, task: Task, templates: range, thresholds: Floats, lowest: Ints) -> None:
        import cupy

        self.task, self.templates, self.stages = task, len(templates), len(thresholds)
        self.scale = min(_MAX_SCALE, 254 / thresholds.max())
        recorded_s, lead_s = task.clock.recorded_nodes_s, task.clock.lead_nodes_s
        sources: list[NDArray[Any]] = []  # kept until the copies are done

        def upload(values: Any, dtype: type[np.generic]) -> Any:
            sources.append(np.ascontiguousarray(values, dtype))
            array = cupy.empty(sources[-1].shape, dtype)
            array.set(sources[-1])
            return array

        try:
            phases = task.white.phases  # which may have been made on the card
            self.phases = upload(phases, float32) if isinstance(phases, np.ndarray) else phases
            rows = task.motions[templates.start : templates.stop : templates.step]
            self.motions = upload(rows, float64)
            self.clock = upload([recorded_s, recorded_s + lead_s, lead_s], float64)
            self.quadrature = upload(_QUADRATURE, float64)
            self.limits = upload(np.floor(thresholds * self.scale), int32)
            self.thresholds = upload(thresholds, float32)
            self.lowest = upload(np.minimum(lowest, task.white.phases.shape[1]), int32)
        finally:
            cupy.cuda.get_current_stream().synchronize()


class Workspace:
    """The plan and buffers for `batch` templates of one length. It works on the current stream."""

    def __init__(self, kernels: Kernels, length: int, batch: int) -> None:
        import cupy
        from cupyx.scipy import fftpack

        self.length, self.batch, self._launch = length, batch, kernels.launch
        # An array of its own, since CuPy would copy a view before each transform.
        self.series = cupy.empty((batch, length // 2), np.complex64)
        self._plan = fftpack.get_fft_plan(self.series, axes=-1)
        self.powers = cupy.empty((batch, length), float32)
        self.coarse = cupy.empty((batch, length), np.uint8)
        self.positions = cupy.empty((batch, 0), np.int64)
        self._best = cupy.empty((STAGES, length // CELL), uint64)
        self._raised = cupy.zeros(length // CELL, np.uint8)
        self._hits = cupy.empty((_FIRST_CAPACITY, HIT.itemsize // 4), int32)
        self._count = cupy.empty(1, uint64)

    def search(self, trial: LoadedTrial, first: int) -> Iterator[tuple[int, NDArray[Any]]]:
        """Search from template `first` on. Yield how many are done, and the newest `HIT`s."""
        import cupy

        size = self.batch * _BATCHES_A_ROUND
        self._best.fill(0)
        self._queue(trial, first, min(first + size, trial.templates))
        for start in range(first, trial.templates, size):
            stop = min(start + size, trial.templates)
            while (count := int(self._count.get()[0])) > self._hits.shape[0]:
                # Hits were lost, so the round runs again, and forgets the sums that they raised.
                self._hits = cupy.empty((2 * count, HIT.itemsize // 4), int32)
                self._best.fill(0)
                self._queue(trial, start, stop)
            hits = self._hits[:count].get().reshape(-1).view(HIT)
            # The card goes on while the host deals with these.
            self._queue(trial, stop, min(stop + size, trial.templates))
            yield stop, hits

    def _queue(self, trial: LoadedTrial, start: int, stop: int) -> None:
        self._count.fill(0)
        for first in range(start, stop, self.batch):
            rows = min(self.batch, stop - first)
            self.place_knots(trial, first, rows)
            self.resample(trial, rows)
            self.transform()
            self.take_powers(trial, rows)
            self.find_hits(trial, first, rows)

    def place_knots(self, trial: LoadedTrial, first: int, rows: int) -> None:
        import cupy

        task, knots = trial.task, len(trial.task.grid_s)
        if self.positions.shape[1] != knots:
            self.positions = cupy.empty((self.batch, knots), np.int64)
        phases_per_s = trial.phases.shape[0] / task.trial.tsamp_s
        self._launch(
            "place_knots", knots, BLOCK, rows,
            trial.motions, int32(first), trial.clock, int32(trial.clock.shape[1]),
            trial.quadrature, float64(task.trial.duration_s), float64(task.grid_s[1]),
            float64(phases_per_s), self.positions, int32(knots),
        )  # fmt: skip

    def resample(self, trial: LoadedTrial, rows: int) -> None:
        knots, phase_bits = self.positions.shape[1], trial.phases.shape[0].bit_length() - 1
        self._launch(
            "resample", self.length, BLOCK * RUN, rows,
            trial.phases, int32(phase_bits), int32(self.length),
            self.positions, int32(knots), uint64((knots - 1 << 64) // self.length), self.series,
        )  # fmt: skip

    def transform(self) -> None:
        """A partial batch takes the same plan. Nothing reads its spare rows."""
        from cupyx.scipy import fftpack

        self.series = fftpack.fft(self.series, overwrite_x=True, plan=self._plan)

    def take_powers(self, trial: LoadedTrial, rows: int) -> None:
        bins, norm = self.length // 2, trial.task.white.interbin_norm
        self._launch(
            "half_bin_powers", bins // 2 + 1, BLOCK - 4, rows,
            self.series, int32(bins), float32(norm), float32(trial.scale), self.powers, self.coarse,
        )  # fmt: skip

    def find_hits(self, trial: LoadedTrial, first: int, rows: int) -> None:
        cells = self.length // CELL
        self._launch(
            "sum_harmonics", cells, BLOCK, rows,
            self.coarse, self.powers, int32(cells), int32(first), int32(trial.stages),
            trial.limits, trial.thresholds, trial.lowest, self._best, self._raised,
        )  # fmt: skip
        self._launch(
            "collect_hits", cells, BLOCK, 1,
            self.powers, int32(cells), int32(first), self._best, self._raised,
            self._hits, uint64(self._hits.shape[0]), self._count,
        )  # fmt: skip
