"""The S/N at which a bank's search should find each of some pulsars, from its sizes alone.

Each harmonic loses what the band, the nearest DM trial and the nearest template do. What is left
meets the tests: the sum of powers, the refined fold, and an isolated search's sweep.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.bank.astray import from_orbits, from_polynomials, kept_power
from roemer.bank.limits import orbit_space, polynomial_limits
from roemer.coherent.pulse import gaussian_harmonics
from roemer.config.model import SearchConfig
from roemer.config.population import population_of
from roemer.config.target import aimed, is_aimed
from roemer.formats.stores.series import DmPlan
from roemer.jobs.bank import BANK
from roemer.jobs.parts import in_parts, kinds_of_search, with_banks
from roemer.jobs.search_size import search_size
from roemer.jobs.step import BeamPlan
from roemer.orbit import kepler
from roemer.population.found import half_found
from roemer.population.pulsars import Population
from roemer.population.seen import Seen, see
from roemer.search.in_phase.chances import IN_PHASE_FRACTION, SCORES
from roemer.search.in_phase.ladder import SweptLadder
from roemer.search.in_phase.method import Method
from roemer.search.layout import Trial, lay_out, spin_range_hz
from roemer.significance import power_of_surprise

DESIGN_FALSE_ALARMS = 0.1  # in a beam, for `half_found_snr`

_DESIGN_DUTY, _DESIGN_DRAWS, _DESIGN_DMS = 0.1, 256, 20.0
_USUAL_HZ = 30.0  # stands in for a design frequency

# Fitted to injected pulsars.
_TRIALS_PER_SAMPLE = 0.5  # and template
_TYPICAL_MISMATCH = 0.35  # of the bank's
_BETWEEN_BINS = 0.9  # of the power
_OTHER_LOSSES = 1.05  # in S/N
_FOLLOWED_DEPTH = 5.0  # in surprise, below the peaks that are listed
_PARAMETERS = {"isolated": 2, "acceleration": 3, "jerk": 4, "circular": 4}


def needed_snr(beam: BeamPlan, name: str, seen: Seen, false_alarms: float) -> Floats:
    """Over the whole beam, for half of the pulsars like each. Infinite where none is found."""
    if name not in with_banks(beam.config):
        return np.full(len(seen.pulsars), np.inf)
    plan, size, templates = beam.dm_plan, search_size(beam, name), BANK.templates(beam, name)
    search, trials, hz = _applied(beam, name), _trials(beam, name), seen.spin_hz
    low_hz, high_hz = spin_range_hz(trials[0], search)
    shapes, nearest = seen.in_trials(plan, np.array(size.dm_indices), np.arange(len(hz)))
    numbers = np.arange(1, shapes.shape[1] + 1)
    band_hz = np.minimum(size.band_hz, 0.5 / plan.tsamp_s / plan.downsamples[nearest])
    modelled = kept_power(*astray_rad(search, seen, trials[0].duration_s), len(numbers))
    powers = np.abs(shapes) ** 2 * modelled * (np.outer(hz, numbers) < band_hz[:, None])

    alike = [n for n, one in with_banks(beam.config).items() if is_aimed(one) == is_aimed(search)]
    all_trials = kinds_of_search(beam.config) * sum(_count(beam, other) for other in alike)
    needed = max(math.log(all_trials / false_alarms), 3)
    listed = math.log(all_trials / beam.config.sift.max_false_alarms)
    counts = 1 << np.arange(search.summed_harmonics.bit_length())
    designed = np.outer(
        hz / (search.design_frequency_hz or size.band_hz / 4), numbers[: counts[-1]]
    )
    mismatch = (templates > 1) * _TYPICAL_MISMATCH * search.mismatch * designed**2
    sums = (powers[:, : counts[-1]] * _BETWEEN_BINS / (1 + mismatch)).cumsum(axis=1)[:, counts - 1]
    sums *= np.outer(hz, counts) < band_hz[:, None]

    def summed_snr(surprise: float) -> Floats:
        excess = power_of_surprise(max(surprise, 1), counts) - counts + 0.5
        return np.asarray(np.sqrt(2 * excess / sums.clip(1e-30)).min(axis=1))

    fitted = _PARAMETERS.get(search.orbit or "", 5) if templates > 1 else 2
    folded = (np.abs(seen.shapes) ** 2 * (np.outer(hz, numbers) < 0.5 / plan.tsamp_s)).sum(axis=1)
    square = 2 * (needed + math.log(250 if templates > 1 else 25)) - fitted
    refined = np.where(modelled[:, 0] > 0.8, np.sqrt(square / folded.clip(1e-30)), np.inf)
    depth = _FOLLOWED_DEPTH * search.in_phase
    snrs = np.maximum(np.minimum(summed_snr(needed + 0.2), refined), summed_snr(listed - depth))
    if search.in_phase and templates == 1:
        allowed = false_alarms * _count(beam, name) / all_trials
        snrs = np.minimum(snrs, _swept_snr(plan, search, trials, hz, np.sqrt(powers), allowed))
    is_tried = (hz >= low_hz) & (hz <= high_hz) & (hz < band_hz)
    return np.where(is_tried, _OTHER_LOSSES * in_any_segment(snrs, search.segments), np.inf)


def in_any_segment(snrs: Floats, segments: int) -> Floats:
    """From the S/N in one to that over the beam. Each is another chance."""
    return np.asarray((snrs - special.ndtri(0.5 ** (1 / segments))).clip(1) * math.sqrt(segments))


def astray_rad(search: SearchConfig, seen: Seen, duration_s: float) -> tuple[Floats, int]:
    """From the search's motions, with the degree of the polynomials that those hold."""
    if search.is_still or not (search.orbit or search.has_orbit_limits):
        return from_polynomials(seen, duration_s, 0, 0), 1
    space = orbit_space(search, duration_s, None) if search.has_orbit_limits else None
    if space and search.orbit not in ("acceleration", "jerk"):
        return from_orbits(seen, space), 2
    degree = 3 if search.orbit == "jerk" else 2
    return from_polynomials(seen, duration_s, *polynomial_limits(search, space)), degree


