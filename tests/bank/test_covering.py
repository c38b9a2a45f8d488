from functools import cache

import numpy as np
import pytest
from bank_oracle import MODELS, Oracle, draw_orbits

from roemer.bank.build import build_bank
from roemer.bank.chart import EXACT, FIRST_ORDER, Chart
from roemer.bank.estimate import estimate_templates
from roemer.bank.lattice import hexagonal_spacing, nearest_sites
from roemer.bank.limits import orbit_space
from roemer.bank.neighbours import thin
from roemer.bank.request import BankRequest
from roemer.errors import UsageError
from roemer.orbit import kepler
from roemer.orbit.flat import flat_coordinates_s
from roemer.orbit.projection import projected_delays_s

T = 4295.0
# Spin period in ms, orbital periods in hours, eccentricity, companion.
CASES = {
    "sheet": (50, (6, 12), 0, 8),
    "eccentric": (100, (6, 12), 0.1, 8),
    "a tenth of an orbit, e = 0.8": (700, (12, 24), 0.8, 8),
    "five orbits, light companion": (50, (0.24, 0.6), 0, 0.05),
    # So fast that the exact and first-order phases differ by several radii.
    "1,000 suns": (100, (11, 24), 0, 1000),
}


def request(case, **changes):
    spin_ms, hours, ecc, companion = CASES[case]
    keys = {
        "orbit": "elliptical" if ecc else "circular",
        "min_spin_period_ms": spin_ms,
        "orbital_period_h": hours,
        "max_eccentricity": ecc,
        "max_companion_mass": companion,
    }
    return BankRequest(**keys | changes)


@cache
def built(case):
    return build_bank(request(case), T)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_coverage_holds_in_every_phase_model_under_other_priors(case):
    spin_ms, (low, high), ecc, companion = CASES[case]
    tenth, middle = low + (high - low) / 10, (low + high) / 2
    parts = [
        ((low, high), (0, ecc), (0, 1), False),
        ((low, tenth), (ecc, ecc), (0.9, 1), False),
        ((low, tenth), (ecc, ecc), (0.9, 1), True),
        ((low, middle), (0, 0), (0.4, 0.6), True),
        ((middle, high), (ecc, ecc), (0, 0.25), False),
    ]
    for model in MODELS:
        oracle = Oracle(built(case).motions, T, 1000 / spin_ms, model, 96 if low < 1 else 48)
        for hours, eccs, sin_i, steep in parts:
            count = 3000 if hours[1] == tenth and steep else 1200
            orbits = draw_orbits(count, hours, eccs, sin_i, steep=steep, companion=companion)
            assert oracle.coverage(orbits) >= 0.9, (model, hours, eccs, sin_i, steep)


@pytest.mark.parametrize("case", CASES)
def test_templates_are_orbits_within_the_limits_and_the_first_is_isolated(case):
    _, (low, high), most, companion = CASES[case]
    n, x, _, _, ecc = built(case).motions[:, :5].T
    assert x[0] == 0 and (x >= 0).all()
    assert (x <= kepler.max_projected_radius_lts(2 * np.pi / n, companion, 1.4) * 1.000001).all()
    assert (
        low * 0.999999
        <= (2 * np.pi / n / 3600).min()
        <= (2 * np.pi / n / 3600).max()
        <= high * 1.000001
    )
    assert 0 <= ecc.min() <= ecc.max() <= most


@pytest.mark.parametrize("case", CASES)
def test_estimate_is_within_a_factor_of_two_of_the_built_count(case):
    assert 0.5 < estimate_templates(request(case), T) / len(built(case).motions) < 2


def test_a_sheet_needs_no_more_templates_than_touching_discs_would_fill_it():
    space = orbit_space(request("sheet"), T, None)
    edge = kepler.motions(n_rad_s=2 * np.pi / 21600, phi_rad=np.linspace(0, 2 * np.pi, 200))
    edge[:, kepler.X] = space.x_range_lts(np.array(21600.0))[1]
    half_axes = np.abs(2 * np.pi * 20 * flat_coordinates_s(edge, T, 2)).max(axis=0)
    assert len(built("sheet").motions) < np.pi * half_axes.prod() / (2 * np.sqrt(3) * 0.2)


