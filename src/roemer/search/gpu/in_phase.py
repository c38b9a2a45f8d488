"""The passes of adding harmonics in phase, on the card. The host polishes what they find."""

import logging
import mmap
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from roemer import simd
from roemer.arrays import Complexes32, Floats, Floats32, Ints
from roemer.gpu.device import Device, NoRoomError, OnCard, empty, grid_of, upload
from roemer.gpu.program import MOST_ROWS, Program
from roemer.search.gpu.whitening import CardWhitener
from roemer.search.in_phase import amplitudes
from roemer.search.in_phase.amplitudes import NEAR, Amplitudes
from roemer.search.in_phase.bursts import Sums
from roemer.search.in_phase.passes import Passes, Result
from roemer.search.in_phase.stretches import Stretches
from roemer.search.in_phase.sweep import Sweep
from roemer.search.task import Task
from roemer.search.whitening import Whitener
from roemer.simd import LANES

SWEPT = 4096  # elements that a block transforms at once
PAGE = 256  # bins that go to the host together
_FIRST_ROOM = 1 << 18  # for the rows of a list
_SAMPLES_AT_ONCE = 1 << 25  # of padded stretches

_log = logging.getLogger(__name__)

PROGRAM = Program(__package__, ["in_phase.cu"], [simd, amplitudes, sys.modules[__name__]])


