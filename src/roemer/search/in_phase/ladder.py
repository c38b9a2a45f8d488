"""Which spins and pulse widths are swept, and how many chances that gives to noise.

Each rung doubles the harmonics and halves the pulse. A rung's trials grow as spin × harmonics², so
under one threshold the fastest and narrowest would use up all the false alarms. Each trial
therefore has a handicap, of half the logarithm of that number: score = S/N²/2 − handicap.
"""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from roemer.arrays import Floats
from roemer.formats.stores.peaks import FalseAlarms
from roemer.formats.stores.series import DmPlan
from roemer.search.layout import Trial, lowest_frequency_hz
from roemer.search.settings import SWEPT_BAND_HZ, SearchSettings

WIDEST_DUTY = 0.25
# Harmonic k of a Gaussian pulse has the amplitude exp(−DECAY · (k · duty)²).
DECAY = math.pi**2 / (4 * math.log(2))

_RUNGS = (4, 8, 16, 32, 64, 128, 256, 512)
_FULL_BAND_UP_TO = 128  # harmonics. Each rung above reaches an eighth of the spin.
_LEAST_IN_BAND = 0.7  # of a rung's harmonics. With fewer, the rung below does as well.
_SCORES = np.array([2.0, 5, 10, 15, 20, 30, 45, 70])
_FREQUENCY_STEPS = 24
_MEASURED_OVER_COUNTED = 0.75


@dataclass(frozen=True)
class Rung:
    harmonics: int
    lowest_hz: float
    highest_hz: float

    @property
    def duty(self) -> float:
        """The full width at half maximum that it matches."""
        return 0.5 / self.harmonics


def rungs(trial: Trial, settings: SearchSettings) -> list[Rung]:
    """From broad to narrow."""
    lowest_hz, nyquist_hz = lowest_frequency_hz(trial, settings), 0.5 / trial.tsamp_s
    ladder = []
    for harmonics in _RUNGS:
        band_hz = SWEPT_BAND_HZ * min(1, _FULL_BAND_UP_TO / harmonics) ** 2
        highest_hz = min(band_hz, nyquist_hz / _LEAST_IN_BAND) / harmonics
        highest_hz = min(highest_hz, settings.highest_swept_hz)
        if harmonics <= settings.most_harmonics and highest_hz > lowest_hz:
            ladder.append(Rung(harmonics, lowest_hz, highest_hz))
    return ladder


def sweep_points(trial: Trial, settings: SearchSettings) -> float:
    """Trial spins × harmonics, which the time follows."""
    return trial.span_s * sum(
        (rung.highest_hz - rung.lowest_hz) * rung.harmonics**2 for rung in rungs(trial, settings)
    )


def narrowest_duty(ladder: list[Rung], frequency_hz: float) -> float:
    """Half a rung beyond the last that reaches this spin."""
    reached = [rung.duty for rung in ladder if frequency_hz <= rung.highest_hz]
    return min(reached, default=ladder[0].duty) / math.sqrt(2)


def handicap(frequency_hz: ArrayLike, duty: ArrayLike) -> Floats:
    return np.asarray(0.5 * np.log(frequency_hz) - np.log(duty))


def count_sweep(plan: DmPlan, trials: list[Trial], settings: SearchSettings) -> FalseAlarms:
    """The maxima of noise above a score, from Rice's formula for a Gaussian field.

    Each direction in which the match falls as 1 − λ·step²/2 multiplies them by S/N·√(λ/2π) for each
    unit of its length. The directions are phase, spin, log width and DM.
    """
    counts, previous_dm = np.zeros(len(_SCORES)), -1e12
    own = [trial for trial in trials if trial.segment == trials[0].segment]
    for _, group in groupby(own, key=lambda trial: trial.downsample):
        alike = list(group)
        trial, dms = alike[0], plan.dms[[trial.dm_index for trial in alike]]
        sweeps_s = np.diff(dms, prepend=previous_dm) * max(plan.sweep_s, 1e-9)
        previous_dm = dms[-1]
        for rung in rungs(trial, settings):
            counts += _count_rung(rung, trial, sweeps_s, settings.most_harmonics)
    return FalseAlarms(_SCORES, np.maximum(counts * settings.segments, 1e-3))


def _count_rung(rung: Rung, trial: Trial, sweeps_s: Floats, most_harmonics: int) -> Floats:
    edges_hz = np.geomspace(rung.lowest_hz, rung.highest_hz, _FREQUENCY_STEPS + 1)
    spins_hz = (edges_hz[1:] + edges_hz[:-1]) / 2
    numbers = np.arange(1.0, min(3 * rung.harmonics, most_harmonics) + 1)
    powers = np.exp(-2 * DECAY * (numbers * rung.duty) ** 2)
    last = np.clip(0.5 / trial.tsamp_s / spins_hz, 1, len(numbers)).astype(int) - 1
    total, second, fourth = (np.cumsum(powers * numbers**n)[last] for n in (0, 2, 4))
    second, fourth = second / total, fourth / total
    handicaps = handicap(spins_hz, rung.duty)
    snr = np.sqrt(2 * np.maximum(_SCORES[:, None] + handicaps, 1))

    along_phase = np.sqrt(second)  # with the Gaussian's own 1/(S/N·√2π)
    along_spin = snr * np.sqrt(2 * np.pi * second / 12) * trial.duration_s * np.diff(edges_hz)
    octave = 2 * DECAY * rung.duty**2 * np.sqrt(np.maximum(fourth - second**2, 0)) * math.log(2)
    along_width = snr * octave / np.sqrt(2 * np.pi) + 0.25
    # As in `trials`: the first step may start the chain of DMs, and the rest are thinned.
    stride = max(1, len(sweeps_s) // 16)
    steps_s = np.r_[sweeps_s[0], sweeps_s[1::stride]]
    weights = np.r_[1, np.full(len(steps_s) - 1, (len(sweeps_s) - 1) / max(len(steps_s) - 1, 1))]
    lost = 1 - (1 + 2 / 3 * (np.pi * spins_hz[:, None] * steps_s) ** 2 * second[:, None]) ** -0.5
    along_dm = special.erf(snr[:, :, None] * np.sqrt(lost / 8)) @ weights
    maxima = along_phase * along_spin * along_width * along_dm * np.exp(-handicaps)
    return np.asarray(_MEASURED_OVER_COUNTED * maxima.sum(axis=1))
