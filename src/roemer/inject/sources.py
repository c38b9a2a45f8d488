"""Which pulsars are injected, and which of them share a pass over a beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.config.model import Config, SearchConfig
from roemer.config.population import population_of
from roemer.config.target import is_aimed, spin_periods_ms
from roemer.errors import InputError, UsageError
from roemer.formats.observation.beam import beam_clock
from roemer.formats.observation.header import Header
from roemer.inject.completeness import Source, Trial
from roemer.inject.own_pulsars import draw_motions, draw_pulsars
from roemer.inject.recovery import Recovery
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.kepler import top_speed
from roemer.population.file import read_population
from roemer.population.found import usual_snrs
from roemer.population.kinds import Limits, built_in
from roemer.population.pulsars import Population
from roemer.population.radiometer import noise_mjy
from roemer.population.seen import by_kind, drawn, see, spread_dms
from roemer.simulate.spec import Component, Pulsar

_ISOLATED_PERIODS_MS = (10.0, 100.0)
_BINS_FOR_EACH_PULSAR = 600  # of the range of fundamentals, so that they do not hide one another
_MOST_ALIKE, _MOST_UNLIKE = 100, 24  # in a pass
_APART, _APART_BINS = 0.008, 12  # between spins, and their second and third harmonics
_BRIGHT_SNR = 40.0  # a brighter one has its pass to itself and its like
_FEWEST_DMS = 8
_EVEN_SHARE = 0.25  # of a law's passes lie evenly over the range of DM, so that all of it is tried
_ALIKE_DMS = 0.1  # within this fraction, a file's pulsars are given one DM
_KIND_COUNT, _MOST_ROWS = 20, 2000
_FASTEST = 0.099  # of the speed of light, as the simulator allows


@dataclass(frozen=True)
class Wanted:
    """What the command's options ask for. What is left out follows from the pulsars or search."""

    snrs: Sequence[float] = ()
    duties: Sequence[float] = ()
    count: int | None = None
    periods_ms: tuple[float, float] | None = None
    dm: float | None = None
    seed: int = 0


def grid(config: Config, name: str, wanted: Wanted) -> Source:
    """`count` pulsars of each S/N and duty cycle, such as one search is meant for."""
    search, rng = config.searches[name], np.random.default_rng(wanted.seed)
    cells = rng.permutation(list(product(wanted.snrs, wanted.duties)) * (wanted.count or 1))
    if search.orbit != "any":
        return _OwnOrbits(search, cells, wanted, rng)
    law = _usable(population_of(search), wanted)
    rows = law.at(rng.choice(len(law), len(cells), p=law.weight / law.weight.sum()))
    rows = replace(rows, snr=cells[:, 0], duty=cells[:, 1], weight=np.ones(len(cells)))
    return _Rows(config, rows, law, wanted, rng)


def population(
    config: Config, path: Path | None, wanted: Wanted, centre_mhz: float | None, warnings: list[str]
) -> Source:
    """`count` of each kind. By default, each row of a file."""
    rng = np.random.default_rng(wanted.seed)
    try:
        whole = read_population(path, warnings, centre_mhz) if path else built_in(Limits())
    except InputError as error:
        raise UsageError(str(error)) from error
    rows, law = _usable(whole, wanted), None if path else whole
    if wanted.count or law or len(rows) > _MOST_ROWS:
        part = min(_MOST_ROWS / len(rows), 1)
        usual = {k: _KIND_COUNT if law else math.ceil(part * len(own)) for k, own in by_kind(rows)}
        rows = drawn(rows, {kind: wanted.count or count for kind, count in usual.items()}, rng)
    if wanted.snrs:
        rows = replace(rows, snr=np.resize(wanted.snrs, len(rows)))
    if wanted.duties:
        rows = replace(rows, duty=rng.choice(wanted.duties, len(rows)))
    return _Rows(config, rows.at(rng.permutation(len(rows))), law, wanted, rng)


