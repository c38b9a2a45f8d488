"""The best ephemeris for a cube: its motion, in the time in which it shines, and then its DM."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from roemer.arrays import Bools
from roemer.fold.motion_search import Subints, polish_motion, refine_motion, without_false_orbit
from roemer.fold.profile import CLEAR_SNR, Pulse, match_pulse, turned
from roemer.fold.shining import Shining
from roemer.fold.subbands import band_sweeps_s
from roemer.fold.views import OWN_SHAPE_SNR, Views
from roemer.orbit.ephemeris import Ephemeris

_LIT_SNR = 6.0  # a fainter stretch is not worth refining alone
_GROWN_EVIDENCE = 26.0  # in S/N²; noise gives an orbit and a shape so much once in 1,000
_RIPPLE = 1e-3  # of S/N²
_DM_ROUNDS = 4


def best_ephemeris(views: Views) -> Ephemeris:
    """The signal's own ephemeris stands unless another is better beyond what the cube can tell."""
    signal, noise = views.cube.signal, views.noise_of(views.as_folded)

    def subints_of(ephemeris: Ephemeris) -> Subints:
        harmonics = views.by_time(ephemeris)[:, views.whole]
        return Subints(harmonics, views.weights, noise, views.cube.since_epoch_s)

    def polished(ephemeris: Ephemeris, lit: Bools) -> Ephemeris:
        return polish_motion(replace(signal, ephemeris=ephemeris), subints_of(ephemeris).only(lit))

    @cache
    def shining(ephemeris: Ephemeris) -> Shining:
        return views.shining(ephemeris, views.by_time(ephemeris), noise)

    def merit(ephemeris: Ephemeris) -> float:
        pulse = shining(ephemeris).pulse
        loss = views.unseen_loss(ephemeris, pulse) if ephemeris.orbit else 0.0
        return pulse.surprise - loss * pulse.snr**2

    def preferred(new: Ephemeris, old: Ephemeris) -> Ephemeris:
        if signal.in_phase and old.orbit:  # what noise adds to a fitted orbit, the pulsar loses
            least = _GROWN_EVIDENCE / 2
        else:  # below this, the grids of phase and width decide
            least = -_RIPPLE * shining(old).pulse.snr ** 2
        return new if merit(new) > merit(old) + least else old

    start = signal.ephemeris
    subints = subints_of(start)
    # A template that fits a part of the time looks like a pulsar that shines only then.
    trials = [refine_motion(signal, subints)]
    if shining(start).is_part_time and shining(start).pulse.snr > _LIT_SNR:
        trials.append(refine_motion(signal, subints.only(shining(start).lit)))
    elif shining(trials[0]).is_part_time:
        trials.append(polished(trials[0], shining(trials[0]).lit))
    ephemeris = preferred(max(trials, key=merit), start)
    if ephemeris.orbit and not math.isnan(signal.sigma):
        subints = subints_of(ephemeris).only(shining(ephemeris).lit)
        # An orbit may be why the rest of the time shows nothing.
        is_free = signal.is_grown and not shining(ephemeris).is_part_time
        ephemeris = without_false_orbit(ephemeris, subints, is_free)
    if views.cube.header.is_time_series:
        return ephemeris
    lit = shining(ephemeris).lit
    ephemeris, pulse = _refine_dm(views, ephemeris, shining(ephemeris))
    # The pulse may have narrowed, and so tell more.
    return preferred(polished(ephemeris, lit), ephemeris) if pulse.snr > CLEAR_SNR else ephemeris


def _refine_dm(views: Views, ephemeris: Ephemeris, shining: Shining) -> tuple[Ephemeris, Pulse]:
    """A wrong DM widens the pulse, so the steps shrink for as long as the pulse does."""
    signal, start_dm = views.cube.signal, ephemeris.dm
    bands = views.by_band(ephemeris, shining.lit)[:, views.whole]
    rad_per_dm = -2 * np.pi * band_sweeps_s(views.cube.header) / signal.ephemeris.period_s
    dm, pulse, noise = start_dm, shining.pulse, shining.noise
    for _ in range(_DM_ROUNDS):
        for widths in (2, 0.05):
            steps = widths * views.width_dm(ephemeris, pulse) * np.linspace(-1, 1, 41)
            near = (dm + steps).clip(*signal.dm_range)
            dm = float(near[views.dm_curve(bands, start_dm, noise, pulse, near).argmax()])
        duty = pulse.duty
        pulse = match_pulse(turned(bands, rad_per_dm * (dm - start_dm)).sum(axis=0), noise)
        if pulse.duty > 0.8 * duty or pulse.snr < CLEAR_SNR:
            break
    if pulse.snr > OWN_SHAPE_SNR:
        steps = 0.1 * views.width_dm(ephemeris, pulse) * np.linspace(-1, 1, 81)
        near = (dm + steps).clip(*signal.dm_range)
        dm = float(near[views.dm_powers(bands, start_dm, noise, dm, near).argmax()])
    return replace(ephemeris, dm=dm), pulse
