"""Growth's kernels beside plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from roemer.coherent.spectra import Transforms, aliased_amplitude, spectra_of
from roemer.grow import paths
from roemer.grow.cell import Cell
from roemer.grow.layout import Workload
from roemer.grow.limits import Orbits, polynomials
from roemer.grow.schedule import Schedule
from roemer.grow.select import strongest
from roemer.grow.spans import make_children, make_span
from roemer.grow.table import SIGMA, Template, fold_chunks
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd

START = Mjd(60000, 0.0)
ORBITS, TEMPLATE = Orbits((600.0, 2000.0), 10.0, 2 / 3, 0.1), Template(0.1, 6)
ROWS = TEMPLATE.rows_per_turn
CHUNKS, CHUNK_SAMPLES, TSAMP_S, MIDDLE = 32, 8192, 1e-3, 400
CHUNK_S = CHUNK_SAMPLES * TSAMP_S


def short_spectra(samples, chunks=CHUNKS, duration_s=CHUNKS * CHUNK_S, aliased=False):
    given = TSAMP_S, Clock.uncorrected(START), duration_s, chunks
    return spectra_of(Transforms(samples), *given, aliased=aliased)


def table_of(samples):
    spectra = short_spectra(samples)
    return fold_chunks(spectra, TEMPLATE, MIDDLE, 20), spectra


@pytest.fixture(scope="module")
def samples():
    return np.random.default_rng(0).standard_normal(CHUNKS * CHUNK_SAMPLES, dtype=np.float32)


@pytest.fixture(scope="module")
def table(samples):
    return table_of(samples)[0]


def sums_along(table, first, span, terms):
    """The nearest bin and row of each chunk."""
    values, slopes = polynomials(span)
    bins = np.rint(terms @ values.T).astype(int) % 32
    rows = np.rint(terms @ slopes.T * ROWS / 32).astype(int) + 20 * ROWS
    return table.lines[first + np.arange(span), rows, bins].sum(axis=1)


def test_table_holds_each_chunks_response_to_a_gaussian_pulse(samples, table):
    rng, times = np.random.default_rng(1), np.arange(CHUNK_SAMPLES) / CHUNK_SAMPLES - 0.5
    chunks, rows, bins = rng.integers(0, [CHUNKS, table.lines.shape[1], 64], (400, 3)).T
    turns = (MIDDLE + rows[:, None] / ROWS - 20) * times + bins[:, None] / 32
    pulses = np.exp(-4 * np.log(2) * (((turns + 0.5) % 1 - 0.5) / 0.1) ** 2)
    pulses -= pulses.mean(axis=1, keepdims=True)
    snrs = np.sum(pulses * samples.reshape(CHUNKS, -1)[chunks], 1) / np.linalg.norm(pulses, axis=1)
    assert np.corrcoef(snrs, table.lines[chunks, rows, bins])[0, 1] > 0.98
    assert table.lines.std() == pytest.approx(SIGMA, rel=0.03)


def test_a_loud_chunk_counts_by_the_inverse_of_its_noise(samples, table):
    loud = samples.reshape(CHUNKS, -1).copy()
    loud[3] *= 10
    loud[20:28] = 0
    weighted, spectra = table_of(loud.ravel())
    assert weighted.lines[3].std() < 0.2 * SIGMA
    assert weighted.lines[4:20].std() == pytest.approx(SIGMA, rel=0.04)
    assert spectra.noise == pytest.approx(23 / 32, rel=0.03)


def sown(table, span, first, least, keep):
    given = np.int32([first]), np.int32([least]), 2, keep
    return paths.scan_seeds(table.lines, span, paths.make_seeds(span, ROWS), *given)


def test_scan_finds_the_best_points_that_numpy_does(table):
    span = make_span(ORBITS, TEMPLATE, CHUNK_S, 12, 4.0)
    seeds, found = paths.make_seeds(span, ROWS), sown(table, span, 5, 45, 500)
    tried = (seeds.terms[:, None] + np.arange(-4, 4)[:, None] * seeds.turn).reshape(-1, 8)
    tried = (tried[:, None] + np.outer(np.arange(32), np.eye(8)[0])).reshape(-1, 8)
    best = tried[np.argsort(-sums_along(table, 5, 12, tried))[:20]]
    apart = np.linalg.norm(best[:, None, 1:] - found.terms[:, 1:], axis=2).min(axis=1)
    assert np.mean(apart < 1.5 * span.width) >= 0.9
    assert found.sums.max() > 0.95 * sums_along(table, 5, 12, best[:1])


def test_children_and_polish_report_the_sums_of_their_paths(table):
    old, new = (make_span(ORBITS, TEMPLATE, CHUNK_S, span, 4.0) for span in (12, 15))
    seeds = sown(table, old, 5, 35, 200)
    firsts, places = np.full(CHUNKS, 2, dtype=np.int32), np.zeros(CHUNKS, dtype=np.int32)
    step = paths.Step(new, make_children(old, new, [3]), firsts, places)
    grown = paths.extend(table.lines, step, seeds, 2, 100)
    for found, first, span in ((seeds, 5, 12), (grown, 2, 15)):
        errors = found.sums - sums_along(table, first, span, found.terms)
        assert len(errors) >= 100
        assert abs(errors.mean()) < 2 and errors.std() < 0.25 * SIGMA * np.sqrt(span)
    assert grown.sums.mean() > 1.1 * seeds.sums.mean()


def test_a_harmonic_above_the_nyquist_frequency_keeps_its_phase():
    hz, times_s = 731.37, np.arange(CHUNKS * CHUNK_SAMPLES) * TSAMP_S
    noise = np.random.default_rng(0).standard_normal(len(times_s))
    samples = (noise + np.cos(2 * np.pi * hz * times_s + 1)).astype(np.float32)
    own = short_spectra(samples, duration_s=0.997 * CHUNKS * CHUNK_S, aliased=True)
    places = zip(own.values, own.mirrors, hz * own.chunk_s * own.bins_per_turn, strict=True)
    found = np.array([aliased_amplitude(*place) for place in places])
    true_rad = 2 * np.pi * hz * (np.arange(CHUNKS) + 0.5) * own.chunk_s + 1
    assert np.abs(np.angle(found * np.exp(-1j * true_rad))).max() < 0.1


def test_selection_keeps_the_best_of_each_peak():
    scores = np.float32([90, 80, 70, 60, 5, 4.5, 3, -1])
    cells = np.int32([0, 0, 0, 0, 1, 1, 2, 2])
    terms = np.zeros((8, 8), dtype=np.float32)
    terms[:, 1] = [0, 1, 10, 20, 33.9, 34.1, 50, 60]
    assert list(strongest(scores, cells, 0 * cells, terms, 1.8, 8, 3)) == [0, 2, 3, 4, 6]
    assert list(strongest(scores, cells, cells, terms[:0], 1.8, 5, 3)) == [0, 1, 2, 3, 4, 5]


def test_a_crowded_cell_leaves_the_others_most_of_their_paths():
    rng = np.random.default_rng(0)
    scores, cells = rng.random(4000, dtype=np.float32), np.arange(4000, dtype=np.int32) % 10
    scores[cells < 3] += 100
    none = np.zeros((0, 8), np.float32)
    taken = np.bincount(cells[strongest(scores, cells, cells, none, 1.8, 1000, 10)])
    assert taken.sum() < 1550 and taken[3:].min() > 70  # the spare pool adds at most half


def test_noise_is_white_though_a_red_burst_shaped_the_whitening(samples):
    burst = np.zeros(len(samples))
    burst[1000:7000] = np.convolve(samples[-6000:], np.full(3, 8.0), "same")
    spectrum = np.fft.rfft(samples + burst)
    level = ndimage.uniform_filter1d(np.abs(spectrum) ** 2, 2001)
    short = np.fft.irfft(spectrum / np.sqrt(level)).astype(np.float32)
    spectra = short_spectra(short, 256)
    powers = (np.abs(spectra.values[:, :1024]) ** 2).reshape(256, 8, -1).mean(axis=(0, 2))
    assert powers == pytest.approx(spectra.noise[0], rel=0.1)


def test_a_partly_flagged_span_knows_its_noise(samples):
    flagged = samples.reshape(CHUNKS, -1).copy()
    flagged[:6] = 0
    table = table_of(flagged.ravel())[0]
    assert table.noise(np.int32([0, 8]), 8) / SIGMA / 8**0.5 == pytest.approx([0.5, 1], rel=0.1)


def test_no_cell_is_grown_whose_table_would_outgrow_32_bits():
    """A day of photons from a fast pulsar, in ever larger orbits of a few hours."""
    sizes = []
    for turns in 10 ** np.arange(2, 5, 0.25):
        cell = Cell(Orbits((2e4, 4e4), turns, 0, 0), (600.0, 700.0), 0.1, 1e5, 5000.0)
        if cell.is_sown:
            reach = max(strip.reach for strip in Workload((Schedule(cell, 1.0),)).strips)
            sizes.append(cell.chunks * (2 * reach * cell.template.rows_per_turn + 1) * 64)
    assert 2**30 < max(sizes) < 2**31
