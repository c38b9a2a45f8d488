import numpy as np
import pytest
from places import PUBLIC_DATA
from scipy import stats

from roemer.coherent.pulse import gaussian_harmonics, scattering_harmonics
from roemer.coherent.shapes import match_shapes

PHASES = np.arange(4096) / 4096


def peak(phase, duty):
    return 0.5 ** ((2 * ((PHASES - phase + 0.5) % 1 - 0.5) / duty) ** 2)


def harmonics(profile, count, snr=1.0):
    """In noise of unit power."""
    found = np.fft.rfft(profile)[1 : count + 1]
    return snr * found / np.sqrt(2 * np.sum(np.abs(found) ** 2))


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def test_the_harmonics_are_those_of_a_drawn_pulse():
    drawn = np.fft.rfft(peak(0, 0.07))
    assert gaussian_harmonics(0.07, 12) == pytest.approx(drawn[1:13] / drawn[0], abs=1e-9)
    tail = np.fft.rfft(np.exp(-PHASES / 0.05))
    assert scattering_harmonics(0.05, 12) == pytest.approx(tail[1:13] / tail[0], abs=3e-3)


@pytest.mark.parametrize(
    ("profile", "components"),
    [
        (peak(0.3, 0.011), 1),
        (peak(0.3, 0.33), 1),
        (np.fft.irfft(np.fft.rfft(peak(0.3, 0.02)) * np.fft.rfft(np.exp(-PHASES / 0.1))), 1),
        (peak(0.3, 0.03) + 0.9 * peak(0.58, 0.03), 2),
        (peak(0.3, 0.1) + 0.9 * peak(0.48, 0.1), 2),
        (peak(0.3, 0.04) + 0.5 * peak(0.82, 0.06), 2),
        (peak(0.3, 0.03) + 0.8 * peak(0.41, 0.02) + 0.6 * peak(0.7, 0.05), 3),
    ],
)
def test_a_shape_keeps_its_snr(profile, components):
    match = match_shapes(harmonics(profile, 64, 20), 1.0)
    assert 19.5 < match.snr[0] < 20.001
    assert match.components[0] == components
    assert match.phase[0] == pytest.approx(profile.argmax() / len(profile), abs=0.01)


@pytest.mark.skipif(not (PUBLIC_DATA / "profiles").is_dir(), reason="needs the public profiles")
def test_measured_profiles_keep_their_snr():
    paths = sorted((PUBLIC_DATA / "profiles").glob("*.txt"))
    match = match_shapes([harmonics(np.loadtxt(path), 48, 50) for path in paths], 1.0)
    assert match.snr.min() > 0.97 * 50


@pytest.mark.parametrize(("count", "draws"), [(2, 2000), (8, 6000), (24, 5000)])
def test_noise_reaches_a_surprise_as_often_as_that_says(count, draws):
    """Too many loud draws are made, and weighted down, so that the far tail is seen too."""
    rng = np.random.default_rng(count)
    directions, powers = noise(rng, draws, count), rng.uniform(0, 2 * count + 30, draws)
    scales = np.sqrt(powers / np.sum(np.abs(directions) ** 2, axis=1))
    surprise = match_shapes(directions * scales[:, None], 1.0).surprise
    weights = stats.gamma.pdf(powers, count) * (2 * count + 30) / draws
    for level in (3, 5, 14)[: 2 + (count < 10)]:
        assert 0.3 < weights[surprise > level].sum() * np.exp(level) < 1.5


def test_each_harmonic_counts_by_its_own_noise():
    levels = np.r_[100, 10, np.ones(10), np.full(4, np.inf)]
    signal = harmonics(peak(0.6, 0.06), 16, 30)
    match = match_shapes(np.where(np.isinf(levels), np.nan, signal), levels)
    assert match.snr[0] == pytest.approx(np.sqrt(2 * np.sum(np.abs(signal) ** 2 / levels)), 0.01)
    assert match.shape[0, :12] == pytest.approx(signal[:12], abs=1)


def test_a_profile_is_matched_alike_in_any_batch():
    batch = noise(np.random.default_rng(1), 40, 16) + harmonics(
        peak(0, 0.05) + peak(0.3, 0.05), 16, 7
    )
    alone = [match_shapes(row, 1.0).surprise[0] for row in batch]
    assert match_shapes(batch, 1.0).surprise == pytest.approx(alone)
