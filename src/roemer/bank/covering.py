"""The default placement: few templates, with the asked coverage in every region of the space.

1. Seed: a hexagonal lattice if the space is a thin sheet, and otherwise scattered orbits.
2. Improve, in rounds of fresh random signals: move each template towards the signals at its rim,
   drop the least useful while every region can spare them, and fill the largest holes of regions
   that fall short. Signals are drawn mostly in the regions that are hardest to keep covered.
3. Certify: test each region, in each image and under each prior, and fill until it passes.
"""

from itertools import product

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.bank.census import Thrower
from roemer.bank.chart import EXACT, FIRST_ORDER, Chart
from roemer.bank.exchange import droppable, fillers
from roemer.bank.fitting import fit_orbits
from roemer.bank.lattice import hexagonal_spacing, nearest_sites
from roemer.bank.neighbours import centroids, thin
from roemer.bank.space import SIZE
from roemer.progress import progress_bar

_SIGNALS_PER_TEMPLATE = 24  # in each round
_MOST_SIGNALS = 8_000_000
_SHEET_DEPTH = 0.2  # radii, r.m.s.; in a deeper space, templates that are free to move do better

# Shares of the misses that `coverage` allows. What is not used is the margin.
_LATTICE_MISSES = 0.5
_AIMED_MISSES = 0.89
_CORNER_MISSES = 0.86
_SHEET_CORNER_MISSES = 0.7  # on a sheet these lie at the rim, and are cheap to win
_CERTIFIED_MISSES = 0.94


def place_covering(chart: Chart, coverage: float, expected: int, seed: int, threads: int) -> Floats:
    """The parameters of the templates. `expected`, a rough count, sets the effort."""
    thrower = Thrower(chart, seed, threads)
    extents = chart.extents()
    # A region that spans few templates is cheap to cover, and its holes do not average out.
    aimed = (1 - coverage) * _AIMED_MISSES * (1 - 0.5 / (1 + extents / 100))
    rounds = int(np.clip(3.5 * np.log10(expected), 6, 16))
    with progress_bar(f"Placing about {expected:,} templates", rounds + 2) as advance:
        placement = _Placement(thrower, extents, least_signals=20 / aimed.max())
        placement.seed(expected, 1 - (1 - coverage) * _LATTICE_MISSES)
        corner = _SHEET_CORNER_MISSES if placement.on_lattice.any() else _CORNER_MISSES
        aimed[chart.space.regions().index(chart.space.hard_corner)] *= corner / _AIMED_MISSES
        advance(1)
        for done in range(rounds):
            placement.improve(aimed, left=1 - (done + 1) / rounds)
            advance(1)
        return _certified(thrower, placement.templates, aimed, 1 - coverage)


