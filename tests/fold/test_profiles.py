"""Narrow pulses, gaps, interpulses and mains, each against the S/N that was put in."""

from dataclasses import replace

import numpy as np
import pytest
from fold.folded import EPOCH, ORIGIN, TIMES_S, beam_of, fold, found, noise, pulses, scaled
from memory_beam import red_noise
from oracles import DM_CONSTANT

from roemer.fold.chance import Chance
from roemer.fold.interpulse import doubled_pulse
from roemer.fold.passes import given_and_refined
from roemer.fold.profile import Pulse
from roemer.fold.verdict import judge
from roemer.orbit.ephemeris import Ephemeris, Orbit


def dispersed_s(dm, nchans=16, times_s=TIMES_S):
    mhz = 1500 - 12 * np.arange(nchans)[:, None]
    return times_s - DM_CONSTANT * dm * (mhz**-2.0 - 1500**-2.0)


@pytest.mark.parametrize("in_phase", [False, True])
def test_pulse_of_three_thousandths_of_a_turn_keeps_its_snr(in_phase):
    signal = scaled(pulses(TIMES_S / 3.1, 0.003), 40)
    samples, start = signal + noise(1), found(3.1 * (1 + 3.1 / 200 / 40), harmonics=16)
    one = fold(samples, replace(start, in_phase=in_phase))
    assert one.pulse.snr == pytest.approx(samples @ signal / 40, rel=0.05)
    assert one.pulse.duty == pytest.approx(0.003, rel=0.25)


def test_narrow_pulse_is_brought_to_its_dm_from_several_widths_away():
    signal = scaled(pulses(dispersed_s(20) / 1.7, 0.003), 60)
    samples = signal + noise(2, signal.shape)
    one = fold(samples, found(1.7, dm=60.0, harmonics=16))
    assert one.ephemeris.dm == pytest.approx(20, abs=4 * judge(one).dm_error)
    assert judge(one).dm_error < 0.5
    assert one.pulse.snr == pytest.approx(np.sum(samples * signal) / 60, rel=0.05)


def test_refinement_loses_no_weak_signal_that_was_found_in_phase():
    for seed in range(8):
        samples = scaled(pulses(TIMES_S / 1.3, 0.005), 7) + noise(seed)
        start = replace(found(1.3, harmonics=100), in_phase=True)
        given, refined = given_and_refined(beam_of(samples), start)
        assert refined.pulse.snr > 0.99 * given.pulse.snr
        assert abs(refined.ephemeris.period_s / 1.3 - 1) * 200 / 1.3 < 0.005
        assert refined.chance.false_alarms == start.false_alarms


def test_signal_that_comes_and_goes_between_gaps_is_not_its_own_noise():
    present = TIMES_S % 47 < 25
    signal = scaled(np.cos(2 * np.pi * TIMES_S / 0.31) * present * (TIMES_S < 15), 30)
    samples = (signal + noise(3)) * present
    ideal = samples @ signal / 30
    one = fold(samples, found(0.31, harmonics=1))
    assert one.pulse.snr == pytest.approx(ideal, rel=0.07)
    assert np.mean(one.exposures < 1e-6) == pytest.approx(0.38, abs=0.05)


@pytest.mark.parametrize("rest", [0.0, 1e-3])
def test_one_moment_of_noise_is_no_pulsar(rest):
    samples = noise(8) * np.where(np.abs(TIMES_S - 51.4) < 1, 1, rest)
    assert fold(samples, found(0.31)).pulse.snr < 5


@pytest.mark.slow
@pytest.mark.parametrize("knee_hz", [0.0, 1.5])
def test_noise_of_each_harmonic_is_its_scatter_between_beams(knee_hz):
    rng, start = np.random.default_rng(4), replace(found(1.1037), in_phase=True)
    beams = [beam_of(red_noise(rng, 20_000, 0.01, knee_hz, 2)) for _ in range(25)]
    folds = [given_and_refined(beam, start)[0] for beam in beams]
    powers = np.array([np.abs(one.by_time.sum(axis=0)) ** 2 / one.noise for one in folds])
    assert powers[:, :4].mean() == pytest.approx(1, abs=0.3)
    # Red noise leaks into short sub-integrations, so its estimate errs on the safe side.
    assert (0.7 if knee_hz else 0.9) < powers.mean() < 1.1


@pytest.mark.parametrize("height, place, width", [(0.7, 0.5, 1), (1, 0.49, 1), (0.8, 0.5, 1.6)])
def test_interpulse_doubles_the_period(height, place, width):
    turns = TIMES_S / 0.4
    signal = scaled(pulses(turns, 0.03) + height * pulses(turns - place, 0.03 * width), 60)
    one = fold(signal + noise(5), found(0.2))
    assert one.ephemeris.period_s == pytest.approx(0.4, rel=1e-4)
    assert one.apparent_hz == pytest.approx(2.5, rel=1e-4)
    assert one.pulse.snr == pytest.approx(60, rel=0.06)


