"""The usual spread of pulse profiles, and what the interstellar medium does to them."""

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import gaussian_harmonics

SLOW_PERIOD_S = 0.1  # slower pulsars have narrow pulses

_RECYCLED_DUTY, _SLOW_DUTY = (0.025, 0.2), (0.01, 0.04)  # of the main peak, even in the logarithm
_FURTHER_PEAKS = (0.7, 0.45, 0.2)  # the chance of a second, a third and a fourth
_FAR = 0.35  # of those: anywhere in the turn. The others lie beside the main peak.


def draw_components(rng: np.random.Generator, period_s: float) -> Floats:
    """Rows of phase, duty and height."""
    low, high = _SLOW_DUTY if period_s > SLOW_PERIOD_S else _RECYCLED_DUTY
    duty = low * (high / low) ** rng.random()
    rows = [(0.0, duty, 1.0)]
    for chance in _FURTHER_PEAKS:
        wanted, far, place, width, height = rng.random(5)
        if wanted < chance:
            phase = place - 0.5 if far < _FAR else (place - 0.5) * min(5 * duty, 0.5)
            rows.append((phase, min(duty * 0.6 * 3**width, 0.3), 0.15 + 0.75 * height))
    return np.array(rows)


def harmonics_of(components: Floats, count: int) -> Complexes:
    phases, duties, heights = components.T
    turns = np.exp(-2j * np.pi * np.outer(phases, np.arange(1, count + 1)))
    return np.asarray((heights * duties) @ (gaussian_harmonics(duties, count) * turns))


def scattering_s(dm: ArrayLike, frequency_mhz: float) -> Floats:
    """The typical tail, by the fit of Bhat et al. (2004)."""
    log_dm = np.log10(np.maximum(dm, 1.0))
    log_ms = -6.46 + 0.154 * log_dm + 1.07 * log_dm**2 - 3.86 * np.log10(frequency_mhz / 1000)
    return np.asarray(10**log_ms / 1000)
