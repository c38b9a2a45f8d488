"""The size of a bank, in seconds and without building it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from roemer.bank.chart import EXACT, Chart
from roemer.bank.limits import orbit_space, polynomial_limits, reference_date
from roemer.bank.metric import Metric, random_template_count
from roemer.bank.polynomial import PolynomialSpace
from roemer.bank.request import BankRequest
from roemer.errors import UsageError
from roemer.formats.stores.bank import read_bank

MAX_TEMPLATES = 1_000_000

_PROBES = 1000
_FEWEST_NEIGHBOURS = 4
_LEFT_OUT = 0.5  # of the allowed misses; the others fall between templates
_ECCENTRIC = 0.3
# Placed templates for each ball that the signals fill, fitted to built banks.
_THICKNESS = 1.25
_THICKENING = 1.4  # for each dimension beyond two


def estimate_templates(request: BankRequest, duration_s: float) -> int:
    """The number of templates: exact but for `covering` and `stochastic` banks.

    A request that is tied to a date is estimated at that date.
    """
    check_duration(duration_s)
    if request.bank:
        return len(read_bank(request.bank, request.bank_format).motions)
    if request.is_still:
        return 1
    frequency_hz = request.design_frequency_hz
    assert frequency_hz
    space = None
    if request.has_orbit_limits:
        space = orbit_space(request, duration_s, reference_date(request))
    if request.orbit in ("acceleration", "jerk"):
        grid = PolynomialSpace(duration_s, frequency_hz, *polynomial_limits(request, space))
        return grid.count(request.mismatch, request.coverage)
    assert space
    if request.method == "covering":
        return covering_count(Chart.of(space, frequency_hz, request.mismatch), request.coverage)
    metric = Metric(space, frequency_hz)
    volume, _ = metric.proper_volume(request.seed)
    count = random_template_count(volume, metric.dimensions, request.mismatch, request.coverage)
    return count if request.method == "random" else math.ceil(count / 2)


def check_duration(duration_s: float) -> None:
    if not 1e-3 <= duration_s <= 1e7:
        raise UsageError(f"A bank needs a duration from 0.001 to 1e7 seconds, not {duration_s:g}.")


def refuse_oversized(request: BankRequest, duration_s: float, templates: int) -> None:
    """Raise if a bank of so many templates is not to be built. A bank file may be any size."""
    if templates <= MAX_TEMPLATES or request.bank:
        return
    remedies = ["raise `min_spin_period_ms`", "raise `segments`, which shortens the duration"]
    if request.max_acceleration_ms2:
        remedies.append("lower `max_acceleration_ms2`")
    if request.max_jerk_ms3:
        remedies.append("lower `max_jerk_ms3`")
    if request.orbital_period_h:
        remedies.append("raise the shortest `orbital_period_h`")
        by_masses = not (request.projected_radius_lts or request.par)
        remedies.append(
            "lower `max_companion_mass`" if by_masses else "narrow `projected_radius_lts`"
        )
    if request.orbit == "elliptical":
        remedies.append("lower `max_eccentricity`")
    growth = ""
    if request.orbit in ("circular", "elliptical"):
        growth = " Or keep the orbits and most of the sensitivity, with `grow_from_segments: auto`."
    raise UsageError(
        f"This {request.orbit} bank would need about {float(f'{templates:.2g}'):,.0f} templates "
        f"for {duration_s:g} s, and the limit is {MAX_TEMPLATES:,}. To shrink it, "
        f"{', '.join(remedies)}, or raise `mismatch`.{growth}"
    )


def covering_count(chart: Chart, coverage: float) -> int:
    """Count the balls of one radius that the signals fill, leaving out the sparsest signals.

    A signal with a share p of all signals within a radius stands for 1/p balls. If they are too
    sparse to show p, the count is made at two larger radii and extrapolated.
    """
    space, rng = chart.space, np.random.default_rng(0)
    # Very eccentric orbits near periastron are rare and costly, and their cell is covered too.
    left_out = _LEFT_OUT * (1 - coverage) / (2 if space.ecc[1] > _ECCENTRIC else 1)
    bounds = np.array([space.bounds(region) for region in space.regions()])
    extents = chart.extents()
    shares = extents / extents.sum() + extents**3 / np.sum(extents**3)
    most = int(np.clip(2e7 / chart.projector.size, 6000, 300_000))
    trees = []
    for count in sorted({6000, max(6000, most // 4), most}):
        regions = rng.choice(len(bounds), count, p=shares / shares.sum())
        signals = space.spread(bounds[regions], rng.random((count, 5)), steep=True)
        trees.append(KDTree(chart.images(signals)[EXACT], balanced_tree=False))
        if balls := _balls(trees, chart.radius_rad, left_out):
            break
    reach = chart.radius_rad
    if not balls:
        distances = np.asarray(trees[-1].query(trees[0].data[:_PROBES], [_FEWEST_NEIGHBOURS])[0])
        reach = max(reach, float(np.quantile(distances, 1 - left_out)) / 1.1)
    while not balls:
        reach *= 1.15
        balls = _balls(trees, reach, left_out)
    dimension = math.log(balls / _balls(trees, 1.5 * reach, left_out), 1.5)
    balls *= (reach / chart.radius_rad) ** dimension
    return max(1, round(balls * _THICKNESS * math.pow(_THICKENING, max(0, dimension - 2))))


def _balls(trees: Sequence[KDTree], radius: float, left_out: float) -> float:
    """Zero if the signals are too sparse to tell. Each tree holds more signals than the last."""
    probes = trees[0].data[:_PROBES]
    near, signals = np.zeros((2, _PROBES))
    for tree in trees:
        sparse = near < 30
        # The probes are among the first tree's signals. In another, each adds itself.
        near[sparse] = tree.query_ball_point(probes[sparse], radius, return_length=True)
        near[sparse] += tree is not trees[0]
        signals[sparse] = tree.n
    kept = np.argsort(near / signals)[int(left_out * _PROBES) :]
    enough = near[kept].min() >= _FEWEST_NEIGHBOURS
    return float(np.sum(signals[kept] / near[kept]) / _PROBES) if enough else 0.0
