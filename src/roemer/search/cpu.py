"""The work for each template on a CPU: resample, transform, sum harmonics, keep the peaks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.peaks import Peaks, highest_per_cell
from roemer.parallel import ordered_map
from roemer.search import harmonics
from roemer.search.fft import thread_fft
from roemer.search.resample import resample
from roemer.search.task import Task, gather
from roemer.search.transform import make_transform
from roemer.search.whitening import WhiteSeries

_TEMPLATES_AT_ONCE = 64
_TRIAL_PER_THREAD_UP_TO = 1 << 22  # samples. Longer trials are shared, to save memory.
_HITS_AT_ONCE = 4096
_DITHERS = np.array([-3, -1, 1, 3]) / 8
_MAX_SCALE = 4.0  # steps of the 8-bit screen for a unit of power


class CpuBackend:
    """Threads take a trial each where trials are short and templates few, and else share one."""

    def __init__(self, longest: int, templates: int, threads: int) -> None:
        short = longest <= _TRIAL_PER_THREAD_UP_TO
        self.trials_at_once = threads if short and templates < 16 * threads else 1
        self._threads = threads // self.trials_at_once

    def search(self, task: Task, templates: range, thresholds: Floats, lowest: Ints) -> Peaks:
        def search_share(share: range) -> Peaks:
            searcher = TemplateSearcher(task.white, thresholds, lowest)
            parts: list[Peaks] = []
            for first in range(0, len(share), _TEMPLATES_AT_ONCE):
                batch = share[first : first + _TEMPLATES_AT_ONCE]
                found = [
                    task.peaks(hits, template)
                    for template, offsets in zip(batch, task.offsets(batch), strict=True)
                    for hits in searcher.search(offsets)
                ]
                if found:
                    gather(parts, np.concatenate(found))
            return highest_per_cell(parts)

        count = min(self._threads, len(templates))
        shares = [templates[first::count] for first in range(count)]
        return highest_per_cell(list(ordered_map(search_share, shares, count)))


class TemplateSearcher:
    """Searches one series with one template after another, in one thread.

    It reports a hit only if that beats what the earlier templates found in the same cell.
    """

    def __init__(self, series: WhiteSeries, thresholds: Floats, lowest: Ints) -> None:
        length = series.phases.shape[1]
        self._series, self._lowest = series, lowest
        self._transform = make_transform(length)
        self._thresholds = thresholds.astype(np.float32)
        self._scale = min(_MAX_SCALE, 254 / thresholds.max())
        self._limits = np.full((harmonics.STAGES, 2 * harmonics.CELL), 255, dtype=np.uint8)
        self._limits[: len(thresholds)] = (thresholds * self._scale).astype(np.uint8)[:, None]
        # Pages of these are touched only where there are hits.
        self._powers = np.zeros(length, dtype=np.float32)
        self._best = np.zeros((len(thresholds), length // harmonics.CELL), dtype=np.float32)
        self._known = np.zeros(-(-length // harmonics.TILE), dtype=bool)
        self._hits = np.zeros(_HITS_AT_ONCE, dtype=harmonics.HIT)

    def search(self, offsets: Floats) -> Iterator[NDArray[Any]]:
        """Yield arrays of `harmonics.HIT` for the template with these offsets, in samples."""
        transform, norm = self._transform, self._series.interbin_norm
        transform.run(self._series.phases, offsets, norm, self._scale)
        self._known[:] = False
        cell = 0
        while cell < self._best.shape[1]:
            count, cell = harmonics.find_hits(
                transform.table, norm, transform.coarse, self._limits, self._thresholds,
                self._lowest, self._powers, self._known, self._best, cell, self._hits,
            )  # fmt: skip
            if count:
                yield self._hits[:count].copy()


def power_spectrum(series: WhiteSeries, offsets: Floats) -> Floats32:
    """Every half bin's power under one template, without the ghosts of the search.

    Stepping from phase to phase gives a bright harmonic faint sidebands. The mean of several
    readings, each offset by a part of a phase, cancels them.
    """
    length = series.phases.shape[1]
    fft, powers = thread_fft(length), np.empty(length, dtype=np.float32)
    fft.samples[:] = 0
    for dither in _DITHERS / len(series.phases):
        resample(series.phases, offsets + dither, powers)
        fft.samples += powers
    fft.samples /= len(_DITHERS)
    fft.forward()
    harmonics.exact_powers(
        harmonics.as_table(fft.spectrum), series.interbin_norm, 0, length, powers
    )
    return powers
