"""Spend a beam's time where a population has most to find: over DM, spin and the cells of each."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.formats.stores.series import DmPlan
from roemer.grow.cell import Cell
from roemer.grow.layout import Layout, Piece, make_workload
from roemer.grow.limits import Orbits
from roemer.grow.menu import Band, Shapes, Step, frontier
from roemer.grow.schedule import COSTS, Schedule, make_schedule
from roemer.orbit.dispersion import dispersion_delay_s
from roemer.population.kinds import Limits
from roemer.population.profiles import scattering_s
from roemer.population.pulsars import Population

_HALF_OCTAVES_ABOVE_HZ, _LOWEST_BAND_HZ = 130.0, 1.0
_FIRST_ZONE_DM = 20.0  # and each further one ends at twice the DM of the last
_DM_STEP_TURNS = 0.19  # swept across the band by a step. A pulse of 10% duty then loses 4%.
_SHARPNESS = 2.8
_SMEARED = 0.02  # turns, below which smearing changes no choice
_EVEN_SHARE = 0.2  # of the false alarms. The rest go by what each cell finds.
_WORTH_DOUBLING = 0.02  # of the population
_SHORTER, _LARGER = 3.0, 2.5  # times a cell's orbits, for a second look
_SNR_INDEX = 2.5  # of the number of pulsars above an S/N, near the threshold
_TRIALS_IN_A_JOB = 16  # that share the setting up of a cell
_FEWEST_SAMPLES = 4096


class Zone(NamedTuple):
    """One band of spins in some DM trials."""

    band: Band
    dm_indices: Ints
    weight: float  # what the band's pulsars count for here


@dataclass(frozen=True, eq=False)
class Market:
    """What each further second would buy in one beam."""

    plan: DmPlan
    segments: int
    pulsars: Population
    limits: Limits
    most_s: float
    _costs_s: dict[int, float] = field(default_factory=dict, init=False)  # of so many offers

    def layout(self, budget_s: float) -> Layout:
        """The best that costs no more."""
        return self._layout(self._affordable(budget_s), is_final=True)

    def found(self, budget_s: float) -> float:
        """Of the population, with the isolated search."""
        chosen = self._chosen(self._affordable(budget_s))
        return sum(zone.weight * step.found for zone, step in chosen)

    def gains(self, spent_s: float, budgets_s: Floats) -> Floats:
        """What these would find, for each pulsar that the layout of `spent_s` does.

        Only the cells' own costs are taken to change, which spares laying each out.
        """
        places, rises = [0] * len(self.zones), []
        for number, at in self._offers:
            zone, steps = self.zones[number], self._frontiers[self.zones[number].band]
            seconds, found = np.subtract(steps[at][:2], steps[places[number]][:2])
            rises.append((seconds * len(zone.dm_indices) * self.segments, found * zone.weight))
            places[number] = at
        first = sum(zone.weight * step.found for zone, step in self._chosen(0))
        costs_s, totals = np.cumsum([(0, first), *rises], axis=0).T
        now = self._affordable(spent_s)
        scale = costs_s[now] / spent_s if now else 1
        return np.asarray(np.interp(scale * budgets_s, costs_s, totals) / (totals[now] or 1))

    def knee_s(self, least_s: float) -> float:
        """The least budget at which twice the time would find little more, up to `most_s`."""
        budgets_s = (self.most_s * 2.0 ** np.arange(-8, 1)).clip(least_s)
        found = np.array([self.found(budget_s) for budget_s in budgets_s.tolist()])
        is_worth = np.diff(found) >= _WORTH_DOUBLING
        return float(budgets_s[1 + np.flatnonzero(is_worth).max(initial=-1)])

    def _affordable(self, budget_s: float) -> int:
        """How many of the offers."""
        low, high = 0, len(self._offers) + 1
        while high - low > 1:
            middle = (low + high) // 2
            if middle not in self._costs_s:
                self._costs_s[middle] = self._layout(middle).seconds
            low, high = (middle, high) if self._costs_s[middle] <= budget_s else (low, middle)
        return low

    @cached_property
    def zones(self) -> list[Zone]:
        plan, zones = self.plan, []
        is_listed = not plan.step_per_s  # each such DM is as likely as the others
        ranges = np.ceil(np.log2(plan.dms.clip(_FIRST_ZONE_DM) / _FIRST_ZONE_DM)) * (not is_listed)
        changes = np.flatnonzero((np.diff(plan.downsamples) != 0) | (np.diff(ranges) != 0)) + 1
        edges = np.r_[plan.dms[0], (plan.dms[1:] + plan.dms[:-1]) / 2, plan.dms[-1]]
        shares = np.ones(len(plan.dms)) if is_listed else self._dm_shares(edges)
        for indices in np.split(np.arange(len(plan.dms)), changes):
            if plan.length(plan.downsamples[indices[0]]) < _FEWEST_SAMPLES * self.segments:
                continue
            for spin_hz in self._bands_hz:
                zone = self._zone(spin_hz, indices, shares[indices].sum() / shares.sum())
                zones += [zone] * (spin_hz[0] * zone.band.tsamp_s < 0.5)
        return zones

    def in_band(self, spin_hz: tuple[float, float]) -> Population:
        hz = 1 / self.pulsars.period_s
        return self.pulsars.at((hz >= spin_hz[0]) & (hz < spin_hz[1]))

    @cached_property
    def _bands_hz(self) -> list[tuple[float, float]]:
        """A pulsar at the limit may seem a little faster or slower."""
        lowest, edges = 0.998 / self.limits.period_s[1], [1.002 / self.limits.period_s[0]]
        while edges[-1] > lowest:
            step = math.sqrt(2) if edges[-1] > _HALF_OCTAVES_ABOVE_HZ else 2
            edge = edges[-1] / (step if edges[-1] > _LOWEST_BAND_HZ else 8)
            edges.append(edge if edge > 1.15 * lowest else lowest)
        return [(low, high) for high, low in pairwise(edges) if len(self.in_band((low, high)))]

    def _dm_shares(self, edges: Floats) -> Floats:
        """Of the pulsars, in each trial. A tenth are spread evenly over the trials."""
        order = np.argsort(self.pulsars.dm)
        marks = np.linspace(0, 1, 41)
        dms = np.interp(marks, np.cumsum(self.pulsars.weight[order]), self.pulsars.dm[order])
        shares = np.diff(np.interp(edges, np.r_[0, dms[1:]], marks))
        return np.asarray(shares / (shares.sum() + 1e-30) + 0.1 / len(shares))

    def _zone(self, spin_hz: tuple[float, float], indices: Ints, weight: float) -> Zone:
        plan, hz = self.plan, spin_hz[1]
        tsamp_s, duration_s = plan.tsamp_s * plan.downsamples[indices[0]], plan.duration_s
        band = Band(spin_hz, duration_s / self.segments, float(tsamp_s), 0.0, 0.0)
        if not plan.step_per_s:
            return Zone(band, indices, weight)
        dms, middle_s = plan.dms[indices], plan.top_delay_s + plan.sweep_s / 2
        # The plan's step follows the sampling and the smearing in a channel, added in quadrature.
        steps = np.diff(plan.dms) if len(plan.dms) > 1 else [tsamp_s * plan.step_per_s]
        step = float(steps[min(indices[(len(dms) - 1) // 2], len(steps) - 1)])
        smearing_s = math.sqrt(max((step / plan.step_per_s) ** 2 - tsamp_s**2, 0))
        middle_mhz = math.sqrt(float(dispersion_delay_s(1.0, 1.0)) / middle_s)
        real = band._replace(
            smearing_s=smearing_s, scattering_s=float(scattering_s(dms.mean(), middle_mhz))
        )
        width = hz * math.hypot(real.smearing_s, 3 * real.scattering_s)
        sharpness = _SHARPNESS / math.hypot(1, width / 0.1)
        stride = _DM_STEP_TURNS * _SHARPNESS / max(sharpness, 1) / (hz * plan.sweep_s * step)
        stride = 2 ** max(round(math.log2(stride)), 0)
        chosen = (
            indices[indices % stride == 0]
            if len(indices) > stride
            else indices[len(dms) // 2 :][:1]
        )
        # Zones whose pulses look alike share their menu, and differ only in weight.
        alike = (
            _SMEARED * 3.0 ** round(math.log(max(width / _SMEARED, 1), 3))
            if width > _SMEARED
            else 0
        )
        band = band._replace(smearing_s=min(alike, 0.5) / hz)
        left = (Shapes(real).left ** _SNR_INDEX).mean() / (Shapes(band).left ** _SNR_INDEX).mean()
        return Zone(band, chosen, weight * float(left))

    @cached_property
    def _frontiers(self) -> dict[Band, list[Step]]:
        trials: Counter[Band] = Counter()
        for zone in self.zones:
            trials[zone.band] = min(trials[zone.band] or len(zone.dm_indices), len(zone.dm_indices))
        frontiers = {}
        for band, count in trials.items():
            count *= self.segments
            most_s = 2.0 ** math.floor(math.log2(self.most_s / count / 4 + 1e-9))
            given = self.limits.pb_s[0], most_s, COSTS.cell / min(count, _TRIALS_IN_A_JOB)
            frontiers[band] = frontier(band, self.in_band(band.spin_hz), *given)
        return frontiers

    @cached_property
    def _offers(self) -> list[tuple[int, int]]:
        """Each zone's steps along the upper hull of its frontier, by what a second buys."""
        offers = []
        for number, zone in enumerate(self.zones):
            steps, at = self._frontiers[zone.band], 0
            seconds, found = np.array([step[:2] for step in steps]).T
            while at < len(steps) - 1:
                costs_s = (seconds[at + 1 :] - seconds[at]).clip(1e-6)
                worths = (found[at + 1 :] - found[at]) / costs_s
                at += 1 + int(worths.argmax())
                offers.append((-worths.max() * zone.weight / len(zone.dm_indices), number, at))
        return [offer[1:] for offer in sorted(offers)]

    def _chosen(self, offers: int) -> list[tuple[Zone, Step]]:
        places = dict.fromkeys(range(len(self.zones)), 0) | dict(self._offers[:offers])
        return [
            (self.zones[n], self._frontiers[self.zones[n].band][at]) for n, at in places.items()
        ]

    def _layout(self, offers: int, *, is_final: bool = False) -> Layout:
        """Only in a final one has each schedule its share of the false alarms."""
        chosen, own = self._chosen(offers), defaultdict[int, list[int]](list)
        cells = sum(len(step.credits) for _, step in chosen)
        credit = sum(zone.weight * sum(step.credits.values()) for zone, step in chosen)
        schedules = []
        for number, (zone, step) in enumerate(chosen):
            shares = {
                cell: _EVEN_SHARE / cells + (1 - _EVEN_SHARE) * zone.weight * found / credit
                for cell, found in step.credits.items()
            }
            schedules.append(
                [
                    Schedule(cell, own_s, shares[cell], self._wider(cell))
                    if is_final
                    else make_schedule(cell, own_s)
                    for cell, own_s in step.budgets_s.items()
                ]
            )
            for index in zone.dm_indices.tolist() * bool(step.budgets_s):
                own[index].append(number)
        pieces, known = [], {}
        for index, numbers in sorted(own.items()):
            if (key := tuple(numbers)) not in known:
                workload = make_workload(tuple(one for n in numbers for one in schedules[n]))
                samples = self.plan.length(self.plan.downsamples[index]) // self.segments
                known[key] = workload, workload.seconds(samples)
            pieces.append((index, *known[key]))
        every = [Piece(segment, *piece) for segment in range(self.segments) for piece in pieces]
        return Layout(self.plan, self.segments, every)

    def _wider(self, cell: Cell) -> tuple[Orbits, ...]:
        """Shorter and larger orbits, and for a slow spin more eccentric ones too."""
        own, least_s = cell.orbits, self.limits.pb_s[0]
        ends_s = max(own.period_s[0] / _SHORTER, least_s), 2 * own.period_s[1]
        turns = _LARGER * own.turns * (ends_s[0] / own.period_s[0]) ** own.exponent
        ecc = min(0.6 if own.max_ecc < 0.4 else 0.9, self.limits.ecc[1])
        is_tried = ecc > own.max_ecc and cell.spin_hz[0] < _HALF_OCTAVES_ABOVE_HZ
        return tuple(
            Orbits(ends_s, turns, own.exponent, e) for e in [own.max_ecc, *[ecc] * is_tried]
        )
