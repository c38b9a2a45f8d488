"""Grow one chunk: some of the segments, DM trials and strips of spin of one beam."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.coherent import motion
from roemer.coherent.pulse import rms_harmonic
from roemer.coherent.spectra import Spectra, spectra_of
from roemer.formats.stores.checkpoint import Checkpoint
from roemer.formats.stores.peaks import (
    GROWN,
    LIT_PARTS,
    FalseAlarms,
    Peaks,
    SearchResult,
    highest_per_cell,
)
from roemer.gpu.device import Device
from roemer.grow.gpu.grower import CardGrower
from roemer.grow.grower import Found, Grower
from roemer.grow.layout import Layout, Piece, Strip, chunk_work
from roemer.grow.slowest import slowest
from roemer.grow.vectors import BINS
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line
from roemer.significance import sigma_of_surprise

# Cells differ in their trials. A peak's surprise is that which it would need among so many.
_LOG_TRIALS = 30.0
_COUNTLESS = 2**31 - 1  # templates
_CELL_BINS = 32  # Fourier bins, in which only the best orbit is kept
_DM_GROUPS = 64  # neighbouring trials compete for a cell, which bounds a bright pulsar's peaks
_SHORTEST_ORBIT_S = 600.0  # that is listed, unless the search has shorter ones
_PARTS_BEFORE_MERGING = 64
_HELD_POWER = 0.97  # by the harmonics that are counted

# A piece's whitened series up to some frequency: its samples, their spacing, and whether the band
# is whole.
Banded = Callable[[float], tuple[Floats32, float, bool]]


def grow_chunk(
    layout: Layout,
    clock: Clock,
    whiten: Callable[[Piece], Banded],
    max_false_alarms: float,
    chunk: int = 0,
    chunks: int = 1,
    threads: int = 1,
    device: Device | None = None,
) -> SearchResult:
    """With a `device`, `whiten` leaves its series on that card."""
    given = layout.log_trials, math.log(max_false_alarms), threads
    grower = CardGrower(device, layout, *given) if device else Grower(*given)
    work = [(piece, one) for piece, own in chunk_work(layout.pieces, chunk, chunks) for one in own]
    checkpoint = Checkpoint(len(work))
    done, (peaks,) = checkpoint.load(np.zeros(0, GROWN))
    alike = groupby(work[done:], lambda item: item[0])
    pieces = [(piece, [strip for _, strip in items]) for piece, items in alike]
    parts, grow = [peaks], partial(_grow_piece, grower, layout, clock, whiten)
    for strips, found in grower.each_piece(grow, pieces):
        done += strips
        if len(found):
            parts.append(found)
        if len(parts) > _PARTS_BEFORE_MERGING:
            parts = [highest_per_cell(parts)]
        if checkpoint.is_due():
            checkpoint.save(done, highest_per_cell(parts))
    return _result(layout, highest_per_cell(parts), max_false_alarms)


def _result(layout: Layout, peaks: Peaks, max_false_alarms: float) -> SearchResult:
    false_alarms = FalseAlarms(np.zeros(1), np.exp([_LOG_TRIALS]))
    cells = [schedule.cell for schedule in layout.log_trials]
    speed = max((one.orbits.swing_hz / one.spin_hz[1] for one in cells), default=0.0)
    lowest_hz = min((one.spin_hz[0] for one in cells), default=0.0)
    return SearchResult(
        peaks,
        false_alarms,
        false_alarms.surprise_for(max_false_alarms),
        layout.segments,
        _COUNTLESS,
        max((one.band_hz for one in cells), default=0.0),
        max(lowest_hz * (1 - speed), 10 / layout.segment_s),
        speed,
        np.zeros(len(kepler.COLUMNS)),  # each orbit is its own
    )


def _grow_piece(
    grower: Grower,
    layout: Layout,
    clock: Clock,
    whiten: Callable[[Piece], Banded],
    work: tuple[Piece, list[Strip]],
) -> Iterator[tuple[int, Peaks]]:
    """Batch by batch: how many strips it had, and their peaks."""
    piece, strips = work
    banded, clock = whiten(piece), clock.starting_at(piece.segment * layout.segment_s)
    group = piece.dm_index * _DM_GROUPS // len(layout.plan.dms)
    for count, alike in groupby(strips, lambda strip: strip.cell.chunks):
        samples, tsamp_s, is_whole = banded(piece.workload.bands_hz[count])
        given = tsamp_s, clock, piece.workload.duration_s, count
        spectra = spectra_of(grower.transforms(samples), *given, aliased=is_whole)
        grow = partial(_batch_peaks, grower, spectra, clock)
        for done, peaks in grower.each_batch(grow, list(alike)):
            peaks["cell"] = peaks["frequency_hz"] * layout.segment_s // _CELL_BINS
            peaks["cell"] += (piece.segment * _DM_GROUPS + group) << 32
            peaks["segment"], peaks["dm_index"] = piece.segment, piece.dm_index
            # Sifting takes peaks with one number to have one motion.
            peaks["template"] = [zlib.crc32(row.tobytes()) >> 1 for row in peaks["motion"]]
            yield done, peaks
        del spectra, grow


def _batch_peaks(
    grower: Grower, spectra: Spectra, clock: Clock, strips: Sequence[Strip]
) -> tuple[int, Peaks]:
    parts = [_peaks(one, clock) for one in grower.grow(spectra, strips)]
    return len(strips), np.concatenate([np.zeros(0, GROWN), *parts])


def _peaks(found: Found, clock: Clock) -> Peaks:
    (judge, verdicts, log_false_alarms), peaks = found, np.zeros(len(found[2]), GROWN)
    cell, chunk_s = judge.cell, judge.source.chunk_s  # at the barycentre
    units = np.r_[chunk_s ** -np.arange(4.0) / BINS, chunk_s**-2, 1, 1]
    spin_hz = judge.limits.spin * units[motion.SPIN]
    # The r.m.s. phase that costs one in S/N².
    snrs = np.sqrt(2 * verdicts.surprises.clip(1))
    reach = BINS / (2 * np.pi * rms_harmonic(verdicts.shapes) * snrs)
    most_n2 = max(judge.limits.most_n2, (2 * np.pi * chunk_s / _SHORTEST_ORBIT_S) ** 2)
    for index, (peak, epoch) in enumerate(zip(peaks, verdicts.epochs, strict=True)):
        given = np.flatnonzero(verdicts.lit[index]) - epoch, reach[index], most_n2
        path = slowest(verdicts.parameters[index], judge.limits.spin, *given)
        own = motion.motion_of(path * units, spin_hz, (epoch + 0.5) * chunk_s)
        peak["motion"], peak["frequency_hz"] = own
    peaks["frequency_hz"] *= emission_line(peaks["motion"], clock, cell.duration_s)[1]
    peaks["power"] = sigma_of_surprise(verdicts.surprises.clip(1))
    peaks["lit"] = verdicts.lit.reshape(len(peaks), LIT_PARTS, -1).any(axis=2)
    peaks["surprise"] = _LOG_TRIALS - log_false_alarms
    in_band = 0.999 * cell.band_hz // peaks["frequency_hz"].clip(1e-9)
    count = min(peaks["powers"].shape[1], verdicts.powers.shape[1])
    peaks["harmonics"] = np.minimum(_harmonics(verdicts.shapes), in_band).clip(max=count)
    is_counted = np.arange(count) < peaks["harmonics"][:, None]
    peaks["powers"][:, :count] = verdicts.powers[:, :count] * is_counted
    is_signal = (peaks["harmonics"] > 0) & (verdicts.surprises > 1)  # and not lines alone
    return peaks[is_signal & (peaks["frequency_hz"] > 0)]


def _harmonics(shapes: Floats) -> Floats:
    held = np.cumsum(shapes, axis=1)
    return np.asarray(1 + (held < _HELD_POWER * held[:, -1:]).sum(axis=1))
