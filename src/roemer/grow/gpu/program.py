"""Growth's CUDA source, and the records that it reads."""

from typing import NamedTuple

import numpy as np

from roemer import simd
from roemer.arrays import Complexes32, Floats, Floats32
from roemer.coherent import motion, spectra
from roemer.gpu.program import Program
from roemer.grow import (
    climb,
    fitting,
    paths,
    regrow,
    schedule,
    select,
    strip,
    table,
    tracks,
    vectors,
    verdict,
)
from roemer.grow.climb import Pulses
from roemer.grow.fitting import Limits
from roemer.grow.spans import Children
from roemer.grow.table import Words
from roemer.grow.tracks import Knots


class Source(NamedTuple):
    """Of `Spectra`."""

    bins_per_turn: Floats
    mirrors: Complexes32
    worths: Floats


class TableLayout(NamedTuple):
    at: np.int64  # in the batch's memory
    rows: int
    lowest: float
    step: float
    waves: Floats32


class Sowing(NamedTuple):
    """`paths.Seeds`, and where they are scanned."""

    terms: Floats32
    places: Words  # (chunks, seeds), from the middle row
    turn: Floats32
    rows_per_turn: int
    firsts: Words


class Level(NamedTuple):
    """A polynomial `Span`, with the `Step` that leads to it."""

    width: float
    basis: Floats32  # (chunks, phase and row, TERMS)
    shrink: Floats32
    bounds: Floats32
    children: Children
    firsts: Words
    places: Words


class Judging(NamedTuple):
    table: int
    at: np.int64  # the block's own part of the batch's memory
    end: np.int64
    limits: Limits
    pulses: Pulses
    phases: int  # of their waves
    floor: float


class Following(NamedTuple):
    judging: Judging
    sowing: Sowing
    levels: list[Level]
    knots: list[Knots]
    bins: int
    keeps: Words
    early: int
    seed_snr: float
    min_sums: Floats


class Regrowing(NamedTuple):
    judging: Judging
    knots: list[Knots]
    path: Floats
    epoch: float


class Batch(NamedTuple):
    tables: list[TableLayout]
    followed: list[Following]
    regrown: list[Regrowing]


_PARTS = "spectra table select paths fitting tracks climb verdict strip"
PROGRAM = Program(
    __package__,
    [f"{name}.cu" for name in _PARTS.split()],
    [simd, motion, spectra, vectors, table, select, paths, fitting, tracks, climb, verdict,
     schedule, strip, regrow],
    [Source, Batch],
)  # fmt: skip
