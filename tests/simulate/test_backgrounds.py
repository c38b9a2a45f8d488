import tracemalloc

import numpy as np
import pytest
from scipy import stats

from roemer.errors import UsageError
from roemer.formats.observation.reader import open_observation
from roemer.simulate.beam import simulate_beam
from roemer.simulate.noise import white_noise
from roemer.simulate.spec import (
    BeamSpec,
    Burst,
    Carrier,
    Dropout,
    GainStep,
    Interference,
    Pulsar,
    RedNoise,
    Tone,
)


def simulated(path, **spec):
    simulate_beam(path, BeamSpec(**{"tsamp_s": 1e-3, "nchans": 16, "nbits": 32} | spec))
    return open_observation(path).read(0, 10**9).astype(float)


def power(data):
    """Of the sum over channels, with white noise at 1."""
    return np.abs(np.fft.rfft(data.sum(1))) ** 2 / data.size


@pytest.mark.parametrize("nbits", [2, 8])
def test_noise_is_gaussian_and_white(nbits):
    noise = white_noise(np.random.default_rng(0), (20001, 7), nbits)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    assert stats.kstest(power(noise)[1:], "expon").pvalue > 0.01


def test_the_seed_decides_the_file(tmp_path):
    spec = {"duration_s": 2, "nbits": 2, "red_noise": RedNoise()}
    first, again, other = (simulated(tmp_path / "a.fil", **spec, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.mean(first == other) < 0.3


@pytest.mark.parametrize("name", ["a.fil", "a.tim"])
def test_red_noise_follows_its_power_law(tmp_path, name):
    spectrum = power(simulated(tmp_path / name, duration_s=200, red_noise=RedNoise(3.0, 1.5)))
    expected = 1 + (3.0 / (np.arange(1, len(spectrum)) / 200)) ** 1.5
    for low_hz, high_hz in ((0.2, 2), (2, 6), (20, 500)):
        ratio = (spectrum[1:] / expected)[int(low_hz * 200) : high_hz * 200]
        assert ratio.mean() == pytest.approx(1, abs=3.5 / np.sqrt(len(ratio)))


@pytest.mark.parametrize("name", ["a.fil", "a.tim"])
def test_tones_have_their_snr_harmonics_and_drift(tmp_path, name):
    tones = [Tone(50, 120, harmonics=3), Tone(20, 200, drift_hz_s=0.05)]
    spectrum = power(simulated(tmp_path / name, interference=Interference(tones)))
    snrs = np.sqrt(2 * spectrum[[3000, 6000, 9000, 12000]])
    assert snrs == pytest.approx([120, 60, 40, 0], abs=3.5)
    assert np.sqrt(2 * np.sum(spectrum[1190:1390] - 1)) == pytest.approx(200, abs=4)
    assert spectrum[1210:1370].min() > 20


def test_each_kind_of_interference_is_where_it_was_put(tmp_path):
    interference = Interference(
        carriers=[Carrier(4, 2, strength=3, modulation_hz=0, start_s=1, duration_s=1)],
        bursts=[Burst(2.5, 0.1, strength=2)],
        dropouts=[Dropout(3, 0.5)],
        gain_steps=[GainStep(4, 1.1)],
        dead_channels=[0],
        saturated_channels=[15],
    )
    expected = simulated(tmp_path / "a.fil", duration_s=5)
    expected[1000:2000, 4:6] += 3
    expected[2500:2600] += 2
    expected[4000:] = 1.1 * expected[4000:] + 0.1 * np.sqrt(3.125e6 * 1e-3)
    expected[:, 0], expected[:, 15], expected[3000:3500] = 0, 100, 0
    data = simulated(tmp_path / "a.fil", duration_s=5, interference=interference)
    np.testing.assert_allclose(data, expected, atol=1e-5)


def test_a_time_series_has_no_channels_to_spoil(tmp_path):
    with pytest.raises(UsageError, match="no channels"):
        simulated(tmp_path / "a.tim", interference=Interference(dead_channels=[1]))


def test_memory_does_not_grow_with_the_beam(tmp_path):
    peaks = []
    for duration_s in (1, 4, 32):  # the first run compiles
        spec = BeamSpec(duration_s, nbits=2, pulsars=[Pulsar(0.1)], red_noise=RedNoise())
        tracemalloc.start()
        simulate_beam(tmp_path / "a.fil", spec)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]
