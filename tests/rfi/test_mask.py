from dataclasses import replace

import numpy as np
import pytest
from memory_beam import ArrayObservation

from roemer.errors import InputError
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.moments import measure, measure_again
from roemer.rfi.probe import probe_beam
from roemer.rfi.settings import RfiSettings

SAMPLES, CHANNELS, INTERVAL = 32768, 32, 1024


@pytest.fixture
def noise():
    return np.random.default_rng(1).normal(size=(SAMPLES, CHANNELS))


def mask_of(samples, **settings):
    return find_mask(ArrayObservation(samples), RfiSettings(**settings))


def cleaned(samples, downsample=1, **settings):
    beam = CleanBeam(ArrayObservation(samples), mask_of(samples, **settings))
    return np.concatenate(list(beam.blocks(downsample, 4096)), axis=1)


@pytest.mark.parametrize("dtype, offset", [(np.uint8, 100), (np.float32, 4e5)])
def test_moments_match_numpy(noise, dtype, offset):
    samples = (offset + 10 * (noise + np.roll(noise, 1, axis=0))).astype(dtype)
    beam = ArrayObservation(samples)
    probe = probe_beam(beam, np.ones(CHANNELS, dtype=bool))
    moments, subbands = measure(beam, probe, np.arange(0, SAMPLES + 1, INTERVAL), threads=2)
    scaled = (samples.astype(float) - probe.level) * probe.scale
    parts = scaled.reshape(-1, INTERVAL, CHANNELS)
    assert moments.mean == pytest.approx(parts.mean(axis=1), abs=1e-5)
    assert moments.variance == pytest.approx(parts.var(axis=1), rel=1e-3)
    assert moments.white == pytest.approx(np.mean(np.diff(parts, axis=1) ** 2, 1) / 2, rel=0.02)
    np.testing.assert_allclose(subbands.values, scaled.reshape(-1, 8, 4).sum(axis=2).T, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("downsample", [1, 4, 256])
def test_clean_blocks_match_numpy_at_an_odd_length(noise, downsample, dtype):
    samples = (100 + noise * np.linspace(1, 9, CHANNELS))[:30011]
    samples += 20 * np.sin(np.arange(30011) / 3000)[:, None]
    samples = samples.astype(dtype)
    mask = mask_of(samples)
    times = np.arange(len(samples))
    cell = mask.cells_at(times)
    along = ((times + 0.5 - mask.edges[cell]) / np.diff(mask.edges)[cell])[:, None]
    mean, rise, bend = mask.level[:, cell]
    level = mean + rise * (along - 1 / 2) + bend * (along - along**2 - 1 / 6)
    levelled = (samples - level) * mask.weight[cell]
    expected = np.add.reduceat(levelled, np.arange(0, len(samples), downsample)).T
    expected /= np.sqrt(CHANNELS * downsample)
    np.testing.assert_allclose(cleaned(samples, downsample), expected, atol=2e-4)


def test_noise_under_any_bandpass_is_levelled_and_not_flagged(noise):
    samples = (noise + 30) * np.geomspace(1, 1000, CHANNELS)
    mask = mask_of(samples)
    assert (mask.flagged_fraction, mask.warnings) == (0, ())
    assert mask.kept.mean() > 0.99
    assert cleaned(samples).std(axis=1) * np.sqrt(CHANNELS) == pytest.approx(1, abs=0.02)


def test_only_what_cannot_be_modelled_is_flagged(noise):
    expected = np.zeros((SAMPLES // INTERVAL, CHANNELS), dtype=bool)
    noise[:, 3], expected[:, 3] = 7.0, True  # dead
    carrier = np.sin(0.1 * np.arange(SAMPLES))
    noise[:, 9] += 0.4 * carrier
    expected[:, 9] = True
    noise[5 * INTERVAL : 7 * INTERVAL, 20] += carrier[: 2 * INTERVAL]
    expected[5:7, 20] = True
    # These can be modelled.
    noise[8 * INTERVAL : 20 * INTERVAL, 12] += 0.5
    noise[11 * INTERVAL : 12 * INTERVAL, 25] *= 1.5
    mask = mask_of(noise)
    assert np.array_equal(mask.weight == 0, expected)
    assert mask.relative_weight[11, 25] == pytest.approx(1 / 1.5**2, rel=0.15)
    assert np.ptp(mask.level[0, :, 12]) == pytest.approx(0.5, abs=0.1)


def test_killfile_drops_its_channels(noise, tmp_path):
    killfile = tmp_path / "kill.txt"
    killfile.write_text("1\n0\n" + "1\n" * (CHANNELS - 2))
    assert np.flatnonzero(~cleaned(noise, killfile=killfile).any(axis=1)).tolist() == [1]


def test_broadband_burst_is_clipped(noise):
    noise[9000:9010] += 4
    assert cleaned(noise, zero_dm=False).sum(axis=0)[9000:9010].sum() > 150
    assert cleaned(noise).sum(axis=0)[9000:9010].sum() < 45


def test_zero_dm_filter_spares_an_undispersed_pulsar(noise):
    on = np.arange(SAMPLES) % 200 < 6
    noise[on] += 0.2
    kept = cleaned(noise).sum(axis=0)[on].mean()
    assert kept == pytest.approx(0.2 * np.sqrt(CHANNELS) * (1 - on.mean()), rel=0.08)


def test_levelling_spares_a_slow_pulsar(noise):
    wave = np.sin(2 * np.pi * np.arange(SAMPLES) / 5000)
    noise += 0.05 * wave[:, None]
    kept = cleaned(noise).sum(axis=0) @ wave / (wave @ wave)
    assert kept == pytest.approx(0.05 * np.sqrt(CHANNELS), rel=0.1)


def test_scattered_nans_and_infinities_cost_only_themselves(noise):
    noise[::97, ::3], noise[5::501, 4] = np.nan, np.inf
    result = cleaned(noise)
    assert np.abs(result[::3, ::97]).max() < 0.02 * result.std()
    assert result.sum(axis=0).std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_beam_without_signal_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"beam\.fil holds no signal"):
        mask_of(np.full((4096, 8), value))


def test_short_fault_is_taken_out_of_its_cell_without_reading_all_that_again():
    samples = np.random.default_rng(2).integers(100, 140, (1 << 13, 1024), dtype=np.uint8)
    samples[5000:5004] += 60
    samples[4900:5100, 7] = 0
    beam, edges, reads = ArrayObservation(samples, foff_mhz=-0.3), np.array([0, 4096, 8192]), []
    beam.header = replace(beam.header, nbits=8)
    probe = probe_beam(beam, np.ones(1024, dtype=bool))
    first, subbands = measure(beam, probe, edges, 1)
    faults, pulses = np.zeros((2, *subbands.values.shape), dtype=bool)
    faults[:, 5000:5004] = True
    read = beam.read
    beam.read = lambda start, count: reads.append(count) or read(start, count)
    again = measure_again(beam, probe, first, subbands, edges, faults, pulses, 1)
    assert sum(reads) == 256
    left = (samples[4096:] - probe.level) * probe.scale
    left[904:908] = left[804:1004, 7] = np.nan
    assert np.array_equal(again.gaps.between(4096, 8192, 1024), np.isnan(left))
    assert again.mean[1] == pytest.approx(np.nanmean(left, axis=0), abs=1e-4)
    assert again.variance[1] == pytest.approx(np.nanvar(left, axis=0), rel=1e-3)
    assert again.white[1] == pytest.approx(np.nanmean(np.diff(left, axis=0) ** 2, 0) / 2, rel=0.02)


@pytest.mark.parametrize("nbits, channels", [(1, 32), (2, 32), (4, 32), (8, 32), (32, 32), (32, 1)])
def test_clean_beam_loses_under_one_percent(noise, nbits, channels):
    pulses = np.exp(
        -277 * ((np.arange(SAMPLES)[:, None] - np.arange(channels)) / 87.3 % 1 - 0.5) ** 2
    )
    samples = noise[:, :channels] + 25 * pulses / np.linalg.norm(pulses)
    if nbits <= 8:
        steps = np.floor(samples * {1: 1, 2: 1, 4: 3, 8: 16}[nbits] + 2 ** (nbits - 1))
        samples = steps.clip(0, 2**nbits - 1).astype(np.uint8)
    beam = ArrayObservation(samples)
    beam.header = replace(beam.header, nbits=nbits)
    clean = CleanBeam(beam, find_mask(beam, RfiSettings())).block(0, 1, SAMPLES).T
    before, after = (np.corrcoef(one.ravel(), pulses.ravel())[0, 1] for one in (samples, clean))
    assert after > 0.99 * before
