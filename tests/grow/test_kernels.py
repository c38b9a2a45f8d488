"""Growth's kernels beside plain NumPy and PINT."""

import numpy as np
import pytest
from formats.pint_oracle import orbit_delay_s
from oracles import bt_model
from scipy import ndimage

from roemer.grow import kepler, paths
from roemer.grow.limits import Orbits, polynomials
from roemer.grow.select import strongest
from roemer.grow.spans import make_children, make_span, seed_paths
from roemer.grow.spectra import short_transforms
from roemer.grow.table import fold_chunks
from roemer.orbit.barycentre import Clock
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd

START = Mjd(60000, 0.0)
ORBITS = Orbits((600.0, 2000.0), 0.2, 2 / 3, 0.3)
CHUNKS, CHUNK_SAMPLES, TSAMP_S, MIDDLE = 32, 8192, 1e-3, 400
CHUNK_S = CHUNK_SAMPLES * TSAMP_S


def table_of(samples, clock=None):
    clock = clock or Clock.uncorrected(START)
    spectra = short_transforms(samples, TSAMP_S, clock, CHUNKS * CHUNK_S, CHUNKS)
    return fold_chunks(spectra, MIDDLE, 20, 5.0), spectra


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
    rows = np.rint(terms @ slopes.T / 4).astype(int) + table.reach
    return table.lines[first + np.arange(span), rows, bins].sum(axis=1)


def test_table_holds_each_chunks_response_to_a_gaussian_pulse(samples, table):
    rng, times = np.random.default_rng(1), np.arange(CHUNK_SAMPLES) / CHUNK_SAMPLES - 0.5
    chunks, rows, bins = rng.integers(0, [CHUNKS, table.lines.shape[1], 64], (400, 3)).T
    turns = (MIDDLE + (rows[:, None] - table.reach) / 8) * times + bins[:, None] / 32
    pulses = np.exp(-4 * np.log(2) * (((turns + 0.5) % 1 - 0.5) / 0.1) ** 2)
    pulses -= pulses.mean(axis=1, keepdims=True)
    snrs = np.sum(pulses * samples.reshape(CHUNKS, -1)[chunks], 1) / np.linalg.norm(pulses, axis=1)
    assert np.corrcoef(snrs, table.lines[chunks, rows, bins])[0, 1] > 0.98
    assert table.lines.std() == pytest.approx(table.sigma, rel=0.03)


def test_a_loud_chunk_counts_by_the_inverse_of_its_noise(samples, table):
    loud = samples.reshape(CHUNKS, -1).copy()
    loud[3] *= 10
    loud[20:28] = 0
    weighted, spectra = table_of(loud.ravel())
    assert weighted.lines[3].std() < 0.2 * table.sigma
    assert weighted.lines[4:20].std() == pytest.approx(table.sigma, rel=0.04)
    assert spectra.noise == pytest.approx(23 / 32, rel=0.03)


def test_scan_finds_every_point_that_numpy_does(table):
    span = make_span(ORBITS, CHUNK_S, 50.0, 12, 4.0)
    lattice, turn = seed_paths(span).astype(np.float32), paths.one_turn(12).astype(np.float32)
    places = paths.seed_places(table, span, lattice)
    at = int(table.starts(5, 1)[0]) - 4 * 8 * 64
    terms, sums, _ = paths._scan(table.lines, at, places, 50, 2, 9999, lattice, turn, -4)
    folds = [
        table.lines.ravel()[(at + step * 8 * 64 + places)[..., None] + np.arange(32)].sum(axis=1)
        for step in range(8)
    ]
    best = np.max(folds, axis=2)
    assert len(sums) > 100
    assert sorted(sums) == sorted(best[best >= 50])
    # A phase on the edge of a bin may round the other way.
    assert np.mean(sums_along(table, 5, 12, terms) == sums) > 0.95


def test_children_and_polish_report_the_sums_of_their_paths(table):
    old, new = (make_span(ORBITS, CHUNK_S, 50.0, span, 4.0) for span in (12, 15))
    lattice = seed_paths(old).astype(np.float32)
    seeds = paths.sow(table, 5, old, lattice, paths.seed_places(table, old, lattice), 4, 45, 200)
    grown = paths.extend(table, 2, new, make_children(old, new, 3), seeds, 4, 100)
    for found, first, span in ((seeds, 5, 12), (grown, 2, 15)):
        errors = found.sums - sums_along(table, first, span, found.terms)
        assert len(errors) >= 100
        assert abs(errors.mean()) < 2 and errors.std() < 0.25 * table.sigma * np.sqrt(span)
    assert grown.sums.mean() > 1.1 * seeds.sums.mean()