def design_pulsars(beam: BeamPlan, name: str) -> Seen:
    """Of 10% duty at the design period, in the search's own orbits and at its lowest DMs."""
    search, rng, count = _applied(beam, name), np.random.default_rng(0), _DESIGN_DRAWS
    period_s = 1 / (search.design_frequency_hz or _USUAL_HZ)
    period_s = sum(search.spin_period_ms) / 2000 if search.spin_period_ms else period_s
    pb_s, x_lts, ecc = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    if search.has_orbit_limits and not search.is_still:
        space = orbit_space(search, 1.0, None)
        motions = space.motions(space.draw(space.whole, count, rng)).T
        pb_s, x_lts, ecc = 2 * np.pi / motions[kepler.N], motions[kepler.X], motions[kepler.ECC]
    dms, ones = beam.dm_plan.dms[list(search_size(beam, name).dm_indices)], np.ones(count)
    dms = dms[: max(3, np.count_nonzero(dms < dms[0] + _DESIGN_DMS))]
    dm = rng.uniform(dms[0], dms[-1] if beam.dm_plan.step_per_s else dms[0], count)
    given = period_s * ones, pb_s, x_lts, ecc, dm, ones, np.nan * ones, np.nan * ones, ones
    pulsars = Population(np.full(count, name), *given)
    if (own := beam.config.searches[name]).orbit == "any":
        weights = (pulsars := population_of(own)).weight
        pulsars = pulsars.at(np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count))
    return see(replace(pulsars, dm=dm, duty=_DESIGN_DUTY * ones), beam.header, rng)


def half_found_snr(needed: Floats, most: float) -> float | None:
    snr = half_found(needed)
    return round(snr, 1) if snr and snr < most else None


def _applied(beam: BeamPlan, name: str) -> SearchConfig:
    return aimed(in_parts(beam.config.searches[name], beam.dm_plan.duration_s), beam.dm_plan)


def _trials(beam: BeamPlan, name: str) -> list[Trial]:
    if (key := ("trials", name, beam.dm_plan)) not in beam.memo:
        search, band_hz = _applied(beam, name), search_size(beam, name).band_hz
        beam.memo[key] = lay_out(beam.dm_plan, search.segments, band_hz, search.dm_range)
    return list(beam.memo[key])


def _count(beam: BeamPlan, name: str) -> float:
    """The chances that the search gives to noise."""
    size, search, share = search_size(beam, name), _applied(beam, name), 1.0
    if search.spin_period_ms:
        low_hz, high_hz = spin_range_hz(_trials(beam, name)[0], search)
        share = min(max((high_hz - low_hz) * min(16 / size.band_hz, 1 / high_hz), 1e-9), 1)
    return max(_TRIALS_PER_SAMPLE * size.total_samples * BANK.templates(beam, name) * share, 1)


def _swept_snr(
    plan: DmPlan,
    search: SearchConfig,
    trials: list[Trial],
    spins_hz: Floats,
    amplitudes: Floats,
    false_alarms: float,
) -> Floats:
    """At the best width. Slow spins and wide pulses have few trials, and need less."""
    ladder, best = SweptLadder(trials[0], search), np.full(len(spins_hz), np.inf)
    counts = Method(plan, [kepler.motions()], search).count(trials)
    score = np.interp(-math.log(IN_PHASE_FRACTION * false_alarms), -np.log(counts), SCORES)
    for rung in ladder.rungs:
        own = np.flatnonzero((spins_hz >= rung.lowest_hz) & (spins_hz <= rung.highest_hz))
        for duty in (rung.duty, rung.duty / math.sqrt(2)):
            pulse = gaussian_harmonics(duty, min(amplitudes.shape[1], 2 * rung.harmonics))
            held = amplitudes[own, : len(pulse)]
            match = held @ pulse / np.sqrt((held > 0) @ pulse**2 + 1e-30)
            square = 2 * (score + ladder.penalty(spins_hz[own], duty)) - 2
            best[own] = np.minimum(best[own], np.sqrt(square.clip(4)) / (match + 1e-30))
    return best
