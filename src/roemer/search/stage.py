"""Search one chunk: a share of the segments, DM trials and templates of one beam."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats, Floats32
from roemer.formats.bank import Bank
from roemer.formats.peaks import PEAK, Peaks, SearchResult, highest_per_cell
from roemer.formats.series import Series
from roemer.orbit.demodulation import knot_count, max_speed, read_offsets_s
from roemer.parallel import ordered_map
from roemer.search import layout
from roemer.search.cpu import TemplateSearcher, power_spectrum
from roemer.search.harmonics import CELL
from roemer.search.layout import Trial
from roemer.search.settings import SearchSettings
from roemer.search.trials import count_trials
from roemer.search.whitening import Whitener, WhiteSeries
from roemer.significance import power_of_surprise

_TEMPLATES_AT_ONCE = 64
_DELAY_TOLERANCE_SAMPLES = 1 / 32
_DM_GROUPS = 64  # neighbouring trials compete for a cell, which bounds a bright pulsar's peaks
_PEAKS_BEFORE_MERGING = 1 << 18
_TRIAL_PER_THREAD_UP_TO = 1 << 22  # samples. Longer trials are shared, to save memory.


def search_chunk(
    series: Series,
    whitener: Whitener,
    banks: Sequence[Bank],
    settings: SearchSettings,
    max_false_alarms: float,
    chunk: int = 0,
    chunks: int = 1,
    threads: int = 1,
) -> SearchResult:
    """`banks` holds one bank for all segments, or one for each."""
    plan = series.plan
    band_hz = layout.band_hz(plan, settings, banks[0].design_frequency_hz)
    trials = layout.lay_out(plan, settings.segments, band_hz)
    false_alarms = count_trials(plan, trials, [bank.motions for bank in banks], settings)
    threshold = false_alarms.surprise_for(max_false_alarms)
    thresholds = power_of_surprise(threshold, 1 << np.arange(settings.harmonics.bit_length()))
    motions = [banks[segment % len(banks)].motions for segment in range(settings.segments)]
    work = layout.chunk_work(trials, [len(rows) for rows in motions], chunk, chunks)

    short = max(trial.padded_length for trial in trials) <= _TRIAL_PER_THREAD_UP_TO
    outer = threads if short and len(motions[0]) < 16 * threads else 1
    inner = threads // outer

    def search_trial(item: tuple[Trial, range]) -> Peaks:
        trial, templates = item
        job = _TrialSearch(series, trial, whitener.whiten(trial), motions[trial.segment])
        lowest_hz = layout.lowest_frequency_hz(trial, settings)
        shares = [templates[first::inner] for first in range(min(inner, len(templates)))]
        found = ordered_map(
            lambda share: job.run(share, thresholds, lowest_hz), shares, len(shares)
        )
        return highest_per_cell(list(found))

    parts: list[Peaks] = []
    for peaks in ordered_map(search_trial, work, outer):
        _gather(parts, peaks)
    return SearchResult(
        highest_per_cell(parts),
        false_alarms,
        threshold,
        settings.segments,
        max(len(rows) for rows in motions),
        band_hz,
        layout.lowest_frequency_hz(trials[0], settings),
        max(max_speed(bank.motions, plan.duration_s) for bank in banks),
    )


def template_spectrum(series: Series, whitener: Whitener, trial: Trial, motion: Floats) -> Floats32:
    """The powers that the search saw in one trial under one template."""
    white = whitener.whiten(trial)
    job = _TrialSearch(series, trial, white, motion[None])
    return power_spectrum(white, job.offsets(range(1))[0])


class _TrialSearch:
    def __init__(self, series: Series, trial: Trial, white: WhiteSeries, motions: Floats) -> None:
        self._trial, self._white, self._motions = trial, white, motions
        self._clock = series.clock.starting_at(trial.start_s)
        knots = knot_count(motions, trial.span_s, _DELAY_TOLERANCE_SAMPLES * trial.tsamp_s)
        self._grid_s = np.linspace(0, trial.span_s, min(knots, trial.length))
        # Groups count within a rate, since cells of different rates differ in width.
        dms, rates = len(series.plan.dms), series.plan.downsamples
        size = -(-dms // _DM_GROUPS)
        first_of_rate = int(np.argmax(rates == trial.downsample))
        group = max(first_of_rate, trial.dm_index // size * size)
        self._cell_prefix = (trial.segment * dms + group) << 32

    def offsets(self, templates: range) -> Floats:
        rows = self._motions[templates.start : templates.stop : templates.step]
        offsets_s = read_offsets_s(rows, self._clock, self._trial.duration_s, self._grid_s)
        return offsets_s / self._trial.tsamp_s

    def run(self, templates: range, thresholds: Floats, lowest_hz: float) -> Peaks:
        lowest = np.ceil(lowest_hz / self._trial.half_bin_hz * 2 ** np.arange(len(thresholds)))
        searcher = TemplateSearcher(self._white, thresholds, lowest.astype(np.int64))
        parts: list[Peaks] = []
        for first in range(0, len(templates), _TEMPLATES_AT_ONCE):
            batch = templates[first : first + _TEMPLATES_AT_ONCE]
            found = [
                self._peaks(hits, template)
                for template, offsets in zip(batch, self.offsets(batch), strict=True)
                for hits in searcher.search(offsets)
            ]
            if found:
                _gather(parts, np.concatenate(found))
        return highest_per_cell(parts)

    def _peaks(self, hits: NDArray[Any], template: int) -> Peaks:
        peaks = np.zeros(len(hits), dtype=PEAK)
        stage = hits["stage"].astype(np.int64)
        peaks["cell"] = self._cell_prefix + (stage << 28) + hits["index"] // CELL
        peaks["segment"], peaks["dm_index"] = self._trial.segment, self._trial.dm_index
        peaks["template"], peaks["motion"] = template, self._motions[template]
        peaks["harmonics"] = 1 << stage
        peaks["frequency_hz"] = hits["index"] * self._trial.half_bin_hz / peaks["harmonics"]
        peaks["power"], peaks["powers"] = hits["power"], hits["powers"]
        return peaks


def _gather(parts: list[Peaks], peaks: Peaks) -> None:
    """Add to a list of peaks, merging it whenever it has grown by much."""
    if len(peaks):
        parts.append(peaks)
        if len(parts) > 256 or sum(map(len, parts[1:])) > max(_PEAKS_BEFORE_MERGING, len(parts[0])):
            parts[:] = [highest_per_cell(parts)]
