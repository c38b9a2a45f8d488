"""Harmonics in phase: the sweep of isolated spins, and the following of a bank's weak peaks."""

from functools import cache

import numpy as np
import pytest

from roemer.bank.build import build_bank
from roemer.config.model import SearchConfig
from roemer.formats.stores.peaks import read_peaks, write_peaks
from roemer.formats.stores.series import DmPlan
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.orbit.flat import flat_coordinates_s
from roemer.search.in_phase import ladder
from roemer.search.in_phase.amplitudes import Amplitudes
from roemer.search.in_phase.bursts import Sums, train_of_bursts
from roemer.search.in_phase.ladder import Rung
from roemer.search.in_phase.spread import BankSpread
from roemer.search.in_phase.sweep import Sweep
from roemer.search.layout import trial_of
from roemer.search.stage import search_chunk, template_spectrum
from roemer.search.whitening import Whitener
from roemer.sift.settings import SiftSettings
from roemer.sift.spectrum import Spectrum
from roemer.sift.stage import sift

SAMPLES, TSAMP_S = 2**17, 1e-3
DURATION_S = SAMPLES * TSAMP_S
TIMES_S = np.arange(SAMPLES) * TSAMP_S
ISOLATED = {"orbit": "isolated"}
BINARY = {"orbit": "circular", "min_spin_period_ms": 50, "orbital_period_h": (0.15, 0.3)}


class OneSeries:
    def __init__(self, samples):
        self.samples, self.clock = samples.astype("f4"), Clock.uncorrected(Mjd(60000, 0.0), True)
        self.plan = DmPlan(np.zeros(1), np.ones(1, int), SAMPLES, TSAMP_S, 0, 0, 0)

    def trial(self, _, start, stop):
        return self.samples[start:stop]


@cache
def bank(**keys):
    return build_bank(SearchConfig(**keys), DURATION_S)


def search(samples, request=ISOLATED, false_alarms=0.1, threads=1, **keys):
    series = OneSeries(samples)
    given = series, Whitener(series, None, False), [bank(**request)], SearchConfig(**request | keys)
    return search_chunk(*given, false_alarms, threads=threads)


def signals_in(samples, request=ISOLATED, false_alarms=0.01):
    result = search(samples, request, false_alarms)

    def probe(_, peak, view):
        trial = trial_of(view.plan, 1, result.band_hz, 0, 0)
        powers = template_spectrum(view, Whitener(view, None, False), trial, peak["motion"])
        return Spectrum(powers, trial.half_bin_hz, 0.0, DURATION_S)

    settings = SiftSettings(max_false_alarms=false_alarms)
    return sift({"s": result}, OneSeries(samples), probe, settings, 50)


def noise(seed, knee_hz=0.0):
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=2 * SAMPLES))
    spectrum[1:] *= np.sqrt(1 + knee_hz * 2 * DURATION_S / np.arange(1, len(spectrum)))
    return np.fft.irfft(spectrum)[:SAMPLES]


def pulses(turns, duty, snr):
    shape = np.exp(-4 * np.log(2) * (((turns + 0.3) % 1 - 0.5) / duty) ** 2)
    return (shape - shape.mean()) * snr / (shape.std() * np.sqrt(SAMPLES))


def ideal_snr(samples, pulsar):
    return samples @ pulsar / np.linalg.norm(pulsar)


def test_amplitudes_between_bins_are_those_of_a_direct_transform():
    samples = np.random.default_rng(0).normal(size=4096) / 64
    read = Amplitudes(np.fft.rfft(samples).astype("c8")).harmonics(41.37, 40)
    turns = np.outer(41.37 * np.arange(1, 41), np.arange(4096) / 4096 - 0.5)
    assert np.std(read - np.exp(-2j * np.pi * turns) @ samples) < 0.08


