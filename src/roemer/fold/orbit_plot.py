"""The plot of the orbits that fit a candidate."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from roemer.arrays import Floats
from roemer.fold.caption import describe_orbits, time_unit
from roemer.fold.measure import Fold
from roemer.fold.orbits import OrbitSamples
from roemer.fold.panels import ACCENT, INK, add_axes, velocities_kms
from roemer.fold.plot import new_figure

_CURVES = 80
_LOG_RATIO = 4.0  # a wider range gets a logarithmic axis


def orbit_figure(fold: Fold, orbits: OrbitSamples, title: str) -> Figure:
    figure = new_figure()
    heading = f"{title[:70]}: orbits that fit the {fold.ephemeris.period_s:.5g} s signal"
    figure.text(0.5, 0.975, heading, ha="center", va="top", size=11, parse_math=False)
    quantities = {
        "Orbital period (h)": orbits.pb_s / 3600,
        "x (lt-s)": orbits.x_lts,
        "Mass function (M☉)": orbits.mass_function_msun,
    }
    ranges = describe_orbits(orbits).values()
    for column, ((label, values), text) in enumerate(zip(quantities.items(), ranges, strict=True)):
        axes = add_axes(figure, (0.035 + 0.325 * column, 0.62, 0.295, 0.26), label)
        axes.set_title(f"90%: {text}", y=1, size=10)
        low, high, is_log = _span(values)
        edges = (np.geomspace if is_log else np.linspace)(low, high, 31)
        axes.stairs(np.histogram(values, edges)[0], edges, color=INK)
        axes.axvspan(*orbits.range_of(values), color=ACCENT, alpha=0.12, linewidth=0)
        axes.set(xscale="log" if is_log else "linear", xlim=(low, high), yticks=[])
        _tick(axes.xaxis, low, high, is_log)

    (pb_label, pb_h), (x_label, x_lts), _ = quantities.items()
    axes = add_axes(figure, (0.08, 0.08, 0.38, 0.43), pb_label, x_label)
    axes.plot(pb_h, x_lts, ".", color=INK, markersize=2, alpha=0.3)
    for values, axis, name in ((pb_h, axes.xaxis, "x"), (x_lts, axes.yaxis, "y")):
        low, high, is_log = _span(values)
        axes.set(**{f"{name}scale": "log" if is_log else "linear", f"{name}lim": (low, high)})
        _tick(axis, low, high, is_log)
    if orbit := fold.ephemeris.orbit:
        axes.plot(orbit.pb_s / 3600, orbit.x_lts, "+", color=ACCENT, ms=12, label="as listed")
        axes.legend(loc="upper left", frameon=False)
    _draw_velocities(figure, fold, orbits)
    return figure


def _draw_velocities(figure: Figure, fold: Fold, orbits: OrbitSamples) -> None:
    seen_s, epoch_s = fold.signal.duration_s, fold.ephemeris.epoch.seconds_since(orbits.origin)
    span_s = float(np.clip(np.median(orbits.pb_s), 1.5 * seen_s, 12 * seen_s))
    times_s, (seconds, unit) = np.linspace(-span_s / 2, span_s / 2, 200), time_unit(span_s)
    speeds = velocities_kms(
        orbits.motions[:: -(-len(orbits.motions) // _CURVES)], epoch_s + times_s
    )
    speeds -= speeds[:, np.abs(times_s) <= seen_s / 2].mean(axis=1, keepdims=True)
    labels = f"Time from epoch ({unit})", "Velocity, less the mean seen (km/s)"
    axes = add_axes(figure, (0.57, 0.08, 0.41, 0.43), *labels)
    curves = [np.column_stack([times_s / seconds, speed]) for speed in speeds]
    axes.add_collection(LineCollection(curves, colors=INK, linewidths=0.6, alpha=0.25))
    half = seen_s / 2 / seconds
    axes.axvspan(-half, half, color=ACCENT, alpha=0.12, linewidth=0)
    axes.set_xlim(times_s[0] / seconds, times_s[-1] / seconds)
    axes.autoscale_view(scalex=False)
    axes.set_title("The shaded time was observed", y=1, size=10)


def _span(values: Floats) -> tuple[float, float, bool]:
    """Limits that hold nearly all samples, and whether they need a logarithmic axis."""
    low, high = np.percentile(values, [0.5, 99.5])
    margin = (high / low) ** 0.05 * (1 + 1e-12)
    return float(low / margin), float(high * margin), bool(high > _LOG_RATIO * low)


def _tick(axis: Axis, low: float, high: float, is_log: bool) -> None:
    if is_log:
        steps = (1, 2, 5) if high < 30 * low else (1, 3) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=7))
        axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))
