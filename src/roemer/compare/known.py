"""Recognise known pulsars by position, DM and spin, and list those that were missed.

A row is `known` where a new pulsar would hardly fit as well. A near miss is named as a doubt.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from roemer.compare.aim import Aim
from roemer.compare.detection import Aims, BeamName, add_doubt, beam_of, dm_reach
from roemer.compare.sky import unit_vectors, within
from roemer.compare.spin import Spin, expected_spin, seen_spin
from roemer.formats.ancillary.catalogue import KnownPulsar
from roemer.formats.angles import separation_deg
from roemer.formats.tables.candidates import Candidate

if TYPE_CHECKING:
    from roemer.formats.ancillary.par import Par

_MATCH_WIDTHS = 3.0  # bright pulsars are seen through sidelobes
_DOUBT_ARCMIN = 30.0  # farther still
_UNTIMED_ARCMIN = 5.0  # the catalogue puts most of a cluster's pulsars at its centre
_SEEN_WIDTHS = 0.5  # within the half-power radius, a pulsar should have been seen
_FOLDED_SNR = 7.0
_SPIN_DOUBT = 1.5e-4  # an old entry, a glitch, or a wide orbit that nobody has noticed
_RATIOS = sorted(
    {Fraction(top, bottom) for top in range(1, 17) for bottom in range(1, 17)},
    key=lambda ratio: (ratio.numerator * ratio.denominator, ratio),
)
_LOG_RATIOS = np.log([float(ratio) for ratio in _RATIOS])
_SPIN_E_FOLDS = 2.0  # over which new pulsars spread
# The chance that a new pulsar fits as well: of a match with no fault, and of any other.
_PLAIN_CHANCE, _ODD_CHANCE = 0.03, 3e-4


@dataclass(frozen=True)
class Known:
    pulsars: Sequence[KnownPulsar]
    solutions: Mapping[str, "Par"]
    """By name, of those in `known_pars`."""
    folded: Mapping[BeamName, Mapping[str, float]]
    """The S/N that each beam gave with those solutions."""


@dataclass(frozen=True)
class Sighting:
    """A known pulsar that lies in a beam."""

    pulsar: KnownPulsar
    beam: BeamName
    offset_arcmin: float
    found: bool
    snr_fold: float | None


@dataclass(slots=True)
class _Nearby:
    pulsar: KnownPulsar
    solution: "Par | None"
    offset_arcmin: float
    is_in_reach: bool
    anywhere: Spin | None = None  # in its orbit, at the date of this beam
    found: Spin | None = None  # that of its fundamental's row in this beam
    elsewhere: Sequence[Spin] = ()  # those in all beams of the pointing


def merged(solved: Sequence[KnownPulsar], catalogue: Sequence[KnownPulsar]) -> list[KnownPulsar]:
    """A timing solution replaces the catalogue's entry for its pulsar, whatever the two names."""
    pulsars, others = [], list(catalogue)
    for one in solved:
        same = next((other for other in others if _are_one(one, other)), None)
        if same:
            others.remove(same)
        entry = same or one
        flux_mjy, cluster = one.s1400_mjy or entry.s1400_mjy, one.cluster or entry.cluster
        pulsars.append(replace(one, s1400_mjy=flux_mjy, cluster=cluster))
    return pulsars + others


def _are_one(solved: KnownPulsar, other: KnownPulsar) -> bool:
    reach_hz = 3e-5 * other.frequency_hz + (other.frequency_error_hz or 0)
    return solved.name == other.name or (
        abs(solved.frequency_at_hz(other.epoch_mjd or 0) - other.frequency_hz) <= reach_hz
        and separation_deg((solved.ra_deg, solved.dec_deg), (other.ra_deg, other.dec_deg)) < 0.5
    )


