"""Cut a beam into the cells of time in which its channels are measured."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats32, Ints
from roemer.formats.observation.header import Header
from roemer.rfi.events import Events
from roemer.rfi.moments import Subbands
from roemer.rfi.robust import spans_of

_MAX_CELLS = 1 << 22  # over all channels; longer beams get longer ones, so the mask stays small
_MIN_INTERVAL_SAMPLES, _MIN_CELL_SAMPLES = 256, 32
_MIN_INTERVALS = 8
_RESTLESS_CELLS, _STRETCH_CELLS = 24, 8
_MISFIT_SIGMA = 3.5
_MOST_PULSES = 0.7  # if they take more of the time, they are measured with the rest


@dataclass(frozen=True, eq=False)
class Cells:
    edges: Ints  # the first sample of each, and the end of the last
    cuts: Bools  # those that begin at a step
    restless: Bools
    pulsed: Bools
    without_pulses: bool  # whether they are to be measured so


def interval_samples(header: Header, interval_s: float) -> tuple[int, int]:
    """The usual length of a cell and the least, as powers of two."""
    wanted = min(interval_s / header.tsamp_s, header.nsamples / _MIN_INTERVALS)
    least = max(_MIN_CELL_SAMPLES, header.nsamples * max(header.nchans, 16) / _MAX_CELLS)
    shortest = 1 << int(np.ceil(np.log2(least)))
    return max(1 << round(np.log2(max(wanted, _MIN_INTERVAL_SAMPLES))), shortest), shortest


def lay_cells(total: int, interval: int, subbands: Subbands, events: Events) -> Cells:
    """With edges at every step and long gap, and closer ones where the level is restless.

    A cell holds all of a pulse and some of what is beside it, which gives the level under it.
    """
    size, room = subbands.bin_samples, 2 * total // interval + 256
    gaps = size * spans_of((events.faults | (subbands.present == 0)).all(axis=0))
    ends = np.r_[size * events.cuts, gaps[np.diff(gaps)[:, 0] > interval / 4].ravel()]
    edges = np.unique(np.r_[0, ends[:room], total].clip(0, total))
    pulses = np.asarray(events.pulses.any(axis=0))
    without_pulses = bool(pulses.mean() < _MOST_PULSES)
    near_pulse = ndimage.maximum_filter1d(pulses & without_pulses, _MIN_CELL_SAMPLES // size | 1)

    spans = size * np.array(events.restless, dtype=np.int64).reshape(-1, 2)
    steps = (np.diff(spans)[:, 0] // _RESTLESS_CELLS).clip(max(_MIN_CELL_SAMPLES, size))
    grids = np.c_[spans, steps][steps < interval][: room // _RESTLESS_CELLS]
    for grid in grids:
        first, last, step = grid // size
        grid[2] = size * _coarsest(subbands.values, first, last, step, interval // size)
    # A short stretch between steps needs enough cells to show its own slope and bend.
    bounds = np.r_[0, size * events.cuts, total]
    steps = (np.diff(bounds) // _STRETCH_CELLS).clip(max(_MIN_CELL_SAMPLES, size))
    stretches = np.c_[bounds[:-1], bounds[1:], steps][steps < interval][: room // 2]
    for first, last, step in [*grids, *stretches, (0, total, interval)]:
        more = np.arange(first, min(last + 1, total), step)
        if step == interval and len(stretches):
            within = np.searchsorted(stretches[:, :2].ravel(), more, "right")
            more = more[within % 2 == 0]
        after = np.searchsorted(edges, more).clip(1)
        nearest = np.minimum(more - edges[after - 1], edges[after] - more)
        edges = np.union1d(edges, more[(nearest >= step / 3) & ~near_pulse[more // size]])
    starts, restless = edges[:-1], np.zeros(len(edges) - 1, dtype=bool)
    for first, last in np.searchsorted((starts + edges[1:]) // 2, spans):
        restless[first:last] = True
    pulsed = np.logical_or.reduceat(pulses, starts // size)
    return Cells(edges, np.isin(starts, size * events.cuts), restless, pulsed, without_pulses)


def _coarsest(rows: Floats32, first: int, last: int, step: int, longest: int) -> int:
    """Cells of so many bins double while cubics still fit, since short ones take a pulsar too."""
    while 2 * step < longest:
        part = rows[:, max(first - 4 * step, 0) : last + 4 * step]
        part = part[:, : part.shape[1] // (2 * step) * 2 * step]
        part = np.r_[part, part.sum(axis=0, keepdims=True)]
        misfits = np.diff(part.reshape(len(part), -1, 2 * step).mean(axis=2), 4)
        variances = 70 / (2 * step) * np.mean(np.diff(part[:, :4096]) ** 2, axis=1)[:, None] / 2
        if not misfits.size or (misfits**2 > _MISFIT_SIGMA**2 * variances).any():
            break
        step *= 2
    return step
