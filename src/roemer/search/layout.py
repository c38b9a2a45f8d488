"""The transforms that make up one search of one beam, and their division into chunks."""

import math
from dataclasses import dataclass

import numpy as np

from roemer.errors import InputError
from roemer.formats.stores.series import DmPlan
from roemer.search.fft import fast_length
from roemer.search.settings import SWEPT_BAND_HZ, SearchSettings

MAX_SAMPLES = 1 << 30
_MIN_SAMPLES = 256
_MIN_TURNS = 10
_SLACK_BINS = 2  # around a range of spins
_BLOCK_SAMPLES = 1 << 37
_SAMPLES_ON_A_GPU = 1 << 28
_NARROW_HARMONICS = 1024
_DOPPLER_MARGIN = 1.01  # keeps the last harmonic of the design period inside the band


@dataclass(frozen=True)
class Trial:
    """One segment of one DM's series."""

    segment: int
    dm_index: int
    downsample: int
    start: int  # in samples of the stored series
    stop: int
    stored_tsamp_s: float
    padded_length: int  # of the transform that whitens it
    length: int  # of each template's transform, which spans the same time

    @property
    def start_s(self) -> float:
        return self.start * self.stored_tsamp_s

    @property
    def duration_s(self) -> float:
        return (self.stop - self.start) * self.stored_tsamp_s

    @property
    def span_s(self) -> float:
        return self.padded_length * self.stored_tsamp_s

    @property
    def tsamp_s(self) -> float:
        return self.span_s / self.length

    @property
    def half_bin_hz(self) -> float:
        return 0.5 / self.span_s


def band_hz(plan: DmPlan, settings: SearchSettings, design_frequency_hz: float | None) -> float:
    """The highest harmonic that the search must keep."""
    nyquist_hz = 0.5 / plan.tsamp_s
    if settings.downsample != "auto":
        return nyquist_hz / settings.downsample
    if design_frequency_hz is None:
        return nyquist_hz
    wanted_hz = settings.band_limit * design_frequency_hz * _DOPPLER_MARGIN
    if settings.in_phase and math.isfinite(settings.highest_swept_hz):
        harmonics = min(settings.most_harmonics, _NARROW_HARMONICS)
        wanted_hz = max(wanted_hz, min(harmonics * settings.highest_swept_hz, 2 * SWEPT_BAND_HZ))
    return min(nyquist_hz, wanted_hz)


def spin_range_hz(trial: Trial, settings: SearchSettings) -> tuple[float, float]:
    """The lowest and the highest fundamental."""
    slowest_hz, slack_hz = _MIN_TURNS / trial.duration_s, _SLACK_BINS / trial.duration_s
    if not settings.spin_period_ms:
        return max(1 / settings.max_spin_period_s, slowest_hz), math.inf
    high_hz, low_hz = (1000 / max(period_ms, 1e-9) for period_ms in settings.spin_period_ms)
    return max(low_hz - slack_hz, slowest_hz), high_hz + slack_hz


def lay_out(
    plan: DmPlan, segments: int, band_hz: float, dm_range: tuple[float, float] | None = None
) -> list[Trial]:
    """Every trial of a search, by segment and then by DM."""
    if not _MIN_SAMPLES * segments <= plan.nsamples <= MAX_SAMPLES * segments:
        raise InputError(
            f"The beam has {plan.nsamples:,} samples. A search in {segments} segment(s) needs "
            f"from {_MIN_SAMPLES * segments:,} to {MAX_SAMPLES * segments:,}."
        )
    needed = _needed_dms(plan, band_hz)
    if dm_range and plan.sweep_s:
        nearest = int(np.abs(plan.dms - sum(dm_range) / 2).argmin())
        needed = sorted(
            {nearest, *(n for n in needed if dm_range[0] <= plan.dms[n] <= dm_range[1])}
        )
    return [
        trial_of(plan, segments, band_hz, segment, index)
        for segment in range(segments)
        for index in needed
    ]


def trial_of(plan: DmPlan, segments: int, band_hz: float, segment: int, dm_index: int) -> Trial:
    downsample = int(plan.downsamples[dm_index])
    stored = plan.length(downsample)
    start = stored // segments * segment
    count, tsamp_s = stored // segments, plan.tsamp_s * downsample
    padded = fast_length(count)
    length = min(padded, fast_length(padded * 2 * band_hz * tsamp_s - 1e-6))
    return Trial(segment, dm_index, downsample, start, start + count, tsamp_s, padded, length)


def _needed_dms(plan: DmPlan, band_hz: float) -> list[int]:
    """A narrower band sees only wider pulses, and so can take longer steps in DM."""
    step, last = plan.step_per_s * 0.5 / band_hz, len(plan.dms) - 1
    needed = [0]
    while (index := needed[-1]) < last:
        reach = int(np.searchsorted(plan.dms, plan.dms[index] + step, side="right")) - 1
        needed.append(max(index + 1, reach))
    return needed


def gpu_trials_at_once(longest: int, threads: int) -> int:
    """With two, one is whitened while the other is searched."""
    return max(2, min(threads, _SAMPLES_ON_A_GPU // longest))


def block_count(samples: int, templates: int) -> int:
    """Into how many blocks, of some minutes each, the templates of one trial are cut."""
    return min(templates, -(-samples * templates // _BLOCK_SAMPLES))


def chunk_work(
    trials: list[Trial], templates: list[int], chunk: int, chunks: int, in_blocks: bool = False
) -> list[tuple[Trial, range]]:
    """One of `chunks` equal parts of the work. `templates` counts each segment's bank.

    `in_blocks`, a bank is cut at the same places however many chunks there are.
    """
    total = sum(trial.length * templates[trial.segment] for trial in trials)
    low, high = (total * edge // chunks for edge in (chunk, chunk + 1))
    work, done = [], 0
    for trial in trials:
        count = templates[trial.segment]
        first, last = (
            min(count, max(0, math.ceil((e - done) / trial.length))) for e in (low, high)
        )
        if in_blocks:
            size = -(-count // block_count(trial.length, count))
            starts = range(-(-first // size) * size, last, size)
            work += [(trial, range(start, min(start + size, count))) for start in starts]
        else:  # in pieces, between which a job can keep a checkpoint
            size = max(_BLOCK_SAMPLES // trial.length, 1)
            work += [(trial, range(at, min(at + size, last))) for at in range(first, last, size)]
        done += trial.length * count
    return work