def match_known(rows: list[Candidate], aims: Aims, known: Known) -> list[Sighting]:
    """Mark the rows that are known pulsars or their harmonics."""
    by_beam, by_pointing = defaultdict(list), defaultdict(list)
    for row in rows:
        by_beam[beam_of(row)].append(row)
    for beam in aims:
        by_pointing[beam[0]].append(beam)
    sky, sightings = _Sky(known), []
    for beams in by_pointing.values():
        nearby = {beam: sky.around(aims[beam]) for beam in beams}
        for beam in beams:
            for row in by_beam[beam]:
                _match(row, aims[beam], nearby[beam], last=False)
        # A pulsar bright enough to fill far beams is still that pulsar, if it has one spin in all.
        seen, spins = {}, defaultdict(list)
        for one in chain(*nearby.values()):
            if one.found:
                seen[one.pulsar.name] = one
                spins[one.pulsar.name].append(one.found)
        for beam in beams:
            near = {one.pulsar.name: one for one in nearby[beam]}
            for name, one in seen.items():
                near[name] = near.get(name) or _from_afar(one, aims[beam])
                near[name].elsewhere = spins[name]
            for row in by_beam[beam]:
                _match(row, aims[beam], list(near.values()), last=True)
            names, snrs = {row.known_as for row in by_beam[beam]}, known.folded.get(beam, {})
            sightings += [
                Sighting(one.pulsar, beam, one.offset_arcmin, name in names, snrs.get(name))
                for name, one in near.items()
                if name in names
                or snrs.get(name, 0) >= _FOLDED_SNR
                or one.offset_arcmin
                <= _SEEN_WIDTHS * aims[beam].width_arcmin * (1 + (name in snrs))
            ]
    return sightings


class _Sky:
    def __init__(self, known: Known) -> None:
        self._known = known
        self._vectors = unit_vectors([(one.ra_deg, one.dec_deg) for one in known.pulsars])
        self._errors_arcmin = np.array(
            [
                max(180 * (one.position_error_deg or 0), _UNTIMED_ARCMIN * (not one.is_timed))
                for one in known.pulsars
            ]
        )
        self._most_error_arcmin = float(self._errors_arcmin.max(initial=0))

    def around(self, aim: Aim) -> list[_Nearby]:
        if not aim.position_deg:
            return []
        reach_arcmin = _MATCH_WIDTHS * aim.width_arcmin
        farthest_arcmin = reach_arcmin + _DOUBT_ARCMIN + self._most_error_arcmin
        at = within(self._vectors, aim.position_deg, farthest_arcmin)
        chords = np.linalg.norm(self._vectors[at] - unit_vectors([aim.position_deg]), axis=1)
        offsets = 120 * np.degrees(np.arcsin(np.minimum(chords / 2, 1)))
        beyond = offsets - self._errors_arcmin[at] - reach_arcmin
        pulsars, solutions = self._known.pulsars, self._known.solutions
        return [
            _Nearby(pulsars[k], solutions.get(pulsars[k].name), offset, excess <= 0)
            for k, offset, excess in zip(
                at.tolist(), offsets.tolist(), beyond.tolist(), strict=True
            )
            if excess <= _DOUBT_ARCMIN
        ]


def _from_afar(one: _Nearby, aim: Aim) -> _Nearby:
    place = one.pulsar.ra_deg, one.pulsar.dec_deg
    offset_arcmin = 60 * separation_deg(place, aim.position_deg or place)
    return _Nearby(one.pulsar, one.solution, offset_arcmin, False)


