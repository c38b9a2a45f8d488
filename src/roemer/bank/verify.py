"""Injections into a finished bank, judged by true overlap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from roemer.arrays import Floats
from roemer.bank.chart import EXACT, Chart, covering_radius_rad
from roemer.bank.neighbours import Neighbours
from roemer.bank.overlap import true_mismatch
from roemer.bank.space import OrbitSpace, Region
from roemer.formats.stores.bank import Verification
from roemer.orbit import kepler
from roemer.orbit.flat import flat_coordinates_s
from roemer.parallel import in_batches
from roemer.progress import progress_bar

INJECTIONS = 10_000
_HISTOGRAM_BINS = 50
_SHORTLIST = 6

Source = Callable[[int, np.random.Generator], Floats]  # draws so many signals


@dataclass(frozen=True, eq=False)
class Verifier:
    """Templates, and the terms on which they are judged."""

    templates: Floats
    duration_s: float
    frequency_hz: float
    mismatch: float
    coverage: float
    seed: int
    threads: int = 1

    def verify_orbits(self, space: OrbitSpace) -> Verification:
        """Inject orbits uniform in Pb, sin i and e: everywhere, in the corner, in each region."""

        def source(region: Region) -> Source:
            return lambda count, rng: space.motions(space.draw(region, count, rng))

        cells = [(_axes(space, region), source(region)) for region in space.cells()]
        return self.verify(source(space.whole), source(space.hard_corner), cells, space)

    def verify(
        self,
        whole: Source,
        corner: Source,
        cells: list[tuple[dict[str, Any], Source]],
        space: OrbitSpace | None,
    ) -> Verification:
        """A cell, with its place on the map, gets more injections while its verdict is open."""
        rng, judge = np.random.default_rng([self.seed, 1]), self.judge(space)
        with progress_bar("Verifying the bank", len(cells) + 2) as advance:
            losses = judge(whole(INJECTIONS, rng))
            corner_coverage = self.covered(judge(corner(INJECTIONS // 2, rng)))
            advance(2)
            mapped = []
            for axes, source in cells:
                found = judge(source(max(150, INJECTIONS // len(cells)), rng))
                while len(found) < INJECTIONS // 2 and self._is_open(found):
                    found = np.append(found, judge(source(len(found), rng)))
                mapped.append(axes | {"injections": len(found), "coverage": self.covered(found)})
                advance(1)
        return Verification(
            injections=INJECTIONS,
            mismatch=self.mismatch,
            coverage=self.covered(losses),
            hard_corner_coverage=corner_coverage,
            median_mismatch=float(np.median(losses)),
            histogram=np.histogram(losses, _HISTOGRAM_BINS, (0, 1))[0].tolist(),
            cells=mapped,
        )

    def _is_open(self, losses: Floats) -> bool:
        error = math.sqrt(self.coverage * (1 - self.coverage) / len(losses))
        return -4 * error < self.covered(losses) - self.coverage < 2 * error

    def covered(self, losses: Floats) -> float:
        return float(np.mean(losses <= self.mismatch))

    def judge(self, space: OrbitSpace | None) -> Callable[[Floats], Floats]:
        """A map from signals, orbits of `space` or else polynomials, to their least mismatch.

        Flat coordinates only shortlist the templates. A poor list could lower the measured
        coverage, and never raise it.
        """
        locate, nodes = self._locator(space)
        neighbours = Neighbours(locate(self.templates))
        radius = covering_radius_rad(self.mismatch)

        def best(signals: Floats) -> Floats:
            distances, nearest = neighbours.nearest(locate(signals), _SHORTLIST, np.inf)
            losses = np.ones(len(signals))
            for distance, index in zip(distances.T, nearest.T, strict=True):
                lead = radius * np.where(losses > self.mismatch, 0.6, 0.15)
                if not (rival := distance <= distances[:, 0] + lead).any():
                    break
                pairs = signals[rival], self.templates[index[rival]]
                found = true_mismatch(*pairs, self.duration_s, self.frequency_hz, nodes)
                losses[rival] = np.minimum(losses[rival], found)
            return losses

        return lambda signals: np.concatenate(
            list(in_batches(lambda batch: best(signals[batch]), len(signals), 1024, self.threads))
        )

    def _locator(self, space: OrbitSpace | None) -> tuple[Callable[[Floats], Floats], int]:
        """A map from motions to flat coordinates, and the times needed to resolve the signals."""
        nodes = 24
        if space:
            chart = Chart.of(space, self.frequency_hz, self.mismatch)
            nodes = max(nodes, 3 * len(chart.times_s) // 2)
            if self.templates[:, kepler.X].any():
                return lambda rows: chart.images_of_motions(rows)[EXACT], nodes
        # Polynomials differ in two degrees only.
        scale = 2 * np.pi * self.frequency_hz
        degrees = nodes if space else 2
        return lambda rows: scale * flat_coordinates_s(rows, self.duration_s, degrees)[:, :2], nodes


def _axes(space: OrbitSpace, region: Region) -> dict[str, Any]:
    axes: dict[str, Any] = {"orbital_period_h": [period / 3600 for period in region.period_s]}
    if space.x_lts:
        axes["x_lts"] = np.interp(region.size, (0, 1), space.x_lts).tolist()
    else:
        axes["sin_i"] = list(region.size)
    return axes | {"ecc": list(region.ecc)}
