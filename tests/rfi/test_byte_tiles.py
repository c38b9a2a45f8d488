from types import SimpleNamespace

import numpy as np
import pytest
from memory_beam import band_header

from roemer.formats.stores.mask import Mask
from roemer.rfi.cleaning import CleanBeam


@pytest.mark.parametrize("downsample, channels", [(1, 512), (1, 84), (2, 336), (8, 512), (2, 70)])
def test_bytes_are_levelled_as_the_mask_defines_it(downsample, channels):
    rng, edges = np.random.default_rng(0), np.array([0, 2048, 3001, 8192])
    samples = rng.integers(0, 256, (edges[-1], channels), dtype=np.uint8)
    level = rng.uniform(0, 200, (3, 3, channels)).astype(np.float32)
    weight = rng.uniform(0, 0.02, (3, channels)).astype(np.float32)
    mask = Mask(edges, level, weight, *np.ones((3, 3), np.float32), np.zeros(3, bool), 1.0)
    observation = SimpleNamespace(
        header=band_header(len(samples), channels, foff_mhz=-0.5),
        read=lambda start, count: samples[start : start + count],
    )
    cell = np.repeat(np.arange(3), np.diff(edges))
    a = ((np.arange(len(cell)) + 0.5 - edges[cell]) / np.diff(edges)[cell])[:, None]
    mean, rise, bend = level[:, cell]
    clean = (samples - mean - rise * (a - 0.5) - bend * (a - a**2 - 1 / 6)) * weight[cell]
    expected = (
        clean.reshape(-1, downsample, channels).sum(axis=1).T / (channels * downsample) ** 0.5
    )
    got = np.hstack(list(CleanBeam(observation, mask).blocks(downsample, 1024)))
    np.testing.assert_allclose(got, expected, atol=1e-5)