def _match(row: Candidate, aim: Aim, nearby: list[_Nearby], last: bool) -> None:
    """The first round takes only fundamentals with no fault. Those then tell their harmonics."""
    if row.known_as or not (nearby := [one for one in nearby if _is_near_in_dm(row, one.pulsar)]):
        return
    seen = seen_spin(row, aim)
    # An orbit is worked out only where it matters, since that is slow.
    ranges = [_anywhere(one, row, aim) for one in nearby]
    offsets = np.array([seen.log_hz - spin.log_hz for spin in ranges])
    loose = np.array([spin.reach + seen.reach + seen.sweep + _SPIN_DOUBT for spin in ranges])
    # Ratios are tried from the simplest, for as long as a match would mean something.
    tried = max(1, int(_PLAIN_CHANCE / (2 * loose.sum()))) if last else 1
    doubt = ""
    for rank, k in np.argwhere(np.abs(offsets - _LOG_RATIOS[:tried, None]) <= loose).tolist():
        one, ratio = nearby[k], _RATIOS[rank]
        spins = [_expected(other, row, aim, is_harmonic=rank > 0) for other in nearby]
        miss, reach = seen.over(ratio).miss(spins[k])
        # A vague entry nearby takes nothing from a close match.
        window = sum(max(min(spin.reach + seen.reach, reach), miss) for spin in spins)
        is_crowded = bool(one.pulsar.cluster) or len(nearby) > 2
        chance = (rank + 1) * 2 * window / _SPIN_E_FOLDS * (is_crowded or _dm_share(row, one))
        is_spin_firm = is_crowded or one.pulsar.is_timed or one.solution
        is_in_reach = one.is_in_reach or any(map(seen.over(ratio).overlaps, one.elsewhere))
        fault = ""
        if not _has_dm(row, one.pulsar):
            fault = f"its DM is {one.pulsar.dm:g}"
        elif miss > reach and is_spin_firm:
            fault = "its orbit gives another period" if one.solution and one.pulsar.speed else ""
            fault = fault or "its period differs"
        elif not (is_in_reach or (aim.may_be_tied and chance < _ODD_CHANCE)):
            fault = f"it lies {one.offset_arcmin:.2g}′ away"
        elif chance >= (_ODD_CHANCE if rank or miss > reach else _PLAIN_CHANCE):
            fault = "that may be chance"
        if not fault:
            row.verdict = "harmonic" if rank and one.found else "known"
            row.reason, row.known_as = f"{ratio} × its frequency" * bool(rank), one.pulsar.name
            one.found = one.found or (None if rank else seen)
            return
        doubt = doubt or f"resembles {f'{ratio} × ' * bool(rank)}{one.pulsar.name}, but {fault}"
    if doubt and last:
        add_doubt(row, doubt)


def _anywhere(one: _Nearby, row: Candidate, aim: Aim) -> Spin:
    one.anywhere = one.anywhere or expected_spin(one.pulsar, None, row, aim)
    return one.anywhere


def _expected(one: _Nearby, row: Candidate, aim: Aim, is_harmonic: bool) -> Spin:
    if is_harmonic and one.found:
        return Spin(one.found.log_hz, one.found.reach + one.found.sweep)
    if not one.solution:
        return _anywhere(one, row, aim)
    return expected_spin(one.pulsar, one.solution, row, aim)


def _is_near_in_dm(row: Candidate, pulsar: KnownPulsar) -> bool:
    """A time series of DM 0 is one whose header gives none."""
    if pulsar.dm is None or not (row.dm_error or row.dm):
        return row.verdict != "rfi"
    errors = (row.dm_error or 0) + (pulsar.dm_error or 0)
    return abs(row.dm - pulsar.dm) <= 4 * errors + 0.05 * pulsar.dm + 0.5


def _has_dm(row: Candidate, pulsar: KnownPulsar) -> bool:
    """A time series says only that the pulsar's DM is near its own."""
    if pulsar.dm is None or not row.dm_error:
        return True
    return abs(row.dm - pulsar.dm) <= dm_reach(row, pulsar.dm_error, 0.001)


def _dm_share(row: Candidate, one: _Nearby) -> float:
    """Of new pulsars in the field, those whose DM would match."""
    if not (one.pulsar.dm and row.dm):
        return 1.0
    reach = dm_reach(row, one.pulsar.dm_error, 0.001 if row.dm_error else 0.05)
    return min(reach / one.pulsar.dm, 1.0)
