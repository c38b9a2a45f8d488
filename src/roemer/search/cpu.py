"""The work for each template on a CPU: resample, transform, sum harmonics, keep the peaks."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.stores.peaks import Peaks, highest_per_cell
from roemer.parallel import ordered_map
from roemer.search import harmonics
from roemer.search.fft import RealFft, thread_fft
from roemer.search.groups import ALONE
from roemer.search.in_phase.passes import Passes
from roemer.search.powers import exact_powers
from roemer.search.resample import resample
from roemer.search.sharing import SharedTransform
from roemer.search.task import Task, gather
from roemer.search.transform import PlainTransform, Transform, make_transform
from roemer.search.whitening import Whitener, WhiteSeries

_TEMPLATES_AT_ONCE = 64
_TRIAL_PER_THREAD_UP_TO = 1 << 22  # samples. Longer trials are shared, to save memory.
_PASSED_AT_ONCE = 512
_DITHERS = np.array([-3, -1, 1, 3]) / 8


class CpuBackend:
    """Threads take a trial each, and share one only if it has many templates, or is long."""

    def __init__(self, longest: int, templates: int, threads: int) -> None:
        few = 16 * threads if longest <= _TRIAL_PER_THREAD_UP_TO else 2
        self.trials_at_once = threads if templates < few else 1
        self._threads = threads // self.trials_at_once

    def passes(self, whitener: Whitener) -> Passes:
        return Passes(whitener)

    def search(
        self,
        task: Task,
        templates: range,
        thresholds: Floats,
        lowest: Ints,
        exact_above: Floats | None = None,
    ) -> Peaks:
        """Each cell's highest sum. A stage's sums count above its threshold and lowest index.

        Sums that stay under `exact_above` may be rounded, by a tenth for each harmonic.
        """
        # Threads take the next piece when they are free, largest first.
        size = -(-len(templates) // self._threads)
        pieces = [
            (centre, members[first : first + step])
            for centre, members in task.groups.of(task.trial, templates)
            for step in [min(size, _TEMPLATES_AT_ONCE) if centre == ALONE else size]
            for first in range(0, len(members), step)
        ]
        waiting = deque(sorted(pieces, key=lambda piece: -len(piece[1])))

        lone = task.lone_transform if len(task.motions) == 1 else None

        def work(_: int) -> Peaks:
            searcher = TemplateSearcher(task.white, thresholds, lowest, exact_above, lone)
            parts: list[Peaks] = []
            while True:
                try:
                    centre, members = waiting.popleft()
                except IndexError:
                    return highest_per_cell(parts)
                searcher.share(None if centre == ALONE else task.offsets([centre])[0])
                for first in range(0, len(members), _TEMPLATES_AT_ONCE):
                    batch = members[first : first + _TEMPLATES_AT_ONCE]
                    found = [
                        (hits, np.full(len(hits), template))
                        for template, offsets in zip(batch, task.offsets(batch), strict=True)
                        for hits in searcher.search(offsets)
                    ]
                    if found:
                        own, of_each = zip(*found, strict=True)
                        hits = np.frombuffer(b"".join(own), dtype=harmonics.HIT)
                        gather(parts, task.peaks(hits, np.concatenate(of_each)))

        count = min(self._threads, len(pieces))
        return highest_per_cell(list(ordered_map(work, range(count), count)))


class TemplateSearcher:
    """Searches one series with one template after another, in one thread.

    It reports a hit only if that is as high as what the earlier templates found in the same cell.
    """

    def __init__(
        self,
        series: WhiteSeries,
        thresholds: Floats,
        lowest: Ints,
        exact_above: Floats | None = None,
        lone: RealFft | None = None,
    ) -> None:
        length = series.phases.shape[1]
        self._series, self._lowest, self._lone = series, lowest, lone
        self._thresholds = thresholds.astype(np.float32)
        exact_above = thresholds if exact_above is None else exact_above
        self._scale, self._exact_limits = harmonics.screen_limits(exact_above)
        self._limits = harmonics.screen_limits(thresholds, self._scale)[1]
        self._is_sharing = False
        # Pages of these are touched only where there are hits.
        self._passed = np.zeros(length // (2 * harmonics.CELL), dtype=np.int64)
        self._powers = np.zeros(length, dtype=np.float32)
        self._best = np.zeros((len(thresholds), length // harmonics.CELL), dtype=np.float32)
        self._hits = np.zeros(2 * harmonics.STAGES * _PASSED_AT_ONCE, dtype=harmonics.HIT)

    @cached_property
    def _whole(self) -> Transform:
        if self._lone:
            return PlainTransform(self._series, self._scale, self._lone)
        return make_transform(self._series, self._scale)

    @cached_property
    def _shared(self) -> SharedTransform:
        return SharedTransform(self._series, self._scale)

    def share(self, centre_offsets: Floats | None) -> None:
        """The next templates belong to this centre's group, or to none."""
        self._is_sharing = centre_offsets is not None
        if centre_offsets is not None:
            self._shared.centre(centre_offsets)

    def search(self, offsets: Floats) -> Iterator[NDArray[Any]]:
        """Yield arrays of `harmonics.HIT` for the template with these offsets, in samples."""
        transform = self._shared if self._is_sharing else self._whole
        transform.run(offsets)
        count = harmonics.screen(transform.coarse, self._limits, self._lowest, self._passed)
        passed = self._passed[:count]
        if count:
            tiles = harmonics.wanted_tiles(passed, len(self._powers))
            # A shared transform would be done again for its exact powers.
            if self._is_sharing and not harmonics.any_passes(
                transform.coarse, self._exact_limits, passed
            ):
                harmonics.fill_roughly(transform.coarse, self._scale, tiles, self._powers)
            else:
                transform.fill(tiles, self._powers)
        for first in range(0, count, _PASSED_AT_ONCE):
            found = harmonics.find_hits(
                passed[first : first + _PASSED_AT_ONCE], self._powers, self._thresholds,
                self._lowest, self._best, self._hits,
            )  # fmt: skip
            if found:
                yield self._hits[:found].copy()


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
    exact_powers(fft.spectrum, series.interbin_norm, powers)
    return powers
