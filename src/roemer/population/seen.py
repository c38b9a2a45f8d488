"""Pulsars as one beam shows them: each with a profile, an orbital phase and its smearing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from roemer.arrays import Bools, Complexes, Floats, Ints
from roemer.coherent.pulse import gaussian_harmonics, scattering_harmonics
from roemer.formats.observation.beam import channel_smearing_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.series import DmPlan
from roemer.orbit import kepler
from roemer.population.profiles import SLOW_PERIOD_S, draw_components, harmonics_of, scattering_s
from roemer.population.pulsars import Population
from roemer.population.radiometer import centre_mhz

_PROFILES = 256  # of each of the two sorts
_HARMONICS, _NARROW_HARMONICS, _NARROW_DUTY = 128, 512, 0.008


@dataclass(frozen=True, eq=False)
class Seen:
    """One row for each pulsar."""

    pulsars: Population
    motions: Floats
    profiles: Ints  # among the usual ones, for a pulsar with no `duty`
    scattering_s: Floats
    shapes: Complexes  # harmonics, of unit power
    contrast: Floats  # the profile's r.m.s. over its mean, which is S/N for each unit of flux
    left: Floats  # of the S/N, after smearing and scattering

    @cached_property
    def spin_hz(self) -> Floats:
        return 1 / self.pulsars.period_s

    def components(self, index: int) -> Floats:
        duty = self.pulsars.duty[index]
        return _usual()[self.profiles[index]] if np.isnan(duty) else np.array([(0, duty, 1)])

    def in_trials(self, plan: DmPlan, indices: Ints, which: Bools | Ints) -> tuple[Complexes, Ints]:
        """The shapes of some, in the nearest of these DM trials; and that trial."""
        dms, own = plan.dms[indices], self.pulsars.dm[which]
        nearest = indices[np.searchsorted((dms[1:] + dms[:-1]) / 2, own)]
        shapes, factors = self.shapes[which], plan.downsamples[nearest][:, None]
        tones_hz = np.outer(self.spin_hz[which], np.arange(1, shapes.shape[1] + 1))
        if plan.sweep_s:
            shapes = shapes * np.sinc(tones_hz * plan.sweep_s * (own - plan.dms[nearest])[:, None])
        if factors.max(initial=1) > 1:
            turns = (tones_hz * plan.tsamp_s).clip(max=0.99)
            shapes = shapes * np.sinc(turns * factors) / np.sinc(turns)
        return shapes, nearest


def see(pulsars: Population, header: Header, rng: np.random.Generator, cycle: int = 0) -> Seen:
    """With a `cycle`, the profiles and phases repeat after so many, which keeps a map smooth."""
    count, hz = len(pulsars), 1 / pulsars.period_s
    harmonics = _NARROW_HARMONICS if np.any(pulsars.duty < _NARROW_DUTY) else _HARMONICS
    marks, phi, omega = np.resize(rng.random((cycle or count, 3)), (count, 3)).T
    profiles = (_PROFILES * (marks + (pulsars.period_s > SLOW_PERIOD_S))).astype(np.int64)
    shapes, has_duty = _usual_harmonics(harmonics)[profiles], ~np.isnan(pulsars.duty)
    shapes[has_duty] = gaussian_harmonics(pulsars.duty[has_duty], harmonics)
    tones_hz = np.outer(hz, np.arange(1, harmonics + 1))
    shapes *= np.sinc(tones_hz * header.tsamp_s)
    sharp = np.linalg.norm(shapes, axis=1)
    removed, frequency_mhz = header.dm or 0.0, centre_mhz(header)
    smears_s = channel_smearing_s(header, removed + 1) * np.abs(pulsars.dm - removed)
    tails_s = scattering_s(pulsars.dm, frequency_mhz) if frequency_mhz else np.zeros(count)
    shapes *= np.sinc(tones_hz * smears_s[:, None]) * scattering_harmonics(tails_s * hz, harmonics)
    size = np.linalg.norm(shapes, axis=1).clip(1e-30)
    motions = kepler.motions(
        n_rad_s=2 * np.pi / pulsars.pb_s,
        x_lts=pulsars.x_lts,
        phi_rad=2 * np.pi * phi,
        omega_rad=2 * np.pi * omega,
        ecc=pulsars.ecc,
    )
    shapes /= size[:, None]
    return Seen(pulsars, motions, profiles, tails_s, shapes, np.sqrt(2) * size, size / sharp)


def by_kind(pulsars: Population) -> Iterator[tuple[str, Ints]]:
    """In the order of their first rows."""
    for kind in dict.fromkeys(pulsars.kind.tolist()):
        yield kind, np.flatnonzero(pulsars.kind == kind)


def drawn(pulsars: Population, counts: dict[str, int], rng: np.random.Generator) -> Population:
    """So many of each kind, at even steps of weight. They share their kind's weight equally."""
    parts = []
    for kind, rows in by_kind(pulsars):
        rows, count = rows[np.argsort(pulsars.period_s[rows])], counts[kind]
        totals = np.cumsum(pulsars.weight[rows])
        marks = (np.arange(count) + rng.uniform(0.01, 0.99)) / count * totals[-1]
        part = pulsars.at(rows[np.searchsorted(totals, marks)])
        parts.append(replace(part, weight=np.full(count, totals[-1] / count)))
    return Population.joined(parts)


def spread_dms(
    law: Population, plan: DmPlan, marks: Floats, even_share: float = 0.0
) -> tuple[Floats, Floats]:
    """The DMs at these quantiles, of those that the plan covers; and what each counts for.

    `even_share` of them lie evenly over the range, and the others as the `law`'s own.
    """
    if not plan.step_per_s or len(plan.dms) < 2:
        return plan.dms[(marks * len(plan.dms)).astype(np.int64)], np.ones(len(marks))
    edges, steps = np.linspace(plan.dms[0], plan.dms[-1], 4097), np.linspace(0, 1, 65)
    shares = np.diff(np.interp(edges, np.quantile(law.dm, steps), steps)) + 1e-12
    shares /= shares.sum()
    tried = (1 - even_share) * shares + even_share / len(shares)
    dms = np.interp(marks, np.append(0, np.cumsum(tried)), edges)
    return dms, np.interp(dms, (edges[1:] + edges[:-1]) / 2, shares / tried)


@lru_cache
def _usual() -> list[Floats]:
    rng = np.random.default_rng(0)
    periods_s = np.repeat([SLOW_PERIOD_S / 2, 2 * SLOW_PERIOD_S], _PROFILES)
    return [draw_components(rng, period_s) for period_s in periods_s]


@lru_cache
def _usual_harmonics(count: int) -> Complexes:
    """For a mean of 1."""
    return np.array([harmonics_of(one, count) / (one[:, 1] @ one[:, 2]) for one in _usual()])