def test_verification_agrees_with_the_oracle_and_maps_every_cell():
    bank = built("eccentric")
    oracle, checked = Oracle(bank.motions, T, 10, "exact"), bank.verification
    losses = oracle.mismatch(draw_orbits(6000, (6, 12), (0, 0.1)))
    assert checked.coverage == pytest.approx(np.mean(losses <= 0.2), abs=0.01)
    assert checked.median_mismatch == pytest.approx(np.median(losses), abs=0.005)
    assert sum(checked.histogram) == checked.injections == 10_000
    assert len(checked.cells) == 5 * 6 * 4
    assert min(cell["coverage"] for cell in checked.cells) >= 0.9


@pytest.mark.parametrize(("mismatch", "coverage"), [(0.05, 0.97), (0.6, 0.6)])
def test_other_promises_are_kept_without_waste(mismatch, coverage):
    asked = request("sheet", min_spin_period_ms=150, mismatch=mismatch, coverage=coverage)
    oracle = Oracle(build_bank(asked, T).motions, T, 1000 / 150, "exact")
    found = oracle.coverage(draw_orbits(5000, (6, 6.6), sin_i=(0.9, 1), steep=True), mismatch)
    assert coverage <= found < coverage + 0.7 * (1 - coverage)


def test_the_seed_decides_the_bank_and_threads_do_not():
    threaded = build_bank(request("eccentric"), T, threads=3)
    assert np.array_equal(threaded.motions, built("eccentric").motions)
    assert threaded.verification == built("eccentric").verification
    small = [request("sheet", min_spin_period_ms=500, seed=seed) for seed in (0, 1)]
    assert not np.array_equal(*(build_bank(asked, T).motions for asked in small))


def test_a_slow_pulsar_needs_only_the_isolated_template():
    bank = build_bank(request("sheet", min_spin_period_ms=100_000), T)
    assert len(bank.motions) == 1 and bank.verification.coverage == 1


def test_a_huge_request_is_refused_with_its_size_and_the_remedies():
    with pytest.raises(UsageError, match=r"about [\d,]{10,} templates.*min_spin_period_ms.*eccen"):
        build_bank(request("eccentric", min_spin_period_ms=1), T)


@pytest.mark.parametrize("duration_s", [0, -5, float("nan"), float("inf")])
def test_impossible_durations_are_refused(duration_s):
    with pytest.raises(UsageError, match="duration"):
        build_bank(request("sheet"), duration_s)


def test_vector_kernel_equals_the_plain_delays():
    rng = np.random.default_rng(1)
    rows = np.pad(draw_orbits(300, (0.2, 12), (0, 0.95)), ((0, 0), (0, 3)))
    times_s, projector = rng.uniform(0, T, 9), rng.normal(size=(9, 4))
    plain = [d(rows, times_s) for d in (kepler.delay_at_emission_s, kepler.delay_at_arrival_s)]
    assert np.allclose(projected_delays_s(rows, times_s, projector), plain @ projector, 0, 1e-7)


def test_chart_distances_are_flat_distances():
    space = orbit_space(request("eccentric"), T, None)
    chart = Chart.of(space, 60, 0.2)
    orbits = space.draw(space.whole, 200, np.random.default_rng(2))
    flat = 2 * np.pi * 60 * flat_coordinates_s(space.motions(orbits), T, 12)
    images = chart.images(orbits)
    apart = [np.linalg.norm(np.diff(points, axis=0), axis=1) for points in (flat, *images)]
    assert np.allclose(apart[1 + EXACT], apart[0], atol=0.01)
    assert not np.allclose(apart[1 + FIRST_ORDER], apart[0], atol=0.1)


@pytest.mark.parametrize("coverage", [0.5, 0.95])
def test_hexagonal_lattice_covers_the_asked_share(coverage):
    points = np.random.default_rng(3).uniform(-100, 100, (50_000, 2))
    sites, which = nearest_sites(points, hexagonal_spacing(0.7, coverage))
    inside = np.linalg.norm(points - sites[which], axis=1) < 0.7
    assert inside.mean() == pytest.approx(coverage, abs=0.007)


def test_thinning_equals_the_sequential_rule():
    points, kept = np.random.default_rng(4).uniform(0, 10, (3000, 3)), [0]
    for index, point in enumerate(points):
        if np.linalg.norm(points[kept] - point, axis=1).min() > 0.8:
            kept.append(index)
    assert thin(points, 0.8).tolist() == kept
