"""Bend the phase of a signal until a pulse fits it best.

The signal is complex amplitudes by block of time and harmonic. A model of its motion gives the ways
in which the phase may change. Once those are orthonormal they all bend the match alike, so Newton's
method needs no matrix.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from roemer.arrays import Complexes, Complexes32, Floats
from roemer.jit import kernel

_LEAST_BEND = 0.6  # of that which the pulse itself has; noise may flatten the match
_SETTLED = 0.01  # in S/N²/2


def directions(slopes: Floats) -> tuple[Floats, Floats]:
    """Orthonormal curves that span the (…, parameters, times), and the r.m.s. along each.

    The curves have unit mean square, and the largest comes first.
    """
    _, sizes, curves = np.linalg.svd(slopes, full_matrices=False)
    root = math.sqrt(slopes.shape[-1])
    return curves * root, sizes / root


@kernel
def climb(
    blocks: Complexes32,
    pulse: Complexes,
    curves: Floats,
    stiffness: Floats,
    steps_rad: Floats,
    rounds: int,
) -> tuple[float, float]:
    """Move `steps_rad` to the highest S/N²/2 − cost, and return that S/N and cost.

    `blocks` is (times, harmonics), and its sum over time has unit noise power. Harmonic k is turned
    by exp(i k · steps_rad @ curves), and matched to `pulse`, which may have fewer harmonics.
    `curves` are orthonormal, and a step along one costs its `stiffness` × step² / 2.
    """
    norm, second = 1e-30, 0.0
    for index, value in enumerate(pulse):
        norm += value.real**2 + value.imag**2
        second += (value.real**2 + value.imag**2) * (index + 1) ** 2
    weights = np.conj(pulse) * math.sqrt(2 / norm)
    steps, pulls = steps_rad.copy(), np.empty(len(blocks))
    best, best_snr, best_cost = -np.inf, 0.0, 0.0
    for _ in range(rounds):
        snr = bend = cost = gain = 0.0
        for block in range(len(blocks)):
            angle = 0.0
            for curve in range(len(curves)):
                angle += steps[curve] * curves[curve, block]
            turn = complex(math.cos(angle), math.sin(angle))
            turned, pull = turn, 0.0
            for index in range(len(weights)):
                term = weights[index] * blocks[block, index] * turned
                snr, pull = snr + term.real, pull - (index + 1) * term.imag
                bend, turned = bend + (index + 1) ** 2 * term.real, turned * turn
            pulls[block] = pull
        snr = max(snr, 0.1)
        for curve in range(len(curves)):
            cost += stiffness[curve] * steps[curve] ** 2 / 2
        if snr**2 / 2 - cost > best:
            best, best_snr, best_cost = snr**2 / 2 - cost, snr, cost
            for curve in range(len(curves)):
                steps_rad[curve] = steps[curve]
        bend = snr * max(bend, _LEAST_BEND * snr * second / norm) + 1e-30
        for curve in range(len(curves)):
            slope = -stiffness[curve] * steps[curve]
            for block in range(len(blocks)):
                slope += snr * pulls[block] * curves[curve, block]
            steps[curve] += slope / (bend + stiffness[curve])
            gain += slope**2 / (bend + stiffness[curve]) / 2
        if gain < _SETTLED:
            break
    return best_snr, best_cost


def nearest_steps(
    model: Callable[[Floats], tuple[Floats, Floats]],
    wanted: Floats,
    start: Floats,
    pull: float,
    most_step: float = math.inf,
) -> Floats:
    """Those at which a curved model's phase is nearest to `wanted`, by damped least squares.

    `model` gives the phase at each time, and its slopes: (times, steps). A step of 1 counts as a
    miss of `pull` at one time, which keeps the steps that nothing measures near zero.
    """
    pulls = pull * np.eye(len(start))

    def misses(steps: Floats) -> Floats:
        return np.append(model(steps.clip(-most_step, most_step))[0] - wanted, pull * steps)

    def slopes(steps: Floats) -> Floats:
        return np.vstack([model(steps.clip(-most_step, most_step))[1], pulls])

    fit = optimize.leastsq(misses, start, Dfun=slopes, full_output=True, ftol=1e-3, maxfev=60)
    return np.asarray(fit[0].clip(-most_step, most_step))
