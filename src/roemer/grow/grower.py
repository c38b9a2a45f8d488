"""From short spectra to verdicts. `Grower` does the heavy steps, which a card can take over."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.coherent.spectra import Spectra, Transforms
from roemer.grow.chance import false_alarm_curve
from roemer.grow.climb import Climbed
from roemer.grow.fitting import make_limits
from roemer.grow.layout import Strip
from roemer.grow.regrow import Regrowth, plan_regrowth, regrow
from roemer.grow.schedule import REGROWN_FRACTION, Schedule
from roemer.grow.strip import follow
from roemer.grow.table import fold_chunks
from roemer.grow.verdict import ROUGH, Judge, Verdicts
from roemer.parallel import ordered_map

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_REGROWN = 0.2  # of a strip's time, however many signals it holds


class Found(NamedTuple):
    judge: Judge
    verdicts: Verdicts
    log_false_alarms: Floats


class Followed(NamedTuple):
    strip: Strip
    schedule: Schedule
    judge: Judge
    orbits: Climbed


class _Hopeful(NamedTuple):
    excess: float
    judge: Judge
    orbit: Climbed
    schedule: Schedule


class Grower:
    """Keeps the orbits with under exp(`log_most`) false alarms, in each schedule's trials."""

    def __init__(
        self, log_trials: Mapping[Schedule, float], log_most: float, threads: int = 1
    ) -> None:
        self._log_trials, self._log_most, self._threads = log_trials, log_most, threads

    def each_piece(
        self, grow: Callable[[Item], Iterator[Result]], pieces: Iterable[Item]
    ) -> Iterator[Result]:
        return chain.from_iterable(map(grow, pieces))

    def each_batch(
        self, grow: Callable[[Sequence[Strip]], Result], strips: Sequence[Strip]
    ) -> Iterator[Result]:
        return ordered_map(grow, [[strip] for strip in strips], self._threads)

    def transforms(self, samples: Floats32) -> Transforms:
        return Transforms(samples, self._threads)

    def follow(self, source: Spectra, strips: Sequence[Strip]) -> Iterator[Followed]:
        """Those that end with no orbit may be left out."""
        for strip in strips:
            table = fold_chunks(source, strip.cell.template, strip.middle, strip.reach)
            for schedule in strip.schedules:
                cell = schedule.cell
                judge = Judge(source, cell, make_limits(cell.orbits, cell.chunk_s, strip.middle))
                orbits = follow(table, judge, schedule, strip.bins, self.least_score(schedule))
                yield Followed(strip, schedule, judge, orbits)

    def regrow(self, plans: Sequence[Regrowth]) -> list[Climbed]:
        return list(map(regrow, plans))

    def least_score(self, schedule: Schedule) -> float:
        floor, hope = self._floor_and_hope(schedule)
        return min(floor, hope + ROUGH)

    def grow(self, source: Spectra, strips: Sequence[Strip]) -> list[Found]:
        found, hopefuls = [], dict[Strip, list[_Hopeful]]()
        for strip, schedule, judge, orbits in self.follow(source, strips):
            floor, hope = self._floor_and_hope(schedule)
            if len(own := np.flatnonzero(orbits.scores > floor - ROUGH)):
                verdicts = judge.verdicts(orbits.at(own))
                rarities = np.interp(verdicts.scores, *false_alarm_curve(schedule))
                found.append(Found(judge, verdicts, self._log_trials[schedule] - rarities))
            for index in np.flatnonzero(orbits.scores > hope).tolist():
                one = orbits.at(np.array([index]))
                hopeful = _Hopeful(one.scores[0] - hope, judge, one, schedule)
                hopefuls.setdefault(strip, []).append(hopeful)
        plans = [
            plan_regrowth(first, one, wider, self._log_trials[schedule] - self._log_most)
            for strip, own_hopefuls in hopefuls.items()
            for _, first, one, schedule in _worth_regrowing(own_hopefuls, strip.seconds)
            for wider in schedule.wider
        ]
        for plan, orbits in zip(plans, self.regrow(plans), strict=True):
            if len(orbits.scores):  # it is counted as if all of the wider orbits had been searched
                verdicts = plan.judge.verdicts(orbits)
                logs = plan.floor + self._log_most - verdicts.scores
                found.append(Found(plan.judge, verdicts, logs))
        return [
            Found(judge, Verdicts._make(part[is_kept] for part in verdicts), logs[is_kept])
            for judge, verdicts, logs in found
            if (is_kept := logs < self._log_most).any()
        ]

    def _floor_and_hope(self, schedule: Schedule) -> tuple[float, float]:
        """The scores that are kept, and that are worth a second look."""
        scores, rarities = false_alarm_curve(schedule)
        hoped = math.log(schedule.regrow_s / (REGROWN_FRACTION * schedule.seconds))
        wanted = self._log_trials[schedule] - self._log_most, hoped
        floor, hope = np.interp(wanted, rarities, scores).tolist()
        return floor, hope


def _worth_regrowing(hopefuls: list[_Hopeful], strip_s: float) -> Iterator[_Hopeful]:
    """The best at each spin, as far as the time allows."""
    spins: list[float] = []
    left_s = _MOST_REGROWN * strip_s
    for one in sorted(hopefuls, key=lambda one: -one.excess):
        spin = float(one.judge.mean_spins(one.orbit)[0])
        if left_s > 0 and all(abs(spin - other) > one.judge.cell.margin for other in spins):
            spins.append(spin)
            left_s -= one.schedule.regrow_s
            yield one
