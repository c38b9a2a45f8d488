import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from roemer.search import fft, harmonics, lanes, mkl
from roemer.search.cpu import TemplateSearcher
from roemer.search.powers import TILE, powers_reference
from roemer.search.resample import resample, resample_reference
from roemer.search.transform import make_transform
from roemer.search.whitening import WhiteSeries
from roemer.significance import power_of_surprise, sigma_of_surprise, surprise_of_power

NORM = 9 / 20


@given(st.integers(1, 2**30))
def test_fast_lengths_hold_every_sample_with_little_padding(samples):
    length = fft.fast_length(samples)
    assert samples <= length <= max(256, 1.2 * samples)
    assert length % 32 == 0


@pytest.mark.parametrize("with_mkl", [True, False])
def test_transforms_match_numpy_with_and_without_mkl(with_mkl, monkeypatch):
    if not with_mkl:
        monkeypatch.setattr(mkl, "load", lambda: None)
    samples = np.random.default_rng(0).normal(size=14 * 256)
    plan = fft.RealFft(len(samples))
    plan.samples[:] = samples
    plan.forward()
    np.testing.assert_allclose(plan.spectrum, np.fft.rfft(samples), atol=1e-3)
    plan.inverse()
    np.testing.assert_allclose(plan.samples / len(samples), samples, atol=1e-5)
    np.testing.assert_allclose(plan.spectrum, np.fft.rfft(samples), atol=1e-3)


@given(
    st.integers(2, 40),
    st.sampled_from([0.1, 30, 3000]),
    st.sampled_from([2, 4]),
    st.integers(0, 99),
)
def test_resampling_matches_numpy(knots, reach, count, seed):
    rng = np.random.default_rng(seed)
    phases, offsets = rng.normal(size=(count, 2304)).astype("f4"), rng.normal(0, reach, knots)
    out = np.full(2304, np.nan, dtype="f4")
    resample(phases, offsets, out)
    assert np.array_equal(out, resample_reference(phases, offsets))


@pytest.mark.parametrize("length", [4, 8, 64, 2048, 9 * 64, 10 * 64, 12 * 8, 14 * 64, 15 * 64])
def test_transforms_in_lanes_match_numpy(length):
    data = np.random.default_rng(0).normal(size=(length + 3, 2, 8)).astype("f4")
    before, plan = data[:, 0] + 1j * data[:, 1], lanes.plan_lanes(length)
    lanes.transform_lanes(data, 3, plan)
    after = data[:, 0] + 1j * data[:, 1]
    np.testing.assert_allclose(after[3 + plan.places], np.fft.fft(before[3:], axis=0), atol=1e-4)
    assert np.array_equal(after[:3], before[:3])


@pytest.mark.parametrize("length", [288, 4096, 9 << 12, 15 << 13, 14 << 15, 1 << 18, 10 << 18])
@pytest.mark.parametrize("reach", [0.3, 40, 2000])
def test_fused_transform_matches_numpy(length, reach):
    rng = np.random.default_rng(0)
    phases = (rng.normal(size=(4, length)) * 3 / np.sqrt(length)).astype("f4")
    transform, powers = make_transform(WhiteSeries(phases, NORM), 3.5), np.empty(length, dtype="f4")
    for _ in range(2):  # nothing of one template may be left in the next
        offsets = rng.normal(0, reach, 9)
        transform.run(offsets)
    expected = powers_reference(np.fft.rfft(resample_reference(phases, offsets)), NORM)
    transform.fill(np.ones(-(-length // TILE), dtype=bool), powers)
    np.testing.assert_allclose(powers, expected, rtol=1e-4, atol=1e-4)
    rounding = np.minimum(expected * 3.5, 255) - transform.coarse
    assert rounding.min() > -1e-3 and rounding.max() < 1.001


def test_power_between_bins_is_never_below_four_fifths():
    times = np.arange(4096) / 4096
    peaks = [
        powers_reference(np.fft.rfft(np.cos(2 * np.pi * f * times)), NORM).max()
        for f in np.linspace(500, 501, 21)
    ]
    assert 0.8 < min(peaks) / 2048**2 < 0.85


@pytest.mark.parametrize(
    "length, surprise, brightness", [(288, 2, 0), (65536, 7, 0), (7168, 30, 400)]
)
@pytest.mark.parametrize("stages", [1, 3, 5])
def test_screened_search_finds_exactly_the_peaks_of_a_plain_one(
    length, surprise, brightness, stages
):
    samples = np.random.default_rng(length).normal(size=length)
    samples[::97] += brightness
    samples = (samples / np.sqrt(length)).astype("f4")
    counts = 1 << np.arange(stages)
    thresholds = power_of_surprise(surprise, counts)
    searcher = TemplateSearcher(WhiteSeries(samples[None], NORM), thresholds, 3 * counts)
    hits = np.concatenate(list(searcher.search(np.zeros(2))))

    powers, expected = powers_reference(np.fft.rfft(samples), NORM), []
    for stage, count in enumerate(counts):
        sums = harmonics.sums_reference(powers, count)
        terms = powers[(np.arange(length)[:, None] * np.arange(1, count + 1) + count // 2) // count]
        with np.errstate(divide="ignore", invalid="ignore"):
            own = -stats.gamma.logpdf(sums, count) >= terms.max(axis=1) - 1e-3
        sums[~own | (np.arange(length) < 3 * count)] = 0
        cells = sums.reshape(-1, harmonics.CELL)
        expected += [
            (stage, cell) for cell in np.flatnonzero(cells.max(axis=1) > thresholds[stage])
        ]
        mine = hits[hits["stage"] == stage]
        assert mine["power"] == pytest.approx(cells.max(axis=1)[mine["index"] // 16], rel=1e-3)
        np.testing.assert_allclose(
            mine["powers"][:, :count], terms[mine["index"]], rtol=1e-2, atol=1e-2
        )
    assert len(expected) > 5
    assert sorted(zip(hits["stage"], hits["index"] // 16, strict=True)) == expected
    samples *= np.float32(0.99)
    assert list(searcher.search(np.zeros(2))) == []


def test_full_hit_buffer_loses_nothing():
    samples = (np.random.default_rng(0).normal(size=2**17) / 2**8.5).astype("f4")
    searcher = TemplateSearcher(WhiteSeries(samples[None], NORM), np.array([0.01]), np.array([0]))
    parts = list(searcher.search(np.zeros(2)))
    assert len(parts) > 1
    assert np.array_equal(np.concatenate(parts)["index"] // 16, np.arange(2**13))


@pytest.mark.parametrize("count", [1, 4, 16, 200])
def test_significance_matches_scipy_and_goes_on_where_it_underflows(count):
    powers = np.array([1.0, 3, 10]) * count + 20
    chance = stats.chi2.sf(2 * powers, 2 * count)
    known = chance > 0
    sigma = sigma_of_surprise(surprise_of_power(powers, count))
    assert sigma[known] == pytest.approx(stats.norm.isf(chance[known]))
    steps = np.diff(surprise_of_power(np.arange(400.0, 3000), count))
    assert np.abs(np.diff(steps)).max() < 0.01
