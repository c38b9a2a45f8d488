"""Grown orbits that stay good, drifts that are noticed, and errors that hold."""

from dataclasses import replace

import numpy as np
import pytest
from fold.folded import EPOCH, ORIGIN, TIMES_S, beam_of, fold, found, noise, pulses, scaled
from scipy import optimize

from roemer.fold.binary import fitting_orbits
from roemer.fold.errors import spin_errors
from roemer.fold.stage import candidate_row, fold_signals
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.kepler import LIGHT_M_S

FAST_S = np.arange(1_000_000) * 2e-4


def kept(truth, other):
    """The share of the S/N of a pulse of 15% duty, by the overlap of two Gaussians."""
    lags = other.turns(ORIGIN, TIMES_S[::20]) - truth.turns(ORIGIN, TIMES_S[::20])
    lags -= np.median(lags)
    return np.mean(0.5 ** (2 * (lags / 0.15) ** 2) - 0.226) / (1 - 0.226)  # less their mean


@pytest.mark.parametrize(
    ("orbits", "ecc", "period_s"),
    [(0.2, 0.9, 0.016), (1.3, 0.9, 0.0013), (7, 0.0, 0.0013), (7, 0.9, 0.016), (64, 0.5, 0.005)],
)
def test_a_grown_orbit_stays_an_orbit_and_loses_nothing(orbits, ecc, period_s):
    pb_s = 200 / orbits
    orbit = Orbit(pb_s, 2e-4 * pb_s, ecc, 200.0, EPOCH.plus(0.01 * pb_s))
    truth = Ephemeris(period_s, EPOCH, 0.0, orbit)
    train = scaled(pulses(truth.turns(ORIGIN, FAST_S), 0.15), 13)
    start = found(period_s, envelope=(0.6, 1.0, 6.3, 6.3, 0.9, 0, 0, 0), orbit=orbit)
    for seed in range(2):
        one = fold(train + noise(seed, len(train)), replace(start, in_phase=True))
        assert kept(truth, one.ephemeris) > 0.98
        assert one.ephemeris.orbit.pb_s == pytest.approx(pb_s, rel=0.3)


def test_a_grown_orbit_that_is_off_is_mended_through_many_periastra():
    orbit = Orbit(29.0, 0.01, 0.85, 120.0, ORIGIN)
    train = scaled(pulses(Ephemeris(0.02, EPOCH, 0.0, orbit).turns(ORIGIN, TIMES_S), 0.1), 25)
    off = Orbit(29.1, 0.0105, 0.8, 115.0, ORIGIN.plus(-0.2))
    start = found(0.02, envelope=(0.3, 0.02, 6.3, 6.3, 0.9, 0, 0, 0), orbit=off)
    one = fold(train + noise(1), replace(start, in_phase=True))
    assert one.pulse.snr == pytest.approx(25, rel=0.08)
    orbits = fitting_orbits(one)
    low, high = orbits.range_of(orbits.pb_s)
    assert 28.9 < low < 29 < high < 29.1
    assert abs(one.ephemeris.period_s - 0.02) < 4 * spin_errors(one).period_s < 1e-7


def test_an_orbit_that_fits_until_periastron_is_carried_through_it():
    truth = Ephemeris(0.1, EPOCH, 0.0, Orbit(300.0, 0.4, 0.85, 60.0, ORIGIN.plus(150)))
    turns, early = truth.turns(ORIGIN, TIMES_S), slice(0, 120_000, 500)

    def rounder(values):
        period_s, pb_s, x_lts, omega_deg, t0_s = values
        return Ephemeris(
            period_s, EPOCH, 0.0, Orbit(pb_s, x_lts, 0.5, omega_deg, ORIGIN.plus(t0_s))
        )

    def misses(values):
        off = rounder(values).turns(ORIGIN, TIMES_S[early]) - turns[early]
        return off - off.mean()

    grown = rounder(optimize.least_squares(misses, [0.1, 300, 0.4, 60, 150], x_scale="jac").x)
    start = found(grown.period_s, envelope=(0.04, 1, 6.3, 6.3, 1, 0, 0, 0), orbit=grown.orbit)
    one = fold(scaled(pulses(turns, 0.15), 18) + noise(3), replace(start, in_phase=True))
    assert kept(truth, grown) < 0.75
    assert kept(truth, one.ephemeris) > 0.95
    assert one.chance.sigma > 14


