"""Accelerations that become orbits, and the ranges of an orbit."""

from dataclasses import replace

import numpy as np
import pytest
from fold.folded import EPOCH, ORIGIN, TIMES_S, fold, found, noise, pulses, scaled
from scipy import stats

from roemer.fold.binary import fitting_orbits
from roemer.fold.orbits import Arrivals, NoOrbitsError, sample_orbits
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.kepler import LIGHT_M_S, delay_at_emission_s

ORBITAL = (0.02, 1.0, 6.3, 6.3, 0.1, 0, 0, 0)


def samples_of(truth, snr, seed, strength=1):
    return scaled(strength * pulses(truth.turns(ORIGIN, TIMES_S), 0.1), snr) + noise(seed)


def tangent(truth, at_s, largest_ms2):
    """The acceleration that touches the orbit at this time."""
    near = np.abs(TIMES_S - at_s) < 15
    curve = np.polyfit(TIMES_S[near] - 100, truth.turns(ORIGIN, TIMES_S[near]), 2)
    acceleration = -2 * curve[0] / curve[1] * LIGHT_M_S
    envelope = (0, 0, 0, 0, 0, largest_ms2, 0, 0)
    return found(1 / curve[1], harmonics=2, envelope=envelope, acceleration_ms2=acceleration)


@pytest.mark.parametrize("pb_s, x_lts, at_s", [(1200.0, 1.5, 100), (350.0, 0.06, 40)])
def test_acceleration_that_fits_a_part_of_the_time_becomes_an_orbit(pb_s, x_lts, at_s):
    truth = Ephemeris(0.0227, EPOCH, 0.0, Orbit(pb_s, x_lts, 0.1, 40.0, ORIGIN))
    start = tangent(truth, at_s, 1.2 * x_lts * (2 * np.pi / pb_s) ** 2 * LIGHT_M_S)
    one = fold(samples := samples_of(truth, 25, 1), start)
    assert one.pulse.snr == pytest.approx(samples @ (samples - noise(1)) / 25, rel=0.05)
    assert (one.ephemeris.acceleration_ms2, one.signal) == (None, start)
    assert np.std(one.ephemeris.turns(ORIGIN, TIMES_S) - truth.turns(ORIGIN, TIMES_S)) < 0.02
    assert start.sigma < one.chance.sigma < one.pulse.snr - 0.5


def test_true_acceleration_stays_one():
    truth = Ephemeris(0.0227, EPOCH, 0.0, None, 3000.0)
    one = fold(samples_of(truth, 25, 2), tangent(truth, 100, 9000))
    assert one.ephemeris.orbit is None
    assert one.ephemeris.acceleration_ms2 == pytest.approx(3000, rel=0.01)


def arrivals_of(truth, rng, times_s, error_turns):
    turns = truth.turns(ORIGIN, times_s) + rng.normal(0, error_turns, len(times_s))
    return Arrivals(ORIGIN, times_s, turns, np.full(len(times_s), error_turns**-2))


def test_every_sample_predicts_the_arrivals():
    truth = Ephemeris(0.0227, EPOCH, 0.0, Orbit(700.0, 0.9, 0.3, 40.0, ORIGIN))
    arrivals = arrivals_of(truth, np.random.default_rng(3), np.linspace(0, 200, 24), 0.003)
    orbits = sample_orbits(arrivals, 100)
    for row, period_s in zip(orbits.motions[::50], orbits.period_s[::50], strict=True):
        model = Ephemeris.from_motion(row, period_s, 0.0, ORIGIN, 200)
        assert np.std(model.turns(ORIGIN, arrivals.arrival_s) - arrivals.turns) < 0.005
    assert np.ptp(delay_at_emission_s(orbits.motions, np.array([500.0]))) > 0.1


def test_isolated_pulsar_with_a_template_gets_no_ranges():
    truth = Ephemeris(0.0227, EPOCH, 0.0)
    start = found(0.0227, envelope=ORBITAL, orbit=Orbit(900.0, 1e-4, 0.0, 0.0, ORIGIN))
    with pytest.raises(NoOrbitsError, match="steady spin fits"):
        fitting_orbits(fold(samples_of(truth, 25, 4), start))


def test_orbit_beyond_the_prior_gets_no_ranges():
    truth = Ephemeris(0.0227, EPOCH, 0.0, Orbit(9.0, 0.01, 0.0, 0.0, ORIGIN))
    arrivals = arrivals_of(truth, np.random.default_rng(3), np.linspace(0, 200, 64), 0.01)
    with pytest.raises(NoOrbitsError, match="no orbit fits"):
        sample_orbits(arrivals, 100)


def test_ranges_allow_for_a_turn_that_was_lost_in_a_gap():
    truth = Ephemeris(0.0227, EPOCH, 0.0, Orbit(500.0, 0.2, 0.0, 0.0, ORIGIN.plus(30)))
    times_s = np.r_[np.linspace(0, 25, 10), np.linspace(170, 200, 10)]
    arrivals = arrivals_of(truth, np.random.default_rng(5), times_s, 0.01)
    orbits = sample_orbits(replace(arrivals, turns=arrivals.turns + (times_s > 100)), 100)
    assert np.any(np.hypot(orbits.pb_s / 500 - 1, orbits.x_lts / 0.2 - 1) < 0.02)


@pytest.mark.parametrize("omega_deg", [30.0, 100.0, 250.0])
def test_a_long_orbit_at_periastron_does_not_pass_for_a_short_round_one(omega_deg):
    truth = Ephemeris(0.0227, EPOCH, 0.0, Orbit(15857.0, 2.2, 0.6, omega_deg, ORIGIN.plus(300)))
    arrivals = arrivals_of(truth, np.random.default_rng(1), np.linspace(0, 540, 20), 0.01)
    orbits = sample_orbits(arrivals, 100)
    low, high = orbits.range_of(orbits.pb_s)
    assert low < 15857 < high


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0.1, 1.0])
def test_ranges_hold_the_truth_nine_times_in_ten(fraction):
    rng, held, ranks = np.random.default_rng(6), [], []
    for seed in range(25):
        pb_s = 200 / fraction * rng.uniform(0.8, 1.2)
        x_lts = rng.uniform(0.2, 1) * 1.5e-3 * pb_s
        orbit = Orbit(pb_s, x_lts, 0.0, 0.0, ORIGIN.plus(rng.uniform(0, pb_s)))
        truth = Ephemeris(0.0227, EPOCH, 0.0, orbit)
        start = found(0.0227, envelope=(0.04, 3.0, 6.3, 0, 0, 0, 0, 0), orbit=orbit)
        orbits = fitting_orbits(fold(samples_of(truth, 20, seed), start))
        low, high = orbits.range_of(orbits.pb_s)
        held.append(low < pb_s < high)
        ranks.append(np.mean(orbits.x_lts < x_lts))
    assert sum(held) >= stats.binom.ppf(0.01, 25, 0.9)
    assert stats.kstest(ranks, "uniform").pvalue > 0.005