def _usable(pulsars: Population, wanted: Wanted) -> Population:
    low_ms, high_ms = wanted.periods_ms or (0, math.inf)
    period_ms = 1000 * pulsars.period_s
    is_kept = (period_ms >= low_ms) & (period_ms <= high_ms) & (_speeds(pulsars) < _FASTEST)
    if not is_kept.any():
        raise UsageError(f"No pulsar of the population has {low_ms:g} to {high_ms:g} ms.")
    return pulsars.at(is_kept)


def _speeds(pulsars: Population) -> Floats:
    return top_speed(2 * np.pi / pulsars.pb_s, pulsars.x_lts, pulsars.ecc)


class _Passes:
    """Their DMs fill the range evenly, however many there turn out to be."""

    def __init__(self, count: int, wanted: Wanted, rng: np.random.Generator) -> None:
        self._count, self._given, self._mark = count, wanted.dm, rng.random()

    def most(self, recovery: Recovery) -> int:
        is_one = self.fixed_dm(recovery) is not None
        return math.ceil(self._count / (1 if is_one else min(len(recovery.dms), _FEWEST_DMS)))

    def fixed_dm(self, recovery: Recovery) -> float | None:
        dms = recovery.dms
        if recovery.header.is_time_series:
            return float(dms[0])
        if self._given is not None and not dms[0] <= self._given <= dms[-1]:
            raise UsageError(
                f"--dm {self._given:g} is outside the search, {dms[0]:g} to {dms[-1]:g}."
            )
        return self._given

    def next_mark(self) -> float:
        self._mark = (self._mark + (math.sqrt(5) - 1) / 2) % 1
        return self._mark


class _OwnOrbits:
    """In the limits of one search, and spread over its DM trials."""

    def __init__(
        self, search: SearchConfig, cells: Floats, wanted: Wanted, rng: np.random.Generator
    ) -> None:
        self._search, self._rng, self._passes = search, rng, _Passes(len(cells), wanted, rng)
        self._cells = [(snr, duty) for snr, duty in cells.tolist()]
        design_ms = search.min_spin_period_ms
        periods_ms = (design_ms, 2 * design_ms) if design_ms else _ISOLATED_PERIODS_MS
        if is_aimed(search):
            periods_ms = spin_periods_ms(search)
        if search.only_grows:
            periods_ms = periods_ms[0], 1000 * search.max_spin_period_s
        low_ms, high_ms = wanted.periods_ms or periods_ms
        self._periods_s = low_ms / 1000, high_ms / 1000

    def __len__(self) -> int:
        return len(self._cells)

    def take(self, recovery: Recovery) -> list[Trial]:
        search, header, dms, rng = self._search, recovery.header, recovery.dms, self._rng
        duration_s, origin = header.duration_s, beam_clock(header).origin
        bins = duration_s / search.segments * (1 / self._periods_s[0] - 1 / self._periods_s[1])
        most = min(bins / _BINS_FOR_EACH_PULSAR, _MOST_ALIKE, self._passes.most(recovery))
        cells, self._cells = self._cells[: max(int(most), 1)], self._cells[max(int(most), 1) :]
        motions = draw_motions(search, len(cells), duration_s, search.segments, origin, rng)
        if (dm := self._passes.fixed_dm(recovery)) is None:
            mark = self._passes.next_mark()
            between = np.interp(mark, np.linspace(0, 1, len(dms)), dms)
            dm = float(between if recovery.plan.step_per_s else dms[int(mark * len(dms))])
        pulsars = draw_pulsars(motions, cells, self._periods_s, dm, duration_s, origin, rng)
        return list(map(Trial, pulsars))


