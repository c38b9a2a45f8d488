"""The S/N at which growth should find half of some pulsars."""

import math

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.grow.chance import false_alarm_curve, scoring_snr, surviving_snr
from roemer.grow.layout import Layout
from roemer.grow.menu import Band, Shapes, holds, isolated_snr, needed_snr
from roemer.grow.schedule import Schedule
from roemer.population.pulsars import Population

_DUTY = 0.1
_HOPELESS_SNR = 20.0  # the model is not tested beyond this


def schedule_snrs(
    layout: Layout, schedule: Schedule, shapes: Shapes, false_alarms: float
) -> Floats:
    """For each of the shapes, in a segment. `false_alarms` are those of all the layout's growth."""
    cell, (scores, rarities) = schedule.cell, false_alarm_curve(schedule)
    score = np.interp(layout.log_trials[schedule] - math.log(false_alarms), rarities, scores)
    needs = surviving_snr(cell, schedule.spending), scoring_snr(cell, float(score))
    return np.asarray(needed_snr(*needs, shapes.in_table(cell.template), shapes.in_verdict)[0])


def half_found_snr(layout: Layout, spin_hz: float, false_alarms: float) -> float | None:
    """For a pulse of 10% duty at this spin, anywhere in the orbits of a search that names them."""
    own = [one for one in layout.dm_indices if _covers(one, spin_hz)]
    if not own:
        return None
    shapes = _shapes(layout, own[0], (spin_hz, spin_hz))
    snr = float(schedule_snrs(layout, own[0], shapes, false_alarms)[0])
    return snr if snr < _HOPELESS_SNR else None


def median_snr(layout: Layout, pulsars: Population, false_alarms: float) -> float | None:
    """At which half of a population is found, had they such pulses and the lowest DM."""
    band = Band((10.0, 10.0), layout.segment_s, layout.plan.tsamp_s, 0.0, 0.0)
    snrs = isolated_snr(pulsars, Shapes(band, _DUTY))[:, 0]
    for schedule in layout.pieces[0].workload.schedules if layout.pieces else ():
        cell = schedule.cell
        shapes = _shapes(layout, schedule, cell.spin_hz)
        inside = _covers(schedule, 1 / pulsars.period_s)
        inside &= holds(cell.orbits, pulsars, cell.duration_s)
        snrs[inside] = snrs[inside].clip(
            max=schedule_snrs(layout, schedule, shapes, false_alarms)[0]
        )
    snr = float(np.quantile(snrs, 0.5, weights=pulsars.weight, method="inverted_cdf"))
    return snr if snr < _HOPELESS_SNR else None


def _covers(schedule: Schedule, spin_hz: Floats | float) -> Bools:
    low, high = schedule.cell.spin_hz
    return np.asarray((spin_hz >= low) & (spin_hz <= high))


def _shapes(layout: Layout, schedule: Schedule, spin_hz: tuple[float, float]) -> Shapes:
    """A pulsar's DM lies a quarter of a step from the nearest trial's, on average."""
    plan, indices = layout.plan, layout.dm_indices[schedule]
    smearing_s = float(np.diff(plan.dms[indices[:2]]).sum()) * plan.sweep_s / 4
    tsamp_s = plan.tsamp_s * float(plan.downsamples[indices[0]])
    return Shapes(Band(spin_hz, layout.segment_s, tsamp_s, smearing_s, 0.0), _DUTY)
