"""No pulsar is lost to a bad stretch, and masking makes none."""

from dataclasses import replace

import numpy as np
import pytest
from formats.foreign_files import write_presto
from memory_beam import ArrayObservation

from roemer.formats.observation.reader import open_observation
from roemer.formats.stores.mask import read_mask, write_mask
from roemer.formats.stores.store import create_store
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

TIMES_S = np.arange(1 << 16) * 1e-3
BAND_OR_SERIES = pytest.mark.parametrize("channels", [1, 16])


def noise(channels, seed=0):
    return np.random.default_rng(seed).standard_normal((len(TIMES_S), channels), dtype="f4")


def pulsar(channels, period_s, duty, snr, dm=100):
    lag_s = 4149.4 * dm * ((1500.0 - 4 * np.arange(channels)) ** -2 - 1500.0**-2)
    pulses = np.exp(-2.77 * ((((TIMES_S[:, None] - lag_s) / period_s) % 1 - 0.5) / duty) ** 2)
    pulses -= pulses.mean()
    return pulses * snr / np.linalg.norm(pulses)


def clean(samples, nbits=32, mask=None):
    """The mask, and the clean samples in units of a channel's noise."""
    observation = ArrayObservation(samples)
    observation.header = replace(observation.header, nbits=nbits)
    mask = mask or find_mask(observation, RfiSettings())
    blocks = np.concatenate(list(CleanBeam(observation, mask).blocks(1, 10_000)), axis=1)
    return mask, blocks.T * np.sqrt(samples.shape[1])


def quantised(samples, nbits):
    step = {1: 1, 2: 1, 4: 3, 8: 16}[nbits]
    return np.clip(np.floor(samples * step + 2 ** (nbits - 1)), 0, 2**nbits - 1).astype("u1")


@pytest.mark.parametrize(
    "nbits, length, width, value",
    [(8, 3, 2, 0), (8, 1, 4, 255), (8, 40, 8, 77), (4, 4, 4, 0), (2, 6, 4, 0), (1, 50, 1, 0)],
)
def test_dropped_packets_are_missing_and_nothing_else_is(nbits, length, width, value):
    samples, rng = quantised(noise(16), nbits), np.random.default_rng(1)
    assert not clean(samples, nbits)[0].gaps.chunks
    lost = np.zeros(samples.shape, dtype=bool)
    for start in rng.integers(len(lost), size=int(0.03 * lost.size / (length * width))):
        lost[start : start + length, start % (17 - width) :][:, :width] = True
    samples[lost] = value
    mask, result = clean(samples, nbits)
    found = mask.gaps.between(0, len(lost), 16)
    assert found[lost].mean() > 0.97
    assert found[~lost].mean() < 0.003
    assert np.abs(result[found]).max() < 0.2
    assert mask.flagged_fraction == pytest.approx(lost.mean(), rel=0.1)
    assert mask.warnings[0].startswith(f"{found.mean():.1%} of the samples are dropped")


@pytest.mark.parametrize("declared, said", [(True, "are padding"), (False, "keeps about 7")])
def test_gaps_bring_one_warning(tmp_path, declared, said):
    samples = noise(1)[:, 0]
    samples[20_000:50_000] = 0
    pairs = [(0, 19_999), (50_000, len(samples) - 1)] * declared
    beam = open_observation(write_presto(tmp_path / "a.dat", samples, pairs=pairs))
    (warning,) = beam.header.warnings + find_mask(beam, RfiSettings()).warnings
    assert said in warning


def test_a_loss_beyond_the_declared_gaps_is_still_told(tmp_path):
    samples = noise(1)[:, 0]
    samples[:30_000] *= 10
    beam = open_observation(write_presto(tmp_path / "a.dat", samples, pairs=[(0, 59_999)]))
    (warning,) = find_mask(beam, RfiSettings()).warnings
    assert "a pulsar keeps about" in warning


def test_pulse_that_climbs_into_saturation_is_kept():
    samples = quantised(noise(16) + pulsar(16, 2.3, 0.05, 4000), 8)
    assert (samples == 255).mean() > 0.02
    assert clean(samples, 8)[0].flagged_fraction < 0.002


@BAND_OR_SERIES
def test_stretches_are_weighted_by_their_own_noise(channels):
    scale = np.select([TIMES_S < 15, TIMES_S < 28, TIMES_S < 50], [6, 1, 2.0], 1)[:, None]
    signal, hiss = pulsar(channels, 0.071, 0.1, 30), noise(channels) * scale
    mask, with_signal = clean(hiss + signal)
    response = np.sum((with_signal - clean(hiss, mask=mask)[1]) * signal)
    snr = response / np.sqrt(np.sum(np.var(with_signal) * signal**2))
    assert snr > 0.97 * 30 * np.sqrt(np.mean(scale**-2))
    assert "a pulsar keeps about 7" in mask.warnings[0]


