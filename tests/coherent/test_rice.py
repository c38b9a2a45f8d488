"""Rice's formula, against peaks that are counted in noise."""

import numpy as np
import pytest
from scipy import ndimage

from roemer.coherent import rice
from roemer.coherent.pulse import gaussian_harmonics, rms_harmonic


def test_peaks_over_phase_and_spin_are_as_many_as_counted():
    shape = gaussian_harmonics(0.2, 4)
    shape /= np.linalg.norm(shape)
    samples, rng, count, bins = 1 << 13, np.random.default_rng(0), 0, 600
    trials = np.arange(200 * 16, (200 + bins) * 16)
    for _ in range(6):
        centred = np.roll(np.pad(rng.normal(size=samples), (0, 15 * samples)), -samples // 2)
        spectrum = np.fft.rfft(centred) / np.sqrt(samples)
        harmonics = np.pad(spectrum[np.outer(trials, np.arange(1, 5))] * shape, ((0, 0), (1, 0)))
        snrs = np.fft.irfft(harmonics, 48) * 48 / np.sqrt(2)
        count += np.sum((snrs > 3.5) & (snrs == ndimage.maximum_filter(snrs, 5, mode="wrap")))
    axes, sharpness = np.array([6 * bins / np.sqrt(12)]), float(rms_harmonic(shape**2))
    promised = np.exp(rice.log_trials(axes, 3.5, sharpness) - 3.5**2 / 2) * sharpness
    assert count == pytest.approx(promised, rel=0.3)
    assert rice.peak_snr(axes, sharpness, np.log(promised)) == pytest.approx(3.5, abs=0.01)


def test_a_short_axis_adds_no_trials_and_no_dimension():
    axes = np.array([1e-5, 30.0])
    assert rice.log_trials(axes, 7, 2) == pytest.approx(np.log(rice.widths_along(30, 7, 2)))
    assert rice.dimensions(axes, 7, 2) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("step_s", [0.02, 0.1, 0.3])
def test_a_chain_of_dms_gives_as_many_trials_as_counted(step_s):
    rng, sweeps_s = np.random.default_rng(1), np.r_[1e6, np.full(11, step_s)]
    channels = rng.normal(size=(200_000, 16, 2)).view(complex)[..., 0] / np.sqrt(32)
    delays_s = np.outer(np.arange(16) / 16, np.arange(12) * step_s)
    powers = np.abs(channels @ np.exp(2j * np.pi * delays_s)) ** 2
    counted = np.mean(powers.max(axis=1) > 7) * np.exp(7)
    promised = rice.dm_trials(sweeps_s, np.sqrt(14), np.ones(1), 1.0)
    assert counted == pytest.approx(promised, rel=0.2)
