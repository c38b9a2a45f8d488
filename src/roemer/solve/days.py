"""From the beams of one source to its orbit: time, solve, refold, and look in the other beams."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from roemer.arrays import Complexes, Floats
from roemer.compare.aim import Position
from roemer.formats.observation.header import Header
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import LIGHT_M_S
from roemer.solve import model, timing
from roemer.solve.aliases import Alias, Answer, solve_orbit
from roemer.solve.arrivals import Arrivals
from roemer.solve.faint import Hypothesis, Look, false_alarms, look
from roemer.solve.fit import fit, posterior
from roemer.solve.site import SourceClock
from roemer.solve.solution import square_root
from roemer.solve.subints import Path, Subints
from roemer.solve.timing import Toas, Tracked
from roemer.terminal import counted

FALSE_ALARMS = 0.01  # over all the other beams. A tenth of it where one would decide the alias.
_LEAST_SNR = 5.0
_OVERFITTED, _KEPT = 20.0, 0.9  # what a beam's own path may gain on the true one, in and of S/N²
_ROUNDS = 4
_STRAY_SIGMAS, _LEAST_KEPT = 3.5, 0.75
_ALIASES, _LEAST_PROBABILITY = 8, 0.003  # that the other beams are folded with


@dataclass(eq=False)
class Day:
    """One beam, and what has been measured in it."""

    name: str
    header: Header
    refold: Callable[[Path], Subints]
    row: Ephemeris | None = None  # what the search found, at the barycentre of the beam's centre
    fold: Tracked | None = None
    toas: Toas | None = None  # if it counts
    strays: int = 0  # arrival times that were left out
    snr: float = 0.0
    false_alarms: float | None = None  # if it was folded with the solution alone


@dataclass(eq=False)
class Source:
    """All the beams of one pulsar. `solve` fills in the rest."""

    days: Sequence[Day]
    dm: float
    position: Position | None
    offset_rad: float
    warnings: list[str] = field(default_factory=list)
    stack: tuple[int, float, float] | None = None  # of the other beams: count, false alarms, S/N

    def __post_init__(self) -> None:
        self.clocks: dict[Day, SourceClock] = {}
        self.add(self.days)
        rows = [day.row for day in self.days if day.row]
        self.period_s = float(np.median([row.period_s for row in rows]))
        self.epoch = Mjd.from_days(f"{np.mean([row.epoch.days for row in rows]):.2f}")
        self.template: Complexes = np.zeros(0, dtype=np.complex128)
        self._by_run = True  # until an orbit has counted the turns where the pulsar was lost

    def add(self, days: Sequence[Day]) -> None:
        self.clocks |= {day: SourceClock.of(day.header, self.dm, self.position) for day in days}
        self.days = sorted(self.clocks, key=lambda day: self.clocks[day].start)

    def profiles(self) -> dict[str, Complexes]:
        """Stacks of the beams that the search found it in, and of the others, over their noise."""
        profiles, count = {}, timing.count_harmonics(self.template, 0.01) + 4
        for label, has_row in (("found by the search", True), ("the other beams", False)):
            if folds := [day.fold for day in self.days if day.fold and bool(day.row) == has_row]:
                profile, noise = timing.stacked(folds, self.template)
                profiles[label] = (profile * np.sqrt(2 / noise))[:count]
        return profiles

    @property
    def timed(self) -> list[tuple[Day, Toas]]:
        return [(day, day.toas) for day in self.days if day.toas]

    def arrivals(self) -> Arrivals:
        beams = [(self.clocks[day], toas) for day, toas in self.timed]
        return Arrivals(beams, self.epoch, self.period_s, self.offset_rad, self._by_run)

    def solve(self) -> Answer:
        """From the beams that have a row."""
        plain = {day: self._row_fold(day, day.row) for day in self.days if day.row}
        for day, fold in plain.items():
            day.fold = self._followed(day, fold)
            if day.fold.snr(timing.own_template(day.fold)) < _LEAST_SNR:
                self.warnings.append(f"{day.name} does not show the pulse of its row.")
                day.row = day.fold = None
        if not (found := [day for day in plain if day.row]):
            return Answer("no fit", "No beam shows the pulsar when it is folded whole.", [])
        followed = [day for day in found if day.fold is not plain[day]]
        answer = self._from_folds(found)
        if answer.verdict == "no fit" and answer.aliases:
            # A faint pulse may have been followed into noise. The others' orbit may find it again.
            bright = [day for day in found if day.snr > 2 * _LEAST_SNR]
            if 1 < len(bright) < len(found):
                for day in (day for day in found if day not in bright):
                    self.warnings.append(f"No orbit fits with the row of {day.name}. It is unused.")
                    day.row = day.fold = day.toas = None
                answer = self._from_folds(bright)
            elif followed:
                for day in followed:
                    day.fold = plain[day]
                answer = self._from_folds(found)
        self.warnings += [
            f"{day.name}: left out {counted(day.strays, 'arrival time')} that no orbit fits."
            for day, _ in self.timed
            if day.strays
        ]
        return answer

    def _from_folds(self, days: Sequence[Day]) -> Answer:
        self._time(days)
        self._by_run = True
        answer = self._extended(days, self._solved(None))
        if answer.verdict == "no fit" and answer.aliases:
            answer = self._extended(days, self._solved(answer, thorough=True))
        return answer

    def _extended(self, days: Sequence[Day], answer: Answer) -> Answer:
        """A fold may hold a part of its beam. Even an orbit that does not quite fit extends it."""
        for _ in range(_ROUNDS):
            before, fits = [day.snr**2 for day in days], answer.verdict != "no fit"
            taken = self._refold(days, answer.aliases[0], fits) if answer.aliases else []
            if not (fits or any(taken)):
                break
            self._time(days, answer.aliases[0].orbit)
            self._by_run = not all(taken)
            answer = self._solved(answer, thorough=fits)
            gains = (_KEPT * day.snr**2 - old for day, old in zip(days, before, strict=True))
            if max(gains) < 0 and fits == (answer.verdict != "no fit"):
                break
        return answer

    def _solved(self, known: Answer | None, thorough: bool = False) -> Answer:
        answer = self._without_strays(solve_orbit(self.arrivals(), known, thorough=False))
        if thorough and answer.verdict == "no fit":
            answer = self._without_strays(solve_orbit(self.arrivals(), known))
        return answer

    def _without_strays(self, answer: Answer) -> Answer:
        """A fold goes astray before it loses the pulse, and gas beside an eclipse delays it."""
        if not answer.aliases:
            return answer
        whole, trial = dict(self.timed), answer.aliases[0].trials.take(slice(1))
        most = _STRAY_SIGMAS + (answer.verdict != "no fit")
        while True:
            data = self.arrivals()
            trial = fit(data, trial.orbits, trial.kinds, 10, answer.slack)
            sigmas = data.surprises(trial.orbits, posterior(data, trial)[0][0])
            day, toas = self.timed[beam := data.beams[sigmas.argmax()]]
            if sigmas.max() < most or len(toas.turns) <= _LEAST_KEPT * len(whole[day].turns):
                break
            day.toas = toas.take(sigmas[data.beams == beam] < sigmas.max())
        if sigmas.max() < most and dict(self.timed) != whole:
            nearest = Answer("no fit", "", [replace(answer.aliases[0], trials=trial)])
            if (again := solve_orbit(data, nearest, thorough=False)).verdict != "no fit":
                for day, toas in self.timed:
                    day.strays += len(whole[day].turns) - len(toas.turns)
                return again
        for day, toas in whole.items():
            day.toas = toas
        return answer

    def _row_fold(self, day: Day, row: Ephemeris) -> Tracked:
        clock = self.clocks[day]
        if day.header.position_deg != self.position:
            clock = SourceClock.of(day.header, self.dm, day.header.position_deg)

        def path(times_s: Floats) -> Floats:
            return row.turns(clock.start, clock.arrival_s(times_s, clock.start))

        return Tracked(day.refold(path), path)

    def _followed(self, day: Day, fold: Tracked) -> Tracked:
        template = timing.own_template(fold)
        if timing.is_steady(fold, template) and fold.snr(template) > 2 * _LEAST_SNR:
            return fold
        # The phase may curve as much as the row says, or as the days' periods differ.
        half_s, rows = day.header.duration_s / 2, [one.row for one in self.days if one.row]
        curved = np.diff(fold.path(np.linspace(0, 2 * half_s, 9)), 2)
        speed = np.ptp([row.period_s for row in rows]) / self.period_s
        least = max(LIGHT_M_S * speed / (8 * half_s), 1.0) * half_s**2 / LIGHT_M_S / self.period_s
        turns = max(16 * float(np.sqrt(np.mean(curved**2))), least)
        return timing.followed(fold, day.refold, math.pi * turns)

    def _time(self, days: Sequence[Day], orbit: Floats | None = None) -> None:
        """Straighten these days' folds, and time them with one template, made of them all."""
        folds = [day.fold for day in days if day.fold]
        template = timing.own_template(
            max(folds, key=lambda one: np.abs(one.subints.profile).max())
        )
        for _ in range(2):
            folds = [timing.straightened(fold, template) for fold in folds]
            template = timing.template_of(*timing.stacked(folds, template))
        self.template = template
        for day, fold in zip(days, folds, strict=True):
            day.fold = timing.straightened(fold, template)
            self._measure(day, day.fold, orbit)

    def _measure(self, day: Day, fold: Tracked, orbit: Floats | None) -> None:
        pb_s = day.row.orbit.pb_s if day.row and day.row.orbit else math.inf
        pb_s = pb_s if orbit is None else 2 * math.pi / orbit[model.N]
        day.snr, day.strays = fold.snr(self.template), 0
        day.toas = timing.arrival_times(fold, self.template, day.header.duration_s / pb_s)

    def _refold(self, days: Sequence[Day], alias: Alias, fits: bool) -> list[bool]:
        """Take the orbit's path where it folds better than a beam's own, or if it fits, as well."""
        taken = []
        for day in days:
            path = self.hypothesis(day, alias).path
            fold = timing.straightened(Tracked(day.refold(path), path), self.template)
            least = _KEPT * day.snr**2 - _OVERFITTED if fits else day.snr**2 + _OVERFITTED
            taken.append(fold.snr(self.template) ** 2 > least)
            day.fold = fold if taken[-1] else day.fold
        return taken

    def hypothesis(self, day: Day, alias: Alias) -> Hypothesis:
        clock, root = self.clocks[day], square_root(alias.covariances[0])

        def table(times_s: Floats) -> tuple[Floats, Floats]:
            arrival_s = clock.arrival_s(times_s, self.epoch)
            return arrival_s, model.evaluate(alias.orbit, arrival_s, clock.sky_s(times_s))[0]

        def path(times_s: Floats) -> Floats:
            arrival_s, leads = table(times_s)
            return np.asarray((arrival_s + leads[:, model.VALUE]) / self.period_s)

        def spread(times_s: Floats) -> Floats:
            return np.asarray(table(times_s)[1][:, : model.VALUE] @ root / self.period_s)

        return Hypothesis(alias.probability, path, spread)

    def with_others(self, answer: Answer) -> Answer:
        """Fold the beams with no row. Those that count sharpen the orbit for a second try."""
        if answer.verdict == "no fit":
            return answer
        others = [day for day in self.days if not day.row]
        looks: dict[Day, Look] = {}
        for _ in range(2):
            limit = FALSE_ALARMS / max(len(others), 1) / (1 if answer.verdict == "unique" else 10)
            likely = [one for one in answer.aliases if one.probability > _LEAST_PROBABILITY]
            likely = likely[:_ALIASES] or answer.aliases[:1]
            taken = []
            for day in (day for day in others if not day.toas):
                hypotheses = [self.hypothesis(day, alias) for alias in likely]
                looks[day] = seen = look(day.refold, hypotheses, self.template)
                day.fold, day.snr = seen.fold, seen.snr
                day.false_alarms = false_alarms([seen], [1.0])[0]
                if day.false_alarms < limit:
                    day.fold = timing.straightened(seen.fold, self.template)
                    self._measure(day, day.fold, answer.aliases[0].orbit)
                    taken.append(day)
            if not taken:
                break
            if (again := solve_orbit(self.arrivals(), answer)).verdict == "no fit":
                for day in taken:
                    day.toas = None
                    self.warnings.append(f"{day.name} shows a pulse, but no orbit fits with it.")
                break
            answer = again
        if len(looks) > 1:
            durations_s = [day.header.duration_s for day in looks]
            self.stack = len(looks), *false_alarms(list(looks.values()), durations_s)
        return answer
