"""The cells of a search that names its own orbits, and spends alike on all their spins."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from roemer.grow.cell import Cell
from roemer.grow.limits import Orbits
from roemer.grow.schedule import Schedule, table_s
from roemer.grow.verdict import band_hz

_DUTY = 0.1
_EVEN_SHARE = 0.25  # of the time and the false alarms. The rest go by the width of each range.
_HALF_OCTAVES = 4  # from the fastest spin down. Slower cells span more.
_OVERRUN, _LEAST_S = 1.2, 0.1  # times the budget, and more, beyond which a cell is left out


@lru_cache(maxsize=256)
def box_schedules(
    orbits: Orbits, spin_hz: tuple[float, float], duration_s: float, top_hz: float, budget_s: float
) -> tuple[Schedule, ...]:
    """The orbits' size is for a spin of 1 Hz. The budget includes the tables, and is a cap."""
    speed = orbits.swing_hz
    lowest, edges = spin_hz[0] * (1 - speed), [min(spin_hz[1] * (1 + speed), top_hz)]
    while edges[-1] > lowest:
        edge = edges[-1] / (math.sqrt(2) if len(edges) <= _HALF_OCTAVES else 4)
        edges.append(edge if edge > 1.15 * lowest else lowest)
    cells = [
        Cell(replace(orbits, turns=orbits.turns * high), (low, high), _DUTY, duration_s, own_hz)
        for high, low in pairwise(edges)
        for own_hz in [min(band_hz(high), top_hz)]
    ]
    cells = [cell for cell in cells if cell.bins]
    while cells:
        widths = np.array([np.ptp(cell.spin_hz) for cell in cells])
        shares = _EVEN_SHARE / len(cells) + (1 - _EVEN_SHARE) * widths / widths.sum()
        schedules = [
            Schedule(cell, max(share * budget_s - table_s(cell), 0.0), share, (cell.orbits,))
            for cell, share in zip(cells, shares.tolist(), strict=True)
        ]
        spent_s = sum(one.seconds + table_s(one.cell) for one in schedules)
        if spent_s <= _OVERRUN * budget_s + _LEAST_S and all(one.is_sown for one in cells):
            return tuple(schedules)
        del cells[0]  # the fastest is the dearest
    return ()
