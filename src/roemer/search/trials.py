"""How many independent chances a search gives to noise.

Neighbouring frequencies, DMs and templates see much the same noise, the more so at low
frequencies, and sifting makes one candidate of them. So count local maxima.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.coherent import rice
from roemer.formats.stores.peaks import FalseAlarms
from roemer.formats.stores.series import DmPlan
from roemer.orbit import kepler
from roemer.orbit.flat import flat_coordinates_s
from roemer.search.in_phase.chances import IN_PHASE_FRACTION, SCORES
from roemer.search.in_phase.method import Method
from roemer.search.layout import Trial, spin_range_hz
from roemer.search.settings import SearchSettings
from roemer.significance import power_of_surprise

_SURPRISES = np.array([2.0, 5, 10, 15, 20, 30, 45, 70])
_FREQUENCY_STEPS = 40
_HALF_BIN_SHARED = 0.45  # of its noise power, between a bin and the interpolated one beside it
# The part of a stage's peaks that the stage before has not found already. Measured on noise.
_NEW_IN_STAGE = 0.72
# Of a search's false alarms. With IN_PHASE_FRACTION it exceeds 1, as noise often passes both tests.
_SUMS_FRACTION = 0.85


def count_trials(
    plan: DmPlan, trials: list[Trial], banks: Sequence[Floats], settings: SearchSettings
) -> FalseAlarms:
    """`banks` holds the motions of each segment, or one set for all."""
    counts = np.zeros(len(_SURPRISES))
    bottom = (2 * np.pi * spin_range_hz(trials[0], settings)[0]) ** 2
    top = (np.pi / min(trial.tsamp_s for trial in trials)) ** 2 * _SURPRISES[-1]
    sharpness = np.exp(np.arange(np.log(bottom), np.log(max(top, bottom)) + 1.5, 1.5))
    # Segments that share a bank are alike.
    for segment, motions in enumerate(banks):
        own = [trial for trial in trials if trial.segment == segment]
        templates = distinct_templates(motions, own[0].duration_s, sharpness)
        for stage in range(settings.summed_harmonics.bit_length()):
            found = _count_stage(plan, own, 1 << stage, settings, sharpness, templates)
            counts += found * (_NEW_IN_STAGE if stage else 1) * settings.segments / len(banks)
    sums = FalseAlarms(_SURPRISES, np.maximum(counts, 1.0))
    if not settings.in_phase:
        return sums
    both = FalseAlarms(_SURPRISES, sums.trials / _SUMS_FRACTION)
    above = Method(plan, banks, settings).count(trials)
    surprises = np.array([both.surprise_for(count / IN_PHASE_FRACTION) for count in above])
    # Few weak matches have a seed, so the lowest scores all have the same count.
    surprises, last = np.unique(surprises[::-1], return_index=True)
    return replace(both, scale=np.array([SCORES[::-1][last], surprises]))


def distinct_templates(motions: Floats, duration_s: float, sharpness: Floats) -> Floats:
    """The effective size of a bank, for noise peaks that fall as exp(−sharpness × distance²).

    A template counts by the chance that it is the nearest to a peak drawn around it. That is the
    mean of max/sum of the peak's heights at all templates.
    """
    if len(motions) == 1:
        return np.ones(len(sharpness))
    dimensions = min(48, 8 + int(motions[:, kepler.N].max() * duration_s))
    points = flat_coordinates_s(motions, duration_s, dimensions)
    rng = np.random.default_rng(0)
    draws = int(np.clip(4e6 / len(points), 32, 256))
    share = np.zeros(len(sharpness))
    for origin in rng.choice(len(points), draws):
        offsets = points - points[origin]
        squared = np.einsum("ij,ij->i", offsets, offsets).astype(np.float32)
        pull = np.einsum("ij,j->i", offsets, rng.normal(size=dimensions)).astype(np.float32)
        for index, beta in enumerate(sharpness.astype(np.float32)):
            height = np.sqrt(2 * beta) * pull - beta * squared
            share[index] += 1 / np.exp(np.maximum(height - height.max(), -60)).sum()
    return share * len(points) / draws


def _count_stage(
    plan: DmPlan,
    trials: list[Trial],
    harmonics: int,
    settings: SearchSettings,
    sharpness: Floats,
    templates: Floats,
) -> Floats:
    """The independent trials in one segment's sums of so many harmonics, at each surprise."""
    power = power_of_surprise(_SURPRISES, harmonics)
    # Rice's formula for a gamma field: u counts by the square of the hazard, pdf / sf.
    log_pdf = (harmonics - 1) * np.log(power) - power - special.gammaln(harmonics)
    height = (power * np.exp(2 * (log_pdf + _SURPRISES)))[:, None]
    fractions = np.arange(1, harmonics + 1) / harmonics

    counts, previous_dm = np.zeros(len(_SURPRISES)), -np.inf
    for _, group in groupby(trials, key=lambda trial: trial.downsample):
        alike = list(group)
        trial, dms = alike[0], plan.dms[[trial.dm_index for trial in alike]]
        lowest_hz, highest_hz = np.multiply(harmonics, spin_range_hz(trial, settings))
        highest_hz = min(highest_hz, 0.5 / trial.tsamp_s)
        steps, previous_dm = np.diff(dms, prepend=max(previous_dm, -1e12)), dms[-1]
        if lowest_hz >= highest_hz:
            continue
        edges_hz = np.geomspace(lowest_hz, highest_hz, _FREQUENCY_STEPS + 1)
        top_hz = (edges_hz[1:] + edges_hz[:-1]) / 2

        snr, sweeps_s = np.sqrt(2 * height), steps * max(plan.sweep_s, 1e-9)
        along_dm = rice.dm_trials(sweeps_s, snr, np.outer(top_hz, fractions), 1.0)
        shared = _HALF_BIN_SHARED ** ((trial.duration_s / trial.span_s) ** 2)
        along_frequency = rice.link_trials(snr, (1 - shared) * fractions.mean())
        beta = height * (2 * np.pi * top_hz) ** 2 * np.mean(fractions**2)
        along_bank = np.exp(np.interp(np.log(beta), np.log(sharpness), np.log(templates)))
        half_bins = np.diff(edges_hz) / trial.half_bin_hz
        counts += (along_frequency * along_dm * along_bank) @ half_bins
    return counts
