"""A source's beams in a survey: those with its rows, and the others that point at it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import erfa
import numpy as np

from roemer.compare.aim import Aim, Position
from roemer.compare.detection import is_sure
from roemer.config.manifest import Beam
from roemer.errors import InputError, UsageError
from roemer.export.choice import Choice, choose
from roemer.export.cleaned import as_searched
from roemer.formats.angles import separation_deg
from roemer.formats.observation.overrides import unknown_for_barycentre
from roemer.formats.observation.reader import open_observation
from roemer.formats.tables.candidates import Candidate
from roemer.orbit.ephemeris import Ephemeris
from roemer.solve.days import Day
from roemer.solve.periods import day_numbers
from roemer.solve.series import Series
from roemer.survey.state import Survey
from roemer.terminal import say

_ENOUGH_DAYS = 3
_SAME_PERIOD = 0.03  # no orbit moves a period by more
_RATIOS = np.array([1, 2, 1 / 2, 3, 1 / 3])  # at which one pulsar may be listed
_NEAREST = 3  # beams of one pointing: tied ones may be hundreds, with the width of their dishes
_LEAST_TURNS = 32


@dataclass(frozen=True)
class Target:
    name: str
    rows: dict[Beam, Candidate]  # the best in each beam
    period_s: float
    dm: float
    position: Position | None
    width_arcmin: float

    @classmethod
    def of(cls, survey: Survey, name: str | None, ranks: Sequence[int]) -> "Target":
        choices = [Choice(sources=[name])] if name else []
        choices += [Choice(ranks)] if ranks else []
        listed = [
            (beam, row)
            for choice in choices
            for beam, own in choose(survey, choice, []).items()
            for row in own
        ]
        listed.sort(key=lambda pair: (pair[1].is_judged, -(pair[1].snr_fold or 0), pair[1].rank))
        rows: dict[Beam, Candidate] = {}
        for beam, row in listed:
            rows.setdefault(beam, row)
        best = next(iter(rows.values()))
        for row in rows.values():
            _check_same(best, row)
        weights = np.array([(row.snr_fold or 1.0) ** 2 for row in rows.values()])
        aims = [survey.aim(beam) for beam in rows]
        dm = float(np.average([row.dm for row in rows.values()], weights=weights))
        name = name or best.source or f"P{best.period_s * 1e3:.4f}ms"
        width_arcmin = min(aim.width_arcmin for aim in aims)
        return cls(name, rows, best.period_s, dm, _mean_position(aims), width_arcmin)

    def ephemerides(self) -> dict[Beam, Ephemeris]:
        """Those to start from. A faint row is better found again, if enough others are sure."""
        every = {
            beam: replace(
                row.ephemeris, period_s=row.period_s / _ratio(row.period_s, self.period_s)
            )
            for beam, row in self.rows.items()
        }
        sure = {beam: one for beam, one in every.items() if is_sure(self.rows[beam])}
        return sure if count_days(list(sure.values())) >= _ENOUGH_DAYS else every

    def others(self, survey: Survey) -> list[Beam]:
        """Those without a row whose half-power circles overlap that of its narrowest."""
        if not self.position:
            return []
        near = []
        for beam in survey.beams:
            if beam not in self.rows and (aim := survey.aim(beam)).position_deg:
                apart_arcmin = 60 * separation_deg(self.position, aim.position_deg)
                if apart_arcmin <= (aim.width_arcmin + self.width_arcmin) / 2:
                    near.append((apart_arcmin, beam))
        taken, chosen = Counter(beam.pointing for beam in self.rows), []
        for _, beam in sorted(near, key=lambda pair: pair[0]):
            taken[beam.pointing] += 1
            chosen += [beam] * (taken[beam.pointing] <= _NEAREST)
        return chosen


def count_days(rows: Sequence[Ephemeris]) -> int:
    times_s = np.sort([row.epoch.seconds_since(rows[0].epoch) for row in rows])
    return int(day_numbers(times_s).max()) + 1 if rows else 0


def _mean_position(aims: Sequence[Aim]) -> Position | None:
    """Of the narrowest beams: an incoherent one's centre is not where the tied ones saw it."""
    placed = [(aim.width_arcmin, aim.position_deg) for aim in aims if aim.position_deg]
    places = [place for width_arcmin, place in placed if width_arcmin <= 2 * min(placed)[0]]
    if len(set(places)) < 2:
        return places[0] if places else None
    ra, dec = np.degrees(erfa.c2s(erfa.s2c(*np.radians(places).T).mean(axis=0)))
    return float(ra % 360), float(dec)


def _ratio(period_s: float, to_s: float) -> float:
    return float(_RATIOS[np.abs(np.log(period_s / to_s / _RATIOS)).argmin()])


def _check_same(best: Candidate, row: Candidate) -> None:
    off = abs(row.period_s / best.period_s / _ratio(row.period_s, best.period_s) - 1)
    leeway = 5 + 0.2 * best.dm + 5 * ((row.dm_error or 0) + (best.dm_error or 0))
    if off > _SAME_PERIOD or abs(row.dm - best.dm) > leeway:
        first, second = (f"{one.period_s * 1e3:.4f} ms at DM {one.dm:.1f}" for one in (best, row))
        raise UsageError(
            f"Ranks {best.rank} and {row.rank} are different pulsars: {first}, and {second}. "
            "Choose the rows of one."
        )


@dataclass(frozen=True)
class Reader:
    """Reads each beam once, through the mask that it was searched with, and keeps its series."""

    survey: Survey
    target: Target
    scratch: Path
    warnings: list[str] = field(default_factory=list)

    def day(self, beam: Beam, row: Ephemeris | None) -> Day:
        survey, period_s = self.survey, self.target.period_s
        data = open_observation(beam.files(), survey.config.header)
        header = data.header
        if unknown := unknown_for_barycentre(header) or ("" if header.tstart else "it has no date"):
            raise InputError(
                f"its times cannot be compared with another day's: {unknown}. Give that in the "
                "config's `header` section, and run again."
            )
        if header.duration_s < _LEAST_TURNS * period_s:
            raise InputError(f"it holds fewer than {_LEAST_TURNS} turns of the pulsar.")
        if (
            row
            and header.tstart
            and abs(row.epoch.seconds_since(header.tstart)) > header.duration_s + 700
        ):
            raise InputError(
                "its row is of another date. `roemer run` brings the table up to date."
            )
        say(f"Reading {beam}")
        cleaned = as_searched(survey, beam, data, self.warnings)
        series = Series(cleaned, self.target.dm, period_s, self.scratch / beam.id)
        return Day(str(beam), header, series.fold, row)
