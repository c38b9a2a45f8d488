"""The plot of a solution: periods and residuals against orbital phase, and its rivals."""

import math
import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roemer.arrays import Complexes, Floats
from roemer.orbit.epoch import DAY_S
from roemer.solve import model
from roemer.solve.aliases import Answer
from roemer.solve.arrivals import Arrivals
from roemer.solve.periods import Periods, day_numbers
from roemer.solve.timing import responses

_MAX_CURVES, _MAX_LABELS = 12, 10


def solution_figure(
    data: Arrivals | Periods, answer: Answer, title: str, profiles: dict[str, Complexes]
) -> Figure:
    """Of the best alias, or with no fit of the nearest. `profiles` are in units of their noise."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    heading = textwrap.fill(f"{title[:70]}: {answer.verdict}. {answer.reason}", 125)
    figure.suptitle(heading, size=11, parse_math=False)
    (curve, rivals), (left, last) = figure.subplots(2, 2, width_ratios=(2, 1), height_ratios=(3, 2))
    alias, days = answer.aliases[0], day_numbers(data.times_s)
    orbit, residuals = alias.orbit, alias.trials.residuals[0]
    middles_s = np.bincount(days, data.times_s) / np.bincount(days)
    colours = colormaps["tab10"](np.arange(len(middles_s)) % 10)
    if isinstance(data, Arrivals):
        seen_s, rates, _ = data.velocities(degrees=())
        scale, errors, good = -1e3, data.errors_s, np.full(len(days), True)
        left.set_ylabel("Arrival time less the model's (ms)")
    else:
        seen_s, rates = data.times_s, data.values
        errors, chances, _ = data.mixture(residuals)
        scale, good = -1e6 * data.period_s, chances > 0.5
        left.set_ylabel("Period less the model's (µs)")

    nearest = np.abs(seen_s[:, None] - middles_s).argmin(axis=1)
    is_out = ~good if isinstance(data, Periods) else np.zeros(len(seen_s), dtype=bool)
    seen_phase, seen_ms = _phases(orbit, seen_s), 1e3 * data.period_s / (1 + rates)
    for day, (middle_s, colour) in enumerate(zip(middles_s, colours, strict=True)):
        if day % -(-len(middles_s) // _MAX_CURVES) == 0:  # they differ as the periastron advances
            curve.plot(*_curve(orbit, middle_s, data.period_s), color=colour, linewidth=0.7)
        label = f"MJD {data.epoch.days + middle_s / DAY_S:.1f}"
        own, rows = (nearest == day) & ~is_out, (days == day) & good
        curve.plot(seen_phase[own], seen_ms[own], "o", color=colour, markersize=4, label=label)
        place = _phases(orbit, data.times_s[rows]), scale * residuals[rows]
        left.errorbar(*place, abs(scale) * errors[rows], fmt=".", color=colour, elinewidth=0.6)
    if is_out.any():
        low, high = curve.get_ylim()
        curve.plot(
            seen_phase[is_out], seen_ms[is_out].clip(low, high), "x", color="0.5", label="outlier"
        )
    if len(middles_s) <= _MAX_LABELS:
        curve.legend(fontsize=8)
    curve.ticklabel_format(axis="y", useOffset=False)
    curve.set(xlim=(0, 1), ylabel="Barycentric period (ms)")
    origin = "periastron" if model.ecc(orbit) > 1e-6 else "the ascending node"
    left.set(xlim=(0, 1), xlabel=f"Orbital phase from {origin}")
    left.axhline(0, color="black", linewidth=0.5)

    _draw_rivals(rivals, answer)
    for label, profile in profiles.items():
        drawn = np.roll(responses(profile / math.sqrt(len(profile)), 256), 128)
        last.plot(np.arange(256) / 256 - 0.5, drawn, linewidth=1, label=label)
        last.set(xlabel="Pulse phase", ylabel="Stacked profile (σ)")
        last.legend(fontsize=8)
    if not profiles:
        dates = data.epoch.days + data.times_s / DAY_S
        last.scatter(dates[good], scale * residuals[good], 8, colours[days[good]])
        last.set(xlabel="MJD")
        last.ticklabel_format(axis="x", useOffset=False)
        last.locator_params(axis="x", nbins=4)
    return figure


def _phases(orbit: Floats, times_s: Floats) -> Floats:
    cos, sin = (model.ECOS, model.ESIN) if model.ecc(orbit) > 1e-6 else (model.XCOS, model.XSIN)
    n = orbit[model.N] - orbit[model.ADVANCE] + orbit[model.DECAY] * times_s / 2
    return np.asarray((math.atan2(orbit[sin], orbit[cos]) + n * times_s) / (2 * math.pi) % 1)


def _curve(orbit: Floats, near_s: float, period_s: float) -> tuple[Floats, Floats]:
    times_s = near_s + np.linspace(-math.pi, math.pi, 600) / orbit[model.N]
    rates, phases = model.evaluate(orbit, times_s, is_rate=True)[0, :, -1], _phases(orbit, times_s)
    return np.sort(phases), 1e3 * period_s / (1 + rates[phases.argsort()])


def _draw_rivals(axes: Axes, answer: Answer) -> None:
    if answer.verdict == "no fit":
        axes.set_axis_off()
        return
    hours = np.array([2 * math.pi / alias.orbit[model.N] / 3600 for alias in answer.aliases])
    chances = np.array([alias.probability for alias in answer.aliases])
    axes.plot(hours, chances, "o", color="black", markersize=4)
    axes.vlines(hours, 1e-9, chances, color="black", linewidth=0.6)
    axes.set(yscale="log", ylim=(1e-6, 3), xlabel="Orbital period (h)", ylabel="Probability")
    axes.set_xscale("log" if hours.max() > 10 * hours.min() else "linear")
