"""The power that a template recovers from a signal, with no metric and no expansion."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from roemer.arrays import Floats
from roemer.orbit.kepler import delay_at_arrival_s


def true_mismatch(
    signals: Floats, templates: Floats, duration_s: float, frequency_hz: float, nodes: int
) -> Floats:
    """1 − |⟨exp i(Φ_signal − Φ_template)⟩|² for each pair of rows, at the best trial frequency.

    The mean is a Gauss–Legendre sum over arrival time. The frequency is climbed from its least-
    squares value, so a loss far above one half may be overstated.
    """
    positions, weights = _quadrature(nodes)
    arrival_s = (positions + 1) * duration_s / 2
    removed_s = delay_at_arrival_s(templates, arrival_s)
    phase = 2 * np.pi * frequency_hz * (removed_s - delay_at_arrival_s(signals, arrival_s))

    def mean(values: Floats) -> Floats:
        return np.asarray(np.einsum("pt,t->p", values, weights))[:, None]

    # A change of trial frequency adds a phase that is linear in the template's own emission time.
    clock = arrival_s - removed_s
    clock -= mean(clock)
    clock /= np.sqrt(mean(clock**2))
    phase -= mean(phase) + clock * mean(clock * phase)
    power = np.zeros((len(phase), 1))
    for _ in range(2):
        sin, cos = np.sin(phase), np.cos(phase)
        real, imaginary = mean(cos), mean(sin)
        power = np.maximum(power, real**2 + imaginary**2)
        slope = real * mean(clock * sin) - imaginary * mean(clock * cos)
        phase -= clock * slope / np.maximum(power, 0.2)
    return np.clip(1 - power[:, 0], 0, 1)


@cache
def _quadrature(nodes: int) -> tuple[Floats, Floats]:
    positions, weights = legendre.leggauss(nodes)
    return positions, weights / 2
