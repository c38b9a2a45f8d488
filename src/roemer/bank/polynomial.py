"""Acceleration and jerk banks. Their space is a rectangle in flat coordinates."""

import dataclasses
import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from roemer.arrays import Floats
from roemer.bank.chart import covering_radius_rad
from roemer.bank.lattice import hexagonal_spacing
from roemer.bank.space import OrbitSpace
from roemer.bank.verify import INJECTIONS, Source, Verifier
from roemer.formats.stores.bank import Verification
from roemer.orbit import kepler

_SMALL_GRID = 300  # squared radii in a quadrant; the holes of a smaller one would not average out


@dataclass(frozen=True)
class PolynomialSpace:
    """Accelerations and jerks of either sign, at the middle of a segment."""

    duration_s: float
    frequency_hz: float
    max_acceleration_ms2: float
    max_jerk_ms3: float

    def count(self, mismatch: float, coverage: float) -> int:
        """The size of the bank, without making it."""
        _, (columns, rows), shifted = self._grid(mismatch, coverage)
        odd_rows = 2 * ((rows + 1) // 2)
        return (2 * rows + 1 - odd_rows) * (2 * columns + 1) + odd_rows * 2 * shifted

    def place(self, mismatch: float, coverage: float) -> Floats:
        """Rows of equal jerk, every other one shifted by half a step. The first trial is zero."""
        steps, (columns, rows), shifted = self._grid(mismatch, coverage)
        even, odd = np.arange(-columns, columns + 1.0), np.arange(-shifted, shifted) + 0.5
        lines = [(odd if row % 2 else even, row) for row in range(-rows, rows + 1)]
        sites = np.vstack([np.column_stack([line, np.full(len(line), row)]) for line, row in lines])
        return self.motions(sites[np.argsort(np.hypot(*sites.T), kind="stable")] * steps)

    def motions(self, values: Floats) -> Floats:
        return kepler.motions(
            acceleration_ms2=values[:, 0], jerk_ms3=values[:, 1], reference_s=self.duration_s / 2
        )

    def verify(self, verifier: Verifier, orbits: OrbitSpace | None) -> Verification:
        """The hard corner is the last tenth of both limits. Any `orbits` are injected as well."""
        limits = np.array([self.max_acceleration_ms2, self.max_jerk_ms3])

        def source(low: Floats, high: Floats) -> Source:
            return lambda count, rng: self.motions(rng.uniform(low, high, (count, 2)))

        fifths = list(pairwise(np.linspace(-1, 1, 6)))
        cells = []
        for fractions in product(fifths, fifths if limits[1] else [(0, 0)]):
            ranges = np.array(fractions) * limits[:, None]
            axes = {"acceleration_ms2": ranges[0].tolist(), "jerk_ms3": ranges[1].tolist()}
            cells.append((axes, source(*ranges.T)))
        checked = verifier.verify(
            source(-limits, limits), source(0.9 * limits, limits), cells, None
        )
        if orbits is None:
            return checked
        signals = orbits.draw(orbits.whole, INJECTIONS, np.random.default_rng([verifier.seed, 4]))
        losses = verifier.judge(orbits)(orbits.motions(signals))
        return dataclasses.replace(checked, orbit_coverage=verifier.covered(losses))

    def _grid(self, mismatch: float, coverage: float) -> tuple[Floats, tuple[int, int], int]:
        """The steps in acceleration and jerk, and the trials to each side: even rows, odd rows."""
        half_s, turn = self.duration_s / 2, 2 * math.pi * self.frequency_hz / kepler.LIGHT_M_S
        # The parts of τ²/2 and τ³/6 that are Legendre polynomials of degree 2 and 3.
        scale = turn * np.array([half_s**2 / (3 * math.sqrt(5)), half_s**3 / (15 * math.sqrt(7))])
        width, height = scale * (self.max_acceleration_ms2, self.max_jerk_ms3)
        radius = 0.995 * covering_radius_rad(mismatch)
        if height < 0.7 * radius:  # one row covers all
            step = 2 * math.sqrt(radius**2 - height**2)
            return step / scale, (math.ceil(width / step - 0.5), 0), 0
        small = width * height < _SMALL_GRID * radius**2 or min(width, height) < 8 * radius
        step = math.sqrt(3) * radius if small else hexagonal_spacing(radius, 1 - (1 - coverage) / 2)
        steps = step * np.array([1, math.sqrt(3) / 2])
        # A row's cells tile without a gap up to a third of the way to the next row.
        rows = math.ceil(height / steps[1] - 1 / 3)
        return steps / scale, (math.ceil(width / step - 0.5), rows), max(1, math.ceil(width / step))
