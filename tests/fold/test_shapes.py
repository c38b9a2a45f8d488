"""Real pulse shapes, part-time pulsars, and noise that is not white or not alone."""

from dataclasses import replace

import numpy as np
import pytest
from fold.folded import EPOCH, ORIGIN, TIMES_S, beam_of, fold, found, noise, pulses, scaled
from oracles import DM_CONSTANT
from scipy import signal as filters

from roemer.fold.passes import measure_signals
from roemer.fold.shining import find_shining
from roemer.fold.verdict import judge
from roemer.orbit.ephemeris import Ephemeris, Orbit

TURNS = TIMES_S / 0.3137


def weak(period_s, **more):
    return replace(found(period_s, **more), sigma=6.0, false_alarms=3.0)


def dispersed_s(dm):
    mhz = 1500 - 25 * np.arange(16)[:, None]
    return TIMES_S - DM_CONSTANT * dm * (mhz**-2.0 - 1500**-2.0)


def wide_band(samples, signals):
    beam = beam_of(samples)
    beam.header = replace(beam.header, frequencies_mhz=1500 - 25.0 * np.arange(16), foff_mhz=-25.0)
    return list(measure_signals(beam, signals))


@pytest.mark.parametrize("in_phase", [False, True])
@pytest.mark.parametrize("places", [(0, 0.28), (0, 0.11, 0.4)])
def test_far_peaks_count_in_the_snr_and_in_the_significance(places, in_phase):
    train = scaled(sum(pulses(TURNS - place, 0.03) for place in places), 16)
    samples = train + noise(1)
    one = fold(samples, replace(weak(0.3137, harmonics=16), in_phase=in_phase))
    assert one.pulse.snr == pytest.approx(samples @ train / 16, rel=0.04)
    assert one.pulse.components == len(places)
    assert 0.8 * one.pulse.snr < one.chance.sigma < one.pulse.snr - 0.5


def test_a_scattered_pulse_keeps_its_snr():
    train = scaled(np.exp(-(TURNS % 1) / 0.08), 30)
    samples = train + noise(2)
    assert fold(samples, found(0.3137)).pulse.snr == pytest.approx(samples @ train / 30, rel=0.03)


@pytest.mark.parametrize(
    "lit", [np.abs(TIMES_S - 60) < 12.5, TIMES_S > 110, np.abs(TIMES_S - 90) > 40]
)
def test_a_part_time_pulsar_is_not_charged_the_noise_of_its_dark_time(lit):
    train = scaled(pulses(TURNS, 0.06), 1) * lit
    train *= 13 / np.linalg.norm(train)
    one = fold(samples := train + noise(3), weak(0.3137))
    assert one.pulse.snr == pytest.approx(samples @ train / 13, rel=0.07)
    assert one.lit_fraction == pytest.approx(lit.mean(), abs=0.07)
    assert one.chance.sigma > 0.8 * one.pulse.snr


def test_eclipses_in_every_orbit_are_left_out():
    orbit = Orbit(35.0, 0.01, 0.0, 0.0, ORIGIN)
    lit = np.abs(TIMES_S / 35 % 1 - 0.25) > 1 / 6  # it is farthest a quarter after the node
    train = (
        scaled(pulses(Ephemeris(0.0227, EPOCH, 0.0, orbit).turns(ORIGIN, TIMES_S), 0.15), 1) * lit
    )
    train *= 13 / np.linalg.norm(train)
    start = weak(0.0227, envelope=(0.2, 0.02, 6.3, 0, 0, 0, 0, 0), orbit=orbit)
    one = fold(samples := train + noise(4), start)
    assert one.pulse.snr == pytest.approx(samples @ train / 13, rel=0.05)
    assert one.lit_fraction == pytest.approx(2 / 3, abs=0.08)


def test_the_choice_of_a_time_adds_few_false_alarms():
    rng, distances = np.random.default_rng(5), np.abs(np.arange(64) / 21 % 1 - 0.5)
    draws = rng.normal(size=(300, 64, 16, 2)).view(complex)[..., 0] / np.sqrt(128)
    shown = [find_shining(draw, np.full(64, 1 / 64), np.ones(8), distances) for draw in draws]
    assert sum(one.pulse.surprise > 3 for one in shown) < 1.2 * 300 * np.exp(-3)


