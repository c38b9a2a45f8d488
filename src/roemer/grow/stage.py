"""Grow one chunk: some of the segments, DM trials and strips of spin of one beam."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from scipy import special

from roemer.arrays import Floats, Floats32
from roemer.formats.stores.checkpoint import Checkpoint
from roemer.formats.stores.peaks import PEAK, FalseAlarms, Peaks, SearchResult, highest_per_cell
from roemer.formats.stores.series import DmPlan, Series
from roemer.grow.chance import chances_of
from roemer.grow.kepler import motion_of
from roemer.grow.schedule import Schedule, Strip
from roemer.grow.spectra import Spectra, short_transforms
from roemer.grow.strip import grow_strip
from roemer.grow.table import DUTY, pulse_harmonics
from roemer.grow.vectors import HARMONICS
from roemer.grow.verdict import judge
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line
from roemer.parallel import ordered_map
from roemer.significance import sigma_of_surprise

_SNRS = np.linspace(3, 14, 45)
_JUDGED_WITHIN = 1.5  # of the threshold. Another width can gain so much S/N.
_COUNTLESS = 2**31 - 1  # templates
_CELL_BINS = 32  # Fourier bins, in which only the best orbit is kept
_DM_GROUPS = 64  # neighbouring trials compete for a cell, which bounds a bright pulsar's peaks


@dataclass(frozen=True)
class Piece:
    """One segment of one DM trial."""

    segment: int
    dm_index: int
    start_s: float
    schedule: Schedule


Whiten = Callable[[Piece], tuple[Floats32, float]]  # to its samples, and their spacing in seconds


def count_trials(plan: DmPlan, pieces: Sequence[Piece]) -> FalseAlarms:
    """Neighbouring DMs see much the same noise. See `search.trials` for what each one adds."""
    steps: defaultdict[Schedule, list[float]] = defaultdict(list)
    for before, piece in zip([None, *pieces], pieces, strict=False):
        is_next = before and before.segment == piece.segment
        step = plan.dms[piece.dm_index] - plan.dms[before.dm_index] if before and is_next else 1e9
        steps[piece.schedule].append(step * max(plan.sweep_s, 1e-9))
    trials, powers = np.ones(len(_SNRS)), pulse_harmonics(DUTY, HARMONICS) ** 2
    for schedule, sweeps_s in steps.items():
        if schedule.strips:
            # Nearly all the trials are at the fastest spins.
            tones_hz = 0.85 * schedule.turns[1] / schedule.chunk_s * np.arange(1, HARMONICS + 1)
            weights = powers * (tones_hz < schedule.band_hz)
            lost = 1 - np.sinc(np.outer(sweeps_s, tones_hz)) @ weights / weights.sum()
            distinct = special.erf(np.outer(_SNRS, np.sqrt(lost.clip(0))) / 2).sum(axis=1)
            trials += distinct * np.exp(chances_of(schedule).log_trials(_SNRS))
    return FalseAlarms(-special.log_ndtr(-_SNRS), trials)


def half_found_snr(plan: DmPlan, pieces: Sequence[Piece], shared_by: int) -> float | None:
    """In a segment, at 0.1 false alarms in a beam, which so many kinds of search share."""
    if not (schedule := pieces[0].schedule).strips:
        return None
    surprise = count_trials(plan, pieces).surprise_for(0.1 / shared_by)
    steps = np.diff(plan.dms[sorted({piece.dm_index for piece in pieces})][:2])
    # A pulsar's DM lies a quarter of a step from the nearest trial's, on average.
    tones_hz = schedule.spin_hz[1] * np.arange(1, 4 * HARMONICS)
    recorded = np.sinc(tones_hz * plan.tsamp_s)  # which an injected S/N allows for
    powers = (pulse_harmonics(DUTY, len(tones_hz)) * recorded) ** 2
    kept = np.sinc(tones_hz * steps.sum() * plan.sweep_s / 4) * (tones_hz < schedule.band_hz)
    kept *= np.sinc(tones_hz * plan.tsamp_s * plan.downsamples[0]) / recorded
    snr = chances_of(schedule).half_found_snr(float(sigma_of_surprise(surprise)))
    return snr / math.sqrt(powers @ kept**2 / powers.sum())


def grow_chunk(
    series: Series,
    pieces: Sequence[Piece],
    whiten: Whiten,
    false_alarms: FalseAlarms,
    max_false_alarms: float,
    chunk: int = 0,
    chunks: int = 1,
    threads: int = 1,
) -> SearchResult:
    threshold = false_alarms.surprise_for(max_false_alarms)
    snr = float(sigma_of_surprise(threshold))
    work = [(piece, one) for piece, strips in chunk_work(pieces, chunk, chunks) for one in strips]
    checkpoint = Checkpoint(len(work))
    done, (peaks,) = checkpoint.load(np.zeros(0, PEAK))
    for piece, items in groupby(work[done:], lambda item: item[0]):
        strips, parts = [strip for _, strip in items], [peaks]
        for found in _grow_piece(piece, strips, whiten, series.plan, series.clock, snr, threads):
            parts.append(found)
            done += 1
            if checkpoint.is_due():
                checkpoint.save(done, highest_per_cell(parts))
        peaks = highest_per_cell(parts)
    schedule = pieces[0].schedule
    return SearchResult(
        peaks,
        false_alarms,
        threshold,
        pieces[-1].segment + 1,
        _COUNTLESS,
        schedule.band_hz,
        max(schedule.spin_hz[0] * (1 - schedule.orbits.speed), 10 / schedule.duration_s),
        schedule.orbits.speed,
        np.abs(schedule.orbits.extremes()).max(axis=0),
    )


def chunk_work(pieces: Sequence[Piece], chunk: int, chunks: int) -> list[tuple[Piece, list[Strip]]]:
    """One of `chunks` equal parts of the work."""
    work = [(piece, strip) for piece in pieces for strip in piece.schedule.strips]
    ends = np.cumsum([piece.schedule.budget_s * strip.fraction for piece, strip in work])
    # Rounded, so that every node draws the same borders whatever its last bits.
    owners = np.ceil(np.round(ends / ends[-1:] * chunks, 6)).clip(1) - 1
    own = [item for item, owner in zip(work, owners, strict=True) if owner == chunk]
    return [(piece, [s for _, s in items]) for piece, items in groupby(own, lambda item: item[0])]


def _grow_piece(
    piece: Piece,
    strips: Sequence[Strip],
    whiten: Whiten,
    plan: DmPlan,
    clock: Clock,
    threshold_snr: float,
    threads: int = 1,
) -> Iterator[Peaks]:
    """For each strip, the orbits that fold above the threshold. A peak's `power` is its S/N."""
    schedule, clock = piece.schedule, clock.starting_at(piece.start_s)
    spectra = short_transforms(*whiten(piece), clock, schedule.duration_s, schedule.chunks, threads)
    found = ordered_map(partial(_peaks, spectra, schedule, clock, threshold_snr), strips, threads)
    group = piece.dm_index // -(-len(plan.dms) // _DM_GROUPS)
    for peaks in found:
        peaks["cell"] = peaks["frequency_hz"] * schedule.duration_s // _CELL_BINS
        peaks["cell"] += (piece.segment * _DM_GROUPS + group) << 32
        peaks["segment"], peaks["dm_index"] = piece.segment, piece.dm_index
        # Sifting takes peaks with one number to have one motion.
        peaks["template"] = [zlib.crc32(motion.tobytes()) >> 1 for motion in peaks["motion"]]
        yield peaks


