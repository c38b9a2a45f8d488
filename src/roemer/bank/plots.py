"""Pictures of a bank: what its verification found, and where its templates lie."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roemer.arrays import Floats
from roemer.formats.atomic import atomic_path
from roemer.formats.stores.bank import Bank, Verification
from roemer.orbit import kepler
from roemer.terminal import span

_LABELS = {
    "orbital_period_h": "Orbital period (h)",
    "sin_i": "sin i",
    "x_lts": "a sin i (lt-s)",
    "acceleration_ms2": "Acceleration (m/s²)",
    "jerk_ms3": "Jerk (m/s³)",
}


def plot_verification(path: Path, verification: Verification) -> None:
    """The mismatch histogram, and a coverage map for each range of eccentricity."""
    layers = sorted({tuple(cell.get("ecc", ())) for cell in verification.cells})
    figure = Figure(figsize=(4.2 * (1 + len(layers)), 3.8), layout="constrained")
    histogram, *maps = figure.subplots(1, 1 + len(layers), squeeze=False)[0]
    counts = verification.histogram
    histogram.stairs(counts, np.linspace(0, 1, len(counts) + 1), fill=True)
    histogram.axvline(verification.mismatch, color="black", linestyle=":")
    histogram.set(xlabel="Mismatch", ylabel="Injections", xlim=(0, 1))
    histogram.set_title(
        f"Coverage {verification.coverage:.3f}, hard corner {verification.hard_corner_coverage:.3f}"
    )
    for axes, layer in zip(maps, layers, strict=True):
        _draw_map(axes, verification, layer)
    _save(figure, path)


def plot_corner(path: Path, bank: Bank) -> None:
    """The templates' density over each parameter that varies, and over each pair of them."""
    columns = _varying(bank.motions)
    size = len(columns)
    figure = Figure(figsize=(1 + 2.1 * size, 1 + 2.1 * size), layout="constrained")
    grid = figure.subplots(size, size, sharex="col", squeeze=False)
    bins = int(np.clip(np.sqrt(len(bank.motions)) / 3, 8, 40))
    for row, (y_label, y) in enumerate(columns.items()):
        for column, (x_label, x) in enumerate(columns.items()):
            axes = grid[row, column]
            if column > row:
                axes.set_visible(False)
            elif column == row:
                axes.hist(x, bins, histtype="step", color="black")
                axes.set_yticks([])
            else:
                axes.hist2d(x, y, bins, cmap="Greys")
                axes.set_ylabel(y_label if column == 0 else "")
                axes.tick_params(labelleft=column == 0)
            axes.set_xlabel(x_label if row == size - 1 else "")
    figure.suptitle(f"{len(bank.motions):,} templates")
    _save(figure, path)


def _draw_map(axes: Axes, verification: Verification, layer: tuple[float, ...]) -> None:
    cells = [cell for cell in verification.cells if tuple(cell.get("ecc", ())) == layer]
    across, up = [name for name in _LABELS if name in cells[0]]
    columns, rows = (sorted({tuple(cell[name]) for cell in cells}) for name in (across, up))
    coverage = np.empty((len(rows), len(columns)))
    for cell in cells:
        row, column = rows.index(tuple(cell[up])), columns.index(tuple(cell[across]))
        coverage[row, column] = cell["coverage"]
        colour = "black" if cell["coverage"] > 0.75 else "white"
        axes.text(
            column + 0.5,
            row + 0.5,
            f"{cell['coverage']:.2f}",
            ha="center",
            va="center",
            size=min(9, 55 / len(columns)),
            color=colour,
        )
    axes.pcolormesh(coverage, vmin=0.4, vmax=1)
    for axis, name, ranges in ((axes.xaxis, across, columns), (axes.yaxis, up, rows)):
        edges = [low for low, _ in ranges] + [ranges[-1][1]]
        axis.set_ticks(range(len(edges)), [f"{edge:.3g}" for edge in edges])
        axis.set_label_text(_LABELS[name])
    axes.set_title(f"Coverage at e = {span(layer)}" if layer else "Coverage")


def _varying(motions: Floats) -> dict[str, Floats]:
    moving = motions[motions[:, kepler.X] > 0]
    columns = {
        _LABELS["orbital_period_h"]: 2 * np.pi / moving[:, kepler.N] / 3600,
        _LABELS["x_lts"]: moving[:, kepler.X],
        "Orbital phase φ (rad)": moving[:, kepler.PHI],
        "ω (rad)": moving[:, kepler.OMEGA],
        "Eccentricity": moving[:, kepler.ECC],
        _LABELS["acceleration_ms2"]: motions[:, kepler.ACCELERATION],
        _LABELS["jerk_ms3"]: motions[:, kepler.JERK],
    }
    varying = {
        label: values
        for label, values in columns.items()
        if len(values) and np.ptp(values) > 1e-12 * np.abs(values).max()
    }
    return varying or {_LABELS["x_lts"]: motions[:, kepler.X]}


def _save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=110)
