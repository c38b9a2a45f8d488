"""The card's buffers, and the way of a batch of templates through them."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import float32, float64, int32, uint64
from numpy.polynomial import legendre
from numpy.typing import NDArray

from roemer.arrays import Floats, Ints
from roemer.gpu.device import Device, empty, grid_of, upload
from roemer.gpu.program import Program
from roemer.search import harmonics
from roemer.search.harmonics import CELL, STAGES
from roemer.search.task import Task

RUN = 8  # samples that one thread resamples
GAUSS_NODES = 32  # of the line through the emission times, as in orbit.demodulation
PROGRAM = Program(
    __package__,
    ["delays.cu", "resample.cu", "powers.cu", "harmonics.cu"],
    [harmonics, sys.modules[__name__]],
    block=256,
    common=(),
)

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
        self.task, self.templates, self.stages = task, len(templates), len(thresholds)
        self.scale = min(_MAX_SCALE, 254 / thresholds.max())
        recorded_s, lead_s = task.clock.recorded_nodes_s, task.clock.lead_nodes_s
        phases = task.white.phases  # which may have been made on the card
        self.phases = upload(phases, float32) if isinstance(phases, np.ndarray) else phases
        self.motions = upload(task.motions[templates.start : templates.stop], float64)
        self.clock = upload([recorded_s, recorded_s + lead_s, lead_s], float64)
        self.quadrature = upload(_QUADRATURE, float64)
        self.limits = upload(np.floor(thresholds * self.scale), int32)
        self.thresholds = upload(thresholds, float32)
        self.lowest = upload(np.minimum(lowest, phases.shape[1]), int32)


class Workspace:
    """The plan and buffers for `batch` templates of one length. It works on the current stream."""

    def __init__(self, device: Device, length: int, batch: int) -> None:
        from cupyx.scipy import fftpack

        self.length, self.batch, self._device = length, batch, device
        # An array of its own, since CuPy would copy a view before each transform.
        self.series = empty((batch, length // 2), np.complex64)
        self._plan = fftpack.get_fft_plan(self.series, axes=-1)
        self.powers = empty((batch, length), float32)
        self.coarse = empty((batch, length), np.uint8)
        self.positions = empty((batch, 0), np.int64)
        self._best = empty((STAGES, length // CELL), uint64)
        self._raised = empty(length // CELL, np.uint8)
        self._raised.fill(0)
        self._hits = empty((_FIRST_CAPACITY, HIT.itemsize // 4), int32)
        self._count = empty(1, uint64)

    def search(self, trial: LoadedTrial, first: int) -> Iterator[tuple[int, NDArray[Any]]]:
        """Search from template `first` on. Yield how many are done, and the newest `HIT`s."""
        size = self.batch * _BATCHES_A_ROUND
        self._best.fill(0)
        self._queue(trial, first, min(first + size, trial.templates))
        for start in range(first, trial.templates, size):
            stop = min(start + size, trial.templates)
            while (count := int(self._count.get()[0])) > self._hits.shape[0]:
                # Hits were lost, so the round runs again, and forgets the sums that they raised.
                self._hits = empty((2 * count, HIT.itemsize // 4), int32)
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
        task, knots = trial.task, len(trial.task.grid_s)
        if self.positions.shape[1] != knots:
            self.positions = empty((self.batch, knots), np.int64)
        phases_per_s = trial.phases.shape[0] / task.trial.tsamp_s
        self._launch(
            "place_knots", grid_of(knots, rows, PROGRAM.block),
            trial.motions, first, trial.clock, trial.clock.shape[1], trial.quadrature,
            float64(task.trial.duration_s), task.grid_s[1], phases_per_s, self.positions, knots,
        )  # fmt: skip

    def resample(self, trial: LoadedTrial, rows: int) -> None:
        knots, phase_bits = self.positions.shape[1], trial.phases.shape[0].bit_length() - 1
        self._launch(
            "resample", grid_of(self.length, rows, PROGRAM.block * RUN),
            trial.phases, phase_bits, self.length,
            self.positions, knots, uint64((knots - 1 << 64) // self.length), self.series,
        )  # fmt: skip

    def transform(self) -> None:
        """A partial batch takes the same plan. Nothing reads its spare rows."""
        from cupyx.scipy import fftpack

        self.series = fftpack.fft(self.series, overwrite_x=True, plan=self._plan)

    def take_powers(self, trial: LoadedTrial, rows: int) -> None:
        bins, norm = self.length // 2, trial.task.white.interbin_norm
        self._launch(
            "half_bin_powers", grid_of(bins // 2 + 1, rows, PROGRAM.block - 4),
            self.series, bins, float32(norm), float32(trial.scale), self.powers, self.coarse,
        )  # fmt: skip

    def find_hits(self, trial: LoadedTrial, first: int, rows: int) -> None:
        cells = self.length // CELL
        self._launch(
            "sum_harmonics", grid_of(cells, rows, PROGRAM.block),
            self.coarse, self.powers, cells, first, trial.stages,
            trial.limits, trial.thresholds, trial.lowest, self._best, self._raised,
        )  # fmt: skip
        self._launch(
            "collect_hits", grid_of(cells, 1, PROGRAM.block),
            self.powers, cells, first, self._best, self._raised,
            self._hits, uint64(self._hits.shape[0]), self._count,
        )  # fmt: skip

    def _launch(self, *arguments: Any) -> None:
        self._device.launch(PROGRAM, *arguments)