def test_a_stretch_of_loud_noise_is_no_part_time_pulsar():
    for seed in range(4):
        samples = noise(seed) * np.where(np.abs(TIMES_S - 60) < 15, 1.4, 1)
        assert fold(samples, weak(0.3137)).chance.false_alarms > 1


@pytest.mark.parametrize("taps", [[1, -0.7], [1, 0.7]])
def test_the_snr_allows_for_noise_that_is_lower_at_some_harmonics(taps):
    """A filter changes the noise and the pulse alike, and so not the S/N."""
    train = scaled(pulses(TIMES_S / 0.0873, 0.05), 25)
    samples = train + noise(6)
    one = fold(filters.lfilter(taps, [1], samples), found(0.0873))
    assert one.pulse.snr == pytest.approx(samples @ train / 25, rel=0.08)


def test_a_few_photons_that_fall_together_are_not_significant():
    rng = np.random.default_rng(7)
    counts = rng.poisson(5e-4, len(TIMES_S)).astype(float)
    counts[1000 + 3137 * rng.choice(60, 6, replace=False)] += 1
    one = fold((counts - counts.mean()) / counts.std(), weak(0.3137, harmonics=64))
    assert one.pulse.snr > 8  # but 0.3 are expected in that bin, and 6 come once in a million
    assert one.chance.sigma < 6


def test_a_peak_whose_fold_shows_nothing_is_not_significant():
    for in_phase in (False, True):
        one = fold(
            noise(8), replace(found(0.3137), sigma=10.0, false_alarms=1e-13, in_phase=in_phase)
        )
        assert one.chance.false_alarms > 1
        assert (judge(one).verdict, judge(one).reason) == ("candidate", "its fold shows nothing")


@pytest.mark.parametrize("dms", [None, (30.0, 70.0)])
def test_a_bright_pulsar_is_taken_out_of_the_fold_of_a_weak_one(dms):
    bright_s, weak_s = (TIMES_S, TIMES_S) if dms is None else map(dispersed_s, dms)
    bright = scaled(pulses(bright_s / 0.7145, 0.03) * (1 + TIMES_S / 400), 3000)
    train = scaled(pulses(weak_s / 0.0873, 0.1), 15)
    alone = train + noise(9, train.shape)
    signals = [found(0.7145, (dms or (0, 0))[0], 16), found(0.0873, (dms or (0, 0))[1])]
    folds = (
        wide_band if dms else lambda *given: list(measure_signals(beam_of(given[0]), given[1]))
    )(alone + bright, signals)
    assert folds[0].pulse.snr > 1000
    assert folds[1].pulse.snr == pytest.approx(np.sum(alone * train) / 15, rel=0.08)


@pytest.mark.parametrize(
    ("period_s", "duty", "dm", "snr", "verdict"),
    [
        (0.8077, 0.02, 0, 40, "rfi"),
        (0.8077, 0.02, 0.3, 2000, "rfi"),
        (2.1, 0.1, 0.3, 3000, "rfi"),
        (0.8077, 0.02, 3, 100, "candidate"),
        (8.51, 0.006, 3.35, 1000, "candidate"),
        (8.51, 0.02, 3.35, 30, "candidate"),
    ],
)
def test_only_what_excludes_the_dm_of_the_nearest_pulsars_is_interference(
    period_s, duty, dm, snr, verdict
):
    train = scaled(pulses(dispersed_s(dm) / period_s, duty), snr)
    (one,) = wide_band(train + noise(10, train.shape), [found(period_s, dm, 16)])
    assert judge(one).verdict == verdict


@pytest.mark.parametrize(("dm", "verdict"), [(0, "rfi"), (200, "candidate")])
def test_a_signal_at_the_rate_of_a_machine_is_interference_unless_dispersed(dm, verdict):
    train = scaled(pulses(dispersed_s(dm) / 1.0, 0.1), 14)
    suspect = replace(found(1.0, dm), machine_reason="at the 1 Hz of a cold head")
    (one,) = wide_band(train + noise(12, train.shape), [suspect])
    assert judge(one).verdict == verdict


def test_bright_steps_at_the_start_of_each_second_are_interference():
    bad = TIMES_S % 1 < 0.04
    samples = noise(11, (16, len(bad))) * (1 + bad) + 2 * (bad - bad.mean())
    (one,) = wide_band(samples, [found(1.0, 0.2, 16)])
    assert (judge(one).verdict, judge(one).reason) == ("rfi", "not dispersed")
