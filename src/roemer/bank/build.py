"""From a request to a verified bank."""

import dataclasses
import logging
import math
from typing import Any

import numpy as np

from roemer.arrays import Floats
from roemer.bank.chart import Chart
from roemer.bank.covering import place_covering
from roemer.bank.estimate import check_duration, covering_count, refuse_oversized
from roemer.bank.limits import lone_template_doubt, orbit_space, polynomial_limits
from roemer.bank.metric import Metric, random_template_count
from roemer.bank.polynomial import PolynomialSpace
from roemer.bank.request import BankRequest
from roemer.bank.space import OrbitSpace
from roemer.bank.verify import Verifier
from roemer.formats.ancillary.par import read_par
from roemer.formats.stores.bank import Bank, read_bank
from roemer.orbit import kepler
from roemer.orbit.epoch import Mjd

_log = logging.getLogger(__name__)


def build_bank(
    request: BankRequest, duration_s: float, *, origin: Mjd | None = None, threads: int = 1
) -> Bank:
    """Build, or read, and verify. The bank does not depend on `threads`.

    `origin` is the barycentric arrival of the segment's first sample. Without it, a request that
    is tied to a date is built for every orbital phase.
    """
    check_duration(duration_s)
    bank = _build(request, duration_s, origin, threads)
    if checked := bank.verification:
        found = checked.coverage, checked.hard_corner_coverage
        if min(found) < request.coverage:
            _log.warning(
                "This bank covers %.3f of its signals, and %.3f in the hard corner, where "
                "`coverage` asks for %g.",
                *found,
                request.coverage,
            )
    return bank


def _build(request: BankRequest, duration_s: float, origin: Mjd | None, threads: int) -> Bank:
    frequency_hz = request.design_frequency_hz
    settings = request.model_dump(mode="json", include=set(BankRequest.model_fields))
    if request.is_still:
        return Bank(kepler.motions(), "isolated", duration_s, frequency_hz, settings=settings)
    space = orbit_space(request, duration_s, origin) if request.has_orbit_limits else None
    par = read_par(request.par) if request.par else None
    for warning in par.warnings if par else ():
        _log.warning("%s", warning)
    if par and par.rates and not origin:
        _log.warning("%s: with no date, its orbit is held as it was at its own epoch.", request.par)

    def verifier(motions: Floats) -> Verifier:
        assert frequency_hz
        promise = request.mismatch, request.coverage
        return Verifier(motions, duration_s, frequency_hz, *promise, request.seed, threads)

    if request.orbit is None:
        bank = _imported(request, duration_s, origin)
        if space is None:
            return bank
        return dataclasses.replace(bank, verification=verifier(bank.motions).verify_orbits(space))
    assert frequency_hz
    if request.orbit in ("acceleration", "jerk"):
        grid = PolynomialSpace(duration_s, frequency_hz, *polynomial_limits(request, space))
        refuse_oversized(request, duration_s, grid.count(request.mismatch, request.coverage))
        motions = grid.place(request.mismatch, request.coverage)
        verification, start_mjd = grid.verify(verifier(motions), space), None
    else:
        assert space
        templates, record = _place_orbits(request, space, frequency_hz, threads)
        settings |= record
        motions = space.motions(templates)
        motions[:, [kepler.PHI, kepler.OMEGA]] %= 2 * np.pi
        verification = verifier(motions).verify_orbits(space)
        start_mjd = str(origin) if space.t0_s else None
    if doubt := lone_template_doubt(request):
        _log.warning("%s", doubt)
    return Bank(
        motions,
        request.orbit,
        duration_s,
        frequency_hz,
        verification,
        request.seed,
        request.method,
        start_mjd,
        settings,
    )


def _place_orbits(
    request: BankRequest, space: OrbitSpace, frequency_hz: float, threads: int
) -> tuple[Floats, dict[str, Any]]:
    """The templates' parameters, and what the method measured on the way."""
    chart = Chart.of(space, frequency_hz, request.mismatch)
    if request.method == "covering":
        expected = covering_count(chart, request.coverage)
        refuse_oversized(request, space.duration_s, expected)
        return place_covering(chart, request.coverage, expected, request.seed, threads), {}

    from roemer.bank.random_bank import place_random, prune  # emcee is slow to import

    metric = Metric(space, frequency_hz)
    volume, error = metric.proper_volume(request.seed)
    count = random_template_count(volume, metric.dimensions, request.mismatch, request.coverage)
    refuse_oversized(request, space.duration_s, count)
    drawn = place_random(metric, count, request.seed)
    record = {
        "proper_volume": volume,
        "proper_volume_error": error,
        "chain_steps": drawn.steps,
        "autocorrelation_steps": drawn.autocorrelation_steps,
    }
    if request.method == "stochastic":
        return prune(chart, drawn.templates, request.mismatch), record
    return drawn.templates, record


def _imported(request: BankRequest, duration_s: float, origin: Mjd | None) -> Bank:
    """The file's templates for this segment. Its verification stays only if it still applies."""
    assert request.bank
    bank = read_bank(request.bank, request.bank_format)
    made_s, frequency_hz = bank.duration_s, request.design_frequency_hz or bank.design_frequency_hz
    if made_s and duration_s > 1.02 * made_s and bank.orbit != "isolated":
        _log.warning(
            "%s was made for %g s, and covers less over %g s.", request.bank, made_s, duration_s
        )
    if bank.start_mjd and origin and bank.start_mjd != str(origin):
        _log.warning(
            "%s holds the orbital phases of a segment that starts at MJD %s, and this one starts "
            "at %s. Give the search its `par` or `t0_mjd` in place of the file.",
            request.bank,
            bank.start_mjd,
            origin,
        )
    if bank.orbit in ("acceleration", "jerk"):
        bank.motions[:, kepler.REFERENCE] = duration_s / 2
    terms = ((made_s, duration_s), (bank.design_frequency_hz, frequency_hz))
    same = all(old and new and math.isclose(old, new, rel_tol=1e-3) for old, new in terms)
    return dataclasses.replace(
        bank,
        duration_s=duration_s,
        design_frequency_hz=frequency_hz,
        verification=bank.verification if same else None,
    )
