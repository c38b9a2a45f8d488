"""The S/N at which growth should find each of some pulsars."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from roemer.arrays import Complexes, Floats
from roemer.grow.chance import false_alarm_curve, scoring_snr, surviving_snr
from roemer.grow.layout import Layout
from roemer.grow.menu import Band, Shapes, needed_snr, needed_turns
from roemer.grow.schedule import Schedule, make_schedule
from roemer.population.seen import Seen

# An orbit that is larger than a cell's by some factor needs this power of it in S/N.
_OVERSIZE_POWER, _MOST_OVERSIZE = 0.5, 4.0
_LEAST_LEFT = 0.3  # of the S/N, in the nearest DM trial


@dataclass(frozen=True, eq=False)
class _OwnShapes(Shapes):
    own: Complexes = field(kw_only=True)

    @cached_property
    def harmonics(self) -> Complexes:
        return self.own


def needed_snrs(layout: Layout, seen: Seen, false_alarms: float, kept: Floats | None) -> Floats:
    """In a segment, for half of the pulsars like each. `false_alarms` are those of all the layout.

    `kept` is each harmonic's power along the best orbit, in a search that names its orbits.
    """
    plan, hz, best = layout.plan, seen.spin_hz, np.full(len(seen.spin_hz), np.inf)
    zones = defaultdict[tuple[tuple[float, float], tuple[int, ...]], list[Schedule]](list)
    for schedule, own in layout.dm_indices.items():
        zones[schedule.cell.spin_hz, tuple(own)].append(schedule)
    for ((low_hz, high_hz), indices), schedules in zones.items():
        low, high = plan.dms[[indices[0], indices[-1]]]
        away = np.abs(seen.pulsars.dm - seen.pulsars.dm.clip(low, high)) * plan.sweep_s * hz
        rows = np.flatnonzero((hz >= low_hz) & (hz <= high_hz) & (away < 1))
        harmonics = seen.in_trials(plan, np.array(indices), rows)[0]
        harmonics *= 1 if kept is None else np.sqrt(kept[rows])
        is_left = np.linalg.norm(harmonics, axis=1) > _LEAST_LEFT
        if not len(rows := rows[is_left]):
            continue
        tsamp_s = plan.tsamp_s * float(plan.downsamples[indices[0]])
        band = Band((low_hz, high_hz), layout.segment_s, tsamp_s, 0.0, 0.0)
        shapes, pulsars = _OwnShapes(band, own=harmonics[is_left]), seen.pulsars.at(rows)
        in_table = lru_cache(shapes.in_table)
        for schedule in schedules:
            cell, oversize = schedule.cell, np.ones(len(rows))
            if kept is None:
                oversize = needed_turns(cell.orbits, pulsars, cell.duration_s) / cell.orbits.turns
            if not (inside := oversize < _MOST_OVERSIZE).any():
                continue
            plain = make_schedule(cell, schedule.budget_s)  # many zones have the same
            scores, rarities = false_alarm_curve(plain)
            rarity = layout.log_trials[schedule] - math.log(false_alarms)
            needs = _surviving(plain), _scoring(cell, round(np.interp(rarity, rarities, scores), 1))
            matches = in_table(cell.template)[inside], shapes.in_verdict[inside]
            snrs = needed_snr(*needs, *(one.clip(1e-9) for one in matches))[0]
            snrs *= oversize[inside].clip(1) ** _OVERSIZE_POWER
            best[rows[inside]] = np.minimum(best[rows[inside]], snrs)
    return best


@lru_cache(maxsize=4096)
def _surviving(schedule: Schedule) -> Floats:
    return surviving_snr(schedule.cell, schedule.spending)


_scoring = lru_cache(maxsize=4096)(scoring_snr)
