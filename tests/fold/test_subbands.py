"""The tree of sums against plain shifts of each channel."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from fold.folded import ArrayBeam, found
from memory_beam import band_header
from oracles import DM_CONSTANT

from roemer.fold.filling import fold_cubes
from roemer.fold.subbands import Subbands
from roemer.orbit.subbands import at_rates


@dataclass(eq=False)
class Recorder:
    dm: float
    slack_s: float
    downsample: int = 1
    pieces: list = field(default_factory=list)

    def summed(self, count):
        total = np.zeros((count + 20_000, self.pieces[0][0].shape[1]))
        for samples, start in self.pieces:
            np.add.at(total, start + np.arange(len(samples)), samples)
        return total[:count]


def feed(beam, recorders, cut):
    """In two stretches."""
    subbands = Subbands(beam.header, recorders)
    for start, stop in ((0, cut), (cut, None)):
        part = ArrayBeam(beam.samples[:, start:stop], beam.header)
        for members, *piece in subbands.pieces(part.blocks(1, subbands.length), start):
            for member in members:
                member.pieces.append(piece)


@pytest.mark.parametrize("nchans, sign", [(5, -1), (50, 1), (256, -1), (1100, -1)])
def test_sub_bands_are_the_sums_of_their_shifted_channels(nchans, sign):
    header = band_header(20_011, nchans, foff_mhz=sign * 400 / nchans)
    samples = np.random.default_rng(0).standard_normal((nchans, 20_011), dtype=np.float32)
    recorders = [Recorder(dm, 0.0) for dm in (0.0, 37.0, 9000.0)]
    feed(ArrayBeam(samples, header), recorders, 8192)
    sweep = DM_CONSTANT / header.frequencies_mhz**2 / header.tsamp_s
    edges = np.linspace(0, nchans, min(nchans, 16) + 1).astype(int)
    for recorder in recorders:
        shifted = np.zeros_like(samples)
        for channel, delay in enumerate(np.rint(recorder.dm * (sweep - sweep.min())).astype(int)):
            shifted[channel, : 20_011 - delay] = samples[channel, delay:]
        expected = np.add.reduceat(shifted, edges[:-1]).T
        np.testing.assert_allclose(recorder.summed(20_011), expected, atol=1e-4)


def test_shared_sub_bands_smear_no_pulse_by_more_than_its_slack():
    header = band_header(3000, 1024, foff_mhz=-0.4)
    sweep_s = DM_CONSTANT / header.frequencies_mhz**2
    sweep_s -= sweep_s.min()
    samples = np.zeros((1024, 3000), dtype=np.float32)
    samples[np.arange(1024), 500 + np.rint(411 * sweep_s / 1e-3).astype(int)] = 1
    recorders = [Recorder(dm, 4e-3) for dm in np.arange(11.0, 800, 10)]
    feed(ArrayBeam(samples, header), recorders, 768)
    assert len({id(recorder.pieces[0][0]) for recorder in recorders}) < len(recorders) / 4
    (own,) = (recorder for recorder in recorders if recorder.dm == 411)
    bands, times_s = own.summed(3000).T, 1e-3 * np.arange(3000)
    centres_s = bands @ times_s / 64
    left_s = 411 * sweep_s.reshape(16, 64).mean(axis=1) - own.band_delays_s
    assert centres_s == pytest.approx(0.5 + left_s, abs=2e-4)
    assert np.sqrt(bands @ times_s**2 / 64 - centres_s**2).max() < 4e-3 / 2


@pytest.mark.parametrize("nchans", [1, 256])
def test_stretches_fold_as_the_whole_beam_does_and_threads_change_nothing(nchans, monkeypatch):
    monkeypatch.setattr("roemer.fold.subbands._LONGEST_BLOCK", 256)
    samples = np.random.default_rng(0).exponential(size=(nchans, 40_003)).astype("f4") - 1
    beam = ArrayBeam(samples, band_header(40_003, nchans, 200 / 40_003, foff_mhz=-2.0))
    signals = [found(0.05, dm) for dm in range(0, 400, 23)] + [found(41.0, 900), found(0.7, 2000)]
    signals.append(replace(signals[1], start_s=100.0, duration_s=50.0))
    signals = [replace(signal, sigma=1.0) for signal in signals]
    whole = fold_cubes(replace(beam, in_order=True), signals)
    assert len(Subbands(beam.header, whole).stretches) == 8
    one, three = (fold_cubes(beam, signals, threads) for threads in (1, 3))
    for expected, alone, shared in zip(whole, one, three, strict=True):
        assert np.array_equal(alone.spectrum(), shared.spectrum())
        errors = np.abs(alone.spectrum() - expected.spectrum())
        assert errors.max() < 2e-3 * np.abs(expected.spectrum()).max()
        assert alone.skewness == pytest.approx(expected.skewness)


def test_lower_rates_are_the_sums_of_neighbouring_samples():
    samples = np.random.default_rng(0).standard_normal((3, 10_001), dtype=np.float32)
    blocks = (samples[:, start : start + 2048] for start in range(0, 10_001, 2048))
    made = list(at_rates(blocks, [1, 8, 16]))
    for rate in (1, 8, 16):
        expected = np.add.reduceat(samples, np.arange(0, 10_001, rate), axis=1) / rate**0.5
        got = np.hstack([block for own, block in made if own == rate])
        np.testing.assert_allclose(got, expected, atol=1e-5)