@pytest.mark.parametrize("envelope", [(0,) * 8, (1e-3, 2.0, 6.3, 0, 0, 0, 0, 0)])
@pytest.mark.parametrize(("acceleration_ms2", "off_bins"), [(296, 0), (1500, 4)])
def test_a_binary_that_is_found_steady_is_not_listed_as_isolated(
    acceleration_ms2, off_bins, envelope
):
    turns = (TIMES_S - acceleration_ms2 * (TIMES_S - 100) ** 2 / (2 * LIGHT_M_S)) / 0.016
    start = found(1 / (1 / 0.016 + off_bins / 200), harmonics=2, envelope=envelope)
    train = scaled(pulses(turns, 0.15), 25)
    one = fold(samples := train + noise(2), start)
    assert one.pulse.snr == pytest.approx(samples @ train / 25, rel=0.05)
    assert one.ephemeris.orbit
    assert one.ephemeris.acceleration_ms2 is None
    assert one.ephemeris.period_s == pytest.approx(0.016, rel=2e-3)
    assert np.std(one.ephemeris.turns(ORIGIN, TIMES_S) - turns) < 0.01


def test_a_bright_isolated_pulsar_that_jitters_gains_no_drift():
    turn = np.rint(TIMES_S / 0.9).astype(int)
    for seed in range(4):
        lags = np.random.default_rng(seed).normal(0, 0.01, 300)[turn]
        one = fold(scaled(pulses(TIMES_S / 0.9 + lags, 0.03), 500) + noise(seed), found(0.9))
        assert one.ephemeris.acceleration_ms2 is None


@pytest.mark.parametrize("x_lts", [0, 2e-3])
def test_slow_changes_of_bright_pulses_buy_no_orbit(x_lts):
    """They are brightest where they stray most, and the search may have grown an orbit for that."""
    orbit = Orbit(230.0, x_lts, 0.1, 0.0, ORIGIN) if x_lts else None
    start = found(0.9, envelope=(0.03, 2 * x_lts, 6.3, 6.3, 0.2, 0, 0, 0), orbit=orbit)
    turn = np.rint(TIMES_S / 0.9).astype(int)
    for seed in range(3):
        lags, heights = np.random.default_rng(seed).normal(0, [[0.008], [1.2]], (2, 300))[:, turn]
        train = pulses(TIMES_S / 0.9 + lags + 0.002 * np.sin(TIMES_S / 36), 0.03) * np.exp(heights)
        one = fold(scaled(train, 600) + noise(seed), replace(start, in_phase=True))
        assert (one.ephemeris.orbit, one.ephemeris.acceleration_ms2) == (None, None)
        assert one.ephemeris.period_s == pytest.approx(0.9, rel=1e-4)


def test_a_bright_binary_that_jitters_keeps_its_orbit():
    orbit = Orbit(230.0, 0.03, 0.1, 0.0, ORIGIN)
    turns = Ephemeris(0.9, EPOCH, 0.0, orbit).turns(ORIGIN, TIMES_S)
    lags = np.random.default_rng(0).normal(0, 0.008, 300)[np.rint(turns).astype(int)]
    start = found(0.9, envelope=(0.03, 0.06, 6.3, 6.3, 0.2, 0, 0, 0), orbit=orbit)
    one = fold(scaled(pulses(turns + lags, 0.03), 600) + noise(0), replace(start, in_phase=True))
    assert np.std(one.ephemeris.turns(ORIGIN, TIMES_S) - turns) < 0.003


def test_the_errors_in_a_row_are_the_scatter_between_beams():
    train, pulls = pulses(Ephemeris(0.1, EPOCH, 0.0, None, 50.0).turns(ORIGIN, TIMES_S), 0.08), []
    start = found(0.1, envelope=(0, 0, 0, 0, 0, 500, 0, 0), acceleration_ms2=60.0)
    for seed in range(24):
        samples = scaled(train, 15 if seed % 2 else 300) + noise(seed)
        row = candidate_row(fold(samples, start), beam_of(samples).header, "p", "b")
        period = (row.period_s - 0.1) / row.period_error_s
        pulls.append([period, (row.acceleration_ms2 - 50) / row.acceleration_error_ms2])
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx([1, 1], abs=0.35)


def test_a_row_without_ranges_says_why_with_any_number_of_threads(tmp_path):
    samples = scaled(pulses(TIMES_S / 0.0227, 0.1), 25) + noise(4)
    orbital = {
        "envelope": (0.02, 1.0, 6.3, 0, 0, 0, 0, 0),
        "orbit": Orbit(900.0, 1e-4, 0, 0, ORIGIN),
    }
    signals = [found(0.0227, **orbital), found(0.031, **orbital)]
    rows = fold_signals(beam_of(samples), signals, "p", "b", tmp_path, tmp_path / "plots", 2)
    assert rows == fold_signals(beam_of(samples), signals, "p", "b", tmp_path, tmp_path / "plots")
    assert [row.no_ranges for row in rows] == ["a steady spin fits too", "it may be noise"]