@pytest.mark.parametrize("harmonics", [4, 32, 256])
def test_sweep_matches_a_plain_sum_over_phases(harmonics):
    table = np.random.default_rng(1).integers(-60, 60, (50_000, 2)).astype("i1")
    sweep = Sweep(Rung(harmonics, 10.0, 10.5), 4.0, 12_000, lambda bins: np.ones(bins.shape))
    snrs = sweep.run(table.view("i2").ravel(), sweep.blocks[:3]).ravel()
    numbers = np.arange(1, harmonics)
    spins = (8 * sweep.blocks[0] + np.arange(len(snrs))) / harmonics
    amplitudes = table[np.floor(4 * np.outer(spins, numbers) + 0.5).astype(int)] @ [1, 1j] / 24
    weights = np.exp(-((np.pi * numbers * 0.5 / harmonics) ** 2) / (4 * np.log(2)))
    phases = np.exp(2j * np.pi * np.outer(numbers, np.arange(4 * harmonics)) / (4 * harmonics))
    expected = ((amplitudes * weights) @ phases).real.max(axis=1) * np.sqrt(2 / (weights @ weights))
    assert snrs == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("period_s, duty", [(0.2371, 0.02), (1.913, 0.003), (9.47, 0.002)])
def test_narrow_pulsar_that_sums_miss_is_found_once_at_its_ideal_snr(period_s, duty):
    pulsar = pulses(TIMES_S / period_s, duty, 8.5)
    samples = noise(2) + pulsar
    (signal,) = signals_in(samples)
    assert signal.in_phase
    assert abs(1 / signal.ephemeris.period_s - 1 / period_s) * DURATION_S < duty
    assert signal.sigma == pytest.approx(ideal_snr(samples, pulsar), rel=0.06)
    assert signal.harmonics == pytest.approx(0.5 / duty, rel=0.5)
    if duty < 0.01:
        assert not len(search(samples, harmonics=16).peaks)


def test_last_rung_is_swept_only_near_what_the_one_before_has_seen(monkeypatch):
    samples, swept, run = noise(2) + pulses(TIMES_S / 0.1931, 0.003, 9), [], Sweep.run

    def counted(sweep, table, blocks):
        swept.append(len(blocks) * 8 * sweep.rung.harmonics)
        return run(sweep, table, blocks)

    monkeypatch.setattr(Sweep, "run", counted)
    (screened,), work = search(samples).pulses, sum(swept)
    trial = trial_of(OneSeries(samples).plan, 1, 500, 0, 0)
    assert work == pytest.approx(
        ladder.SweptLadder(trial, SearchConfig(**ISOLATED)).points, rel=0.15
    )
    monkeypatch.setattr(ladder, "_SCREENED_FROM", 1024)
    assert search(samples).pulses[0] == screened
    assert sum(swept) - work > 2.5 * work


def test_red_noise_costs_only_the_harmonics_that_it_drowns():
    samples = noise(3, knee_hz=4) + pulses(TIMES_S / 6.1, 0.005, 13)
    powers = np.exp(-((np.pi * np.arange(1, 400) * 0.005) ** 2) / (2 * np.log(2)))
    kept = np.sum(powers / (1 + 4 * 6.1 / np.arange(1, 400))) / powers.sum()
    (signal,) = signals_in(samples)
    assert signal.sigma == pytest.approx(13 * np.sqrt(kept), abs=1.5)


@pytest.mark.parametrize("snr, other_snr", [(25, 12), (150, 14), (2000, 150)])
def test_bright_varying_narrow_pulsar_leaves_no_family_and_hides_no_other(snr, other_snr):
    turns = TIMES_S / 3.217
    strengths = np.random.default_rng(4).lognormal(0, 0.5, 50)[(turns + 0.3).astype(int)]
    bright = pulses(turns, 0.003, snr)
    other = pulses(TIMES_S / 0.4139, 0.01, other_snr)
    samples = noise(5) + strengths * (bright - bright.min()) + other
    own = [signal for signal in signals_in(samples) if not signal.harmonic_reason]
    assert [signal.ephemeris.period_s for signal in own] == pytest.approx([3.217, 0.4139], rel=1e-4)


@pytest.mark.parametrize("snr, starts", [(15, [50000]), (60, [3000]), (12, [7777, 50000, 91234])])
def test_a_few_bursts_are_no_slow_pulsar_and_hide_none(snr, starts):
    samples = noise(1) + pulses(TIMES_S / 0.713, 0.005, 11)
    for start in starts:
        samples[start : start + 16] += snr / 4
    periods_s = [signal.ephemeris.period_s for signal in signals_in(samples)]
    assert periods_s == pytest.approx([0.713], rel=1e-4)


