"""Fold and refine a beam's signals, in as few passes over the beam as they need.

One pass serves nearly all. A clear signal is folded again if its refined ephemeris is so far from
the template that the pulse was smeared within the parts of its cube, or if it has gained an orbit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from roemer.fold.binary import is_better, is_polynomial, straightened
from roemer.fold.chance import chance_with_orbit
from roemer.fold.cube import Cube, fill, fold_cubes
from roemer.fold.measure import Fold, measure_fold
from roemer.fold.refine import CLEAR_SNR
from roemer.formats.observation.beam import Beam, beam_clock
from roemer.formats.stores.sifted import Signal

_MAX_BYTES = 1_500_000_000  # of cubes at a time
_MAX_REFOLDS = 2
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


def measure_signals(beam: Beam, signals: Sequence[Signal], threads: int = 1) -> Iterator[Fold]:
    """The refined fold of each signal, in their order."""
    for batch in _batches(beam, signals):
        for _ in range(1 + _MAX_REFOLDS):
            fill(beam, [one for work in batch for one in (work.cube, work.fine) if one], threads)
            for work in batch:
                _advance(work, beam, may_double=not work.signal.harmonic_reason)
        yield from (work.fold for work in batch if work.fold)
        batch.clear()


def given_and_refined(beam: Beam, signal: Signal) -> tuple[Fold, Fold]:
    """For a known pulsar, which keeps its period and its model of motion."""
    (cube,) = fold_cubes(beam, [signal])
    given, work = (
        measure_fold(cube, beam.header, refine=False, may_double=False),
        _Work(signal, cube),
    )
    _advance(work, beam, may_double=False)
    for _ in range(_MAX_REFOLDS):
        fill(beam, [work.cube] if work.cube else [], 1)
        _advance(work, beam, may_double=False)
    return given, work.fold or given


def _batches(beam: Beam, signals: Sequence[Signal]) -> Iterator[list[_Work]]:
    clock, size, followed = beam_clock(beam.header), 0, 0
    batch: list[_Work] = []
    for signal in signals:
        work = _Work(signal, Cube(signal, beam.header, clock))
        likely = signal.false_alarms < _SEARCH_FALSE_ALARMS and not signal.harmonic_reason
        if likely and is_polynomial(signal) and followed < _MAX_FOLLOWED:
            work.fine, followed = Cube(signal, beam.header, clock, fine=True), followed + 1
        batch.append(work)
        size += sum(cube.nbytes for cube in (work.cube, work.fine) if cube)
        if size > _MAX_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _advance(work: _Work, beam: Beam, may_double: bool) -> None:
    """Measure the cube that has been filled, and set up another if that would do better."""
    cube, fine, work.cube, work.fine = work.cube, work.fine, None, None
    if cube is None:
        return
    fold, before = measure_fold(cube, beam.header, may_double=may_double), work.fold
    if before:
        gains_orbit = bool(fold.ephemeris.orbit) and is_polynomial(work.signal)
        if gains_orbit and not before.ephemeris.orbit:
            if not is_better(fold.pulse.snr, before.pulse.snr):
                return
        elif fold.pulse.snr < before.pulse.snr:
            return
        if gains_orbit:
            fold = replace(fold, chance=chance_with_orbit(work.signal, before.chance, fold.chance))
    work.fold = replace(fold, signal=work.signal)

    period_s = fold.ephemeris.period_s / (1 + fold.has_interpulse)
    refined, again = replace(fold.ephemeris, period_s=period_s), None
    if fine and fold.chance.false_alarms < _FOLD_FALSE_ALARMS:
        again = straightened(fine, refined)
    is_smeared = fold.pulse.snr > CLEAR_SNR and fold.smearing > _MAX_SMEARING
    if again is None and is_smeared and not work.signal.harmonic_reason:
        again = replace(cube.signal, ephemeris=refined)
    if again:
        work.cube = Cube(again, beam.header, cube.timing.clock)