class _Rows:
    """Of a population. Their DMs are the `law`'s, over those searched, or without one their own."""

    def __init__(
        self,
        config: Config,
        rows: Population,
        law: Population | None,
        wanted: Wanted,
        rng: np.random.Generator,
    ) -> None:
        self._receiver, self._rows, self._law, self._rng = config.receiver, rows, law, rng
        self._passes = _Passes(len(rows), wanted, rng)
        self._usual_snrs = usual_snrs(rng.random(len(rows)))
        self._waiting = np.arange(len(rows))

    def __len__(self) -> int:
        return len(self._waiting)

    def take(self, recovery: Recovery) -> list[Trial]:
        header, plan, waiting, weight = recovery.header, recovery.plan, self._waiting, 1.0
        dm, most = self._passes.fixed_dm(recovery), _MOST_UNLIKE
        if dm is None and self._law:
            marks = np.array([self._passes.next_mark()])
            dm, weight = (float(one[0]) for one in spread_dms(self._law, plan, marks, _EVEN_SHARE))
            most = min(most, self._passes.most(recovery))
        elif dm is None:
            dms = self._rows.dm[waiting]
            dm, inside = float(dms[0]), (dms >= plan.dms[0]) & (dms <= plan.dms[-1])
            may_move = inside & inside[0] & bool(plan.step_per_s)
            waiting = waiting[np.abs(dms - dm) <= _ALIKE_DMS * dm * may_move]
        waiting = waiting[: 8 * most]
        rows = replace(self._rows.at(waiting), dm=np.full(len(waiting), dm))
        seen, noise = see(rows, header, self._rng), noise_mjy(self._receiver, header)
        has_flux = np.isnan(rows.snr) & ~np.isnan(rows.flux_mjy)
        if not noise and np.any(np.isnan(self._rows.snr) & ~np.isnan(self._rows.flux_mjy)):
            raise UsageError(
                "The population gives flux densities. Add `receiver` to the config, with "
                "gain_k_jy, temperature_k and, for a time series, bandwidth_mhz."
            )
        per_mjy = seen.contrast / (noise or math.nan)
        snrs = np.where(has_flux, rows.flux_mjy * per_mjy, self._usual_snrs[waiting] * seen.left)
        snrs = np.where(np.isnan(rows.snr), snrs, rows.snr)
        chosen, origin, trials = _apart(rows, snrs, header)[:most], beam_clock(header).origin, []
        for at in chosen.tolist():
            period_s, parts = float(rows.period_s[at]), seen.components(at).tolist()
            orbit = Ephemeris.from_motion(
                seen.motions[at], period_s, dm, origin, header.duration_s
            ).orbit
            pulsar = Pulsar(
                period_s, dm, float(snrs[at]), parts[0][1], orbit,
                components=tuple(Component(*part) for part in parts),
                scattering_s=min(float(seen.scattering_s[at]), 1e9),
            )  # fmt: skip
            flux_mjy = float(f"{snrs[at] / per_mjy[at]:.4g}") if noise else None
            trials.append(
                Trial(pulsar, str(rows.kind[at]), flux_mjy, weight * rows.weight[at].item())
            )
        self._waiting = np.setdiff1d(self._waiting, waiting[chosen])
        return trials


def _apart(pulsars: Population, snrs: Floats, header: Header) -> Ints:
    """The first, and those that neither hide one before them nor pass for its harmonic."""
    reaches = _speeds(pulsars) + (_APART + _APART_BINS * pulsars.period_s / header.duration_s) / 2
    logs, chosen = np.log(pulsars.period_s), [0]
    levels = np.ceil(np.log(snrs.clip(_BRIGHT_SNR) / _BRIGHT_SNR))
    for at in np.flatnonzero(levels == levels[0])[1:].tolist():
        gaps = np.abs(np.abs(logs[chosen] - logs[at]) - np.log([[1], [2], [3]]))
        chosen += [at] * bool(np.all(gaps > reaches[chosen] + reaches[at]))
    return np.array(chosen[: max(int(_MOST_UNLIKE / math.exp(levels[0])), 1)])
