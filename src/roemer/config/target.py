"""A follow-up searches only near the spin and DM that its `par` file gives."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from roemer.config.model import SearchConfig
    from roemer.formats.stores.series import DmPlan
    from roemer.orbit.epoch import Mjd

_SPIN_REACH = 1e-3  # ten times the Earth's v/c, and more than most pulsars drift
_SMEARED_TURNS, _DM_REACH = 0.1, 0.02


def is_aimed(search: SearchConfig) -> bool:
    return bool(search.spin_period_ms) or search.keeps_near_par


def aimed(search: SearchConfig, plan: DmPlan, start: Mjd | None = None) -> SearchConfig:
    """With the ranges that it leaves to its `par`. The spin is followed to the beam's `start`."""
    from roemer.formats.ancillary.par import read_par

    if not (search.par and search.keeps_near_par):
        return search
    given, dms = read_par(search.par).ephemeris, search.dm_range
    if given.dm and plan.sweep_s and not dms:
        reach = max(_SMEARED_TURNS * given.period_s / plan.sweep_s, _DM_REACH * given.dm)
        dms = given.dm - reach, given.dm + reach
    periods_ms = spin_periods_ms(search, start, plan.duration_s)
    return search.model_copy(update={"spin_period_ms": periods_ms, "dm_range": dms})


def spin_periods_ms(
    search: SearchConfig, start: Mjd | None = None, duration_s: float = 0.0
) -> tuple[float, float]:
    """The shortest and the longest, of a search that `is_aimed`."""
    from roemer.formats.ancillary.par import read_par
    from roemer.orbit.demodulation import max_speed

    if search.spin_period_ms:
        return search.spin_period_ms
    assert search.par
    par = read_par(search.par)
    given = par.during(start.plus(duration_s / 2), duration_s, []) if start else par.ephemeris
    # One day's fit may have taken the orbit's speed for spin, and the orbit then adds its own.
    factor = 1 + _SPIN_REACH + 2 * max_speed(given.motion(given.epoch)[None], duration_s)
    return 1e3 * given.period_s / factor, 1e3 * given.period_s * factor


def target_note(name: str, search: SearchConfig, plan: DmPlan, band_hz: float) -> str:
    """What a search with these ranges covers, and what of them the beam does not hold."""
    notes = []
    if periods_ms := search.spin_period_ms:
        notes.append(f"Search {name} keeps to {periods_ms[0]:.7g} to {periods_ms[1]:.7g} ms.")
        if 1000 / periods_ms[1] > band_hz:
            notes.append(f"Its band ends at {1000 / band_hz:.4g} ms, so it will find nothing.")
        if periods_ms[0] > 100 * plan.duration_s / search.segments:
            notes.append("A segment holds under ten such turns, so it will find nothing.")
    if (dms := search.dm_range) and plan.sweep_s:
        notes.append(f"Search {name} keeps to DM {max(dms[0], 0):.5g} to {dms[1]:.5g}.")
        if dms[0] > plan.dms[-1] or dms[1] < plan.dms[0]:
            notes.append("`dm` has no trial there, so the nearest is searched. Widen `dm`.")
    return " ".join(notes)
