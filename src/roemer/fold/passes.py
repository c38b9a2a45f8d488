"""Fold and refine a beam's signals, in as few passes over the beam as they need.

One pass serves nearly all. A clear signal is folded again if its refined ephemeris is so far from
the template that the pulse was smeared within the parts of its cube, or if it has gained an orbit.
Those that a far brighter one disturbs are folded again without it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from roemer.fold.binary import is_better, is_polynomial, past_periastron, straightened, with_orbit
from roemer.fold.chance import chance_with_orbit
from roemer.fold.cube import Cube, FineCube
from roemer.fold.filling import fill, fold_cubes
from roemer.fold.measure import Fold, Measurement, measure_given, measure_refined, measure_unrefined
from roemer.fold.profile import CLEAR_SNR
from roemer.fold.removal import BeamWithout, is_disturbed, to_take_out
from roemer.fold.verdict import judge
from roemer.forks import forked_map
from roemer.formats.observation.beam import Beam, beam_clock
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock

_MAX_BYTES = 1_500_000_000  # of cubes at a time
_MAX_REFOLDS, _MAX_TAKEN_OUT = 2, 2
_BRIGHT_SNR = 8.0  # from which a signal may be taken out
_MAX_SMEARING = 0.1  # costs 2.5% of the S/N
# Those that may gain an orbit: before folding, and after.
_MAX_FOLLOWED, _SEARCH_FALSE_ALARMS, _FOLD_FALSE_ALARMS = 100, 10.0, 1.0


@dataclass
class _Work:
    """One signal on its way."""

    signal: Signal  # as the search found it
    cube: Cube | None  # to be filled in the next pass
    fine: FineCube | None = None
    may_double: bool = False  # its period, if alternate turns differ
    fold: Fold | None = None  # the best so far
    given: Fold | None = None  # with its own ephemeris, while a refined one is in doubt
    is_carried: bool = False  # `cube` has an orbit that was carried past periastron

    @classmethod
    def starting(cls, signal: Signal, header: Header, clock: Clock, followed: bool) -> "_Work":
        fine = FineCube(signal, header, clock) if followed else None
        return cls(signal, Cube(signal, header, clock), fine, not signal.harmonic_reason)

    def fold_of(self, measured: Measurement) -> Fold:
        return (self.may_double and measured.doubled()) or measured.fold()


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
    given, work = measure_given(cube), _advanced(_Work(signal, cube))
    for _ in range(_MAX_REFOLDS):
        fill(beam, [work.cube] if work.cube else [], 1)
        _advanced(work)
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
        if fold.pulse.snr > _BRIGHT_SNR
        and at not in tried
        and not (fold.signal.harmonic_reason or fold.signal.machine_reason)
    }
    return max(bright, key=bright.__getitem__, default=None)


def _settled(beam: Beam, batch: list[_Work], threads: int, processes: int) -> list[Fold]:
    for _ in range(1 + _MAX_REFOLDS):
        fill(beam, [one for work in batch for one in (work.cube, work.fine) if one], threads)
        filled = [at for at, work in enumerate(batch) if work.cube]
        advanced = forked_map(_advanced, [batch[at] for at in filled], processes)
        for at, work in zip(filled, advanced, strict=True):
            batch[at] = work
    return [work.fold for work in batch if work.fold]


def _advanced(work: _Work) -> _Work:
    """Measure the cube that has been filled, and set up another if that would do better."""
    cube, fine, work.cube, work.fine = work.cube, work.fine, None, None
    if cube:
        is_first, fold = work.fold is None, work.fold_of(measure_refined(cube))
        if _take(work, fold) and not work.signal.harmonic_reason:
            _plan_again(work, cube, fine, is_first)
            if work.cube and is_first:
                work.given = work.fold_of(measure_unrefined(cube))
    return work


def _take(work: _Work, fold: Fold) -> bool:
    """Make this the work's fold, unless an earlier one is to be trusted more."""
    if before := work.fold:
        gains_orbit = bool(fold.ephemeris.orbit) and not work.signal.ephemeris.orbit
        if (gains_orbit and not before.ephemeris.orbit) or work.is_carried:
            if not is_better(fold.pulse.snr, before.pulse.snr):
                return False
        elif work.given and fold.pulse.surprise < work.given.pulse.surprise:
            work.fold = work.given  # what the refined one seemed to gain was not real
            return False
        if (gains_orbit and not work.signal.envelope[kepler.X]) or work.is_carried:
            fold = replace(fold, chance=chance_with_orbit(work.signal, before.chance, fold.chance))
    work.fold = replace(fold, signal=work.signal)
    return True


def _plan_again(work: _Work, cube: Cube, fine: FineCube | None, is_first: bool) -> None:
    """Give the work new cubes, if those that made its fold point to a better ephemeris."""
    fold, header = work.fold, cube.header
    assert fold
    period_s, clock = fold.ephemeris.period_s / (1 + fold.has_interpulse), cube.timing.clock
    refined, again = replace(fold.ephemeris, period_s=period_s), None
    if fine and fine.signal.ephemeris.orbit:
        again = past_periastron(fine, fold, refined)
        work.is_carried = again is not None
    elif fine and fold.chance.false_alarms < _FOLD_FALSE_ALARMS:
        again = straightened(fine, refined)
    elif is_first and _may_be_orbit(fold):
        envelope = 2 * np.abs(refined.motion(refined.epoch))
        again = replace(cube.signal, ephemeris=refined, envelope=tuple(envelope.tolist()))
        work.fine = FineCube(again, header, clock)
    if again is None and fold.pulse.snr > CLEAR_SNR and fold.smearing > _MAX_SMEARING:
        again = replace(cube.signal, ephemeris=refined)
    if again:
        work.cube = Cube(again, header, clock)


def _may_be_orbit(fold: Fold) -> bool:
    """Whether a signal that was found steady has gained more than a plain acceleration."""
    found, ephemeris = fold.signal.ephemeris, fold.ephemeris
    if is_polynomial(fold.signal) or found.acceleration_ms2 or not ephemeris.acceleration_ms2:
        return False
    return bool(ephemeris.jerk_ms3 or fold.lit_fraction < 0.99) and judge(fold).verdict != "rfi"
