"""Injections into a finished bank, judged by true overlap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from roemer.arrays import Floats
from roemer.bank.batches import in_batches
from roemer.bank.chart import EXACT, Chart, covering_radius_rad
from roemer.bank.neighbours import Neighbours
from roemer.bank.overlap import true_mismatch
from roemer.bank.space import OrbitSpace, Region
from roemer.formats.bank import Verification
from roemer.orbit import kepler
from roemer.orbit.flat import flat_coordinates_s
from roemer.progress import progress_bar

INJECTIONS = 10_000
_HISTOGRAM_BINS = 50
_SHORTLIST = 6


@dataclass(frozen=True, eq=False)
class Verifier:
    """Templates, and the terms on which they are judged."""

    templates: Floats
    duration_s: float
    frequency_hz: float
    mismatch: float
    seed: int
    threads: int = 1

    def verify_orbits(self, space: OrbitSpace) -> Verification:
        """Inject orbits uniform in Pb, sin i and e: everywhere, in the corner, in each region."""
        rng = np.random.default_rng([self.seed, 1])
        regions = space.regions()
        large = len(self.templates) > INJECTIONS
        each = max(1000 if large else 150, INJECTIONS // len(regions))
        draws = [(space.whole, INJECTIONS), (space.hard_corner, INJECTIONS if large else 4000)]
        draws += [(region, each) for region in regions]
        signals = [space.motions(space.draw(region, count, rng)) for region, count in draws]
        axes = [_axes(space, region) for region in regions]
        return self.summarise(signals, axes, space)

    def summarise(
        self, signals: list[Floats], axes: list[dict[str, Any]], space: OrbitSpace | None
    ) -> Verification:
        """From the signals of the whole space, of the hard corner, and of each cell of `axes`."""
        ends = np.cumsum([len(group) for group in signals[:-1]])
        whole, corner, *cells = np.split(self.losses(np.vstack(signals), space), ends)
        return Verification(
            injections=len(whole),
            mismatch=self.mismatch,
            coverage=self.covered(whole),
            hard_corner_coverage=self.covered(corner),
            median_mismatch=float(np.median(whole)),
            histogram=np.histogram(whole, _HISTOGRAM_BINS, (0, 1))[0].tolist(),
            cells=[
                cell | {"injections": len(losses), "coverage": self.covered(losses)}
                for cell, losses in zip(axes, cells, strict=True)
            ],
        )

    def covered(self, losses: Floats) -> float:
        return float(np.mean(losses <= self.mismatch))

    def losses(self, signals: Floats, space: OrbitSpace | None) -> Floats:
        """The mismatch of each signal's best template. `space` holds the signals, if orbits.

        Flat coordinates only shortlist the templates. A poor list could lower the measured
        coverage, and never raise it.
        """
        locate, nodes = self._locator(space)
        neighbours = Neighbours(locate(self.templates))
        radius = covering_radius_rad(self.mismatch)

        def work(batch: slice) -> Floats:
            distances, nearest = neighbours.nearest(locate(signals[batch]), _SHORTLIST, np.inf)
            losses = np.ones(len(nearest))
            for distance, index in zip(distances.T, nearest.T, strict=True):
                rival = distance <= distances[:, 0] + radius * np.where(
                    losses > self.mismatch, 0.6, 0.15
                )
                pairs = signals[batch][rival], self.templates[index[rival]]
                found = true_mismatch(*pairs, self.duration_s, self.frequency_hz, nodes)
                losses[rival] = np.minimum(losses[rival], found)
            return losses

        parts = []
        with progress_bar("Verifying the bank", len(signals)) as advance:
            for part in in_batches(work, len(signals), 2048, self.threads):
                parts.append(part)
                advance(len(part))
        return np.concatenate(parts)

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
