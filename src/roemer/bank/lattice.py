"""The hexagonal lattice, which covers a plane with the fewest discs."""

import math

import numpy as np
from scipy.optimize import brentq

from roemer.arrays import Floats, Ints


def hexagonal_spacing(radius: float, coverage: float) -> float:
    """The distance between neighbours at which discs cover this share of the plane."""

    def excess(spacing: float) -> float:
        angle = math.acos(min(1.0, spacing / 2))
        area = math.pi - 6 * (angle - math.sin(angle) * math.cos(angle))
        return area / (math.sqrt(3) / 2 * spacing**2) - coverage

    return radius * float(brentq(excess, 1.732, 10))


def nearest_sites(points: Floats, spacing: float) -> tuple[Floats, Ints]:
    """The sites that points of the plane fall to, and which is each point's. One site is (0, 0)."""
    unit = np.array([0.5, math.sqrt(3) / 2]) * spacing
    # In these units the lattice is the pairs of even numbers and the pairs of odd ones.
    even, odd = 2 * np.rint(points / unit / 2), 2 * np.floor(points / unit / 2) + 1
    to_even, to_odd = (np.sum((points - sites * unit) ** 2, axis=1) for sites in (even, odd))
    sites = np.where((to_even <= to_odd)[:, None], even, odd).astype(np.int64)
    keys = (sites[:, 0] << 32) + sites[:, 1]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return sites[first] * unit + 0.0, which
