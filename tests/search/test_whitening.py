import numpy as np
import pytest
from memory_beam import ArraySeries, red_noise

from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.search.layout import lay_out
from roemer.search.noise import noise_levels
from roemer.search.stage import template_spectrum
from roemer.search.whitening import Whitener

TIMES_S = np.arange(100_003) * 1e-3


def spectrum(samples, band_hz=500, zaplist=None):
    series = ArraySeries(samples)
    (trial,) = lay_out(series.plan, 1, band_hz)
    powers = template_spectrum(series, Whitener(series, zaplist, False), trial, np.zeros(8))
    return np.arange(len(powers)) * trial.half_bin_hz, powers


@pytest.mark.parametrize("knee_hz, index", [(0, 2), (5, 2), (3, 4), (100, 1)])
def test_red_noise_comes_out_with_unit_power_in_every_decade(knee_hz, index):
    rng = np.random.default_rng(0)
    spectra = [spectrum(1e3 + red_noise(rng, len(TIMES_S), 1e-3, knee_hz, index)) for _ in range(8)]
    hz, powers = spectra[0][0], np.mean([powers for _, powers in spectra], axis=0)
    means = [powers[(hz > low) & (hz < 10 * low)].mean() for low in (0.1, 1, 10)]
    assert 0.5 < means[0] < 1.1  # few bins fix the level here, so it errs on the safe side
    assert 0.8 < means[1] < 1.03
    assert 0.95 < means[2] < 1.02


def test_power_between_bins_stays_normalised_when_part_of_the_beam_is_flagged():
    samples = np.random.default_rng(0).normal(size=len(TIMES_S)) * (np.abs(TIMES_S - 50) < 25)
    _, powers = spectrum(samples)
    assert powers[1::2].mean() == pytest.approx(powers[::2].mean(), rel=0.01)


def test_narrower_band_costs_a_signal_inside_it_nothing():
    samples = np.random.default_rng(0).normal(size=len(TIMES_S)) + 0.1 * np.sin(
        2 * np.pi * 91.3 * TIMES_S
    )
    (hz, narrow), (_, full) = spectrum(samples, band_hz=100), spectrum(samples)
    assert hz[-1] < 125
    assert hz[narrow.argmax()] == pytest.approx(91.3, abs=0.005)
    assert narrow.max() == pytest.approx(full.max(), rel=0.1)


def test_smeared_signal_is_not_whitened_away():
    chirp = np.sin(2 * np.pi * (20 + 0.003 * TIMES_S) * TIMES_S)
    hz, powers = spectrum(np.random.default_rng(0).normal(size=len(TIMES_S)) + 0.09 * chirp)
    inside = (hz > 20) & (hz < 20.6)
    assert powers[inside].mean() - 1 == pytest.approx(0.09**2 * len(TIMES_S) / 4 / 60, rel=0.25)


def test_zapped_line_and_its_sidelobes_become_noise(tmp_path):
    (tmp_path / "zap.txt").write_text("50.0 0.05\n")
    samples = np.random.default_rng(0).normal(size=len(TIMES_S)) + 3 * np.sin(
        2 * np.pi * 50.003 * TIMES_S
    )
    hz, powers = spectrum(samples, zaplist=read_zaplist(tmp_path / "zap.txt"))
    assert spectrum(samples)[1].max() > 1e4
    assert powers.max() < 16
    assert powers[np.abs(hz - 50) < 1].mean() == pytest.approx(1, abs=0.25)


def test_the_level_of_a_short_spectrum_is_never_so_low_that_it_raises_false_alarms():
    """A bin passes a power of 20 with the chance exp(−20 × the level that it was divided by)."""
    rng, bins, excess = np.random.default_rng(101), np.arange(10, 500), []
    for _ in range(400):
        spectrum = rng.normal(0, 0.5**0.5, 1000).astype("f4").view("c8")
        excess.append(np.exp(-20 * (np.interp(bins, *noise_levels(spectrum, 1.0)) - 1)).mean())
    assert 0.5 < np.mean(excess) < 2