def test_pulses_that_vary_at_random_keep_their_period():
    turn = np.rint(TIMES_S / 0.9).astype(int)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        heights, lags = rng.lognormal(0, 0.8, 300)[turn], rng.normal(0, 0.01, 300)[turn]
        signal = scaled(heights * pulses(TIMES_S / 0.9 + lags, 0.03), 1000)
        assert not fold(signal + noise(seed), found(0.9)).has_interpulse


@pytest.mark.parametrize(
    "period_s, duty, snr, off_bins",
    [(3.1, 0.01, 300, 0.06), (3.1, 0.03, 100, 0.2), (0.4003, 0.01, 300, 0.2)],
)
def test_a_bright_pulsar_that_was_found_a_little_off_keeps_its_period(
    period_s, duty, snr, off_bins
):
    samples = noise(6) + scaled(pulses((TIMES_S - 100) / period_s + 0.3, duty), snr)
    one = fold(samples, found(period_s * (1 + off_bins * period_s / 200)))
    assert one.ephemeris.period_s == pytest.approx(period_s, rel=1e-4)


def test_one_unpaired_pulse_is_no_interpulse():
    """Of 17 turns, the last sub-integration holds three, and so all the power of the odd halves."""
    pulse, parts = Pulse(2000.0, 0.003, 0.2), np.zeros((8, 512), dtype=complex)
    parts[-1] = Pulse(1.0, 0.0015, 0.1).harmonics(512)
    parts *= 2000 / 17 / np.sqrt(2) / np.linalg.norm(parts[:, ::2])
    exposures, bands = np.r_[np.full(7, 0.01), 0.93], parts.sum(axis=0, keepdims=True)
    given = parts, bands, exposures, np.ones(1), np.ones(256), pulse
    assert not doubled_pulse(*given, turns=17)
    assert doubled_pulse(*given, turns=1700)


def test_a_steady_pulsar_is_not_refined_onto_a_brighter_line_nearby():
    line = scaled(np.cos(2 * np.pi * (5 + 4 / TIMES_S[-1]) * TIMES_S), 300)
    one = fold(scaled(pulses(TIMES_S / 0.2, 0.05), 20) + line + noise(3), found(0.2))
    assert abs(1 / one.ephemeris.period_s - 5) * TIMES_S[-1] < 1


def test_another_signal_at_half_the_frequency_is_no_interpulse():
    own = scaled(pulses(TIMES_S / 0.2, 0.04), 30) + noise(6)
    assert not fold(own + scaled(np.cos(2 * np.pi * 7.5 * TIMES_S), 40), found(0.2)).has_interpulse


WANDER_TURNS = 0.25 * np.sin(TIMES_S / 9) + 0.2 * np.sin(TIMES_S / 4.1)


@pytest.mark.parametrize(
    "hz, turns, strength, reason",
    [
        (59.93, 0, 1, ""),
        (59.93, 0, TIMES_S % 70 < 30, ""),
        (100.05, 2e-5 * (TIMES_S - 100) ** 2, 1, ""),
        (59.93, WANDER_TURNS / 2, 1, "smooth, and wanders like 1 × 60 Hz mains"),
        (150.0, 0, 1, "smooth, and exactly at 3 × 50 Hz mains"),
        (71.3, WANDER_TURNS / 2, 1, ""),
    ],
)
def test_series_near_the_mains_is_interference_only_on_evidence(hz, turns, strength, reason):
    signal = scaled(strength * np.cos(2 * np.pi * (hz * TIMES_S + turns)), 30)
    judgement = judge(fold(signal + noise(7), found(1 / hz, dm=50.0, harmonics=1)))
    assert (judgement.verdict, judgement.reason) == ("rfi" if reason else "candidate", reason)


@pytest.mark.parametrize(("wander", "verdict"), [(0, "candidate"), (0.2, "rfi")])
def test_mains_with_a_strong_second_harmonic_do_not_pass_for_a_binary(wander, verdict):
    orbit = Orbit(300.0, 0.01, 0.0, 0.0, ORIGIN)
    turns = Ephemeris(1 / 50.05, EPOCH, 0.0, orbit).turns(ORIGIN, TIMES_S) + wander * WANDER_TURNS
    line = scaled(np.cos(4 * np.pi * turns) + 0.05 * np.cos(2 * np.pi * turns), 100)
    start = found(1 / 50.05, 0, 2, (0.03, 0.02, 6.3, 6.3, 0, 0, 0, 0), orbit=orbit)
    assert judge(fold(line + noise(7), replace(start, in_phase=True))).verdict == verdict


def test_a_sure_row_outranks_a_stronger_one_that_noise_may_give():
    def score(snr, false_alarms):
        one = fold(scaled(pulses(TIMES_S / 0.2, 0.1), snr) + noise(8), found(0.2))
        return judge(replace(one, chance=Chance(snr, false_alarms))).score

    assert score(7, 1e-6) > score(9, 0.6)
    assert score(9, 1e-4) == score(9, 1e-30) == pytest.approx(2 * score(9, 8))
