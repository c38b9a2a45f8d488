"""How many chances a match in phase gives to noise: along phase, spin, width, DM and orbit."""

import math
from itertools import groupby
from typing import Protocol

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import rice
from roemer.coherent.pulse import DECAY, gaussian_harmonics, rms_harmonic
from roemer.formats.stores.series import DmPlan
from roemer.search.in_phase.ladder import Rung
from roemer.search.layout import Trial

SCORES = np.arange(-10.0, 70, 0.25)
IN_PHASE_FRACTION = 0.3  # of a search's false alarms

_SCORES = np.array([-10.0, -4, 0, 4, 7, 10, 14, 20, 30, 45, 70])  # where the density is computed
_FREQUENCY_STEPS = 24


class Ladder(Protocol):
    """What is matched in one trial."""

    rungs: list[Rung]
    band_hz: float
    most_harmonics: int

    def penalty(self, spins_hz: Floats, duty: float) -> Floats: ...

    def multiplicity(self, spins_hz: Floats, powers: Floats, snr: Floats) -> Floats:
        """Reported maxima for each that one template would have. `powers` is (spins, harmonics)."""


def count_maxima(plan: DmPlan, trials: list[Trial], ladders: dict[int, Ladder]) -> Floats:
    """Above each of `SCORES`, in one segment. `ladders` has one for each downsampling."""
    counts, previous_dm = np.zeros(len(_SCORES)), -1e12
    for downsample, group in groupby(trials, key=lambda trial: trial.downsample):
        dms, ladder = plan.dms[[trial.dm_index for trial in group]], ladders[downsample]
        sweeps_s = np.diff(dms, prepend=previous_dm) * max(plan.sweep_s, 1e-9)
        previous_dm = dms[-1]
        for rung in ladder.rungs:
            counts += _count_rung(ladder, rung, trials[0].duration_s, sweeps_s)
    step = SCORES[1] - SCORES[0]
    middles = np.arange(SCORES[0], SCORES[-1] + 10, step) + step / 2
    density = np.exp(np.interp(middles, _SCORES, np.log(np.maximum(counts, 1e-3))) - middles)
    return np.asarray(np.cumsum(density[::-1])[::-1][: len(SCORES)] * step)


def _count_rung(ladder: Ladder, rung: Rung, duration_s: float, sweeps_s: Floats) -> Floats:
    edges_hz = np.geomspace(rung.lowest_hz, rung.highest_hz, _FREQUENCY_STEPS + 1)
    spins_hz = (edges_hz[1:] + edges_hz[:-1]) / 2
    numbers = np.arange(1.0, min(2 * rung.harmonics, ladder.most_harmonics) + 1)
    powers = gaussian_harmonics(rung.duty, len(numbers)) ** 2
    powers = powers * (numbers <= np.maximum(ladder.band_hz / spins_hz[:, None], 1))
    powers /= powers.sum(axis=1, keepdims=True)
    sharpness, fourth = rms_harmonic(powers), powers @ numbers**4
    penalties = ladder.penalty(spins_hz, rung.duty)
    snr = np.sqrt(2 * np.maximum(_SCORES[:, None] + penalties, 1))

    along_spin = rice.widths_along(duration_s * np.diff(edges_hz) / math.sqrt(12), snr, sharpness)
    octave = 2 * DECAY * rung.duty**2 * np.sqrt((fourth - sharpness**4).clip(0)) * math.log(2)
    along_width = rice.widths_along(octave / (2 * np.pi), snr, 1.0) + 0.25
    along_dm = rice.dm_trials(sweeps_s, snr, np.outer(spins_hz, numbers), powers)
    maxima = sharpness * along_spin * along_width * along_dm  # the first is along phase
    maxima *= ladder.multiplicity(spins_hz, powers, snr)
    return np.asarray((maxima * np.exp(-penalties)).sum(axis=1))
