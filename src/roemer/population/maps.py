"""Maps over spin and orbit, or spin and DM, with known binaries marked."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from roemer.arrays import Floats
from roemer.errors import InputError
from roemer.formats.ancillary.catalogue import catalogue_files
from roemer.formats.atomic import atomic_path
from roemer.population.file import read_population

ORBIT, DM = "Orbital period (h)", "DM (pc cm⁻³)"

_WIDEST_SCALE = 12  # or scattering at the highest DMs would take all the colours
# Spin in ms, orbital period in h, x in lt-s and DM, rounded from the ATNF catalogue.
_LANDMARKS = {
    "J0737−3039A": (22.7, 2.45, 1.42, 49),
    "B1913+16": (59.0, 7.75, 2.34, 169),
    "J1757−1854": (21.5, 4.40, 2.24, 378),
    "J1946+2052": (17.0, 1.88, 1.15, 94),
    "J1141−6545": (394, 4.74, 1.86, 116),
    "Ter 5 A": (11.6, 1.82, 0.120, 242),
    "J1023+0038": (1.69, 4.75, 0.343, 14),
    "B1957+20": (1.61, 9.17, 0.0892, 29),
    "J1311−3430": (2.56, 1.56, 0.0106, 38),
    "J1953+1844": (4.44, 0.889, 0.00667, 113),
}


@dataclass(frozen=True)
class Marks:
    names: list[str]  # empty for those of a catalogue
    period_ms: Floats
    pb_h: Floats
    x_lts: Floats
    dm: Floats


@dataclass(frozen=True)
class Panel:
    title: str
    period_ms: Floats  # the cells' edges
    upward: str  # ORBIT or DM
    edges: Floats
    values: Floats  # (upward, spin). NaN is drawn grey.
    label: str
    texts: dict[tuple[int, int], str] = field(default_factory=dict)
    marked: Sequence[bool] | None = None  # by default all
    is_share: bool = False


def known_binaries(catalogue: Path | None) -> Marks:
    """Some famous ones, and those of the survey's catalogue whose orbit and DM it gives."""
    rows = [np.array(list(_LANDMARKS.values()))]
    for file in catalogue_files(catalogue) if catalogue and catalogue.exists() else ():
        with suppress(InputError):
            own = read_population(file)
            rows.append(
                np.c_[1e3 * own.period_s, own.pb_s / 3600, own.x_lts, own.dm][own.x_lts > 0]
            )
    columns = np.vstack(rows).T
    return Marks([*_LANDMARKS, *[""] * (columns.shape[1] - len(_LANDMARKS))], *columns)


def draw_maps(path: Path, title: str, panels: Sequence[Panel], marks: Marks) -> None:
    """In rows of two. Panels with one label share their scale."""
    rows = -(-len(panels) // 2)
    figure = Figure(figsize=(13, 0.5 + 4.4 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for place, panel in enumerate(panels, 1):
        alike = np.concatenate([one.values.ravel() for one in panels if one.label == panel.label])
        _draw(figure.add_subplot(rows, 2, place), panel, alike[alike > 0], marks)
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=100)


def _draw(axes: Axes, panel: Panel, alike: Floats, marks: Marks) -> None:
    low, high = np.quantile(alike, [0, 0.98]) if len(alike) else (1, 2)
    high = min(high, _WIDEST_SCALE * low)
    norm = Normalize(0, 1) if panel.is_share else LogNorm(low, max(high, 1.2 * low))
    colours = "viridis" if panel.is_share else "viridis_r"
    mesh = axes.pcolormesh(panel.period_ms, panel.edges, panel.values, norm=norm, cmap=colours)
    bar = axes.figure.colorbar(
        mesh, label=panel.label, extend="neither" if panel.is_share else "max"
    )
    is_log = panel.edges[0] > 0 and panel.edges[-1] > 5 * panel.edges[0]
    axes.set(xscale="log", yscale="log" if is_log else "linear", facecolor="0.85")
    axes.set(xlabel="Spin period (ms)", ylabel=panel.upward, title=panel.title)
    axes.set(xlim=panel.period_ms[[0, -1]], ylim=panel.edges[[0, -1]])
    if not panel.is_share:
        steps = (1, 2, 5) if high > 5 * low else (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8)
        bar.ax.yaxis.set_major_locator(LogLocator(subs=steps))
    for axis in (axes.xaxis, axes.yaxis, bar.ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    for (row, column), text in panel.texts.items():
        low, high = panel.edges[row : row + 2]
        across = float(np.sqrt(panel.period_ms[column : column + 2].prod()))
        up = np.sqrt(low * high) if is_log else (low + high) / 2
        axes.text(across, up, text, ha="center", va="center", size=7, bbox=box, zorder=4)
    ups = marks.pb_h if panel.upward == ORBIT else marks.dm
    shown = np.flatnonzero(np.ones(len(ups)) if panel.marked is None else panel.marked)
    sizes = [30 if marks.names[at] else 8 for at in shown]
    axes.scatter(marks.period_ms[shown], ups[shown], sizes, "white", edgecolors="black", lw=0.6)
    for at in (at for at in shown if marks.names[at] and not panel.texts):
        place = marks.period_ms[at], ups[at]
        axes.annotate(marks.names[at], place, (5, -2), textcoords="offset points", size=7, bbox=box)