@BAND_OR_SERIES
def test_gaps_cut_no_notch_into_a_wandering_level(channels):
    level = 3 * np.sin(TIMES_S / 7)[:, None]
    samples = 100 + level + noise(channels)
    samples[9_000:9_300] += 8
    samples[20_000:21_500] = 0
    samples[40_000:40_900] = np.nan
    result = clean(samples)[1]
    means = result.reshape(-1, 256 * channels).mean(axis=1)
    assert np.abs(np.diff(means, 2)).max() < 4.5 * np.sqrt(6 / (256 * channels))


def test_drifting_level_leaves_no_sawtooth():
    drifting = np.tile(noise(16), (3, 1)) + np.linspace(0, 60, 3 * len(TIMES_S))[:, None]
    middle = clean(drifting)[1].mean(axis=1).reshape(-1, 2, 512)[64:-64].mean(axis=(0, 2))
    assert abs(middle[1] - middle[0]) < 0.01  # steps would give 0.15


def test_series_is_freed_of_leaps_and_spikes():
    rng, signal = np.random.default_rng(3), pulsar(1, 0.213, 0.05, 25)
    samples = noise(1) + signal
    for start in rng.integers(len(samples), size=25):
        samples[start:] += rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 3)
    for start in rng.integers(len(samples), size=10):
        samples[start : start + rng.integers(1, 50)] += 300
    result = clean(samples)[1]
    assert (
        np.sum(result * signal) / (25 * result.std())
        > 0.95 * np.sum((noise(1) + signal) * signal) / 25
    )
    assert np.abs(result).max() < 6


@BAND_OR_SERIES
@pytest.mark.parametrize(
    "period_s, duty, snr", [(7.3, 0.003, 20), (7.3, 0.003, 5000), (1.3, 0.02, 400), (9, 0.2, 100)]
)
def test_slow_or_bright_pulsar_is_left_whole(channels, period_s, duty, snr):
    signal = pulsar(channels, period_s, duty, snr)
    mask, result = clean(noise(channels) + signal)
    assert mask.flagged_fraction == 0
    scale = np.median(mask.weight)
    assert np.sum(result * signal) > 0.97 * scale * np.sum((noise(channels) + signal) * signal)


def test_bright_pulses_that_are_not_dispersed_are_interference():
    radar = pulsar(16, 4.1, 0.003, 2000, dm=0)
    assert np.sum(clean(noise(16) + radar)[1] * radar) < 0.02 * 2000**2


def test_clean_series_is_only_scaled():
    samples = 1e4 + 30 * noise(1)
    np.testing.assert_allclose(clean(samples)[1], (samples - 1e4) / 30, rtol=0.01, atol=0.02)


def test_photon_counts_keep_even_weights_and_their_zeros():
    rate = np.where(TIMES_S < 30, 0.05, 0.8)[:, None]
    mask, _ = clean(np.random.default_rng(0).poisson(rate))
    assert np.ptp(mask.weight) == 0
    assert mask.flagged_fraction < 0.02


def test_mask_cleans_alike_after_it_is_stored(tmp_path):
    samples = quantised(noise(16), 8)
    samples[5000:9000, 3:9], samples[30_000:30_010] = 0, samples[30_000:30_010] + 30
    mask, result = clean(samples, 8)
    write_mask(tmp_path / "mask.h5", mask, {})
    stored = read_mask(tmp_path / "mask.h5")
    assert stored.warnings == mask.warnings != ()
    assert np.array_equal(clean(samples, 8, stored)[1], result)


def test_version_1_mask_still_cleans_a_beam(tmp_path):
    level, weight = np.full((64, 16), 50, "f4"), np.full((64, 16), 0.5, "f4")
    level[7, 2] = weight[7, 2] = level[:, 5] = weight[:, 5] = 0
    with create_store(tmp_path / "old.h5", "mask", 1, {}) as store:
        store.attrs.update(interval_samples=1024, clip_bursts=True)
        store["level"], store["weight"] = level, weight
    result = clean(50 + 2 * noise(16), mask=read_mask(tmp_path / "old.h5"))[1]
    assert np.allclose(result, noise(16) * np.repeat(weight > 0, 1024, axis=0), atol=1e-4)
