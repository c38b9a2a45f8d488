"""From folds of several days to an orbit, against a simulator that shares no code with the fit."""

from dataclasses import replace

import numpy as np
import pytest
from solve import sky

from roemer.solve import model
from roemer.solve.days import Source
from roemer.solve.forecast import best_time_s
from roemer.solve.solution import solution_of

NARROW = tuple(sky.gaussians([(1, 0.03, 0)], 32))
J1757 = sky.Binary(0.0215, 15857.7, 2.2378, 0.6058, 4.9, 900, 2.733, shape=NARROW)
ROUND = sky.Binary(0.0046, 9000.0, 0.35, t0_s=700, position=(267.05, -24.75))
DAYS = 0.8, 1.87, 3.76


def solved(source, binary):
    """The verdict, and the best solution, which must hold the truth within its errors."""
    answer = source.solve()
    assert answer.verdict != "no fit", answer.reason
    best = solution_of(source.arrivals(), answer, answer.aliases[0])
    assert max(map(abs, sky.deviations(binary, best, source.epoch).values())) < 3.5
    return answer, best


def beams_of(binary, days, rng, duration_s=2250, **options):
    return [sky.observe(binary, day * 86400, duration_s, 20, rng, **options) for day in days]


@pytest.mark.parametrize("is_rate", [False, True])
def test_the_models_derivatives_are_those_of_its_values(is_rate):
    orbit = np.array([1e-5, 1.2, -0.7, 4e-4, 0.3, -0.4, 2e-8, 1e-15, 0, 0, 0])
    steps = np.array([1e-9, 1e-5, 1e-5, 1e-11, 1e-5, 1e-5, 1e-11, 1e-17, 1e-16, 1e-6, 1e-6])
    times_s = np.linspace(-9e5, 9e5, 31)
    sky_s = np.outer(np.cos(times_s / 5e6), [400.0, -90]) * (not is_rate)
    table = model.evaluate(orbit, times_s, sky_s, is_rate)[0]
    up, down = (
        model.evaluate(orbit + by * np.diag(steps), times_s, sky_s, is_rate) for by in (1, -1)
    )
    numeric = (up - down)[..., model.VALUE].T / (2 * steps)
    assert np.all(np.abs(table[:, :-1] - numeric) <= 0.02 * np.abs(numeric).max(axis=0))


def test_the_advance_of_periastron_is_fitted_from_rows_that_hold_only_a_jerk():
    source = sky.source_of(J1757, (0.8, 3.87, 11.76, 20.9), np.random.default_rng(0), row="jerk")
    answer, best = solved(source, J1757)
    assert answer.verdict == "unique"
    assert min(day.snr for day in source.days) > 17
    assert best.values.advance_rad_s == pytest.approx(J1757.advance_rad_s, rel=0.3)


def test_an_eclipse_costs_no_orbit():
    rng = np.random.default_rng(0)
    eclipsed = beams_of(ROUND, DAYS[:1], rng, lit=lambda at: np.abs(at - 0.5) > 0.15)
    source = Source([*eclipsed, *beams_of(ROUND, DAYS[1:], rng)], 0.0, sky.BEAM, sky.OFFSET_RAD)
    assert solved(source, ROUND)[0].verdict == "unique"


@pytest.mark.slow
def test_pulses_that_are_delayed_for_a_while_are_left_out_with_a_warning():
    beams = beams_of(ROUND, DAYS, np.random.default_rng(0))
    clean = beams[0].refold
    beams[0].refold = lambda path: clean(lambda at: path(at) + 0.05 * (np.abs(at - 900) < 130))
    source = Source(beams, 0.0, sky.BEAM, sky.OFFSET_RAD)
    assert solved(source, ROUND)[0].verdict == "unique"


def test_a_wide_orbit_is_found_from_short_looks():
    wide = sky.Binary(0.0051, 9.61 * 86400, 14.0, t0_s=2e5)
    beams = beams_of(wide, (0.8, 1.9, 3.8, 6.85, 8.8, 13.7), np.random.default_rng(0), row="jerk")
    assert solved(Source(beams, 0.0, sky.BEAM, sky.OFFSET_RAD), wide)[0].verdict == "unique"


def test_the_advised_time_settles_an_ambiguous_orbit():
    rng = np.random.default_rng(0)
    beams = beams_of(ROUND, np.array([0.8, 4.8, 8.8]) * sky.SIDEREAL_DAY_S / 86400, rng, 500)
    source = Source(beams, 0.0, sky.BEAM, sky.OFFSET_RAD)
    answer = source.solve()
    assert answer.verdict == "ambiguous"
    assert sum(one.probability for one in answer.aliases) == pytest.approx(1)
    advised_s = best_time_s(answer.aliases, source.arrivals().times_s.max())
    advised = source.epoch.plus(advised_s - 250).days - sky.DAY
    source = Source([*beams, *beams_of(ROUND, [advised], rng, 500)], 0.0, sky.BEAM, sky.OFFSET_RAD)
    assert solved(source, ROUND)[0].verdict == "unique"


@pytest.mark.slow
def test_days_of_two_pulsars_are_no_fit():
    rng, other = np.random.default_rng(0), replace(ROUND, period_s=0.004601, pb_s=7000.0)
    beams = [*beams_of(ROUND, DAYS[:2], rng), *beams_of(other, DAYS[2:], rng)]
    answer = Source(beams, 0.0, sky.BEAM, sky.OFFSET_RAD).solve()
    assert answer.verdict == "no fit"
    assert "all the rows are of one pulsar" in answer.reason


def test_an_isolated_pulsar_off_the_beams_centre_has_no_orbit():
    beams = beams_of(replace(ROUND, x_lts=0.0), DAYS, np.random.default_rng(0), row="jerk")
    answer = Source(beams, 0.0, sky.BEAM, sky.OFFSET_RAD).solve()
    assert answer.verdict == "no fit"
    assert "isolated" in answer.reason


def test_noise_passes_each_false_alarm_figure_about_that_often():
    rng = np.random.default_rng(0)
    source = Source(beams_of(ROUND, DAYS, rng), 0.0, sky.BEAM, sky.OFFSET_RAD)
    alias = source.solve().aliases[0]
    source.add([day := sky.observe(ROUND, 20.8 * 86400, 2250, 0, rng, None)])
    figures = sky.noise_figures(source, day, alias, rng, 300)
    assert 15 < np.sum(figures < 0.1) < 48
    assert np.sum(figures < 0.003) < 4
