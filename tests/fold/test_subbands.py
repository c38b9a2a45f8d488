"""The tree of sums against plain shifts of each channel."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from fold.folded import ArrayBeam
from memory_beam import band_header
from oracles import DM_CONSTANT

from roemer.fold.subbands import feed
from roemer.orbit.subbands import at_rates
from roemer.parallel import Crew


@dataclass
class Recorder:
    dm: float
    slack_s: float
    downsample: int = 1
    pieces: list = field(default_factory=list)

    def add(self, samples, start):
        assert start == sum(map(len, self.pieces))
        self.pieces.append(samples)


@pytest.mark.parametrize(
    "nchans, sign, threads", [(5, -1, 1), (50, 1, 2), (256, -1, 1), (1100, -1, 2)]
)
def test_sub_bands_are_the_sums_of_their_shifted_channels(nchans, sign, threads):
    header = band_header(20_011, nchans, foff_mhz=sign * 400 / nchans)
    samples = np.random.default_rng(0).standard_normal((nchans, 20_011), dtype=np.float32)
    recorders = [Recorder(dm, 0.0) for dm in (0.0, 37.0, 9000.0)]
    feed(ArrayBeam(samples, header), recorders, True, threads)
    sweep = DM_CONSTANT / header.frequencies_mhz**2 / header.tsamp_s
    edges = np.linspace(0, nchans, min(nchans, 16) + 1).astype(int)
    for recorder in recorders:
        shifted = np.zeros_like(samples)
        for channel, delay in enumerate(np.rint(recorder.dm * (sweep - sweep.min())).astype(int)):
            shifted[channel, : 20_011 - delay] = samples[channel, delay:]
        expected = np.add.reduceat(shifted, edges[:-1]).T
        np.testing.assert_allclose(np.vstack(recorder.pieces)[:20_011], expected, atol=1e-4)


def test_shared_sub_bands_smear_no_pulse_by_more_than_its_slack():
    header = band_header(3000, 1024, foff_mhz=-0.4)
    sweep_s = DM_CONSTANT / header.frequencies_mhz**2
    sweep_s -= sweep_s.min()
    samples = np.zeros((1024, 3000), dtype=np.float32)
    samples[np.arange(1024), 500 + np.rint(411 * sweep_s / 1e-3).astype(int)] = 1
    recorders = [Recorder(dm, 4e-3) for dm in np.arange(11.0, 800, 10)]
    feed(ArrayBeam(samples, header), recorders, True, 1)
    assert len({id(recorder.pieces[0]) for recorder in recorders}) < len(recorders) / 4
    (own,) = (recorder for recorder in recorders if recorder.dm == 411)
    bands, times_s = np.vstack(own.pieces).T, 1e-3 * np.arange(sum(map(len, own.pieces)))
    centres_s = bands @ times_s / 64
    left_s = 411 * sweep_s.reshape(16, 64).mean(axis=1) - own.band_delays_s
    assert centres_s == pytest.approx(0.5 + left_s, abs=2e-4)
    assert np.sqrt(bands @ times_s**2 / 64 - centres_s**2).max() < 4e-3 / 2


def test_lower_rates_are_the_sums_of_neighbouring_samples():
    samples = np.random.default_rng(0).standard_normal((3, 10_001), dtype=np.float32)
    blocks = (samples[:, start : start + 2048] for start in range(0, 10_001, 2048))
    with Crew(2) as crew:
        made = list(at_rates(blocks, [1, 8, 16], crew))
    for rate in (1, 8, 16):
        expected = np.add.reduceat(samples, np.arange(0, 10_001, rate), axis=1) / rate**0.5
        got = np.hstack([block for own, block in made if own == rate])
        np.testing.assert_allclose(got, expected, atol=1e-5)