class CardPasses(Passes):
    def __init__(self, whitener: Whitener, device: Device) -> None:
        super().__init__(CardWhitener(whitener, device))
        self._device, self._host, self._is_full = device, Passes(whitener), False
        device.load(PROGRAM)

    def run(self, work: Callable[[Passes], Result]) -> Result:
        if not self._is_full:
            try:
                return self._device.run(lambda: work(self))
            except NoRoomError:
                _log.warning(
                    "%s has room only for templates. The host does the rest.", self._device.card
                )
            self._is_full = True
            self._device.release_memory()
        return work(self._host)

    def transform(self, task: Task) -> tuple[Sums, Amplitudes]:
        phases, offsets = task.white.phases, upload(task.offsets([0])[0], np.float64)
        samples = empty(length := task.trial.length, np.float32)
        given = phases, len(phases), length, offsets, len(offsets), samples
        self._device.launch(PROGRAM, "resample_once", grid_of(length), *given)
        spectrum = self._device.transform(samples, length)
        return _CardSums(self._device, samples), _CardAmplitudes(self._device, spectrum)

    def sweep(
        self, sweep: Sweep, table: OnCard, blocks: Ints, floor: float
    ) -> tuple[Ints, Floats32]:
        harmonics, trials = sweep.rung.harmonics, len(blocks) * LANES
        twiddles = np.exp(-1j * np.pi * np.arange(harmonics) / harmonics)
        at, snrs = _listed(
            self._device, "sweep", (-(-trials * 2 * harmonics // SWEPT), 1), table,
            upload(blocks, np.int32), trials, upload(sweep.ends, np.int32), len(sweep.ends),
            upload(sweep.counts, np.int32), upload(sweep.factors.view(np.complex64), np.complex64),
            upload(twiddles, np.complex64), harmonics.bit_length() - 1, floor,
        ).T  # fmt: skip
        return at.astype(np.int64), snrs.astype(np.float32)

    def stretches(
        self, samples: OnCard, tsamp_s: float, duration_s: float, count: int
    ) -> Stretches:
        return _CardStretches(self._device, samples, tsamp_s, duration_s, count)

    def threads(self, wanted: int) -> int:
        return 1


def _listed(device: Device, name: str, grid: tuple[int, int], *arguments: Any) -> Floats:
    """The rows of place and height that a kernel appends, in order of place."""
    room = _FIRST_ROOM
    while True:
        count, rows = upload([0], np.int32), empty((room, 2), np.float64)
        device.launch(PROGRAM, name, grid, *arguments, count, room, rows)
        if (needed := int(count.get()[0])) <= room:
            found = rows[:needed].get()
            return np.asarray(found[np.argsort(found[:, 0])])
        room = needed


class _CardSums(Sums):
    def __init__(self, device: Device, values: OnCard) -> None:
        self._device, self.values = device, values

    def every(self, step: int) -> Floats32:
        out = empty(-(-len(self.values) // step), np.float32)
        self._device.launch(
            PROGRAM, "take_every", grid_of(len(out)), self.values, step, len(out), out
        )
        return np.asarray(out.get())

    def pair_up(self, least: float, most: int) -> Floats:
        values, self.values = self.values, empty(len(self.values) // 2, np.float32)
        given = values, len(values), least, self.values
        return _listed(self._device, "pair_up", grid_of(len(values)), *given)[:most]


class _CardAmplitudes(Amplitudes):
    """The host polishes and removes trains one by one. It borrows only the pages that they need."""

    def __init__(self, device: Device, spectrum: OnCard) -> None:
        self._device, self.bins = device, len(spectrum) - 1
        self._on_card, pages = empty((2, self.width), np.float32), -(-self.width // PAGE)
        given = spectrum, self.bins, self.width, self._on_card
        device.launch(PROGRAM, "centre", grid_of(self.width), *given)
        # NumPy would ask for huge pages of memory, and so have nearly all of it cleared.
        memory = np.frombuffer(mmap.mmap(-1, 8 * pages * PAGE), np.float32)
        self._pages, self._is_lent = memory.reshape(2, pages, PAGE), np.zeros(pages, bool)

    def parts(self, firsts: Floats, lasts: Floats) -> Floats32:
        ends = np.floor([firsts / PAGE, (lasts + 2 * NEAR + 1) / PAGE + 1]).astype(np.int64)
        lows, highs = ends.clip(0, len(self._is_lent))
        counts = highs - lows
        pages = np.arange(counts.sum()) + np.repeat(highs - np.cumsum(counts), counts)
        if len(pages := np.unique(pages[~self._is_lent[pages]])):
            copies = empty((2, len(pages), PAGE), np.float32)
            self._copy(pages, copies, is_back=False)
            self._pages[:, pages], self._is_lent[pages] = copies.get(), True
        return self._pages.reshape(2, -1)

    def table(self, bins: int) -> OnCard:
        pages = np.flatnonzero(self._is_lent)
        self._copy(pages, upload(self._pages[:, pages], np.float32), is_back=True)
        table, taps = empty(self.table_bins(bins), np.uint64), amplitudes.table_taps()
        given = self._on_card, self.width, upload(taps, np.float32), len(table), table
        self._device.launch(PROGRAM, "fill_table", grid_of(len(table)), *given)
        return table

    def _copy(self, pages: Ints, copies: OnCard, *, is_back: bool) -> None:
        count = len(pages) * PAGE
        given = self._on_card, self.width, upload(pages, np.int32), count, is_back, copies
        self._device.launch(PROGRAM, "copy_pages", grid_of(count, 2), *given)


class _CardStretches(Stretches):
    def __init__(self, device: Device, *given: Any) -> None:
        self._device = device
        super().__init__(*given)

    def _make_table(self, samples: OnCard, edges: Ints, middles: Ints, length: int) -> OnCard:
        table = empty((len(middles), length + 2), np.uint8)
        rows = min(max(_SAMPLES_AT_ONCE // length, 1), MOST_ROWS)
        for first in range(0, len(middles), rows):
            own = middles[first : first + rows]
            values = self._device.transform_chunks(PROGRAM, samples, edges[first:], own, length)
            count = len(own) * values.shape[1]
            given = values, count, self._scale, table[first : first + rows]
            self._device.launch(PROGRAM, "to_bytes", grid_of(count), *given)
        return table

    def _add_up(
        self,
        times_s: Floats,
        entries_per_hz: Floats,
        paths: Ints,
        spins_hz: Floats,
        blocks: int,
        count: int,
    ) -> Complexes32:
        sums = empty((len(paths), blocks, count), np.complex64)
        stretches, width = self._table.shape
        self._device.launch(
            PROGRAM, "add_up", grid_of(len(paths) * count, blocks), self._table, stretches,
            width // 2, upload(times_s, np.float64), upload(entries_per_hz, np.float64),
            upload(paths, np.int32), upload(spins_hz, np.float64), len(paths), blocks, count, sums,
        )  # fmt: skip
        return np.asarray(sums.get())
