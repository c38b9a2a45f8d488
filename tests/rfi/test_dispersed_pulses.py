"""Cleaning removes no dispersed pulse, and no fault passes for one."""

import numpy as np
import pytest
from memory_beam import ArrayObservation

from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.rfi.settings import RfiSettings

TIMES_S = np.arange(1 << 14)[:, None] * 1e-3


def pulses(channels, dm, width_s, period_s, heights, snr):
    lag_s = 4149.4 * dm * (np.linspace(1500, 1200, channels) ** -2 - 1500.0**-2)
    offsets_s = [TIMES_S - lag_s - 2.1 - turn * period_s for turn in range(len(heights))]
    signal = np.tensordot(heights, np.exp(-2.77 * (np.array(offsets_s) / width_s) ** 2), 1)
    return signal * snr * np.sqrt(len(heights)) / np.linalg.norm(signal)


def share_kept(signal):
    samples = np.random.default_rng(4).standard_normal(signal.shape) + signal
    beam = ArrayObservation(64 + samples, foff_mhz=-300 / max(signal.shape[1] - 1, 1))
    mask = find_mask(beam, RfiSettings())
    clean = CleanBeam(beam, mask).block(0, 1, len(signal)).T / np.median(mask.weight)
    signal = signal - signal.mean(axis=0)
    return np.sum(clean * signal) * np.sqrt(signal.shape[1]) / np.sum(samples * signal)


@pytest.mark.parametrize("snr", [30, 600])
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("dm, width_s", [(15, 0.005), (60, 0.03), (300, 0.012), (900, 0.04)])
def test_a_few_dispersed_pulses_are_kept(dm, width_s, count, snr):
    assert share_kept(pulses(32, dm, width_s, 0.73, [1] * count, snr)) > 0.9


def test_pulses_that_sweep_for_longer_than_their_period_are_kept():
    assert share_kept(pulses(32, 300, 0.008, 0.21, [1] * 60, 200)) > 0.9


def test_the_bright_scintle_of_a_pulsar_is_not_flagged():
    heights = np.random.default_rng(0).lognormal(0, 0.7, 40)
    signal = pulses(32, 40, 0.008, 0.33, heights, 60) * np.where(np.arange(32) == 9, 3, 0.1)
    assert share_kept(signal) > 0.9


@pytest.mark.parametrize("heights", [[1, 1, 1], [1, 4, 0.8], [1, 2, 1, 0.5, 1]])
def test_a_few_pulses_at_even_intervals_are_kept_in_a_series(heights):
    assert share_kept(pulses(1, 0, 0.015, 0.91, heights, 200)) > 0.9


def test_rare_pulses_are_kept_in_a_series_only_if_they_keep_step():
    turns = np.array([0, 7, 16, 19, 30, 41])
    in_step = pulses(1, 0, 0.004, 0.3137, np.isin(np.arange(42), turns), 17)
    strays = [
        np.roll(pulses(1, 0, 0.004, 1, [1], 45), at) for at in (0, 1811, 4270, 5003, 9399, 13177)
    ]
    assert share_kept(in_step) > 0.9
    assert share_kept(sum(strays)) < 0.1


@pytest.mark.parametrize("channels", [slice(None), slice(4, 8), slice(10, 15), slice(16, 32)])
def test_a_transmitter_in_any_part_of_the_band_is_blanked(channels):
    radar = np.zeros((len(TIMES_S), 32))
    radar[:, channels] = 8 * (TIMES_S % 1.3 < 0.02)
    assert abs(share_kept(radar)) < 0.03


def test_two_faults_that_follow_each_other_down_the_band_are_no_pulse():
    faults = np.zeros((len(TIMES_S), 32))
    faults[5000:5020, :16] = faults[5022:5042, 16:] = 10
    assert abs(share_kept(faults)) < 0.03
