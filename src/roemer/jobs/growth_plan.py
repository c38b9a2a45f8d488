"""From a search's keys to the layout of its growth in one beam."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING

from roemer.config.population import limits_of, population_of
from roemer.errors import InputError
from roemer.jobs.parts import in_parts, orbits_of, rough_templates
from roemer.jobs.search import SEARCH
from roemer.jobs.search_size import size_of, work_units

if TYPE_CHECKING:
    from roemer.config.model import SearchConfig
    from roemer.formats.stores.series import DmPlan
    from roemer.grow.budget import Market
    from roemer.grow.layout import Layout

# `growth_effort` multiplies these nominal seconds of the parts' search, for each of its samples.
_TEMPLATE_S, _PREPARE_S = 1.6e-9, 3e-8
_BAND = 2  # times the parts' band. More harmonics add little to the cost of growth.
# `auto` spends at most what the preset `htru` does on a sample, and at least a job's start-up.
_AUTO_SAMPLE_S, _AUTO_LEAST_S = 0.84e-6, 4.0


@lru_cache(maxsize=32)
def lay_out(plan: DmPlan, search: SearchConfig, templates: int | None) -> Layout:
    """`templates` counts the bank of the parts, if there is one."""
    if search.orbit != "any":
        return _box_layout(plan, search, templates)
    market = market_of(plan, search)
    is_auto = search.cpu_hours == "auto"
    return market.layout(market.knee_s(_AUTO_LEAST_S) if is_auto else market.most_s)


@lru_cache(maxsize=32)
def market_of(plan: DmPlan, search: SearchConfig) -> Market:
    from roemer.grow.budget import Market

    given = population_of(search), limits_of(search), affordable_s(plan, search)
    return Market(plan, search.segments, *given)


def more_time(layout: Layout, search: SearchConfig) -> list[dict[str, float]]:
    """How many pulsars `orbit: any` would find with other budgets, for each that it finds now."""
    import numpy as np

    market, least_s = market_of(layout.plan, search), isolated_s(layout.plan, search)
    hours = [float(f"{times * (least_s + layout.seconds) / 3600:.2g}") for times in (0.5, 2, 4)]
    hours = [one for one in hours if 3600 * one > least_s]
    gains = market.gains(layout.seconds * (1 + 1e-6), 3600 * np.array(hours) - least_s).round(3)
    return [
        {"cpu_hours": one, "found": gain} for one, gain in zip(hours, gains.tolist(), strict=True)
    ]


def affordable_s(plan: DmPlan, search: SearchConfig) -> float:
    """The most nominal seconds that `orbit: any` has for growth."""
    least_s = isolated_s(plan, search)
    if search.cpu_hours == "auto":
        samples = sum(map(plan.length, plan.downsamples))
        return max(_AUTO_SAMPLE_S * samples - least_s, _AUTO_LEAST_S)
    if 3600 * search.cpu_hours < least_s:
        digit = 10 ** (math.floor(math.log10(least_s / 3600)) - 1)
        raise InputError(
            f"has `cpu_hours: {search.cpu_hours:g}`, which is too little even for isolated "
            f"pulsars. Give at least {math.ceil(least_s / 3600 / digit) * digit:.2g}."
        )
    return 3600 * search.cpu_hours - least_s


def isolated_s(plan: DmPlan, search: SearchConfig) -> float:
    """The nominal seconds of the search that has no orbit."""
    units = work_units(plan, search, size_of(plan, search), 1, 1, on_gpu=False)
    return sum(SEARCH.rates[unit] * amount for unit, amount in units.items())


def _box_layout(plan: DmPlan, search: SearchConfig, templates: int | None) -> Layout:
    """The DM trials are those of the parts' search."""
    from roemer.grow.box import box_schedules
    from roemer.grow.layout import Layout, Piece, make_workload
    from roemer.search import layout

    assert search.design_frequency_hz
    parts, orbits = in_parts(search, plan.duration_s), orbits_of(search)
    spin_hz = 1 / search.max_spin_period_s, search.design_frequency_hz
    effort, band_hz = search.growth_effort, layout.band_hz(plan, search, _BAND * spin_hz[1])
    count = templates or rough_templates(search, plan.duration_s / parts.segments)
    if not templates:  # growth has the parts' time too, but only that of its own spins
        effort = (effort + 1) * min(1 - spin_hz[0] / spin_hz[1] + 2 * orbits.swing_hz, 1)
    trials = layout.lay_out(plan, parts.segments, layout.band_hz(plan, parts, spin_hz[1]))
    pieces = []
    for part in trials[: len(trials) // parts.segments]:
        whole = layout.trial_of(plan, search.segments, band_hz, 0, part.dm_index)
        part_s = part.length * count * _TEMPLATE_S + part.padded_length * _PREPARE_S
        budget_s = effort * part_s * parts.segments / search.segments
        given = whole.duration_s, 0.5 / whole.tsamp_s, budget_s
        if schedules := box_schedules(orbits, spin_hz, *given):
            workload = make_workload(schedules)
            pieces.append((part.dm_index, workload, workload.seconds(whole.stop)))
    if search.only_grows and not pieces:
        raise InputError(
            "would try no spin. Growth takes periods from two samples to a 256th of a segment, in "
            "orbits that its time can reach. Change its periods or `growth_effort`, or do not grow."
        )
    every = [Piece(segment, *piece) for segment in range(search.segments) for piece in pieces]
    return Layout(plan, search.segments, every)
