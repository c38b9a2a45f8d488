"""Of the orbits that fit a short arc alike, the slowest.

A short arc fits any long orbit that is large enough, even one faster than light. Its Doppler shift
would put the listed spin far from the pulsar's.
"""

import math

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import motion
from roemer.coherent.motion import NU2, VALUE

_USUAL, _RARE, _FASTEST = 0.001, 0.003, 0.08  # of the speed of light
_RARE_TOLERANCE = 2.5
_STEP, _MOST_STEPS = 1.5, 80  # in n²
_KNOTS = 24


def slowest(path: Floats, spin: float, times: Floats, tolerance: float, most_n2: float) -> Floats:
    """Its phases at these times from the epoch stay within `tolerance`, r.m.s., if they can."""
    times = times[:: max(len(times) // _KNOTS, 1)]
    wanted = motion.traced(path, spin, times)[:, VALUE]
    for _ in range(_MOST_STEPS):
        speed = math.hypot(*motion.amplitudes(path)) * math.sqrt(path[NU2]) / spin
        if speed < _USUAL:
            break
        shorter = path.copy()
        shorter[NU2] *= _STEP
        for _ in range(2):
            traced = motion.traced(shorter, spin, times)
            slopes = traced[:, :NU2] / (sizes := np.linalg.norm(traced[:, :NU2], axis=0) + 1e-30)
            shorter[:NU2] += np.linalg.lstsq(slopes, wanted - traced[:, VALUE])[0] / sizes
        miss = np.std(motion.traced(shorter, spin, times)[:, VALUE] - wanted)
        fits = miss < tolerance * (_RARE_TOLERANCE if speed > _RARE else 1)
        if speed < _FASTEST and not (fits and motion.mean_motion2(shorter) < most_n2):
            break
        path = shorter
    return path