def test_noise_full_of_weak_spikes_gives_no_slow_pulsar_and_hides_none():
    for seed in range(3):
        rng, samples = np.random.default_rng(seed), noise(seed) + pulses(TIMES_S / 7.3, 0.002, 16)
        for start in rng.integers(SAMPLES - 8, size=150):
            samples[start : start + 8] += rng.uniform(3, 6) / np.sqrt(8)
        found = search(samples, false_alarms=0.01).pulses
        assert 1 / found["frequency_hz"] == pytest.approx([7.3], rel=1e-3)


@pytest.mark.parametrize("first_turn, turns", [(20, (0, 1, 2, 3, 4)), (7, (0, 3, 4, 31, 90))])
def test_five_pulses_and_then_none_are_a_pulsar_and_come_first(first_turn, turns):
    phase, rng = TIMES_S / 0.9137, np.random.default_rng(first_turn)
    samples = noise(11) + pulses(TIMES_S / 0.0713, 0.05, 9)
    for turn in turns:
        pulse = np.exp(
            -4 * np.log(2) * ((phase - first_turn - turn) / 0.02 + rng.normal(0, 0.15)) ** 2
        )
        samples += 30 * pulse / np.linalg.norm(pulse)
    own = [one.ephemeris.period_s for one in signals_in(samples) if not one.harmonic_reason]
    assert own == pytest.approx([0.9137, 0.0713], rel=2e-3)


@pytest.mark.parametrize("count", [4, 6, 12, 40])
def test_bursts_at_random_times_make_no_train(count):
    rng, samples = np.random.default_rng(count), noise(count) / np.sqrt(SAMPLES)
    for _ in range(25):
        spoiled = samples.astype("f4")
        for start in rng.integers(SAMPLES - 16, size=count):
            spoiled[start : start + 16] += 5 / np.sqrt(SAMPLES)
        assert not train_of_bursts(Sums(spoiled), TSAMP_S, 0.0, (10, 30_000))


@pytest.mark.parametrize("places", [(0, 0.28), (0, 0.47), (0, 0.21, 0.57)])
def test_several_peaks_are_credited_together(places):
    pulsar = sum(pulses(TIMES_S / 0.4371 - place, 0.01, 7) for place in places)
    samples = noise(12) + pulsar
    (signal,) = signals_in(samples)
    assert signal.ephemeris.period_s == pytest.approx(0.4371, rel=1e-4)
    charge = 20 * (len(places) - 1)  # in S/N², for the freedom of each further peak
    assert signal.sigma**2 == pytest.approx(ideal_snr(samples, pulsar) ** 2 - charge, rel=0.15)


@pytest.mark.parametrize("snr, duty", [(30, 0.4), (25, 0.1)])
def test_sidelobes_that_long_gaps_give_a_pulsar_are_no_sources(snr, duty):
    is_live = TIMES_S / 3.71 % 1 < 0.15
    both = pulses(TIMES_S / 0.0433, duty, snr) + pulses(TIMES_S / 0.01371, 0.3, 11)
    signals = signals_in((noise(13) + both / np.sqrt(0.15)) * is_live)
    own = [one.ephemeris.period_s for one in signals if not one.harmonic_reason]
    assert own == pytest.approx([0.0433, 0.01371], rel=0.01)  # noise may favour the next sidelobe
    assert any("gaps" in one.harmonic_reason for one in signals)


def test_bright_line_makes_no_pulses():
    line = 0.5 * np.sin(2 * np.pi * 37.31 * TIMES_S)
    assert not len(search(noise(6) + line).pulses)


def test_named_harmonics_are_a_limit():
    samples = noise(7) + pulses(TIMES_S / 1.37, 0.003, 25)
    best = {
        harmonics: search(samples, harmonics=harmonics).pulses["snr"].max(initial=0)
        for harmonics in (16, 32, 128, "auto")
    }
    assert best[16] == 0
    assert 12 < best[32] < 0.75 * best[128] < 0.75 * best["auto"]


@pytest.mark.parametrize("a_second", [1, 5, 50])
def test_sparse_counts_give_no_false_row_and_show_a_pulsar(a_second):
    rng, mean = np.random.default_rng(a_second), a_second * TSAMP_S
    for _ in range(4):
        assert not signals_in(
            rng.poisson(mean, SAMPLES) - mean * TIMES_S / DURATION_S, ISOLATED, 1e-3
        )
    counts = rng.poisson(
        mean + np.sqrt(mean) * pulses(TIMES_S / 0.0873, 0.2, 9).clip(-np.sqrt(mean))
    )
    (signal,) = signals_in(counts)
    assert signal.ephemeris.period_s == pytest.approx(0.0873, rel=1e-4)


