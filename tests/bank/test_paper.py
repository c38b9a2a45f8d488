import bank_oracle
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import ks_2samp

from roemer.bank.chart import FIRST_ORDER, Chart
from roemer.bank.estimate import estimate_templates
from roemer.bank.metric import Metric, random_template_count
from roemer.bank.random_bank import place_random, prune
from roemer.bank.request import BankRequest
from roemer.bank.space import TURN, OrbitSpace

T, HOUR = 4295.0, 3600.0
PAPER = OrbitSpace(T, (6 * HOUR, 12 * HOUR))


def volume(space, frequency_hz=66.67):
    return Metric(space, frequency_hz).proper_volume()[0]


def test_circular_count_is_the_papers_within_three_percent():
    keys = {"min_spin_period_ms": 15, "orbital_period_h": (6, 12), "method": "random"}
    count = estimate_templates(BankRequest(orbit="circular", **keys), 1.2 * HOUR)
    assert count == pytest.approx(10_128, rel=0.03)


def test_volume_grows_as_the_cubes_of_frequency_and_of_a_sin_i():
    assert volume(PAPER, 200) / volume(PAPER, 100) == pytest.approx(8)
    narrow, wide = (OrbitSpace(T, PAPER.period_s, x_lts=(0, x)) for x in (1, 3))
    assert volume(wide) / volume(narrow) == pytest.approx(27)


@pytest.mark.parametrize(("orbits", "least", "most"), [((0.1, 0.2), 8.9, 9), ((2, 5), 0.9, 1.1)])
def test_volume_follows_the_analytic_powers_of_the_duration(orbits, least, most):
    # Over a short arc the three axes grow as T², T³ and T⁴. Over many orbits only n's does, as T.
    short, long = (volume(OrbitSpace(2 * HOUR * n, (2 * HOUR, 2.2 * HOUR))) for n in orbits)
    assert least < np.log(long / short) / np.log(orbits[1] / orbits[0]) < most + 0.1


def test_volume_tends_to_the_papers_square_of_the_duration_when_the_longest_period_follows_it():
    short, long = (volume(OrbitSpace(n * HOUR, (HOUR, 10 * n * HOUR))) for n in (10, 20))
    assert np.log2(long / short) == pytest.approx(2, abs=0.3)


def test_monte_carlo_error_is_the_scatter_between_seeds():
    metric = Metric(OrbitSpace(T, (6 * HOUR, 60 * HOUR)), 10)
    volumes, errors = np.transpose([metric.proper_volume(seed) for seed in range(10)])
    assert 0.5 < volumes.std(ddof=1) / errors.mean() < 1.7


@pytest.mark.parametrize("ecc", [0, 0.6])
def test_metric_equals_the_papers_definition(ecc):
    space = OrbitSpace(T, (HOUR, 2 * HOUR), (0, ecc), TURN if ecc else (0, 0))
    point = np.array([[5000, 0.7, ecc / 2, 1.0 * bool(ecc), 2.0]])
    t = (np.arange(20_000) + 0.5) * T / 20_000

    def phase(parameters):
        return 2 * np.pi * 50 * bank_oracle.roemer_delay(space.motions(parameters), t)[0]

    steps = np.diag([1e-2, 1e-6, 1e-6, 1e-6, 1e-6])[space.free]
    slopes = [(phase(point + step) - phase(point - step)) / (2 * step.sum()) for step in steps]
    g = np.cov([2 * np.pi * t, *slopes], bias=True)
    gamma = g[1:, 1:] - np.outer(g[0, 1:], g[0, 1:]) / g[0, 0]
    metric = Metric(space, 50)
    (jacobian,) = metric.jacobian(point)
    assert np.allclose(jacobian.T @ jacobian, gamma, rtol=1e-4)
    assert metric.density(point)[0] == pytest.approx(np.sqrt(np.linalg.det(gamma)), rel=1e-3)


def test_random_count_covers_a_square_as_promised():
    rng, count = np.random.default_rng(0), random_template_count(400.0, 2, 0.2, 0.9)
    offsets = rng.uniform(0, 20, (count, 1, 2)) - rng.uniform(0, 20, (2000, 2))
    squares = np.sum(((offsets + 10) % 20 - 10) ** 2, axis=2)
    assert np.mean(squares.min(axis=0) < 0.2) == pytest.approx(0.9, abs=0.03)
    assert random_template_count(0.01, 3, 0.2, 0.9) == 1


def test_chain_converges_on_the_metric_density_and_pruning_parts_the_templates():
    space = OrbitSpace(T, (6 * HOUR, 6 * HOUR))
    metric, rng = Metric(space, 20), np.random.default_rng(1)
    drawn = place_random(metric, 1000, seed=0)
    assert drawn.steps >= 50 * drawn.autocorrelation_steps
    uniform = space.draw(space.whole, 50_000, rng)
    density = metric.density(uniform)
    wanted = uniform[rng.random(len(uniform)) < density / density.max()]
    assert ks_2samp(drawn.templates[:, 1], wanted[:, 1]).statistic < 0.08
    assert ks_2samp(drawn.templates[:, 1], uniform[:, 1]).statistic > 0.15

    chart = Chart.of(space, 20, 0.2)
    kept = prune(chart, drawn.templates, 0.2)
    assert 400 < len(kept) < 900
    assert pdist(chart.images(kept)[FIRST_ORDER]).min() ** 2 > 0.2
