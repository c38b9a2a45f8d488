"""Bend a seed's phase until a pulse fits best, narrowing the pulse as the phase gets surer."""

import math

import numpy as np

from roemer.arrays import Complexes32, Floats
from roemer.jit import kernel_using
from roemer.search.in_phase import ladder
from roemer.search.in_phase.ladder import DECAY

_STEPS_AT_A_WIDTH = 5
_REACH = 0.75  # harmonics × duty, beyond which a pulse has 0.5% of its power
_HOPELESS = 7.0  # in S/N²/2, below the best so far


@kernel_using(ladder)
def climb(
    blocks: Complexes32,
    gains: Floats,
    curves: Floats,
    stiffness: Floats,
    phase_rad: float,
    duties: Floats,
    handicaps: Floats,
    bends_rad: Floats,
) -> tuple[float, float, float]:
    """The best score, with its S/N and duty cycle. `bends_rad` gets its step along each curve.

    `blocks` holds the harmonics of each block of time, and `curves` the orthonormal ways in which
    their phase may change, the constant first. A step costs stiffness × step² / 2 of the score.
    """
    count, harmonics = blocks.shape
    steps, pulls, weights = np.zeros(len(curves)), np.empty(count), np.empty(harmonics)
    steps[0] = phase_rad
    best, best_snr, best_duty, highest = -1e30, 0.0, 0.0, 0.0
    for width, duty in enumerate(duties):
        used, norm, second = min(harmonics, int(_REACH / duty) + 1), 1e-30, 0.0
        for index in range(used):
            weights[index] = math.exp(-DECAY * ((index + 1) * duty) ** 2) * gains[index]
            norm += weights[index] ** 2
            second += (weights[index] * (index + 1)) ** 2
        scale, power = math.sqrt(2 / norm), 0.0
        for _ in range(_STEPS_AT_A_WIDTH):
            snr = bend = cost = 0.0
            for block in range(count):
                angle = 0.0
                for curve in range(len(curves)):
                    angle += steps[curve] * curves[curve, block]
                turn = complex(math.cos(angle), math.sin(angle))
                turned, pull = turn, 0.0
                for index in range(used):
                    term = weights[index] * blocks[block, index] * turned
                    snr, pull = snr + term.real, pull - (index + 1) * term.imag
                    bend, turned = bend + (index + 1) ** 2 * term.real, turned * turn
                pulls[block] = pull * scale
            snr = max(snr * scale, 0.1)
            for curve in range(len(curves)):
                cost += stiffness[curve] * steps[curve] ** 2 / 2
            power = max(power, snr**2 / 2 - cost)
            if snr**2 / 2 - cost - handicaps[width] > best:
                best = snr**2 / 2 - cost - handicaps[width]
                best_snr, best_duty = snr, duty
                for curve in range(len(curves)):
                    bends_rad[curve] = steps[curve]
            # Newton's step. All curves bend the match alike, as they are orthonormal.
            bend = snr * max(bend * scale, 0.6 * snr * second / norm)
            for curve in range(len(curves)):
                slope = -stiffness[curve] * steps[curve]
                for block in range(count):
                    slope += snr * pulls[block] * curves[curve, block]
                steps[curve] += slope / (bend + stiffness[curve])
        highest = max(highest, power)
        if power < highest - _HOPELESS:
            break
    return best, best_snr, best_duty
