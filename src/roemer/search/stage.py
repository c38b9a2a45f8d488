"""Search one chunk: a share of the segments, DM trials and templates of one beam."""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Literal

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.formats.stores.bank import Bank
from roemer.formats.stores.checkpoint import Checkpoint
from roemer.formats.stores.peaks import (
    FalseAlarms,
    Peaks,
    Pulses,
    SearchResult,
    best_pulses,
    highest_per_cell,
)
from roemer.formats.stores.series import Series
from roemer.orbit.demodulation import max_speed, read_offsets_s
from roemer.parallel import ordered_map
from roemer.search import layout
from roemer.search.counts import as_in_gaussian_noise
from roemer.search.cpu import CpuBackend, power_spectrum
from roemer.search.gpu.backend import GpuBackend, open_gpu
from roemer.search.groups import Groups
from roemer.search.in_phase.finder import find_pulses
from roemer.search.in_phase.follower import Follower
from roemer.search.in_phase.ladder import SweptLadder
from roemer.search.in_phase.method import Method
from roemer.search.in_phase.passes import Passes
from roemer.search.in_phase.seeds import choose_seeds, seed_power
from roemer.search.layout import Trial
from roemer.search.settings import SearchSettings
from roemer.search.task import Task, gather
from roemer.search.trials import count_trials
from roemer.search.whitening import Whitener
from roemer.significance import power_of_surprise

_EARTH_SPEED = 1.1e-4  # v/c


