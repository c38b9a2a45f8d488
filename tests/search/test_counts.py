"""The tails of sparse counts, against counts that are drawn."""

import numpy as np
import pytest
from scipy import stats

from roemer.search.counts import shot_skewness, sum_surprise
from roemer.significance import gaussian_snr, skewed_snr, surprise_of_power


def test_skewness_is_that_of_the_counts_whatever_their_scale_and_background():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 1 << 16)
    counts = rng.poisson(0.01, len(times))
    rate = (250 * counts - 3 * times).astype("f4")
    assert shot_skewness(rate) == pytest.approx(counts.sum() ** -0.5, rel=0.1)


def test_spikes_and_bright_pulses_in_gaussian_noise_are_no_counts():
    samples = np.random.default_rng(1).standard_normal(1 << 16, dtype="f4")
    samples += 30 * np.exp(-0.5 * ((np.arange(len(samples)) % 700 - 350) / 5) ** 2)
    samples[[100, 30_000]] += 1000
    assert shot_skewness(samples) < 1e-3
    assert shot_skewness(np.zeros(999, "f4")) == 0


@pytest.mark.parametrize("mean, count", [(2, 18), (30, 75), (1000, 1220)])
def test_gaussian_snr_is_as_rare_as_the_count(mean, count):
    snr = (count - mean) / np.sqrt(mean)
    equal = gaussian_snr(snr, mean**-0.5)
    assert equal == pytest.approx(stats.norm.isf(stats.poisson.sf(count - 1, mean)), abs=0.2)
    assert skewed_snr(equal, mean**-0.5) == pytest.approx(snr, rel=0.01)


@pytest.mark.parametrize("harmonics", [4, 16])
def test_sums_of_sixteen_photons_are_as_rare_as_stated(harmonics):
    draws = 200_000
    first = np.exp(2j * np.pi * np.random.default_rng(2).random((draws, 16))).astype("c8")
    turned, power = first.copy(), np.zeros(draws)
    for _ in range(harmonics):
        power += np.abs(turned.sum(axis=1)) ** 2 / 16
        turned *= first
    power = np.sort(power)[[-200, -20]]
    counted = np.log(draws / np.array([200, 20]))
    assert sum_surprise(power, np.full(2, harmonics), 0.25) == pytest.approx(counted, abs=0.9)
    assert harmonics == 4 or surprise_of_power(power[1], harmonics) > counted[1] + 2
