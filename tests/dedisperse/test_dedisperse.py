from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from memory_beam import ArrayObservation, band_header
from oracles import DM_CONSTANT

from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.stage import dedisperse
from roemer.dedisperse.subbands import SubbandDedisperser
from roemer.errors import InputError
from roemer.formats.stores.half import from_half, to_half
from roemer.formats.stores.mask import Mask
from roemer.formats.stores.series import open_series
from roemer.orbit.shifts import add_shifted, add_shifted_reference
from roemer.rfi.cleaning import CleanBeam

HTRU = band_header(2**26, 1024, 64e-6, 1581.8046875, -0.390625)


def delays_s(header, dm):
    return DM_CONSTANT * dm * (header.frequencies_mhz**-2 - header.frequencies_mhz.max() ** -2)


def trials_of(samples, folder, settings, threads=1, **header):
    ones = np.ones((1, samples.shape[1]), dtype=np.float32)
    beam = CleanBeam(
        ArrayObservation(samples, **header), Mask.of_cells(2**30, 0 * ones, ones, False)
    )
    dedisperse(beam, settings, folder / "series.h5", threads)
    with open_series(folder / "series.h5") as series:
        return series.plan, [series.trial(index, 0, None) for index in range(len(series.plan.dms))]


def pulse(header, dm, at_s, width_s):
    times_s = np.arange(header.nsamples)[:, None] * header.tsamp_s
    return np.exp(-0.5 * ((times_s - at_s - delays_s(header, dm)) / width_s) ** 2)


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(0, 2**32 - 1))
def test_shifted_sums_match_numpy(length, total, seed):
    rng = np.random.default_rng(seed)
    rows, shifts = rng.normal(size=(9, length)).astype("f4"), rng.integers(-1500, 1500, (2, 9))
    ours, theirs = np.ones((2, 2, total), dtype="f4")
    add_shifted(rows.ravel(), np.arange(9) * length, length, shifts, ours)
    add_shifted_reference(rows, shifts, theirs)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("foff_mhz", [-4.0, 4.0])
def test_one_trial_equals_brute_force_at_a_prime_length(tmp_path, foff_mhz):
    samples = np.random.default_rng(0).normal(size=(70001, 64))
    delays = np.rint(delays_s(band_header(1, 64, foff_mhz=foff_mhz), 80) / 1e-3).astype(int)
    padded = np.pad(samples, ((0, delays.max()), (0, 0)))
    expected = sum(padded[delay:, channel][:70001] for channel, delay in enumerate(delays)) / 8
    _, (trial,) = trials_of(samples, tmp_path, DmSettings(values=[80]), foff_mhz=foff_mhz)
    np.testing.assert_allclose(trial, expected, atol=1e-5)


@pytest.mark.parametrize("dm", [3.0, 95.0, 200.0, 215.0, 410.0, 440.0, 880.0])
def test_pulse_keeps_its_snr_and_time_across_every_change_of_rate(tmp_path, dm):
    header = band_header(20011, 128, 250e-6, 1500.0, -1.5)
    samples = pulse(header, dm, 2.0, 5e-3)
    plan, trials = trials_of(samples, tmp_path, DmSettings(max=900), tsamp_s=250e-6, foff_mhz=-1.5)
    best = int(np.argmax([np.sum(trial**2) for trial in trials]))
    assert len(set(plan.downsamples)) > 2
    assert plan.dms[best] == pytest.approx(dm, abs=5)
    assert trials[best].argmax() * plan.downsamples[best] * 250e-6 == pytest.approx(2.0, abs=2e-3)
    assert np.linalg.norm(trials[best]) == pytest.approx(np.linalg.norm(samples), rel=0.015)


def test_pulse_in_the_last_samples_survives(tmp_path):
    header = band_header(5003, 32)
    samples = pulse(header, 40, 5.001 - delays_s(header, 40).max(), 1e-3)
    _, (trial,) = trials_of(samples, tmp_path, DmSettings(values=[40]))
    assert len(trial) == 5003
    assert trial.sum() == pytest.approx(samples.sum() / np.sqrt(32), rel=1e-4)


@pytest.mark.parametrize("block, piece, threads", [(64, 1024, 1), (1000, 128, 2)])
def test_result_does_not_depend_on_blocks_pieces_or_threads(block, piece, threads):
    samples = np.random.default_rng(0).normal(size=(48, 3001)).astype("f4")

    def run(block, piece, threads):
        engine = SubbandDedisperser(
            np.linspace(0, 300, 40), np.linspace(0, 1, 48) ** 1.2, block, piece
        )
        blocks = [samples[:, start : start + block].copy() for start in range(0, 3001, block)]
        pieces = [rows.copy() for part in blocks for _, rows in engine.add(part, threads)]
        return np.concatenate(pieces + [rows.copy() for _, rows in engine.finish()], axis=1)

    np.testing.assert_allclose(run(block, piece, threads), run(4096, 4096, 1), atol=1e-4)


def test_plan_keeps_its_tolerance_over_the_whole_range():
    plan = plan_trials(HTRU, DmSettings(max=3000, tolerance=1.2))
    assert (plan.dms[0], plan.dms[-1]) == (0, 3000)
    for (low, high), downsample in zip(pairwise(plan.dms[:-1]), plan.downsamples, strict=False):
        width_s = np.hypot(64e-6 * downsample, 8.3e3 * low * 0.390625 / 1382**3)
        widened_s = np.hypot(width_s, delays_s(HTRU, (high - low) / 4).max())
        assert widened_s / width_s == pytest.approx(1.2, abs=0.005)


def test_coherently_dedispersed_data_keep_full_resolution_around_their_dm():
    header = band_header(2**22, 128, 40e-6, 1900.0, -6.25, dm=238.0)
    plan = plan_trials(header, DmSettings(min=150, max=330))
    assert plan.downsamples[np.abs(plan.dms - 238) < 3].max() == 1
    assert min(plan.downsamples[0], plan.downsamples[-1]) >= 16


def test_beam_too_short_for_its_dm_range_is_refused_with_the_limit():
    with pytest.raises(InputError, match=r"beam\.fil lasts 1 s.*Keep the DM below 6\d\d"):
        plan_trials(band_header(1000, 64), DmSettings(max=2000))


def test_half_precision_matches_numpy_and_clips():
    rng = np.random.default_rng(0)
    values = (rng.choice([-1, 1], 9999) * 10 ** rng.uniform(-6, 6, 9999)).astype("f4")
    expected = np.where(np.abs(values) < 2**-14, 0, values.clip(-65504, 65504)).astype("f2")
    halves = to_half(values[None])[0]
    assert np.array_equal(halves.view("f2"), expected)
    assert np.array_equal(from_half(halves), expected.astype("f4"))
