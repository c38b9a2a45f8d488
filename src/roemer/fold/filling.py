"""Fill many cubes in one pass over a beam.

Each thread takes a stretch of the beam, which it reads, cleans, sums and folds by itself. Only the
sub-integrations that two stretches share are put together by the calling thread.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.fold.cube import Cube, Open
from roemer.fold.subbands import Subbands
from roemer.formats.observation.beam import Beam, beam_clock
from roemer.formats.stores.sifted import Signal
from roemer.parallel import ordered_map


def fold_cubes(beam: Beam, signals: Sequence[Signal], threads: int = 1) -> list[Cube]:
    clock = beam_clock(beam.header)
    cubes = [Cube(signal, beam.header, clock) for signal in signals]
    fill(beam, cubes, threads)
    return cubes


def fill(beam: Beam, cubes: Sequence[Cube], threads: int) -> None:
    """Pulses that are bright one by one would be clipped as bursts, which biases the DM.

    Such signals get a pass of their own, with the bursts left in.
    """
    for bright in (False, True):
        if some := [cube for cube in cubes if cube.is_bright == bright]:
            _one_pass(beam, some, not bright, threads)


def _one_pass(beam: Beam, cubes: list[Cube], clip: bool, threads: int) -> None:
    subbands, whole = Subbands(beam.header, cubes), range(beam.header.nsamples)
    stretches = [whole] if beam.in_order else subbands.stretches

    def own(cube: Cube, stretch: range) -> tuple[float, float]:
        """The cube's samples to which no other stretch adds."""
        before, after = cube.spill
        return (
            stretch.start // cube.downsample + after if stretch.start else -math.inf,
            stretch.stop // cube.downsample - before if stretch.stop < whole.stop else math.inf,
        )

    def folded(stretch: range) -> tuple[dict[Cube, Open], Floats]:
        opened, moments = {cube: Open() for cube in cubes}, np.zeros(2)
        part = None if stretch == whole else stretch
        blocks = beam.blocks(subbands.downsample, subbands.length, clip, part)
        if beam.header.is_time_series:
            blocks = _measured(blocks, moments)
        for members, samples, start in subbands.pieces(blocks, stretch.start):
            for cube in members:
                cube.add(samples, start, opened[cube])
                first, end = own(cube, stretch)
                cube.close(opened[cube], first, min(end, start + len(samples)))
        return opened, moments

    shared, moments = {cube: Open() for cube in cubes}, np.zeros(2)
    for stretch, (left, more) in zip(
        stretches, ordered_map(folded, stretches, threads), strict=True
    ):
        moments += more
        for cube, opened in shared.items():
            for batch, profiles in left.pop(cube).items():
                opened[batch] = opened[batch] + profiles if batch in opened else profiles
            cube.close(opened, -math.inf, own(cube, stretch)[1])
    for cube in cubes:
        cube.skewness = float(moments[1] / max(moments[0], 1e-30) ** 1.5)


def _measured(blocks: Iterable[Floats32], moments: Floats) -> Iterator[Floats32]:
    """The same blocks. Their squares and their cubes are added to `moments`."""
    for block in blocks:
        squares = np.square(block)
        moments += squares.sum(), np.vdot(squares, block)
        yield block