class _Placement:
    """Templates, with what the rounds so far have shown of them. The first is x = 0, if any is."""

    def __init__(self, thrower: Thrower, extents: Floats, least_signals: float) -> None:
        self.thrower = thrower
        self.least_signals = max(least_signals, 10_000 / len(extents))  # in each region
        self.volume = extents / extents.sum()
        self.attention = self.volume**3 / np.sum(self.volume**3)
        self.fixed = int(thrower.chart.space.holds_isolated)
        self.templates: Floats = np.empty((0, 5))
        self.on_lattice: Bools = np.empty(0, dtype=bool)
        self.worth: Floats = np.empty(0)  # the recent share of signals that it alone covered
        self.age: Floats = np.empty(0)

    def seed(self, expected: int, lattice_coverage: float) -> None:
        thrower, radius = self.thrower, self.thrower.chart.radius_rad
        signals = thrower.draw(self._counts(expected) * 2 // 3)
        if self.fixed:
            signals[0, SIZE] = 0
        images = thrower.images_of(signals)
        points, gaps = images.mean(axis=0), images[EXACT] - images[FIRST_ORDER]
        del images
        self._add(signals[: self.fixed], on_lattice=False)
        if sheet := _sheet(points, gaps, radius, lattice_coverage):
            off_centre = np.linalg.norm(sheet[1], axis=1) >= radius * self.fixed
            anchors, middles, gaps = (column[off_centre] for column in sheet)
            fitted = signals[anchors]
            for _ in range(3):
                fitted = fit_orbits(thrower.chart, fitted, middles, gaps, thrower.threads)
            # A targeted space may be only a curve in the plane, which no site lies on.
            astray = np.linalg.norm(thrower.images_of(fitted).mean(axis=0) - middles, axis=1)
            if np.sum(astray < 0.1 * radius) > len(astray) / 2:
                self._add(fitted, on_lattice=True)
                return
        self._add(signals[thin(points, 1.45 * radius)[self.fixed :]], on_lattice=False)

    def improve(self, aimed: Floats, left: float) -> None:
        """One round towards these shares of misses. Steps shrink with the share of rounds left."""
        thrower, count = self.thrower, len(self.templates)
        counts = self._counts(count)
        thrower.aim_at(self.templates)
        census = thrower.throw(counts)
        missed = np.bincount(census.missed_region, minlength=len(counts))
        spare = aimed * counts - missed
        # Dropping and adding a little more than is due lets good templates replace poor ones.
        exchange = 0.1 * aimed * counts * max(0.0, left - 0.2)

        # Earlier rounds rank the templates, so that this round's count of their loss is fair.
        poor = np.flatnonzero((self.worth < 0.7 / count) & (self.age > 0))
        poor = poor[poor >= self.fixed]
        poor = poor[np.argsort(self.worth[poor], kind="stable")]
        dropped = droppable(thrower, census, poor, spare + exchange)
        added = fillers(thrower, census, exchange - spare)
        self.age += 1
        sole = np.bincount(census.sole_template, minlength=count) / counts.sum()
        self.worth += (sole - self.worth) / np.minimum(self.age, 4)

        steps = census.pull * np.clip(left, 0.1, 0.7)
        steps[self.on_lattice, :2] = 0
        moving = slice(self.fixed, None)
        middles = thrower.images.mean(axis=0) + steps
        self.templates[moving] = fit_orbits(
            thrower.chart,
            self.templates[moving],
            middles[moving],
            census.gap[moving],
            thrower.threads,
        )
        stays = np.delete(np.arange(count), dropped)
        self.templates, self.on_lattice = self.templates[stays], self.on_lattice[stays]
        self.worth, self.age = self.worth[stays], self.age[stays]
        self._add(added, on_lattice=False)
        self.attention *= np.clip(missed / (aimed * counts), 0.7, 1.4)
        self.attention = np.maximum(self.attention / self.attention.sum(), 0.1 * self.volume)

    def _counts(self, templates: int) -> Ints:
        signals = min(_SIGNALS_PER_TEMPLATE * templates, _MOST_SIGNALS)
        shares = 0.85 * self.attention / self.attention.sum() + 0.15 * self.volume
        return np.asarray(np.maximum(shares * signals, self.least_signals), dtype=np.int64)

    def _add(self, templates: Floats, on_lattice: bool) -> None:
        self.templates = np.vstack([self.templates, templates])
        self.on_lattice = np.append(self.on_lattice, np.full(len(templates), on_lattice))
        self.worth, self.age = (np.pad(old, (0, len(templates))) for old in (self.worth, self.age))


def _sheet(
    points: Floats, gaps: Floats, radius: float, coverage: float
) -> tuple[Ints, Floats, Floats] | None:
    """If the signals lie in a thin sheet: for each lattice site a signal, its middle and gap."""
    if points.shape[1] < 2 or np.ptp(points[:, 1]) < 2 * radius:
        return None
    sites, site = nearest_sites(points[:, :2], hexagonal_spacing(radius, coverage))
    anchors = np.unique(site, return_index=True)[1]
    middles = centroids(points, site, points[anchors])
    depth = np.sum((points - middles[site])[:, 2:] ** 2)
    if depth >= (_SHEET_DEPTH * radius) ** 2 * (len(points) - len(sites)):
        return None
    middles[:, :2] = sites
    return anchors, middles, centroids(gaps, site, gaps[anchors])


def _certified(thrower: Thrower, templates: Floats, aimed: Floats, allowed: float) -> Floats:
    """Add templates until each region's misses are, with confidence, fewer than allowed."""
    limit = np.minimum(_CERTIFIED_MISSES * allowed, 1.4 * aimed)
    fewest, most = int(25 / allowed), int(np.clip(len(templates) / 4, 400, 4000) / allowed)
    thrower.aim_at(templates)
    for steep, image in product((True, False), (EXACT, FIRST_ORDER)):
        counts = np.full(len(aimed), fewest)
        while counts.any():
            census = thrower.throw(counts, image, steep=steep)
            missed = np.bincount(census.missed_region, minlength=len(counts))
            bearable = limit * counts - 2.5 * np.sqrt(limit * counts)
            failed = (counts > 0) & (missed > bearable)
            needed = np.where(failed & (counts == most), missed - 0.97 * bearable, 0.0)
            if needed.any():
                templates = np.vstack([templates, fillers(thrower, census, needed)])
                thrower.aim_at(templates)
            counts = np.where(failed, np.minimum(4 * counts, most), 0)
    return templates
