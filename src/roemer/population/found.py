"""The chance that a pulsar is found, given the S/N at which half of those like it are."""

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.population.pulsars import share_above

WIDTH = 0.08  # of the logistic rise, in the logarithm of S/N. Fitted to injected pulsars.

_OFFSETS = np.exp(WIDTH * special.logit((np.arange(9) + 0.5) / 9))
_SNRS = np.geomspace(1, 1e3, 512)


def chance(snr: Floats | float, needed: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(special.expit(np.log(snr / needed) / WIDTH))


def usual_chance(needed: Floats) -> Floats:
    """Of a pulsar that states no S/N."""
    return np.asarray(share_above(needed.clip(max=1e9)[:, None] * _OFFSETS).mean(axis=1))


def usual_snrs(marks: Floats) -> Floats:
    """At these quantiles."""
    return np.interp(marks, 1 - share_above(_SNRS), _SNRS)


def half_found(needed: Floats) -> float | None:
    """The S/N or flux density at which half of these are found. None if there is no such."""
    if not len(needed) or chance(1e30, needed).mean() <= 0.5:
        return None
    low, high = -70.0, 70.0  # logarithms
    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (middle, high) if chance(np.exp(middle), needed).mean() < 0.5 else (low, middle)
    return float(np.exp(high))
