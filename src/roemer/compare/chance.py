"""How often noise, anywhere in the survey, would give a source as good as this one."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from roemer.compare.aim import Position
from roemer.compare.detection import Aims, beam_of, dm_reach, is_sure
from roemer.compare.sky import unit_vectors, within
from roemer.formats.angles import separation_deg
from roemer.formats.tables.candidates import Candidate

_LISTED_FALSE_ALARMS = 10.0  # at least; the faintest rows that a search lists
_OWN_NOISE_WIDTHS, _OWN_NOISE_DAYS = 1.5, 0.25  # beams that overlap share their noise
_REACH_WIDTHS = 2.6
_NEIGHBOURS = 16  # that tell the density of noise rows at a frequency
_MOST_COUNTED = 12


class SurveyNoise:
    """The faint rows that stand alone show where in frequency and DM the searches put noise."""

    def __init__(self, lone_rows: Sequence[Candidate], aims: Aims) -> None:
        faint = [row for row in lone_rows if not is_sure(row)]
        self._aims = aims
        self._log_periods = np.sort(np.log([row.period_s for row in faint]))
        self._dms = np.sort([row.dm for row in faint])
        self._vectors = unit_vectors([a.position_deg for a in aims.values() if a.position_deg])
        self._near: dict[tuple[Position, float], int] = {}
        self._sizes = Counter(pointing for pointing, _ in aims)

    def over_survey(self, in_beam: float | None) -> float | None:
        return None if in_beam is None else float(f"{in_beam * len(self._aims):.3g}")

    def false_alarms(self, rows: Sequence[Candidate], windows: Sequence[float]) -> float | None:
        """In a beam. `windows` are the ranges of ln(frequency) in which further rows had to lie.

        Each further row multiplies by the number of noise rows that would match at all. Their
        strengths are combined by Fisher's method, for the best n rows and at a price for trying n.
        """
        if len(rows) == 1 or any(row.false_alarms is None for row in rows):
            return rows[0].false_alarms
        rows = sorted(rows, key=lambda row: row.false_alarms or 0)
        first, counted = rows[0], rows[:1]
        if not (least := first.false_alarms):
            return 0.0
        listed = max(_LISTED_FALSE_ALARMS, rows[-1].false_alarms or 0)
        surprise, log_sets = math.log(listed) - math.log(least), math.log(listed)
        window = max(windows)
        for row in rows[1 : 4 * _MOST_COUNTED]:
            if len(counted) < _MOST_COUNTED and all(self._are_independent(row, o) for o in counted):
                counted.append(row)
                surprise += math.log(listed) - math.log(row.false_alarms or 1e-300)
                matches = listed * self._beams_near(first) * self._share(first, row, window)
                log_sets += math.log(2 * matches / len(counted))
                tail = sum(surprise**k / math.factorial(k) for k in range(len(counted)))
                least = min(least, math.exp(min(log_sets - surprise + math.log(tail), 50)))
        return least

    def _are_independent(self, row: Candidate, other: Candidate) -> bool:
        if abs(float(row.epoch_mjd) - float(other.epoch_mjd)) > _OWN_NOISE_DAYS:
            return True
        one, two = self._aims[beam_of(row)], self._aims[beam_of(other)]
        if not (one.position_deg and two.position_deg):
            return False
        apart_arcmin = 60 * separation_deg(one.position_deg, two.position_deg)
        return apart_arcmin > _OWN_NOISE_WIDTHS * max(one.width_arcmin, two.width_arcmin)

    def _beams_near(self, row: Candidate) -> int:
        """Those in which a row would have been taken for this source, its pointing's among them."""
        aim = self._aims[beam_of(row)]
        if not aim.position_deg:
            return self._sizes[row.pointing]
        if (key := (aim.position_deg, aim.width_arcmin)) not in self._near:
            reach_arcmin = _REACH_WIDTHS * aim.width_arcmin
            self._near[key] = len(within(self._vectors, aim.position_deg, reach_arcmin))
        return max(self._near[key] + self._sizes[row.pointing] - 2, 1)

    def _share(self, first: Candidate, row: Candidate, window: float) -> float:
        """Of all noise rows, those that would match the first in frequency and DM."""
        count, at = len(self._dms), math.log(first.period_s)
        density = 1.0  # as if all lay within an e-fold
        if count > 1:
            place = int(np.searchsorted(self._log_periods, at))
            near = self._log_periods[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
            distances = np.sort(np.abs(near - at))[: _NEIGHBOURS if count > 64 else 4]
            density = max(len(distances) / count / (2 * distances[-1] + 1e-12), 0.2)
        reach = dm_reach(first, row.dm_error, 0.01)
        low, high = np.searchsorted(self._dms, [first.dm - reach, first.dm + reach])
        return float(min(density * window, 1) * (high - low + 1) / (count + 1))
