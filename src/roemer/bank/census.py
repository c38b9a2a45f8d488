"""Random signals thrown at a set of templates: who covers them, and where the rest fall."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.bank.chart import Chart
from roemer.bank.neighbours import Neighbours
from roemer.jit import kernel
from roemer.parallel import in_batches

_BATCH = 16384
_REACH = 1.2  # radii, within which a signal pulls at its nearest template


@dataclass(frozen=True)
class Census:
    """What one throw found. Regions and templates are named by their indices."""

    missed: Floats  # the parameters of the signals that no template covers
    missed_region: Ints
    missed_nearest: Ints  # the template that came within reach of each, or −1
    sole_template: Ints  # for each signal that only one template covers
    sole_region: Ints
    pull: Floats  # the step of each template that would cover more: (templates, axes)
    gap: Floats  # the exact image less the first-order one, averaged over its signals


class Thrower:
    """Throws signals, never the same ones twice, at one set of templates after another."""

    def __init__(self, chart: Chart, seed: int, threads: int) -> None:
        self.chart, self.threads = chart, threads
        self._bounds = np.array([chart.space.bounds(region) for region in chart.space.regions()])
        self._rng = np.random.default_rng([seed, 0])

    def draw(self, counts: Ints) -> Floats:
        """The parameters of so many signals in each region, shuffled."""
        regions, key = self._shuffled(counts)
        return self._draw(regions, [key], steep=True)

    def aim_at(self, templates: Floats) -> None:
        self.images = self.images_of(templates)
        self._neighbours = [Neighbours(points) for points in self.images]

    def images_of(self, parameters: Floats) -> Floats:
        def work(batch: slice) -> Floats:
            return self.chart.images(parameters[batch])

        return np.hstack(list(in_batches(work, len(parameters), _BATCH, self.threads)))

    def throw(self, counts: Ints, image: int | None = None, *, steep: bool = True) -> Census:
        """So many signals in each region, judged in one image or, by default, half in each."""
        regions, key = self._shuffled(counts)
        radius = self.chart.radius_rad

        def work(batch: slice) -> tuple[Ints, Floats, Floats, Floats, Ints, int]:
            side = (key + batch.start // _BATCH) % 2 if image is None else image
            signals = self._draw(regions[batch], [key, batch.start], steep=steep)
            images = self.chart.images(signals)
            distances, nearest = self._neighbours[side].nearest(images[side], 2, _REACH * radius)
            radii, nearest = distances / radius, nearest[:, 0].copy()
            rim = (radii[:, 0] > 0.98) & (radii[:, 0] < 1.08)
            radii[rim, 0] = self.chart.radii(images[side, rim] - self.images[side, nearest[rim]])
            return regions[batch], signals, images, radii, nearest, side

        pulls, gaps = np.zeros_like(self.images)
        totals = np.zeros((len(pulls), 3))
        parts = []
        for region, signals, images, radii, nearest, side in in_batches(
            work, len(regions), _BATCH, self.threads
        ):
            _accumulate(images, self.images, side, radii, nearest, pulls, gaps, totals)
            out = radii[:, 0] > 1
            sole = ~out & (radii[:, 1] > 1)
            parts.append((signals[out], region[out], nearest[out], nearest[sole], region[sole]))
        weight, squares, count = totals.T[:, :, None] + 1e-30
        # A template that few signals pull at moves less, since their mean is mostly noise.
        pulls *= weight / (weight**2 + 2 * squares)
        missed, where, near, sole_template, sole_region = map(
            np.concatenate, zip(*parts, strict=True)
        )
        gaps = self.images[1] - self.images[0] + gaps / count
        return Census(missed, where, near, sole_template, sole_region, pulls, gaps)

    def _shuffled(self, counts: Ints) -> tuple[Ints, int]:
        regions = self._rng.permutation(np.repeat(np.arange(len(counts)), counts))
        return regions, int(self._rng.integers(2**63))

    def _draw(self, regions: Ints, key: list[int], *, steep: bool) -> Floats:
        uniform = np.random.default_rng(key).random((len(regions), 5))
        return self.chart.space.spread(self._bounds[regions], uniform, steep=steep)


@kernel
def _accumulate(
    signals: Floats,
    templates: Floats,
    side: int,
    radii: Floats,
    nearest: Ints,
    pulls: Floats,
    gaps: Floats,
    totals: Floats,
) -> None:
    """Signals at a template's rim pull hardest: only they are won or lost by a small step."""
    for signal in range(len(nearest)):
        template, distance = nearest[signal], radii[signal, 0]
        if template < 0:
            continue
        weight = distance**6 if distance < 1 else max(_REACH - distance, 0.0) / (_REACH - 1)
        totals[template, 0] += weight
        totals[template, 1] += weight * weight
        totals[template, 2] += 1
        for axis in range(pulls.shape[1]):
            first = signals[0, signal, axis] - templates[0, template, axis]
            exact = signals[1, signal, axis] - templates[1, template, axis]
            pulls[template, axis] += weight * (exact if side else first)
            gaps[template, axis] += exact - first
