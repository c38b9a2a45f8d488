"""The orbits that a bank must cover, and the regions in each of which it must cover them."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.orbit import kepler

Range = tuple[float, float]

# The columns of a table of orbital parameters. SIZE runs from 0 to 1 over the range of a sin i,
# so it is sin i where masses set that range.
PERIOD, SIZE, ECC, OMEGA, PHASE = range(5)
TURN: Range = (0.0, 2 * math.pi)

_SIZE_EDGES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_WIDE_RANGE = 3  # the longest period over the shortest
_PERIOD_RATIO = 1.5
_MOST_PERIOD_BINS = 12


@dataclass(frozen=True)
class Region:
    """A part of the space, at every ω and orbital phase that the space has."""

    period_s: Range
    size: Range
    ecc: Range


@dataclass(frozen=True)
class OrbitSpace:
    """Limits on Keplerian orbits, during one segment."""

    duration_s: float
    period_s: Range
    ecc: Range = (0.0, 0.0)
    omega_rad: Range = (0.0, 0.0)
    companion_msun: float = 8.0
    pulsar_msun: float = 1.4
    x_lts: Range | None = None  # in place of the masses
    t0_s: Range | None = None  # periastron on the segment's clock; None is any orbital phase
    t0_is_node: bool = False  # whether `t0_s` dates the ascending node instead

    @property
    def limits(self) -> Floats:
        """The lowest and the highest of each parameter: (2, 5)."""
        return np.array([self.period_s, (0, 1), self.ecc, self.omega_rad, self.t0_s or TURN]).T

    @property
    def free(self) -> Bools:
        """Which parameters vary."""
        free: Bools = np.ptp(self.limits, axis=0) > 0
        free[SIZE] = self.x_lts is None or self.x_lts[0] < self.x_lts[1]
        return free

    @property
    def periodic(self) -> Bools:
        return np.array([False, False, False, self.omega_rad == TURN, self.t0_s is None])

    @property
    def holds_isolated(self) -> bool:
        return self.x_lts is None or self.x_lts[0] == 0

    def x_range_lts(self, period_s: Floats) -> tuple[float, Floats]:
        if self.x_lts:
            return self.x_lts[0], np.full_like(period_s, self.x_lts[1])
        return 0.0, kepler.max_projected_radius_lts(period_s, self.companion_msun, self.pulsar_msun)

    def motions(self, parameters: Floats) -> Floats:
        """Rows of `kepler.COLUMNS` from rows of parameters."""
        period_s, size, ecc, omega, phase = parameters.T
        n = 2 * np.pi / period_s
        least, most = self.x_range_lts(period_s)
        if self.t0_s:
            phi = n * phase + omega * self.t0_is_node
        else:  # the mean longitude at mid-segment, which a change of n or ω hardly moves
            phi = n * self.duration_s / 2 + omega - phase
        x_lts = least + size * (most - least)
        return kepler.motions(n_rad_s=n, x_lts=x_lts, phi_rad=phi, omega_rad=omega, ecc=ecc)

    def spread(self, bounds: Floats, uniform: Floats, *, steep: bool) -> Floats:
        """Map uniform numbers (count, 5) to parameters within `bounds` (count or 1, 2, 5).

        The steep prior is uniform in log Pb and cos i. It favours the orbits that are hardest to
        cover, where the other is uniform in Pb and sin i.
        """
        low, high = bounds[:, 0], bounds[:, 1]
        parameters = low + uniform * (high - low)
        if steep:
            ratio = high[:, PERIOD] / low[:, PERIOD]
            parameters[:, PERIOD] = low[:, PERIOD] * ratio ** uniform[:, PERIOD]
        if steep and self.x_lts is None:
            first, last = np.sqrt(1 - low[:, SIZE] ** 2), np.sqrt(1 - high[:, SIZE] ** 2)
            parameters[:, SIZE] = np.sqrt(1 - (first + uniform[:, SIZE] * (last - first)) ** 2)
        return np.asarray(parameters)

    def bounds(self, region: Region) -> Floats:
        bounds = self.limits
        bounds[:, :OMEGA] = np.transpose([region.period_s, region.size, region.ecc])
        return bounds

    def draw(
        self, region: Region, count: int, rng: np.random.Generator, *, steep: bool = False
    ) -> Floats:
        return self.spread(self.bounds(region)[None], rng.random((count, 5)), steep=steep)

    @property
    def whole(self) -> Region:
        return Region(self.period_s, (0.0, 1.0), self.ecc)

    @property
    def hard_corner(self) -> Region:
        """The shortest tenth of the periods, with sin i ≥ 0.9, at the largest eccentricity."""
        shortest, longest = self.period_s
        tenth = (shortest, shortest + (longest - shortest) / 10)
        return Region(tenth, (0.9, 1.0), (self.ecc[1], self.ecc[1]))

    def regions(self) -> list[Region]:
        """Where the coverage must hold: in each cell, and in the hard corner."""
        return list(dict.fromkeys([*self.cells(), self.hard_corner]))

    def cells(self) -> list[Region]:
        """A grid over period, size and eccentricity. Each limit of e has a layer of its own."""
        shortest, longest = self.period_s
        period_edges = [shortest, longest]
        if longest > shortest * 1.001:
            # The count is steep in the width of the first bin. In a wide range, holding every
            # inclination to the shortest tenth would take a third more templates.
            first = self.hard_corner.period_s[1]
            if longest > _WIDE_RANGE * shortest:
                first = min(shortest + 0.3 * (longest - shortest), 2.5 * shortest)
            bins = math.ceil(math.log(longest / first, _PERIOD_RATIO))
            rest = np.geomspace(first, longest, int(np.clip(bins, 4, _MOST_PERIOD_BINS)) + 1)
            period_edges = [shortest, *rest.tolist()]
        sizes = list(pairwise(_SIZE_EDGES))
        if self.x_lts and self.x_lts[1] <= 1.001 * self.x_lts[0]:
            sizes = [(0.0, 1.0)]
        least, most = self.ecc
        eccs = [self.ecc]
        if most > least + 0.001:
            eccs = list(pairwise((least, least, (least + most) / 2, most, most)))
        periods = list(pairwise(period_edges))
        return [Region(period, size, ecc) for period in periods for size in sizes for ecc in eccs]