def test_selection_keeps_the_best_of_each_peak():
    scores = np.float32([90, 80, 70, 60, 5, 4.5, 3, -1])
    cells = np.int32([0, 0, 0, 0, 1, 1, 2, 2])
    terms = np.zeros((8, 8), dtype=np.float32)
    terms[:, 1] = [0, 1, 10, 20, 33.9, 34.1, 50, 60]
    assert list(strongest(scores, cells, terms, 8, 3)) == [0, 2, 3, 4, 6]
    assert list(strongest(scores, cells, terms[:0], 5, 3)) == [0, 1, 2, 3, 4, 5]


def test_a_crowded_cell_leaves_the_others_most_of_their_paths():
    rng = np.random.default_rng(0)
    scores, cells = rng.random(4000, dtype=np.float32), np.arange(4000, dtype=np.int32) % 10
    scores[cells < 3] += 100
    taken = np.bincount(cells[strongest(scores, cells, np.zeros((0, 8), np.float32), 1000, 10)])
    assert taken.sum() < 1030 and taken[3:].min() > 70


@pytest.mark.parametrize("ecc", [0.0, 0.1, 0.5])
def test_orbits_phase_matches_pint_and_its_derivatives_match_differences(ecc):
    chunk_s, spin, epoch, n = 33.0, 32.0 * 11000, 40.5, 2 * np.pi * 33.0 / 7500
    path = np.array([3.0, 100.0, 9000 * n**2, -8000 * n**3, n**2, 0.6 * ecc, -0.8 * ecc])
    times, traced = np.arange(0.0, 300, 7), np.empty((43, 9))

    def trace(parameters):
        kepler.trace(parameters, spin, times, -epoch, traced)
        return traced.copy()

    own = trace(path)
    motion, spin_hz = kepler.motion_of(path, spin, epoch, chunk_s)
    orbit = Ephemeris.from_motion(motion, 1 / spin_hz, 0.0, START, 128 * chunk_s).orbit
    model = bt_model(orbit.pb_s, orbit.x_lts, orbit.ecc, orbit.omega_deg, orbit.t0)
    arrival_s = (times + 0.5) * chunk_s
    turns = spin_hz * (arrival_s - orbit_delay_s(model, START, arrival_s))
    assert np.ptp(turns - (own[:, kepler.VALUE] + spin * times) / 32) < 0.005
    for parameter in range(kepler.ACCELERATION, kepler.PARAMETERS):
        step = np.eye(7)[parameter] * (abs(path[parameter]) * 1e-4 or 1e-4)
        slope = (trace(path + step) - trace(path - step))[:, kepler.VALUE] / (2 * step.sum())
        assert np.abs(own[:, parameter] - slope).max() < (0.01 + ecc**3) * np.abs(slope).max()


def test_noise_is_white_though_a_red_burst_shaped_the_whitening(samples):
    burst = np.zeros(len(samples))
    burst[1000:7000] = np.convolve(samples[-6000:], np.full(3, 8.0), "same")
    spectrum = np.fft.rfft(samples + burst)
    level = ndimage.uniform_filter1d(np.abs(spectrum) ** 2, 2001)
    short = np.fft.irfft(spectrum / np.sqrt(level)).astype(np.float32)
    spectra = short_transforms(short, TSAMP_S, Clock.uncorrected(START), CHUNKS * CHUNK_S, 256)
    powers = (np.abs(spectra.values[:, :1024]) ** 2).reshape(256, 8, -1).mean(axis=(0, 2))
    assert powers == pytest.approx(spectra.noise[0], rel=0.1)


def test_a_partly_flagged_span_knows_its_noise(samples):
    flagged = samples.reshape(CHUNKS, -1).copy()
    flagged[:6] = 0
    table = table_of(flagged.ravel())[0]
    assert table.quietness(0, 8) == pytest.approx(0.5, rel=0.1)
    assert table.quietness(8, 8) == 1
