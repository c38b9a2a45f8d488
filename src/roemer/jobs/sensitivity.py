"""The S/N at which a bank's search should find half the pulsars, from its sizes alone.

Each harmonic of a 10% pulse is drawn with its noise, less what the band, the DM step and the
nearest template lose. The draws then meet the tests: the sum of powers, the refined fold, and an
isolated search's sweep.
"""

import math

import numpy as np

from roemer.arrays import Floats
from roemer.bank.limits import orbit_space
from roemer.coherent.pulse import gaussian_harmonics
from roemer.config.model import SearchConfig
from roemer.formats.stores.series import DmPlan
from roemer.orbit import kepler
from roemer.search.in_phase.chances import IN_PHASE_FRACTION, SCORES
from roemer.search.in_phase.ladder import SweptLadder
from roemer.search.in_phase.method import Method
from roemer.search.layout import lay_out, spin_range_hz
from roemer.significance import surprise_of_power

_DUTY, _FALSE_ALARMS = 0.1, 0.1
_USUAL_HZ = 30.0  # stands in for a design frequency
_NUMBERS = np.arange(1, 17)
_DRAWS, _ORBITS, _TIMES = 512, 64, 64
_SNRS = np.geomspace(4, 400, 81)  # in one segment

# Fitted to injected pulsars.
_TRIALS_PER_SAMPLE = 0.5  # and template
_TYPICAL_MISMATCH = 0.4  # of the bank's
_BETWEEN_BINS = 0.9  # of the power
_OTHER_LOSSES = 1.07  # in S/N
_FOLLOWED_DEPTH = 5.0  # in surprise, below the peaks that are listed
_PARAMETERS = {"isolated": 2, "acceleration": 3, "jerk": 4, "circular": 4}


def half_found_snr(
    plan: DmPlan,
    search: SearchConfig,
    max_false_alarms: float,
    *,
    band_hz: float,
    dm_trials: int,
    samples: int,
    templates: int,
) -> float | None:
    """Over the whole beam. `samples` are those of all trials. None if it cannot find half."""
    spin_hz, rng = search.design_frequency_hz or _USUAL_HZ, np.random.default_rng(0)
    share = 1.0
    if search.spin_period_ms:
        low_hz, high_hz = spin_range_hz(lay_out(plan, search.segments, band_hz)[0], search)
        spin_hz = min(1000 / np.mean(search.spin_period_ms), high_hz)
        share = np.clip((high_hz - low_hz) * min(16, band_hz / spin_hz) / band_hz, 1e-9, 1)
    tones_hz, downsample = spin_hz * _NUMBERS, plan.downsamples[0]
    shape = gaussian_harmonics(_DUTY, len(_NUMBERS))
    shape /= np.linalg.norm(shape)
    # An injected S/N counts the harmonics that the file's own sampling leaves.
    folded = shape * (tones_hz < 0.5 / plan.tsamp_s)
    step = plan.step_per_s * max(0.5 / band_hz, plan.tsamp_s * downsample) * (dm_trials > 1)
    searched = folded * np.sinc(tones_hz * step * plan.sweep_s / 4) * (tones_hz < band_hz)
    if not searched.any():
        return None
    mismatch = _TYPICAL_MISMATCH * search.mismatch * rng.exponential(size=(_DRAWS, 1)) ** 0.5
    modelled = np.resize(_modelled(search, plan.duration_s / search.segments), (_DRAWS, 16))
    kept = modelled * _BETWEEN_BINS / (1 + (templates > 1) * mismatch * _NUMBERS**2)
    noise = rng.normal(size=(_DRAWS, len(_NUMBERS), 2)).view(np.complex128)[..., 0]
    powers = np.abs(_SNRS[:, None, None] * searched * np.sqrt(kept) + noise) ** 2 / 2
    counts = 1 << np.arange(search.summed_harmonics.bit_length())
    counts = counts[(counts == 1) | (counts * spin_hz < band_hz)]
    summed = surprise_of_power(powers.cumsum(axis=2)[:, :, counts - 1], counts).max(axis=2)

    size = np.linalg.norm(folded)
    squares = (_SNRS[:, None] * size + noise.real @ folded / size) ** 2
    squares += _PARAMETERS.get(search.orbit or "", 5) if templates > 1 else 2
    log_trials = math.log(_TRIALS_PER_SAMPLE * samples * templates * share)
    needed = log_trials - math.log(_FALSE_ALARMS)
    listed = log_trials - math.log(max_false_alarms)
    if search.in_phase:
        listed -= _FOLLOWED_DEPTH if templates > 1 else log_trials
    refined = squares / 2 - math.log(250 if templates > 1 else 25) > needed
    refined &= modelled[:, 0] > 0.8
    is_found = (summed > listed) & (refined | (summed > needed + 0.2))
    if search.in_phase and templates == 1:
        is_found |= squares > _swept_square(plan, search, band_hz, spin_hz)
    # Each segment is another chance, for the same orbit.
    chances = is_found.reshape(len(_SNRS), -1, _ORBITS).mean(axis=1)
    if np.ptp(modelled) == 0:
        chances = chances.mean(axis=1, keepdims=True)
    found = np.maximum.accumulate((1 - (1 - chances) ** search.segments).mean(axis=1))
    if found[-1] < 0.5:
        return None
    return float(np.interp(0.5, found, _SNRS)) * math.sqrt(search.segments) * _OTHER_LOSSES


def _swept_square(plan: DmPlan, search: SearchConfig, band_hz: float, spin_hz: float) -> float:
    """The S/N² that the sweep asks of this spin. Slow ones have few trials, and need less."""
    trials = lay_out(plan, search.segments, band_hz, search.dm_range)
    ladder = SweptLadder(trials[0], search)
    if not any(r.lowest_hz <= spin_hz <= r.highest_hz and r.duty < 2 * _DUTY for r in ladder.rungs):
        return math.inf
    counts = Method(plan, [kepler.motions()], search).count(trials)
    score = np.interp(-math.log(IN_PHASE_FRACTION * _FALSE_ALARMS), -np.log(counts), SCORES)
    return float(2 * (score + ladder.penalty(spin_hz, _DUTY)))


def _modelled(search: SearchConfig, duration_s: float) -> Floats:
    """The fraction of each harmonic's power that the best polynomial keeps, for some orbits."""
    degree = {"acceleration": 2, "jerk": 3}.get(search.orbit or "")
    if not (degree and search.has_orbit_limits and search.design_frequency_hz):
        return np.ones((_ORBITS, len(_NUMBERS)))
    space, rng = orbit_space(search, duration_s, None), np.random.default_rng(1)
    motions = space.motions(space.draw(space.whole, _ORBITS, rng))
    times = (np.arange(_TIMES) + 0.5) / _TIMES
    phases = kepler.delay_at_arrival_s(motions, times * duration_s)
    phases *= 2 * np.pi * search.design_frequency_hz
    # Where no polynomial fits the whole time, the best one fits a part of it.
    kept = []
    for cut in range(0, 7 * _TIMES // 16, _TIMES // 32):
        part = slice(cut, _TIMES - cut)
        fits = np.polynomial.polynomial.polyfit(times[part], phases[:, part].T, degree)
        errors = phases - np.polynomial.polynomial.polyval(times, fits)
        kept.append(np.abs(np.exp(1j * errors[..., None] * _NUMBERS).mean(axis=1)) ** 2)
    best = np.sum(np.array(kept)[:, :, :3], axis=2).argmax(axis=0)
    return np.asarray(np.array(kept)[best, np.arange(_ORBITS)])
