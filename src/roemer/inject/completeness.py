"""Inject many pulsars into a survey's beams, and record what became of each."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from roemer.config.manifest import Beam
from roemer.config.model import Config
from roemer.config.target import is_aimed, spin_periods_ms
from roemer.errors import UsageError
from roemer.fold.measure import Fold
from roemer.fold.verdict import judge
from roemer.formats.observation.beam import beam_clock, channel_smearing_s
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import open_observation
from roemer.formats.tables.cells import write_table
from roemer.inject.beam import InjectedBeam
from roemer.inject.population import draw_motions, draw_pulsars
from roemer.inject.recovery import Recovery, folds_of
from roemer.jobs import STAGES
from roemer.jobs.stage import Task
from roemer.simulate.spec import Pulsar

_ISOLATED_PERIODS_MS = (10.0, 100.0)
_BINS_FOR_EACH_PULSAR = 600  # of the range of fundamentals, so that they do not hide one another
_MOST_IN_A_PASS = 100
_MAX_SMEARING = 0.1  # of the shortest period, in one channel


@dataclass(frozen=True)
class Injection:
    """One row of the table. The last six are None if nothing was listed at its frequency."""

    pointing: str
    beam: str
    snr: float
    duty_cycle: float
    period_s: float
    dm: float
    pb_s: float | None
    x_lts: float | None
    ecc: float | None
    acceleration_ms2: float | None
    jerk_ms3: float | None
    search_sigma: float | None = None
    search_false_alarms: float | None = None
    false_alarms: float | None = None
    sigma: float | None = None
    snr_fold: float | None = None
    verdict: str | None = None
    format_version: int = 1

    def is_found(self, max_false_alarms: float) -> bool:
        return self.verdict == "candidate" and (self.false_alarms or 0) <= max_false_alarms


@dataclass(frozen=True)
class Population:
    """`count` pulsars of each S/N and duty cycle. What is None follows from the search."""

    snrs: Sequence[float]
    duties: Sequence[float]
    count: int
    periods_ms: tuple[float, float] | None = None
    dm: float | None = None
    seed: int = 0


class Injector:
    """Each pass over a beam carries many pulsars, at one DM. The beams take turns."""

    def __init__(self, config: Config, name: str, population: Population, threads: int) -> None:
        self._config = config.model_copy(update={"searches": {name: config.searches[name]}})
        self._name, self._threads = name, threads
        self._search, self._population = config.searches[name], population
        design_ms = self._search.min_spin_period_ms
        periods_ms = (design_ms, 2 * design_ms) if design_ms else _ISOLATED_PERIODS_MS
        if is_aimed(self._search):
            periods_ms = spin_periods_ms(self._search)
        if self._search.only_grows:
            periods_ms = periods_ms[0], 1000 * self._search.max_spin_period_s
        self._shortest_s, self._longest_s = np.divide(population.periods_ms or periods_ms, 1000)
        self._rng = np.random.default_rng(population.seed)
        self._memo: dict[object, Any] = {}

    def run(self, beams: Sequence[Beam]) -> Iterator[list[Injection]]:
        """Yield the injections of each pass."""
        population = self._population
        kinds = list(product(population.snrs, population.duties)) * population.count
        waiting = [kinds[index] for index in self._rng.permutation(len(kinds))]
        order, last = self._rng.permutation(len(beams)).tolist(), None
        while waiting:
            order.append(order.pop(0))
            if (beam := beams[order[0]]) is not last:
                observation = open_observation(beam.files(), self._config.header)
                task = Task(self._config, observation, self._threads, self._name, memo=self._memo)
                header, recovery, last = observation.header, Recovery(task), beam
            pulsars = self._draw(header, recovery, waiting)
            del waiting[: len(pulsars)]
            *_, (clean, mask) = filter(None, (stage.cleaned(task) for stage in STAGES))
            folds = recovery.folds(InjectedBeam(clean, mask, pulsars), pulsars[0].dm)
            yield [_row(beam, pulsar, folds_of(pulsar, folds, header)) for pulsar in pulsars]

    def _draw(
        self, header: Header, recovery: Recovery, kinds: list[tuple[float, float]]
    ) -> list[Pulsar]:
        """For as many of the first kinds as fit in one pass."""
        search, rng, origin = self._search, self._rng, beam_clock(header).origin
        periods_s = float(self._shortest_s), float(self._longest_s)
        bins = header.duration_s / search.segments * (1 / periods_s[0] - 1 / periods_s[1])
        kinds = kinds[: int(np.clip(bins / _BINS_FOR_EACH_PULSAR, 1, _MOST_IN_A_PASS))]
        motions = draw_motions(search, len(kinds), header.duration_s, search.segments, origin, rng)
        dm = self._dm(header, recovery)
        return draw_pulsars(motions, kinds, periods_s, dm, header.duration_s, origin, rng)

    def _dm(self, header: Header, recovery: Recovery) -> float:
        dms, given = recovery.dms, self._population.dm
        if header.is_time_series:
            return float(dms[0])
        if given is not None:
            if not dms[0] <= given <= dms[-1]:
                raise UsageError(
                    f"--dm {given:g} is outside the search, {dms[0]:g} to {dms[-1]:g}."
                )
            return given
        smearing_s = np.array([channel_smearing_s(header, dm) for dm in dms])
        sharp = dms[smearing_s <= max(_MAX_SMEARING * self._shortest_s, smearing_s.min())]
        if self._config.dm.values:  # nothing between them is searched
            return float(self._rng.choice(sharp))
        return float(self._rng.uniform(sharp[0], sharp[-1]))


def _row(beam: Beam, pulsar: Pulsar, folds: list[Fold]) -> Injection:
    orbit = pulsar.orbit
    pb_s, x_lts, ecc = (orbit.pb_s, orbit.x_lts, orbit.ecc) if orbit else (None, None, None)
    injected = Injection(
        beam.pointing, beam.name, pulsar.snr, pulsar.duty, pulsar.period_s, pulsar.dm,
        pb_s, x_lts, ecc,
        pulsar.acceleration_ms2, pulsar.jerk_ms3,
    )  # fmt: skip
    if not folds:
        return injected
    best = max(folds, key=lambda fold: fold.chance.sigma)
    return replace(
        injected,
        search_sigma=round(best.signal.sigma, 2),
        search_false_alarms=float(f"{best.signal.false_alarms:.3g}"),
        false_alarms=float(f"{best.chance.false_alarms:.3g}"),
        sigma=round(best.chance.sigma, 2),
        snr_fold=round(best.pulse.snr, 2),
        verdict=judge(best).verdict,
    )


def write_injections(path: Path, injections: Sequence[Injection]) -> None:
    write_table(path, [field.name for field in fields(Injection)], map(astuple, injections))


def fractions_found(
    injections: Sequence[Injection], max_false_alarms: float
) -> dict[float, dict[float, float]]:
    """By duty cycle, and then by S/N."""
    found: dict[float, dict[float, list[bool]]] = {}
    for one in sorted(injections, key=lambda one: (one.duty_cycle, one.snr)):
        by_snr = found.setdefault(one.duty_cycle, {})
        by_snr.setdefault(one.snr, []).append(one.is_found(max_false_alarms))
    return {
        duty: {snr: float(np.mean(flags)) for snr, flags in by_snr.items()}
        for duty, by_snr in found.items()
    }
