import tracemalloc
from dataclasses import replace
from io import BytesIO
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from memory_beam import ArrayObservation, band_header
from oracles import DM_CONSTANT

from roemer.dedisperse.plan import plan_trials
from roemer.dedisperse.settings import DmSettings
from roemer.dedisperse.stage import dedisperse
from roemer.dedisperse.work import Work
from roemer.errors import InputError
from roemer.formats.stores.mask import Mask
from roemer.formats.stores.series import DmPlan, create_series, open_series
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.orbit.subbands import Dedisperser, one_trial
from roemer.rfi.cleaning import CleanBeam

HTRU = band_header(2**26, 1024, 64e-6, 1581.8046875, -0.390625)
WIDE = band_header(2**24, 3328, 64e-6, 4031.5, -1.0)


def delays_s(header, dm):
    return DM_CONSTANT * dm * (header.frequencies_mhz**-2 - header.frequencies_mhz.max() ** -2)


def trials_of(samples, folder, settings, threads=1, **header):
    ones = np.ones((1, samples.shape[1]), dtype=np.float32)
    beam = CleanBeam(
        ArrayObservation(samples, **header), Mask.of_cells(2**30, 0 * ones, ones, False)
    )
    dedisperse(beam, settings, place := folder / "series.h5" if folder else BytesIO(), threads)
    with open_series(place) as series:
        return series.plan, [series.trial(index, 0, None) for index in range(len(series.plan.dms))]


def pulse(header, dm, at_s, width_s):
    times_s = np.arange(header.nsamples)[:, None] * header.tsamp_s
    return np.exp(-0.5 * ((times_s - at_s - delays_s(header, dm)) / width_s) ** 2)


