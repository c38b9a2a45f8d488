"""Coordinates in which distance is mismatch, for any model of the motion.

The delay over a segment is projected onto orthonormal Legendre polynomials. Degrees 0 and 1 are
dropped, because phase and frequency are searched anyway. Times 2πf, the squared distance between
two motions is then the share of power lost at frequency f, to first order.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from roemer.arrays import Floats
from roemer.orbit.kepler import delay_at_arrival_s

_ROWS_AT_ONCE = 16384


def legendre_basis(positions: Floats, dimensions: int) -> Floats:
    """Degrees 2 and up at positions in [−1, 1], with unit mean square: (positions, dimensions)."""
    degrees = np.arange(2, dimensions + 2)
    basis = legendre.legvander(positions, dimensions + 1)[:, 2:] * np.sqrt(2 * degrees + 1)
    return np.asarray(basis, dtype=np.float64)


def flat_coordinates_s(rows: Floats, duration_s: float, dimensions: int) -> Floats:
    """The coordinates of each motion, in seconds: (rows, dimensions)."""
    positions, projector = _quadrature(dimensions)
    arrival_s = (positions + 1) * duration_s / 2
    batches = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
    return np.concatenate([delay_at_arrival_s(batch, arrival_s) @ projector for batch in batches])


@cache
def _quadrature(dimensions: int) -> tuple[Floats, Floats]:
    positions, weights = legendre.leggauss(dimensions + 8)
    return positions, legendre_basis(positions, dimensions) * weights[:, None] / 2
