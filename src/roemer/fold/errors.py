"""The errors of a fold's spin and drift, from the arrival times in its sub-integrations."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roemer.fold.arrivals import residuals
from roemer.fold.measure import Fold
from roemer.fold.models import Keplerian
from roemer.fold.orbits import OrbitSamples
from roemer.orbit.kepler import LIGHT_M_S

_LINEAR_ORBITS = 0.7  # with so much of an orbit, its errors are small enough to be linear


class SpinErrors(NamedTuple):
    """One sigma. Where the fold has no acceleration or jerk, that of one that it might have."""

    period_s: float
    acceleration_ms2: float
    jerk_ms3: float


def spin_errors(fold: Fold, orbits: OrbitSamples | None = None) -> SpinErrors:
    """The period's allows for the error of an orbit, unless that was given."""
    ephemeris, half_s = fold.ephemeris, fold.signal.duration_s / 2
    off = residuals(fold.by_time, fold.exposures, fold.noise, fold.pulse)
    since_s = fold.timing.since_epoch_s(ephemeris, fold.times_s)
    fitted = 3 if ephemeris.jerk_ms3 else 2 if ephemeris.acceleration_ms2 else 1
    powers = np.vander(since_s / half_s, 4, increasing=True)[:, 1:] * 2 * np.pi
    turns = [
        math.sqrt(max(off.covariance(powers[:, : max(fitted, term + 1)])[term, term], 0))
        for term in range(3)
    ]
    scales = ephemeris.period_s / half_s, 2 * LIGHT_M_S / half_s**2, 6 * LIGHT_M_S / half_s**3
    errors = SpinErrors(*(ephemeris.period_s * np.multiply(turns, scales)).tolist())
    if (orbit := ephemeris.orbit) is None or math.isnan(fold.signal.sigma):
        return errors
    if orbits:  # a part of an orbit does not fix its mean speed
        period_s = math.sqrt(np.mean((orbits.period_s - ephemeris.period_s) ** 2))
    elif fold.lit_fraction * 2 * half_s < _LINEAR_ORBITS * orbit.pb_s:
        period_s = errors.period_s + ephemeris.period_s * math.pi * orbit.x_lts / orbit.pb_s
    else:
        model = Keplerian(replace(fold.signal, ephemeris=ephemeris), since_s)
        covariance = off.covariance(model.phase_rad(np.zeros(model.size))[1], prior=1.0)
        periods_s = np.array([model.at(1e-4 * unit).period_s for unit in np.eye(model.size)])
        slopes = (periods_s - ephemeris.period_s) / 1e-4
        period_s = math.sqrt(max(slopes @ covariance @ slopes, 0))
    return errors._replace(period_s=period_s)