def _peaks(
    spectra: Spectra, schedule: Schedule, clock: Clock, threshold_snr: float, strip: Strip
) -> Peaks:
    tracks, limits = grow_strip(spectra, schedule, strip)
    tracks = tracks.at(np.flatnonzero(tracks.sums > threshold_snr - _JUDGED_WITHIN))
    snrs, duties, powers = judge(spectra, strip.middle, tracks.parameters, tracks.epochs)
    kept = np.flatnonzero(snrs > threshold_snr)
    peaks = np.zeros(len(kept), PEAK)
    for peak, index in zip(peaks, kept, strict=True):
        path = tracks.parameters[index], limits.spin, tracks.epochs[index], spectra.chunk_s
        peak["motion"], peak["frequency_hz"] = motion_of(*path)
    peaks["frequency_hz"] *= emission_line(peaks["motion"], clock, schedule.duration_s)[1]
    peaks["power"], peaks["harmonics"] = snrs[kept], _harmonics(duties[kept], peaks, schedule)
    peaks["powers"] = powers[kept] * (np.arange(powers.shape[1]) < peaks["harmonics"][:, None])
    return peaks[peaks["harmonics"] > 0]


def _harmonics(duties: Floats, peaks: Peaks, schedule: Schedule) -> Floats:
    """How many hold the pulse's power."""
    in_band = 0.999 * schedule.band_hz // peaks["frequency_hz"]
    return np.asarray(np.minimum(np.rint(0.6 / duties), in_band))
