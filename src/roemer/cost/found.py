"""What a survey should find of a population: the other half of `roemer plan`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roemer.arrays import Bools, Floats
from roemer.errors import InputError, UsageError
from roemer.jobs import STAGES
from roemer.jobs.step import BeamPlan
from roemer.orbit.kepler import max_projected_radius_lts
from roemer.population.file import read_population
from roemer.population.found import chance, half_found, usual_chance
from roemer.population.kinds import PULSAR_MSUN, Limits, built_in
from roemer.population.pulsars import Population
from roemer.population.radiometer import centre_mhz, noise_mjy
from roemer.population.seen import Seen, by_kind, drawn, see, spread_dms
from roemer.terminal import counted

_BUILT_IN_PULSARS = 1000
_KIND_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 300, 4000, 12_000
_TESTED_SNR = 25.0  # in a segment. The model was fitted to pulsars that need less.
_LEAST_LEFT = 0.03  # of the S/N, after smearing
_COMPANIONS_MSUN, _SIN_I = (0.03, 0.3, 1.4), math.sin(math.radians(60))
_SPIN_CELLS, _UPWARD_CELLS, _CELL_DRAWS = 28, 18, 15


class Forecast:
    """For all the searches of one beam."""

    def __init__(self, beam: BeamPlan, path: Path | None, false_alarms: float) -> None:
        self._beam, self._path, self._false_alarms = beam, path, false_alarms
        self._noise_mjy = noise_mjy(beam.config.receiver, beam.header)
        segments = min(search.segments for search in beam.config.searches.values())
        self._tested_snr = _TESTED_SNR * math.sqrt(segments)
        self.notes: list[str] = []

    def summary(self) -> dict[str, Any]:
        rng = np.random.default_rng(0)
        seen = see(self._pulsars(rng), self._beam.header, rng)
        pulsars, needed = seen.pulsars, self._needed(seen)
        per_mjy = seen.contrast / (self._noise_mjy or math.nan)
        snrs = np.where(np.isnan(pulsars.snr), pulsars.flux_mjy * per_mjy, pulsars.snr)
        is_usual = np.isnan(pulsars.snr) & np.isnan(pulsars.flux_mjy)
        chances = np.where(is_usual, usual_chance(needed / seen.left), chance(snrs, needed))
        bright = np.where(
            is_usual, usual_chance(self._tested_snr / seen.left), snrs > self._tested_snr
        )
        unsure = np.where(needed > self._tested_snr, bright, 0.0)

        kinds = {}
        for kind, rows in by_kind(pulsars):
            snr = half_found(needed[rows])
            snr = snr if snr and snr < self._tested_snr else None
            mjy = self._noise_mjy and snr and half_found(needed[rows] / per_mjy[rows])
            kinds[kind] = _tally(pulsars.weight[rows], chances[rows], unsure[rows])
            kinds[kind] |= {"half_found_snr": _rounded(snr), "half_found_mjy": _rounded(mjy)}
        whole = _tally(pulsars.weight, chances, unsure)
        self._say_what_is_unknown(kinds, is_usual)
        about = {"file": self._path and str(self._path), "false_alarms": self._false_alarms}
        return about | whole | {"kinds": kinds}

    def draw_maps(self, path: Path) -> None:
        from roemer.population.maps import DM, ORBIT, Panel, draw_maps, known_binaries

        beam, rng, limits, panels = self._beam, np.random.default_rng(0), Limits(), []
        law, marks, dms = built_in(limits), known_binaries(beam.config.catalogue), beam.dm_plan.dms
        (usual_dm,), _ = spread_dms(law, beam.dm_plan, np.array([0.5]))
        spins_ms = 1000 * np.geomspace(*limits.period_s, _SPIN_CELLS + 1)
        label = "Flux density (mJy)" if self._noise_mjy else "S/N"

        def mapped(edges: Floats) -> tuple[Population, Floats]:
            """Pulsars all over each cell, with the orbits that the population has at their spin."""
            up, across, _ = np.indices((_UPWARD_CELLS, _SPIN_CELLS, _CELL_DRAWS)).reshape(3, -1)
            ups, spins = (
                np.interp(at + rng.random(len(at)), np.arange(len(ends)), ends)
                for at, ends in ((up, edges), (across, spins_ms / 1000))
            )
            order = np.argsort(law.period_s)
            totals = np.cumsum(law.weight[order])
            spins = np.resize(spins[: _SPIN_CELLS * _CELL_DRAWS], len(spins))  # alike in each row
            shares = np.interp(spins, law.period_s[order], totals)
            return replace(law.at(order[np.searchsorted(totals, shares)]), period_s=spins), ups

        hours = np.geomspace(limits.pb_s[0] / 3600, 100, _UPWARD_CELLS + 1)
        sizes = [
            max_projected_radius_lts(3600 * marks.pb_h, m, PULSAR_MSUN) for m in _COMPANIONS_MSUN
        ]
        nearest = np.abs(np.log(_SIN_I * np.array(sizes) / marks.x_lts)).argmin(axis=0)
        for place, mass in enumerate(_COMPANIONS_MSUN):
            pulsars, pb_s = mapped(3600 * hours)
            x_lts = _SIN_I * max_projected_radius_lts(pb_s, mass, PULSAR_MSUN)
            pulsars = replace(pulsars, pb_s=pb_s, x_lts=x_lts, ecc=0 * pb_s, dm=usual_dm + 0 * pb_s)
            title = f"Round orbits with {mass:g} M☉, at DM {usual_dm:.0f}"
            limit, own = self._limits(pulsars), (nearest == place).tolist()
            panels.append(Panel(title, spins_ms, ORBIT, hours, limit, label, marked=own))
        if beam.dm_plan.sweep_s:
            low, high = (dms[0], dms[-1]) if len(dms) > 1 else (max(dms[0] - 5, 0), dms[0] + 5)
            edges = np.geomspace(max(low, high / 300), high, _UPWARD_CELLS + 1)
            pulsars, dm = mapped(edges)
            limit = self._limits(replace(pulsars, dm=dm))
            panels.append(
                Panel("The built-in population's orbits", spins_ms, DM, edges, limit, label)
            )
        title = (
            f"Where half are found at {self._false_alarms:g} false alarms a beam, by the plan's "
            f"model.\nGrey needs over S/N {self._tested_snr:.0f}, or is smeared away. Dots are "
            "known binaries."
        )
        draw_maps(path, title, panels, marks)

    def _limits(self, pulsars: Population) -> Floats:
        seen = see(pulsars, self._beam.header, np.random.default_rng(0), _CELL_DRAWS)
        needed = self._needed(seen).reshape(_UPWARD_CELLS, _SPIN_CELLS, -1)
        units = self._noise_mjy / seen.contrast.reshape(needed.shape) if self._noise_mjy else 1
        is_known = np.median(needed, axis=2) < self._tested_snr
        is_known &= np.median(seen.left.reshape(needed.shape), axis=2) > _LEAST_LEFT
        return np.where(is_known, np.median(needed * units, axis=2), np.nan)

    def _needed(self, seen: Seen) -> Floats:
        """Searches see the same noise, so a pulsar has one chance: that of the best."""
        beam, best = self._beam, np.full(len(seen.pulsars), np.inf)
        for name in beam.config.searches:
            for stage in STAGES:
                best = np.minimum(best, stage.needed_snr(beam, name, seen, self._false_alarms))
        return best

    def _pulsars(self, rng: np.random.Generator) -> Population:
        plan = self._beam.dm_plan
        if self._path:
            return self._from_file(self._path, rng)
        law = built_in(Limits())
        pulsars = drawn(law, dict.fromkeys(law.kind.tolist(), _KIND_DRAWS), rng)
        dms = spread_dms(law, plan, np.arange(len(pulsars)) * (math.sqrt(5) - 1) / 2 % 1)[0]
        return replace(pulsars, dm=dms, weight=_BUILT_IN_PULSARS * pulsars.weight)

    def _from_file(self, path: Path, rng: np.random.Generator) -> Population:
        warnings, plan = list[str](), self._beam.dm_plan
        try:
            rows = read_population(path, warnings, centre_mhz(self._beam.header))
        except InputError as error:
            raise UsageError(str(error)) from error
        self.notes += [f"warning: {text}" for text in warnings]
        each = min(math.ceil(_FEWEST_DRAWS / len(rows)), _MOST_DRAWS / len(rows))
        counts = {kind: math.ceil(each * len(own)) for kind, own in by_kind(rows)}
        if not plan.sweep_s and np.any(np.abs(rows.dm - plan.dms[0]) > 1):
            self.notes.append(f"A time series has one DM, so all are counted at {plan.dms[0]:g}.")
        if not plan.sweep_s:
            rows = replace(rows, dm=np.full(len(rows), plan.dms[0]))
        return drawn(rows, counts, rng)

    def _say_what_is_unknown(self, kinds: dict[str, dict[str, Any]], is_usual: Bools) -> None:
        if not self._noise_mjy:
            self.notes.append(
                "Flux densities need `receiver`: its gain_k_jy, its temperature_k and, for a time "
                "series, its bandwidth_mhz."
            )
        if self._path and is_usual.any():
            self.notes.append(f"{is_usual.mean():.0%} state no brightness, and have the usual S/N.")
        if untold := sum(one["half_found_snr"] is None for one in kinds.values()):
            self.notes.append(
                f"For {counted(untold, 'kind')} of pulsar, half need over S/N "
                f"{self._tested_snr:.0f} or are out of reach. The model cannot tell their limit; "
                "`roemer inject` measures it."
            )
        self.notes += [
            f"The model cannot tell which orbits the bank of search {name} holds, and counts none. "
            "Give it `orbital_period_h`."
            for name, search in self._beam.config.searches.items()
            if search.bank and not search.has_orbit_limits
        ]


def _tally(weights: Floats, chances: Floats, unsure: Floats) -> dict[str, float | None]:
    expected, total = float(weights @ chances), float(weights.sum())
    return {
        "pulsars": _rounded(total, 9),
        "expected_found": _rounded(expected, 6),
        "found": _rounded(expected / total),
        "unsure": _rounded(float(weights @ unsure) / total),
    }


def _rounded(value: float | None, digits: int = 4) -> float | None:
    return None if value is None or math.isnan(value) else float(f"{value:.{digits}g}")