@pytest.mark.parametrize(
    "motion",
    [
        {"acceleration_ms2": 900, "jerk_ms3": -6, "reference_s": 40},
        {"n_rad_s": 0.008, "x_lts": 0.4, "phi_rad": 2, "omega_rad": 1, "ecc": 0.6},
    ],
)
def test_a_template_is_fitted_to_any_neighbouring_motion(motion):
    rng, times_s = np.random.default_rng(0), (np.arange(32) + 0.5) * DURATION_S / 32
    templates = kepler.motions(**motion) * rng.uniform(0.7, 1.3, (200, len(kepler.COLUMNS)))
    spread = BankSpread(templates, DURATION_S, times_s)

    def bent(row):
        delay_s = kepler.delay_at_arrival_s(row, times_s)[0]
        return delay_s - np.polyval(np.polyfit(times_s, delay_s, 1), times_s)

    true = templates[0] * rng.uniform(0.97, 1.03, len(kepler.COLUMNS))
    change_s = bent(true) - bent(templates[0])
    fitted = spread.fitted(templates[0], change_s, 1e-3 * change_s.std())
    assert np.std(bent(fitted) - bent(true)) < 0.02 * change_s.std()
    (curves,), _ = spread.directions(templates[:1])
    assert np.std(change_s - curves @ change_s @ curves / 32) < 0.02 * change_s.std()


def test_pulses_are_stored(tmp_path):
    result = search(noise(7) + pulses(TIMES_S / 1.37, 0.01, 12), harmonics=64)
    write_peaks(tmp_path / "peaks.h5", result, {})
    assert len(result.pulses) == 1
    assert np.array_equal(read_peaks([tmp_path / "peaks.h5"] * 2).pulses, result.pulses)


def test_weak_binary_is_found_in_phase_with_a_better_orbit_than_any_template():
    motion = kepler.motions(n_rad_s=2 * np.pi / 700, x_lts=0.45, phi_rad=2.1)
    turns = (TIMES_S - kepler.delay_at_arrival_s(motion, TIMES_S)[0]) / 0.0571
    pulsar = pulses(turns, 0.04, 10.5)
    samples = noise(10) + pulsar
    assert not len(search(samples, BINARY, 0.01, harmonics=16).peaks)
    (signal,) = signals_in(samples, BINARY)
    assert signal.in_phase
    assert signal.sigma == pytest.approx(ideal_snr(samples, pulsar), rel=0.08)
    error = np.std(signal.ephemeris.turns(Mjd(60000, 0.0), TIMES_S) - turns)
    coordinates_s = flat_coordinates_s(np.r_[motion, bank(**BINARY).motions], DURATION_S, 8)
    nearest = np.linalg.norm(coordinates_s[1:] - coordinates_s[0], axis=1).min() / 0.0571
    assert error < min(nearest, 0.04 / 4)
    found = [search(samples, BINARY, 10, threads).pulses.tobytes() for threads in (1, 3)]
    assert found[0] == found[1]


@pytest.mark.slow
@pytest.mark.parametrize("knee_hz", [0, 4])
def test_false_alarms_of_the_sweep_hold_on_noise(knee_hz):
    count = sum(len(search(noise(100 + n, knee_hz), ISOLATED, 10).pulses) for n in range(25))
    promised = 25 * 10 * 0.3  # the sums have the rest
    assert promised / 3 < count < promised * 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("knee_hz", "least", "most"), [(0, 0.5, 2), (4, 1 / 3, 1)])
def test_false_alarms_of_a_banks_matches_hold_on_noise(knee_hz, least, most):
    """Red noise moves a match's weight to harmonics that no seed holds, so it gives fewer."""
    results = [search(noise(100 + n, knee_hz), BINARY, 3) for n in range(80)]
    chances = np.concatenate([one.false_alarms.expected(one.pulses["surprise"]) for one in results])
    for limit in (1, 3):
        assert least < np.sum(chances < limit) / (80 * limit * 0.3) < most
    assert np.sum(chances < 0.1) <= 7  # 2.4 are promised
