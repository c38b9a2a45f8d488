"""Fold and refine a beam's signals, in as few passes over the beam as they need.

One pass serves nearly all. A clear signal is folded again if its refined ephemeris is so far from
the template that the pulse was smeared within the parts of its cube, or if it has gained an orbit.
Those that a far brighter one disturbs are folded again without it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from roemer.fold.binary import is_better, is_polynomial, past_periastron, straightened, with_orbit
from roemer.fold.brighter import BRIGHT_SNR, is_disturbed
from roemer.fold.chance import chance_with_orbit
from roemer.fold.cube import Cube
from roemer.fold.filling import fill, fold_cubes
from roemer.fold.measure import Fold, measure_fold, measure_given
from roemer.fold.refine import CLEAR_SNR
from roemer.fold.removal import BeamWithout, to_take_out
from roemer.fold.verdict import judge
from roemer.forks import forked_map
from roemer.formats.observation.beam import Beam, beam_clock
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock

_MAX_BYTES = 1_500_000_000  # of cubes at a time
_MAX_REFOLDS, _MAX_TAKEN_OUT = 2, 2
_MAX_SMEARING = 0.1  # costs 2.5% of the S/N
# Those that may gain an orbit: before folding, and after.
_MAX_FOLLOWED, _SEARCH_FALSE_ALARMS, _FOLD_FALSE_ALARMS = 100, 10.0, 1.0


@dataclass
class _Work:
    """One signal on its way."""

    signal: Signal  # as the search found it
    cube: Cube | None  # to be filled in the next pass
    fine: Cube | None = None
    fold: Fold | None = None  # the best so far
    given: Fold | None = None  # with its own ephemeris, while a refined one is in doubt
    is_carried: bool = False  # `cube` has an orbit that was carried past periastron

    @classmethod
    def starting(cls, signal: Signal, header: Header, clock: Clock, followed: bool) -> "_Work":
        fine = Cube(signal, header, clock, fine=True) if followed else None
        return cls(signal, Cube(signal, header, clock), fine)


def measure_signals(
    beam: Beam, signals: Sequence[Signal], threads: int = 1, processes: int = 1
) -> Iterator[Fold]:
    """The refined fold of each signal, in their order. Threads fold, and processes refine."""
    clock, taken_out = beam_clock(beam.header), 0
    for batch in _batches(beam.header, clock, signals):
        followed = [work.fine is not None for work in batch]
        folds, tried = _settled(beam, batch, threads, processes), set[int]()
        while taken_out < _MAX_TAKEN_OUT and (index := _brightest(folds, tried)) is not None:
            tried.add(index)
            disturbed = [at for at, fold in enumerate(folds) if is_disturbed(fold, folds[index])]
            if any(_is_likely(folds[at].signal) for at in disturbed):
                beam = BeamWithout(beam, [to_take_out(folds[index], beam.header)], threads)
                taken_out += 1
                again = [
                    _Work.starting(folds[at].signal, beam.header, clock, followed[at])
                    for at in disturbed
                ]
                refolded = _settled(beam, again, threads, processes)
                for at, fold in zip(disturbed, refolded, strict=True):
                    folds[at] = fold
        yield from map(with_orbit, folds)
        batch.clear()


def given_and_refined(beam: Beam, signal: Signal) -> tuple[Fold, Fold]:
    """For a known pulsar, which keeps its period and its model of motion."""
    (cube,) = fold_cubes(beam, [signal])
    given, work = (
        measure_given(cube, beam.header),
        _Work(signal, cube),
    )
    _advance(work, beam.header, may_double=False)
    for _ in range(_MAX_REFOLDS):
        fill(beam, [work.cube] if work.cube else [], 1)
        _advance(work, beam.header, may_double=False)
    return given, work.fold or given


def _batches(header: Header, clock: Clock, signals: Sequence[Signal]) -> Iterator[list[_Work]]:
    size, followed = 0, 0
    batch: list[_Work] = []
    for signal in signals:
        is_followed = _may_be_followed(signal) and followed < _MAX_FOLLOWED
        batch.append(work := _Work.starting(signal, header, clock, is_followed))
        followed += is_followed
        size += sum(cube.nbytes for cube in (work.cube, work.fine) if cube)
        if size > _MAX_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _may_be_followed(signal: Signal) -> bool:
    if signal.ephemeris.orbit:
        return _is_likely(signal) and signal.false_alarms < _FOLD_FALSE_ALARMS
    return _is_likely(signal) and is_polynomial(signal)


def _is_likely(signal: Signal) -> bool:
    return signal.false_alarms < _SEARCH_FALSE_ALARMS and not signal.harmonic_reason


def _brightest(folds: list[Fold], tried: set[int]) -> int | None:
    bright = {
        at: fold.pulse.snr
        for at, fold in enumerate(folds)
        if fold.pulse.snr > BRIGHT_SNR and at not in tried and not fold.signal.harmonic_reason
    }
    return max(bright, key=bright.__getitem__, default=None)


def _settled(beam: Beam, batch: list[_Work], threads: int, processes: int) -> list[Fold]:
    def advanced(at: int) -> _Work:
        _advance(batch[at], beam.header, may_double=not batch[at].signal.harmonic_reason)
        return batch[at]

    for _ in range(1 + _MAX_REFOLDS):
        fill(beam, [one for work in batch for one in (work.cube, work.fine) if one], threads)
        filled = [at for at, work in enumerate(batch) if work.cube]
        for at, work in zip(filled, forked_map(advanced, filled, processes), strict=True):
            batch[at] = work
    return [work.fold for work in batch if work.fold]


def _advance(work: _Work, header: Header, may_double: bool) -> None:
    """Measure the cube that has been filled, and set up another if that would do better."""
    cube, fine, work.cube, work.fine = work.cube, work.fine, None, None
    if cube is None:
        return
    fold, before = measure_fold(cube, header, may_double=may_double), work.fold
    if before:
        gains_orbit = bool(fold.ephemeris.orbit) and not work.signal.ephemeris.orbit
        if (gains_orbit and not before.ephemeris.orbit) or work.is_carried:
            if not is_better(fold.pulse.snr, before.pulse.snr):
                return
        elif work.given and fold.pulse.surprise < work.given.pulse.surprise:
            work.fold = work.given  # what the refined one seemed to gain was not real
            return
        if (gains_orbit and not work.signal.envelope[kepler.X]) or work.is_carried:
            fold = replace(fold, chance=chance_with_orbit(work.signal, before.chance, fold.chance))
    work.fold = replace(fold, signal=work.signal)
    if work.signal.harmonic_reason:
        return

    period_s, clock = fold.ephemeris.period_s / (1 + fold.has_interpulse), cube.timing.clock
    refined, again = replace(fold.ephemeris, period_s=period_s), None
    if fine and fine.signal.ephemeris.orbit:
        again = past_periastron(fine, fold, refined)
        work.is_carried = again is not None
    elif fine and fold.chance.false_alarms < _FOLD_FALSE_ALARMS:
        again = straightened(fine, refined)
    elif not before and _may_be_orbit(work.fold):
        envelope = 2 * np.abs(refined.motion(refined.epoch))
        again = replace(cube.signal, ephemeris=refined, envelope=tuple(envelope.tolist()))
        work.fine = Cube(again, header, clock, fine=True)
    if again is None and fold.pulse.snr > CLEAR_SNR and fold.smearing > _MAX_SMEARING:
        again = replace(cube.signal, ephemeris=refined)
    if again:
        work.cube = Cube(again, header, clock)
        if not before:
            work.given = measure_fold(cube, header, refine=False, may_double=may_double)


def _may_be_orbit(fold: Fold) -> bool:
    """Whether a signal that was found steady has gained more than a plain acceleration."""
    found, ephemeris = fold.signal.ephemeris, fold.ephemeris
    if is_polynomial(fold.signal) or found.acceleration_ms2 or not ephemeris.acceleration_ms2:
        return False
    return bool(ephemeris.jerk_ms3 or fold.lit_fraction < 0.99) and judge(fold).verdict != "rfi"