def search_chunk(
    series: Series,
    whitener: Whitener,
    banks: Sequence[Bank],
    settings: SearchSettings,
    max_false_alarms: float,
    chunk: int = 0,
    chunks: int = 1,
    threads: int = 1,
    *,
    backend: Literal["cpu", "gpu"] = "cpu",
    false_alarms: FalseAlarms | None = None,
    dm_indices: Collection[int] | None = None,
) -> SearchResult:
    """`banks` holds one bank for all segments, or one for each.

    `false_alarms` are those of a larger search, if `series` holds only some of its DM trials.
    Then only `dm_indices` may be wanted.
    """
    plan = series.plan
    band_hz = layout.band_hz(plan, settings, banks[0].design_frequency_hz)
    trials = layout.lay_out(plan, settings.segments, band_hz, settings.dm_range)
    if false_alarms is None:
        false_alarms = count_trials(plan, trials, [bank.motions for bank in banks], settings)
    threshold = false_alarms.surprise_for(max_false_alarms)
    least_score = false_alarms.score_for(threshold)
    stages = np.arange(settings.summed_harmonics.bit_length())
    thresholds = power_of_surprise(threshold, 1 << stages)
    groups = [Groups(bank.motions, settings) for bank in banks]
    groups *= settings.segments // len(banks)
    motions = [bank.motions for bank in groups]
    method = Method(plan, [bank.motions for bank in banks], settings)
    # A cell's seed is the best among the templates of one block, so chunks must not cut blocks.
    work = layout.chunk_work(trials, list(map(len, motions)), chunk, chunks, method.follows)
    work = [item for item in work if dm_indices is None or item[0].dm_index in dm_indices]

    speed = max(max_speed(bank.motions, plan.duration_s) for bank in banks)

    def search_trial(item: tuple[Trial, range], passes: Passes) -> tuple[Peaks, Pulses]:
        trial, templates = item
        low_hz, high_hz = spins_hz = layout.spin_range_hz(trial, settings)
        # Few spins have a low threshold, which noise would pass all over the spectrum.
        bands_hz = _harmonic_bands_hz(spins_hz, settings.summed_harmonics, speed)
        task = _task(series, passes.whitener, trial, groups[trial.segment], bands_hz)
        lowest = np.ceil(low_hz / trial.half_bin_hz * 2**stages).astype(np.int64)
        follows = method.follows and method.followed(trial).rungs
        floors = np.minimum(thresholds, seed_power(len(task.motions), 1 << stages))
        given = (floors, lowest, thresholds) if follows else (thresholds, lowest, None)
        peaks, pulses = searcher.search(task, templates, *given), best_pulses([])
        peaks = peaks[peaks["frequency_hz"] <= high_hz]
        if follows:
            pulses = follow(passes, task, choose_seeds(peaks, trial, len(task.motions)))
        elif method.sweeps:
            task = task if bands_hz is None else _task(series, passes.whitener, trial, task.groups)
            pulses = find_pulses(passes, task, SweptLadder(trial, settings), least_score)
        if bands_hz is not None:
            pulses = pulses[(pulses["frequency_hz"] > low_hz) & (pulses["frequency_hz"] < high_hz)]
        peaks = as_in_gaussian_noise(significant(peaks), task.white.skewness)
        return significant(peaks), pulses

    def follow(passes: Passes, task: Task, seeds: Peaks) -> Pulses:
        wide = method.widened(task.trial)
        follower = Follower(passes, task, wide, method.followed(task.trial))
        own_threads = passes.threads(max(1, threads // searcher.trials_at_once))
        return follower.follow(seeds, least_score, own_threads)

    def significant(peaks: Peaks) -> Peaks:
        stage = np.log2(peaks["harmonics"]).round().astype(np.int64)
        return np.asarray(peaks[peaks["power"] > thresholds.astype(np.float32)[stage]])

    checkpoint = Checkpoint(len(work))
    done, saved = checkpoint.load(highest_per_cell([]), best_pulses([]))
    parts, pulses = [saved[0]], [saved[1]]
    longest = max(trial.padded_length for trial in trials)
    most_templates = max((len(templates) for _, templates in work), default=1)
    with open_backend(backend, longest, most_templates, threads) as searcher:
        passes = searcher.passes(whitener)
        trial_work = [partial(search_trial, item) for item in work[done:]]
        for peaks, own_pulses in ordered_map(passes.run, trial_work, searcher.trials_at_once):
            gather(parts, peaks)
            own_pulses["surprise"] = false_alarms.surprise_of_score(own_pulses["surprise"])
            pulses.append(own_pulses)
            done += 1
            if checkpoint.is_due():
                checkpoint.save(done, highest_per_cell(parts), best_pulses(pulses))
    return SearchResult(
        highest_per_cell(parts),
        false_alarms,
        threshold,
        settings.segments,
        max(len(rows) for rows in motions),
        band_hz,
        layout.spin_range_hz(trials[0], settings)[0],
        speed,
        np.abs(banks[0].motions).max(axis=0),
        best_pulses(pulses),
    )


def open_backend(
    name: Literal["cpu", "gpu"], longest: int, templates: int, threads: int
) -> AbstractContextManager[CpuBackend | GpuBackend]:
    """For trials of up to `longest` samples and `templates` templates."""
    if name == "gpu":
        return open_gpu(longest, templates, threads)
    return nullcontext(CpuBackend(longest, templates, threads))


def template_spectrum(series: Series, whitener: Whitener, trial: Trial, motion: Floats) -> Floats32:
    """The powers that the search saw in one trial under one template."""
    task = _task(series, whitener, trial, Groups(motion[None]))
    return power_spectrum(task.white, task.offsets(range(1))[0])


def _harmonic_bands_hz(spins_hz: tuple[float, float], count: int, speed: float) -> Floats | None:
    """Where they may lie before any motion is undone. None for all spins."""
    if np.isinf(spins_hz[1]):
        return None
    doppler = 1 + 2 * (speed + _EARTH_SPEED)
    return np.outer(np.arange(1, count + 1), [spins_hz[0] / doppler, spins_hz[1] * doppler])


def _task(
    series: Series, whitener: Whitener, trial: Trial, groups: Groups, bands_hz: Floats | None = None
) -> Task:
    still, motions = False, groups.motions
    if len(motions) == 1:  # in a short beam, the Earth's motion alone moves no sample
        clock, times_s = series.clock.starting_at(trial.start_s), np.linspace(0, trial.span_s, 257)
        offsets_s = read_offsets_s(motions, clock, trial.duration_s, times_s)
        still = bool(np.abs(offsets_s).max() < trial.tsamp_s / 8)
    return Task(series, trial, whitener.whiten(trial, still=still, bands_hz=bands_hz), groups)
