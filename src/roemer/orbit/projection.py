"""Linear combinations of the delays of very many orbits, with one orbit in each vector lane."""

import math

import numpy as np

from roemer.arrays import Floats
from roemer.jit import kernel, kernel_using
from roemer.orbit import kepler
from roemer.orbit.kepler import ECC, MAX_STEPS, OMEGA, PHI, N, X, first_guess, newton_step

_LANES = 128
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9, -1, -1))


def projected_delays_s(rows: Floats, times_s: Floats, projector: Floats) -> Floats:
    """`delay_at_emission_s(rows, times_s) @ projector`, then the same at arrival.

    The shape is (2, rows, columns of the projector). Accelerations and jerks are left out.
    """
    return _project(*(np.array(a, dtype=np.float64, order="C") for a in (rows, times_s, projector)))


@kernel
def _sin_cos(angle: float) -> tuple[float, float]:
    """To 1e-13 by the half angle's series, because a call to libm would not vectorise."""
    half = 0.5 * angle - math.pi * np.rint(angle * (0.5 / math.pi))
    square, sin, cos = half * half, 0.0, 0.0
    for term in _SINE:
        sin = sin * square + term
    for term in _COSINE:
        cos = cos * square + term
    sin *= half
    return 2.0 * sin * cos, 1.0 - 2.0 * sin * sin


@kernel_using(kepler)
def _project(rows: Floats, times_s: Floats, projector: Floats) -> Floats:
    width = projector.shape[1]
    projected = np.empty((2, len(rows), width))
    n, phi, ecc = np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
    along_cos, along_sin = np.zeros(_LANES), np.zeros(_LANES)
    mean, anomaly, delays = np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
    sums = np.empty((2, width, _LANES))
    for start in range(0, len(rows), _LANES):
        lanes = min(_LANES, len(rows) - start)
        for lane in range(lanes):
            row = rows[start + lane]
            n[lane], phi[lane], ecc[lane] = row[N], row[PHI], row[ECC]
            sin, cos = _sin_cos(row[OMEGA])
            along_cos[lane] = row[X] * sin
            along_sin[lane] = row[X] * cos * math.sqrt(1.0 - row[ECC] ** 2)
        sums[:] = 0.0
        for index in range(len(times_s)):
            time_s = times_s[index]
            for lane in range(lanes):
                mean[lane], anomaly[lane] = first_guess(n[lane] * time_s - phi[lane], ecc[lane])
            # The solution at emission starts the one at arrival, which is a step or two away.
            for side in range(2):
                for _ in range(MAX_STEPS):
                    unsettled = 0
                    for lane in range(lanes):
                        sin, cos = _sin_cos(anomaly[lane])
                        step, delays[lane] = newton_step(
                            mean[lane] - anomaly[lane], sin, cos, ecc[lane],
                            along_cos[lane], along_sin[lane], side * n[lane],
                        )  # fmt: skip
                        anomaly[lane] += step
                        unsettled += abs(step) > 1e-5
                    if not unsettled:
                        break
                for column in range(width):
                    weight, total = projector[index, column], sums[side, column]
                    for lane in range(lanes):
                        total[lane] += weight * delays[lane]
        for side in range(2):
            for lane in range(lanes):
                for column in range(width):
                    projected[side, start + lane, column] = sums[side, column, lane]
    return projected