@settings(max_examples=15)
@given(st.integers(1, 40), st.integers(1, 1500), st.integers(1, 3), st.integers(0, 2**32 - 1))
def test_sums_match_numpy_for_any_runs_blocks_and_bands(channels, length, bands, seed):
    rng = np.random.default_rng(seed)
    channels, count = channels * bands, int(rng.integers(1, channels + 1)) * bands
    runs = np.r_[0, np.sort(rng.permutation(np.arange(1, channels))[: count - 1]), channels]
    sweep, samples = np.sort(rng.random(channels)), rng.standard_normal((channels, 3001), "f4")
    engine = Dedisperser(sweep, runs, [(3.0, [0.0, 9.0]), (900.0, [880.0, 905.5])], length, bands)
    pieces, given = [[], []], [0, 0]
    blocks = [samples[:, start : start + length].copy() for start in range(0, 3001, length)]
    for block in [*blocks, *engine.tail(length)]:
        engine.add(block)
        for family, start in enumerate(given):
            if (stop := engine.ready(family)) > start:
                pieces[family].append(engine.sums(family, start, stop)[:, : stop - start])
                given[family] = stop
    padded = np.pad(samples, ((0, 0), (1000, 1000)))
    for family in range(2):
        shifted = [
            [row[1000 + delay :][:3001] for row, delay in zip(padded, delays, strict=True)]
            for delays in engine.channel_delays(family)
        ]
        expected = np.add.reduceat(shifted, runs[: -1 : count // bands], axis=1).reshape(-1, 3001)
        np.testing.assert_allclose(np.hstack(pieces[family])[:, :3001], expected, atol=1e-4)


@pytest.mark.parametrize("header, most", [(HTRU, 3000), (WIDE, 200)])
def test_sharing_runs_smears_by_under_half_a_sample(header, most):
    plan = plan_trials(header, DmSettings(max=most))
    work, variances = Work(header, plan), []
    for rate in work.rates:
        engine, dms = work.dedisperser(rate), np.append(plan.dms[plan.downsamples == rate], 0)
        for family, rows in enumerate(work.rows(rate)):
            exact = np.outer(dms[rows], delays_s(header, 1.0)) / (header.tsamp_s * rate)
            errors = engine.channel_delays(family) - exact
            variances += list(errors.var(axis=1))
            assert np.abs(errors).max() < 2
    # Rounding twice gives 1/6 by itself.
    assert np.mean(variances) < 0.2 and max(variances) < 0.4


@pytest.mark.parametrize("foff_mhz", [-4.0, 4.0])
def test_one_trial_equals_brute_force_at_a_prime_length(tmp_path, foff_mhz):
    samples = np.random.default_rng(0).normal(size=(70001, 64))
    delays = np.rint(delays_s(band_header(1, 64, foff_mhz=foff_mhz), 80) / 1e-3).astype(int)
    padded = np.pad(samples, ((0, delays.max()), (0, 0)))
    expected = sum(padded[delay:, channel][:70001] for channel, delay in enumerate(delays)) / 8
    _, (trial,) = trials_of(samples, tmp_path, DmSettings(values=[80]), foff_mhz=foff_mhz)
    np.testing.assert_allclose(trial, expected, atol=1e-5)
    blocks = np.array_split(samples.T.astype("f4") / 8, 70, axis=1)
    sweep = delays_s(band_header(1, 64, foff_mhz=foff_mhz), 1) / 1e-3
    streamed = np.concatenate(list(one_trial(blocks, sweep, 80, 1024)))
    np.testing.assert_allclose(streamed, expected, atol=1e-5)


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


def test_threads_and_the_place_of_the_store_change_no_byte(tmp_path, monkeypatch):
    monkeypatch.setattr("roemer.dedisperse.work._BLOCK_CELLS", 48 * 256)
    monkeypatch.setattr("roemer.dedisperse.work._PIECE_CELLS", 1)
    samples = np.random.default_rng(0).normal(size=(40_003, 48))
    samples[19_000] += 300
    settings, header = DmSettings(max=900), {"tsamp_s": 500e-6, "foff_mhz": -2.0}
    plan, alone = trials_of(samples, tmp_path, settings, **header)
    assert len(Work(band_header(40_003, 48, **header), plan).stretches(40_003, 3)) == 3
    assert len(set(plan.downsamples)) > 2
    for folder in (tmp_path, None):
        _, shared = trials_of(samples, folder, settings, 3, **header)
        assert np.array_equal(np.concatenate(shared), np.concatenate(alone))


def test_a_fault_in_one_stretch_stops_the_others_and_leaves_no_file(tmp_path):
    class Faulty:
        header, read, in_order = band_header(2**26, 64), 0, False

        def blocks(self, downsample, length, clip, stretch):
            for start in stretch[::length]:
                self.read += 1
                if start > 2**24:
                    raise InputError("beam.fil has shrunk")
                yield np.zeros((64, length), "f4")

    with pytest.raises(InputError, match="has shrunk"):
        dedisperse(beam := Faulty(), DmSettings(values=[1, 2]), tmp_path / "series.h5", 2)
    assert beam.read < 100 and not list(tmp_path.iterdir())


def test_memory_stays_within_what_a_wide_band_asks_for(tmp_path):
    header, settings = replace(WIDE, nsamples=4096), DmSettings(max=15)

    class Silent:
        in_order = False

        def blocks(self, downsample, length, clip, stretch):
            return (np.zeros((header.nchans, length), "f4") for _ in stretch[::length])

    Silent.header = header
    asked = Work(header, plan_trials(header, settings)).thread_bytes
    dedisperse(Silent(), DmSettings(values=[0, 1]), tmp_path / "series.h5")  # loads the kernels
    tracemalloc.start()
    dedisperse(Silent(), settings, tmp_path / "series.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * asked < peak < asked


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


@pytest.mark.parametrize(
    "scale, pulse_sigma, most_bytes", [(1, 0, 1.02), (1e-4, 0, 1.02), (1, 40, 1.02), (1, 5000, 1.4)]
)
def test_a_byte_a_sample_costs_under_one_per_cent_of_snr(tmp_path, scale, pulse_sigma, most_bytes):
    rows = np.random.default_rng(0).standard_normal((3, 2**19 + 77), "f4") * np.float32(scale)
    rows[1, 300::50_000] += pulse_sigma
    rows[0, 1000:1100] = 0
    plan = DmPlan(np.array([1.0, 2]), np.array([1, 1]), rows.shape[1], 1e-3, 1e-3, 0.0, 0.0)
    path = tmp_path / "series.h5"
    with create_series(path, plan, Clock.uncorrected(Mjd(60000, 0.0)), {}) as store:
        store.write(1, rows)
    with open_series(path) as series:
        found = np.array(
            [series.trial(0, 0, None), series.trial(1, 0, 2**20), series.zero_dm(1, 0, None)]
        )
        assert np.array_equal(series.trial(1, 299, 1500), found[1, 299:1500])
        assert series.trial(1, 700, 700).size == 0
    added = ((found - rows)[:, : 2**19].reshape(3, -1, 4096) ** 2).mean(axis=2) / scale**2
    assert added.max() < (0.01 if pulse_sigma else 1e-4)  # half of which is lost in S/N
    assert not found[0, 1000:1100].any()
    assert plan.stored_bytes < path.stat().st_size < most_bytes * rows.size
