"""How often a pulsar survives growth, and how often noise grows to a given score.

A span keeps the paths above a cut, where Rice's formula leaves so many peaks of noise as it has
room for. A pulsar survives if one of its seeds stays above every cut. Given its S/N over the whole,
noise builds up along a path just as a pulsar does. So the false alarms are the peaks of a search of
every orbit, times that same chance. `benchmarks/growth.py` fits the constants.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.coherent.rice import dimensions, peak_snr
from roemer.grow.cell import Cell
from roemer.grow.limits import NEARLY_ROUND
from roemer.grow.schedule import Schedule, Spending, cut_snrs


class Constants(NamedTuple):
    # Fitted to injected pulsars.
    followed: float = 0.82  # the chance that a seed above every cut is found and not lost
    cut_margin: float = 0.18  # S/N by which a path must clear the tightest cut, as there are many
    eccentric_margin: float = 0.1  # more, at e = 1
    scale: float = 0.97  # for what the chunks' length and rounding lose
    # Fitted to noise.
    log_peaks: float = 0.6  # that noise gives, for each that Rice's formula counts
    log_eccentric_peaks: float = -0.7  # more, at e = 1
    noise_margin: float = 2.1  # S/N above that which half survive, for half of noise's peaks to
    noise_spread: float = 1.14


CONSTANTS = Constants()

_SHAPE_SURPRISE = 2.0  # that the verdict charges a single pulse
_SCORES, _LEAST_SLOPE = np.r_[-30:60:1.5, 1e12], 0.3
_LEAST_LOG_SURVIVAL = -7.0  # beyond this, lists fill with paths that are no peaks
# Where one cell has more false alarms than this, they come more slowly. Counted in searches of one.
_CROWDED, _CROWDING = 0.6, 0.36


def surviving_snr(cell: Cell, spending: Spending, constants: Constants = CONSTANTS) -> Floats:
    """For each budget: the S/N, in the table, at which half of the pulsars reach the verdict."""
    parts = cell.spans / cell.chunks
    starts = np.minimum(spending.starts[:, None], 1 / parts)
    needed = cut_snrs(cell, spending.counts, spending.starts)
    needed += special.ndtri(((1 - 0.5 ** (1 / starts)) / constants.followed).clip(max=0.9))
    needed += constants.cut_margin + constants.eccentric_margin * cell.orbits.max_ecc
    return np.asarray(
        (constants.scale * needed / np.sqrt(parts) * (spending.counts > 0)).max(axis=1)
    )


def scoring_snr(cell: Cell, score: float) -> float:
    """What a pulsar like the table's needs for this score, less what its fit gains from noise."""
    axes, sharpness = cell.span_axes_turns[-1:], cell.template.sharpness
    snr = float(peak_snr(axes, sharpness, -score - _SHAPE_SURPRISE)[0])
    return math.sqrt(max(snr**2 - 2 - float(dimensions(axes, snr, sharpness)[0]), 1))


def log_false_alarms(
    schedule: Schedule, scores: Floats, constants: Constants = CONSTANTS
) -> Floats:
    """In one DM trial. A verdict's score is −ln of the peaks in a search of every orbit."""
    cell, ecc = schedule.cell, schedule.cell.orbits.max_ecc
    snrs = peak_snr(cell.span_axes_turns[-1:], cell.template.sharpness, -scores)
    needed = surviving_snr(cell, schedule.spending, constants) + constants.noise_margin
    survival = special.log_expit((snrs - needed) / constants.noise_spread)
    peaks = constants.log_peaks + constants.log_eccentric_peaks * (ecc > 0) * max(ecc, NEARLY_ROUND)
    logs = peaks + np.logaddexp(survival, _LEAST_LOG_SURVIVAL) - scores
    return np.asarray(logs - _CROWDING * np.logaddexp(0, logs - math.log(_CROWDED)))


@lru_cache(maxsize=4096)
def false_alarm_curve(schedule: Schedule) -> tuple[Floats, Floats]:
    """Scores, and −ln of their false alarms. A better score always has fewer."""
    rarities = -log_false_alarms(schedule, _SCORES)
    for index in range(len(rarities) - 2, -1, -1):
        rise = _LEAST_SLOPE * (_SCORES[index + 1] - _SCORES[index])
        rarities[index] = min(rarities[index], rarities[index + 1] - rise)
    return _SCORES, rarities
