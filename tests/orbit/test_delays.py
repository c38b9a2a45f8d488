import astropy.units as u
import numpy as np
import pytest
from formats.pint_oracle import orbit_delay_s
from hypothesis import given
from hypothesis import strategies as st
from oracles import PARKES_M, barycentre_s, bt_model
from pint import DMconst

from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line, knot_count, read_offsets_s
from roemer.orbit.dispersion import dispersion_delay_s
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd
from roemer.orbit.flat import flat_coordinates_s

START = Mjd(59000, 81234.5)
TIMES_S = np.linspace(0, 4295, 400)


def orbit(pb_s, x_lts, ecc, omega_rad=1.0, phi_rad=2.0):
    n = 2 * np.pi / pb_s
    return kepler.motions(n_rad_s=n, x_lts=x_lts, ecc=ecc, omega_rad=omega_rad, phi_rad=phi_rad)


@pytest.mark.parametrize("omega_rad, phi_rad", [(0, 0), (1, 2), (4, 0.3), (5.5, 5)])
@pytest.mark.parametrize(
    "pb_s, x_lts, ecc",
    [(8834.5, 1.415, 0.0878), (21600, 3.0, 0.0), (43200, 7.0, 0.1), (27907, 2.34, 0.617)],
)
def test_dated_orbit_delay_matches_pint_within_10_microseconds(
    pb_s, x_lts, ecc, omega_rad, phi_rad
):
    row = orbit(pb_s, x_lts, ecc, omega_rad, phi_rad)[0]
    dated = Ephemeris.from_motion(row, 0.015, 0.0, START, 4295).orbit
    model = bt_model(dated.pb_s, dated.x_lts, dated.ecc, dated.omega_deg, dated.t0)
    theirs = orbit_delay_s(model, START, TIMES_S)
    assert np.abs(kepler.delay_at_arrival_s(row, TIMES_S)[0] - theirs).max() < 10e-6


def test_delay_taken_at_arrival_time_would_miss_pint_by_milliseconds():
    row = orbit(21600, 7.0, 0.1)[0]
    dated = Ephemeris.from_motion(row, 0.015, 0.0, START, 4295).orbit
    theirs = orbit_delay_s(bt_model(21600, 7.0, 0.1, dated.omega_deg, dated.t0), START, TIMES_S)
    assert np.abs(kepler.delay_at_emission_s(row, TIMES_S)[0] - theirs).max() > 1e-3


@given(st.floats(0, 0.97), st.floats(0, 7), st.floats(-7, 7), st.floats(600, 1e5))
def test_arrival_delay_inverts_emission_delay(ecc, omega_rad, phi_rad, pb_s):
    row = orbit(pb_s, kepler.max_projected_radius_lts(pb_s, 100, 1.4), ecc, omega_rad, phi_rad)
    delay_s = kepler.delay_at_emission_s(row, TIMES_S)
    assert kepler.delay_at_arrival_s(row, TIMES_S + delay_s) == pytest.approx(delay_s, abs=1e-9)


def test_positive_acceleration_lengthens_the_period():
    ephemeris = Ephemeris(0.01, START, 0.0, acceleration_ms2=300.0)
    turns = ephemeris.turns(START, np.array([999.5, 1000.5]))
    assert 1 / np.diff(turns)[0] == pytest.approx(0.01 * (1 + 300 * 1000 / 299792458), rel=3e-6)


def test_projected_radius_of_the_double_pulsar_follows_from_its_masses():
    assert kepler.max_projected_radius_lts(8834.53, 1.2489, 1.3382) == pytest.approx(
        1.415, rel=1e-3
    )


def test_dispersion_matches_pint():
    theirs = (DMconst * 50 * u.pc / u.cm**3 / (1400 * u.MHz) ** 2).to_value(u.s)
    assert dispersion_delay_s(50, 1400) == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize(
    "day, second, ra_deg, dec_deg",
    [(55500, 100.0, 267.0, -24.8), (59000, 84000.0, 114.5, -30.7), (52760, 43000.5, 6.0, 72.0)],
)
def test_barycentric_delay_matches_astropy_within_10_microseconds(day, second, ra_deg, dec_deg):
    clock = Clock.at_site(Mjd(day, second), 4295, PARKES_M, ra_deg, dec_deg)
    ours_s = clock.origin.seconds_since(Mjd(day, 0.0)) + clock.arrival_s(TIMES_S)
    theirs_s = barycentre_s(day, second + TIMES_S, PARKES_M, ra_deg, dec_deg)
    assert np.abs(ours_s - theirs_s).max() < 10e-6


def test_a_segments_clock_continues_the_beams():
    clock = Clock.at_site(START, 4295, PARKES_M, 267.0, -24.8)
    later = clock.starting_at(2000.0)
    arrival_s = later.origin.seconds_since(clock.origin) + later.arrival_s(TIMES_S / 2)
    assert arrival_s == pytest.approx(clock.arrival_s(2000 + TIMES_S / 2), abs=1e-9)
    assert later.recorded_s(later.arrival_s(TIMES_S / 2)) == pytest.approx(TIMES_S / 2, abs=1e-9)


def test_read_offsets_put_pulses_on_an_even_grid():
    row, clock = orbit(7200, 3.0, 0.5), Clock.at_site(START, 4295, PARKES_M, 267.0, -24.8)
    knots_s = np.linspace(0, 4295, knot_count(row, 4295, 20e-6))
    grid_s = np.linspace(0, 4295, 50_000)
    recorded_s = grid_s + np.interp(grid_s, knots_s, read_offsets_s(row, clock, 4295, knots_s)[0])
    arrival_s = clock.arrival_s(recorded_s)
    start_s, stretch = emission_line(row, clock, 4295)
    error_s = arrival_s - kepler.delay_at_arrival_s(row, arrival_s)[0] - start_s - stretch * grid_s
    assert 2e-6 < np.abs(error_s).max() < 21e-6


def test_flat_distance_is_the_power_lost():
    rows = np.concatenate([orbit(21600, 5.0, 0.05), orbit(21600, 5.003, 0.05)])
    times_s = np.linspace(0, 4295, 20_000)
    phase = 2 * np.pi * 66.0 * np.diff(kepler.delay_at_arrival_s(rows, times_s), axis=0)[0]
    phase -= np.polyval(np.polyfit(times_s, phase, 1), times_s)
    distance = 2 * np.pi * 66.0 * np.diff(flat_coordinates_s(rows, 4295, 8), axis=0)
    assert np.sum(distance**2) == pytest.approx(1 - abs(np.exp(1j * phase).mean()) ** 2, rel=0.01)


@given(st.integers(40000, 70000), st.floats(0, 86399.99), st.floats(-1e6, 1e6))
def test_dates_keep_nanoseconds_through_text_and_sums(day, second, shift_s):
    date = Mjd(day, second)
    assert Mjd.from_days(str(date.plus(shift_s))).seconds_since(date) == pytest.approx(
        shift_s, abs=1e-9
    )
